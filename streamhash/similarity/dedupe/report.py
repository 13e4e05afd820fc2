"""Telling what was dropped: record by record in a file, and by family in a few lines."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import only_if, tsv_cell
from streamhash._support.spill import SpillFile
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.cells import decoded
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.reading import Reading, feature_columns
from streamhash.formats.spelling import cell_of, flattened
from streamhash.rows import offsets
from streamhash.similarity.dedupe.decisions import Drops

REPORT_HEADER = b"row\tid\tkept_row\tkept_id\tresemblance\n"
_FAMILIES, _WORDS = 3, 10
_LARGE_SHARE, _LARGE_FAMILY = 0.1, 20
_PART_ROWS = 1 << 14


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


def write_report(file: BinaryIO, drops: Drops, names: RowNames, first: int) -> None:
    """List the dropped records. The input's rows begin at `first`, and no others have a number."""
    file.write(REPORT_HEADER)
    for start in range(0, len(drops.rows), _PART_ROWS):
        columns = (each[start : start + _PART_ROWS].tolist() for each in drops)
        for row, kept, figure in zip(*columns, strict=True):
            number = b"%d" % (kept - first) if kept >= first else b""
            file.write(
                b"%d\t%b\t%b\t%b\t%.4f\n" % (row - first, names[row], number, names[kept], figure)
            )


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


def first_words(record: RawRecords, dialect: Dialect, reading: Reading) -> str:
    """Return the beginning of one record's text, or of the record itself."""
    values: Any = None
    if dialect.schema is not None:
        with suppress(ValueError, OverflowError):  # Python has no type for some of Arrow's dates
            (values,) = take_rows(record.data, record.starts).to_pylist()
        text = ""
    else:
        text = decoded(record.joined()).strip()
        with suppress(ValueError, csv.Error):
            if dialect.format in ("json", "jsonl"):
                values = json.loads(text, strict=False)
            elif dialect.format == "csv" and dialect.quotes and reading.text:
                cells = next(csv.reader(io.StringIO(text, newline=""), delimiter=dialect.delimiter))
                values = dict(zip(dialect.columns, cells, strict=False))
    if values:
        flat = flattened(values)
        names = list(flat)
        places = places_of(reading.text or feature_columns(reading), names)
        text = " ".join(
            decoded(cell_of(flat[names[place]])[0]) for place in places if place != ABSENT
        )
    words = text[:1000].split()
    shown = " ".join(words[:_WORDS])
    return shown[:100] + only_if(len(words) > _WORDS or len(shown) > 100, " ...")


def warn_of_large_family(families: Sequence[Family], rows: int) -> None:
    family = max(families, key=lambda each: each.unequal, default=None)
    if family and family.unequal >= max(_LARGE_SHARE * rows, _LARGE_FAMILY):
        warn(
            f"{family.dropped:,} of the {rows:,} records were dropped for resembling a single "
            f"one, though {family.unequal:,} of them differ from it: {family.words!r}. If "
            "they only share a prompt, a header or a template, raise --threshold or name the "
            "part that differs with --text"
        )
