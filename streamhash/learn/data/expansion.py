"""The expansion of a stored row, used without ever being built.

Kernels find a row by its address, so that one call can reach any number of mapped chunks. A `plain`
row has no values: its weights are held scaled by 1/sqrt(k), which makes a score a plain sum.
"""

import math
from collections.abc import Generator, Iterator
from functools import cached_property, partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import array_at, prefetch
from streamhash._support.jit.simd import first_lanes, lanes_of, load, repeat, store, total
from streamhash._support.mixing import Stream, mix, parameters
from streamhash._support.threads import map_ahead
from streamhash.hashing.entries import VALUE_BITS, VALUES, Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import row_bytes, unpack_row
from streamhash.hashing.schemes import scheme_of
from streamhash.learn.data.columns import ColumnSet, look_up
from streamhash.rows import offsets
from streamhash.store.addresses import entry_addresses, entry_count, entry_counts, place_of
from streamhash.store.loaders import RowLoader
from streamhash.store.view import View

SPARE = 16
"""How many elements beyond a row's last its arrays must have, for whole vectors."""
_ONE = np.uint64(1)
_COLUMNS_AHEAD = 96
_DROPPED = np.uint32(2**32 - 1)
BLOCK_ENTRIES = 1 << 18
_MOST_THREADS = 4  # that one solver can keep up with
_AHEAD, _CUT_ROWS = 8, 1 << 16
_MEAN_ENTRIES = 8  # of the shortest rows for which a block is large enough


class Expansion(NamedTuple):
    """The steps from codes to a row, in their order. An empty array leaves its step out."""

    is_sparse: bool
    stored_b: int
    k: int
    b: int
    row_bytes: int  # that hold the first k codes
    bins: int  # to fold the columns into, by VW's signed hashing
    salt: Word
    known: Array  # the index of a ColumnSet: other columns are dropped, and these numbered from 0
    scales: Array  # for each column, after which the row has unit norm again
    width: int  # how many columns are left
    plain: bool

    @property
    def columns(self) -> int:
        """How many there are before any is dropped."""
        return self.bins or self.k << self.b

    @property
    def weight_unit(self) -> float:
        """What a solver's weights must be multiplied by to become those of the expansion."""
        return math.sqrt(self.k) if self.plain else 1.0

    def stored_with(self, bits: int) -> "Expansion":
        """Return the same expansion for rows that are stored with so many bits a code."""
        return self._replace(stored_b=bits, row_bytes=row_bytes(self.k, bits))

    def within(self, columns: ColumnSet | None) -> "Expansion":
        """Return the expansion restricted to some columns, which are numbered anew."""
        if columns is None:
            return self
        return self._replace(known=columns.index, width=len(columns), plain=False)

    def scaled(self, scales: Array | None) -> "Expansion":
        return self if scales is None else self._replace(scales=scales, plain=False)


class Row(NamedTuple):
    columns: Array
    values: Array


def make_expansion(hasher: MinHasher, k: int, b: int, bins: int | None) -> Expansion:
    is_sparse = scheme_of(hasher).is_sparse
    return Expansion(
        is_sparse=is_sparse,
        stored_b=hasher.b,
        k=k,
        b=b,
        row_bytes=row_bytes(k, hasher.b),
        bins=bins or 0,
        salt=parameters(hasher.seed, Stream.FOLDING, 1)[0],
        known=np.empty(0, np.uint64),
        scales=np.empty(0, np.float32),
        width=bins or k << b,
        plain=not is_sparse and not bins,
    )


def make_row(expansion: Expansion, precision: DTypeLike = np.float32) -> Row:
    return Row(np.zeros(expansion.k + SPARE, np.uint32), np.zeros(expansion.k + SPARE, precision))


@inline
def prefetch_row(expansion: Expansion, address: Word) -> None:
    size = 4 * entry_count(address) if expansion.is_sparse else expansion.row_bytes
    for offset in range(0, min(size, 1024) + 63, 64):
        prefetch(place_of(address) + np.uint64(offset))


@inline
def fetch_ahead(table: Array, columns: Array, j: Word, count: int, shift: int) -> None:
    """Start loading what a later column of a long row will need, at `table[column >> shift]`."""
    if j + _COLUMNS_AHEAD < count:
        later = np.uint64(columns[j + _COLUMNS_AHEAD]) >> np.uint64(shift)
        prefetch(np.uint64(table.ctypes.data) + later * np.uint64(table.itemsize))


@inline
def _normalise(values: Array, count: int) -> None:
    squares = repeat(values, 0)
    for j in range(0, count, lanes_of(values)):
        lanes = first_lanes(load(values, j), count - j)
        squares = squares + lanes * lanes
    norm = math.sqrt(total(squares))
    if norm > 0:
        for j in range(0, count, lanes_of(values)):
            store(values, j, first_lanes(load(values, j), count - j) * (1 / norm))


@inline
def _load_entries(expansion: Expansion, address: Word, row: Row, with_values: Word) -> int:
    entries = array_at(place_of(address), entry_count(address), np.uint32)
    bin_shift, last_bin = np.uint32(VALUE_BITS + expansion.stored_b), np.uint32(expansion.k - 1)
    count = min(len(entries), expansion.k)
    while count and entries[np.uint64(count - 1)] >> bin_shift > last_bin:
        count -= 1
    b, mask = np.uint32(expansion.b), np.uint32((1 << expansion.b) - 1)
    value_bits = np.uint32(0)
    for j in range(count):  # entries ascend, so the bound matters only to a forged store
        bin_ = min(np.uint32(entries[j] >> bin_shift), last_bin)
        row.columns[j] = np.uint32(bin_ << b) | np.uint32(entries[j] >> VALUE_BITS) & mask
        value_bits |= entries[j]
    if with_values and not np.uint8(value_bits):  # all are 1, as in a table
        unit = repeat(row.values, 1 / math.sqrt(count))
        for j in range(0, count, lanes_of(row.values)):
            store(row.values, j, unit)
    elif with_values:
        for j in range(count):
            row.values[j] = VALUES[np.uint8(entries[j])]
        if not len(expansion.scales):
            _normalise(row.values, count)
    return count


@inline
def _load_codes(expansion: Expansion, address: Word, row: Row, with_values: Word) -> int:
    columns = row.columns[: expansion.k]
    b = np.uint32(expansion.b)
    packed = array_at(address, expansion.row_bytes, np.uint8)
    unpack_row(packed, expansion.stored_b, expansion.b, columns)
    for j in range(len(columns)):
        columns[j] += np.uint32(j) << b
    if with_values:
        row.values[: expansion.k] = 1 / math.sqrt(expansion.k)
    return expansion.k


@inline
def _renumber(known: Array, row: Row, count: int) -> int:
    """Replace a row's columns by their ranks in a ColumnSet, and drop those that it lacks.

    It takes two loops, so that no look-up waits for the one before. Training never needs the
    second.
    """
    all_found = _ONE
    for j in range(count):
        fetch_ahead(known, row.columns, j, count, 5)
        number, found = look_up(known, row.columns[j])
        row.columns[j] = number | (found - _ONE)
        all_found &= found
    if all_found:
        return count
    kept = 0
    for j in range(count):
        row.columns[np.uint64(kept)], row.values[np.uint64(kept)] = row.columns[j], row.values[j]
        kept += row.columns[j] != _DROPPED
    return kept


@inline
def load_columns(expansion: Expansion, address: Word, row: Row, with_values: Word) -> int:
    """Do the steps of `load_row` that come before any column is dropped."""
    if not address:
        return 0
    if expansion.is_sparse:
        count = _load_entries(expansion, address, row, with_values)
    else:
        count = _load_codes(expansion, address, row, with_values)
    if expansion.bins:
        for j in range(count):
            word = mix(np.uint64(row.columns[j]) + expansion.salt)
            row.columns[j] = ((word >> 32) * np.uint32(expansion.bins)) >> 32
            row.values[j] *= np.float32(1 - 2 * np.int32(word & _ONE))
    return count


@inline
def keep_known(expansion: Expansion, row: Row, count: int, with_values: Word) -> int:
    if len(expansion.known):
        count = _renumber(expansion.known, row, count)
    if with_values and len(expansion.scales):
        for j in range(count):
            fetch_ahead(expansion.scales, row.columns, j, count, 0)
            row.values[j] *= expansion.scales[row.columns[j]]
        _normalise(row.values, count)
    return count


@inline
def load_row(expansion: Expansion, address: Word, row: Row, with_values: Word) -> int:
    """Fill in the row's columns, and its values if they are wanted. Returns how many it has.

    Each step is a loop of its own: short loops keep more cache misses in flight.
    """
    return keep_known(
        expansion, row, load_columns(expansion, address, row, with_values), with_values
    )


@inline
def dot(plain: Word, weights: Array, row: Row, count: int) -> float:
    """Return a row's product with the weights, in four sums that run side by side."""
    columns, values = row.columns, row.values
    first = second = third = fourth = values.dtype.type(0)
    if plain:
        for i in range(count // 4):
            first += weights[columns[4 * i]]
            second += weights[columns[4 * i + 1]]
            third += weights[columns[4 * i + 2]]
            fourth += weights[columns[4 * i + 3]]
    else:
        for i in range(count // 4):
            for j in range(4 * i, 4 * i + 4):
                fetch_ahead(weights, columns, j, count, 0)
            first += weights[columns[4 * i]] * values[4 * i]
            second += weights[columns[4 * i + 1]] * values[4 * i + 1]
            third += weights[columns[4 * i + 2]] * values[4 * i + 2]
            fourth += weights[columns[4 * i + 3]] * values[4 * i + 3]
    for j in range(count // 4 * 4, count):
        first += weights[columns[j]] if plain else weights[columns[j]] * values[j]
    return float((first + second) + (third + fourth))


class RowBlock(NamedTuple):
    """Expanded rows in CSR form. `columns` and `values` are longer than the rows need."""

    indptr: Array
    columns: Array
    values: Array

    @classmethod
    def with_room(cls, rows: int, entries: int, precision: DTypeLike = np.float32) -> "RowBlock":
        size = entries + SPARE
        return cls(
            np.zeros(rows + 1, np.int64), np.empty(size, np.uint32), np.empty(size, precision)
        )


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
    block = RowBlock.with_room(len(rows.indptr) - 1, len(rows.entries), precision)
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
        self.entries = entries
        self.threads = min(threads, _MOST_THREADS)
        self._most_rows = entries // _MEAN_ENTRIES + 1
        self._make_buffer = partial(
            RowBlock.with_room, self._most_rows, entries + expansion.k, precision
        )

    @cached_property
    def _buffers(self) -> list[RowBlock]:
        return [self._make_buffer() for _ in range(_buffer_count(self.threads))]

    def _row_slices(self, addresses: Array) -> Iterator[slice]:
        """Yield slices of the rows that are each sure to fit one block."""
        expansion = self.expansion
        for first in range(0, len(addresses), _CUT_ROWS):
            some = addresses[first : first + _CUT_ROWS]
            counts = np.full(len(some), expansion.k)
            if expansion.is_sparse:
                counts = np.minimum(counts, entry_counts(some))
            ends = offsets(counts)
            start = 0
            while start < len(some):
                fitting = int(ends.searchsorted(ends[start] + self.entries, "right"))
                stop = min(fitting, start + self._most_rows, len(some))
                yield slice(first + start, first + stop)
                start = stop

    def _filled(self, addresses: Array, part: slice, buffer: RowBlock) -> tuple[slice, RowBlock]:
        _expand(self.expansion, addresses[part], buffer)
        return part, buffer._replace(indptr=buffer.indptr[: part.stop - part.start + 1])

    def copied_blocks(self, addresses: Array) -> list[tuple[slice, RowBlock]]:
        """Return the same as `blocks`, each in memory of its own."""
        return [
            self._filled(addresses, cut, self._make_buffer()) for cut in self._row_slices(addresses)
        ]

    def blocks(self, addresses: Array) -> Generator[tuple[slice, RowBlock]]:
        """Yield the rows in order, as slices and their blocks. A block lasts until the next."""
        jobs = zip(self._row_slices(addresses), cycle(self._buffers))
        return map_ahead(
            lambda job: self._filled(addresses, *job), jobs, self.threads, len(self._buffers) - 1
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


def weight_sums(expansion: Expansion, addresses: Array, weights: Array) -> Array:
    """The (rows, outputs) products with weights as the packed solver holds them."""
    row = make_row(expansion, np.float64)
    sums = np.zeros((len(addresses), len(weights)))
    if not expansion.plain:
        _sums(expansion, addresses, weights, row, sums)
        return sums
    for output in range(len(weights)):  # plain rows load quickly, and the weights stay in cache
        column = np.zeros((len(addresses), 1))
        _sums(expansion, addresses, weights[output : output + 1], row, column)
        sums[:, output : output + 1] = column
    return sums


def explicit_matrix(expansion: Expansion, view: View) -> Any:
    """The expansion, after all the steps of `expansion`, as a CSR matrix."""
    from scipy.sparse import csr_matrix

    in_memory = view.in_memory()
    buffer = RowBlock.with_room(len(view), view.code_count() + expansion.k, np.float64)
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
