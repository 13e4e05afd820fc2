"""Making a store from files whose reading is settled, or from rows in memory."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.moved import old_names_of
from streamhash._support.progress import progress_bar
from streamhash.errors import InputError, StoreError, UsageError
from streamhash.hashing.encoder import MAX_FEATURES, wants_values
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.inputs import GivenLabels, Rows, SparseMatrix, is_sparse
from streamhash.hashing.matching import estimate
from streamhash.jobs.batches import fill_from_memory
from streamhash.jobs.pipeline import (
    JobOptions,
    fill_store,
    total_bytes,
)
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.jobs.scan.scan import Scan
from streamhash.rows import Batch
from streamhash.sources.progress import SourceProgress, names_of, tell_of_lines
from streamhash.sources.source import Source
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.dataset import Dataset, Timings, open_view
from streamhash.store.format import Contents
from streamhash.store.guard import check_place
from streamhash.store.transaction import begin, stored_hasher
from streamhash.store.view import View, finished_manifest, stored_view

if TYPE_CHECKING:
    from distributed import Client

_ALIKE = 0.85  # mean resemblance: heart_scale has 0.93, and data that trains well under 0.5
_SAMPLE_RUNS, _RUN_ROWS = 4, 32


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

    view = stored_view(storage, manifest, contents)
    source_progress = contents.sources[contents.last_job :]
    tell_of_lines(source_progress)
    if empty := [each for each in source_progress if not each.rows]:
        warn(f"no rows in {names_of(empty)}")
    if any(each.rows > each.stats.empty_rows for each in source_progress):
        warn_of_featureless(source_progress)
    is_binned = view.reading.plan and view.reading.plan.features == "binned"
    if view.reading.numeric and not is_binned and not wants_values(view.hasher):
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
        others = np.roll(codes, len(codes) // 2 - 1, axis=0)
        chance = 2.0**-view.b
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


__getattr__ = old_names_of(__name__)
