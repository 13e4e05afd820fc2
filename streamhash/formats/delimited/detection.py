"""Detecting how a delimited file is written: its delimiter, quotes, header and decimal mark."""

import re
from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np

from streamhash._support.display import excerpt, printable
from streamhash.errors import InputError
from streamhash.formats.cells import decoded
from streamhash.formats.columns import (
    as_spelled,
    column_key,
    listed,
    repeated_keys,
)
from streamhash.formats.delimited.layouts import (
    DELIMITER_NAMES,
    LEAST_ROWS,
    MOST_COLUMNS,
    NUMBER,
    ROWS_SAMPLED,
    Layout,
    Row,
    best_layout,
)
from streamhash.formats.delimited.split import OPEN_QUOTE, WELL_FORMED, Syntax, split_records
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import Reading, feature_columns
from streamhash.sources.blocks import START, buffer_of

_AMPLE_BYTES = 8 << 20  # a head of this size need have no more than the header
_RECORDS_PROVED = 20  # that must follow a place in a file for it to be taken for a record's start
_POINTS_IN_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?\s*")


def _decimal(columns: list[str], rows: list[Row], reading: Reading) -> tuple[str, tuple[str, ...]]:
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
    if reading.decimal or not any("," in "".join(cells) for cells in full):
        return reading.decimal or ".", ()
    numbers = [
        (key, cells[place])
        for place, key in used
        for cells in full
        if NUMBER.fullmatch(cells[place])
    ]
    if reading.revision is not None:  # beside 4.655,2 the point of 1.200 marks thousands
        grouped = {
            key
            for place, key in used
            for cells in full
            if "," in cells[place] and _POINTS_IN_THOUSANDS.fullmatch(cells[place])
        }
        numbers = [(key, cell) for key, cell in numbers if key not in grouped]
        numbers += [(key, "0,5") for key in grouped]
    commas = [(key, cell) for key, cell in numbers if "," in cell]
    if not commas or any("." in cell for _, cell in numbers):
        return ".", ()
    if all(re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", cell) for _, cell in commas):
        return ".", (
            printable(f"{commas[0][1]!r} in column {listed(as_spelled(commas[0][:1], columns))} ")
            + "is taken to have a "
            + "thousands separator; if that is a decimal comma, pass --decimal ,",
        )
    return ",", ()


def _named_columns(layout: Layout, reading: Reading) -> list[str]:
    return [*layout.wanted, *filter(None, [reading.label, reading.id])]


def _numbered_apart(columns: list[str]) -> list[str]:
    """Call the second `answer` of a header `answer.1`, as pandas does."""
    taken = set(map(column_key, columns))
    if len(taken) == len(columns):
        return columns
    seen, names = set[str](), []
    for name in columns:
        if column_key(name) in seen:
            numbered = (f"{name.strip()}.{number}" for number in count(1))
            name = next(each for each in numbered if column_key(each) not in taken)
            taken.add(column_key(name))
        seen |= {column_key(name)} - {""}
        names.append(name)
    return names


def _with_header(
    name: str, head: bytes, layout: Layout, reading: Reading, dialect: Dialect
) -> Dialect:
    place, notes = layout.header or 0, []
    row = layout.rows[place]
    columns = list(layout.rows[place].cells)
    line = row.record["line"] + 1
    if row.record["fault"]:
        raise InputError(f"{name}:{line}: the header has a stray quotation mark; see --no-quotes")
    if reading.header is None and all(map(NUMBER.fullmatch, columns)):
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
        is_named = any(
            column_key(each) == key and (present[each] != 1 or not reading.tokens)
            for each in named
            if reading.tokens or each in (reading.label, reading.id)
        )
        if is_named:
            raise InputError(
                printable(
                    f"{name}:{line}: two columns are called {listed(as_spelled([key], columns))}"
                )
            )
    if not reading.tokens and (distinct := _numbered_apart(columns)) != columns:
        new = [each for each, old in zip(distinct, columns, strict=True) if each != old]
        notes.append(f"some columns have the name of an earlier one, and are called {listed(new)}")
        columns = distinct
    start, end = (int(row.record[field]) - START for field in ("start", "end"))
    return replace(
        dialect,
        columns=tuple(columns),
        header=head[start:end],
        header_end=min(end, len(head)),
        has_trailing_delimiter=has_trailing,
        notes=tuple(notes),
    )


def _telling_part(head: bytes, reading: Reading, usual: str) -> bytes:
    """Return just the first lines of a head whose others leave nothing to guess, as a shard's do.

    Its first line names all the known columns, each line has as many commas, and none has a quote.
    """
    wanted = {name.encode() for name in feature_columns(reading)}
    if not wanted or (reading.delimiter or usual) != "," or b'"' in head or b"\\" in head:
        return head
    lines = head.splitlines(keepends=True)
    names = lines[0].strip().lower().split(b",") if lines else []
    is_regular = {line.count(b",") for line in lines} == {len(names) - 1}
    if is_regular and all(map(bytes.strip, names)) and wanted <= set(names):
        first = b"".join(lines[: 2 * LEAST_ROWS])
        if b"," * len(names[1:]) not in first.replace(b" ", b""):  # a blank row counts for none
            return first
    return head


def detect_delimited(
    name: str, head: bytes, is_whole: bool, reading: Reading, usual: str
) -> Dialect | None:
    """Detect a file's dialect from its first whole lines, or return None if they are too few.

    `usual` is the delimiter that the file's name suggests.
    """
    head = _telling_part(head, reading, usual)
    layout, doubts = best_layout(head, is_whole, reading, usual)
    if not is_whole and len(layout.rows) < (LEAST_ROWS if len(head) < _AMPLE_BYTES else 1):
        return None
    dialect = Dialect(
        "csv",
        tuple(str(number + 1) for number in range(layout.width)),
        delimiter=layout.delimiter,
        quotes=layout.quotes,
        escapes=layout.escapes,
        has_short_rows=layout.has_short_rows if reading.short_rows is None else reading.short_rows,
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
    if layout.width >= MOST_COLUMNS:
        raise InputError(f"{name} has more than {MOST_COLUMNS - 1:,} columns")
    rows = layout.rows
    if reading.header is not False:
        dialect = _with_header(name, head, layout, reading, dialect)
        rows = rows[(layout.header or 0) + 1 :]
    decimal, more_doubts = _decimal(list(dialect.columns), rows, reading)
    notes = list(dialect.notes)
    if layout.delimiter != usual and layout.width > 1 and not reading.delimiter:
        notes.append(
            f"cells are split by {DELIMITER_NAMES[layout.delimiter]}; if not, see --delimiter"
        )
    if not layout.quotes and reading.quotes is None:
        notes.append("quotation marks are plain text; if they enclose cells, pass --quotes")
    if layout.escapes and reading.escapes is None:
        example = '\\" is a quotation mark' if layout.quotes else r"\n is a line break and \N null"
        notes.append(f"a backslash is an escape, so {example}; if not, pass --no-escapes")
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
    syntax = Syntax.of(dialect, 1)
    start = 0
    for line in window.splitlines(keepends=True)[:ROWS_SAMPLED]:
        found = next(split_records(text, START + start, START + len(window), syntax)).found
        found = found[found["is_blank"] == 0][:_RECORDS_PROVED]
        whole = found[: np.append(found["fault"] == OPEN_QUOTE, True).argmax()]
        fits = (whole["cells"] == width) | (dialect.has_short_rows & (whole["cells"] < width))
        if len(whole) and ((whole["fault"] == WELL_FORMED) & fits).all():
            return start
        start += len(line)
    return None
