"""Splitting delimited text 64 bytes at a time, for as long as it is regular.

In regular text a quotation mark opens only at the start of a cell and closes only at its end, and
every line ends with LF or CRLF. Counting quotation marks then tells what lies within them. Nothing
here finds fault: any other text is left to `split`. `text[stop]` must be a line end, with a block's
margin after it.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash._support.jit.intrinsics import count_bits, prefetch, trailing_zeros
from streamhash._support.jit.simd import equal, load
from streamhash.formats.cells import CellTable
from streamhash.formats.characters import BYTE_ORDER_MARK, CR, LF, QUOTE, SPACE

IRREGULAR = -1
_NONE = np.uint64(0)
_ONE = np.uint64(1)
_ALL = np.uint64(2**64 - 1)
_WINDOW = 64
_UNROLLED = 8
_AHEAD = 2048  # bytes
_MARK_LEAD = BYTE_ORDER_MARK[0]


class Splitter(NamedTuple):
    """One thread's room for the cells of a few rows."""

    delimiter: int
    quotes: bool
    header: Array  # its bytes, without the line end
    cells: CellTable
    starts: Array  # the flat `cells.starts`
    separators: Array  # the flat `cells.stops`, and room for a further window's

    @classmethod
    def of(
        cls, delimiter: str, quotes: bool, header: bytes, text: Array, shape: tuple[int, int]
    ) -> "Splitter":
        size = shape[0] * shape[1]
        separators = np.zeros(size + _WINDOW + _UNROLLED, np.int64)
        starts = np.zeros(size, np.int64)
        cells = CellTable.at(starts.reshape(shape), separators[:size].reshape(shape), None, text)
        header_bytes = np.frombuffer(header, np.uint8)
        return cls(ord(delimiter), quotes, header_bytes, cells, starts, separators)


@inline
def _before(stop: int, position: int) -> Word:
    """Return the bits of a window at `position` that lie before `stop`."""
    if stop - position >= _WINDOW:
        return _ALL
    return (_ONE << np.uint64(stop - position)) - _ONE


@inline
def _within_quotes(
    text: Array, position: int, quotes: Word, delimiter: int, carried: Word, is_first: Word
) -> tuple[Word, Word, Word]:
    """Return three masks of a window: its bytes within quotes, stray quotes, and doubled ones.

    The first has the opening marks and not the closing ones. `carried` is all ones if the window
    begins within quotes, and `is_first` is 1 if it begins with a record.
    """
    inside = quotes
    for shift in (1, 2, 4, 8, 16, 32):
        inside ^= inside << np.uint64(shift)
    inside ^= carried
    before, after = load(text, position - 1), load(text, position + 1)
    may_open = equal(before, delimiter) | equal(before, LF) | equal(before, QUOTE) | is_first
    is_doubled = equal(after, QUOTE)
    may_close = equal(after, delimiter) | equal(after, LF) | equal(after, CR) | is_doubled
    opening, closing = quotes & inside, quotes & ~inside
    return inside, (opening & ~may_open) | (closing & ~may_close), closing & is_doubled


@inline
def _carry(inside: Word) -> Word:
    return _NONE - (inside >> np.uint64(63))


@subroutine
def skip_regular_records(text: Array, start: int, stop: int, delimiter: int) -> int:
    """Go from the start of a record to that of a later one before `stop`, as far as is regular."""
    carried = _NONE
    record = start
    for position in range(start, stop - _WINDOW, _WINDOW):
        window = load(text, position)
        is_first = np.uint64(position == start)
        quotes = equal(window, QUOTE)
        inside, stray, _ = _within_quotes(text, position, quotes, delimiter, carried, is_first)
        if stray:
            break
        feeds = equal(window, LF) & ~inside
        if feeds:
            record = position + trailing_zeros(feeds) + 1
        carried = _carry(inside)
    return record


@inline
def _find_separators(
    text: Array, start: int, stop: int, splitter: Splitter
) -> tuple[int, int, Word]:
    """List the delimiters and line ends outside quotes until there are enough for the cells.

    Return how many there are or IRREGULAR, how many of them end lines, and if any cell is quoted.
    """
    found, wanted = splitter.separators, splitter.cells.starts.size
    count = lines = 0
    carried = all_quotes = _NONE
    position = start
    while count < wanted and position < stop:
        window = load(text, position)
        prefetch(np.uint64(text.ctypes.data) + np.uint64(position + _AHEAD))
        valid = _before(stop, position)
        feeds = equal(window, LF) & valid
        separators = (equal(window, splitter.delimiter) & valid) | feeds
        returns = equal(window, CR) & valid
        if returns and returns & ~equal(load(text, position + 1), LF):
            return IRREGULAR, 0, _NONE
        quotes = equal(window, QUOTE) & valid if splitter.quotes else _NONE
        if quotes | carried:
            is_first = np.uint64(position == start)
            inside, stray, doubled = _within_quotes(
                text, position, quotes, splitter.delimiter, carried, is_first
            )
            if stray | doubled | (feeds & inside):
                return IRREGULAR, 0, _NONE
            separators &= ~inside
            carried = _carry(inside)
            all_quotes |= quotes
        lines += count_bits(feeds)
        slot = np.uint64(count)
        count += count_bits(separators)
        while separators:  # eight at a time, some unused, spares a branch that cannot be predicted
            for _ in range(_UNROLLED):
                found[slot] = position + trailing_zeros(separators)
                separators &= separators - _ONE
                slot += _ONE
        position += _WINDOW
    return count, lines, all_quotes


@inline
def _is_no_row(text: Array, start: int, stop: int, splitter: Splitter) -> bool:
    """Tell whether a line is blank or the header again, or may have a byte order mark."""
    if text[start] == _MARK_LEAD:
        return True
    if stop - start == len(splitter.header):
        alike = 0
        while alike < stop - start and text[start + alike] == splitter.header[alike]:
            alike += 1
        if alike == stop - start:
            return True
    while start < stop and (text[start] <= SPACE or text[start] == splitter.delimiter):
        start += 1
    return start == stop


@subroutine
def split_regular(text: Array, start: int, stop: int, splitter: Splitter) -> tuple[int, int]:
    """Fill the splitter's cells with the next rows. Return how many or IRREGULAR, and their end.

    Each row is one line and has all its cells. The last line's end must lie before `stop`.
    """
    most_rows, width = splitter.cells.starts.shape
    count, lines, is_quoted = _find_separators(text, start, stop, splitter)
    rows = min(count // width, most_rows)
    if rows <= 0:
        return IRREGULAR, start
    stops = splitter.separators
    starts = splitter.starts
    used = rows * width
    for cell in range(used, count):
        lines -= text[stops[cell]] == LF
    if lines != rows:
        return IRREGULAR, start
    end = stops[used - 1] + 1
    starts[0] = start
    later_starts = starts[1:]
    for cell in range(np.uint64(used - 1)):
        later_starts[cell] = stops[cell] + 1
    for first in range(0, used, width):
        last = first + width - 1
        if text[stops[last]] != LF:
            return IRREGULAR, start
        stops[last] -= text[stops[last] - 1] == CR
        if _is_no_row(text, starts[first], stops[last], splitter):
            return IRREGULAR, start
    if is_quoted:
        for cell in range(np.uint64(used)):
            marks = text[np.uint64(starts[cell])] == QUOTE
            starts[cell] += marks
            stops[cell] -= marks
    return rows, end
