"""Where the records of a block lie: lines, or a table's rows, whose quoted cells may span lines."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, inline, kernel
from streamhash._support.jit.intrinsics import trailing_zeros
from streamhash._support.jit.simd import equal, load
from streamhash.formats.characters import CR, LF, SPACE, skip_line_end

QUOTE = ord('"')
WELL_FORMED, STRAY_QUOTE, OPEN_QUOTE = range(3)
_NO_DELIMITER = LF

RECORD = np.dtype(
    [
        ("start", np.int64),
        ("stop", np.int64),  # before its line end
        ("end", np.int64),  # after it
        ("line", np.int64),  # how many lines lie before it
        ("cells", np.int64),
        ("fault", np.int64),
    ]
)


class Records(NamedTuple):
    """`end` is that of the last record that is surely whole."""

    found: Array
    lines: int
    end: int


@inline
def _next_of(text: Array, position: int, first: int, second: int) -> int:
    """The next of two bytes, or of a line end. One follows the text, and then a margin."""
    while True:
        window = load(text, position)
        found = equal(window, LF) | equal(window, CR) | equal(window, first) | equal(window, second)
        if found:
            return int(position + np.int64(trailing_zeros(found)))
        position += 64


@inline
def _pass_quoted(text: Array, position: int, stop: int) -> tuple[int, int]:
    """From an opening quote to just after its closing one, or to -1. Also counts the line ends."""
    position, lines = position + 1, 0
    while True:
        position = _next_of(text, position, QUOTE, QUOTE)
        if position >= stop:
            return -1, lines
        if text[position] != QUOTE:
            position, lines = skip_line_end(text, position, stop), lines + 1
        elif text[position + 1] == QUOTE:
            position += 2
        else:
            return position + 1, lines


@inline
def _is_blank(record: Array, delimiter: int) -> bool:
    place = 0
    while place < len(record) and (record[place] <= SPACE or record[place] == delimiter):
        place += 1
    return place == len(record)


@kernel
def _find(
    text: Array, position: int, stop: int, delimiter: int, quotes: bool, blanks: bool, found: Array
) -> tuple[int, int, int]:
    count = line = 0
    whole, ends_early = position, False
    while position < stop and count < len(found):
        record = found[count]
        record["start"], record["line"], record["cells"], record["fault"] = (
            position,
            line,
            1,
            WELL_FORMED,
        )
        while True:
            if quotes and text[position] == QUOTE and record["fault"] == WELL_FORMED:
                end, lines = _pass_quoted(text, position, stop)
                if end < 0:
                    record["fault"], ends_early = OPEN_QUOTE, True
                elif text[end] != delimiter and text[end] != LF and text[end] != CR:
                    record["fault"] = STRAY_QUOTE  # the record then ends with its own line
                else:
                    position, line = end, line + lines
            position = _next_of(text, position, delimiter, delimiter)
            if text[position] == LF or text[position] == CR:
                break
            position += 1
            record["cells"] += 1
        record["stop"] = position
        record["end"] = position = skip_line_end(text, position, stop)
        line += 1
        whole = whole if ends_early else min(position, stop)
        count += blanks or not _is_blank(text[record["start"] : record["stop"]], delimiter)
    return count, line, whole if position >= stop else -1


def find_records(
    text: Array,
    start: int,
    stop: int,
    delimiter: int | None = None,
    quotes: bool = False,
    blanks: bool = False,
) -> Records:
    """`text[stop]` must be a line end. Blanks and delimiters are a record only with `blanks`."""
    capacity = (stop - start) // 64 + 16
    while True:
        found = np.empty(capacity, RECORD)
        count, lines, end = _find(
            text, start, stop, delimiter or _NO_DELIMITER, quotes, blanks, found
        )
        if end >= 0:
            return Records(found[:count], lines, end)
        capacity *= 8
