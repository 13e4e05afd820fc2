"""The double-buffered job: a reader, workers that parse, hash and pack, and an in-order writer."""

import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, Unpack

import numpy as np

from streamhash._support.checks import memory_budget, one_of, whole_number
from streamhash._support.files import StorageOptions
from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.errors import InputError, StoreError
from streamhash.features.inference.columns import Purpose
from streamhash.features.inference.reading import infer_reading
from streamhash.features.planned.drift import Monitor
from streamhash.features.sample import Sample
from streamhash.formats.reading import (
    LINE_ID,
    ROLE_OPTIONS,
    Reading,
    ReadingOptions,
    checked_options,
)
from streamhash.hashing.encoder import (
    MAX_FEATURES,
    Codes,
    CpuEncoder,
    Encoder,
    batch_rows,
    rejected_rows,
    wants_values,
)
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.libsvm_reader import scan_options
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.scan import Origin, Scan
from streamhash.rows import NO_ROWS, Batch, Targets
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Inputs, Selection, find_sources
from streamhash.sources.progress import SourceProgress
from streamhash.sources.source import Source
from streamhash.store.dataset import Timings
from streamhash.store.transaction import Transaction
from streamhash.store.writer import Writer

T = TypeVar("T")

_BYTES_PER_RECORD_BYTE = 16  # that it may take to turn one record of text or cells into a row
_MOST_SAMPLERS = 4  # threads, each of which may hold a decoded row group
_LEAST_RECORD_LIMIT = 8 << 20


@dataclass(frozen=True)
class JobOptions:
    """How a job runs and reads. `given` has the reading options that the caller gave."""

    scan: ScanOptions = field(default_factory=ScanOptions)
    device: str = "cpu"
    max_features: int = MAX_FEATURES
    given: Mapping[str, Any] = field(default_factory=dict)
    memory: int | str | None = None
    selection: Selection = field(default_factory=Selection)

    def find_sources(
        self, inputs: Inputs, storage_options: StorageOptions, known: Reading | None = None
    ) -> list[Source]:
        """Expand the inputs into files."""
        format_name = self.given.get("format", known.format if known else None)
        return find_sources(inputs, storage_options, replace(self.selection, format=format_name))

    @property
    def for_modelling(self) -> "JobOptions":
        """The options for training and predicting, which a rare odd cell does not stop."""
        return replace(self, scan=replace(self.scan, mends_odd_cells=not self.scan.skip_bad_lines))

    @property
    def without_roles(self) -> "JobOptions":
        """The options for new rows, which need not have the columns that `train` was told of."""
        given = {name: each for name, each in self.given.items() if name not in ROLE_OPTIONS}
        return replace(self, given=given)

    @property
    def for_test_rows(self) -> "JobOptions":
        """The options for rows that a model is tested on, in the job that has trained it."""
        return replace(self, selection=replace(self.selection, split=None, is_test=True))

    def with_reading(
        self,
        sources: Sequence[Source],
        known: Reading | None = None,
        *,
        for_queries: bool = False,
        monitor: Monitor | None = None,
    ) -> tuple["JobOptions", list[Source]]:
        """Return these options with the reading inferred, and the sources to use.

        `known` is the reading of a store or a model, and a model's `monitor` checks the rows.
        """
        purpose = Purpose(monitor=monitor, for_queries=for_queries)
        return self.with_sample(sources, known, purpose)[:2]

    def with_sample(
        self,
        sources: Sequence[Source],
        known: Reading | None,
        purpose: Purpose,
    ) -> tuple["JobOptions", list[Source], Sample | None]:
        """Do as `with_reading` does, and also return the sample from which a new plan was made."""
        limit, for_queries = self.scan.max_line_bytes, purpose.for_queries
        if limit == MAX_LINE_BYTES:
            limit = min(
                limit,
                max(memory_budget(self.memory) // _BYTES_PER_RECORD_BYTE, _LEAST_RECORD_LIMIT),
            )
        if self.memory is None:
            purpose = replace(purpose, threads=min(self.scan.threads, _MOST_SAMPLERS))
        inferred = infer_reading(sources, self.given, known, purpose, limit)
        reading, sources, orders, sample, may_lack = inferred
        named = self.given if for_queries else vars(reading)  # new rows may have no label or id
        required = tuple(filter(None, (named.get("label"), named.get("id"))))
        required += () if for_queries else reading.role_columns
        scan = replace(
            self.scan,
            reading=reading,
            required=required,
            for_queries=for_queries,
            day_first=orders,
            may_lack=may_lack,
        )
        return (
            replace(self, scan=scan if reading.is_libsvm else replace(scan, max_line_bytes=limit)),
            sources,
            sample,
        )


def job_options(
    *,
    on_error: str = "raise",
    threads: int | None = None,
    device: str = "cpu",
    max_line_bytes: int | str = MAX_LINE_BYTES,
    max_features: int = MAX_FEATURES,
    label_weights: bool = False,
    memory: int | str | None = None,
    **reading: Unpack[ReadingOptions],
) -> JobOptions:
    scan = scan_options(on_error, threads, max_line_bytes, label_weights)
    given = checked_options(reading)
    selection = Selection(split=given.pop("split", None), sheet=given.pop("sheet", None))
    return JobOptions(
        scan if memory is None else replace(scan, memory=memory_budget(memory)),
        one_of("device", device, ("cpu", "gpu")),
        whole_number("max_features", max_features, 1),
        given,
        memory,
        selection,
    )


def job_options_among(arguments: Mapping[str, Any]) -> JobOptions:
    """Make the options from those of a call's or a command's arguments that `job_options` takes."""
    limits = ("on_error", "threads", "device", "max_line_bytes", "max_features", "label_weights")
    names = (*limits, "memory", *ReadingOptions.__annotations__)
    given = {name: arguments[name] for name in names if arguments.get(name) is not None}
    if arguments.get("client") is not None or arguments.get("scheduler"):
        given.setdefault("threads", 1)  # for each of the cluster's tasks
    return job_options(**given)


@dataclass(frozen=True)
class Hashed:
    packed: Codes
    sizes: Array
    targets: Targets
    origin: Origin


@dataclass(frozen=True)
class _Submitted:
    wait: Callable[[], Codes]
    sizes: Array
    targets: Targets
    seconds: float


def make_encoder(hasher: MinHasher, device: str, stop: Stop) -> Encoder:
    if device == "cpu":
        return CpuEncoder(hasher, stop)
    from streamhash.hashing.cuda import GpuEncoder

    return GpuEncoder(hasher)


class Pipeline:
    """Turns sources into packed codes, going on from any `source_progress` of an earlier run."""

    def __init__(
        self,
        sources: Sequence[Source],
        hasher: MinHasher,
        options: JobOptions,
        source_progress: Sequence[SourceProgress] = (),
    ) -> None:
        scan = replace(
            options.scan,
            batch_rows=batch_rows(hasher),
            values=wants_values(hasher),
            in_parallel=options.device == "cpu",
        )
        self.scan: Scan[Any] = Scan(sources, scan, source_progress)
        self.hash_seconds = 0.0
        self._check_rows = partial(rejected_rows, hasher, options.max_features)
        self._hasher, self._options = hasher, options

    def _make_handler(self) -> Callable[[Batch], _Submitted]:
        encoder = make_encoder(self._hasher, self._options.device, self.scan.stop)
        # An empty batch loads the kernels, off the clock.
        encoder.submit(NO_ROWS)

        def handle(batch: Batch) -> _Submitted:
            began = time.perf_counter()
            wait, sizes = encoder.submit(batch)
            return _Submitted(wait, sizes, batch.targets, time.perf_counter() - began)

        return handle

    def processed(self, make_handler: Callable[[], Callable[[Batch], T]]) -> Generator[T]:
        """Yield what each worker's own handler makes of the batches, in place of their codes."""
        return self.scan.run(make_handler, self._check_rows)

    def run(
        self, on_block: Callable[[], None] | None = None, idle: Callable[[], None] | None = None
    ) -> Generator[Hashed]:
        with closing(
            self.scan.run(self._make_handler, self._check_rows, on_block, idle)
        ) as results:
            for result in results:
                began = time.perf_counter()
                packed = result.wait()
                self.hash_seconds += result.seconds + time.perf_counter() - began
                origin, targets = self.scan.origin, result.targets
                assert origin
                if self._options.scan.reading.id == LINE_ID:
                    places = [f"{origin.source.name}:{line}" for line in origin.lines.tolist()]
                    targets = replace(targets, ids=np.array(places, object))
                yield Hashed(packed, result.sizes, targets, origin)


def total_bytes(sources: Sequence[Source]) -> int | None:
    """How much there is to read, unless a pipe hides it."""
    sizes = [source.own_bytes for source in sources]
    return None if None in sizes else sum(filter(None, sizes))


def fill_store(
    transaction: Transaction,
    sources: Sequence[Source],
    options: JobOptions,
    on_bytes: Callable[[int], object],
    empty_ok: bool = False,
) -> Timings:
    """Hash the sources into the store and finish it. `on_bytes` hears how many have been read."""
    pipeline = Pipeline(sources, transaction.hasher, options, transaction.job.sources)
    scan = pipeline.scan
    writer = Writer(transaction)
    total = total_bytes(sources)

    def on_block() -> None:
        writer.checkpoint(scan.source_progress, scan.bytes_done / total if total else None)
        on_bytes(scan.bytes_done)

    try:
        with closing(pipeline.run(on_block, writer.commit_if_due)) as batches:
            for batch in batches:
                writer.append(batch.packed, batch.sizes, batch.targets)
    except InputError:  # raised between the writer's steps, so its state is sound
        with suppress(StoreError):
            writer.commit()
        raise
    writer.finish(scan.source_progress, empty_ok)
    return Timings(scan.read_seconds, scan.parse_seconds, pipeline.hash_seconds, writer.seconds)


def limiting_stage(timings: Timings, threads: int, shared_reading: bool = False) -> str:
    """The stage that the others waited for. The workers parse and hash, and may read as well."""
    work = {"parse": timings.parse, "hash": timings.hash}
    loads = {"write": timings.write}
    (work if shared_reading else loads)["read"] = timings.read
    loads[max(work, key=work.__getitem__)] = sum(work.values()) / threads
    return max(loads, key=loads.__getitem__)
