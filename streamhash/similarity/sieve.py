"""Keeping the first of rows that resemble each other, one row at a time.

A row is dropped only for resembling one that was kept, so no chain of rows can drop it.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.mixing import GOLDEN, Stream, mix, parameters
from streamhash._support.simd import prefetch
from streamhash.errors import UsageError
from streamhash.hashing.encoder import Codes
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.similarity.banding import choose_bands
from streamhash.similarity.compare import Shape, count_matches, padded_rows
from streamhash.similarity.estimators import collision_probability, from_matches

_WINDOW = 64  # the latest rows of a bucket that are looked at, which keeps a huge one linear
_FIRST_ROOM = 1 << 12
_SPARSE_SLOTS = 256


class _Index(NamedTuple):
    """For each band, chains of the kept rows with the same key's low bits. Rows count from 1."""

    codes: Array
    heads: Array
    links: Array  # for each row and band: its key, and the row before it in its chain
    multipliers: Array


@inline
def _enter(index: _Index, row: int) -> None:
    for band in range(len(index.heads)):
        bucket = index.links[row, band, 0] & (index.heads.shape[1] - 1)
        index.links[row, band, 1], index.heads[band, bucket] = index.heads[band, bucket], row


@kernel
def _enter_all(index: _Index, rows: int) -> None:
    for row in range(1, rows + 1):
        _enter(index, row)


@inline
def _find_keys(index: _Index, row: int) -> None:
    length = len(index.multipliers)
    for band in range(len(index.heads)):
        members, total = index.codes[row, band * length :], np.uint64(0)
        for j in range(length):
            total += index.multipliers[j] * np.uint64(members[j])
        index.links[row, band, 0] = key = mix(total) >> 32
        bucket = key & np.uint64(index.heads.shape[1] - 1)
        prefetch(index.heads[band].ctypes.data + (bucket << 2))


@inline
def _most_alike(shape: Shape, index: _Index, row: int) -> tuple[Word, int]:
    best, most = np.int64(0), 0
    for band in range(len(index.heads)):
        key = index.links[row, band, 0]
        other = np.int64(index.heads[band, key & (index.heads.shape[1] - 1)])
        for _ in range(_WINDOW):
            if not other:
                break
            if index.links[other, band, 0] == key and other != best:
                matches = count_matches(shape, index.codes[row], index.codes[other])
                if matches > most or (matches == most and other < best):
                    best, most = other, matches
            other = np.int64(index.links[other, band, 1])
    return best, most


@kernel
def _sift(shape: Shape, index: _Index, kept: int, codes: Array, needed: int, found: Array) -> int:
    """`found[i]` becomes the (kept row, matches) that drops row i, or stays 0. Returns `kept`."""
    for i in range(len(codes)):
        own = index.codes[kept + 1]
        for j in range(shape.k):
            own[j] = codes[i, j]
        _find_keys(index, kept + 1)
        best, matches = (
            _most_alike(shape, index, kept + 1) if needed <= shape.k else (np.int64(0), 0)
        )
        if matches >= needed:
            found[i, 0], found[i, 1] = best, matches
        else:
            kept += 1
            _enter(index, kept)
    return kept


@kernel
def _fill_slots(
    indptr: Array, columns: Array, b: int, multipliers: Array, least: Array, codes: Array
) -> None:
    """Full codes for sparse rows: a slot takes the code of the filled bin that it ranks first."""
    for row in range(len(codes)):
        least[:] = np.uint64(2**64 - 1)
        for column in columns[indptr[row] : indptr[row + 1]]:
            seed = mix(np.uint64(column >> b) + GOLDEN)
            for j in range(len(least)):
                least[j] = min(least[j], seed * multipliers[j] >> 24 << 24 | np.uint64(column))
        for j in range(len(least)):
            codes[row, j] = mix(least[j]) & np.uint64(0xFF)


def _moved(rows: Array, room: Array) -> Array:
    room[: len(rows)] = rows
    return room


class Sieve:
    """It holds each kept row's codes, and 12 to 16 bytes for each of its bands."""

    def __init__(self, hasher: MinHasher, threshold: float) -> None:
        k, b = (_SPARSE_SLOTS, 8) if scheme_of(hasher).is_sparse else (hasher.k, hasher.b)
        self._stored_b = hasher.b
        self._shape, self._kept = Shape(False, b, k, b, 0), 0
        self._needed = math.ceil(k * collision_probability(threshold, b) - 1e-9)
        self._bands, length = choose_bands(threshold, k, b)
        self._multipliers = parameters(0, Stream.BANDS, length)
        self._codes, self._links = (
            padded_rows(self._shape, 1),
            np.empty((1, self._bands, 2), np.uint32),
        )
        self._heads = np.zeros((self._bands, 1), np.uint32)

    @property
    def _index(self) -> _Index:
        return _Index(self._codes, self._heads, self._links, self._multipliers)

    def _make_room(self, rows: int) -> None:
        """One array at a time, so that only one is ever held twice."""
        if (wanted := self._kept + rows + 1) <= len(self._codes):
            return
        if wanted >= 2**32:
            raise UsageError("dedupe keeps fewer than 2**32 rows at a time")
        room, used = max(1 << wanted.bit_length(), _FIRST_ROOM), slice(self._kept + 1)
        self._heads = np.zeros((self._bands, room), np.uint32)
        self._codes = _moved(self._codes[used], padded_rows(self._shape, room))
        self._links = _moved(self._links[used], np.empty((room, self._bands, 2), np.uint32))
        _enter_all(self._index, self._kept)

    def _full(self, entries: Entries) -> Array:
        codes = np.empty((len(entries.indptr) - 1, _SPARSE_SLOTS), np.uint8)
        multipliers = parameters(1, Stream.BANDS, _SPARSE_SLOTS) | np.uint64(1)
        _fill_slots(
            entries.indptr,
            entries.columns,
            self._stored_b,
            multipliers,
            np.empty_like(multipliers),
            codes,
        )
        return codes

    def sift(self, codes: Codes, rows: Array, keep_all: bool = False) -> tuple[Array, Array]:
        """For each of the rows, the kept one that drops it, or -1, and their resemblance."""
        self._make_room(len(rows))
        full = (self._full(codes) if isinstance(codes, Entries) else codes)[rows]
        found, shape = np.zeros((len(rows), 2), np.int64), self._shape
        needed = shape.k + 1 if keep_all else self._needed
        self._kept = _sift(shape, self._index, self._kept, full, needed, found)
        return found[:, 0] - 1, from_matches(found[:, 1], shape.k, shape.b)
