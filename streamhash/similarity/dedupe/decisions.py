"""Deciding which rows go. A row goes only if it is proved to resemble one that stays.

Rows are taken in the order of keeping, so no chain of rows can drop one. Where a row's match has
itself been dropped, the row is also compared with the one for which that went.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash.errors import UsageError
from streamhash.similarity.dedupe.candidates import Candidates
from streamhash.similarity.dedupe.passages import NO_QUERY
from streamhash.similarity.dedupe.sketches import MARK, Comparison, Seen

KEPT = -1
_MOST_ROUNDS = 12
_ROW_BYTES = 28  # its end among the ids, its rank, and two copies of one band's key
_ROUNDING = 1e-12  # so that 4 of 5 reaches a threshold of 0.8


class SketchedRows(Protocol):
    """All the rows' sketches, on this machine or on a cluster."""

    @property
    def ranks_at_once(self) -> int: ...

    @property
    def seen(self) -> Seen: ...

    def priorities(self) -> Array: ...

    def marks(self) -> Iterator[Array]:
        """Yield the rows' marks in order, a part at a time."""

    def find_candidates(self, order: Array, fixed: int) -> Candidates:
        """Search the bands of the rows in `order`, of which the first are `fixed`."""

    def resemblances(self, rows: Array, others: Array) -> Array: ...


class Drops(NamedTuple):
    """The dropped rows in ascending order, the kept row that each resembles, and how much."""

    rows: Array
    kept_rows: Array
    resemblances: Array


NO_DROPS = Drops(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class _Matches(NamedTuple):
    """Pairs of ranks that reach the threshold."""

    ranks: Array
    earlier: Array
    resemblances: Array


@kernel
def _keep_first(matches: _Matches, keepers: Array, chosen: Array) -> None:
    """Drop each rank for its best match that is kept. The matches ascend by rank."""
    best = 0
    for i in range(len(chosen)):
        rank = matches.ranks[i]
        if keepers[matches.earlier[i]] != KEPT:
            continue
        if keepers[rank] != KEPT:
            if matches.resemblances[i] <= matches.resemblances[best]:
                continue
            chosen[best] = False
        keepers[rank], chosen[i], best = matches.earlier[i], True, i


def _order_of_keeping(priorities: Array) -> tuple[Array, int]:
    """Return the rows that are not empty, the best first, and how many of them are fixed."""
    order = np.flatnonzero(~np.isnan(priorities)).astype(np.uint32)
    ordered = priorities[order]
    if (ordered[1:] > ordered[:-1]).any():
        order = order[np.argsort(-ordered, kind="stable")]
    return order, int(np.count_nonzero(ordered == np.inf))


def _joined(parts: list[_Matches]) -> _Matches:
    return _Matches(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def decide(rows: SketchedRows, comparison: Comparison, on_bytes: Callable[[int], object]) -> Drops:
    """Return the rows to drop as duplicates. `on_bytes` hears how much memory that takes."""
    if not comparison.compares:
        return NO_DROPS
    priorities = rows.priorities()
    if len(priorities) >= 2**31:
        raise UsageError("dedupe takes fewer than 2**31 rows at a time")
    order, fixed = _order_of_keeping(priorities)
    del priorities

    def verified(ranks: Array, earlier: Array) -> _Matches:
        if comparison.keep == "all":
            ranks, earlier = ranks[earlier < fixed], earlier[earlier < fixed]
        found = rows.resemblances(order[ranks].astype(np.int64), order[earlier].astype(np.int64))
        reaches = found >= comparison.threshold - _ROUNDING
        return _Matches(
            ranks[reaches].astype(np.int32), earlier[reaches].astype(np.int32), found[reaches]
        )

    candidates = rows.find_candidates(order, fixed)
    step = rows.ranks_at_once
    matches = _joined(
        [
            verified(*candidates.pairs(slice(start, start + step)))
            for start in range(0, max(len(order), 1), step)
        ]
    )
    on_bytes(_ROW_BYTES * len(order) + candidates.nbytes + 16 * len(matches.ranks))
    del candidates
    tried = np.empty(0, np.int64)
    for round_number in range(_MOST_ROUNDS):
        keepers = np.full(len(order), KEPT, np.int32)
        chosen = np.zeros(len(matches.ranks), np.bool_)
        _keep_first(matches, keepers, chosen)
        is_open = keepers[matches.ranks] == KEPT  # and so all their matches have been dropped
        pairs = matches.ranks[is_open].astype(np.int64) << 32 | keepers[matches.earlier[is_open]]
        pairs = np.setdiff1d(pairs, tried)
        if round_number == _MOST_ROUNDS - 1 or not len(pairs):
            break
        tried = np.append(tried, pairs)
        more = verified(pairs >> 32, pairs & 0xFFFFFFFF)
        if not len(more.ranks):
            break
        matches = _joined([matches, more])
        by_pair = np.lexsort((matches.earlier, matches.ranks))
        matches = _Matches(*(each[by_pair] for each in matches))
    dropped, kept = (order[each[chosen]].astype(np.int64) for each in matches[:2])
    by_row = dropped.argsort()
    return Drops(dropped[by_row], kept[by_row], matches.resemblances[chosen][by_row])


def containing_rows(rows: SketchedRows) -> Drops:
    """Return the rows that contain a query, with its number in the place of a kept row."""
    parts, start = [NO_DROPS], 0
    for marks in rows.marks():
        found = np.flatnonzero(marks["query"] != NO_QUERY)
        parts.append(Drops(start + found, marks["query"][found], marks["share"][found]))
        start += len(marks)
    return Drops(*map(np.concatenate, zip(*parts, strict=True)))


def marks_of(rows: SketchedRows, numbers: Array) -> Array:
    wanted, places = np.unique(numbers, return_inverse=True)
    found, start = np.empty(len(wanted), MARK), 0
    for marks in rows.marks():
        within = slice(*wanted.searchsorted([start, start + len(marks)]))
        found[within] = marks[wanted[within] - start]
        start += len(marks)
    return found[places]
