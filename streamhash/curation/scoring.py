"""Scoring the records of files, here or on a cluster, and writing the chosen ones."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

from streamhash._support.dask_tasks import in_order, tasks_on
from streamhash._support.files import StorageOptions
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.features.planned.drift import Monitor
from streamhash.hashing.encoder import CpuEncoder
from streamhash.jobs.cluster import check
from streamhash.jobs.copying.cluster import ClusterOutput, read_on_workers
from streamhash.jobs.copying.reading import Files, Handled, Reader, WaitingRecords, require_rows
from streamhash.jobs.copying.writing import (
    Destinations,
    KeptRecords,
    KeptRecordsOf,
    Outputs,
    write_chosen,
)
from streamhash.jobs.pipeline import JobOptions
from streamhash.jobs.queries import find_store
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import expansion_of, scores_of
from streamhash.rows import Batch, Targets
from streamhash.store.view import memory_view
from streamhash.writers.outputs import Records

T = TypeVar("T")
Judge: TypeAlias = Callable[[Array, Targets], T]
"""Makes what a job needs of some rows' scores and labels. It runs on any thread or worker."""


def files_to_score(
    model: Model, inputs: Any, options: JobOptions, remote: StorageOptions, monitor: Monitor
) -> Files:
    """Find some files, which are read as the model's own were."""
    for each in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if store := find_store(each, remote):
            raise UsageError(f"{store.name} is a store, which has codes and no records to copy")
    options = options.for_modelling
    sources = options.find_sources(inputs, remote, model.reading)
    options, sources = options.with_reading(
        sources, model.reading, for_queries=True, monitor=monitor
    )
    return Files(sources, model.hasher, options).scanning(keeps_records=True)


def _make_handler(model: Model, judge: Judge[T]) -> Callable[[Batch], list[tuple[T, int]]]:
    encoder, expansion = CpuEncoder(model.hasher), expansion_of(model)

    def handle(batch: Batch) -> list[tuple[T, int]]:
        wait, sizes = encoder.submit(batch)
        coded = replace(
            memory_view(model.hasher, wait(), sizes, batch.targets), k=model.k, b=model.b
        )
        return [(judge(*part), len(part[0])) for part in scores_of(model, expansion, coded)]

    return handle


def _verdicts(batches: Iterator[Handled[list[tuple[T, int]]]]) -> list[T]:
    return [verdict for batch in batches for verdict, _ in batch.result]


class LocalScoring(Generic[T]):
    """Reads the files once. Records are written as they come, unless they must `wait`."""

    def __init__(self, files: Files, destinations: Destinations, stack: ExitStack) -> None:
        self._files, self._stack = files, stack
        reading = files.options.scan.reading
        self._outputs = Outputs.opened(destinations, files.sources, reading, stack)
        self._waiting = WaitingRecords(stack)

    def verdicts(
        self, model: Model, judge: Judge[T], shows_progress: bool
    ) -> Iterator[tuple[T, Records]]:
        """Yield what the judge makes of the rows in their order, with their records."""
        reader = Reader(self._files, partial(_make_handler, model, judge))
        for batch in self._stack.enter_context(closing(reader.batches(shows_progress))):
            assert batch.records
            start = 0
            for verdict, rows in batch.result:
                raw = batch.records.raw.take(slice(start, start := start + rows))
                yield (
                    verdict,
                    batch.records._replace(raw=raw.detached() if batch.result[1:] else raw),
                )
        require_rows(reader.progress)
        warn_of_featureless(reader.progress)

    def write_now(self, records: Records, choice: KeptRecords) -> None:
        self._outputs.write(records, choice)

    def wait(self, records: Records) -> None:
        self._waiting.add(records)

    def write(self, choices: KeptRecordsOf, shown: Collection[int] = ()) -> dict[int, str]:
        """Write the chosen ones of the waiting records. Return the words of those `shown`."""
        return write_chosen(self._waiting, choices, shown, self._outputs)


class ClusterScoring(Generic[T]):
    """Has workers score the files, which are then read again to be written."""

    def __init__(
        self, client: Any, files: Files, destinations: Destinations, stack: ExitStack
    ) -> None:
        check(client, files.sources, files.hasher, files.options)
        self._files, self._output = files, ClusterOutput(files, destinations, stack)
        self._tasks = stack.enter_context(tasks_on(client))

    def verdicts(self, model: Model, judge: Judge[T]) -> Iterator[T]:
        """Yield what the judge makes of the rows, in their order."""
        tasks, make_handler = self._tasks, partial(_make_handler, model, judge)
        pieces, _, self._progress = read_on_workers(tasks, self._files, make_handler, _verdicts)
        warn_of_featureless(self._progress)
        for piece in in_order(pieces):
            yield from piece.value

    def write(self, choices: KeptRecordsOf, shown: Collection[int] = ()) -> dict[int, str]:
        """Write the chosen records. Return the first words of those `shown`."""
        return self._output.write(self._tasks, self._progress, choices, shown)
