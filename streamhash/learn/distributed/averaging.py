"""The online solver with its rows split: averaging with block momentum (Chen and Huo, 2016).

In a round each of n shards learns from some of its rows, starting from the common weights. Their
mean move is stable, but goes only 1/n as far as one machine would on those rows. Nesterov momentum
of 1 - 1/n adds the rest over the next rounds, in which the shards can take back what overshoots.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamhash._support.dask_tasks import Future, tasks_on
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.data.matrix import Expander, block_entries
from streamhash.learn.distributed import shards as sharding
from streamhash.learn.distributed.shards import Shard, rows_of_part, shard_count, shards_of
from streamhash.learn.solvers.online import OnlineLearner, passes_of, plan_for
from streamhash.learn.solvers.problem import Solution, StoredProblem

ROUNDS = 32  # at least: in each pass, and in all for each shard, as the momentum lags that far
LONE_SHARD_ROWS = 250_000  # from which a shard learns well enough without any rounds
_ROUND_COST = 4
_MOST_SHARDS = 32  # the tasks grow with the square of this


class _Average(NamedTuple):
    table: Array  # a Learner's
    move: Array  # of its weights, in the last round


def _learn(learner: OnlineLearner, shard: Shard, wanted: Array) -> None:
    expander = Expander(shard.problem.expansion, block_entries(shard.problem.settings.memory))
    with shard.loader(partial(plan_for, model_bytes=0, outputs=range(1))) as loader:
        learner.make_pass(
            replace(shard.problem.rows, wanted=wanted, loader=loader, expander=expander)
        )


def _put(problem: StoredProblem, table: Array, solution: Solution) -> None:
    learner = OnlineLearner(problem, range(1))
    learner.table[:] = table
    solution.put(range(1), learner.weights, learner.intercepts)


def _evidence(shard: Shard) -> Array:
    """Learn a shard alone. Return its weights times their precisions, and its own precisions."""
    learner = OnlineLearner(shard.problem, range(1))
    learner.begin_pass()
    _learn(learner, shard, np.ones(len(shard.problem.rows.view), np.bool_))
    learner.table[:, 0] *= learner.table[:, 1] + np.float32(1 / shard.problem.C)
    return learner.table


def _fit_in_one_round(problem: StoredProblem, solution: Solution, count: int) -> None:
    """Combine the shards' models by how much each has seen of every column.

    The squared gradients stand for the curvature. So what shards learn of a rare column is added
    up, and their weights for a common one are averaged.
    """
    with tasks_on(problem.settings.client) as tasks:
        shards = shards_of(tasks, problem, count)
        sums = (
            tasks.reduce(np.add, [tasks.submit(_evidence, shard) for shard in shards])
            .result()
            .copy()
        )
    sums[:, 0] /= sums[:, 1] + np.float32(1 / problem.C)
    _put(problem, sums, solution)


@dataclass(frozen=True)
class _Round:
    shards: int
    number: int  # of the pass, from 1
    step: int
    steps: int

    @property
    def momentum(self) -> float:
        return 1 - 1 / self.shards

    def _learner(self, problem: StoredProblem, average: _Average | None) -> OnlineLearner:
        """Return a learner in the state that it has at the start of this round."""
        learner = OnlineLearner(problem, range(1), passes=self.number - (self.step == 0))
        if average:
            learner.table[:] = average.table
        if self.step == 0:
            learner.begin_pass()
        return learner

    def changes(self, shard: Shard, average: _Average | None) -> Array:
        """Return how a shard changes the table, starting where the momentum will carry it."""
        problem = shard.problem
        learner = self._learner(problem, average)
        wanted = np.zeros(len(problem.rows.view), np.bool_)
        if average:
            learner.table[:, 0] += self.momentum * average.move
        before = learner.table.copy()
        wanted[rows_of_part(len(wanted), self.steps, self.step)] = True
        if wanted.any():
            _learn(learner, shard, wanted)
        return np.asarray(learner.table - before)

    def merged(self, shard: Shard, average: _Average | None, summed_changes: Array) -> _Average:
        table = self._learner(shard.problem, average).table
        move = summed_changes[:, 0] / self.shards
        if average:
            move += self.momentum * average.move
        table[:, 0] += move
        table[:, 1] += summed_changes[:, 1]
        return _Average(table, move)


def fit(problem: StoredProblem, solution: Solution) -> None:
    settings, passes = problem.settings, passes_of(problem)
    count = min(shard_count(problem), _MOST_SHARDS)
    if (
        passes == 1
        and problem.rows.view.is_sparse
        and len(problem.rows.view) >= count * LONE_SHARD_ROWS
    ):
        _fit_in_one_round(problem, solution, count)
        return
    # Each round moves every shard's whole table, which only many rows pay for.
    count = max(min(count, len(problem.rows.view) // (_ROUND_COST * sharding.MIN_SHARD_ROWS)), 2)
    steps = max(ROUNDS, -(-ROUNDS * count // passes))
    with (
        tasks_on(settings.client) as tasks,
        progress_bar(settings.progress, "training", passes * steps, "round") as bar,
    ):
        shards = shards_of(tasks, problem, count)
        average: Future = None
        for number in range(1, passes + 1):
            for step in range(steps):
                this = _Round(count, number, step, steps)
                changes = [tasks.submit(this.changes, shard, average) for shard in shards]
                average = tasks.submit(
                    this.merged, shards[0], average, tasks.reduce(np.add, changes)
                )
                tasks.submit(len, average).result()
                bar.update()
        _put(problem, average.result().table, solution)
