"""The passes before training, on a cluster: the column statistics, and drawing a sample."""

from functools import partial
from typing import Any

import numpy as np

from streamhash._support.dask_tasks import in_order, task_slots, tasks_on
from streamhash._support.jit import Array
from streamhash.hashing.encoder import Codes
from streamhash.hashing.entries import Entries
from streamhash.learn.data.column_statistics import ColumnStatistics
from streamhash.learn.distributed.shards import send_problem, shard_count, split_rows
from streamhash.learn.solvers.memory import column_statistics_within_budget
from streamhash.learn.solvers.problem import StoredProblem
from streamhash.rows import offsets
from streamhash.store.view import View


def _scan_shard(wanted: Array, counting: bool, problem: StoredProblem) -> Array:
    return column_statistics_within_budget(problem, 8 * problem.expansion.width * counting).scan(
        wanted, counting
    )


class ClusterColumnStatistics(ColumnStatistics):
    """Makes each pass on a cluster, with a task for each shard."""

    def __init__(self, problem: StoredProblem) -> None:
        super().__init__(problem.expansion, problem.labels, threads=1)
        self._problem = problem

    def scan(self, wanted: Array, counting: bool) -> Array:
        problem = self._problem
        with tasks_on(problem.settings.client) as tasks:
            found = [
                tasks.submit(
                    partial(_scan_shard, wanted[rows], counting), send_problem(tasks, problem, rows)
                )
                for rows in split_rows(len(wanted), shard_count(problem))
            ]
            return np.array(tasks.reduce(np.add if counting else np.bitwise_or, found).result())


def packed_by_workers(client: Any, view: View) -> Codes:
    """Return `view.packed()`, with workers reading the many chunks that hold the rows."""
    with tasks_on(client) as tasks:
        parts = view.parts(-(-len(view) // task_slots(client)))
        found = list(in_order([tasks.submit(part.packed) for part in parts]))
    if not view.is_sparse:
        return np.concatenate(found)
    lengths = np.concatenate([np.diff(each.indptr) for each in found])
    return Entries(offsets(lengths), np.concatenate([each.entries for each in found]))
