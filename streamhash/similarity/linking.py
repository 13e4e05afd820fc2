"""Joining the rows that share a band's key and prove alike, band after band."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash.similarity.compare import (
    CodeShape,
    bin_resemblance,
    bin_table,
    count_matches,
    load_bins,
    load_codes,
    padded_rows,
)
from streamhash.similarity.union_find import root, separate_rows
from streamhash.store.addresses import RowAddresses

WINDOW = 32  # comparisons for each row in a band, which keeps a huge bucket linear


class Forest(NamedTuple):
    """The groups so far. `links[row]` is the pair that merged the group whose root it was."""

    parents: Array
    links: Array
    scores: Array  # of the links: matches, or for sparse rows the estimate


class _Candidates(NamedTuple):
    """Some rows in their order by key. Each of `ranks` has a key above the row's place in it."""

    ranks: Array
    rows: Array
    addresses: Array


@kernel
def _rank(keys: Array, order: Array, ranks: Array) -> None:
    for place in range(len(order)):
        ranks[place] = np.uint64(keys[order[place]]) << 32 | np.uint64(place)


@kernel
def _reorder(
    ranks: Array, before: Array, order: Array, parents: Array, is_candidate: Array
) -> None:
    """Given sorted ranks, find the new order, and mark the places that need a comparison."""
    for place in range(len(order)):
        order[place] = before[np.uint32(ranks[place])]
        ranks[place] = ranks[place] >> 32 << 32 | np.uint64(place)
    for place in range(1, len(order)):
        for earlier in range(place - 1, max(place - WINDOW, 0) - 1, -1):
            if ranks[earlier] >> 32 != ranks[place] >> 32:
                break
            if root(parents, order[place]) != root(parents, order[earlier]):
                is_candidate[place] = is_candidate[earlier] = True


@kernel
def _link(
    shape: CodeShape,
    candidates: _Candidates,
    needed: float,
    pair: Array,
    table: Array,
    forest: Forest,
) -> None:
    """Verify each row against those just before it in its bucket, unless already joined."""
    ranks, rows, addresses = candidates
    for i in range(1, len(rows)):
        row, loaded, filled = rows[i], False, 0
        for j in range(i - 1, -1, -1):
            if ranks[j] >> 32 != ranks[i] >> 32 or ranks[i] - ranks[j] > WINDOW:
                break
            other = rows[j]
            ours, theirs = root(forest.parents, row), root(forest.parents, other)
            if ours == theirs:
                continue
            if shape.is_sparse:
                if not loaded:
                    filled = load_bins(shape, addresses[i], table, np.bool_(True))
                score = bin_resemblance(shape, table, filled, addresses[j])
            else:
                if not loaded:
                    load_codes(shape, addresses[i], pair[0])
                load_codes(shape, addresses[j], pair[1])
                score = count_matches(shape, pair[0], pair[1])
            loaded = True
            if score >= needed:
                merged = max(ours, theirs)
                forest.parents[merged], forest.scores[merged] = min(ours, theirs), score
                forest.links[merged, 0], forest.links[merged, 1] = min(row, other), max(row, other)
        if loaded and shape.is_sparse:
            load_bins(shape, addresses[i], table, np.bool_(False))


class Linker:
    """Joins rows into groups, band by band. `load_rows` gets at most `most_rows` at once."""

    ROW_BYTES = 48

    def __init__(
        self,
        shape: CodeShape,
        rows: int,
        needed: float,
        load_rows: Callable[[Array], RowAddresses],
        most_rows: int,
    ) -> None:
        self.forest = Forest(separate_rows(rows), np.zeros((rows, 2), np.uint32), np.zeros(rows))
        self._shape = shape
        self._needed = float(needed)
        self._load_rows = load_rows
        self._step = max(most_rows - WINDOW, WINDOW)
        self._order = separate_rows(rows)
        self._ranks = np.empty(rows, np.uint64)

    def add_band(self, keys: Array) -> None:
        """Join the rows that share a key in this band and prove alike.

        Ties keep the earlier bands' order, so within a large bucket like rows are near.
        """
        shape = self._shape
        ranks = self._ranks
        is_candidate = np.zeros(len(keys), np.bool_)
        _rank(keys, self._order, ranks)
        ranks.sort()
        before, self._order = self._order, keys  # whose memory it reuses
        _reorder(ranks, before, self._order, self.forest.parents, is_candidate)
        del before
        places = np.flatnonzero(is_candidate)
        pair = padded_rows(shape, 2)
        table = bin_table(shape)
        for start in range(0, len(places), self._step):
            # Comparisons that the overlap repeats have failed before, and fail again.
            some = places[max(start - WINDOW, 0) : start + self._step]
            codes = self._load_rows(rows := self._order[some])
            _link(
                shape,
                _Candidates(ranks[some], rows, codes.addresses),
                self._needed,
                pair,
                table,
                self.forest,
            )
            del codes
