"""Several streams of work at once, whose results are taken one stream after another."""

import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from streamhash._support.spill import Shelf, Ticket
from streamhash._support.threads import POLL_SECONDS, Crew

T = TypeVar("T")
R = TypeVar("R")

HELD_RESULTS = 4  # for each lane; more wait in a temporary file
_END = object()


class _Lane:
    """Collects a stream's results before their turn.

    When it has no room it holds up its items, never their results: those would hold up the workers.
    """

    def __init__(self, crew: Crew[T, Any], items: Generator[T], disk_bytes: int) -> None:
        self._stop, self._disk_bytes = crew.stop, disk_bytes
        self._results: SimpleQueue[Any] = SimpleQueue()
        self._shelf: Shelf | None = None
        self._has_turn, self._taken = False, threading.Event()
        self._error_of_items: Exception | None = None
        self.failure: BaseException | None = None  # that has left results uncollected
        crew.start("collector", self._collect, crew.results(self._paced(items)))

    def _has_room(self) -> bool:
        shelved = self._shelf.size if self._shelf else 0
        may_shelve = not self._has_turn and shelved < self._disk_bytes
        return may_shelve or self._results.qsize() < HELD_RESULTS

    def _paced(self, items: Generator[T]) -> Generator[T]:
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
                if self._has_turn or self._results.qsize() < HELD_RESULTS:
                    self._results.put(result)
                else:
                    self._shelf = self._shelf or Shelf()
                    self._results.put(self._shelf.put(result))
            self._results.put(_END)
        except BaseException as error:
            self._results.put(error)
            self.failure = None if error is self._error_of_items else error

    def drain(self, idle: Callable[[], None] | None) -> Iterator[Any]:
        self._has_turn = True
        while (result := self._stop.get(self._results, idle)) is not _END:
            self._taken.set()
            if isinstance(result, BaseException):
                raise result
            yield self._shelf.get(result) if self._shelf and type(result) is Ticket else result

    def close(self) -> None:
        if self._shelf:
            self._shelf.close()


def _spare_disk() -> int:
    with suppress(OSError):
        return shutil.disk_usage(tempfile.gettempdir()).free // 4
    return 0


def side_by_side(
    crew: Crew[T, R],
    streams: Iterable[Generator[T]],
    count: int,
    idle: Callable[[], None] | None = None,
) -> Generator[R]:
    """The results, which must pickle, of each stream in turn, with `count` streams under way."""
    waiting, disk_bytes = iter(streams), _spare_disk() // count
    lanes: deque[_Lane] = deque()

    def meanwhile() -> None:
        """A later lane's failure may be holding up the workers, so it cannot await its turn."""
        for lane in islice(lanes, 1, None):
            if lane.failure:
                raise lane.failure
        if idle:
            idle()

    try:
        while True:
            lanes += (
                _Lane(crew, items, disk_bytes) for items in islice(waiting, count - len(lanes))
            )
            if not lanes:
                return
            yield from lanes[0].drain(meanwhile)
            lanes.popleft().close()
    finally:
        if lanes:
            crew.close()  # before their files go
        for lane in lanes:
            lane.close()
