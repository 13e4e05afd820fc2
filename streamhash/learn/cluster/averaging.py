"""The online solver with its rows split (Agarwal, Chapelle, Dudík and Langford, 2014).

In a round each shard learns from some of its rows, starting from the common weights. A weight then
becomes the shards' mean, in which each counts by the squared gradients that it saw for it. Those
are averaged in the same way.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from streamhash._support.cluster import Future, tasks_on
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.cluster.shards import Shard, dealt, shard_count, shards_of
from streamhash.learn.online import Learner, passes_of, plan_for
from streamhash.learn.problem import Problem, Solution
from streamhash.learn.products import Expander, piece_entries

ROUNDS = 32  # in each pass; fewer cost many shards their accuracy


def _learner(problem: Problem, common: Array | None, number: int, turn: int) -> Learner:
    """As it stands at the start of a round."""
    learner = Learner(problem, range(1), passes_begun=number - (turn == 0))
    if common is not None:
        learner.table[:] = common
    if turn == 0:
        learner.begin_pass()
    return learner


def _round(number: int, turn: int, shard: Shard, common: Array | None) -> Array:
    """For each column: the changes of its row of the table times the new squares, and those."""
    problem, feed = shard.problem, shard.feed(partial(plan_for, model_bytes=0, outputs=range(1)))
    learner, wanted = _learner(problem, common, number, turn), np.zeros(len(problem.view), np.bool_)
    before = learner.table.copy()
    wanted[dealt(len(wanted), ROUNDS)[turn]] = True
    if wanted.any():
        expander = Expander(problem.features, piece_entries(problem.settings.memory))
        learner.learn_from(feed, wanted, expander, lambda rows: None)
    changes = learner.table - before
    return np.concatenate([changes * changes[:, 1:], changes[:, 1:]], axis=1)


def _merged(number: int, turn: int, shard: Shard, common: Array | None, changes: Array) -> Array:
    table = _learner(shard.problem, common, number, turn).table
    weighted, squares = changes[:, :2], changes[:, 2:]
    table += np.divide(weighted, squares, out=np.zeros_like(weighted), where=squares > 0)
    return table


def fit(problem: Problem, solution: Solution) -> None:
    settings, passes = problem.settings, passes_of(problem)
    if not problem.view.is_sparse:
        # Every shard has every column of full codes, so its loss must stand for that of all. A
        # sparse column is often one shard's alone, and the mean then takes all of its move.
        problem = replace(problem, C=problem.C * shard_count(problem))
    with (
        tasks_on(settings.client) as tasks,
        progress_bar(settings.progress, "training", passes * ROUNDS, "round") as bar,
    ):
        shards = shards_of(tasks, problem)
        common: Future = None
        for number in range(1, passes + 1):
            for turn in range(ROUNDS):
                changes = [tasks.submit(_round, number, turn, shard, common) for shard in shards]
                total = tasks.reduce(np.add, changes)
                common = tasks.submit(_merged, number, turn, shards[0], common, total)
                tasks.submit(len, common).result()
                bar.update()
        weights = common.result()[:, 0].T
    solution.put(range(1), weights[:, :-1], weights[:, -1])
