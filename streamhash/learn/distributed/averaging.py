"""The online solver with its rows split: averaging with block momentum (Chen and Huo, 2016).

In a round each of n shards learns from some of its rows, starting from the common weights. Their
mean move is stable, but goes only 1/n as far as one machine would on those rows. Nesterov momentum
of 1 - 1/n adds the rest over the next rounds, in which the shards can take back what overshoots.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamhash._support.dask_tasks import Future, tasks_on
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.data.matrix import Expander, piece_entries
from streamhash.learn.distributed.shards import Shard, hand_of, shard_count, shards_of
from streamhash.learn.solvers.online import Learner, passes_of, plan_for
from streamhash.learn.solvers.problem import Problem, Solution

ROUNDS = 32  # at least: in each pass, and in all for each shard, as the momentum lags that far
_MOST_SHARDS = 32  # the tasks grow with the square of this


class _Common(NamedTuple):
    table: Array  # a Learner's
    move: Array  # of its weights, in the last round


@dataclass(frozen=True)
class _Round:
    shards: int
    number: int  # of the pass, from 1
    turn: int
    turns: int

    @property
    def momentum(self) -> float:
        return 1 - 1 / self.shards

    def _learner(self, problem: Problem, common: _Common | None) -> Learner:
        """As it stands at the start of the round."""
        learner = Learner(problem, range(1), passes_begun=self.number - (self.turn == 0))
        if common:
            learner.table[:] = common.table
        if self.turn == 0:
            learner.begin_pass()
        return learner

    def changes(self, shard: Shard, common: _Common | None) -> Array:
        """Those that a shard makes to the table, from where the momentum will carry it."""
        problem = shard.problem
        feed = shard.feed(partial(plan_for, model_bytes=0, outputs=range(1)))
        learner, wanted = self._learner(problem, common), np.zeros(len(problem.view), np.bool_)
        if common:
            learner.table[:, 0] += self.momentum * common.move
        before = learner.table.copy()
        wanted[hand_of(len(wanted), self.turns, self.turn)] = True
        if wanted.any():
            expander = Expander(problem.features, piece_entries(problem.settings.memory))
            learner.learn_from(feed, wanted, expander, lambda rows: None)
        return np.asarray(learner.table - before)

    def merged(self, shard: Shard, common: _Common | None, summed_changes: Array) -> _Common:
        table = self._learner(shard.problem, common).table
        move = summed_changes[:, 0] / self.shards
        if common:
            move += self.momentum * common.move
        table[:, 0] += move
        table[:, 1] += summed_changes[:, 1]
        return _Common(table, move)


def fit(problem: Problem, solution: Solution) -> None:
    settings, passes = problem.settings, passes_of(problem)
    count = min(shard_count(problem), _MOST_SHARDS)
    turns = max(ROUNDS, -(-ROUNDS * count // passes))
    with (
        tasks_on(settings.client) as tasks,
        progress_bar(settings.progress, "training", passes * turns, "round") as bar,
    ):
        shards = shards_of(tasks, problem, count)
        common: Future = None
        for number in range(1, passes + 1):
            for turn in range(turns):
                this = _Round(count, number, turn, turns)
                changes = [tasks.submit(this.changes, shard, common) for shard in shards]
                common = tasks.submit(this.merged, shards[0], common, tasks.reduce(np.add, changes))
                tasks.submit(len, common).result()
                bar.update()
        weights = common.result().table[:, 0].T
    solution.put(range(1), weights[:, :-1], weights[:, -1])
