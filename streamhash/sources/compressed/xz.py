"""An xz file of several blocks, as `xz -T` writes them, on several threads.

The index at the end of each stream says where its blocks lie. Each is decompressed as a stream of
its own, so liblzma checks its checksum and both its sizes. A file whose index is at all out of
order is left to the serial reader, which says what is wrong.
"""

import io
import lzma
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from streamhash._support.threads import map_ahead
from streamhash.sources.source import Stream

_MAGIC, _FOOTER_MAGIC = b"\xfd7zXZ\0", b"YZ"
_FRAME_BYTES = 12  # of a stream's header, and of its footer
_MAX_INDEX_BYTES = 16 << 20
_HELD_BYTES = 1 << 30  # of text, in all the blocks that are under way


class XzBlock(NamedTuple):
    flags: bytes  # of its stream
    position: int
    unpadded_size: int
    text_size: int

    @property
    def size(self) -> int:
        return self.unpadded_size + -self.unpadded_size % 4


def _checksum(data: bytes) -> bytes:
    return struct.pack("<I", zlib.crc32(data))


def _header(flags: bytes) -> bytes:
    return _MAGIC + flags + _checksum(flags)


def _encoded(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _encoded(number >> 7)


def _decoded(data: bytes) -> Iterator[int]:
    number = shift = 0
    for byte in data:
        number, shift = number | (byte & 127) << shift, shift + 7
        if byte < 128 or shift > 63:
            yield number
            number = shift = 0


def _trailer(flags: bytes, blocks: list[XzBlock]) -> bytes:
    """The index and the footer of a stream with these blocks."""
    sizes = (size for block in blocks for size in (block.unpadded_size, block.text_size))
    index = b"".join(map(_encoded, [0, len(blocks), *sizes]))
    index += bytes(-len(index) % 4)
    footer = struct.pack("<I", len(index) // 4) + flags
    return index + _checksum(index) + _checksum(footer) + footer + _FOOTER_MAGIC


def _last_stream(file: int, end: int) -> tuple[int, list[XzBlock]] | None:
    """Where the stream that ends at `end` starts, and its blocks."""
    footer = os.pread(file, _FRAME_BYTES, end - _FRAME_BYTES)
    flags = footer[8:10]
    index_bytes = 4 * int.from_bytes(footer[4:8], "little") + 4
    position = end - _FRAME_BYTES - index_bytes
    if position < _FRAME_BYTES or index_bytes > _MAX_INDEX_BYTES:
        return None
    trailer = os.pread(file, end - position, position)
    numbers = list(_decoded(trailer[1:index_bytes]))
    sizes = numbers[1 : 1 + 2 * sum(numbers[:1])]
    blocks = list[XzBlock]()
    for unpadded_size, text_size in reversed(list(zip(sizes[::2], sizes[1::2], strict=False))):
        position -= unpadded_size + -unpadded_size % 4
        blocks.append(XzBlock(flags, position, unpadded_size, text_size))
    blocks.reverse()
    start = position - _FRAME_BYTES
    if start < 0 or trailer != _trailer(flags, blocks):
        return None
    return (start, blocks) if os.pread(file, _FRAME_BYTES, start) == _header(flags) else None


def find_blocks(file: io.FileIO) -> list[XzBlock]:
    """List the blocks of all the streams, or none unless they account for every byte."""
    descriptor, streams = file.fileno(), []
    end = os.fstat(descriptor).st_size
    while end:
        if end < 2 * _FRAME_BYTES:
            return []
        if os.pread(descriptor, 4, end - 4) == bytes(4):  # padding
            end -= 4
        elif stream := _last_stream(descriptor, end):
            end = stream[0]
            streams.append(stream[1])
        else:
            return []
    return [block for blocks in reversed(streams) for block in blocks]


def threads_for(blocks: list[XzBlock], threads: int) -> int:
    largest = max((block.text_size for block in blocks), default=0)
    return min(threads, len(blocks), _HELD_BYTES // max(largest, 1) - 1)


class ParallelXz(Stream):
    def __init__(self, file: io.FileIO, blocks: list[XzBlock], threads: int) -> None:
        self._file, self._text = file, memoryview(b"")
        self._texts = map_ahead(self._decompress, blocks, threads, threads)
        self._ends = (block.position + block.size for block in blocks)

    def _decompress(self, block: XzBlock) -> bytes:
        data = os.pread(self._file.fileno(), block.size, block.position)
        stream = b"".join([_header(block.flags), data, _trailer(block.flags, [block])])
        decompressor = lzma.LZMADecompressor(lzma.FORMAT_XZ)
        try:
            text = decompressor.decompress(stream, block.text_size + 1)
        except lzma.LZMAError as error:
            raise OSError(f"the xz data is damaged ({error})") from error
        if not decompressor.eof or decompressor.unused_data:
            raise OSError("the xz data is damaged (a block does not match the index)")
        return text

    def readinto(self, buffer: Any) -> int:
        while not self._text:
            self._text = memoryview(b"")  # let go of the last block before another begins
            if (text := next(self._texts, None)) is None:
                self._file.seek(0, io.SEEK_END)
                return 0
            self._text = memoryview(text)
            self._file.seek(next(self._ends))  # for the progress bar
        count = min(len(buffer), len(self._text))
        buffer[:count], self._text = self._text[:count], self._text[count:]
        return count

    def close(self) -> None:
        self._texts.close()
        super().close()
