"""Where a store's files lie: a local folder or anything that fsspec reaches.

Keys are relative paths. A missing key raises FileNotFoundError, and other failures OSError.
"""

import fcntl
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import reason
from streamhash._support.files import (
    PathLike,
    StorageOptions,
    display_name,
    filesystem,
    is_url,
    location,
    replacing,
    sync_folder,
)
from streamhash._support.jit import Array
from streamhash.errors import StoreError, UsageError
from streamhash.store.mapping import map_file


class Storage(ABC):
    name: str

    @abstractmethod
    def child(self, key: str) -> "Storage": ...

    @abstractmethod
    def load(self, key: str) -> Array:
        """A file's bytes, mapped if they can be."""

    @abstractmethod
    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes: ...

    @abstractmethod
    def stamp(self, key: str) -> object:
        """Something cheap to get that changes when the file is replaced."""

    @abstractmethod
    def files(self, folder: str = "") -> Iterator[str]:
        """All the files below a folder."""

    @abstractmethod
    def write(self, key: str, *parts: bytes | memoryview) -> None:
        """Create or replace a file in one step."""

    @abstractmethod
    def move(self, key: str, target: str) -> None: ...

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it is there."""

    @abstractmethod
    def sync(self) -> None:
        """Make what was written and moved survive a power cut."""

    @abstractmethod
    def lock(self) -> AbstractContextManager[None]:
        """Keep other writers out, where that is possible."""


class LocalStorage(Storage):
    _durable = True

    def __init__(self, root: Path, name: str) -> None:
        self.name, self._root = name, root
        self._unsynced: set[Path] = set()

    def child(self, key: str) -> "LocalStorage":
        return LocalStorage(self._root / key, f"{self.name}/{key}")

    def load(self, key: str) -> Array:
        return map_file(self._root / key)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with (self._root / key).open("rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def stamp(self, key: str) -> object:
        status = (self._root / key).stat()
        return status.st_ino, status.st_mtime_ns, status.st_size

    def files(self, folder: str = "") -> Iterator[str]:
        for parent, _, files in os.walk(self._root / folder):
            yield from (str(Path(parent, file).relative_to(self._root)) for file in files)

    def _place(self, key: str) -> Path:
        path = self._root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        self._unsynced.update(path.parents[: key.count("/") + 2])
        return path

    def write(self, key: str, *parts: bytes | memoryview) -> None:
        with replacing(self._place(key), self._durable) as file:
            file.writelines(parts)

    def move(self, key: str, target: str) -> None:
        (self._root / key).replace(self._place(target))

    def remove(self, key: str) -> None:
        path = self._root / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
            return
        path.unlink(missing_ok=True)
        with suppress(OSError):  # folders go with their last file, as in an object store
            for parent in path.parents[: key.count("/")]:
                parent.rmdir()

    def sync(self) -> None:
        while self._durable and self._unsynced:
            with suppress(FileNotFoundError, PermissionError):
                sync_folder(self._unsynced.pop())

    @contextmanager
    def lock(self) -> Iterator[None]:
        """An advisory lock on the folder itself, which the system drops when its holder dies."""
        created = not self._root.exists()
        if not created and not self._root.is_dir():
            raise StoreError(f"{self.name} exists and is not a streamhash store; it was left alone")
        self._root.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._root, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                created = False
                raise StoreError(f"{self.name} is in use by another writer") from None
            except OSError as error:
                warn(f"cannot lock {self.name} ({reason(error)}); make sure it has only one writer")
            yield
        finally:
            if created:
                with suppress(OSError):  # succeeds only if nothing was kept
                    self._root.rmdir()
            os.close(descriptor)


class RemoteStorage(Storage):
    def __init__(self, url: str, options: StorageOptions) -> None:
        self.name = display_name(url)
        self._url, self._options = url.rstrip("/"), options
        self._system, self._root = filesystem(self._url, options)

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteStorage, (self._url, self._options)

    def _call(self, method: str, key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return getattr(self._system, method)(f"{self._root}/{key}".rstrip("/"), *args, **kwargs)
        except OSError:
            raise
        except Exception as error:  # each back end has exceptions of its own
            raise OSError(reason(error)) from error

    def child(self, key: str) -> "RemoteStorage":
        return RemoteStorage(f"{self._url}/{key}", self._options)

    def load(self, key: str) -> Array:
        return np.frombuffer(self.read(key), np.uint8)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        return bytes(self._call("cat_file", key, start=start or None, end=stop))

    def stamp(self, key: str) -> object:
        return self._call("info", key)

    def files(self, folder: str = "") -> Iterator[str]:
        with suppress(FileNotFoundError):
            yield from (path.removeprefix(self._root + "/") for path in self._call("find", folder))

    def write(self, key: str, *parts: bytes | memoryview) -> None:
        self._call("pipe_file", key, b"".join(parts))

    def move(self, key: str, target: str) -> None:
        self._call("cp_file", key, f"{self._root}/{target}")
        self._call("rm_file", key)

    def remove(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._call("rm", key, recursive=True)

    def sync(self) -> None:
        """An object is durable once its upload is acknowledged."""

    def lock(self) -> AbstractContextManager[None]:
        if self._url.startswith("http"):
            raise UsageError(f"a store cannot be written over HTTP: {self.name}")
        return nullcontext()


def open_storage(path: PathLike, options: StorageOptions = None) -> Storage:
    name = location(path)
    if name == "-":
        raise UsageError("a store is a folder, so it cannot be standard input or output")
    if is_url(name):
        return RemoteStorage(name, options)
    return LocalStorage(Path(name).absolute(), display_name(name))


@contextmanager
def store_errors(action: str, storage: Storage) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"cannot {action} {storage.name}: {reason(error)}") from error
