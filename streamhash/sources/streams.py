"""The base class of the streams that lie between a file and its text."""

import io
import threading
from typing import Any


class Stream(io.RawIOBase):
    """Something to read from. `readinto` may give less than is asked for, and 0 only at the end."""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        raise NotImplementedError


class SharedFileView(Stream):
    """One thread's own position in a seekable file that others read too, in turns."""

    def __init__(self, file: Any, lock: threading.Lock) -> None:
        self._file, self._lock, self._position = file, lock, 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with self._lock:
            self._file.seek(self._position)
            self._position = int(self._file.seek(offset, whence))
        return self._position

    def readinto(self, buffer: Any) -> int:
        with self._lock:
            self._file.seek(self._position)
            count: int = self._file.readinto(buffer)
        self._position += count
        return count


def read_exactly(stream: Any, count: int) -> bytes:
    """`count` bytes, or fewer only where the stream ends."""
    buffer, filled = memoryview(bytearray(count)), 0
    while filled < count and (received := stream.readinto(buffer[filled:])):
        filled += received
    return bytes(buffer[:filled])
