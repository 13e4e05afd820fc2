"""For each row, a few earlier ones that may be its duplicates, from the bands that they share.

Rows are known here by their rank in the order of keeping. A row keeps only its best candidates, so
the work is linear however many rows share a band: those from its least crowded buckets, where
sharing means most, and the earliest ones, which head large families. The result does not depend
on the order in which candidates are offered, so bands can be searched apart and merged.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel

_CLOSEST, _EARLIEST = 4, 2
_SMALL_BUCKET = 4  # all of whose earlier rows are offered; of any other, the first and the latest
_NONE = np.uint64(2**64 - 1)
_RANK = np.uint64(2**32 - 1)
_PART_ROWS = 1 << 16


class _Table(NamedTuple):
    places: Array  # for each rank, its place in the other arrays, or 0
    closest: Array  # each is `bucket size << 32 | rank`, in ascending order
    earliest: Array
    used: Array


@inline
def _enter(entries: Array, entry: Word) -> None:
    """Enter a candidate in an ascending list, in which each rank stands once, at its best."""
    if entry >= entries[-1]:
        return
    place = len(entries) - 1
    for i in range(len(entries)):
        if entries[i] & _RANK == entry & _RANK:
            place = i
    if entry < entries[place]:
        while place and entries[place - 1] > entry:
            entries[place] = entries[place - 1]
            place -= 1
        entries[place] = entry


@inline
def _place_of(table: _Table, rank: Word) -> Word:
    if not table.places[rank]:
        table.used[0] += 1
        table.places[rank] = table.used[0]
        table.closest[table.used[0]], table.earliest[table.used[0]] = _NONE, _NONE
    return table.places[rank]


@kernel
def _offer_band(table: _Table, ranked: Array, bits: int, fixed: int, is_whole: bool) -> None:
    """Take candidates from a band's sorted `key << bits | rank`. The first ranks are `fixed`."""
    start, mask = 0, np.uint64((1 << bits) - 1)
    while start < len(ranked):
        stop = start + 1
        while stop < len(ranked) and ranked[stop] >> bits == ranked[start] >> bits:
            stop += 1
        size, first = np.uint64(0 if is_whole else stop - start) << 32, ranked[start] & mask
        for i in range(start + 1, stop):
            if np.int64(ranked[i] & mask) >= fixed:
                place = _place_of(table, ranked[i] & mask)
                _enter(table.earliest[place], first)
                _enter(table.closest[place], size | first)
                for j in range(start + 1 if stop - start <= _SMALL_BUCKET else i - 1, i):
                    _enter(
                        table.closest[place], size + np.uint64(is_whole << 32) | ranked[j] & mask
                    )
        start = stop


@kernel
def _merge(table: _Table, ranks: Array, closest: Array, earliest: Array) -> None:
    for i in range(len(ranks)):
        place = _place_of(table, ranks[i])
        for entry in closest[i]:
            _enter(table.closest[place], entry)
        for entry in earliest[i]:
            _enter(table.earliest[place], entry)


class Candidates:
    """Takes 4 bytes for each row, and 48 for each that has a candidate."""

    def __init__(self, rows: int, fixed: int) -> None:
        lists = (np.empty((rows + 1, count), np.uint64) for count in (_CLOSEST, _EARLIEST))
        self._table = _Table(
            np.zeros(rows, np.uint32), next(lists), next(lists), np.zeros(1, np.int64)
        )
        self._fixed = fixed

    @property
    def nbytes(self) -> int:
        return self._table.places.nbytes + 8 * (_CLOSEST + _EARLIEST) * int(self._table.used[0])

    def offer(self, keys: Array, is_whole: bool) -> None:
        """Take candidates from one band's keys, by rank. They are overwritten."""
        bits = len(keys).bit_length()
        for start in range(0, len(keys), _PART_ROWS):
            part = keys[start : start + _PART_ROWS]
            part <<= np.uint64(bits)
            part |= np.arange(start, start + len(part), dtype=np.uint64)
        keys.sort()
        _offer_band(self._table, keys, bits, self._fixed, is_whole)

    def exported(self, ranks: slice = slice(None)) -> tuple[Array, Array, Array]:
        """Return the ranks that have candidates, and their lists, as `merge` takes them."""
        found = np.flatnonzero(self._table.places[ranks]) + (ranks.start or 0)
        places = self._table.places[found]
        return found, self._table.closest[places], self._table.earliest[places]

    def merge(self, exported: tuple[Array, Array, Array]) -> None:
        _merge(self._table, *exported)

    def pairs(self, ranks: slice) -> tuple[Array, Array]:
        """Return the distinct (rank, earlier rank) pairs of some ranks, in ascending order."""
        found, closest, earliest = self.exported(ranks)
        others = np.sort(np.hstack([closest, earliest]) & _RANK, axis=1)
        is_pair = others != _RANK
        is_pair[:, 1:] &= others[:, 1:] != others[:, :-1]
        return np.repeat(found, is_pair.sum(axis=1)), others[is_pair].astype(np.int64)
