"""The public way from files to a store, which may first have to choose a table's features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from streamhash._support.files import PathLike, StorageOptions
from streamhash.errors import UsageError
from streamhash.features.inference.columns import Purpose, asks_for_plan
from streamhash.features.planned.kinds import note_kinds
from streamhash.formats.columns import column_key
from streamhash.formats.reading import ROLE_OPTIONS, ReadingOptions
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import JobOptions, job_options
from streamhash.jobs.stores import hash_sources
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Inputs
from streamhash.sources.source import Source
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.dataset import Dataset
from streamhash.store.transaction import stored_hasher, stored_reading

if TYPE_CHECKING:
    from distributed import Client


def hash_files(
    inputs: Inputs,
    output: PathLike,
    hasher: MinHasher | None = None,
    *,
    k: int | None = None,
    b: int | None = None,
    mode: str = "create",
    on_error: str = "raise",
    threads: int | None = None,
    device: str = "cpu",
    progress: bool = False,
    client: "Client | None" = None,
    storage_options: StorageOptions = None,
    max_line_bytes: int | str = MAX_LINE_BYTES,
    max_features: int = MAX_FEATURES,
    label_weights: bool = False,
    **reading: Unpack[ReadingOptions],
) -> Dataset:
    """Hash data files into a store.

    Parameters
    ----------
    inputs : path or iterable of paths
        Files, folders, globs, URLs or "-", in order. They are LibSVM, text or tables.
    output : path
        The store's path or URL.
    hasher : MinHasher, optional
        By default it is the store's own when appending or resuming, and else `MinHasher()`, or
        for binned features one of the sparse scheme.
    k, b : int, optional
        Short for `hasher=MinHasher(k=k, b=b)`, so they cannot be given beside a hasher.
    mode : {"create", "overwrite", "append", "resume"}, default="create"
        What to do if the store exists. "create" refuses it.
    on_error : {"raise", "skip"}, default="raise"
        Whether a bad line stops the job, or is skipped and counted in a warning.
    threads : int, optional
        The workers that parse and hash. By default there is one for each core or Dask task.
    device : {"cpu", "gpu"}, default="cpu"
        Where to hash. The codes are the same.
    progress : bool, default=False
        Show a progress bar on standard error.
    client : distributed.Client, optional
        A Dask cluster whose workers do the job.
    storage_options : mapping, optional
        Options for fsspec, where a path is a URL.
    max_line_bytes : int or str, default=256 MiB
        The longest line or record to accept.
    max_features : int, default=100_000_000
        The most features that interactions may give one row.
    label_weights : bool, default=False
        Let LibSVM rows begin with `label:weight`. Training then uses those weights.
    **reading
        `text`, `label` and `id` name columns, as do the lists `ignore` and `categorical`. `tokens`
        is like "words:1-2" or "chars:5". `format`, `header`, `delimiter`, `decimal`, `quotes` and
        `encoding` override what is detected. With `named_labels=True`, labels like "3.10" and "NA"
        stand as they are written, and `day_first` settles dates like 3/2/2024. For a table,
        `features` is "plain" or "binned", `columns` maps names to kinds, and `crosses` lists pairs
        or triples of names. `time`, `group` and `weight_column` name columns that are kept for
        `train`. The store remembers them all.

    Returns
    -------
    Dataset
        All the rows of the store, with the job's `timings`.

    Raises
    ------
    ValueError
        If an argument is out of range, or contradicts another.
    ParseError
        At a bad line, unless `on_error="skip"`. `mode="resume"` continues once it is mended.
    StreamHashError
        If an input cannot be read, or the store cannot be written.

    Examples
    --------
    >>> data = sh.hash_files("train.svm", "train.zarr", k=200, b=16)
    >>> data.codes().shape
    (300, 200)
    >>> len(sh.hash_files("test.svm", "train.zarr", mode="append"))
    600
    """
    options = job_options(
        on_error=on_error,
        threads=threads or (None if client is None else 1),  # for each of a cluster's tasks
        device=device,
        max_line_bytes=max_line_bytes,
        max_features=max_features,
        label_weights=label_weights,
        **reading,
    )
    if hasher is not None and not isinstance(hasher, MinHasher):
        raise UsageError(f"hasher must be a MinHasher, not {hasher!r}")
    shape: dict[str, Any] = {name: size for name, size in [("k", k), ("b", b)] if size is not None}
    if shape:
        if hasher is not None:
            raise UsageError("pass either a hasher or k= and b=, which are short for one")
        hasher = MinHasher(**shape)
    storage = open_storage(output, storage_options)
    options, sources, hasher = settle_coding(
        inputs, storage, hasher, mode, options, storage_options
    )
    return hash_sources(sources, storage, hasher, mode, options, progress, client)


def settle_coding(
    inputs: Inputs,
    storage: Storage,
    hasher: MinHasher | Mapping[str, Any] | None,
    mode: str,
    options: JobOptions,
    storage_options: StorageOptions,
    *,
    is_auto: bool = False,
    standardize: bool | None = None,
) -> tuple[JobOptions, list[Source], MinHasher]:
    """Return a job's options with the reading, its sources and its hasher.

    `hasher` may be just some settings. Only where one `is_auto` or a table is to have a plan are
    the others chosen on a sample: otherwise they are the store's own, or the defaults.
    """
    known = stored_reading(storage, mode)
    stored = stored_hasher(storage, mode)
    sources = options.find_sources(inputs, storage_options, known)
    for name in ROLE_OPTIONS if known else ():
        if (column := options.given.get(name)) and column_key(column) != getattr(known, name):
            raise UsageError(f"{storage.name} has not kept the column {column!r} of its other rows")
    wants_plan = asks_for_plan(options.given, Purpose())
    if not (is_auto or standardize is not None or (wants_plan and not stored)):
        if not isinstance(hasher, MinHasher):
            hasher = replace(stored, **hasher or {}) if stored else MinHasher(**hasher or {})
        return *options.with_reading(sources, known), hasher
    # The solvers come with these, and most jobs need not wait for them.
    from streamhash.learn.selection.coding import choose_coding
    from streamhash.learn.selection.hasher import exact_hashing, with_given_hashing
    from streamhash.learn.settings import checked_settings

    given: dict[str, Any] = {"hashing": hasher or {}, "standardize": standardize}
    if isinstance(hasher, MinHasher):
        given = exact_hashing(hasher)
    settings = checked_settings(threads=options.scan.threads, **given)
    if stored:
        return *options.with_reading(sources, known), with_given_hashing(stored, settings)
    coding = choose_coding(sources, options, settings, [], plans=is_auto or wants_plan)
    if "text" not in options.given:
        note_kinds(coding.options.scan.reading)
    return coding.options, coding.sources, coding.hasher
