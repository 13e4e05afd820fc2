"""Taking items from many streams in turn, in an order that no timing or thread count can change."""

import heapq
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

T = TypeVar("T")


def in_turn(streams: Iterable[tuple[int, Generator[T]]], lanes: int, threads: int) -> Generator[T]:
    """Yield the items of (size, stream) pairs, with `lanes` streams open at once.

    A stream gets turns in proportion to its size, so that those which begin together end together.
    The next item of each open stream is fetched ahead, on one of the `threads`.
    """
    waiting = enumerate(streams)
    opened: dict[int, tuple[int, Generator[T]]] = {}
    due: list[tuple[float, int, Future[T | None]]] = []  # a heap, by the time of the next turn
    pool = ThreadPoolExecutor(threads, "streamhash-reader")

    def fetch(number: int, now: float) -> None:
        size, stream = opened[number]
        heapq.heappush(due, (now + 1 / max(size, 1), number, pool.submit(next, stream, None)))

    def open_more(count: int, now: float) -> None:
        for number, sized_stream in islice(waiting, count):
            opened[number] = sized_stream
            fetch(number, now)

    try:
        open_more(lanes, 0.0)
        while due:
            now, number, fetched = heapq.heappop(due)
            if (item := fetched.result()) is None:
                del opened[number]
                open_more(1, now)
            else:
                fetch(number, now)
                yield item
    finally:  # open streams close when they are let go, as their items may still be in use
        pool.shutdown(cancel_futures=True)
