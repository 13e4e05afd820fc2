"""A source's bytes as they lie in the file, pipe or object."""

import contextlib
import fcntl
import io
import os
import select
import sys
from dataclasses import replace
from typing import Any

from streamhash._support.display import reason
from streamhash._support.files import filesystem, is_url
from streamhash._support.threads import POLL_SECONDS, Stop
from streamhash.errors import InputError
from streamhash.sources.finding import STDIN, Source, remote_stamp

_RETRY_DELAYS = (0.0, 0.5, 2.0, 8.0)
_REMOTE_BLOCK_BYTES = 16 << 20


class Stream(io.RawIOBase):
    """Something to read from. `readinto` may give less than is asked for, and 0 only at the end."""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        raise NotImplementedError


def read_exactly(stream: Any, count: int) -> bytes:
    """`count` bytes, or fewer only where the stream ends."""
    buffer, filled = memoryview(bytearray(count)), 0
    while filled < count and (received := stream.readinto(buffer[filled:])):
        filled += received
    return bytes(buffer[:filled])


class _Pipe(Stream):
    """Waits for data in short steps, so that a silent writer cannot keep a stopped job alive."""

    def __init__(self, file: io.FileIO, stop: Stop, head: bytes = b"") -> None:
        self._file, self._stop, self._position = file, stop, 0
        self._head = io.BytesIO(head)
        self._poll = select.poll()
        self._poll.register(file, select.POLLIN)
        with contextlib.suppress(OSError, AttributeError):  # or it gives 64 KiB at a time
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, 1 << 20)

    def readinto(self, buffer: Any) -> int:
        if given := self._head.readinto(buffer):
            self._position += given
            return given
        while True:
            self._stop.check()
            if self._poll.poll(POLL_SECONDS * 1000):
                count: int | None = self._file.readinto(buffer)
                if count is not None:
                    self._position += count
                    return count

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._file.close()
        super().close()


class _Remote(Stream):
    """An fsspec file that reconnects where it broke off, and never ends short of its size."""

    def __init__(self, source: Source, stop: Stop) -> None:
        self._source, self._stop = source, stop
        self._file: Any = None
        self._position = 0

    def seekable(self) -> bool:
        return self._source.size is not None

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        target = offset + (0, self._position, self._source.size or 0)[whence]
        if target != self._position and self._file is not None:
            if self._file.seekable():
                self._file.seek(target)
            else:
                self._disconnect()
        self._position = target
        return target

    def _connect(self) -> Any:
        source = self._source
        system, path = filesystem(source.path, source.storage_options)
        if source.stamp and remote_stamp(system.info(path)) != source.stamp:
            raise OSError("it changed while it was being read")
        if not source.path.startswith("http"):
            wanted = source.span[1] - source.span[0] if source.span else _REMOTE_BLOCK_BYTES
            file = system.open(path, block_size=min(wanted + (1 << 17), _REMOTE_BLOCK_BYTES))
        elif self._position == 0:  # one request, which also suits servers that know no ranges
            return system.open(path, block_size=0)
        else:
            file = system.open(path, block_size=_REMOTE_BLOCK_BYTES, size=source.size)
        file.seek(self._position)
        return file

    def _read(self, count: int) -> bytes:
        size = self._source.size
        if size is not None and self._position >= size:
            return b""
        if self._file is None:
            self._file = self._connect()
        data: bytes = self._file.read(count)
        if not data and size is not None:
            raise OSError("the connection was closed early")
        return data

    def readinto(self, buffer: Any) -> int:
        failures: list[str] = []
        for delay in _RETRY_DELAYS:
            self._stop.wait(delay)
            self._stop.check()
            try:
                data = self._read(len(buffer))
            except Exception as error:  # each back end has exceptions of its own
                self._disconnect()
                failures.append(reason(error))
                if isinstance(error, ValueError | PermissionError | FileNotFoundError):
                    break
            else:
                buffer[: len(data)] = data
                self._position += len(data)
                return len(data)
        causes = "; then ".join(dict.fromkeys(failures))
        raise OSError(f"the transfer broke off after {self._position:,} bytes: {causes}")

    def _disconnect(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(Exception):
                file.close()

    def close(self) -> None:
        self._disconnect()
        super().close()


def _open_local(source: Source) -> io.FileIO:
    if source.path == STDIN:
        return io.FileIO(sys.stdin.fileno(), closefd=False)
    return io.FileIO(source.path)


def open_raw(source: Source, stop: Stop) -> io.RawIOBase:
    if is_url(source.path):
        return _Remote(source, stop)
    file = source.rest or _open_local(source)
    if source.is_pipe:
        return _Pipe(file, stop, source.head)
    with contextlib.suppress(OSError, AttributeError):  # the system then reads further ahead
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
    return file


def peek(source: Source, count: int) -> tuple[Source, Source]:
    """A pipe's first bytes as a source of their own, and the pipe with those bytes put back."""
    try:
        file = _open_local(source)
        head = read_exactly(_Pipe(io.FileIO(file.fileno(), closefd=False), Stop()), count)
    except OSError as error:
        raise InputError(f"cannot read {source.name}: {reason(error)}") from error
    return replace(source, head=head, rest=io.FileIO(os.devnull)), replace(
        source, head=head, rest=file
    )
