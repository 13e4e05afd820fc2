"""Checks that nothing else is written into a store, and that no store overwrites its own input."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from streamhash._support.files import display_name
from streamhash.errors import StoreError, UsageError
from streamhash.store.backends.storage import LocalStorage, Storage
from streamhash.store.format import ARRAYS, METADATA, read_manifest


def _is_store(folder: Path) -> bool:
    try:
        with suppress(OSError):
            return read_manifest(LocalStorage(folder, "")) is not None
    except StoreError:  # damaged, or of a newer format
        return True
    return False


def enclosing_store(path: Path) -> Path | None:
    return next(filter(_is_store, path.resolve().parents), None)


def _is_own(path: Path, store: Path) -> bool:
    """Whether a path in a store is the store's to write and to remove."""
    first = path.resolve().relative_to(store).parts[0]
    return first in (METADATA, *ARRAYS) or first.startswith(".")


def refuse_part_of_a_store(path: Path) -> None:
    if (store := enclosing_store(path)) and _is_own(path, store):
        raise UsageError(f"{display_name(str(path))} is part of a store; it was left alone")


def check_place(storage: Storage, inputs: Iterable[str] = ()) -> None:
    if not isinstance(storage, LocalStorage):
        return
    root = storage.folder.resolve()
    if store := enclosing_store(root):
        raise UsageError(
            f"the output {storage.name} is inside the store {display_name(str(store))}"
        )
    for path in map(Path, inputs):
        if path.resolve().parent.is_relative_to(root):
            refuse_part_of_a_store(path)
