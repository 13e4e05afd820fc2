"""The columns that rows have touched, numbered from 0, so that the rest need no weights."""

import zlib
from typing import Any

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import count_bits, prefetch

_ONE = np.uint64(1)
_AHEAD = 32  # columns


def empty_bitmap(columns: int) -> Array:
    return np.zeros(-(-columns // 32), np.uint32)


class ColumnSet:
    """A set of columns that gives each its rank in constant time.

    Each word of `index` has the bits of 32 columns, and above them how many are set before.
    """

    def __init__(self, bitmap: Array) -> None:
        counts = np.bitwise_count(bitmap)
        ends = np.cumsum(counts, dtype=np.uint32)
        self._count = int(ends[-1])
        self.index = np.stack([bitmap, ends - counts], axis=1).view(np.uint64).reshape(-1)

    @classmethod
    def of(cls, mask: Array) -> "ColumnSet":
        bits = np.packbits(mask, bitorder="little")
        return cls(np.pad(bits, (0, -len(bits) % 4)).view(np.uint32))

    def __len__(self) -> int:
        return self._count

    def __reduce__(self) -> tuple[Any, ...]:
        return _inflated, (zlib.compress(self.bitmap.data, 1),)

    @property
    def bitmap(self) -> Array:
        return self.index.astype(np.uint32)

    def listed(self) -> Array:
        """The columns, ascending."""
        words = np.flatnonzero(bitmap := self.bitmap)
        bits = np.flatnonzero(np.unpackbits(bitmap[words].view(np.uint8), bitorder="little"))
        return np.asarray(words[bits >> 5] << 5 | bits & 31)


class Slots:
    """Numbers columns from 0 in the order in which they first come."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self._numbers = np.zeros(width, np.int32)  # each column's slot plus 1, or 0 for none

    def renumber(self, columns: Array) -> None:
        """Replace each of some uint32 columns by its slot."""
        self.count = _renumber(self._numbers, self.count, columns)

    def of(self, columns: Array) -> Array:
        self.renumber(slots := columns.astype(np.uint32))
        return slots

    def in_order(self) -> tuple[ColumnSet, Array]:
        """Return the columns that have come, and their slots in the order of the columns."""
        return ColumnSet.of(self._numbers > 0), self._numbers[self._numbers > 0] - 1


@kernel
def _renumber(numbers: Array, count: int, columns: Array) -> int:
    """Return the new count. `numbers` has a place for every column, and none exceeds `count`."""
    for i in range(len(columns)):
        prefetch(numbers.ctypes.data + 4 * columns[min(i + _AHEAD, len(columns) - 1)])
        if not numbers[columns[i]]:
            numbers[columns[i]] = count = count + 1
        columns[i] = numbers[columns[i]] - 1
    return count


def _inflated(bitmap: bytes) -> ColumnSet:
    return ColumnSet(np.frombuffer(zlib.decompress(bitmap), np.uint32))


@inline
def mark(bitmap: Array, column: Word) -> None:
    bitmap[np.uint64(column) >> 5] |= _ONE << (np.uint64(column) & np.uint64(31))


@inline
def look_up(index: Array, column: Word) -> tuple[Word, Word]:
    """The column's number, and 1 if it is in the set or else 0."""
    word = index[np.uint64(column) >> 5]
    bit = np.uint64(column) & np.uint64(31)
    before = np.uint64(count_bits(word & ((_ONE << bit) - _ONE)))
    return (word >> 32) + before, (word >> bit) & _ONE
