"""Splitting delimited text into records and cells, as Python's csv module does in strict mode.

A record without a quotation mark is split 64 bytes at a time. Any other is walked cell by cell. A
quotation mark that is never closed, or that closes in the middle of a cell, spoils only the line on
which it stands. `text[stop]` must be a line end, with a block's margin after it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.intrinsics import count_bits, trailing_zeros
from streamhash._support.jit.simd import equal, load
from streamhash.formats.characters import CR, LF, QUOTE, SPACE, skip_byte_order_mark, skip_line_end
from streamhash.formats.parsed import BATCH_CELLS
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
_SPARE = _WINDOW + _UNROLLED  # bounds that may be written beyond those of a record


class Syntax(NamedTuple):
    delimiter: int
    quotes: bool
    most_cells: int  # of a record: further ones are counted, but get no bounds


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
def _pass_quoted(text: Array, position: int, stop: int) -> tuple[int, int, bool]:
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
        elif text[position + 1] == QUOTE:
            position, doubled = position + 2, True
        else:
            return position + 1, lines, doubled


@inline
def _unescape(text: Array, start: int, stop: int, data: Array) -> int:
    """Copy a cell to the same place in `data` with one of each two quotes. Return its new stop."""
    filled = start
    while start < stop:
        data[filled] = text[start]
        start += 2 if text[start] == QUOTE else 1
        filled += 1
    return filled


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
            end, lines, doubled = _pass_quoted(text, position, stop)
            if end < 0:
                record["fault"] = OPEN_QUOTE
            elif text[end] != syntax.delimiter and text[end] != LF and text[end] != CR:
                record["fault"] = STRAY_QUOTE
            else:
                start, cell_stop, position = position + 1, end - 1, end
                record["lines"] += lines
                if doubled and is_kept:
                    cell_stop = _unescape(text, start, cell_stop, bounds.data)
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
    """Fill in a record and return its line end, or -1 if it has a quote or too many cells."""
    starts = bounds.starts
    stops = bounds.stops
    place = np.uint64(record["first"])
    limit = place + np.uint64(syntax.most_cells)
    starts[place] = position
    while place < limit:
        window = load(text, position)
        ends = equal(window, LF) | equal(window, CR)
        own = (ends - _ONE) & ~ends  # the bytes before the first line end, or all
        if syntax.quotes and equal(window, QUOTE) & own:
            break
        delimiters = equal(window, syntax.delimiter) & own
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
    if syntax.quotes and _has_quote(text, start, stop):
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
    while position < stop and whole < enough:
        start = skip_byte_order_mark(text, position)
        position = _next_of(text, start, QUOTE)
        if text[position] == QUOTE:
            position = _walk(text, start, stop, syntax, record, bounds)
            if record["fault"] == OPEN_QUOTE:
                break
        whole = position = skip_line_end(text, position, stop)
    return whole


def record_end(delimiter: int, text: Array, start: int, stop: int, enough: int) -> int:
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
        text, start, stop, enough, Syntax(delimiter, True, 0), np.zeros(1, RECORD), bounds
    )
    text[stop] = byte
    return end if end > start else 0
