"""What a parser returns for a block: its records or rows, and a report on its lines."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streamhash._support.jit import Array
from streamhash.formats.cells import Cells, CellTable
from streamhash.formats.columns import ABSENT
from streamhash.rows import Batch, Targets, batch_parts
from streamhash.sources.progress import EXAMPLES, Outcome, Remark, RowStats, merged

RowCheck: TypeAlias = Callable[[Array, Array], dict[int, str]]
"""Given `indptr` and `ids`, the rows that cannot be used and why."""


BATCH_CELLS = 1 << 19
"""The most cells that a parser delivers at once, unless one record has more."""


class RawRecords(NamedTuple):
    """Records as they are written: ranges of a buffer's bytes, or of an Arrow table's rows."""

    data: Any
    starts: Array
    stops: Array

    def take(self, rows: Array | slice) -> "RawRecords":
        return RawRecords(self.data, self.starts[rows], self.stops[rows])

    def joined(self) -> bytes:
        gaps = np.flatnonzero(self.starts[1:] != self.stops[:-1])
        starts = np.concatenate([self.starts[:1], self.starts[gaps + 1]]).tolist()
        stops = np.concatenate([self.stops[gaps], self.stops[-1:]]).tolist()
        return b"".join(
            self.data.data[start:stop] for start, stop in zip(starts, stops, strict=True)
        )

    def texts(self) -> list[bytes]:
        bounds = zip(self.starts.tolist(), self.stops.tolist(), strict=True)
        data = self.data.data
        return [bytes(data[start:stop]) for start, stop in bounds]

    def detached(self) -> "RawRecords":
        """Return a copy that stays valid when the block's buffer is used again."""
        if not isinstance(self.data, np.ndarray):
            return self
        if not len(self.starts):
            return self._replace(data=self.data[:0].copy())
        first = self.starts[0]
        return RawRecords(
            self.data[first : self.stops[-1]].copy(), self.starts - first, self.stops - first
        )


@dataclass(frozen=True, eq=False)
class Dialect:
    """How one file is written, as far as its first bytes or its index tell."""

    format: str
    columns: tuple[str, ...] = ()  # as they are written; "" is one without a name
    encoding: str | None = None
    has_windows_bytes: bool = False  # in its head, which are not UTF-8
    constants: tuple[tuple[str, str], ...] = ()  # further columns and their values, from the path
    notes: tuple[str, ...] = ()  # on what was guessed
    doubts: tuple[str, ...] = ()  # on guesses that may well be wrong
    day_first: bool = False  # in dates like 3/2/2024
    # Of delimited text:
    delimiter: str = ","
    quotes: bool = False
    escapes: bool = False  # by a backslash: within quotes as in Spark, or else as in COPY's text
    has_short_rows: bool = False  # rows leave out their last cells if those are empty
    decimal: str = "."
    header: bytes = b""  # as it is written
    header_end: int = 0  # in bytes, a title and empty rows included
    has_trailing_delimiter: bool = False  # in the rows, which the header does not account for
    quotes_are_guessed: bool = False
    is_cut: bool = False  # this is a span that must end with a record, as another follows
    # Of Parquet and Arrow:
    schema: Any = None
    typed_constants: Mapping[str, Any] = field(default_factory=dict)  # where a log gives types
    index: Any = None  # pandas' range, if its records have that as a further column
    compression: object = "SNAPPY"  # of Parquet: one codec, or one for each column
    int96: bool = False  # all its timestamps are of Parquet's old type

    @property
    def all_columns(self) -> tuple[str, ...]:
        return *self.columns, *(name for name, _ in self.constants)


class CodedColumn(NamedTuple):
    """A column of cells. With `picks` those are its dictionary, of which each row has one."""

    cells: CellTable  # (cells, 1)
    picks: Array | None = None


TypedColumn: TypeAlias = CodedColumn | Array
"""A column as its file holds it. An array has amounts or instants, and NaN where one is missing."""


class TableRecords(NamedTuple):
    """Some records as cells, with each one's line within the block.

    The request's `fields` may be `typed` instead. Then their places are ABSENT, and `spelled` gives
    some or all of the same records with all their cells.
    """

    cells: CellTable
    places: Array  # of the requested columns in `cells`, or ABSENT
    lines: Array
    raw: RawRecords
    typed: Mapping[str, TypedColumn] = {}
    spelled: "Callable[[Array | None], TableRecords] | None" = None

    def requested(self) -> CellTable:
        """Return just the requested columns, in their order. An absent one is empty."""
        cells = self.cells
        if np.array_equal(self.places, np.arange(cells.starts.shape[1])):
            return cells
        if (present := self.places != ABSENT).all():
            return cells.columns(self.places)
        shape = (len(self.lines), len(self.places))
        starts, stops = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        forms = np.zeros(shape, np.uint8)
        for target, source in ((starts, cells.starts), (stops, cells.stops), (forms, cells.forms)):
            target[:, present] = source[:, self.places[present]]
        return CellTable.at(starts, stops, forms, cells.data)


class TextRecords(NamedTuple):
    """A block's documents and their labels, with each one's line within the block."""

    texts: Cells
    targets: Targets
    lines: Array
    raw: RawRecords


class ParsedRows(NamedTuple):
    """A batch, and for each row its line within the block and its record."""

    batch: Batch
    lines: Array
    raw: RawRecords | None

    def parts(self, size: int) -> Iterator["ParsedRows"]:
        for number, batch in enumerate(batch_parts(self.batch, size)):
            rows = slice(number * size, (number + 1) * size)
            yield ParsedRows(batch, self.lines[rows], self.raw and self.raw.take(rows))


@dataclass(frozen=True, order=True)
class BadLine:
    line: int  # within the block, from 0
    cause: str
    text: str = ""


@dataclass
class BlockReport:
    """How many lines and rows a block had, and which lines were rejected."""

    lines: int = 0
    rows: int = 0
    blank_lines: int = 0  # in a table, where they are no records
    bad_count: int = 0
    bad_lines: list[BadLine] = field(default_factory=list)  # at least the first EXAMPLES
    bad_places: list[int] = field(default_factory=list)  # of them all, and of those left out
    stats: RowStats = field(default_factory=RowStats)
    declared_rows: int | None = None  # by an extreme-classification header
    remarks: tuple[Remark, ...] = ()

    def remark(self, remark: Remark) -> None:
        self.remarks = merged((), sorted([*self.remarks, remark], key=lambda each: each.line))

    def leave_out(self, lines: Array, cause: str, text: str, is_doubtful: bool) -> None:
        """Leave out lines that are no records, and yet no fault."""
        self.bad_places += lines.tolist()
        self.remark(Remark(Outcome.LEFT_OUT, cause, int(lines[0]), text, len(lines), is_doubtful))

    def reject(self, line: int, cause: str, text: str = "") -> None:
        self.bad_count += 1
        self.bad_places.append(line)
        self.bad_lines = sorted([*self.bad_lines, BadLine(line, cause, text)])[:EXAMPLES]

    def reject_more(self, lines: Array) -> None:
        """Reject lines whose causes need not be told, as enough examples precede them."""
        self.bad_count += len(lines)
        self.bad_places += lines.tolist()

    def without(self, rows: ParsedRows, faults: Mapping[int, tuple[str, str]]) -> ParsedRows:
        """Reject the rows in `faults`, each with its cause and text, and return the rest."""
        if not faults:
            return rows
        for row, fault in faults.items():
            self.reject(int(rows.lines[row]), *fault)
        valid = np.delete(np.arange(len(rows.lines)), list(faults))
        return ParsedRows(
            rows.batch.take(valid), rows.lines[valid], rows.raw and rows.raw.take(valid)
        )

    def checked(self, rows: ParsedRows, check_rows: RowCheck | None) -> ParsedRows:
        """Reject the rows that `check_rows` finds fault with, and return the rest."""
        refused = check_rows(rows.batch.indptr, rows.batch.ids) if check_rows else {}
        return self.without(rows, {row: (cause, "") for row, cause in refused.items()})
