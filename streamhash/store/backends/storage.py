"""Where a store's files lie: a local folder or anything that fsspec reaches.

Keys are relative paths. A missing key raises FileNotFoundError, and other failures OSError.
"""

import os
import shutil
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamhash._support.display import reason
from streamhash._support.files import (
    PathLike,
    StorageOptions,
    display_name,
    is_url,
    location,
    replacing,
    sync_folder,
)
from streamhash._support.jit import Array
from streamhash._support.remote import family_of, filesystem, is_folder_marker, remote_reason
from streamhash.errors import StoreError, UsageError
from streamhash.store.backends.locks import lease, lock_file, system_lock
from streamhash.store.backends.memory_map import map_file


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
        """Return something that is cheap to get, and changes when the file is replaced."""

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
    def lock(self, check_place: Callable[[], None]) -> AbstractContextManager[None]:
        """Keep other writers out. `check_place` may refuse the place before anything is written."""


class LocalStorage(Storage):
    _durable = True

    def __init__(self, root: Path, name: str) -> None:
        self.name, self._root = name, root
        self._unsynced: set[Path] = set()

    @property
    def folder(self) -> Path:
        return self._root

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
    def lock(self, check_place: Callable[[], None]) -> Iterator[None]:
        created = not self._root.exists()
        if not created and not self._root.is_dir():
            raise StoreError(f"{self.name} exists and is not a streamhash store; it was left alone")
        self._root.mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            held.enter_context(system_lock(self._root, os.O_RDONLY, self.name))
            if created:
                held.callback(self._remove_if_empty)
            check_place()
            held.enter_context(lock_file(self._root, self.name))
            yield

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            self._root.rmdir()


class RemoteStorage(Storage):
    def __init__(self, url: str, options: StorageOptions) -> None:
        self.name = display_name(url)
        self._url, self._options = url.rstrip("/"), options
        self._system, self._root = filesystem(self._url, options)
        self._displaced = threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteStorage, (self._url, self._options)

    def _call(self, method: str, key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return getattr(self._system, method)(f"{self._root}/{key}".rstrip("/"), *args, **kwargs)
        except Exception as error:  # each back end has its own, whose text may hold a secret
            kind = (
                type(error) if isinstance(error, FileNotFoundError | FileExistsError) else OSError
            )
            failure = kind(remote_reason(error))
        raise failure

    def child(self, key: str) -> "RemoteStorage":
        child = RemoteStorage(f"{self._url}/{key}", self._options)
        child._displaced = self._displaced
        return child

    def load(self, key: str) -> Array:
        return np.frombuffer(self.read(key), np.uint8)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        return bytes(self._call("cat_file", key, start=start or None, end=stop))

    def stamp(self, key: str) -> object:
        return self._call("info", key)

    def files(self, folder: str = "") -> Iterator[str]:
        with suppress(FileNotFoundError):
            for path, info in self._call("find", folder, detail=True).items():
                if not is_folder_marker(path, info) and path != self._root:
                    yield path.removeprefix(self._root + "/")
                elif path == self._root and info.get("size"):
                    yield path  # an object in the store's place

    def write(self, key: str, *parts: bytes | memoryview) -> None:
        if self._displaced.is_set():
            raise StoreError(f"{self.name} was taken over by another writer")
        self._call("pipe_file", key, b"".join(parts))

    def create(self, key: str, content: bytes) -> bool:
        """Write unless the key exists: in one step, where the store has conditional writes."""
        try:
            self._call("pipe_file", key, content, mode="create")
        except OSError:
            with suppress(FileNotFoundError):
                return self.read(key) == content
            self.write(key, content)
        return True

    def move(self, key: str, target: str) -> None:
        self._call("cp_file", key, f"{self._root}/{target}")
        self._call("rm_file", key)

    def remove(self, key: str) -> None:
        """Remove objects one by one, since fsspec's `rm` takes a name like `q[1]` for a glob."""
        for path in list(self.files(key)):
            with suppress(FileNotFoundError):
                self._call("rm_file", path)

    def sync(self) -> None:
        """Do nothing: an object is durable once its upload is acknowledged."""

    def lock(self, check_place: Callable[[], None]) -> AbstractContextManager[None]:
        if family_of(self._url) == "http":
            raise UsageError(f"a store cannot be written over HTTP: {self.name}")
        check_place()
        self._displaced.clear()
        return lease(self, self._displaced)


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
