"""A producer thread, worker threads and an in-order consumer that all stop together."""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

POLL_SECONDS = 0.05
_JOIN_SECONDS = 1.0  # a thread inside a kernel or a network call cannot be told to stop
_RESULTS_AHEAD = 3
_END = object()


class Cancelled(BaseException):
    """Unwinds a thread whose job has stopped. Like Ctrl-C, it passes `except Exception`."""


class Stop(threading.Event):
    """Set when a job ends, for whatever reason."""

    def check(self) -> None:
        if self.is_set():
            raise Cancelled

    def get(self, queue: SimpleQueue[T], idle: Callable[[], None] | None = None) -> T:
        while True:
            self.check()
            try:
                return queue.get(timeout=POLL_SECONDS)
            except Empty:
                pass
            if idle:
                idle()


def _tokens(count: int) -> SimpleQueue[None]:
    """A semaphore that is much quicker than threading's."""
    tokens: SimpleQueue[None] = SimpleQueue()
    for _ in range(count):
        tokens.put(None)
    return tokens


class _Channel:
    """A bounded queue of results, which ends or raises as their source did."""

    def __init__(self, capacity: int, stop: Stop) -> None:
        self._items: SimpleQueue[Any] = SimpleQueue()
        self._room = _tokens(capacity)
        self._stop = stop

    def fill(self, items: Iterable[Any]) -> None:
        try:
            for item in items:
                self._stop.get(self._room)
                self._items.put(item)
            self._items.put(_END)
        except BaseException as error:
            self._items.put(error)

    def drain(self, idle: Callable[[], None] | None) -> Iterator[Any]:
        while (item := self._stop.get(self._items, idle)) is not _END:
            if isinstance(item, BaseException):
                raise item
            self._room.put(None)
            yield item


def overlap(
    items: Generator[T],
    workers: Sequence[Callable[[T], Iterator[R]]],
    stop: Stop,
    idle: Callable[[], None] | None = None,
) -> Generator[R]:
    """Yield what the workers make of each item, in the items' order, a bounded distance ahead.

    The items are produced on one thread and each worker has its own. An exception on any of them is
    raised here in its turn. `idle` is called now and then while the consumer has to wait.
    """
    order = _Channel(4 * len(workers) + 4, stop)
    tasks: SimpleQueue[tuple[T, _Channel] | None] = SimpleQueue()

    def hand_out() -> Iterator[_Channel]:
        for item in items:
            results = _Channel(_RESULTS_AHEAD, stop)
            tasks.put((item, results))
            yield results

    def produce() -> None:
        with closing(items):
            order.fill(hand_out())
        for _ in workers:
            tasks.put(None)

    def work(worker: Callable[[T], Iterator[R]]) -> None:
        with suppress(Cancelled):
            while task := stop.get(tasks):
                task[1].fill(worker(task[0]))

    threads = [threading.Thread(target=produce, name="streamhash-reader", daemon=True)]
    threads += [
        threading.Thread(target=work, args=(worker,), name="streamhash-worker", daemon=True)
        for worker in workers
    ]
    try:
        for thread in threads:
            thread.start()
        for results in order.drain(idle):
            yield from results.drain(idle)
    finally:
        stop.set()
        deadline = time.monotonic() + _JOIN_SECONDS
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))


def ahead(items: Generator[T], count: int) -> Generator[T]:
    """The items, made on another thread. Besides one at each end, `count` may be waiting."""
    stop = Stop()
    channel = _Channel(count, stop)

    def produce() -> None:
        with closing(items):
            channel.fill(items)

    thread = threading.Thread(target=produce, name="streamhash-reader", daemon=True)
    thread.start()
    try:
        yield from channel.drain(None)
    finally:
        stop.set()
        thread.join(_JOIN_SECONDS)


def parallel_map(
    function: Callable[[T], R], items: Iterable[T], threads: int, stop: Stop | None = None
) -> list[R]:
    """`map` on threads. After an error or Ctrl-C no further call starts, and `stop` is set."""
    if threads == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads, "streamhash-worker")
    try:
        return list(pool.map(function, items))
    except BaseException:
        if stop:
            stop.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
