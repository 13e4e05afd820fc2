"""Detecting how a delimited file is written: its delimiter, quotes, header and decimal mark.

Each delimiter gives one layout of the file's first lines, and the most plausible wins. A line above
the header is passed over only as a title, which a note mentions.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from streamhash._support.display import excerpt, printable
from streamhash._support.jit import Array, Word
from streamhash.errors import InputError
from streamhash.formats.cells import decoded
from streamhash.formats.columns import ABSENT, column_key, places_of, repeated_keys
from streamhash.formats.delimited.split import OPEN_QUOTE, WELL_FORMED, Syntax, split_records
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import Reading, feature_columns
from streamhash.sources.blocks import MARGIN_AFTER, START, buffer_of

DELIMITERS = ",;\t|"
_ROWS_SAMPLED, _CELLS_SAMPLED, _LEAST_ROWS = 2000, 100_000, 6
_AMPLE_BYTES = 8 << 20  # a head of this size need have no more than the header
_LONGEST_CELL = 1000  # of which more tells nothing
_MOST_TITLE_LINES = 30
_MOST_COLUMNS = 1 << 20
_ROWS_COMPARED = 50  # that tell what the columns are like, when a row may be the header
_RECORDS_PROVED = 20  # that must follow a place in a file for it to be taken for a record's start
_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}


@dataclass(frozen=True)
class _Row:
    record: Word
    cells: list[str]

    @property
    def named(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


@dataclass(frozen=True)
class _Layout:
    """The first rows that are not blank, as one delimiter would read them."""

    delimiter: str
    quotes: bool
    rows: list[_Row]
    first_is_quoted: bool
    wanted: tuple[str, ...]  # the columns that the job names

    @cached_property
    def width(self) -> int:
        counts = Counter(len(row.cells) for row in self.rows)
        return max(counts, key=lambda width: (counts[width], width), default=0)

    @cached_property
    def regularity(self) -> float:
        """The share of the rows after the first that have the usual number of cells."""
        rows = self.rows[1:] or self.rows
        regular = sum(len(row.cells) == self.width and not row.record["fault"] for row in rows)
        return round(regular / max(len(rows), 1), 1)

    def _columns_below(self, place: int) -> list[tuple[str, ...]]:
        rows = (row.cells for row in self.rows[place + 1 :] if len(row.cells) == self.width)
        return list(zip(*islice(rows, _ROWS_COMPARED), strict=True))

    def _has_wanted(self, place: int) -> bool:
        return bool(self.wanted) and ABSENT not in places_of(self.wanted, self.rows[place].cells)

    def _stands_out(self, place: int) -> bool:
        """Tell whether a row has a word above a column of numbers, as only a header does."""
        if place >= len(self.rows) or len(self.rows[place].cells) != self.width:
            return False
        pairs = zip(self.rows[place].cells, self._columns_below(place), strict=False)
        return any(
            re.search(r"[^\W\d]{2}", name)
            and not _NUMBER.fullmatch(name)
            and name.lower() not in ("na", "nan", "null", "none")
            and all(map(_NUMBER.fullmatch, cells))
            for name, cells in pairs
        )

    def rows_end_with_delimiter(self, place: int) -> bool:
        below = self._columns_below(place)
        return bool(below) and not any(below[-1])

    def _has_row_names(self, place: int) -> bool:
        """Tell whether the rows have one more cell than this header, as R writes them."""
        below = self._columns_below(place)
        names = self.rows[place].cells
        is_plausible = (
            (self.first_is_quoted and place == 0) or len(names) > 2 or self._has_wanted(place)
        )
        return is_plausible and bool(below) and len(set(below[0])) == len(below[0])

    def _could_be_header(self, place: int) -> bool:
        row = self.rows[place]
        if row.record["fault"] or abs(len(row.cells) - self.width) > 1:
            return False
        if len(row.cells) > self.width:
            return not row.cells[-1].strip()
        if len(row.cells) < self.width:
            fits = self.rows_end_with_delimiter(place) or self._has_row_names(place)
            return fits and (self._has_wanted(place) or not self._stands_out(place + 1))
        # A spreadsheet pads a title with delimiters. Leading columns without a name are an index.
        cells = [cell.strip() for cell in row.cells]
        first = next(number for number, cell in enumerate([*cells, "end"]) if cell)
        pairs = zip(cells[first:], self._columns_below(place)[first:], strict=False)
        unnamed = sum(not name and any(column) for name, column in pairs)
        return unnamed < row.named or self._has_wanted(place)

    @cached_property
    def header(self) -> int | None:
        """The first row that could be the header, preferring one with the wanted names."""
        places = range(min(len(self.rows), _MOST_TITLE_LINES))
        named = (
            place for place in places if self._has_wanted(place) and self._could_be_header(place)
        )
        found = next(named, None)
        return next(filter(self._could_be_header, places), None) if found is None else found

    def plausibility(self, has_header: bool) -> tuple[object, ...]:
        """Return what layouts are ranked by. One that needs no title wins over one that does."""
        is_table = self.width > 1
        if not has_header:
            return is_table, self.regularity
        has_wanted = self.header is not None and self._has_wanted(self.header)
        return has_wanted, is_table, self.header == 0 and self.regularity > 0.5, self.regularity


def _layout(
    text: Array, is_whole: bool, delimiter: str, quotes: bool, wanted: tuple[str, ...]
) -> _Layout:
    rows = list[_Row]()
    cells = 0
    stop = len(text) - MARGIN_AFTER
    syntax = Syntax(ord(delimiter), quotes, min(stop, _MOST_COLUMNS))
    records = (
        (part, record) for part in split_records(text, START, stop, syntax) for record in part.found
    )
    for part, record in records:
        is_cut = record["fault"] == OPEN_QUOTE and not is_whole  # by the end of the head
        if (
            is_cut
            or len(rows) >= _ROWS_SAMPLED
            or (cells > _CELLS_SAMPLED and len(rows) >= _LEAST_ROWS)
        ):
            break
        if not record["is_blank"]:
            line = text[part.starts[record["first"]] : record["stop"]].tobytes()
            if b'"' in line or len(line) > _LONGEST_CELL or record["cells"] > syntax.most_cells:
                rows.append(
                    _Row(record, [decoded(cell[:_LONGEST_CELL]) for cell in part.cells_of(record)])
                )
            else:  # many times as quickly
                rows.append(_Row(record, decoded(line).split(delimiter)))
            cells += record["cells"]
    is_quoted = bool(rows) and text[rows[0].record["stop"] - 1] == ord('"')
    return _Layout(delimiter, quotes, rows, is_quoted, wanted)


def _best_quoting(
    text: Array, is_whole: bool, delimiter: str, reading: Reading, wanted: tuple[str, ...]
) -> _Layout:
    """Much TSV knows no quoting. That shows in a stray quote, or in two that join whole rows."""
    quoted = _layout(text, is_whole, delimiter, reading.quotes is not False, wanted)
    if reading.quotes is not None or delimiter != "\t":
        return quoted
    has_fault = any(row.record["fault"] for row in quoted.rows)
    if not has_fault and all(row.record["lines"] == 1 for row in quoted.rows):
        return quoted
    plain = _layout(text, is_whole, delimiter, False, wanted)
    is_regular = plain.width > 1 and all(
        len(row.cells) == plain.width for row in plain.rows[plain.header or 0 :]
    )
    return plain if has_fault or is_regular else quoted


def _flag_value(delimiter: str) -> str:
    return "tab" if delimiter == "\t" else f"'{delimiter}'"


def _best_layout(
    head: bytes, is_whole: bool, reading: Reading, usual: str
) -> tuple[_Layout, tuple[str, ...]]:
    """Return the most plausible layout, and a warning for each other that is as plausible."""
    text = buffer_of(head)
    has_header = reading.header is not False
    wanted = tuple(feature_columns(reading) or filter(None, [reading.label]))
    present = [each for each in DELIMITERS if each != usual and each.encode() in head]
    delimiters = [reading.delimiter] if reading.delimiter else [usual, *present]
    layouts = [_best_quoting(text, is_whole, each, reading, wanted) for each in delimiters]
    # Where there is no header to tell, a comma may well be a decimal mark.
    best = max(
        layouts,
        key=lambda each: (
            each.plausibility(has_header),
            has_header or each.delimiter != ",",
            each.width,
        ),
    )
    return best, tuple(
        f"it is read as {best.width} columns split by {_NAMES[best.delimiter]}, but "
        f"could also be {other.width} split by {_NAMES[other.delimiter]}; "
        f"say which with --delimiter, such as --delimiter {_flag_value(best.delimiter)}"
        for other in layouts
        if other is not best
        and other.width > 1
        and other.plausibility(has_header) == best.plausibility(has_header)
    )


def _decimal(columns: list[str], rows: list[_Row], reading: Reading) -> tuple[str, tuple[str, ...]]:
    """Return the decimal mark, and any doubt about it."""
    passed_over = set(
        map(column_key, [*reading.ignore, *reading.categorical, reading.id or "", ""])
    )
    label = column_key(reading.label or "")
    used = [
        (place, key)
        for place, key in enumerate(map(column_key, columns))
        if (key and key == label and not reading.named_labels)
        or not (reading.tokens or key in passed_over)
    ]
    full = [row.cells for row in rows if len(row.cells) >= len(columns)]
    if reading.decimal or not any("," in cell for cells in full for cell in cells):
        return reading.decimal or ".", ()
    numbers = [
        (key, cells[place])
        for place, key in used
        for cells in full
        if _NUMBER.fullmatch(cells[place])
    ]
    commas = [(key, cell) for key, cell in numbers if "," in cell]
    if not commas or any("." in cell for _, cell in numbers):
        return ".", ()
    if all(re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", cell) for _, cell in commas):
        return ".", (
            printable(f"{commas[0][1]!r} in column {commas[0][0]!r} is taken to have a ")
            + "thousands separator; if that is a decimal comma, pass --decimal ,",
        )
    return ",", ()


def _named_columns(layout: _Layout, reading: Reading) -> list[str]:
    return [*layout.wanted, *filter(None, [reading.label, reading.id])]


def _with_header(
    name: str, head: bytes, layout: _Layout, reading: Reading, dialect: Dialect
) -> Dialect:
    place, notes = layout.header or 0, []
    row = layout.rows[place]
    columns = list(layout.rows[place].cells)
    line = row.record["line"] + 1
    if row.record["fault"]:
        raise InputError(f"{name}:{line}: the header has a stray quotation mark; see --no-quotes")
    if reading.header is None and all(map(_NUMBER.fullmatch, columns)):
        raise InputError(
            f"{name}:{line}: numbers stand where the header should; if it has none, pass "
            "--no-header"
        )
    if place:
        title = excerpt(" ".join(layout.rows[0].cells).strip().encode(), 40)
        notes.append(
            f"line {line} is the header, and the {place} above it a title ('{title}'); "
            "if not, see --delimiter and --no-header"
        )
    has_trailing = False
    if layout.header is not None and len(columns) > layout.width:
        columns.pop()
    elif layout.header is not None and len(columns) < layout.width:
        has_trailing = layout.rows_end_with_delimiter(place)
        columns = columns if has_trailing else ["", *columns]
    full = [each.cells for each in layout.rows[place + 1 :] if len(each.cells) >= len(columns)]
    unnamed = [
        number
        for number, each in enumerate(columns)
        if not column_key(each) and any(cells[number] for cells in full)
    ]
    if unnamed:
        notes.append(
            f"column {unnamed[0] + 1} has no name, so it is taken for row names and is no feature"
        )
    named = _named_columns(layout, reading)
    present = Counter(columns)
    for key in repeated_keys(columns):
        if not reading.tokens or any(
            column_key(each) == key and present[each] != 1 for each in named
        ):
            raise InputError(printable(f"{name}:{line}: two columns are called {key!r}"))
    start, end = (int(row.record[field]) - START for field in ("start", "end"))
    return replace(
        dialect,
        columns=tuple(columns),
        header=head[start:end],
        header_end=min(end, len(head)),
        has_trailing_delimiter=has_trailing,
        notes=tuple(notes),
    )


def detect_delimited(
    name: str, head: bytes, is_whole: bool, reading: Reading, usual: str
) -> Dialect | None:
    """Detect a file's dialect from its first whole lines, or return None if they are too few.

    `usual` is the delimiter that the file's name suggests.
    """
    layout, doubts = _best_layout(head, is_whole, reading, usual)
    if not is_whole and len(layout.rows) < (_LEAST_ROWS if len(head) < _AMPLE_BYTES else 1):
        return None
    dialect = Dialect(
        "csv",
        tuple(str(number + 1) for number in range(layout.width)),
        delimiter=layout.delimiter,
        quotes=layout.quotes,
        quotes_are_guessed=reading.quotes is None and layout.delimiter == "\t",
        doubts=doubts,
    )
    if not layout.rows:
        if decoded(head).strip(f"{layout.delimiter} \t\r\n\ufeff"):
            raise InputError(
                f"{name}: the first row has a quotation mark that is never closed; see --no-quotes"
            )
        # An empty file, such as Spark writes for an empty partition, lacks no column.
        named = _named_columns(layout, reading)
        return replace(dialect, columns=tuple(dict.fromkeys(named)) or ("",))
    if layout.width >= _MOST_COLUMNS:
        raise InputError(f"{name} has more than {_MOST_COLUMNS - 1:,} columns")
    rows = layout.rows
    if reading.header is not False:
        dialect = _with_header(name, head, layout, reading, dialect)
        rows = rows[(layout.header or 0) + 1 :]
    decimal, more_doubts = _decimal(list(dialect.columns), rows, reading)
    notes = list(dialect.notes)
    if layout.delimiter != usual and layout.width > 1 and not reading.delimiter:
        notes.append(f"cells are split by {_NAMES[layout.delimiter]}; if not, see --delimiter")
    if not layout.quotes and reading.quotes is None:
        notes.append("quotation marks are plain text; if they enclose cells, pass --quotes")
    if decimal == "," and not reading.decimal:
        notes.append("numbers have decimal commas; if not, pass --decimal .")
    return replace(dialect, decimal=decimal, notes=tuple(notes), doubts=doubts + more_doubts)


def likely_record_start(window: bytes, dialect: Dialect) -> int | None:
    """Guess where a record starts in some whole lines from the middle of a file.

    Any line may lie within a quoted cell. A guess is the first line after which the records are
    all well formed, so only parsing from the top of the file can prove it.
    """
    text = buffer_of(window)
    width = len(dialect.columns) + dialect.has_trailing_delimiter
    syntax = Syntax(ord(dialect.delimiter), dialect.quotes, 1)
    start = 0
    for line in window.splitlines(keepends=True)[:_ROWS_SAMPLED]:
        found = next(split_records(text, START + start, START + len(window), syntax)).found
        found = found[found["is_blank"] == 0][:_RECORDS_PROVED]
        whole = found[: np.append(found["fault"] == OPEN_QUOTE, True).argmax()]
        if len(whole) and ((whole["fault"] == WELL_FORMED) & (whole["cells"] == width)).all():
            return start
        start += len(line)
    return None
