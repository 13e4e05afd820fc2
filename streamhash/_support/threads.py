"""Producer threads, worker threads and an in-order consumer that all stop together."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cache
from itertools import chain
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

POLL_SECONDS = 0.05
_JOIN_SECONDS = 1.0  # a thread inside a kernel or a network call cannot be told to stop
_RESULTS_AHEAD = 3
_END = object()


class Cancelled(BaseException):
    """Unwinds a thread whose job has stopped. Like Ctrl-C, it passes `except Exception`."""


class Stop(threading.Event):
    """The flag that tells all of a job's threads to end, for whatever reason."""

    def check(self) -> None:
        if self.is_set():
            raise Cancelled

    def get(self, queue: SimpleQueue[T], idle: Callable[[], None] | None = None) -> T:
        """Wait for the queue's next item, unless the job stops. `idle` is called while waiting."""
        while True:
            self.check()
            try:
                return queue.get(timeout=POLL_SECONDS)
            except Empty:
                pass
            if idle:
                idle()


def _tokens(count: int) -> SimpleQueue[None]:
    """Return a queue that serves as a semaphore, and is much quicker than threading's."""
    tokens: SimpleQueue[None] = SimpleQueue()
    for _ in range(count):
        tokens.put(None)
    return tokens


class _Channel:
    """A bounded queue of results, which ends or raises as their source did."""

    def __init__(self, capacity: int, stop: Stop) -> None:
        self._items: SimpleQueue[Any] = SimpleQueue()
        self._free_slots = _tokens(capacity)
        self._stop = stop

    def fill(self, items: Iterable[Any]) -> None:
        try:
            for item in items:
                self._stop.get(self._free_slots)
                self._items.put(item)
            self._items.put(_END)
        except BaseException as error:
            self._items.put(error)

    def drain(self, idle: Callable[[], None] | None) -> Iterator[Any]:
        while (item := self._stop.get(self._items, idle)) is not _END:
            if isinstance(item, BaseException):
                raise item
            self._free_slots.put(None)
            yield item


class WorkerPool(Generic[T, R]):
    """Runs each worker on a thread of its own. Closing it stops them and their producers."""

    def __init__(self, workers: Sequence[Callable[[T], Iterator[R]]], stop: Stop) -> None:
        self.stop, self._size = stop, len(workers)
        self._tasks: SimpleQueue[tuple[T, _Channel] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        for worker in workers:
            self.start("worker", self._work, worker)

    def start(self, role: str, function: Callable[[Any], None], argument: Any) -> None:
        thread = threading.Thread(None, function, f"streamhash-{role}", (argument,), daemon=True)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        thread.start()

    def _work(self, worker: Callable[[T], Iterator[R]]) -> None:
        with suppress(Cancelled):
            while task := self.stop.get(self._tasks):
                task[1].fill(worker(task[0]))

    def results(self, items: Generator[T], idle: Callable[[], None] | None = None) -> Iterator[R]:
        """What the workers make of each item, in the items' order, a bounded distance ahead.

        The items are produced on a further thread. An exception on any thread is raised here in its
        turn. `idle` is called now and then while the consumer has to wait.
        """
        order = _Channel(4 * self._size + 4, self.stop)

        def hand_out() -> Iterator[_Channel]:
            for item in items:
                results = _Channel(_RESULTS_AHEAD, self.stop)
                self._tasks.put((item, results))
                yield results

        def produce(channels: Iterator[_Channel]) -> None:
            with closing(items):
                order.fill(channels)

        self.start("reader", produce, hand_out())
        return chain.from_iterable(results.drain(idle) for results in order.drain(idle))

    def close(self) -> None:
        self.stop.set()
        for _ in range(self._size):
            self._tasks.put(None)
        deadline = time.monotonic() + _JOIN_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))


def map_ahead(
    function: Callable[[T], R],
    items: Iterable[T],
    threads: int,
    count: int,
    stop: Stop | None = None,
) -> Generator[R]:
    """`map` on threads, with at most `count` calls begun beyond the result that is in use."""
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, "streamhash-worker")
    begun = deque[Future[R]]()
    try:
        for item in items:
            begun.append(pool.submit(function, item))
            if len(begun) > count:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    except BaseException:
        if stop:
            stop.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def one_ahead(items: Iterator[T]) -> Generator[T]:
    """Yield the items, while a further thread makes the next one."""
    with ThreadPoolExecutor(1, "streamhash-worker") as pool:
        coming: Future[Any] = pool.submit(next, items, _END)
        while (item := coming.result()) is not _END:
            coming = pool.submit(next, items, _END)
            yield item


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


def identity(value: T) -> T:
    """Return `value`. With `partial` it makes a callable that, unlike a closure, can be pickled."""
    return value


def once(make: Callable[[], T]) -> Callable[[], T]:
    """Return a function that gives what `make` does, which only the first of any threads calls."""
    lock, made = threading.Lock(), cache(make)

    def get() -> T:
        with lock:
            return made()

    return get
