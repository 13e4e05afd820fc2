"""Many rows at a time: their expansion in CSR form, and their products with weights."""

from collections.abc import Generator, Iterator
from functools import cached_property, partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.jit import Array, kernel
from streamhash._support.threads import map_ahead
from streamhash.hashing.entries import Entries
from streamhash.learn.data.expansion import (
    SPARE,
    Expansion,
    Row,
    dot,
    load_row,
    make_row,
    prefetch_row,
)
from streamhash.learn.data.loaders import RowLoader
from streamhash.rows import offsets
from streamhash.store.addresses import entry_addresses, entry_counts
from streamhash.store.view import View

BLOCK_ENTRIES = 1 << 18
_MOST_THREADS = 4  # that one solver can keep up with
_AHEAD, _CUT_ROWS = 8, 1 << 16
_MEAN_ENTRIES = 8  # of the shortest rows for which a block is large enough


class RowBlock(NamedTuple):
    """Expanded rows in CSR form. `columns` and `values` are longer than the rows need."""

    indptr: Array
    columns: Array
    values: Array


def make_row_block(
    expansion: Expansion, entries: int, precision: DTypeLike = np.float32
) -> RowBlock:
    size = entries + expansion.k + SPARE
    indptr = np.zeros(entries // _MEAN_ENTRIES + 2, np.int64)
    return RowBlock(indptr, np.empty(size, np.uint32), np.empty(size, precision))


@kernel
def _expand(expansion: Expansion, addresses: Array, block: RowBlock) -> None:
    """Fill a block that has room for the rows and a spare vector. Its `indptr` begins with 0."""
    for i in range(len(addresses)):
        if i + _AHEAD < len(addresses):
            prefetch_row(expansion, addresses[i + _AHEAD])
        filled = block.indptr[i]
        row = Row(block.columns[filled:], block.values[filled:])
        block.indptr[i + 1] = filled + load_row(expansion, addresses[i], row, np.bool_(True))


def expand_entries(expansion: Expansion, rows: Entries, precision: DTypeLike) -> RowBlock:
    """Expand rows that are in memory, all at once."""
    size = len(rows.entries) + SPARE
    block = RowBlock(
        np.zeros_like(rows.indptr), np.empty(size, np.uint32), np.empty(size, precision)
    )
    _expand(expansion, entry_addresses(rows), block)
    return block


class Expander:
    """Expands rows into blocks. With several `threads`, it does so ahead of their use."""

    def __init__(
        self,
        expansion: Expansion,
        entries: int,
        threads: int = 1,
        precision: DTypeLike = np.float32,
    ) -> None:
        self.expansion = expansion
        self._entries = entries
        self._threads = min(threads, _MOST_THREADS)
        self._make_buffer = partial(make_row_block, expansion, entries, precision)

    @cached_property
    def _buffers(self) -> list[RowBlock]:
        return [self._make_buffer() for _ in range(_buffer_count(self._threads))]

    def _row_slices(self, addresses: Array) -> Iterator[slice]:
        """Yield slices of the rows that are each sure to fit one block."""
        expansion, most_rows = self.expansion, self._entries // _MEAN_ENTRIES + 1
        for first in range(0, len(addresses), _CUT_ROWS):
            some = addresses[first : first + _CUT_ROWS]
            counts = entry_counts(some) if expansion.is_sparse else np.full(len(some), expansion.k)
            ends = offsets(np.minimum(counts, expansion.k))
            start = 0
            while start < len(some):
                fitting = int(ends.searchsorted(ends[start] + self._entries, "right"))
                stop = min(fitting, start + most_rows, len(some))
                yield slice(first + start, first + stop)
                start = stop

    def _filled(self, addresses: Array, places: slice, buffer: RowBlock) -> tuple[slice, RowBlock]:
        _expand(self.expansion, addresses[places], buffer)
        return places, buffer._replace(indptr=buffer.indptr[: places.stop - places.start + 1])

    def copied_blocks(self, addresses: Array) -> list[tuple[slice, RowBlock]]:
        """Return the same as `blocks`, each in memory of its own."""
        return [
            self._filled(addresses, cut, self._make_buffer()) for cut in self._row_slices(addresses)
        ]

    def blocks(self, addresses: Array) -> Generator[tuple[slice, RowBlock]]:
        """Yield the rows in order, as slices and their blocks. A block lasts until the next."""
        jobs = zip(self._row_slices(addresses), cycle(self._buffers))
        return map_ahead(
            lambda job: self._filled(addresses, *job), jobs, self._threads, len(self._buffers) - 1
        )


def _buffer_count(threads: int) -> int:
    return 1 if threads == 1 else min(threads, _MOST_THREADS) + 3


def block_entries(memory: int) -> int:
    return min(BLOCK_ENTRIES, memory >> 10)


def expander_bytes(expansion: Expansion, memory: int, threads: int, value_bytes: int = 4) -> int:
    return _buffer_count(threads) * (block_entries(memory) + expansion.k) * (6 + value_bytes)


@kernel
def _sums(expansion: Expansion, addresses: Array, weights: Array, row: Row, sums: Array) -> None:
    """`weights` is (outputs, columns), and `sums` is (rows, outputs)."""
    for i in range(len(addresses)):
        count = load_row(expansion, addresses[i], row, not expansion.plain)
        for output in range(len(weights)):
            sums[i, output] = dot(expansion.plain, weights[output], row, count)


def weight_sums(
    expansion: Expansion, addresses: Array, weights: Array, row: Row | None = None
) -> Array:
    """The (rows, outputs) products with weights as the packed solver holds them."""
    row = row or make_row(expansion, np.float64)
    sums = np.zeros((len(addresses), len(weights)))
    if not expansion.plain:
        _sums(expansion, addresses, weights, row, sums)
        return sums
    for output in range(len(weights)):  # plain rows load quickly, and the weights stay in cache
        column = np.zeros((len(addresses), 1))
        _sums(expansion, addresses, weights[output : output + 1], row, column)
        sums[:, output : output + 1] = column
    return sums


def products(
    expansion: Expansion, addresses: Array, weights: Array, row: Row | None = None
) -> Array:
    """Return the expanded rows times the transpose of `weights`. `row` is room to expand them."""
    sums = weight_sums(expansion, addresses, weights, row)
    return sums / expansion.weight_unit if expansion.plain else sums


def explicit_matrix(expansion: Expansion, view: View) -> Any:
    """The expansion, after all the steps of `expansion`, as a CSR matrix."""
    from scipy.sparse import csr_matrix

    in_memory, most = view.in_memory(), view.code_count()
    buffer = make_row_block(expansion, most, np.float64)._replace(
        indptr=np.zeros(len(view) + 1, np.int64)
    )
    _expand(expansion, in_memory.addresses, buffer)
    used = slice(buffer.indptr[-1])
    arrays = buffer.values[used], buffer.columns[used].view(np.int32), buffer.indptr
    matrix = csr_matrix(arrays, shape=(len(view), expansion.width))
    matrix.sum_duplicates()
    return matrix


def scores_of(expansion: Expansion, loader: RowLoader, wanted: Array, weights: Array) -> Array:
    """Return `weight_sums` for the rows of a mask, in the order of their numbers."""
    numbers = np.flatnonzero(wanted)
    scores = np.empty((len(numbers), len(weights)))
    for rows, addresses in loader.blocks(wanted, 0):
        scores[np.searchsorted(numbers, rows)] = weight_sums(expansion, addresses, weights)
    return scores
