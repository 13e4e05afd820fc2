"""A nameless temporary file for what does not fit in memory."""

import mmap
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.display import printable, reason
from streamhash._support.jit import Array
from streamhash.errors import SetupError


class SpillEntry(NamedTuple):
    """Where a pickled item lies in a spill file."""

    position: int
    size: int


class SpillFile:
    """A temporary file with positional reads and writes. One thread may write while others read."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0, prefix="streamhash-")  # noqa: SIM115
        self.size = 0

    def close(self) -> None:
        self._file.close()

    def fileno(self) -> int:
        return self._file.fileno()

    def write(self, data: bytes | Array, position: int | None = None) -> int:
        """Write at `position`, or by default at the end. Return the position."""
        start = position = self.size if position is None else position
        rest = np.frombuffer(data, np.uint8).data if len(data) else b""
        try:
            while rest:
                count = os.pwrite(self._file.fileno(), rest, position)
                rest, position = rest[count:], position + count
        except OSError as error:
            folder = printable(tempfile.gettempdir())
            raise SetupError(
                f"cannot write a temporary file in {folder}: {reason(error)}; "
                "TMPDIR can name another folder"
            ) from error
        self.size = max(self.size, position)
        return start

    def read_into(self, target: Array, position: int) -> Array:
        rest = target.reshape(-1).view(np.uint8).data
        while rest:
            count = os.preadv(self._file.fileno(), [rest], position)
            assert count, "only what was written is read"
            rest, position = rest[count:], position + count
        return target

    def read(self, position: int, size: int) -> bytes:
        return self.read_into(np.empty(size, np.uint8), position).tobytes()

    @contextmanager
    def mapped(self, dtype: DTypeLike) -> Iterator[Array]:
        """Yield all that was written as an array, whose pages take memory only meanwhile."""
        if not self.size:
            yield np.frombuffer(b"", dtype)
            return
        pages = mmap.mmap(self._file.fileno(), self.size, access=mmap.ACCESS_READ)
        try:
            yield np.frombuffer(pages, dtype)
        finally:
            pages.madvise(mmap.MADV_DONTNEED)

    def put(self, item: Any) -> SpillEntry:
        data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        return SpillEntry(self.write(data), len(data))

    def get(self, entry: SpillEntry) -> Any:
        return pickle.loads(self.read(*entry))
