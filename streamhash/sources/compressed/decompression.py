"""Decompression that reaches the true end of a file, or fails.

The file objects of bz2, lzma and indexed_bzip2 end quietly where a later stream has a damaged
header. That would be a shorter data set, so the streams are chained here.
"""

import bz2
import io
import lzma
import re
import sys
from collections.abc import Callable
from typing import Any

from streamhash._support.display import reason
from streamhash.sources.source import Stream

_INPUT_BYTES = 256 << 10
_HEADER_CRC, _EXTRA, _NAME, _COMMENT = 2, 4, 8, 16  # the flags of a gzip header
_MAX_HEADER_BYTES = 1 << 20


def _gzip() -> Any:
    from isal import igzip_lib

    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)


def zstd_module() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def _zstd() -> Any:
    zstd = zstd_module()
    return zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: 31})


def _has_gzip_header(data: bytes) -> bool:
    """Tell whether `data` holds a whole gzip header, as ISA-L misreads one in two parts."""
    flags, end = data[3] if len(data) > 3 else 0, 10
    if flags & _EXTRA:
        end += 2 + int.from_bytes(data[10:12], "little")
    for field in (_NAME, _COMMENT):
        if flags & field:
            end = data.find(b"\0", end) + 1 or len(data) + 1
    return len(data) >= end + (2 if flags & _HEADER_CRC else 0) or len(data) > _MAX_HEADER_BYTES


_FORMATS: dict[str, tuple[bytes, Callable[[], Any]]] = {
    "gzip": (rb"\x1f\x8b", _gzip),
    "bzip2": (rb"BZh", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ", lzma.LZMADecompressor),
    "lzma": (rb"\x5d\x00\x00", lzma.LZMADecompressor),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _zstd),
}


def compression_of(head: bytes) -> str | None:
    return next((name for name, (magic, _) in _FORMATS.items() if re.match(magic, head)), None)


class Decompressed(Stream):
    """The text of any number of compressed streams, with only zero padding between them."""

    def __init__(self, compressed: Any, format_name: str) -> None:
        self._compressed, self._format = compressed, format_name
        self._decompressor: Any = None
        self._unused = b""

    def _next_input(self) -> bytes:
        data, self._unused = self._unused, b""
        return data or self._compressed.read(_INPUT_BYTES)

    def readinto(self, buffer: Any) -> int:
        while True:
            data = b""
            if self._decompressor is None:
                while not data:
                    if not (data := self._next_input()):
                        return 0
                    data = data.lstrip(b"\0")
                while (
                    self._format == "gzip"
                    and not _has_gzip_header(data)
                    and (more := self._next_input())
                ):
                    data += more
                self._decompressor = _FORMATS[self._format][1]()
            starved = (
                not data and self._decompressor.needs_input and not (data := self._next_input())
            )
            try:
                text = self._decompressor.decompress(data, len(buffer))
            except Exception as error:  # each library has an exception of its own
                raise OSError(f"the {self._format} data is damaged ({reason(error)})") from error
            if self._decompressor.eof:
                self._unused, self._decompressor = self._decompressor.unused_data, None
            elif starved and not text:
                raise OSError(f"the {self._format} data is truncated")
            if text:
                buffer[: len(text)] = text
                return len(text)


class ParallelBzip2(Stream):
    """A local bzip2 file on several threads. What the library leaves unread is read strictly."""

    def __init__(self, library: Any, file: io.FileIO, threads: int) -> None:
        self._file = file
        self._reader = library.open(file.name, parallelization=threads)
        self._rest: Decompressed | None = None

    def readinto(self, buffer: Any) -> int:
        if self._rest is None:
            try:
                count: int = self._reader.readinto(buffer)
                if count:
                    self._file.seek(self._reader.tell_compressed() // 8)  # for the progress bar
                    return count
                self._file.seek(max(self._reader.block_offsets()) // 8)
            except (RuntimeError, ValueError) as error:
                raise OSError("the bzip2 data is truncated or damaged") from error
            self._rest = Decompressed(self._file, "bzip2")
        return self._rest.readinto(buffer)

    def close(self) -> None:
        self._reader.close()
        super().close()
