"""A problem or some of its rows on a cluster's workers, and their passes before training."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamhash._support.dask_tasks import (
    Future,
    Tasks,
    in_order,
    task_memory,
    task_slots,
    tasks_on,
)
from streamhash._support.jit import Array
from streamhash.hashing.encoder import Codes, joined_codes
from streamhash.learn.data.column_statistics import ColumnStatistics, scan_rows
from streamhash.learn.solvers.problem import (
    STREAM_BYTES,
    MemoryPlan,
    StoredProblem,
    make_plan,
    shared_bytes,
)
from streamhash.rows import spans
from streamhash.store.loaders import RowLoader, RowLoaders
from streamhash.store.view import View

_RUNS = 32  # of each shard


def _on_worker(problem: StoredProblem) -> StoredProblem:
    if problem.settings.memory_given:
        return problem
    return replace(problem, settings=replace(problem.settings, memory=task_memory()))


def send_problem(tasks: Tasks, problem: StoredProblem, rows: Array | None = None) -> Future:
    """Send a problem, or some of its rows, to the cluster, for tasks of one thread."""
    view, labels = replace(problem.rows.view), problem.labels  # a copy of a view has no caches
    if rows is not None:
        view, labels = view.subset(rows), labels.take(rows)
    part = replace(problem.rows, view=view, loaders=RowLoaders(view), labels=labels, columns=None)
    settings = replace(problem.settings, client=None, threads=1, progress=False, sample_weight=None)
    sent = replace(problem, rows=part, settings=settings)
    return tasks.submit(_on_worker, tasks.share(sent))


def shard_count(problem: StoredProblem) -> int:
    settings = problem.settings
    worthwhile = problem.rows.count // settings.policy.shard_rows
    return max(min(task_slots(settings.client), worthwhile), 1)


def rows_of_part(rows: int, parts: int, part: int) -> Array:
    """Return the rows of one of so many equal parts.

    They are long runs, so that reads are sequential, from all over a file that may be sorted by
    label.
    """
    bounds = np.linspace(0, rows, parts * _RUNS + 1).astype(np.int64)
    return spans(bounds[part:-1:parts], np.diff(bounds)[part::parts])


def split_rows(rows: int, parts: int) -> list[Array]:
    return [rows_of_part(rows, parts, part) for part in range(parts)]


class Shard:
    """A worker's share of the rows. It keeps them loaded between tasks, unless it moves."""

    def __init__(self, problem: StoredProblem) -> None:
        self.problem = problem
        self._idle_loaders: list[RowLoader] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.problem,)

    def __sizeof__(self) -> int:
        """Report the size of its rows, so that Dask moves the weights and not the shard."""
        rows = self.problem.rows
        size = rows.count * rows.view.width
        if rows.view.is_sparse:
            size = int(size * rows.row_length)
        return min(size, self.problem.settings.memory)

    @contextmanager
    def loader(self, plan: Callable[[StoredProblem], MemoryPlan]) -> Iterator[RowLoader]:
        """Lend a loader to one task. Dask may run another on this shard at the same time."""
        try:
            loader = self._idle_loaders.pop()
        except IndexError:
            loader = RowLoaders(self.problem.rows.view).factory(plan(self.problem).block_bytes)()
        yield loader
        self._idle_loaders[:] = [loader]


def shards_of(tasks: Tasks, problem: StoredProblem, count: int) -> list[Future]:
    parts = split_rows(len(problem.rows.view), count)
    return tasks.spread(Shard, [send_problem(tasks, problem, rows) for rows in parts])


def _scan_shard(wanted: Array, counting: bool, problem: StoredProblem) -> Array:
    return column_statistics(problem, 8 * problem.expansion.width * counting).scan(wanted, counting)


def _scan_on_cluster(problem: StoredProblem, wanted: Array, counting: bool) -> Array:
    with tasks_on(problem.settings.client) as tasks:
        found = []
        for rows in split_rows(len(wanted), shard_count(problem)):
            work = partial(_scan_shard, wanted[rows], counting)
            found.append(tasks.submit(work, send_problem(tasks, problem, rows)))
        return np.array(tasks.reduce(np.add if counting else np.bitwise_or, found).result())


def column_statistics(problem: StoredProblem, each_bytes: int) -> ColumnStatistics:
    """Plan passes on the cluster, or else two at a time if each one's `each_bytes` fit."""
    rows, settings = problem.rows, problem.settings
    width = rows.expansion.width
    if settings.client is not None:
        return ColumnStatistics(width, rows.labels, partial(_scan_on_cluster, problem), 1)
    threads = min(settings.threads, 2)
    each = each_bytes + 3 * rows.count
    plan = make_plan(rows.view, settings.memory, shared_bytes(problem), each, threads, STREAM_BYTES)
    make_loader = rows.loaders.factory(plan.block_bytes)

    def scan(wanted: Array, counting: bool) -> Array:
        return scan_rows(rows, make_loader(), wanted, counting)

    return ColumnStatistics(width, rows.labels, scan, plan.solvers)


def packed_by_workers(client: Any, view: View) -> Codes:
    """Return `view.packed()`, with workers reading the many chunks that hold the rows."""
    with tasks_on(client) as tasks:
        parts = view.parts(-(-len(view) // task_slots(client)))
        return joined_codes(list(in_order([tasks.submit(part.packed) for part in parts])))
