"""The public ways to make a store."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.progress import progress_bar
from streamhash.errors import InputError, StoreError, UsageError
from streamhash.formats.reading import ReadingOptions, checked_options
from streamhash.hashing.encoder import MAX_FEATURES, wants_values
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.inputs import GivenLabels, Rows, SparseMatrix, is_sparse
from streamhash.hashing.matching import estimate
from streamhash.jobs.batches import fill_from_memory
from streamhash.jobs.pipeline import (
    JobOptions,
    fill_store,
    job_options_among,
    total_bytes,
)
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.jobs.scan.scan import Scan
from streamhash.rows import Batch
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Inputs, Source
from streamhash.sources.progress import SourceProgress, names_of, total_stats, warn_of_skipped_lines
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.dataset import Dataset, Timings, open_view
from streamhash.store.format import Contents
from streamhash.store.guard import check_place
from streamhash.store.transaction import begin, stored_hasher, stored_reading
from streamhash.store.view import View, finished_manifest, stored_view

if TYPE_CHECKING:
    from distributed import Client

_ALIKE = 0.85  # mean resemblance: heart_scale has 0.93, and data that trains well under 0.5
_SAMPLE_RUNS, _RUN_ROWS = 4, 32


def hash_files(
    inputs: Inputs,
    output: PathLike,
    hasher: MinHasher | None = None,
    *,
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
        By default it is the store's own when appending or resuming, and else `MinHasher()`.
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
        stand as they are written. The store remembers them.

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
    >>> data = sh.hash_files("train.svm", "train.zarr", sh.MinHasher(k=200))
    >>> data.codes().shape
    (300, 200)
    >>> len(sh.hash_files("test.svm", "train.zarr", mode="append"))
    600
    """
    options = job_options_among(locals() | checked_options(reading))
    storage = open_storage(output, storage_options)
    known = stored_reading(storage, mode)
    options, sources = options.with_reading(
        options.find_sources(inputs, storage_options, known), known
    )
    return hash_sources(sources, storage, hasher, mode, options, progress, client)


def hash_sources(
    sources: Sequence[Source],
    storage: Storage,
    hasher: MinHasher | None,
    mode: str,
    options: JobOptions,
    progress: bool,
    client: "Client | None" = None,
) -> Dataset:
    began = time.perf_counter()
    check_place(storage, (source.path for source in sources))
    if client is not None:
        from streamhash.jobs import cluster

        cluster.check(client, sources, hasher or stored_hasher(storage, mode), options)
    elif options.device == "gpu":
        from streamhash.hashing.cuda import check_gpu

        check_gpu(hasher or stored_hasher(storage, mode))

    with (
        begin(storage, hasher, mode, options.scan.reading) as job,
        progress_bar(progress, "hashing", total_bytes(sources), "B") as bar,
    ):

        def on_bytes(count: int) -> None:
            bar.update(count - bar.n)

        if isinstance(job, Contents):
            timings = _confirm_finished(storage, job, sources, options)
        elif client is not None:
            timings = cluster.fill_on_cluster(client, job, sources, options, on_bytes)
        else:
            timings = fill_store(job, sources, options, on_bytes)
        manifest, contents = finished_manifest(storage)

    view, source_progress = (
        stored_view(storage, manifest, contents),
        contents.sources[contents.last_job :],
    )
    warn_of_skipped_lines(source_progress)
    if empty := [each for each in source_progress if not each.rows]:
        warn(f"no rows in {names_of(empty)}")
    if total_stats(source_progress).id_range:
        warn_of_featureless(source_progress)
    if view.reading.numeric and not wants_values(view.hasher):
        warn(
            "these codes say only which of the table's numbers are not zero; for their values "
            "use --scheme auto or --scheme weighted (scheme='weighted')"
        )
    _warn_if_repeated(contents.sources[: contents.last_job], source_progress)
    _warn_if_useless(
        view.subset(slice(len(view) - sum(each.rows for each in source_progress), None))
    )
    return Dataset(view, replace(timings, wall=time.perf_counter() - began))


def _confirm_finished(
    storage: Storage, contents: Contents, sources: Sequence[Source], options: JobOptions
) -> Timings:
    """Check that a finished store came from these sources, so resuming can do nothing."""
    source_progress = contents.sources[contents.last_job :]
    try:
        if len(source_progress) != len(sources):
            raise InputError("it was made from another number of inputs")
        list(Scan[Batch](sources, options.scan, source_progress).run(lambda: lambda batch: batch))
    except InputError as error:
        raise StoreError(
            f"{storage.name} has no job to resume: it is complete, and was not made from this "
            "input as it is now; use another name, or hash with --append or --overwrite"
        ) from error
    return Timings()


def _warn_if_repeated(earlier: Sequence[SourceProgress], added: Sequence[SourceProgress]) -> None:
    """Warn if an appended file is in the store already.

    A file is known by its text, or if a cluster hashed it in pieces by its name and stamp.
    """

    def marks(each: SourceProgress) -> set[tuple[object, object]]:
        both = (each.text.length, each.text.checksum), (each.name, each.stamp)
        return {mark for mark in both if all(mark)}

    known = {mark for each in earlier for mark in marks(each)}
    if repeated := [each for each in added if each.rows and marks(each) & known]:
        warn(
            f"the store already held {names_of(repeated)}, and now has those "
            f"{sum(each.rows for each in repeated):,} rows twice"
        )


def _warn_if_useless(view: View) -> None:
    if len(view) < _RUN_ROWS:
        sample = view
    else:
        starts = np.linspace(0, len(view) - _RUN_ROWS, _SAMPLE_RUNS).astype(np.int64)
        sample = view.subset(np.unique(starts[:, None] + np.arange(_RUN_ROWS)))
    if not view.is_sparse:
        sample = replace(sample, k=min(view.k, 512))
    present = sample.sizes > 0
    if not present.any() and not view.sizes.any():
        warn(
            "no row has a non-zero feature, so the codes say nothing; is the input CSV, "
            "or labels alone?"
        )
    if wants_values(view.hasher) or view.reading.numeric:  # values tell such rows apart
        return
    codes = sample.codes()[present]
    if len(codes) >= 10 and sample.k * sample.b >= 32:
        others, chance = np.roll(codes, len(codes) // 2 - 1, axis=0), 2.0**-view.b
        alike = float(np.mean(estimate(codes, others, view.b, chance, chance)))
        if alike >= _ALIKE:
            warn(
                f"nearly all rows are the same set of features (two rows share {min(alike, 1):.0%} "
                "on average), so their codes can hardly be told apart. Minwise hashing sees which "
                "features are present, not their values: for a table of numbers use --scheme "
                "weighted (scheme='weighted'), or let `streamhash train FILES` choose"
            )


def hash_batches(
    batches: SparseMatrix | Iterable[tuple[Rows, GivenLabels | None] | SparseMatrix | Batch],
    output: PathLike,
    hasher: MinHasher | None = None,
    *,
    labels: GivenLabels | None = None,
    mode: str = "create",
    storage_options: StorageOptions = None,
    max_features: int = MAX_FEATURES,
) -> Dataset:
    """Hash rows from memory into a store, with the guarantees of `hash_files`.

    Parameters
    ----------
    batches : sparse matrix or iterable of (rows, labels)
        Rows are anything that `MinHasher.hash` takes. Labels are numbers, collections of numbers,
        or None. To resume, pass the same batches from their start.
    output : path
        The store's path or URL.
    hasher, mode, storage_options, max_features
        As for `hash_files`.
    labels : iterable, optional
        The labels, if `batches` is one sparse matrix.

    Returns
    -------
    Dataset
        All the rows of the store.

    Raises
    ------
    ValueError
        If an argument is out of range, or a row or a label is not valid.
    StreamHashError
        If the store cannot be written, or resumed with these batches.

    Examples
    --------
    >>> data = sh.hash_batches([([{1, 2}, {"a", "b", "c"}], [0, 1])], "rows.zarr")
    >>> data.sizes.tolist()
    [2, 3]
    """
    began = time.perf_counter()
    if is_sparse(batches):
        batches = [(batches, labels)]
    elif labels is not None:
        raise UsageError(
            "labels= goes with one sparse matrix; other batches are (rows, labels) pairs"
        )
    storage = open_storage(output, storage_options)
    check_place(storage)
    with begin(storage, hasher, mode) as job:
        if isinstance(job, Contents):
            raise StoreError(f"{storage.name} has no job to resume: it is complete")
        timings = fill_from_memory(job, batches, max_features)
        view = open_view(storage)
    _warn_if_useless(view.subset(slice(job.base.rows, None)))
    return Dataset(view, replace(timings, wall=time.perf_counter() - began))
