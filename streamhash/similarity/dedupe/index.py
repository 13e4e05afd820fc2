"""An LSH index of the kept rows, which keeps the first of the rows that resemble each other.

A row is dropped only for resembling one that was kept, so no chain of rows can drop it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import prefetch
from streamhash.errors import UsageError
from streamhash.similarity.bands import Bands, band_key
from streamhash.similarity.compare import CodeShape, count_matches, padded_rows

_WINDOW = 64  # of the rows that share a band, the latest so many count: that keeps it linear


class _Tables(NamedTuple):
    """For each band, chains of the kept rows with the same key's low bits. Rows count from 1."""

    codes: Array
    heads: Array
    links: Array  # for each row and band: its key, and the row before it in its chain
    multipliers: Array


@inline
def _insert(tables: _Tables, row: int) -> None:
    for band in range(len(tables.heads)):
        bucket = tables.links[row, band, 0] & (tables.heads.shape[1] - 1)
        tables.links[row, band, 1], tables.heads[band, bucket] = tables.heads[band, bucket], row


@kernel
def _insert_all(tables: _Tables, rows: int) -> None:
    for row in range(1, rows + 1):
        _insert(tables, row)


@inline
def _find_keys(tables: _Tables, row: int) -> None:
    for band in range(len(tables.heads)):
        tables.links[row, band, 0] = key = (
            band_key(tables.codes[row], band, tables.multipliers) >> 32
        )
        bucket = key & np.uint64(tables.heads.shape[1] - 1)
        prefetch(tables.heads[band].ctypes.data + (bucket << 2))


@inline
def _share_band(tables: _Tables, band: int, row: int, other: Word) -> bool:
    if tables.links[other, band, 0] != tables.links[row, band, 0]:
        return False
    differing, first = 0, band * len(tables.multipliers)
    for j in range(first, first + len(tables.multipliers)):
        differing += tables.codes[row, j] != tables.codes[other, j]
    return differing == 0


@inline
def _most_alike(shape: CodeShape, tables: _Tables, row: int) -> tuple[Word, int]:
    """Return the kept row that shares a band and the most codes with `row`, and that count.

    Rows that share no band with it have no effect, whichever of them the index holds.
    """
    best, most = np.int64(0), 0
    for band in range(len(tables.heads)):
        bucket = tables.links[row, band, 0] & (tables.heads.shape[1] - 1)
        other, seen = np.int64(tables.heads[band, bucket]), 0
        while other and seen < _WINDOW:
            if _share_band(tables, band, row, other):
                seen += 1
                if other != best:
                    matches = count_matches(shape, tables.codes[row], tables.codes[other])
                    if matches > most or (matches == most and other < best):
                        best, most = other, matches
            other = np.int64(tables.links[other, band, 1])
    return best, most


@kernel
def _add_rows(
    shape: CodeShape, tables: _Tables, kept: int, codes: Array, needed: int, found: Array
) -> int:
    """Insert the rows that are no duplicates, and return how many are now kept.

    `found[i]` becomes the (kept row, matches) that drops row i, or stays 0.
    """
    for i in range(len(codes)):
        own = tables.codes[kept + 1]
        for j in range(shape.k):
            own[j] = codes[i, j]
        _find_keys(tables, kept + 1)
        best, matches = (
            _most_alike(shape, tables, kept + 1) if needed <= shape.k else (np.int64(0), 0)
        )
        if matches >= needed:
            found[i, 0], found[i, 1] = best, matches
        else:
            kept += 1
            _insert(tables, kept)
    return kept


def _copied_into(rows: Array, larger: Array) -> Array:
    larger[: len(rows)] = rows
    return larger


class Matches(NamedTuple):
    """For each row: which of the kept ones drops it, or -1, and how many codes they share."""

    others: Array
    matches: Array


class DedupeIndex:
    """Holds each kept row's codes, and 12 to 16 bytes for each of its bands."""

    def __init__(self, shape: CodeShape, threshold: float) -> None:
        self.kept, self.bands = 0, Bands(threshold, shape.k, shape.b)
        self._shape = shape
        self._codes, self._links = (
            padded_rows(shape, 1),
            np.empty((1, self.bands.count, 2), np.uint32),
        )
        self._heads = np.zeros((self.bands.count, 1), np.uint32)

    @property
    def _tables(self) -> _Tables:
        return _Tables(self._codes, self._heads, self._links, self.bands.multipliers)

    @property
    def nbytes(self) -> int:
        return self._codes.nbytes + self._links.nbytes + self._heads.nbytes

    def rows_within(self, memory: int) -> int:
        """Return how many rows fit in `memory`: a power of two, less one unused row."""
        capacity = max(memory // (self.nbytes // len(self._codes)), 2)
        return (1 << capacity.bit_length() - 1) - 1

    def kept_codes(self, rows: int) -> Iterator[Array]:
        """Yield copies of the kept rows' codes, so many rows at a time."""
        codes = self._codes[1 : self.kept + 1, : self._shape.k]
        return (codes[start : start + rows].copy() for start in range(0, len(codes), rows))

    def _reserve(self, rows: int) -> None:
        """Grow the arrays for further rows, one by one, so that only one is held twice."""
        if (last := self.kept + rows) < len(self._codes):
            return
        if last >= 2**32 - 1:
            raise UsageError("dedupe keeps fewer than 2**32 rows at a time")
        capacity, used = 1 << last.bit_length(), slice(self.kept + 1)
        self._heads = np.zeros((self.bands.count, capacity), np.uint32)
        self._codes = _copied_into(self._codes[used], padded_rows(self._shape, capacity))
        self._links = _copied_into(
            self._links[used], np.empty((capacity, self.bands.count, 2), np.uint32)
        )
        _insert_all(self._tables, self.kept)

    def add(self, codes: Array, keep_all: bool = False) -> Matches:
        """Match rows against the kept ones, and keep those with no match, or else `keep_all`."""
        self._reserve(len(codes))
        found, shape = np.zeros((len(codes), 2), np.int64), self._shape
        needed = shape.k + 1 if keep_all else self.bands.matches_needed
        self.kept = _add_rows(shape, self._tables, self.kept, codes, needed, found)
        return Matches(found[:, 0] - 1, found[:, 1])
