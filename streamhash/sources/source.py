"""One file, pipe or URL that a job reads, and the base of the streams that lead to its text."""

import io
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from streamhash._support.files import StorageOptions, is_url

STDIN = "-"
MEMBER_SEPARATOR = "::"


@dataclass(frozen=True)
class Source:
    """One file, pipe or URL. A pipe has no `size`; `stamp` changes when a file is rewritten."""

    name: str
    path: str
    size: int | None = None
    stamp: str | None = None
    member: str | None = None  # of an archive, or a workbook's sheet
    span: tuple[int, int] | None = None  # only the lines that start in this range of bytes
    partitions: tuple[tuple[str, str], ...] = ()  # from folders like `lang=en` on the way to it
    typed_partitions: tuple[tuple[str, Any], ...] = ()  # the same as Arrow's scalars, from a log
    table_format: str | None = None  # of the table whose log lists the file
    columns: frozenset[str] | None = None  # that table's, if the file has others besides
    open_copy: Callable[[], io.RawIOBase] | None = None  # which has the rows as that log has them
    storage_options: StorageOptions = field(default=None, repr=False)
    head: bytes = field(default=b"", repr=False)  # what has been taken from a pipe already
    rest: io.FileIO | None = field(default=None, repr=False)  # that pipe, which must stay open

    @property
    def is_pipe(self) -> bool:
        return self.size is None and not is_url(self.path)

    @property
    def own_bytes(self) -> int | None:
        """The size of its span, or else of the whole file."""
        return self.span[1] - self.span[0] if self.span else self.size


class Stream(io.RawIOBase):
    """Something to read from. `readinto` may give less than is asked for, and 0 only at the end."""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        raise NotImplementedError


class SharedFileView(Stream):
    """One thread's own position in a seekable file that others read too, in turns."""

    def __init__(self, file: Any, lock: threading.Lock) -> None:
        self._file = file
        self._lock = lock
        self._position = 0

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
