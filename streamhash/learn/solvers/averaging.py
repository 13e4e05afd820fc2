"""The online solver with its rows split: averaging with block momentum (Chen and Huo, 2016).

In a round each of n shards learns from some of its rows, starting from the common weights. Their
mean move is stable, but goes only 1/n as far as one machine would on those rows. Nesterov momentum
of 1 - 1/n adds the rest over the next rounds, in which the shards can take back what overshoots.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamhash._support.dask_tasks import Future, tasks_on
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.passes import LearnerGroup
from streamhash.learn.solvers.cluster import Shard, rows_of_part, shard_count, shards_of
from streamhash.learn.solvers.learner import OnlineLearner
from streamhash.learn.solvers.online import passes_of, plan_for
from streamhash.learn.solvers.problem import Solution, StoredProblem

_MOST_SHARDS = 32  # the tasks grow with the square of this


class _Average(NamedTuple):
    table: Array  # a Learner's
    move: Array  # of its weights, in the last round


def _learn(learner: OnlineLearner, shard: Shard, wanted: Array) -> None:
    """Learn from some of a shard's rows, within the pass that has been begun."""
    problem = shard.problem
    plan = partial(plan_for, held_bytes=0, outputs=1, helpers=1, most_learners=1)
    with shard.loader(plan) as loader:
        rows = problem.rows.only(wanted).read_by(loader, problem.settings.memory)
        LearnerGroup([learner]).learn(rows.epoch(learner.passes))


def _put(problem: StoredProblem, table: Array, solution: Solution) -> None:
    learner = OnlineLearner(problem, range(1))
    learner.table[:] = table
    solution.put(range(1), learner.weights, learner.intercepts)


def _evidence(shard: Shard) -> Array:
    """Learn a shard alone. Return its weights times their precisions, and its own precisions."""
    learner = OnlineLearner(shard.problem, range(1))
    learner.begin_pass()
    _learn(learner, shard, np.ones(len(shard.problem.rows.view), np.bool_))
    learner.table[:, 0] *= learner.table[:, 1] + np.float32(1 / shard.problem.params.C)
    return learner.table


def _fit_in_one_round(problem: StoredProblem, solution: Solution, count: int) -> None:
    """Combine the shards' models by how much each has seen of every column.

    The squared gradients stand for the curvature. So what shards learn of a rare column is added
    up, and their weights for a common one are averaged.
    """
    with tasks_on(problem.settings.client) as tasks:
        shards = shards_of(tasks, problem, count)
        evidence = [tasks.submit(_evidence, shard) for shard in shards]
        sums = tasks.reduce(np.add, evidence).result().copy()
    sums[:, 0] /= sums[:, 1] + np.float32(1 / problem.params.C)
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
    settings, rows = problem.settings, problem.rows
    policy = settings.policy
    passes = passes_of(problem.params, rows.count)
    count = min(shard_count(problem), _MOST_SHARDS)
    if passes == 1 and rows.view.is_sparse and rows.count >= count * policy.lone_shard_rows:
        _fit_in_one_round(problem, solution, count)
        return
    count = max(min(count, rows.count // policy.averaged_shard_rows), 2)
    steps = max(policy.averaging_rounds, math.ceil(policy.averaging_rounds * count / passes))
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
