"""Running several streams of tasks at once, and taking their results one stream after another."""

import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from streamhash._support.spill import SpillEntry, SpillFile
from streamhash._support.threads import POLL_SECONDS, WorkerPool

T = TypeVar("T")
R = TypeVar("R")

HELD_RESULTS = 4  # for each stream; more wait in a temporary file
_END = object()


class _BufferedStream:
    """Collects a stream's results until the consumer gets to it.

    When its buffer is full it stops handing out tasks. It never blocks a result, since that would
    hold up a worker that the current stream needs.
    """

    def __init__(self, pool: WorkerPool[T, Any], items: Generator[T], disk_bytes: int) -> None:
        self._stop, self._disk_bytes = pool.stop, disk_bytes
        self._results: SimpleQueue[Any] = SimpleQueue()
        self._spill: SpillFile | None = None
        self._is_current = False
        self._taken = threading.Event()
        self._error_of_items: Exception | None = None
        self.failure: BaseException | None = None  # that has left results uncollected
        pool.start("collector", self._collect, pool.results(self._throttled(items)))

    def _has_room(self) -> bool:
        spilled = self._spill.size if self._spill else 0
        may_spill = not self._is_current and spilled < self._disk_bytes
        return may_spill or self._results.qsize() < HELD_RESULTS

    def _throttled(self, items: Generator[T]) -> Generator[T]:
        try:
            with closing(items):
                for item in items:
                    yield item
                    while not self._has_room():
                        self._stop.check()
                        self._taken.wait(POLL_SECONDS)
                        self._taken.clear()
        except Exception as error:
            self._error_of_items = error
            raise

    def _collect(self, results: Iterator[Any]) -> None:
        try:
            for result in results:
                if self._is_current or self._results.qsize() < HELD_RESULTS:
                    self._results.put(result)
                else:
                    self._spill = self._spill or SpillFile()
                    self._results.put(self._spill.put(result))
            self._results.put(_END)
        except BaseException as error:
            self._results.put(error)
            self.failure = None if error is self._error_of_items else error

    def drain(self, idle: Callable[[], None] | None) -> Iterator[Any]:
        self._is_current = True
        while (result := self._stop.get(self._results, idle)) is not _END:
            self._taken.set()
            if isinstance(result, BaseException):
                raise result
            yield self._spill.get(result) if self._spill and type(result) is SpillEntry else result

    def close(self) -> None:
        if self._spill:
            self._spill.close()


def _spare_disk() -> int:
    with suppress(OSError):
        return shutil.disk_usage(tempfile.gettempdir()).free // 4
    return 0


def in_parallel(
    pool: WorkerPool[T, R],
    streams: Iterable[Generator[T]],
    count: int,
    idle: Callable[[], None] | None = None,
) -> Generator[R]:
    """Yield the results of each stream in turn, with `count` streams under way.

    Results that have to wait are spilled to disk, so they must pickle.
    """
    waiting = iter(streams)
    disk_bytes = _spare_disk() // count
    started: deque[_BufferedStream] = deque()

    def while_waiting() -> None:
        """Raise a later stream's failure at once, since it may be holding up the workers."""
        for stream in islice(started, 1, None):
            if stream.failure:
                raise stream.failure
        if idle:
            idle()

    try:
        while True:
            started += (
                _BufferedStream(pool, items, disk_bytes)
                for items in islice(waiting, count - len(started))
            )
            if not started:
                return
            yield from started[0].drain(while_waiting)
            started.popleft().close()
    finally:
        if started:
            pool.close()  # before their files go
        for stream in started:
            stream.close()
