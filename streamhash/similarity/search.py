"""The nearest rows, by a scan of all the codes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import thread_count, whole_number
from streamhash._support.jit import Array, kernel
from streamhash._support.threads import Stop, parallel_map
from streamhash.jobs.queries import Query, coded_parts
from streamhash.similarity.compare import Shape, count_matches, load_codes, padded_rows, shape_of
from streamhash.similarity.estimators import from_matches
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

MAX_NEIGHBORS = 10_000
_TILE_BYTES = 16 << 10  # of stored rows, which stay in the first-level cache for all the queries
_MAX_RESULTS = 1 << 22


class Neighbors(NamedTuple):
    """(queries, n) row numbers and estimates, best first. Where rows run out, -1 and NaN."""

    rows: Array
    resemblances: Array


@kernel
def _scan(
    shape: Shape, addresses: Array, rows: Array, queries: Array, tile: Array, best: Array
) -> None:
    """Keep each query's `best` (matches, row) in order. Of equal rows, the earlier one wins."""
    last = best.shape[1] - 1
    for start in range(0, len(rows), len(tile)):
        count = min(len(tile), len(rows) - start)
        for i in range(count):
            load_codes(shape, addresses[start + i], tile[i])
        for query in range(len(queries)):
            ranking = best[query]
            for i in range(count):
                matches, place = count_matches(shape, queries[query], tile[i]), last
                if matches > ranking[last, 0]:
                    while place and matches > ranking[place - 1, 0]:
                        ranking[place, 0], ranking[place, 1] = (
                            ranking[place - 1, 0],
                            ranking[place - 1, 1],
                        )
                        place -= 1
                    ranking[place, 0], ranking[place, 1] = matches, rows[start + i]


def _search(view: View, queries: View, n: int, threads: int) -> Neighbors:
    shape, stop = shape_of(view), Stop()
    codes = padded_rows(shape, len(queries))
    codes[:, : view.k] = queries.codes()

    def search_range(bounds: tuple[int, int]) -> Array:
        tile = padded_rows(shape, max(_TILE_BYTES // codes[0].nbytes, 1))
        best, first_row = np.full((len(codes), n, 2), -1, np.int64), bounds[0]
        for part in view.subset(slice(*bounds)).parts():
            stop.check()
            resident, present = part.resident(), np.flatnonzero(part.sizes)
            _scan(shape, resident.addresses[present], first_row + present, codes, tile, best)
            first_row += len(part)
        return best

    ranges = [(len(view) * i // threads, len(view) * (i + 1) // threads) for i in range(threads)]
    found = np.concatenate(parallel_map(search_range, ranges, threads, stop), axis=1)
    found[queries.sizes == 0] = -1
    order = np.argsort(-found[:, :, 0], axis=1, kind="stable")[:, :n]
    matches, rows = (np.take_along_axis(found[:, :, column], order, axis=1) for column in (0, 1))
    return Neighbors(rows, np.where(rows >= 0, from_matches(matches, view.k, view.b), np.nan))


def neighbor_parts(
    data: Dataset, queries: Query, n: int, threads: int | None, **options: Any
) -> Iterator[Neighbors]:
    view, workers = view_of(data), thread_count(threads)
    n = whole_number("n", n, 1, MAX_NEIGHBORS)
    for part in coded_parts(queries, view.hasher, view.k, view.b, threads=workers, **options):
        for some in part.parts(max(_MAX_RESULTS // (n * workers), 1)):
            yield _search(view, some, n, workers)


def neighbors(
    data: Dataset, queries: Query, n: int = 10, *, threads: int | None = None
) -> Neighbors:
    """The `n` rows of `data` that resemble each query most. Empty rows match nothing.

    `queries` is a Dataset with the same hasher, a LibSVM path, a sparse matrix or id collections.
    """
    parts = list(neighbor_parts(data, queries, n, threads))
    parts.append(Neighbors(np.empty((0, n), np.int64), np.empty((0, n))))
    return Neighbors(*map(np.concatenate, zip(*parts, strict=True)))
