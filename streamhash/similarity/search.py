"""The nearest rows, by a scan of all the codes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import whole_number
from streamhash._support.jit import Array, inline, kernel
from streamhash._support.threads import Stop, parallel_map
from streamhash.jobs.pipeline import JobOptions, job_options
from streamhash.jobs.queries import Query, coded_parts
from streamhash.similarity.compare import (
    CodeShape,
    bin_resemblance,
    bin_table,
    count_matches,
    load_bins,
    load_codes,
    padded_rows,
    shape_of,
)
from streamhash.similarity.estimators import from_matches
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

MAX_NEIGHBORS = 10_000
_TILE_BYTES = 16 << 10  # of stored rows, which stay in the first-level cache for all the queries
_TILE_ROWS = 64
_MAX_RESULTS = 1 << 22


class Neighbors(NamedTuple):
    """(queries, n) row numbers and estimates, best first. Where rows run out, -1 and NaN."""

    rows: Array
    resemblances: Array


@inline
def _rank(ranking: Array, score: float, row: int) -> None:
    """Keep the best (score, row) in order. Of equal rows, the earlier one wins."""
    place = len(ranking) - 1
    if score > ranking[place, 0]:
        while place and score > ranking[place - 1, 0]:
            ranking[place, 0], ranking[place, 1] = ranking[place - 1, 0], ranking[place - 1, 1]
            place -= 1
        ranking[place, 0], ranking[place, 1] = score, row


@kernel
def _scan_codes(
    shape: CodeShape, addresses: Array, rows: Array, queries: Array, tile: Array, best: Array
) -> None:
    """Rank rows of full codes for each query, by the number of codes that match."""
    for start in range(0, len(rows), len(tile)):
        count = min(len(tile), len(rows) - start)
        for i in range(count):
            load_codes(shape, addresses[start + i], tile[i])
        for query in range(len(queries)):
            for i in range(count):
                _rank(best[query], count_matches(shape, queries[query], tile[i]), rows[start + i])


@kernel
def _scan_entries(
    query_shape: CodeShape,
    shape: CodeShape,
    addresses: Array,
    rows: Array,
    queries: Array,
    table: Array,
    best: Array,
) -> None:
    """Rank sparse rows for each query, by their estimates. `queries` are addresses."""
    for start in range(0, len(rows), _TILE_ROWS):
        for query in range(len(queries)):
            if not queries[query]:
                continue
            filled = load_bins(query_shape, queries[query], table, np.bool_(True))
            for i in range(start, min(start + _TILE_ROWS, len(rows))):
                _rank(best[query], bin_resemblance(shape, table, filled, addresses[i]), rows[i])
            load_bins(query_shape, queries[query], table, np.bool_(False))


def _search(view: View, queries: View, n: int, threads: int) -> Neighbors:
    shape, stop = shape_of(view), Stop()
    scan: Callable[..., None]
    if view.is_sparse:
        held = queries.in_memory()
        scan = partial(_scan_entries, shape_of(queries))
        wanted = held.addresses
        make_scratch = partial(bin_table, shape)
    else:
        scan = _scan_codes
        wanted = padded_rows(shape, len(queries))
        wanted[:, : view.k] = queries.codes()
        make_scratch = partial(padded_rows, shape, max(_TILE_BYTES // wanted[0].nbytes, 1))

    def search_range(bounds: tuple[int, int]) -> Array:
        best = np.full((len(queries), n, 2), -np.inf)
        first_row = bounds[0]
        for part in view.subset(slice(*bounds)).parts():
            stop.check()
            in_memory = part.in_memory()
            present = np.flatnonzero(in_memory.addresses)
            scan(
                shape,
                in_memory.addresses[present],
                first_row + present,
                wanted,
                make_scratch(),
                best,
            )
            first_row += len(part)
        return best

    ranges = [(len(view) * i // threads, len(view) * (i + 1) // threads) for i in range(threads)]
    found = np.concatenate(parallel_map(search_range, ranges, threads, stop), axis=1)
    found[queries.sizes == 0] = -np.inf
    order = np.argsort(-found[:, :, 0], axis=1, kind="stable")[:, :n]
    scores, rows = (np.take_along_axis(found[:, :, column], order, axis=1) for column in (0, 1))
    estimates = scores if view.is_sparse else from_matches(scores, view.k, view.b)
    return Neighbors(np.maximum(rows, -1).astype(np.int64), np.where(rows >= 0, estimates, np.nan))


def neighbor_parts(
    data: Dataset, queries: Query, n: int, options: JobOptions, **reading: Any
) -> Iterator[tuple[View, Neighbors]]:
    """Yield some of the queries at a time, with their neighbours."""
    view, workers = view_of(data), options.scan.threads
    n = whole_number("n", n, 1, MAX_NEIGHBORS)
    for part in coded_parts(queries, view, options=options, **reading):
        for some in part.parts(max(_MAX_RESULTS // (n * workers), 1)):
            yield some, _search(view, some, n, workers)


def neighbors(
    data: Dataset, queries: Query, n: int = 10, *, threads: int | None = None
) -> Neighbors:
    """Find the stored rows that resemble each query most. Empty rows match nothing.

    Parameters
    ----------
    data : Dataset
        The rows to search.
    queries : Dataset, path or rows
        A Dataset with the same hasher, a file, or rows in memory of the kind that `data` was made
        from.
    n : int, default=10
        The number of neighbours for each query, up to 10,000.
    threads : int, optional
        By default there is one for each core.

    Returns
    -------
    rows, resemblances : ndarray of shape (queries, n)
        The row numbers, best first, and their estimates. Where rows run out they are -1 and NaN.

    Raises
    ------
    ValueError
        If an argument is out of range.
    StreamHashError
        If the queries cannot be read, or were hashed differently.

    Examples
    --------
    >>> data = sh.hash_batches([([{1, 2, 3}, {4, 5, 6}], None)], "rows.zarr")
    >>> sh.neighbors(data, [{4, 5}], n=1).rows.tolist()
    [[1]]
    """
    parts = [found for _, found in neighbor_parts(data, queries, n, job_options(threads=threads))]
    parts.append(Neighbors(np.empty((0, n), np.int64), np.empty((0, n))))
    return Neighbors(*map(np.concatenate, zip(*parts, strict=True)))
