"""Sifting more rows than a sieve can hold, with the result that a large enough sieve would give.

Once the sieve is full, its rows and all further ones wait on disk. A row can only be dropped for
one with which it shares a band, so sorting each band's keys splits the rows into families that
have no bearing on each other. Most rows are alone, and the families are sifted a few at a time.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import format_size
from streamhash._support.jit import Array, kernel
from streamhash._support.progress import progress_bar
from streamhash._support.spill import Shelf, Ticket
from streamhash.errors import UsageError
from streamhash.similarity.bands import Bands, KeyTable
from streamhash.similarity.dedupe.index import Sieve, Verdicts
from streamhash.similarity.union_find import flatten, root, separate_rows

_ROW_BYTES = 24
_PART_ROWS = 1 << 13


class Lot(NamedTuple):
    """Some rows' codes, whether they are kept whatever they resemble, and what goes with them."""

    codes: Array
    keep_all: bool
    cargo: Any


class _Waiting(NamedTuple):
    rows: slice
    keep_all: bool
    codes: Ticket
    cargo: Ticket


@kernel
def _join_equals(ranks: Array, row_bits: int, parents: Array) -> None:
    mask = np.uint64((1 << row_bits) - 1)
    for i in range(1, len(ranks)):
        if ranks[i] >> row_bits == ranks[i - 1] >> row_bits:
            ours = root(parents, np.uint32(ranks[i] & mask))
            theirs = root(parents, np.uint32(ranks[i - 1] & mask))
            parents[max(ours, theirs)] = min(ours, theirs)


def _families(bands: Bands, parts: Iterable[Array], rows: int, progress: bool) -> Array:
    """A forest. Keys that agree by chance make a family larger than it need be, and no more."""
    parents, row_bits = separate_rows(rows), rows.bit_length()
    with closing(Shelf()) as shelf, progress_bar(progress, "banding", bands.count, "band") as bar:
        table, first = KeyTable(bands.count, rows, np.uint64, shelf), 0
        for codes in parts:
            numbers = np.arange(first, first := first + len(codes), dtype=np.uint64)
            table.append(bands.keys_of_codes(codes) << row_bits | numbers)
        for band in range(bands.count):
            (ranks := table.band(band)).sort()
            _join_equals(ranks, row_bits, parents)
            del ranks
            bar.update()
    return parents


def _turns(parents: Array, most_rows: int) -> Array:
    """For each row the turn in which its family is sifted, from 1 on, or 0 if it is alone."""
    flatten(parents, turns := np.zeros_like(parents))
    turn = filled = 0
    for start in range(0, len(turns), _PART_ROWS):
        sizes = turns[start : start + _PART_ROWS]
        sizes[sizes == 1] = 0
        places = np.flatnonzero(sizes)
        for place, size in zip(places.tolist(), sizes[places].tolist(), strict=True):
            if not turn or filled + size > most_rows:
                turn, filled = turn + 1, 0
            sizes[place], filled = turn, filled + size
        sizes[:] = turns[parents[start : start + _PART_ROWS]]
    return turns


class _Backlog:
    def __init__(self, shelf: Shelf, lots: Iterable[Lot]) -> None:
        self._shelf, self._lots, self.rows = shelf, list[_Waiting](), 0
        for codes, keep_all, cargo in lots:
            rows = slice(self.rows, self.rows + len(codes))
            self._lots.append(_Waiting(rows, keep_all, shelf.put(codes), shelf.put(cargo)))
            self.rows = rows.stop
        if self.rows >= 2**32 - 1:
            raise UsageError("dedupe takes fewer than 2**32 rows at a time")

    def codes(self) -> Iterator[Array]:
        return (self._shelf.get(lot.codes) for lot in self._lots)

    def sift(self, turns: Array, turn: int, sieve: Sieve, found: Array) -> None:
        """`found[row]` becomes 1 plus the row that drops it, and their matching codes."""
        kept, count = np.empty(np.count_nonzero(turns == turn), np.uint32), 0
        for lot in self._lots:
            if len(own := np.flatnonzero(turns[lot.rows] == turn)):
                others, matches = sieve.sift(self._shelf.get(lot.codes)[own], lot.keep_all)
                rows, dropped = lot.rows.start + own, others >= 0
                kept[count : sieve.kept], count = rows[~dropped], sieve.kept
                found[rows[dropped]] = np.stack([kept[others[dropped]] + 1, matches[dropped]], 1)

    def verdicts(self, found: Array) -> Iterator[tuple[Any, Verdicts]]:
        kept_so_far = np.cumsum(found[:, 0] == 0, dtype=np.uint32)
        for lot in self._lots:
            rows, matches = found[lot.rows].astype(np.int64).T
            others = np.where(rows, kept_so_far[rows - 1], 0).astype(np.int64) - 1
            yield self._shelf.get(lot.cargo), Verdicts(others, matches)


def _sifted_on_disk(
    lots: Iterable[Lot], make_sieve: Callable[[], Sieve], memory: int, progress: bool
) -> Iterator[tuple[Any, Verdicts]]:
    with closing(Shelf()) as shelf:
        backlog, empty = _Backlog(shelf, lots), make_sieve()
        held = _ROW_BYTES * backlog.rows
        most_rows = empty.rows_within(max(memory - held, memory // 2))
        turns = _turns(_families(empty.bands, backlog.codes(), backlog.rows, progress), most_rows)
        found, last, peak = np.zeros((backlog.rows, 2), np.uint32), int(turns.max(initial=0)), held
        with progress_bar(progress, "sifting", last, "turn") as bar:
            for turn in range(1, last + 1):
                backlog.sift(turns, turn, sieve := make_sieve(), found)
                peak = max(peak, held + sieve.nbytes)
                del sieve
                bar.update()
        if peak > memory:
            warn(
                f"these {backlog.rows:,} rows took {format_size(peak)} of memory, not "
                f"{format_size(memory)}: they are too many, or too many are linked by common parts"
            )
        yield from backlog.verdicts(found)


def sifted(
    lots: Iterator[Lot], make_sieve: Callable[[], Sieve], memory: int, progress: bool
) -> Generator[tuple[Any, Verdicts]]:
    """The cargo of each lot, which must pickle, with the verdicts on its rows."""
    sieve = make_sieve()
    most_rows = sieve.rows_within(memory)
    for lot in lots:
        if sieve.kept + len(lot.codes) > most_rows:
            break
        yield lot.cargo, sieve.sift(lot.codes, lot.keep_all)
    else:
        return
    kept = (Lot(codes, True, None) for codes in sieve.kept_codes(_PART_ROWS))
    del sieve  # its memory goes once its codes are on disk
    for cargo, verdicts in _sifted_on_disk(chain(kept, [lot], lots), make_sieve, memory, progress):
        if cargo is not None:
            yield cargo, verdicts
