"""A problem, or some of its rows, as a worker has it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.dask_tasks import Future, Tasks, task_memory, task_slots
from streamhash._support.jit import Array
from streamhash.learn.data.loaders import RowLoader, RowLoaders
from streamhash.learn.solvers.memory import MemoryPlan
from streamhash.learn.solvers.problem import StoredProblem
from streamhash.rows import spans

MIN_SHARD_ROWS = 25_000  # smaller shards spend their time between rounds
_RUNS = 32  # of each shard


def _on_worker(problem: StoredProblem) -> StoredProblem:
    settings = problem.settings
    memory = settings.memory if settings.memory_given else task_memory()
    return replace(problem, settings=replace(settings, memory=memory))


def send_problem(tasks: Tasks, problem: StoredProblem, rows: Array | None = None) -> Future:
    """Send a problem, or some of its rows, to the cluster, for tasks of one thread."""
    view = replace(problem.rows.view) if rows is None else problem.rows.view.subset(rows)
    labels = problem.labels if rows is None else problem.labels.take(rows)
    part = replace(problem.rows, view=view, loaders=RowLoaders(view), labels=labels, columns=None)
    settings = replace(problem.settings, client=None, threads=1, progress=False, sample_weight=None)
    sent = replace(problem, rows=part, settings=settings)
    return tasks.submit(_on_worker, tasks.share(sent))


def shard_count(problem: StoredProblem) -> int:
    return max(
        min(task_slots(problem.settings.client), len(problem.rows.view) // MIN_SHARD_ROWS), 1
    )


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
        problem, view = self.problem, self.problem.rows.view
        row_bytes = view.width * (problem.rows.row_length if view.is_sparse else 1)
        return min(int(len(view) * row_bytes), problem.settings.memory)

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
