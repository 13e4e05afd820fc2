"""Opening what `train` is given as a view: a Dataset, a store's path, or files that it hashes."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from streamhash._support.files import PathLike, StorageOptions
from streamhash.errors import UsageError
from streamhash.features.sample import SAMPLE_BYTES
from streamhash.hashing.hasher import differences
from streamhash.jobs.pipeline import JobOptions
from streamhash.jobs.queries import stored_view_of
from streamhash.jobs.sampling import sample_rows
from streamhash.jobs.stores import hash_sources
from streamhash.learn.model.choice import Trial
from streamhash.learn.model.model import Model
from streamhash.learn.selection.coding import Coding, choose_coding
from streamhash.learn.selection.hasher import GivenHasher
from streamhash.learn.settings import Settings
from streamhash.sources.progress import names_of
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.backends.temporary import temporary_storage
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.transaction import stored_hasher, stored_reading
from streamhash.store.view import View

_HELD_BYTES = 192 << 20  # of a temporary store, where that is a small part of the budget


@dataclass(frozen=True)
class HashingOptions:
    """How files are to be hashed."""

    given_hasher: GivenHasher = field(default_factory=GivenHasher)
    store: PathLike | None = None
    options: JobOptions = field(default_factory=JobOptions)
    progress: bool = False
    storage_options: StorageOptions = None


def input_list(data: object) -> list[Any]:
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


def _selected(view: View, hashing: HashingOptions) -> View:
    """Return the view with the k and b that were asked for. Its other settings cannot change."""
    if hashing.store is not None:
        raise UsageError(f"{view.name} is a store already, so there are no new codes to keep")
    given = dict(hashing.given_hasher.given)
    k, b = given.pop("k", None), given.pop("b", None)
    wanted = replace(hashing.given_hasher, given=given).applied_to(view.hasher)
    if found := differences(wanted, view.hasher):
        raise UsageError(f"{view.name} was hashed with {found}; train from its files instead")
    return view_of(Dataset(view).select(k, b))


def stored_input(paths: list[Any], hashing: HashingOptions) -> View | None:
    """Return the view, if the input is a Dataset or a store."""
    view = stored_view_of(paths[0], hashing.storage_options) if len(paths) == 1 else None
    return None if view is None else _selected(view, hashing)


def coding_of(
    paths: list[Any],
    hashing: HashingOptions,
    settings: Settings,
    trials: list[Trial],
    init: Model | None = None,
) -> Coding:
    """Settle how the files are hashed. An `init` model or a store of the same job decides that."""
    options = hashing.options
    sources = hashing.options.find_sources(
        paths, hashing.storage_options, init.reading if init else None
    )
    if settings.client is not None and hashing.store is None:
        raise UsageError(
            "on a cluster the files' codes need a place that every worker can reach; "
            "name one with --store (store=...)"
        )
    if init:
        options, sources = options.with_reading(sources, init.reading)
        if any(each.is_pipe for each in sources):
            return Coding(options, sources, init.hasher)
        sample, share, _ = sample_rows(sources, options.scan, SAMPLE_BYTES)
        return Coding(options, sources, init.hasher, None, len(sample) / share)
    if hashing.store is not None:
        storage = open_storage(hashing.store, hashing.storage_options)
        if hasher := stored_hasher(storage, "resume"):
            options, sources = options.with_reading(sources, stored_reading(storage, "resume"))
            return Coding(options, sources, hashing.given_hasher.applied_to(hasher))
    return choose_coding(sources, options, hashing.given_hasher, settings, trials, needs_label=True)


@contextmanager
def hashed_input(coding: Coding, hashing: HashingOptions, settings: Settings) -> Iterator[View]:
    """Yield the files' codes, which are temporary unless a store is named."""
    storage: Storage
    with ExitStack() as stack:
        if hashing.store is None:
            in_memory_bytes = _HELD_BYTES if settings.memory >= 16 * _HELD_BYTES else 0
            storage = stack.enter_context(temporary_storage(in_memory_bytes))
        else:
            storage = open_storage(hashing.store, hashing.storage_options)
        options, sources, hasher, _, _ = coding
        hashed = hash_sources(
            sources, storage, hasher, "resume", options, hashing.progress, settings.client
        )
        yield replace(view_of(hashed), name=names_of(sources))
