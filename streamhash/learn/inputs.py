"""What `train` is given, as a sample to choose by and as rows to learn from."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamhash._support.checks import note
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.machine import release_free_memory
from streamhash.errors import ModelError, UsageError
from streamhash.features.sample import SAMPLE_BYTES
from streamhash.formats.columns import column_key
from streamhash.formats.reading import ROLE_OPTIONS
from streamhash.hashing.hasher import differences
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import JobOptions, total_bytes
from streamhash.jobs.queries import stored_view_of, view_in_memory, with_codes_of
from streamhash.jobs.sampling import sample_rows
from streamhash.jobs.scan.parts import has_parts
from streamhash.jobs.shuffling import ShuffledFiles
from streamhash.jobs.spooling import as_paths, spooled_rows
from streamhash.jobs.stores import hash_sources
from streamhash.learn.data.rows import Sample, StoredRows, reserve_share
from streamhash.learn.data.streamed import StreamedRows
from streamhash.learn.data.task import labelled_rows, read_labels, warn_of_unlabelled
from streamhash.learn.fitting import stored_rows
from streamhash.learn.model.choice import Trial
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import known_ids
from streamhash.learn.selection.coding import Coding, choose_coding
from streamhash.learn.selection.hasher import hasher_for_batch, with_given_hashing
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import shortlist
from streamhash.learn.solvers.growing import table_bytes
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Batch
from streamhash.sources.progress import names_of
from streamhash.sources.source import Source
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.backends.temporary import temporary_storage
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.transaction import stored_hasher, stored_reading
from streamhash.store.view import View

_NEW_COLUMNS = 0.7  # the power of the rows by which the columns that they touch usually grow


@dataclass(frozen=True)
class InputOptions:
    """How the input is read, and where its codes are kept."""

    job: JobOptions = field(default_factory=JobOptions)
    store: PathLike | None = None
    storage_options: StorageOptions = None
    labels: Any = None  # of rows in memory
    init: Model | None = None  # whose reading and hasher the input must have


class StoredInput:
    """A store, or any other view. `trials` are None unless its hasher has just been chosen."""

    def __init__(
        self, view: View, settings: Settings, options: InputOptions, trials: list[Trial] | None
    ) -> None:
        self.trials, init = trials, options.init
        if init:
            view = with_codes_of(init, view)
        if (rows := labelled_rows(view, settings, options.job.scan.skip_bad_lines)) is not None:
            warn_of_unlabelled(view.name, len(view) - len(rows))
            if (weights := np.asarray(settings.sample_weight)).shape == (len(view),):
                settings = replace(settings, sample_weight=weights[rows])
            view = view.subset(rows)
        given = settings.solver, settings.scale, settings.C, settings.max_passes
        self.chooses = (
            trials is not None
            or settings.metric is not None
            or (not any(given) and scheme_of(view.hasher).chooses_settings)
        )
        labels = read_labels(view, settings, self.chooses, init.classes if init else None)
        self.sample = Sample(view, labels, len(view))
        is_online = settings.solver == "online" or (self.chooses and not settings.solver)
        if (
            labels.outputs > shortlist.ESSENTIAL_OUTPUTS
            and is_online
            and not (init or settings.client)
        ):
            shortlist.check_memory(Problem(self.rows(settings), settings))

    def rows(self, settings: Settings) -> StoredRows:
        return stored_rows(self.sample.view, self.sample.labels, settings)


class FileInput:
    """Files whose reading and hasher are settled. They are parsed while they are learned from."""

    chooses = True

    def __init__(self, sources: list[Source], settings: Settings, options: InputOptions) -> None:
        if settings.client is not None and options.store is None:
            raise UsageError(
                "on a cluster the files' codes need a place that every worker can reach; "
                "name one with --store (store=...)"
            )
        self.settings, self.trials = settings, list[Trial]()
        self.options = replace(options, job=options.job.for_modelling)
        self.coding = self._coding(sources)

    def _coding(self, sources: list[Source]) -> Coding:
        """Settle how the files are hashed. An earlier model or store decides that, if any."""
        job, init = self.options.job, self.options.init
        if init:
            job, sources = job.with_reading(sources, init.reading, knows=known_ids(init))
            if any(source.is_pipe for source in sources):
                return Coding(job, sources, init.hasher)
            sample, share, _ = sample_rows(sources, job.scan, SAMPLE_BYTES)
            return Coding(job, sources, init.hasher, None, len(sample) / share)
        if self.options.store is not None:
            storage = open_storage(self.options.store, self.options.storage_options)
            if hasher := stored_hasher(storage, "resume"):
                job, sources = job.with_reading(sources, stored_reading(storage, "resume"))
                return Coding(job, sources, with_given_hashing(hasher, self.settings))
        return choose_coding(sources, job, self.settings, self.trials, needs_label=True)

    @property
    def is_large(self) -> bool:
        rows = (self.coding.rows or 0) * (2 if self.coding.options.scan.reading.is_table else 1)
        return rows >= self.settings.policy.streamed_rows

    @cached_property
    def sample(self) -> Sample:
        (job, sources, hasher, table, rows), settings = self.coding, self.settings
        reading, init = job.scan.reading, self.options.init
        if table and reading.plan:
            view = table.view(reading.plan, hasher)
        else:
            size = settings.policy.sample_bytes.of(total_bytes(sources) or 0)
            view = view_in_memory(hasher, sample_rows(sources, job.scan, size)[0])
        self.coding = self.coding._replace(table=None)
        view = replace(view, reading=reading.for_storing)
        if (labelled := labelled_rows(view, settings, skips=True)) is not None:
            view = view.subset(labelled)
        labels = read_labels(view, settings, True, init.classes if init else None)
        return Sample(view, labels, max(round(rows or 0), len(view)), is_whole=False)

    def rows(self, settings: Settings) -> StreamedRows:
        (job, sources, hasher, _, _), (view, labels, count, _) = self.coding, self.sample
        share = reserve_share(count, view.code_count() / len(view), settings.memory)
        job = replace(job, scan=replace(job.scan, line_bytes=(total_bytes(sources) or 0) / count))
        files = ShuffledFiles(
            sources, hasher, job, seed=settings.seed, memory=settings.memory, reserve_share=share
        )
        return StreamedRows(files, view, labels, count, settings)

    def stored(self, stack: ExitStack, reason: str) -> StoredInput:
        """Hash the files into a store, which lasts as long as the stack unless it has a name."""
        settings, options = self.settings, self.options
        self.coding = self.coding._replace(table=None)
        vars(self).pop("sample", None)
        job, sources, hasher, _, _ = self.coding
        release_free_memory()
        storage: Storage
        if options.store is not None:
            storage = open_storage(options.store, options.storage_options)
            if scheme_of(hasher).is_sparse and "scheme" not in settings.hashing:
                note(
                    f"{storage.name} has the sparse scheme, which keeps only the bins that a row "
                    "fills; for the paper's k codes a row, pass --scheme fast or use `streamhash "
                    "hash`"
                )
        else:
            if self.is_large:  # a small input's store takes no time to speak of
                note(f"{names_of(sources)} goes through a temporary store, as {reason}")
            held = settings.policy.held_store_bytes  # where that is a small part of the budget
            storage = stack.enter_context(temporary_storage(held * (settings.memory >= 16 * held)))
        hashed = hash_sources(
            sources, storage, hasher, "resume", job, settings.progress, settings.client
        )
        release_free_memory()
        view = replace(view_of(hashed), name=names_of(sources))
        return StoredInput(view, settings, options, self.trials)


def store_reason(files: FileInput) -> str | None:
    """Say why the files need a store, or return None if they can be learned as they are parsed."""
    settings, init, hasher = files.settings, files.options.init, files.coding.hasher
    reading = files.coding.options.scan.reading
    has_all_codes = not init or (init.k, init.b) == (hasher.k, hasher.b)
    reasons = {
        "one is to be kept": files.options.store is not None,
        "it is small enough to try every solver and scale": not files.is_large,
        "it can only be read from its top": not has_parts(files.coding.sources),
        f"the {hasher.scheme} scheme is too costly to repeat": not scheme_of(hasher).is_sparse,
        f"the {settings.solver} solver revisits rows": settings.solver not in (None, "online"),
        "column scales are learned before the first pass": settings.scale not in (None, "none"),
        "its time is the order of its rows": settings.is_history and not reading.time_column,
        "the weights go by the rows' numbers": settings.sample_weight is not None,
        "only some of the codes are used": settings.vw_bins or not has_all_codes,
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        return reason
    try:
        view, labels, rows, _ = files.sample
        labels.costs(settings.class_weight)
    except (ModelError, UsageError):  # all the rows may mend that, or else show where the fault is
        return "a sample does not show what its labels are"
    columns = float(view.k << view.b)
    if labels.outputs > shortlist.ESSENTIAL_OUTPUTS:
        return f"each of its {labels.outputs:,} classes learns from a shortlist of the rows"
    if labels.outputs > 1:
        touched = stored_rows(view, labels, settings).expansion.width
        columns = min(columns, 2 * touched * (rows / len(view)) ** _NEW_COLUMNS)
    if table_bytes(labels.outputs, columns) > settings.memory:
        return "learning all the weights at once would take more than the memory"
    return None


def _selected(view: View, settings: Settings, options: InputOptions) -> View:
    """Return a store's view with the k and b that are given. Its other settings cannot change."""
    if options.store is not None:
        raise UsageError(f"{view.name} is a store already, so there are no new codes to keep")
    for name in ROLE_OPTIONS:
        if (column := options.job.given.get(name)) and column_key(column) != getattr(
            view.reading, name
        ):
            flag = "--" + name.replace("_", "-")
            raise UsageError(f"{view.name} has not kept {column!r}; hash its files with {flag}")
    if options.init:
        return view
    hashing = dict(settings.hashing)
    k, b = hashing.pop("k", None), hashing.pop("b", None)
    wanted = with_given_hashing(view.hasher, replace(settings, hashing=hashing))
    if found := differences(wanted, view.hasher):
        raise UsageError(f"{view.name} was hashed with {found}; train from its files instead")
    return view_of(Dataset(view).select(k, b))


def open_input(
    data: Any, settings: Settings, options: InputOptions, stack: ExitStack
) -> StoredInput | FileInput:
    """Open a Dataset, a store, files or rows in memory, for as long as the stack lasts."""
    job, init = options.job, options.init
    data, paths = as_paths(data, has_labels=options.labels is not None)
    if paths is None:
        if options.store is not None or settings.client is not None:
            raise UsageError("a store and a cluster are for files, and not for rows in memory")
        spooled = spooled_rows(
            data, options.labels, job.given, init.reading if init else None, stack
        )
        if isinstance(spooled, Batch):
            trials = list[Trial]()
            hasher = init.hasher if init else hasher_for_batch(spooled, settings, trials)
            return StoredInput(view_in_memory(hasher, spooled), settings, options, trials)
        job = replace(job, given=spooled.given)
        return FileInput([spooled.source], settings, replace(options, job=job))
    if len(paths) == 1 and (view := stored_view_of(paths[0], options.storage_options)) is not None:
        return StoredInput(_selected(view, settings, options), settings, options, None)
    sources = job.find_sources(paths, options.storage_options, init.reading if init else None)
    return FileInput(sources, settings, options)
