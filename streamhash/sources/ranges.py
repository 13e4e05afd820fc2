"""Plain text whose workers each read a range of their own, so that no one thread copies it all.

The range `start:stop` has the lines that follow the line ends within it. A worker thus needs to
know nothing of its neighbours, and reads past `stop` only to finish its last line.

Where a record may span lines, only the range before can tell where the first record starts. Workers
then still read and parse side by side, but take turns in the quick search for each range's end.
"""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from queue import SimpleQueue

from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.sources.blocks import (
    KEPT_BUFFER_BYTES,
    NO_BUFFER,
    START,
    Block,
    BlockSizes,
    RecordEndFinder,
    with_capacity,
)
from streamhash.sources.lines import after_first_line_end, after_last_line_end
from streamhash.sources.random_access import PlainBytes

_PREFETCHED = 2  # ranges beyond the one that is handed out, into which its last line may run
_OVERSHOOT_BYTES = 256 << 10  # so that one call finishes the last line, as a rule


@dataclass(frozen=True)
class ByteRange:
    """A range that a worker is to read. The first range of a source starts with a line."""

    text: PlainBytes
    start: int
    stop: int
    is_first: bool
    from_top: bool
    next_size: SimpleQueue[int] = field(default_factory=SimpleQueue)  # put once it has been read
    find_record_end: RecordEndFinder | None = None
    # With that, where its first record starts and where its last one ends, once they are known.
    first_record: SimpleQueue[int] = field(default_factory=SimpleQueue)
    records_end: SimpleQueue[int] = field(default_factory=SimpleQueue)


def byte_ranges(
    text: PlainBytes,
    start: int,
    from_top: bool,
    sizes: BlockSizes,
    ahead: int,
    stop: Stop,
    find_record_end: RecordEndFinder | None = None,
) -> Iterator[ByteRange]:
    """Yield ranges from `start` on, at most `ahead` of them unread. End once all have been read."""
    planned: deque[ByteRange] = deque()
    unread: deque[ByteRange] = deque()
    position = start
    size = min(sizes.first_bytes, sizes.block_bytes)
    boundary: SimpleQueue[int] = SimpleQueue()
    boundary.put(start)
    is_planning = True
    while is_planning or planned:
        while is_planning and len(planned) <= _PREFETCHED:
            end = min(position + size, text.size)
            planned.append(
                ByteRange(
                    text,
                    position,
                    end,
                    position == start,
                    from_top,
                    find_record_end=find_record_end,
                    first_record=boundary,
                )
            )
            text.prefetch(position, end)
            position = end
            boundary = planned[-1].records_end
            is_planning = end < text.size
        unread.append(planned.popleft())
        yield unread[-1]
        if len(unread) == ahead:  # in their order, so that every run cuts alike
            oldest = unread.popleft()
            size = stop.get(oldest.next_size) or size
            text.forget(oldest.stop)
    for byte_range in unread:
        stop.get(byte_range.next_size)


class RangeReader:
    """Reads ranges into one worker's buffer. A block is valid until the next range is read."""

    def __init__(self, sizes: BlockSizes, stop: Stop) -> None:
        self._sizes, self._stop, self._buffer = sizes, stop, NO_BUFFER
        self._filled = START

    def blocks(self, byte_range: ByteRange) -> list[Block]:
        """Return a range's whole lines, and then an empty block if the next is too long."""
        began = time.perf_counter()
        if len(self._buffer) > KEPT_BUFFER_BYTES:
            self._buffer = NO_BUFFER
        self._buffer = with_capacity(self._buffer, 0, 2 * (START + self._sizes.block_bytes))
        self._filled, range_end = START, START + byte_range.stop - byte_range.start
        self._read_more(byte_range, range_end - START + _OVERSHOOT_BYTES)
        if byte_range.find_record_end:
            first, last, overlong = self._records(byte_range, byte_range.find_record_end, range_end)
        else:
            first, last, overlong = self._lines(byte_range, range_end)
        first, last = (first, last) if first else (range_end, range_end)
        buffer, count = self._buffer[first - START :], last - first
        lines, offset = buffer[START : START + count], byte_range.start + first - START
        buffer[START + count] = ord("\n")  # ends a last line that has no line end
        byte_range.next_size.put(self._sizes.next_block_bytes(lines) if count else 0)

        def block(lines: Array, offset: int, overlong: bool, is_last: bool) -> Block:
            sample = self._sizes.sample_of(offset, lines.data)
            opens_file = byte_range.from_top and not offset
            stop, seconds = START + len(lines), time.perf_counter() - began
            read = Block(
                buffer, stop, opens_file, is_last, overlong, sample, sample.length, seconds
            )
            return replace(read, has_last_line=sample.length == byte_range.text.size)

        if overlong:
            return [block(lines, offset, False, False), block(lines[:0], offset, True, False)]
        return [block(lines, offset, False, byte_range.stop == byte_range.text.size)]

    def _read_more(self, byte_range: ByteRange, count: int) -> bool:
        """Read up to `count` further bytes. Return whether there were any."""
        offset = byte_range.start + self._filled - START
        goal = self._filled + min(count, byte_range.text.size - offset)
        self._buffer = with_capacity(self._buffer, self._filled, goal)
        byte_range.text.read(self._buffer.data[self._filled : goal], offset)
        before, self._filled = self._filled, goal
        return goal > before

    @property
    def _text(self) -> Array:
        return self._buffer[: self._filled]

    def _records(
        self, byte_range: ByteRange, find_end: RecordEndFinder, range_end: int
    ) -> tuple[int, int, bool]:
        """Return the bounds of the records that start here, and whether one was too long."""
        shift, size = byte_range.start - START, byte_range.text.size
        first = last = self._stop.get(byte_range.first_record) - shift
        overlong = False
        while last < range_end and not overlong:
            last = find_end(self._buffer, last, self._filled, range_end) or last
            allowed = last + self._sizes.max_line_bytes + 2 - self._filled
            if last < range_end and self._filled + shift == size:
                last = self._filled
            elif last < range_end:
                overlong = allowed <= 0
                self._read_more(byte_range, max(min(self._filled - last + 1, allowed), 0))
        byte_range.records_end.put(size if overlong else last + shift)
        return first if first < range_end else 0, last, overlong

    def _lines(self, byte_range: ByteRange, range_end: int) -> tuple[int, int, bool]:
        """Return the bounds of the lines that start here, and whether one was too long."""
        first = START if byte_range.is_first else after_first_line_end(self._text, START, range_end)
        if not first:
            return 0, 0, False
        return first, *self._end_of_lines(byte_range, first, range_end)

    def _end_of_lines(self, byte_range: ByteRange, first: int, range_end: int) -> tuple[int, bool]:
        """Return the end of the lines that start up to `range_end`, and whether one is too long."""
        last_line = after_last_line_end(self._buffer, first, range_end, range_end) or first
        if last_line > range_end:  # behind the second half of a CRLF
            return last_line, False
        searched, limit = range_end, last_line + self._sizes.max_line_bytes + 1
        while searched < limit:
            # A CR in the last place may be half of a CRLF, so it does not count yet.
            if found := after_first_line_end(self._text, searched, min(self._filled - 1, limit)):
                return found, False
            searched = max(self._filled - 1, searched)
            if not self._read_more(byte_range, self._filled - range_end):
                found = after_first_line_end(self._text, searched, limit)
                if found or self._filled < limit:
                    return found or self._filled, False
                break
        return last_line, True
