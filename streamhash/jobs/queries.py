"""Rows to score or to look up, in any form, as views with the codes that are expected of them."""

from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import fields, replace
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

from streamhash._support.checks import warn
from streamhash._support.files import PathLike, StorageOptions, location
from streamhash._support.progress import progress_bar
from streamhash.errors import InputError, ParseError
from streamhash.features.in_memory import as_rows, batches_from
from streamhash.features.planned.drift import Monitor
from streamhash.formats.reading import Reading
from streamhash.hashing.encoder import CpuEncoder, as_batch, batch_rows
from streamhash.hashing.hasher import MinHasher, differences
from streamhash.hashing.inputs import GivenLabels, Rows
from streamhash.jobs.paths import are_paths, is_path
from streamhash.jobs.pipeline import JobOptions, Pipeline, job_options, total_bytes
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.rows import batch_parts
from streamhash.sources.finding import require_files
from streamhash.sources.progress import names_of, tell_of_lines
from streamhash.sources.source import STDIN
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.dataset import Dataset, open_view, view_of
from streamhash.store.format import METADATA
from streamhash.store.view import View, memory_view

Query: TypeAlias = Dataset | PathLike | Sequence[PathLike] | Rows | Iterable[Mapping[str, Any]]
"""A Dataset, a store's path, files, or rows in memory: anything that `MinHasher.hash` takes, or
where the codes are those of text or of a table, strings, mappings or a data frame."""

_FIXED_SETTINGS = [field.name for field in fields(MinHasher) if field.name != "b"]


class InMemory(NamedTuple):
    """Rows that are never taken for paths, whatever they say."""

    rows: Any


class CodeSpec(Protocol):
    """How codes are made: those that a View has, or those that a Model expects."""

    @property
    def hasher(self) -> MinHasher: ...
    @property
    def reading(self) -> Reading: ...
    @property
    def k(self) -> int: ...
    @property
    def b(self) -> int: ...


def find_store(data: Query, storage_options: StorageOptions) -> Storage | None:
    """The storage of the store that `data` is the path of, if it is one."""
    if is_path(data) and location(data) != STDIN and "?" not in location(data):
        storage = open_storage(data, storage_options)
        with suppress(OSError):
            storage.stamp(METADATA)
            return storage
    return None


def stored_view_of(data: Query, storage_options: StorageOptions) -> View | None:
    if isinstance(data, Dataset):
        return view_of(data)
    storage = find_store(data, storage_options)
    return None if storage is None else open_view(storage)


def with_codes_of(wanted: CodeSpec, view: View) -> View:
    """Return a view with just the wanted codes and bits, or refuse one that lacks them.

    A code of fewer bits is the low end of one with more, so the hashers may differ in b.
    """
    if any(getattr(view.hasher, name) != getattr(wanted.hasher, name) for name in _FIXED_SETTINGS):
        raise InputError(
            f"{view.name} was hashed differently: it has {differences(wanted.hasher, view.hasher)}"
        )
    if view.reading.features != wanted.reading.features:
        raise InputError(
            f"{view.name} was read differently: it has {view.reading}, not {wanted.reading}"
        )
    if view.k < wanted.k or view.b < wanted.b:
        raise InputError(
            f"{view.name} lacks codes: it has k={view.k}, b={view.b}, and k={wanted.k}, "
            f"b={wanted.b} are needed"
        )
    return replace(view, k=wanted.k, b=wanted.b)


def check_readable(path: str, wanted: CodeSpec | None, storage_options: StorageOptions) -> None:
    """Raise now, before any long work, if `coded_parts` could not even start on `path`."""
    if (view := stored_view_of(path, storage_options)) is None:
        require_files(path, storage_options)
    elif wanted:
        with_codes_of(wanted, view)


def _from_text(
    paths: Any,
    wanted: CodeSpec,
    options: JobOptions,
    progress: bool,
    storage_options: StorageOptions,
    gaps: list[int] | None,
    monitor: Monitor | None,
) -> Generator[View]:
    sources = options.find_sources(paths, storage_options, wanted.reading)
    hasher = wanted.hasher
    options, sources = options.with_reading(
        sources, wanted.reading, for_queries=True, monitor=monitor
    )
    pipeline = Pipeline(sources, hasher, options)
    scan = pipeline.scan
    scan.gaps = gaps
    with (
        progress_bar(progress, "reading", total_bytes(sources), "B") as bar,
        closing(pipeline.run()) as batches,
    ):
        for batch in batches:
            yield memory_view(hasher, batch.packed, batch.sizes, batch.targets)
            bar.update(scan.bytes_done - bar.n)
    tell_of_lines(scan.source_progress)
    warn_of_featureless(scan.source_progress)
    if not any(each.rows for each in scan.source_progress):
        raise InputError(f"no rows in {names_of(scan.source_progress)}")


def view_in_memory(hasher: MinHasher, rows: Rows, labels: GivenLabels | None = None) -> View:
    batch = as_batch(hasher, rows, labels)
    wait, sizes = CpuEncoder(hasher).submit(batch)
    return memory_view(hasher, wait(), sizes, batch.targets)


def _without_content(parts: Generator[View]) -> Generator[View]:
    """Warn that texts were taken for paths, and keep those files' content out of errors."""
    warn(
        "each of these strings names a file, so the files are read; for texts use rows=[...] or "
        "predict_one, and for files pathlib.Path"
    )
    try:
        yield from parts
    except InputError as error:
        place = f" at line {error.line:,} of {error.path}" if isinstance(error, ParseError) else ""
        raise InputError(
            f"the strings were taken for paths, and the files cannot be read as rows{place}"
        ) from None


def _from_memory(rows: Any, wanted: CodeSpec, monitor: Monitor | None) -> Generator[View]:
    hasher = wanted.hasher
    encoder = CpuEncoder(wanted.hasher)
    rows = as_rows(rows, wanted.reading)
    batches: Iterable[Any] = [rows]
    if not wanted.reading.is_libsvm:
        batches = batches_from(rows, wanted.reading, monitor)
    for batch in batches:
        for part in batch_parts(as_batch(hasher, batch), batch_rows(hasher)):
            wait, sizes = encoder.submit(part)
            yield memory_view(hasher, wait(), sizes, part.targets)


def coded_parts(
    data: Query,
    wanted: CodeSpec,
    *,
    options: JobOptions | None = None,
    progress: bool = False,
    storage_options: StorageOptions = None,
    gaps: list[int] | None = None,
    monitor: Monitor | None = None,
) -> Generator[View]:
    """Yield the codes of `data` in order, in views of bounded size.

    New rows are hashed in full, and then cut down to the wanted k and b. For each bad record that
    is skipped, `gaps` gets the number of the row that follows it.
    """
    k, b = wanted.k, wanted.b
    takes_texts = wanted.reading.tokens or wanted.reading.format == "vw"
    if (view := stored_view_of(data, storage_options)) is not None:
        parts = with_codes_of(wanted, view).parts()
    elif not isinstance(data, InMemory) and are_paths(
        data, "files or texts" if takes_texts else "paths"
    ):
        parts = _from_text(
            data, wanted, options or job_options(), progress, storage_options, gaps, monitor
        )
        if (
            takes_texts
            and not is_path(data)
            and any(isinstance(each, str) for each in cast("list[Any]", data))
        ):
            parts = _without_content(parts)
    else:
        parts = _from_memory(data.rows if isinstance(data, InMemory) else data, wanted, monitor)
    with closing(parts):
        for part in parts:
            yield replace(part, k=k, b=b)
