"""The codes of a sparse scheme: 32-bit entries for the filled bins, in ascending order.

An entry is `column << 8 | value`, where the column is `bin << b | code`. The value's top bit is its
sign, and the rest counts eighths of an octave below the largest in the row.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash.rows import offsets

VALUE_BITS = 8
MAX_COLUMNS = 2**24
LEVELS = 128
EMPTY_BIN = -1

_MAGNITUDES = 2.0 ** (-np.arange(LEVELS) / 8)
VALUES = np.concatenate([_MAGNITUDES, -_MAGNITUDES])
"""What each value of an entry stands for."""


class Entries(NamedTuple):
    """Row i has `entries[indptr[i]:indptr[i + 1]]`."""

    indptr: Array
    entries: Array

    @property
    def columns(self) -> Array:
        return self.entries >> VALUE_BITS

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def unit_values(self) -> Array:
        """The values, with each row scaled to unit norm."""
        values, rows = VALUES[self.entries & 0xFF], self.rows
        return np.asarray(values / np.sqrt(np.bincount(rows, values**2))[rows])

    def select(self, stored_b: int, k: int, b: int) -> "Entries":
        """The first `k` bins, and the lowest `b` bits of their codes."""
        bins = self.columns >> stored_b
        entries = bins << (b + VALUE_BITS) | self.entries & ((1 << (b + VALUE_BITS)) - 1)
        return Entries(offsets(bins < k)[self.indptr], entries[bins < k])

    def codes(self, k: int, b: int) -> Array:
        """Return each bin's code. Where a bin has several, the first stands for it."""
        codes = np.full((len(self.indptr) - 1, k), EMPTY_BIN, np.int32)
        cells = self.rows * k + (self.columns >> b)
        is_first = np.diff(cells, prepend=-1) != 0
        codes.flat[cells[is_first]] = self.columns[is_first] & ((1 << b) - 1)
        return codes
