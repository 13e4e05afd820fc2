"""The ways in which a delimited file's first lines can be split, and which is most plausible.

Each delimiter gives one layout. A line above the header is passed over only as a title.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import dropwhile, islice, pairwise

import numpy as np

from streamhash._support.jit import Array, Word
from streamhash.formats.cells import decoded
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.delimited.split import OPEN_QUOTE, RECORD, Syntax, split_records
from streamhash.formats.reading import Reading, feature_columns
from streamhash.sources.blocks import MARGIN_AFTER, START, buffer_of

DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", "\x01": "U+0001"}
ROWS_SAMPLED, LEAST_ROWS = 2000, 6
MOST_COLUMNS = 1 << 20
NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
_CELLS_SAMPLED = 100_000
_LONGEST_CELL = 1000  # of which more tells nothing
_MOST_TITLE_LINES = 30
_ROWS_COMPARED = 50  # that tell what the columns are like, when a row may be the header


@dataclass(frozen=True)
class Row:
    record: Word
    cells: list[str]

    @property
    def named(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(NUMBER.fullmatch(cell) for cell in cells[:_ROWS_COMPARED] if cell.strip())


@dataclass(frozen=True)
class Layout:
    """The first rows that are not blank, as one delimiter would read them."""

    delimiter: str
    quotes: bool
    escapes: bool
    rows: list[Row]
    first_is_quoted: bool
    wanted: tuple[str, ...]  # the columns that the job names

    @cached_property
    def width(self) -> int:
        if self.has_short_rows:
            return max(len(row.cells) for row in self.rows)
        counts = Counter(len(row.cells) for row in self.rows)
        return max(counts, key=lambda width: (counts[width], width), default=0)

    @cached_property
    def has_short_rows(self) -> bool:
        """Whether the writer has left out the empty cells at the end of its rows.

        Then no row ends with an empty cell, and those that are short fit the columns that they
        reach. A single short row, or two that are the halves of one, is more likely damage.
        """
        table = list(dropwhile(lambda row: row.named <= 1, self.rows))
        if not table or table[0].named < len(table[0].cells):
            return False
        width, rows = len(table[0].cells), [row.cells for row in table[1:]]
        short = [cells for cells in rows if len(cells) < width]
        full = [cells for cells in rows if len(cells) == width]
        if len(short) < 2 or not full or len(short) + len(full) < len(rows):
            return False
        sizes = list(map(len, rows))
        halves = sum(max(pair) < width == sum(pair) - 1 for pair in pairwise(sizes))
        if 2 * halves >= len(short) or any(not cells[-1] for cells in rows):
            return False
        are_numbers = [_are_numbers(column) for column in zip(*full, strict=True)]
        return all(
            _are_numbers([cells[place] for cells in short if place < len(cells)])
            for place in np.flatnonzero(are_numbers)
        )

    def _is_regular(self, row: Row) -> bool:
        is_short = self.has_short_rows and len(row.cells) > 1
        return (is_short or len(row.cells) == self.width) and not row.record["fault"]

    @cached_property
    def irregular_rows(self) -> int:
        return sum(not self._is_regular(row) for row in self.rows[1:] or self.rows)

    @property
    def regularity(self) -> float:
        """The share of the rows after the first that have the usual number of cells."""
        count = len(self.rows[1:] or self.rows)
        return round((count - self.irregular_rows) / max(count, 1), 1)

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
            and not NUMBER.fullmatch(name)
            and name.lower() not in ("na", "nan", "null", "none")
            and all(map(NUMBER.fullmatch, cells))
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
    text: Array,
    is_whole: bool,
    delimiter: str,
    wanted: tuple[str, ...],
    *,
    quotes: bool,
    escapes: bool,
) -> Layout:
    rows = list[Row]()
    cells = 0
    stop = len(text) - MARGIN_AFTER
    syntax = Syntax(ord(delimiter), quotes, min(stop, MOST_COLUMNS), escapes)
    records = (
        (part, dict(zip(RECORD.names or (), fields, strict=True)))
        for part in split_records(text, START, stop, syntax)
        for first in range(0, len(part.found), ROWS_SAMPLED)
        for fields in part.found[first : first + ROWS_SAMPLED].tolist()
    )
    for part, record in records:
        is_cut = record["fault"] == OPEN_QUOTE and not is_whole  # by the end of the head
        if (
            is_cut
            or len(rows) >= ROWS_SAMPLED
            or (cells > _CELLS_SAMPLED and len(rows) >= LEAST_ROWS)
        ):
            break
        if not record["is_blank"]:
            line = text[part.starts[record["first"]] : record["stop"]].tobytes()
            if (
                escapes
                or b'"' in line
                or len(line) > _LONGEST_CELL
                or record["cells"] > syntax.most_cells
            ):
                rows.append(
                    Row(record, [decoded(cell[:_LONGEST_CELL]) for cell in part.cells_of(record)])
                )
            else:  # many times as quickly
                rows.append(Row(record, decoded(line).split(delimiter)))
            cells += record["cells"]
    is_quoted = bool(rows) and text[rows[0].record["stop"] - 1] == ord('"')
    return Layout(delimiter, quotes, escapes, rows, is_quoted, wanted)


def _has_copy_escapes(head: bytes, delimiter: str) -> bool:
    """Tell whether a text has backslashes, and all of them are such as COPY writes."""
    mark = re.escape(delimiter.encode())
    if delimiter in ",;" or b"\\" not in head or re.search(rb"(?<![\w\\])[A-Z]:\\[ntr]", head):
        return False  # the last is a path of Windows
    escape = rb"\\[\\ntr%b]|(?<![^%b\n])\\N(?![^%b\r\n])" % (mark, mark, mark)
    return b"\\" not in re.sub(escape, b"", head)


def _best_quoting(
    head: bytes, is_whole: bool, delimiter: str, reading: Reading, wanted: tuple[str, ...]
) -> Layout:
    """Much TSV knows no quoting. That shows in a stray quote, or in two that join whole rows."""
    layout = partial(_layout, buffer_of(head), is_whole, delimiter, wanted)
    has_escapes = reading.escapes
    if has_escapes is None:
        has_escapes = reading.revision is not None and _has_copy_escapes(head, delimiter)
    opens_quote = (
        re.search(rb'(?<![^%b\r\n])"' % re.escape(delimiter.encode()), head)
        if has_escapes
        else None
    )
    may_be_copy = has_escapes and delimiter not in ",;" and not opens_quote
    if reading.quotes is False or (reading.quotes is None and may_be_copy):
        return layout(quotes=False, escapes=has_escapes)
    quoted = layout(quotes=True, escapes=bool(reading.escapes))
    if reading.escapes is None and quoted.irregular_rows and b'\\"' in head:
        sparks = layout(quotes=True, escapes=True)
        quoted = min(quoted, sparks, key=lambda each: each.irregular_rows)
    if reading.quotes is not None or (delimiter not in "\t\x01" and not has_escapes):
        return quoted
    has_fault = any(row.record["fault"] for row in quoted.rows)
    if not has_fault and all(row.record["lines"] == 1 for row in quoted.rows):
        return quoted
    plain = layout(quotes=False, escapes=has_escapes)
    is_regular = plain.width > 1 and all(
        len(row.cells) == plain.width for row in plain.rows[plain.header or 0 :]
    )
    return plain if has_fault or is_regular else quoted


def _flag_value(delimiter: str) -> str:
    return "tab" if delimiter == "\t" else repr(delimiter)


def best_layout(
    head: bytes, is_whole: bool, reading: Reading, usual: str
) -> tuple[Layout, tuple[str, ...]]:
    """Return the most plausible layout, and a warning for each other that is as plausible."""
    has_header = reading.header is not False
    wanted = tuple(feature_columns(reading) or filter(None, [reading.label]))
    present = [each for each in DELIMITER_NAMES if each != usual and each.encode() in head]
    delimiters = [reading.delimiter] if reading.delimiter else [usual, *present]
    layouts = [_best_quoting(head, is_whole, each, reading, wanted) for each in delimiters]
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
        f"it is read as {best.width} columns split by {DELIMITER_NAMES[best.delimiter]}, but "
        f"could also be {other.width} split by {DELIMITER_NAMES[other.delimiter]}; "
        f"say which with --delimiter, such as --delimiter {_flag_value(best.delimiter)}"
        for other in layouts
        if other is not best
        and other.width > 1
        and other.plausibility(has_header) == best.plausibility(has_header)
    )
