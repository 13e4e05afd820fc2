"""A store that will not outlive the process."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from streamhash._support.display import printable
from streamhash._support.files import temporary_folder
from streamhash._support.jit import Array
from streamhash.store.backends.storage import LocalStorage


class TemporaryStorage(LocalStorage):
    """Storage that never waits for the disk, and keeps its first chunks in memory."""

    _durable = False

    def __init__(self, root: Path, capacity: int) -> None:
        super().__init__(root, f"the temporary store {printable(str(root))} (see TMPDIR)")
        self._capacity = capacity
        self._held: dict[str, Array] = {}

    def write(self, key: str, *parts: bytes | memoryview) -> None:
        self._capacity += len(self._held.pop(key, ()))
        size = sum(map(len, parts))
        if "/c/" in key and size <= self._capacity:
            self._held[key] = np.concatenate([np.frombuffer(part, np.uint8) for part in parts])
            self._capacity -= size
        else:
            super().write(key, *parts)

    def load(self, key: str) -> Array:
        return self._held[key] if key in self._held else super().load(key)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        if key in self._held:
            return self._held[key][start:stop].tobytes()
        return super().read(key, start, stop)


@contextmanager
def temporary_storage(capacity: int) -> Iterator[TemporaryStorage]:
    """Yield storage that is removed afterwards, and holds up to `capacity` bytes in memory."""
    with temporary_folder() as folder:
        try:
            yield TemporaryStorage(folder / "codes", capacity)
        except BaseException as error:
            vars(error).pop("__notes__", None)  # there will be nothing to resume
            raise
