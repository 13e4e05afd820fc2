"""Telling what was dropped: record by record in a file, and by family in a few lines."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import BinaryIO, NamedTuple

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import tsv_cell
from streamhash._support.jit import Array
from streamhash._support.spill import SpillFile
from streamhash.rows import offsets
from streamhash.similarity.dedupe.decisions import (
    Drops,
    SketchedRows,
    containing_rows,
    marks_of,
)
from streamhash.similarity.dedupe.sketches import Seen
from streamhash.sources.source import Source

_HEADER = b"row\tid\tkept_row\tkept_id\tresemblance"
_FAMILIES = 3
_OWN_BYTES = 40  # more than a changed word or two make
_LARGE_SHARE, _LARGE_FAMILY = 0.1, 20


def row_names(ids: Array | None, source: Source, lines: Array) -> list[str]:
    """Return some rows' ids, or their places where they have none."""
    given = [""] * len(lines) if ids is None else ids
    return [
        name or f"{source.name}:{line}" for name, line in zip(given, lines.tolist(), strict=True)
    ]


class RowNames:
    """Each row's id, on disk until it is known which of them the report needs."""

    def __init__(self, stack: ExitStack) -> None:
        self._names, self._ends = (stack.enter_context(closing(SpillFile())) for _ in range(2))
        self._ends.write(np.zeros(1, np.int64))

    def add(self, ids: Iterable[str]) -> None:
        names = [tsv_cell(each).encode() for each in ids]
        self._ends.write(self._names.write(b"".join(names)) + offsets(list(map(len, names)))[1:])

    def __getitem__(self, row: int) -> bytes:
        start, stop = self._ends.read_into(np.empty(2, np.int64), 8 * row).tolist()
        return self._names.read(start, stop - start)


class Findings(NamedTuple):
    """The rows that go. Those of `against` count too, so the input's begin at `first`."""

    duplicates: Drops
    conflicts: Array  # whether each duplicate has another label than the row that is kept
    containing: Drops
    first: int
    seen: Seen
    other_chats: Array  # the dropped conversations that have some words of their own

    @classmethod
    def of(cls, rows: SketchedRows, duplicates: Drops, first: int) -> "Findings":
        both = np.append(duplicates.rows, duplicates.kept_rows)
        dropped, kept = marks_of(rows, both).reshape(2, -1)
        are_labelled = (
            (dropped["label"] > 0) & (kept["label"] > 0) & (duplicates.kept_rows >= first)
        )
        conflicts = are_labelled & (dropped["label"] != kept["label"])
        own_share = (1 - duplicates.resemblances) / (1 + duplicates.resemblances)
        other_chats = duplicates.rows[own_share * dropped["chat_bytes"] >= _OWN_BYTES] - first
        return cls(duplicates, conflicts, containing_rows(rows), first, rows.seen, other_chats)

    @property
    def dropped(self) -> Array:
        """The rows' ascending numbers within the input."""
        return np.sort(np.append(self.duplicates.rows, self.containing.rows) - self.first)


def _report_lines(
    drops: Drops,
    reasons: Iterable[bytes],
    match: Callable[[int], bytes],
    names: RowNames,
    first: int,
) -> Iterator[tuple[int, bytes, bytes]]:
    for row, matched, figure, reason in zip(*drops, reasons, strict=False):
        yield row, b"%d\t%b\t%b\t%.4f" % (row - first, names[row], match(matched), figure), reason


def write_report(
    file: BinaryIO, findings: Findings, names: RowNames, queries: Sequence[str]
) -> None:
    """List the dropped records. Their reasons are a further column, where there can be several."""
    duplicates, conflicts, containing, first, *_ = findings

    def kept_row(row: int) -> bytes:
        return (b"%d" % (row - first) if row >= first else b"") + b"\t" + names[row]

    def query(number: int) -> bytes:
        return b"\t" + tsv_cell(queries[number]).encode()

    reasons = (b"label_conflict" if each else b"duplicate" for each in conflicts)
    lines = heapq.merge(
        _report_lines(duplicates, reasons, kept_row, names, first),
        _report_lines(containing, itertools.repeat(b"containing"), query, names, first),
    )
    has_reasons = bool(queries) or conflicts.any()
    for _, line, reason in itertools.chain([(0, _HEADER, b"reason")], lines):
        file.write(b"%b\t%b\n" % (line, reason) if has_reasons else line + b"\n")


class Family(NamedTuple):
    """The records that were dropped for one kept record."""

    kept_row: int | None  # None for a row of `against`
    dropped: int
    unequal: int  # of those, that differ from it in what was compared
    words: str  # the first few of one of them


def largest_families(drops: Drops, first: int) -> dict[int, Family]:
    """Return the largest families without their words, by the first row that each one lost."""
    kept, firsts, places, sizes = np.unique(
        drops.kept_rows, return_index=True, return_inverse=True, return_counts=True
    )
    unequal = np.bincount(places, drops.resemblances < 1, len(kept))
    largest = [
        *np.argsort(-sizes, kind="stable")[:_FAMILIES],
        *np.argsort(-unequal, kind="stable")[:1],
    ]
    return {
        int(drops.rows[firsts[i]]) - first: Family(
            int(kept[i]) - first if kept[i] >= first else None, int(sizes[i]), int(unequal[i]), ""
        )
        for i in largest
    }


def warn_of_large_family(families: Sequence[Family], rows: int) -> None:
    family = max(families, key=lambda each: each.unequal, default=None)
    if family and family.unequal >= max(_LARGE_SHARE * rows, _LARGE_FAMILY):
        warn(
            f"{family.dropped:,} of the {rows:,} records were dropped for resembling a single "
            f"one, though {family.unequal:,} of them differ from it: {family.words!r}. If "
            "they only share a prompt, a header or a template, raise --threshold or name the "
            "part that differs with --text"
        )
