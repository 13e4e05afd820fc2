"""De-duplicating more rows than an index can hold, with the result that a larger one would give.

Once the index is full, its rows and all further ones wait on disk. A row can only be dropped for
one with which it shares a band, so sorting each band's keys splits the rows into connected
components that have no bearing on each other. Most rows are alone, and the other components go
through an index a few at a time, in rounds.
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
from streamhash._support.spill import SpillEntry, SpillFile
from streamhash.errors import UsageError
from streamhash.similarity.bands import Bands, KeyTable
from streamhash.similarity.dedupe.index import DedupeIndex, Matches
from streamhash.similarity.union_find import flatten, root, separate_rows

_ROW_BYTES = 24
_PART_ROWS = 1 << 13


class CodedRows(NamedTuple):
    """Some rows' codes, whether they are kept whatever they resemble, and what goes with them."""

    codes: Array
    keep_all: bool
    payload: Any


class _SpilledBatch(NamedTuple):
    rows: slice
    keep_all: bool
    codes: SpillEntry
    payload: SpillEntry


@kernel
def _join_equals(ranks: Array, row_bits: int, parents: Array) -> None:
    mask = np.uint64((1 << row_bits) - 1)
    for i in range(1, len(ranks)):
        if ranks[i] >> row_bits == ranks[i - 1] >> row_bits:
            ours = root(parents, np.uint32(ranks[i] & mask))
            theirs = root(parents, np.uint32(ranks[i - 1] & mask))
            parents[max(ours, theirs)] = min(ours, theirs)


def _components(bands: Bands, parts: Iterable[Array], rows: int, progress: bool) -> Array:
    """Return the union-find forest of rows that share a band's key.

    Keys that agree by chance make a component larger than it need be, and do no other harm.
    """
    parents, row_bits = separate_rows(rows), rows.bit_length()
    with (
        closing(SpillFile()) as spill,
        progress_bar(progress, "banding", bands.count, "band") as bar,
    ):
        table, first = KeyTable(bands.count, rows, np.uint64, spill), 0
        for codes in parts:
            numbers = np.arange(first, first := first + len(codes), dtype=np.uint64)
            table.append(bands.keys_of_codes(codes) << row_bits | numbers)
        for band in range(bands.count):
            (ranks := table.band(band)).sort()
            _join_equals(ranks, row_bits, parents)
            del ranks
            bar.update()
    return parents


def _assign_rounds(parents: Array, most_rows: int) -> Array:
    """Return for each row the round of its component, from 1 on, or 0 if it is alone."""
    flatten(parents, rounds := np.zeros_like(parents))
    round_number = filled = 0
    for start in range(0, len(rounds), _PART_ROWS):
        sizes = rounds[start : start + _PART_ROWS]
        sizes[sizes == 1] = 0
        places = np.flatnonzero(sizes)
        for place, size in zip(places.tolist(), sizes[places].tolist(), strict=True):
            if not round_number or filled + size > most_rows:
                round_number, filled = round_number + 1, 0
            sizes[place], filled = round_number, filled + size
        sizes[:] = rounds[parents[start : start + _PART_ROWS]]
    return rounds


class _SpilledRows:
    def __init__(self, spill: SpillFile, batches: Iterable[CodedRows]) -> None:
        self._spill, self._batches, self.rows = spill, list[_SpilledBatch](), 0
        for codes, keep_all, payload in batches:
            rows = slice(self.rows, self.rows + len(codes))
            self._batches.append(
                _SpilledBatch(rows, keep_all, spill.put(codes), spill.put(payload))
            )
            self.rows = rows.stop
        if self.rows >= 2**32 - 1:
            raise UsageError("dedupe takes fewer than 2**32 rows at a time")

    def codes(self) -> Iterator[Array]:
        return (self._spill.get(batch.codes) for batch in self._batches)

    def run_round(self, rounds: Array, round_number: int, index: DedupeIndex, found: Array) -> None:
        """De-duplicate one round's rows.

        `found[row]` becomes 1 plus the row that drops it, and their matching codes.
        """
        kept, count = np.empty(np.count_nonzero(rounds == round_number), np.uint32), 0
        for batch in self._batches:
            if len(own := np.flatnonzero(rounds[batch.rows] == round_number)):
                others, matches = index.add(self._spill.get(batch.codes)[own], batch.keep_all)
                rows, dropped = batch.rows.start + own, others >= 0
                kept[count : index.kept], count = rows[~dropped], index.kept
                found[rows[dropped]] = np.stack([kept[others[dropped]] + 1, matches[dropped]], 1)

    def results(self, found: Array) -> Iterator[tuple[Any, Matches]]:
        kept_so_far = np.cumsum(found[:, 0] == 0, dtype=np.uint32)
        for batch in self._batches:
            rows, matches = found[batch.rows].astype(np.int64).T
            others = np.where(rows, kept_so_far[rows - 1], 0).astype(np.int64) - 1
            yield self._spill.get(batch.payload), Matches(others, matches)


def _matches_on_disk(
    batches: Iterable[CodedRows], make_index: Callable[[], DedupeIndex], memory: int, progress: bool
) -> Iterator[tuple[Any, Matches]]:
    with closing(SpillFile()) as spill:
        spilled, empty = _SpilledRows(spill, batches), make_index()
        held = _ROW_BYTES * spilled.rows
        most_rows = empty.rows_within(max(memory - held, memory // 2))
        rounds = _assign_rounds(
            _components(empty.bands, spilled.codes(), spilled.rows, progress), most_rows
        )
        found, last, peak = np.zeros((spilled.rows, 2), np.uint32), int(rounds.max(initial=0)), held
        with progress_bar(progress, "comparing", last, "round") as bar:
            for round_number in range(1, last + 1):
                spilled.run_round(rounds, round_number, index := make_index(), found)
                peak = max(peak, held + index.nbytes)
                del index
                bar.update()
        if peak > memory:
            warn(
                f"these {spilled.rows:,} rows took {format_size(peak)} of memory, not "
                f"{format_size(memory)}: they are too many, or too many are linked by common parts"
            )
        yield from spilled.results(found)


def find_matches(
    batches: Iterator[CodedRows], make_index: Callable[[], DedupeIndex], memory: int, progress: bool
) -> Generator[tuple[Any, Matches]]:
    """Yield each batch's payload, which must pickle, with the matches that drop its rows."""
    index = make_index()
    most_rows = index.rows_within(memory)
    for batch in batches:
        if index.kept + len(batch.codes) > most_rows:
            break
        yield batch.payload, index.add(batch.codes, batch.keep_all)
    else:
        return
    kept = (CodedRows(codes, True, None) for codes in index.kept_codes(_PART_ROWS))
    del index  # its memory goes once its codes are on disk
    for payload, matches in _matches_on_disk(
        chain(kept, [batch], batches), make_index, memory, progress
    ):
        if payload is not None:
            yield payload, matches
