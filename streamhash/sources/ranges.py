"""Plain text whose workers each read a range of their own, so that no one thread copies it all.

The range `start:stop` has the lines that follow the line ends within it. A worker thus needs to
know nothing of its neighbours, and reads past `stop` only to finish its last line.
"""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from queue import SimpleQueue

from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.sources.blocks import (
    FIRST_BLOCK_BYTES,
    KEPT_BUFFER_BYTES,
    NO_BUFFER,
    SEARCH_BYTES,
    START,
    Block,
    BlockSizes,
    after_last_line,
    with_room,
)
from streamhash.sources.fingerprint import excerpt_of
from streamhash.sources.random_access import PlainBytes

_OVERSHOOT_BYTES = 256 << 10  # so that one call finishes the last line, as a rule


@dataclass(frozen=True)
class Claim:
    """A range that is yet to be read. The first of a source starts with a line."""

    text: PlainBytes
    start: int
    stop: int
    is_first: bool
    from_top: bool
    next_size: SimpleQueue[int] = field(default_factory=SimpleQueue)  # put once it has been read


def claims(
    text: PlainBytes, start: int, from_top: bool, sizes: BlockSizes, ahead: int, stop: Stop
) -> Iterator[Claim]:
    """Ranges from `start` on, at most `ahead` of them unread. It ends once all have been read."""
    unread: deque[Claim] = deque()
    position, size = start, min(FIRST_BLOCK_BYTES, sizes.block_bytes)
    while True:
        claim = Claim(text, position, min(position + size, text.size), position == start, from_top)
        text.prefetch(claim.start, claim.stop)
        unread.append(claim)
        yield claim
        if (position := claim.stop) == text.size:
            break
        if len(unread) == ahead:  # in their order, so that every run cuts alike
            oldest = unread.popleft()
            size = stop.get(oldest.next_size) or size
            text.forget(oldest.stop)
    for claim in unread:
        stop.get(claim.next_size)


class RangeReader:
    """One worker's buffer. A block lasts until the next claim is read."""

    def __init__(self, sizes: BlockSizes) -> None:
        self._sizes, self._buffer = sizes, NO_BUFFER
        self._filled = START

    def blocks(self, claim: Claim) -> list[Block]:
        """Its whole lines, and after them a block without text if the next line is too long."""
        began = time.perf_counter()
        if len(self._buffer) > KEPT_BUFFER_BYTES:
            self._buffer = NO_BUFFER
        self._buffer = with_room(self._buffer, 0, 2 * (START + self._sizes.block_bytes))
        self._filled, own = START, START + claim.stop - claim.start
        self._read_more(claim, own - START + _OVERSHOOT_BYTES)
        first = START if claim.is_first else self._after_line_end(START, own)
        last, overlong = self._end_of_lines(claim, first, own) if first else (0, False)
        first, last = (first, last) if first else (own, own)
        buffer, count = self._buffer[first - START :], last - first
        lines, offset = buffer[START : START + count], claim.start + first - START
        buffer[START + count] = ord("\n")  # ends a last line that has no line end
        claim.next_size.put(self._sizes.suiting(lines) if count else 0)

        def block(lines: Array, offset: int, overlong: bool, is_last: bool) -> Block:
            excerpt = excerpt_of(offset, lines.data)
            opens_file = claim.from_top and not offset
            stop, seconds = START + len(lines), time.perf_counter() - began
            return Block(
                buffer, stop, opens_file, is_last, overlong, excerpt, excerpt.length, seconds
            )

        if overlong:
            return [block(lines, offset, False, False), block(lines[:0], offset, True, False)]
        return [block(lines, offset, False, claim.stop == claim.text.size)]

    def _read_more(self, claim: Claim, count: int) -> bool:
        """Returns whether there was any."""
        offset = claim.start + self._filled - START
        goal = self._filled + min(count, claim.text.size - offset)
        self._buffer = with_room(self._buffer, self._filled, goal)
        claim.text.read(self._buffer.data[self._filled : goal], offset)
        before, self._filled = self._filled, goal
        return goal > before

    def _after_line_end(self, start: int, stop: int) -> int:
        """The position after the first line end that begins in `start:stop`, or else 0."""
        for first in range(start, stop, SEARCH_BYTES):
            count = min(SEARCH_BYTES, stop - first)
            piece = self._buffer[first : min(first + count + 1, self._filled)].tobytes()
            if places := [at for end in b"\r\n" if (at := piece.find(end, 0, count)) >= 0]:
                return first + min(places) + 1 + piece.startswith(b"\r\n", min(places))
        return 0

    def _end_of_lines(self, claim: Claim, first: int, own: int) -> tuple[int, bool]:
        """Where the lines end that start in `first:own + 1`, and whether one was too long."""
        last_line = after_last_line(self._buffer, first, own, own) or first
        if last_line > own:  # behind the second half of a CRLF
            return last_line, False
        searched, limit = own, last_line + self._sizes.max_line_bytes + 1
        while searched < limit:
            # A CR in the last place may be half of a CRLF, so it does not count yet.
            if found := self._after_line_end(searched, min(self._filled - 1, limit)):
                return found, False
            searched = max(self._filled - 1, searched)
            if not self._read_more(claim, self._filled - own):
                found = self._after_line_end(searched, limit)
                if found or self._filled < limit:
                    return found or self._filled, False
                break
        return last_line, True
