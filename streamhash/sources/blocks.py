"""Reading a stream into a fixed ring of buffers, in blocks of whole lines."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.sources.fingerprint import Fingerprint, FingerprintSample, sample_of
from streamhash.sources.lines import after_last_line_end
from streamhash.sources.unpacking import TextStream

START, MARGIN_AFTER = 16, 80
"""Where the text lies in a buffer, and what follows it. The margins let parsers load vectors."""
MAX_LINE_BYTES = 256 << 20
NO_BUFFER = np.empty(0, np.uint8)
KEPT_BUFFER_BYTES = 40 << 20  # a longer one is given up after its line

FIRST_BLOCK_BYTES = 256 << 10  # so that the workers start at once
_SAMPLE_BYTES = 32 << 10  # of a block, to tell how long its lines are
_PATIENCE_SECONDS = 0.2  # hand on what a slow pipe has given so far


@dataclass(frozen=True)
class Block:
    """Whole lines in `buffer[START:stop]`. The buffer is valid until it is released to the ring."""

    buffer: Array
    stop: int
    opens_file: bool
    is_last: bool
    overlong: bool  # no text, because the next line is longer than the limit
    fingerprint: FingerprintSample | Fingerprint  # what it adds, or for Parquet the sum
    consumed: int  # the source's own, perhaps compressed, bytes so far
    seconds: float
    table: Any = None  # in place of text, some rows of a Parquet file
    has_last_line: bool = False  # though an empty block may follow it


RecordEndFinder: TypeAlias = Callable[[Array, int, int, int], int]
"""For formats whose records are not lines. It is given text, its start, its stop and a position.

It returns the end of the first record that reaches the position, or else of the last whole one, or
else 0. The text starts with a record, and more may follow it.
"""


@dataclass(frozen=True)
class BlockSizes:
    block_bytes: int  # at most `max_line_bytes`, so that a block cannot hide an overlong line
    block_lines: int
    max_line_bytes: int
    first_bytes: int = FIRST_BLOCK_BYTES  # of a block, before anything is known of the lines
    are_shuffled: bool = False  # then every run must cut alike, and none is ever resumed

    def sample_of(self, offset: int, text: memoryview) -> FingerprintSample:
        if self.are_shuffled:
            return FingerprintSample(offset + len(text), b"", bytes(text[-1:]))
        return sample_of(offset, text)

    def next_block_bytes(self, text: Array) -> int:
        """Return the size of the next block, given the text of the last one.

        It is smaller where lines are short, so that a block's codes stay small.
        """
        sample = text[:_SAMPLE_BYTES].tobytes()
        lines = sample.count(b"\n")
        size = len(sample) * self.block_lines // lines if lines > 1 else self.block_bytes
        return min(max(size, 4096), self.block_bytes)


class BufferRing:
    """A fixed set of buffers, which bounds how far the reader can run ahead of the workers."""

    def __init__(self, buffers: int, sizes: BlockSizes, stop: Stop) -> None:
        self._sizes, self._stop = sizes, stop
        self._free: SimpleQueue[Array] = SimpleQueue()
        for _ in range(buffers):
            self._free.put(NO_BUFFER)

    def release(self, block: Block) -> None:
        self._free.put(block.buffer if len(block.buffer) <= KEPT_BUFFER_BYTES else NO_BUFFER)

    def blocks(
        self,
        text: TextStream,
        offset: int,
        from_top: bool,
        find_record_end: RecordEndFinder | None = None,
    ) -> Iterator[Block]:
        """Cut up the rest of `text`, of which `offset` bytes are read. The last may be empty."""
        size = min(self._sizes.first_bytes, self._sizes.block_bytes)
        tail = b""
        ended = False
        while not ended:
            buffer = self._stop.get(self._free)
            began = time.perf_counter()
            buffer, filled, stop, ended = self._fill(buffer, tail, size, text, find_record_end)
            limit = START + self._sizes.max_line_bytes + 1
            if find_record_end:
                overlong = not stop
            else:
                overlong = filled >= limit and not after_last_line_end(buffer, START, limit, limit)
            if overlong:
                stop, ended = START, True
            tail = b"" if ended else buffer[stop:filled].tobytes()
            buffer[stop] = ord("\n")  # ends a last line that has no line end
            opens_file = from_top and not offset
            fingerprint = self._sizes.sample_of(offset, buffer[START:stop].data)
            offset = fingerprint.length
            size = min(4 * size, self._sizes.next_block_bytes(buffer[START:stop]))
            seconds = time.perf_counter() - began
            yield Block(
                buffer, stop, opens_file, ended, overlong, fingerprint, text.consumed(), seconds
            )

    def _fill(
        self,
        buffer: Array,
        tail: bytes,
        size: int,
        text: TextStream,
        find_record_end: RecordEndFinder | None,
    ) -> tuple[Array, int, int, bool]:
        """Read about `size` bytes, and on until a record ends.

        Returns the buffer, where its text and its whole records stop, and whether the text has
        ended.
        """
        searched, filled = START, START + len(tail)
        goal = max(START + size, filled + 1)
        buffer = with_capacity(buffer, 0, max(goal, START + self._sizes.block_bytes))
        buffer.data[START:filled] = tail
        deadline = time.monotonic() + (math.inf if self._sizes.are_shuffled else _PATIENCE_SECONDS)
        while True:
            self._stop.check()
            count = text.stream.readinto(buffer.data[filled:goal])
            filled += count
            if not count:
                return buffer, filled, filled, True
            is_too_long = filled - START > self._sizes.max_line_bytes + 1
            if filled == goal or time.monotonic() > deadline or is_too_long:
                if find_record_end:
                    cut = find_record_end(buffer, START, filled, filled)
                    size, deadline = 2 * size, math.inf  # each search starts from the top
                else:  # a CR in the last place may be half of a CRLF, so it does not count yet
                    cut = (
                        after_last_line_end(buffer, searched, filled, filled - 1)
                        or is_too_long * filled
                    )
                    searched = filled - 1
                if cut or is_too_long:
                    return buffer, filled, cut, False
            if filled == goal:
                goal = min(goal + size, max(START + self._sizes.max_line_bytes + 2, goal + 1))
                buffer = with_capacity(buffer, filled, goal)


def buffer_of(text: bytes) -> Array:
    """Return some text as a block's buffer holds it: from START on, with a line end and margins."""
    buffer = np.zeros(START + len(text) + MARGIN_AFTER, np.uint8)
    buffer.data[START : START + len(text) + 1] = text + b"\n"
    return buffer


def block_of(text: bytes) -> Block:
    """Return some text as the only block of a file."""
    return Block(
        buffer_of(text),
        START + len(text),
        True,
        True,
        False,
        Fingerprint(len(text)),
        len(text),
        0.0,
    )


def with_capacity(buffer: Array, used: int, needed: int) -> Array:
    """Return `buffer` if it has room for `needed` bytes, or else a longer copy of it.

    Only the first `used` bytes are copied. Pages cost nothing until they are written.
    """
    if len(buffer) >= needed + MARGIN_AFTER:
        return buffer
    grown = np.empty(max(needed, 2 * used) + MARGIN_AFTER, np.uint8)
    grown[:START] = 0
    grown[:used] = buffer[:used]
    return grown
