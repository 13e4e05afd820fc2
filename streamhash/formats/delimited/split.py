"""Splitting delimited text into records and cells, as Python's csv module does in strict mode.

A record without a quotation mark is split 64 bytes at a time. Any other is walked cell by cell. A
quotation mark that is never closed, or that closes in the middle of a cell, spoils only the line on
which it stands. With escapes, a backslash within quotes is Spark's, and where there is no quoting
it is that of PostgreSQL's COPY. `text[stop]` must be a line end, with a block's margin after it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.intrinsics import count_bits, trailing_zeros
from streamhash._support.jit.simd import equal, load
from streamhash.formats.characters import (
    BACKSLASH,
    CR,
    LF,
    QUOTE,
    SPACE,
    skip_byte_order_mark,
    skip_line_end,
)
from streamhash.formats.delimited.regular import skip_regular_records
from streamhash.formats.parsed import BATCH_CELLS, Dialect
from streamhash.sources.lines import after_first_line_end, after_last_line_end

WELL_FORMED, STRAY_QUOTE, OPEN_QUOTE = range(3)

RECORD = np.dtype(
    [
        ("start", np.int64),
        ("stop", np.int64),  # before its line end
        ("end", np.int64),  # after it
        ("line", np.int64),  # how many lines lie before it
        ("lines", np.int64),  # how many it takes
        ("first", np.int64),  # the place of its first cell among the bounds
        ("cells", np.int64),
        ("fault", np.int32),
        ("is_blank", np.int32),  # it has nothing but spaces and delimiters
    ]
)
_ONE = np.uint64(1)
_WINDOW, _UNROLLED = 64, 8
_NULL = ord("N")
_ESCAPED = np.zeros(256, np.uint8)  # the byte that one after a backslash stands for
_ESCAPED[list(b"\\bfnrtv")] = list(b"\\\b\f\n\r\t\v")
_SPARE = _WINDOW + _UNROLLED  # bounds that may be written beyond those of a record


class Syntax(NamedTuple):
    delimiter: int
    quotes: bool
    most_cells: int  # of a record: further ones are counted, but get no bounds
    escapes: bool = False

    @classmethod
    def of(cls, dialect: Dialect, most_cells: int) -> "Syntax":
        return cls(ord(dialect.delimiter), dialect.quotes, most_cells, dialect.escapes)


class _Bounds(NamedTuple):
    starts: Array
    stops: Array
    data: Array  # what they point into: the text, or a copy if a cell may need unescaping


class Records(NamedTuple):
    """Some records, and the bounds in `data` of all their cells, without any quotation marks."""

    found: Array
    starts: Array
    stops: Array
    data: Array

    def cells_of(self, record: Word) -> list[bytes]:
        places = range(record["first"], min(record["first"] + record["cells"], len(self.starts)))
        return [self.data[self.starts[place] : self.stops[place]].tobytes() for place in places]


@inline
def _next_of(text: Array, position: int, byte: Word) -> int:
    """Return the position of the next line end or `byte`."""
    while True:
        window = load(text, position)
        found = equal(window, LF) | equal(window, CR) | equal(window, byte)
        if found:
            return int(position + np.int64(trailing_zeros(found)))
        position += _WINDOW


@inline
def _is_escaped(text: Array, position: int) -> bool:
    """Tell whether an odd number of backslashes precede a place within a quoted cell."""
    first = position
    while text[first - 1] == BACKSLASH:
        first -= 1
    return (position - first) % 2 == 1


@inline
def _pass_quoted(text: Array, position: int, stop: int, escapes: bool) -> tuple[int, int, bool]:
    """Go from an opening quote to just after its closing one, or to -1.

    Also return the number of line ends in between, and whether any quote there is doubled.
    """
    position, lines, doubled = position + 1, 0, False
    while True:
        position = _next_of(text, position, QUOTE)
        if position >= stop:
            return -1, lines, doubled
        if text[position] != QUOTE:
            position = skip_line_end(text, position, stop)
            lines = lines + 1
        elif escapes and _is_escaped(text, position):
            position += 1
        elif text[position + 1] == QUOTE:
            position, doubled = position + 2, True
        else:
            return position + 1, lines, doubled


@inline
def _unescape(text: Array, start: int, stop: int, escapes: bool, data: Array) -> int:
    """Copy a quoted cell to the same place in `data` without its escapes. Return its new stop."""
    filled = start
    while start < stop:
        is_escape = escapes and text[start] == BACKSLASH and text[start + 1] in (QUOTE, BACKSLASH)
        start += is_escape or text[start] == QUOTE
        data[filled] = text[start]
        start, filled = start + 1, filled + 1
    return filled


@inline
def _copy_cell(text: Array, position: int, delimiter: int, data: Array) -> tuple[int, int]:
    """Unescape a cell of COPY's text into `data`. Return its stop there, and its end in `text`."""
    start = filled = position
    while text[position] != delimiter and text[position] != LF and text[position] != CR:
        byte, following = text[position], text[position + 1]
        if byte == BACKSLASH and (following == delimiter or _ESCAPED[following]):
            byte = following if following == delimiter else _ESCAPED[following]
            position += 1
        data[filled] = byte
        position, filled = position + 1, filled + 1
    is_null = position == start + 2 and text[start] == BACKSLASH and text[start + 1] == _NULL
    return start if is_null else filled, position


@subroutine
def _walk(
    text: Array, position: int, stop: int, syntax: Syntax, record: Word, bounds: _Bounds
) -> int:
    """Fill in any record cell by cell, and return the position of its line end."""
    record["cells"], record["lines"], record["fault"] = 0, 1, WELL_FORMED
    while True:
        start = position
        cell_stop = -1
        is_kept = record["cells"] < syntax.most_cells
        if syntax.quotes and text[position] == QUOTE and record["fault"] == WELL_FORMED:
            end, lines, doubled = _pass_quoted(text, position, stop, syntax.escapes)
            if end < 0:
                record["fault"] = OPEN_QUOTE
            elif text[end] != syntax.delimiter and text[end] != LF and text[end] != CR:
                record["fault"] = STRAY_QUOTE
            else:
                start, cell_stop, position = position + 1, end - 1, end
                record["lines"] += lines
                if (doubled or syntax.escapes) and is_kept:
                    cell_stop = _unescape(text, start, cell_stop, syntax.escapes, bounds.data)
        elif syntax.escapes and not syntax.quotes and is_kept:
            cell_stop, position = _copy_cell(text, position, syntax.delimiter, bounds.data)
        position = _next_of(text, position, syntax.delimiter)
        if is_kept:
            place = record["first"] + record["cells"]
            bounds.starts[place] = start
            bounds.stops[place] = position if cell_stop < 0 else cell_stop
        record["cells"] += 1
        if text[position] == LF or text[position] == CR:
            return position
        position += 1


@inline
def _split_unquoted(
    text: Array, position: int, syntax: Syntax, record: Word, bounds: _Bounds
) -> int:
    """Fill in a record and return its line end, or -1 if it must be walked instead."""
    starts = bounds.starts
    stops = bounds.stops
    place = np.uint64(record["first"])
    limit = place + np.uint64(syntax.most_cells)
    special = QUOTE if syntax.quotes else BACKSLASH
    starts[place] = position
    while place < limit:
        window = load(text, position)
        ends = equal(window, LF) | equal(window, CR)
        in_line = (ends - _ONE) & ~ends  # the bytes before the first line end, or all
        if (syntax.quotes | syntax.escapes) and equal(window, special) & in_line:
            break
        delimiters = equal(window, syntax.delimiter) & in_line
        slot = place
        place = place + np.uint64(count_bits(delimiters))
        while delimiters:  # eight at a time, some unused, spares a branch that cannot be predicted
            for _ in range(_UNROLLED):
                stops[slot] = at = position + trailing_zeros(delimiters)
                slot += _ONE
                starts[slot] = at + 1
                delimiters &= delimiters - _ONE
        if ends:
            stops[place] = end = position + trailing_zeros(ends)
            record["cells"] = np.int64(place) + 1 - record["first"]
            record["lines"], record["fault"] = 1, WELL_FORMED
            return int(end)
        position += _WINDOW
    return -1


@inline
def _is_blank(text: Array, position: int, stop: int, delimiter: int) -> bool:
    while position < stop and (text[position] <= SPACE or text[position] == delimiter):
        position += 1
    return position == stop


@kernel
def _split(
    text: Array, position: int, stop: int, line: int, syntax: Syntax, found: Array, bounds: _Bounds
) -> tuple[int, int]:
    """Split records until the text ends or the arrays are full. Return the records and cells."""
    count = used = 0
    while (
        position < stop
        and count < len(found)
        and used + syntax.most_cells + _SPARE < len(bounds.starts)
    ):
        record = found[count]
        record["start"], record["line"], record["first"] = position, line, used
        start = skip_byte_order_mark(text, position)
        position = _split_unquoted(text, start, syntax, record, bounds)
        if position < 0:
            position = _walk(text, start, stop, syntax, record, bounds)
        record["is_blank"] = _is_blank(text, start, position, syntax.delimiter)
        record["stop"] = position
        record["end"] = position = skip_line_end(text, position, stop)
        line += record["lines"]
        used += min(record["cells"], syntax.most_cells)
        count += 1
    return count, used


@kernel
def _has_quote(text: Array, start: int, stop: int) -> bool:
    while start < stop and not equal(load(text, start), QUOTE):
        start += _WINDOW
    while start < stop and text[start] != QUOTE:
        start += 1
    return start < stop


def split_records(
    text: Array, start: int, stop: int, syntax: Syntax, line: int = 0
) -> Iterator[Records]:
    """Yield all the records of `text[start:stop]`, blank ones too, a bounded number at a time."""
    data = text[: stop + _WINDOW]
    if syntax.escapes or (syntax.quotes and _has_quote(text, start, stop)):
        data = data.copy()
    while start < stop:
        cells = min(BATCH_CELLS, stop - start) + syntax.most_cells + _SPARE + 1
        found = np.empty(min(BATCH_CELLS // 8, stop - start), RECORD)
        bounds = _Bounds(np.empty(cells, np.int64), np.empty(cells, np.int64), data)
        count, used = _split(text, start, stop, line, syntax, found, bounds)
        last = found[count - 1]
        start, line = int(last["end"]), int(last["line"] + last["lines"])
        yield Records(found[:count], bounds.starts[:used], bounds.stops[:used], data)


def split_lines(text: Array, start: int, stop: int) -> Array:
    """Return a RECORD for each line."""
    parts = [part.found for part in split_records(text, start, stop, Syntax(LF, False, 1))]
    return np.concatenate([np.empty(0, RECORD), *parts])


@kernel
def _record_end(
    text: Array,
    position: int,
    stop: int,
    enough: int,
    syntax: Syntax,
    found: Array,
    bounds: _Bounds,
) -> int:
    whole, record = 0, found[0]
    if not syntax.escapes:
        later = skip_regular_records(text, position, min(enough, stop), syntax.delimiter)
        if later > position:
            whole = position = later
    while position < stop and whole < enough:
        start = skip_byte_order_mark(text, position)
        position = _next_of(text, start, QUOTE)
        if text[position] == QUOTE:
            position = _walk(text, start, stop, syntax, record, bounds)
            if record["fault"] == OPEN_QUOTE:
                break
        whole = position = skip_line_end(text, position, stop)
    return whole


def record_end(syntax: Syntax, text: Array, start: int, stop: int, enough: int) -> int:
    """Return the end of the first record that reaches `enough`, or else of the last whole one.

    It is 0 if there is none. The text starts with a record. This is a `RecordEndFinder`.
    """
    stop = after_last_line_end(text, start, stop, stop - 1) or start
    if not _has_quote(text, start, stop):
        return after_first_line_end(text[:stop], max(enough - 1, start), stop) or (
            stop if stop > start else 0
        )
    byte, text[stop] = text[stop], LF
    nowhere = np.empty(0, np.int64)
    bounds = _Bounds(nowhere, nowhere, text)
    end = _record_end(
        text, start, stop, enough, syntax._replace(most_cells=0), np.zeros(1, RECORD), bounds
    )
    text[stop] = byte
    return end if end > start else 0
