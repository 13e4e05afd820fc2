"""What `train` is given, as a view: a Dataset, a store's path, or files that it hashes."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from streamhash._support.files import PathLike, StorageOptions
from streamhash.errors import UsageError
from streamhash.jobs.pipeline import Options
from streamhash.jobs.queries import stored_view_of
from streamhash.jobs.stores import hash_sources
from streamhash.learn.hashers import choose_hasher
from streamhash.sources.finding import find_sources
from streamhash.sources.tally import names_of
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.scratch import scratch_storage
from streamhash.store.storage import Storage, open_storage
from streamhash.store.transaction import stored_hasher
from streamhash.store.view import View

_HELD_BYTES = 192 << 20  # of a temporary store, where that is a small part of the budget


@dataclass(frozen=True)
class Hashing:
    """How files are to be hashed. `given` has those of the hasher's settings that are settled."""

    given: Mapping[str, Any] = field(default_factory=dict)
    store: PathLike | None = None
    options: Options = field(default_factory=Options)
    progress: bool = False
    storage_options: StorageOptions = None


def listed(data: object) -> list[Any]:
    paths = [data] if isinstance(data, str | os.PathLike | Dataset) else data
    paths = list(paths) if isinstance(paths, Iterator) else paths
    if not isinstance(paths, list | tuple) or not all(
        isinstance(path, str | os.PathLike | Dataset) for path in paths
    ):
        raise UsageError(
            f"train takes a Dataset, a store's path or data files, not {type(data).__name__}; for "
            "rows in memory use train(hash_batches(X, path, labels=y)), or MinHashClassifier "
            "from streamhash.sklearn"
        )
    return list(paths)


def _selected(view: View, hashing: Hashing) -> View:
    """A store's codes are made already: only fewer of them can be asked for."""
    if hashing.store is not None:
        raise UsageError(f"{view.name} is a store already, so there are no new codes to keep")
    others = {name: value for name, value in hashing.given.items() if name not in ("k", "b")}
    if any(asdict(view.hasher)[name] != value for name, value in others.items()):
        wanted = ", ".join(f"{name}={value!r}" for name, value in others.items())
        raise UsageError(f"{view.name} was not hashed with {wanted}; train from its files instead")
    return view_of(Dataset(view).select(hashing.given.get("k"), hashing.given.get("b")))


@contextmanager
def opened(paths: list[Any], hashing: Hashing, memory: int) -> Iterator[tuple[View, bool]]:
    """The view, and whether it was hashed just now. A store of the same job is used again."""
    if len(paths) == 1 and (view := stored_view_of(paths[0], hashing.storage_options)) is not None:
        yield _selected(view, hashing), False
        return
    sources = find_sources(paths, hashing.storage_options)
    storage: Storage
    with ExitStack() as stack:
        if hashing.store is None:
            room = _HELD_BYTES if memory >= 16 * _HELD_BYTES else 0
            storage, hasher = stack.enter_context(scratch_storage(room)), None
        else:
            storage = open_storage(hashing.store, hashing.storage_options)
            hasher = stored_hasher(storage, "resume")
        if hasher:
            hasher = replace(hasher, **hashing.given)
        else:
            hasher, sources = choose_hasher(sources, hashing.options.scan, hashing.given)
        hashed = hash_sources(sources, storage, hasher, "resume", hashing.options, hashing.progress)
        yield replace(view_of(hashed), name=names_of(sources)), True
