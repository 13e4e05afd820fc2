"""The expansion of a stored row, used without ever being built.

Kernels find a row by its address, so that one call can reach any number of mapped chunks. A `plain`
row has no values: its weights are held scaled by 1/sqrt(k), which makes a score a plain sum.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.jit import Array, Word, inline
from streamhash._support.jit.intrinsics import array_at, prefetch
from streamhash._support.jit.simd import first_lanes, lanes_of, load, repeat, store, total
from streamhash._support.mixing import Stream, mix, parameters
from streamhash.hashing.entries import VALUE_BITS, VALUES
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import row_bytes, unpack_row
from streamhash.hashing.schemes import scheme_of
from streamhash.learn.data.columns import ColumnSet, look_up
from streamhash.store.addresses import entry_count, place_of

SPARE = 16
"""How many elements beyond a row's last its arrays must have, for whole vectors."""
_ONE = np.uint64(1)
_DROPPED = np.uint32(2**32 - 1)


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
def load_row(expansion: Expansion, address: Word, row: Row, with_values: Word) -> int:
    """Fill in the row's columns, and its values if they are wanted. Returns how many it has.

    Each step is a loop of its own: short loops keep more cache misses in flight.
    """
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
    if len(expansion.known):
        count = _renumber(expansion.known, row, count)
    if with_values and len(expansion.scales):
        for j in range(count):
            row.values[j] *= expansion.scales[row.columns[j]]
        _normalise(row.values, count)
    return count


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
            first += weights[columns[4 * i]] * values[4 * i]
            second += weights[columns[4 * i + 1]] * values[4 * i + 1]
            third += weights[columns[4 * i + 2]] * values[4 * i + 2]
            fourth += weights[columns[4 * i + 3]] * values[4 * i + 3]
    for j in range(count // 4 * 4, count):
        first += weights[columns[j]] if plain else weights[columns[j]] * values[j]
    return float((first + second) + (third + fourth))
