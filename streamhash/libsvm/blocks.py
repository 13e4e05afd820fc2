"""Text read into a fixed ring of buffers and cut at line ends."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from queue import SimpleQueue

from streamhash._threads import Stop
from streamhash.libsvm.characters import LF
from streamhash.libsvm.extent import Extent
from streamhash.libsvm.text import Text
from streamhash.libsvm.vector import READS_AFTER, READS_BEFORE

START = READS_BEFORE
"""Where the text lies in a buffer. The margins let the parser load whole vectors."""

_FIRST_BLOCK_BYTES = 256 << 10
_KEPT_BUFFER_BYTES = 32 << 20
_PATIENCE_SECONDS = 0.2  # hand on what a slow pipe has given so far


@dataclass(frozen=True)
class Block:
    """Whole lines in `buffer[START:stop]`. It is the taker's until it goes back to the ring."""

    buffer: bytearray
    stop: int
    opens_file: bool
    is_last: bool
    overlong: bool  # no text, because the next line is longer than the limit
    extent: Extent  # of the source, up to the end of this block
    consumed: int  # the source's own, perhaps compressed, bytes so far
    seconds: float


class Ring:
    def __init__(
        self, buffers: int, block_bytes: int, block_lines: int, max_line_bytes: int, stop: Stop
    ) -> None:
        self._block_bytes, self._block_lines = block_bytes, block_lines
        self._max_line_bytes, self._stop = max_line_bytes, stop
        self._free: SimpleQueue[bytearray] = SimpleQueue()
        for _ in range(buffers):
            self._free.put(bytearray())

    def release(self, block: Block) -> None:
        self._free.put(block.buffer if len(block.buffer) <= _KEPT_BUFFER_BYTES else bytearray())

    def blocks(self, text: Text, extent: Extent, from_top: bool) -> Iterator[Block]:
        """Cut up the rest of `text`, of which `extent` has been read. The last block may be empty."""
        size, tail, ended = min(_FIRST_BLOCK_BYTES, self._block_bytes), b"", False
        while not ended:
            buffer = self._stop.get(self._free)
            began = time.perf_counter()
            buffer, filled, stop, ended = self._fill(buffer, tail, size, text)
            overlong = self._first_line_is_overlong(buffer, filled)
            if overlong:
                stop, ended = START, True
            view = memoryview(buffer)
            tail = b"" if ended else bytes(view[stop:filled])
            buffer[stop] = LF  # ends a last line that has no line end
            opens_file = from_top and not extent.length
            extent = extent.extended(view[START:stop])
            size = self._next_size(buffer, stop)
            seconds = time.perf_counter() - began
            yield Block(buffer, stop, opens_file, ended, overlong, extent, text.consumed(), seconds)

    def _fill(
        self, buffer: bytearray, tail: bytes, size: int, text: Text
    ) -> tuple[bytearray, int, int, bool]:
        """Read about `size` bytes, and on until a line ends.

        Returns the buffer, where its text and its whole lines stop, and whether the text has ended.
        """
        size = min(size, self._max_line_bytes)  # so that only a block's first line can be overlong
        filled = START + len(tail)
        goal = max(START + size, filled + 1)
        buffer = _with_room(buffer, START, goal)
        buffer[START:filled] = tail
        deadline = time.monotonic() + _PATIENCE_SECONDS
        searched = START
        while True:
            self._stop.check()
            count = text.stream.readinto(memoryview(buffer)[filled:goal])
            filled += count
            if not count:
                return buffer, filled, filled, True
            if filled == goal or time.monotonic() > deadline:
                # A CR in the last place may be half of a CRLF, so it does not count yet.
                cut = buffer.rfind(b"\n", searched, filled) + 1
                cut = buffer.rfind(b"\r", max(cut, searched), filled - 1) + 1 or cut
                if cut or filled - START > self._max_line_bytes + 1:
                    return buffer, filled, cut or filled, False
                searched = filled - 1
            if filled == goal:
                goal += size
                buffer = _with_room(buffer, filled, goal, START + self._max_line_bytes + size + 1)

    def _first_line_is_overlong(self, buffer: bytearray, filled: int) -> bool:
        limit = START + self._max_line_bytes + 1
        return filled >= limit and all(buffer.find(end, START, limit) < 0 for end in b"\n\r")

    def _next_size(self, buffer: bytearray, stop: int) -> int:
        """Fewer bytes where lines are short, so that a block's codes stay small too."""
        sample = min(stop - START, 4096)
        lines = buffer.count(b"\n", START, START + sample)
        return (
            min(self._block_bytes, max(sample * self._block_lines // (lines + 1), 4096))
            if lines > 1
            else self._block_bytes
        )


def _with_room(buffer: bytearray, used: int, needed: int, most: int = 0) -> bytearray:
    """`buffer`, or a longer one with its first `used` bytes. It doubles, up to `most`."""
    if len(buffer) >= needed + READS_AFTER:
        return buffer
    grown = bytearray(max(needed, min(2 * len(buffer), most)) + READS_AFTER)
    if buffer:
        memoryview(grown)[:used] = memoryview(buffer)[:used]
    return grown
