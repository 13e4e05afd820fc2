"""Rows to score or to look up, in any form, as views with the codes that are expected of them."""

import os
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, TypeAlias, TypeGuard

from streamhash._support.files import PathLike, StorageOptions, location
from streamhash._support.progress import progress_bar
from streamhash.errors import InputError
from streamhash.formats.remarks import report_featureless
from streamhash.hashing.encoder import CpuEncoder, as_batch, batch_rows
from streamhash.hashing.hasher import MinHasher, differences
from streamhash.hashing.inputs import GivenLabels, Rows
from streamhash.jobs.pipeline import Options, Pipeline, job_options, total_bytes
from streamhash.rows import batch_parts
from streamhash.sources.finding import STDIN, find_sources
from streamhash.sources.tally import names_of, report_lines
from streamhash.store.dataset import Dataset, open_view, view_of
from streamhash.store.format import METADATA
from streamhash.store.storage import open_storage
from streamhash.store.view import View, memory_view

Query: TypeAlias = Dataset | PathLike | Sequence[PathLike] | Rows
"""A Dataset, a store's path, LibSVM paths, or anything that `MinHasher.hash` takes."""


def _is_path(data: object) -> TypeGuard[PathLike]:
    return isinstance(data, str | os.PathLike)


def stored_view_of(data: Query, storage_options: StorageOptions) -> View | None:
    if isinstance(data, Dataset):
        return view_of(data)
    if _is_path(data) and location(data) != STDIN and "?" not in location(data):
        storage = open_storage(data, storage_options)
        with suppress(OSError):
            storage.stamp(METADATA)
            return open_view(storage)
    return None


def _require_hasher(view: View, hasher: MinHasher) -> None:
    if view.hasher != hasher:
        raise InputError(
            f"{view.name} was hashed differently: it has {differences(hasher, view.hasher)}"
        )


def check_readable(path: str, hasher: MinHasher | None, storage_options: StorageOptions) -> None:
    """Raise now what `coded_parts` would raise at once."""
    if (view := stored_view_of(path, storage_options)) is None:
        find_sources(path, storage_options)
    elif hasher:
        _require_hasher(view, hasher)


def _from_text(
    paths: Any, hasher: MinHasher, options: Options, progress: bool, storage_options: StorageOptions
) -> Generator[View]:
    sources = find_sources(paths, storage_options)
    pipeline = Pipeline(sources, hasher, options)
    scan = pipeline.scan
    with (
        progress_bar(progress, "reading", total_bytes(sources), "B") as bar,
        closing(pipeline.run()) as batches,
    ):
        for batch in batches:
            yield memory_view(hasher, batch.packed, batch.sizes, batch.targets)
            bar.update(scan.bytes_done - bar.n)
    report_lines(scan.tallies)
    report_featureless(scan.tallies)
    if not any(tally.rows for tally in scan.tallies):
        raise InputError(f"no rows in {names_of(scan.tallies)}")


def view_in_memory(hasher: MinHasher, rows: Rows, labels: GivenLabels | None = None) -> View:
    batch = as_batch(hasher, rows, labels)
    wait, sizes = CpuEncoder(hasher).submit(batch)
    return memory_view(hasher, wait(), sizes, batch.targets)


def _from_memory(rows: Any, hasher: MinHasher) -> Generator[View]:
    encoder = CpuEncoder(hasher)
    for part in batch_parts(as_batch(hasher, rows), batch_rows(hasher)):
        wait, sizes = encoder.submit(part)
        yield memory_view(hasher, wait(), sizes, part.targets)


def coded_parts(
    data: Query,
    hasher: MinHasher,
    k: int,
    b: int,
    *,
    options: Options | None = None,
    progress: bool = False,
    storage_options: StorageOptions = None,
) -> Generator[View]:
    """`data` in order, in parts of bounded size. New rows are hashed in full and then selected."""
    if (view := stored_view_of(data, storage_options)) is not None:
        _require_hasher(view, hasher)
        if view.k < k or view.b < b:
            raise InputError(
                f"a view of k={view.k}, b={view.b} lacks codes: k={k}, b={b} are needed"
            )
        parts = view.parts()
    elif _is_path(data) or (isinstance(data, list | tuple) and data and all(map(_is_path, data))):
        parts = _from_text(data, hasher, options or job_options(), progress, storage_options)
    else:
        parts = _from_memory(data, hasher)
    with closing(parts):
        for part in parts:
            yield replace(part, k=k, b=b)
