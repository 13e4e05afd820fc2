"""Opening the raw bytes of a file, a pipe or an object."""

import contextlib
import fcntl
import io
import os
import select
import shutil
import sys
import tempfile
import weakref
from dataclasses import replace
from typing import Any

from streamhash._support.display import reason
from streamhash._support.files import is_url
from streamhash._support.remote import family_of
from streamhash._support.threads import POLL_SECONDS, Stop
from streamhash.errors import InputError
from streamhash.sources.downloads import RemoteObject, WebPage
from streamhash.sources.listing import local_stamp
from streamhash.sources.source import STDIN, Source, Stream, read_exactly


class _Pipe(Stream):
    """A pipe that waits in short steps, so that a silent writer cannot keep a stopped job alive."""

    def __init__(self, file: io.FileIO, stop: Stop, head: bytes = b"") -> None:
        self._file, self._stop, self._position = file, stop, 0
        self._head = io.BytesIO(head)
        with contextlib.suppress(OSError, AttributeError):  # or it gives 64 KiB at a time
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, 1 << 20)

    def _is_ready(self) -> bool:
        try:  # not `poll`, which on macOS does not see a named pipe end
            return bool(select.select([self._file], [], [], POLL_SECONDS)[0])
        except ValueError:  # the descriptor is beyond its reach, so the read itself must wait
            return True

    def readinto(self, buffer: Any) -> int:
        if given := self._head.readinto(buffer):
            self._position += given
            return given
        while True:
            self._stop.check()
            if self._is_ready():
                count: int | None = self._file.readinto(buffer)
                if count is not None:
                    self._position += count
                    return count

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._file.close()
        super().close()


class SharedFile(io.RawIOBase):
    """A reader of `size` bytes of an open file from `start` on, with a position of its own."""

    def __init__(self, descriptor: int, size: int, start: int = 0) -> None:
        self._descriptor = descriptor
        self._size = size
        self._start = start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer).cast("B")[: max(self._size - self._position, 0)]
        count = os.preadv(self._descriptor, [room], self._start + self._position)
        self._position += count
        return count


def _open_local(source: Source) -> io.FileIO:
    if source.path == STDIN:
        return io.FileIO(sys.stdin.fileno(), closefd=False)
    file = io.FileIO(source.path)
    size_and_time = local_stamp(os.fstat(file.fileno())).split(":")[:2]
    if source.stamp and source.stamp.split(":")[:2] != size_and_time:
        file.close()  # what was settled from the old content may not hold for the new
        raise OSError("the file has changed since the job began")
    return file


def open_raw(source: Source, stop: Stop) -> io.RawIOBase:
    if source.open_copy:
        return source.open_copy()
    if is_url(source.path):
        return (WebPage if family_of(source.path) == "http" else RemoteObject)(source, stop)
    if source.is_pipe:
        return _Pipe(source.rest or _open_local(source), stop, source.head)
    if source.rest:
        return SharedFile(source.rest.fileno(), source.size or 0)
    file = _open_local(source)
    with contextlib.suppress(OSError, AttributeError):  # the system then reads further ahead
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
    return file


def read_whole(source: Source) -> bytes:
    """Return all the bytes of a small file."""
    try:
        with open_raw(source, Stop()) as file:
            return file.readall()
    except OSError as error:
        raise InputError(f"cannot read {source.name}: {reason(error)}") from error


def peek(source: Source, count: int) -> tuple[Source, Source]:
    """Return a pipe's first bytes as a source, and the pipe with those bytes put back."""
    try:
        file = source.rest or _open_local(source)
        pipe = _Pipe(io.FileIO(file.fileno(), closefd=False), Stop())
        head = source.head + read_exactly(pipe, max(count - len(source.head), 0))
    except OSError as error:
        raise InputError(f"cannot read {source.name}: {reason(error)}") from error
    first = replace(source, head=head, rest=io.FileIO(os.devnull))
    return first, replace(source, head=head, rest=file)


def spooled(source: Source) -> Source:
    """Copy a pipe to a nameless temporary file, which lasts as long as the returned source."""
    with tempfile.TemporaryFile() as file, open_raw(source, Stop()) as pipe:
        shutil.copyfileobj(pipe, file)
        descriptor, size = os.dup(file.fileno()), file.tell()
    keeper = io.FileIO(descriptor, closefd=False)
    weakref.finalize(keeper, os.close, descriptor)
    return replace(source, size=size, head=b"", rest=keeper)
