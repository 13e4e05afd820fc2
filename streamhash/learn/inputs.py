"""What `train` is given, as a sample to choose by and as rows to learn from."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.jit.compiler import Array
from streamhash._support.machine import release_free_memory
from streamhash.errors import ModelError, UsageError
from streamhash.features.inference.reading import plan_sample_bytes
from streamhash.features.sample import SAMPLE_BYTES, sample_blocks
from streamhash.formats.columns import column_key
from streamhash.formats.reading import ROLE_OPTIONS, Reading
from streamhash.formats.records import request_for
from streamhash.hashing.hasher import differences
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import JobOptions, total_bytes
from streamhash.jobs.queries import stored_view_of, view_in_memory, with_codes_of
from streamhash.jobs.sampling import sample_rows
from streamhash.jobs.scan.parts import has_parts
from streamhash.jobs.spooling import as_paths, spooled_rows
from streamhash.jobs.stores import hash_sources
from streamhash.jobs.tiles import suits_tiles
from streamhash.learn.data.rows import (
    LabelledSample,
    ShuffledRows,
    StoredRows,
    StreamedRows,
)
from streamhash.learn.data.task import labelled_rows, read_labels, warn_of_unlabelled
from streamhash.learn.data.tiled_files import TiledRows
from streamhash.learn.fitting import stored_rows
from streamhash.learn.model.choice import Trial
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import monitor_of
from streamhash.learn.selection.coding import Coding, choose_coding
from streamhash.learn.selection.hasher import hasher_for_batch, with_given_hashing
from streamhash.learn.selection.table import TableSample
from streamhash.learn.selection.tree_inputs import TreeFields, tree_fields
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import EXACT_SOLVER, INCREMENTAL_SOLVER, is_incremental, solver_named
from streamhash.learn.solvers.growing import table_bytes
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Batch
from streamhash.sources.fingerprint import file_checksum
from streamhash.sources.progress import names_of
from streamhash.sources.source import Source
from streamhash.store.backends.storage import Storage, open_storage
from streamhash.store.backends.temporary import temporary_storage
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.transaction import stored_hasher, stored_reading
from streamhash.store.view import View

_MOST_LEARNED_FILES = 10_000
_NEW_COLUMNS = 0.7  # the power of the rows by which the columns that they touch usually grow


@dataclass(frozen=True)
class InputOptions:
    """How the input is read, and where its codes are kept."""

    job: JobOptions = field(default_factory=JobOptions)
    store: PathLike | None = None
    storage_options: StorageOptions = None
    labels: Any = None  # of rows in memory
    init: Model | None = None  # whose reading and hasher the input must have

    @property
    def known_classes(self) -> Array | None:
        return self.init.classes if self.init else None

    @property
    def known_reading(self) -> Reading | None:
        return self.init.reading if self.init else None


class StoredInput:
    """A store, or any other view. `trials` are None unless its hasher has just been chosen."""

    def __init__(
        self, view: View, settings: Settings, options: InputOptions, trials: list[Trial] | None
    ) -> None:
        self.trials = trials
        # Only files can tell these, or else an earlier model.
        self.tree_fields: TreeFields | None = None
        self.profile = options.init and options.init.profile
        self.learned_files = options.init.learned_files if options.init else ()
        if options.init:
            view = with_codes_of(options.init, view)
        if (rows := labelled_rows(view, settings, options.job.scan.skip_bad_lines)) is not None:
            warn_of_unlabelled(view.name, len(view) - len(rows))
            if (weights := np.asarray(settings.sample_weight)).shape == (len(view),):
                settings = replace(settings, sample_weight=weights[rows])
            view = view.subset(rows)
        leaves_all_open = settings.fixed.keys() <= {"step"}
        self.chooses = (
            trials is not None
            or settings.metric is not None
            or settings.target is not None
            or settings.gap is not None
            or (leaves_all_open and scheme_of(view.hasher).chooses_settings)
        )
        labels = read_labels(view, settings, self.chooses, options.known_classes)
        self.sample = LabelledSample(view, labels, len(view))
        is_at_risk = labels.outputs > settings.policy.streamed_outputs
        if is_at_risk and not (options.init or settings.client):
            usual = INCREMENTAL_SOLVER if self.chooses else EXACT_SOLVER
            solver = solver_named(settings.fixed.get("solver", usual))
            solver.check(Problem(self.rows(settings), settings))

    def rows(self, settings: Settings) -> StoredRows:
        return stored_rows(self.sample.view, self.sample.labels, settings)


def _learned_files(sources: list[Source], init: Model | None) -> tuple[int, ...]:
    """Return the checksums that a model keeps, and warn of files that an earlier one has."""
    checksums = list(map(file_checksum, sources))
    earlier = init.learned_files if init else ()
    known = set(earlier)
    if again := [source for source, each in zip(sources, checksums, strict=True) if each in known]:
        warn(f"the model has learned from {names_of(again)} already, so those rows now count twice")
    return tuple(dict.fromkeys(filter(None, (*earlier, *checksums))))[-_MOST_LEARNED_FILES:]


class FileInput:
    """Files whose reading and hasher are settled. They are parsed while they are learned from."""

    chooses = True

    def __init__(self, sources: list[Source], settings: Settings, options: InputOptions) -> None:
        if settings.client is not None and options.store is None:
            raise UsageError(
                "on a cluster the files' codes need a place that every worker can reach; "
                "name one with --store (store=...)"
            )
        self.settings = settings
        self.trials = list[Trial]()
        self.options = replace(options, job=options.job.for_modelling)
        self.coding = self._coding(sources)
        self.tree_fields = None
        table, plan = self.coding.table, self.coding.options.scan.reading.plan
        self.learned_files = _learned_files(sources, options.init)
        self.profile = options.init and options.init.profile
        if table and plan and len(table):
            self.profile = table.profile(plan, bool(settings.is_history))
        if table and plan and settings.trees is not False and not settings.vw_bins:
            self.tree_fields = tree_fields(table, plan, self.coding.hasher)

    def _coding(self, sources: list[Source]) -> Coding:
        """Settle how the files are hashed. An earlier model or store decides that, if any."""
        job, init = self.options.job, self.options.init
        if init:
            hasher = init.hasher
            job, sources = job.with_reading(sources, init.reading, monitor=monitor_of(init))
        elif self._storage and (stored := stored_hasher(self._storage, "resume")):
            hasher = with_given_hashing(stored, self.settings)
            job, sources = job.with_reading(sources, stored_reading(self._storage, "resume"))
        else:
            return choose_coding(sources, job, self.settings, self.trials, needs_label=True)
        if any(source.is_pipe for source in sources):
            return Coding(job, sources, hasher)
        if not init and (reading := job.scan.reading).plan and reading.is_table:
            # The store has the plan, so take the sample from which that was made.
            size = plan_sample_bytes(self.settings.memory)
            blocks, _ = sample_blocks(sources, reading, size, job.scan.max_line_bytes)
            cells = blocks.parse(request_for(reading, is_strict=False))
            table = TableSample(cells, reading, self.settings)
            return Coding(job, sources, hasher, table, table.total_rows)
        sample, share, _ = sample_rows(sources, job.scan, SAMPLE_BYTES)
        return Coding(job, sources, hasher, rows=len(sample) / share)

    @cached_property
    def _storage(self) -> Storage | None:
        if self.options.store is None:
            return None
        return open_storage(self.options.store, self.options.storage_options)

    @property
    def is_large(self) -> bool:
        rows = self.coding.rows or 0
        if self.coding.options.scan.reading.is_table:
            rows *= 2
        return rows >= self.settings.policy.streamed_rows

    def _sampled_view(self) -> tuple[View, float]:
        """Return the codes of a sample, and an estimate of all the rows."""
        job, sources, hasher, table, rows = self.coding
        self.coding = self.coding._replace(table=None)  # to free its memory
        scan, reading = job.scan, job.scan.reading
        if not (table and reading.plan):
            size = self.settings.policy.sample_bytes.of(total_bytes(sources) or 0)
            return view_in_memory(hasher, sample_rows(sources, scan, size)[0]), rows or 0
        return table.view(reading.plan, hasher), table.total_rows

    @cached_property
    def sample(self) -> LabelledSample:
        view, rows = self._sampled_view()
        view = replace(view, reading=self.coding.options.scan.reading.for_storing)
        if (labelled := labelled_rows(view, self.settings, skips=True)) is not None:
            view = view.subset(labelled)
        labels = read_labels(view, self.settings, True, self.options.known_classes)
        return LabelledSample(view, labels, max(round(rows), len(view)), is_whole=False)

    def rows(self, settings: Settings) -> StreamedRows:
        """Return the rows as they are parsed. A kept store is filled too, but is not read."""
        job, sources, hasher, _, _ = self.coding
        scan = replace(job.scan, line_bytes=(total_bytes(sources) or 0) / self.sample.total_rows)
        if self._storage:
            self._hashed(self._storage)
            scan = replace(scan, is_sample=True)  # as all has been told of the files
        has_tiles = suits_tiles(scan.reading, hasher) and not self.sample.labels.multilabel
        kind = TiledRows if has_tiles else ShuffledRows
        return kind(sources, replace(job, scan=scan), self.sample, settings)

    def _hashed(self, storage: Storage) -> View:
        job, sources, hasher, _, _ = self.coding
        settings = self.settings
        is_guessed = scheme_of(hasher).is_sparse and "scheme" not in settings.hashing
        if storage is self._storage and is_guessed:
            note(
                f"{storage.name} has the {hasher.scheme} scheme, which keeps only the bins that a "
                "row fills; for the paper's k codes a row, pass --scheme fast or use `streamhash "
                "hash`"
            )
        release_free_memory()
        hashed = hash_sources(
            sources, storage, hasher, "resume", job, settings.progress, settings.client
        )
        release_free_memory()
        return replace(view_of(hashed), name=names_of(sources))

    def stored(self, stack: ExitStack, reason: str) -> StoredInput:
        """Hash the files into a store, which lasts as long as the stack unless it has a name."""
        self.coding = self.coding._replace(table=None)
        vars(self).pop("sample", None)
        storage = self._storage
        if storage is None:
            if self.is_large:  # a small input's store takes no time to speak of
                name = names_of(self.coding.sources)
                note(f"{name} goes through a temporary store, as {reason}")
            held = self.settings.policy.held_store_bytes
            if 16 * held > self.settings.memory:  # which is no small part of the budget
                held = 0
            storage = stack.enter_context(temporary_storage(held))
        stored = StoredInput(self._hashed(storage), self.settings, self.options, self.trials)
        stored.tree_fields = self.tree_fields
        stored.profile = self.profile
        stored.learned_files = self.learned_files
        return stored


def store_reason(files: FileInput) -> str | None:
    """Say why the files must be learned from a store, or return None if they need not be."""
    settings, init = files.settings, files.options.init
    job, sources, hasher, _, _ = files.coding
    has_all_codes = not init or (init.k, init.b) == (hasher.k, hasher.b)
    solver = settings.fixed.get("solver", INCREMENTAL_SOLVER)
    has_scale = settings.fixed.get("scale", "none") != "none"
    is_timed_by_order = settings.is_history and not job.scan.reading.time_column
    reasons = {
        "a cluster's workers share the rows": settings.client is not None,
        "it is small enough to try every solver and scale": not files.is_large,
        "it can only be read from its top": not has_parts(sources),
        f"the {hasher.scheme} scheme is too costly to repeat": not scheme_of(hasher).is_sparse,
        f"the {solver} solver revisits rows": not is_incremental(solver),
        "column scales are learned before the first pass": has_scale,
        "its time is the order of its rows": is_timed_by_order,
        "the weights go by the rows' numbers": settings.sample_weight is not None,
        "only some of the codes are used": settings.vw_bins or not has_all_codes,
    }
    for reason, holds in reasons.items():
        if holds:
            return reason
    try:
        view, labels, rows, _ = files.sample
        labels.costs(settings.class_weight)
    except (ModelError, UsageError):  # all the rows may mend that, or else show where the fault is
        return "a sample does not show what its labels are"
    if labels.outputs > settings.policy.streamed_outputs:
        return f"each of its {labels.outputs:,} classes learns from a shortlist of the rows"
    columns = float(view.k << view.b)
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
        column = options.job.given.get(name)
        if column and column_key(column) != getattr(view.reading, name):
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
        spooled = spooled_rows(data, options.labels, job.given, options.known_reading, stack)
        if isinstance(spooled, Batch):
            trials = list[Trial]()
            hasher = init.hasher if init else hasher_for_batch(spooled, settings, trials)
            return StoredInput(view_in_memory(hasher, spooled), settings, options, trials)
        job = replace(job, given=spooled.given)
        return FileInput([spooled.source], settings, replace(options, job=job))
    if len(paths) == 1 and (view := stored_view_of(paths[0], options.storage_options)) is not None:
        return StoredInput(_selected(view, settings, options), settings, options, None)
    sources = job.find_sources(paths, options.storage_options, options.known_reading)
    return FileInput(sources, settings, options)
