"""Opening a source as UTF-8 text, through any compression, archive or other encoding.

These layers are recognised by their content, and not by the file's name.
"""

import codecs
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamhash._support.display import reason
from streamhash._support.remote import family_of
from streamhash._support.threads import Stop
from streamhash.errors import InputError
from streamhash.sources.compressed import xz
from streamhash.sources.compressed.archives import TarMember, archive_of, open_zip_member
from streamhash.sources.compressed.decompression import Decompressed, ParallelBzip2, compression_of
from streamhash.sources.lines import after_first_line_end
from streamhash.sources.names import refuse_unreadable, typed_format_of
from streamhash.sources.random_access import PlainBytes, plain_bytes
from streamhash.sources.raw import open_raw
from streamhash.sources.source import Source, Stream, read_exactly
from streamhash.sources.workbooks import Sheet, is_workbook, sheet_of

_HEAD_BYTES = 512
_PROBE_BYTES = 8 << 10  # in which a line end is sought; of an object, each is fetched twice
_MAX_LAYERS = 5
RANGED_BYTES = 1 << 20  # less is read as a stream, which needs no true size
_PARALLEL_BYTES = 1 << 20
_READ_ERRORS = (OSError, EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


@dataclass(frozen=True)
class TextStream:
    stream: Any
    consumed: Callable[[], int]
    """How many of the source's own bytes have been read."""
    encoding: str | None = None  # of the source, if the stream is a translation into UTF-8
    plain: PlainBytes | None = None  # the same text, if several threads can read it at once
    sheet: Sheet | None = None  # if the text is that of a workbook


class _Prefixed(Stream):
    """A stream with the bytes that were read to identify it put back."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or int(self._rest.readinto(buffer))


class _Transcoded(Stream):
    """Text in another encoding, as UTF-8. A broken character is U+FFFD, unless it `is_exact`."""

    def __init__(self, stream: Any, encoding: str, is_exact: bool) -> None:
        self._stream, self._lines = stream, 0
        self._decoder = codecs.getincrementaldecoder(encoding)("strict" if is_exact else "replace")
        self._ready = io.BytesIO()

    def readinto(self, buffer: Any) -> int:
        while not (count := self._ready.readinto(buffer)):
            data = self._stream.read(1 << 20)
            try:
                text = self._decoder.decode(data, final=not data)
            except UnicodeDecodeError as error:
                line = self._lines + error.object[: error.start].count(b"\n") + 1
                raise OSError(
                    f"line {line:,} has the bytes "
                    f"{error.object[error.start : error.end].hex(' ')}, which are not "
                    f"{error.encoding}, so it cannot be copied unchanged; see --encoding"
                ) from None
            self._lines += text.count("\n")
            if not data and not text:
                break
            self._ready = io.BytesIO(text.encode())
        return count


class _Span(Stream):
    """The lines of a plain file that start within a range of bytes."""

    def __init__(self, file: Any, span: tuple[int, int]) -> None:
        self._file = file
        self.stop = self._line_start(span[1])
        self.start = file.seek(self._line_start(span[0]))
        self._left = self.stop - self.start

    def tell(self) -> int:
        return int(self.stop - self.start - self._left)

    def _line_start(self, offset: int) -> int:
        if offset == 0:
            return 0
        position: int = self._file.seek(offset - 1)
        while data := read_exactly(self._file, _PROBE_BYTES):
            if data.endswith(b"\r"):
                data += read_exactly(self._file, 1)
            if end := after_first_line_end(np.frombuffer(data, np.uint8), 0, len(data)):
                return position + end
            position += len(data)
        return position

    def readinto(self, buffer: Any) -> int:
        if self._left <= 0:
            return 0
        count: int = self._file.readinto(memoryview(buffer)[: self._left])
        if not count:
            raise OSError("the file shrank while it was being read")
        self._left -= count
        return count


def _wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def _decompress(source: Source, stream: Any, format_name: str, threads: int) -> Stream:
    large_file = isinstance(stream, io.FileIO) and (source.size or 0) >= _PARALLEL_BYTES
    if format_name == "bzip2" and large_file and threads > 1:
        with suppress(ImportError):  # it has no wheels for some platforms
            import indexed_bzip2

            return ParallelBzip2(indexed_bzip2, stream, threads)
    if format_name == "xz" and large_file and threads > 1:
        blocks = xz.find_blocks(stream)
        if (threads := xz.threads_for(blocks, threads)) > 1:
            return xz.ParallelXz(stream, blocks, threads)
    return Decompressed(stream, format_name)


def _sheet_text(source: Source, workbook: bytes) -> TextStream:
    sheet = sheet_of(workbook, source.member)
    stream = io.BytesIO(sheet.text)
    scale = len(workbook) / max(len(sheet.text), 1)
    return TextStream(stream, lambda: round(scale * stream.tell()), sheet=sheet)


def _unwrap(
    source: Source, raw: Any, threads: int, encoding: str | None, is_exact: bool, layers: ExitStack
) -> TextStream:
    stream, in_archive = raw, False
    for depth in range(_MAX_LAYERS):
        head = read_exactly(stream, _HEAD_BYTES)
        refuse_unreadable(head)
        archive = None if in_archive else archive_of(head)
        has_index = archive == "zip" or typed_format_of(head) is not None
        if stream is raw and raw.seekable() and (isinstance(raw, io.FileIO) or has_index):
            raw.seek(0)
        else:
            stream = _Prefixed(head, stream)
        if archive == "zip" and is_workbook(stream):
            return _sheet_text(source, stream.read())
        if archive:
            in_archive = True
            stream = (open_zip_member if archive == "zip" else TarMember)(source, stream)
        elif format_name := compression_of(head):
            stream = _decompress(source, stream, format_name, threads)
        elif source.member and not in_archive:
            raise OSError("it is not a tar or zip archive")
        elif not has_index and (encoding := _wide_encoding(head) or encoding):
            return TextStream(_Transcoded(stream, encoding, is_exact), raw.tell, encoding)
        elif depth or (source.size or 0) < RANGED_BYTES:
            return TextStream(stream, raw.tell)
        else:
            return TextStream(
                stream, raw.tell, plain=layers.enter_context(plain_bytes(source, raw))
            )
        layers.enter_context(stream)
    raise OSError(f"it is compressed more than {_MAX_LAYERS - 1} times over")


@contextmanager
def open_bytes(source: Source, stop: Stop) -> Iterator[Any]:
    """Open a source's own bytes. A failure to read them becomes an InputError that names it."""
    try:
        with open_raw(source, stop) as raw:
            yield raw
    except _READ_ERRORS as error:
        damaged = "" if isinstance(error, OSError) else "the archive is truncated or damaged: "
        raise InputError(f"cannot read {source.name}: {damaged}{reason(error)}") from error


@contextmanager
def open_text(
    source: Source,
    stop: Stop,
    threads: int = 1,
    encoding: str | None = None,
    is_exact: bool = False,
) -> Iterator[TextStream]:
    """Open a source. A failure to read it, then or later, becomes an InputError that names it."""
    with open_bytes(source, stop) as raw, ExitStack() as layers:
        if source.span:
            span = _Span(raw, source.span)
            plain = layers.enter_context(plain_bytes(source, raw, (span.start, span.stop)))
            yield TextStream(span, span.tell, plain=plain)
        else:
            yield _unwrap(source, raw, threads, encoding, is_exact, layers)


def with_head(text: TextStream, count: int) -> tuple[bytes, TextStream]:
    """Return the first `count` bytes, and a stream that still begins with them."""
    head = read_exactly(text.stream, count)
    if not text.stream.seekable():
        return head, replace(text, stream=_Prefixed(head, text.stream))
    text.stream.seek(-len(head), io.SEEK_CUR)
    return head, text


def is_plain(source: Source) -> bool:
    """Whether the source's bytes are its text, so that a reader can start at any line."""
    if source.size is None or source.member or family_of(source.path) == "http":
        return False
    with open_bytes(source, Stop()) as raw:
        head = read_exactly(raw, _HEAD_BYTES)
    return not (compression_of(head) or archive_of(head) or _wide_encoding(head))
