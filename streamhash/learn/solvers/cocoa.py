"""The packed solver with its rows split: CoCoA+ (Ma et al., 2015), in its adding form.

In a round each of K shards makes one pass on its own subproblem. That is the usual pass at K times
C, starting from the common weights, after which the mean of the shards' weights becomes common.
The dual variables stay with the workers. The last gradients shrink K times as slowly as on one
machine, so it also stops once the duality gap is a small share of the objective.
"""

from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamhash._support.dask_tasks import Future, tasks_on
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop
from streamhash.learn.solvers.cluster import Shard, shard_count, shards_of
from streamhash.learn.solvers.dual import costs_of, dual_terms, primal_terms
from streamhash.learn.solvers.packed import Bounds, Descent, Gradients, descend, plan_for
from streamhash.learn.solvers.problem import Solution, StoredProblem
from streamhash.store.loaders import RowLoader

_GAP_PER_TOL = 0.1
_ROUNDS_PER_GAP = 4  # finding it takes a pass


class _Share(NamedTuple):
    """What some shards add to the common weights, of which the intercept is the last."""

    weights: Array
    gradients: Gradients


class _Round(NamedTuple):
    duals: Array
    active: Array
    share: _Share


def _added(first: _Share, second: _Share) -> _Share:
    lows, highs, completes = zip(first.gradients, second.gradients, strict=True)
    return _Share(first.weights + second.weights, Gradients(min(lows), max(highs), all(completes)))


_plan = partial(plan_for, model_bytes=0, most_solvers=1)


def _solver(
    count: int,
    problem: StoredProblem,
    loader: RowLoader,
    last: _Round | None,
    common: _Share | None,
) -> Descent:
    """Return a shard's solver, with copies of its state, since Dask may run a task again."""
    solver = Descent(problem, loader, problem.labels.signs(0), Stop())
    state = solver.state
    state.costs[:] = count * problem.params.C * problem.factors[0]
    if last and common:
        state.duals[:], state.active[:] = last.duals, last.active
        state.weights[:], state.intercept[:] = common.weights[:-1], common.weights[-1]
    return solver


def _objectives(count: int, shard: Shard, last: _Round, common: _Share) -> Array:
    """A shard's share of the primal and of the dual objective."""
    with shard.loader(_plan) as loader:
        solver = _solver(count, shard.problem, loader, last, common)
        state = solver.state
        rows = np.flatnonzero(solver.state.signs)
        primal = primal_terms(state, rows, solver.scores(state.signs != 0)[:, 0])
    dual = dual_terms(state, rows, state.duals[rows], costs_of(state, rows))
    return np.asarray((np.array([primal, dual]) + solver.squared_norm / 2) / count)


def _round(
    count: int,
    number: int,
    bounds: Bounds | None,
    shard: Shard,
    last: _Round | None,
    common: _Share | None,
) -> _Round:
    with shard.loader(_plan) as loader:
        solver = _solver(count, shard.problem, loader, last, common)
        gradients = solver.one_pass(number, bounds)
    state = solver.state
    weights = np.append(state.weights, state.intercept.astype(state.weights.dtype))
    return _Round(state.duals, state.active, _Share(weights / count, gradients))


def fit(problem: StoredProblem, solution: Solution) -> None:
    settings = problem.settings
    with (
        tasks_on(settings.client) as tasks,
        progress_bar(settings.progress, "training", None, "round") as bar,
    ):
        shards = shards_of(tasks, problem, shard_count(problem))
        rounds: list[Future] = [None] * len(shards)
        common: Future = None

        def one_round(number: int, bounds: Bounds | None) -> Gradients:
            nonlocal common
            work = partial(_round, len(shards), number, bounds)
            rounds[:] = [
                tasks.submit(work, shard, last, common)
                for shard, last in zip(shards, rounds, strict=True)
            ]
            common = tasks.reduce(
                _added, [tasks.submit(attrgetter("share"), last) for last in rounds]
            )
            return Gradients(*tasks.submit(attrgetter("gradients"), common).result())

        def is_near(number: int) -> bool:
            if number % _ROUNDS_PER_GAP:
                return False
            work = partial(_objectives, len(shards))
            pairs = zip(shards, rounds, strict=True)
            primal, dual = tasks.reduce(
                np.add, [tasks.submit(work, shard, last, common) for shard, last in pairs]
            ).result()
            return bool(primal + dual <= _GAP_PER_TOL * settings.tol * primal)

        solution.converged = descend(
            one_round, settings, problem.params.passes, lambda violation: bar.update(), 0, is_near
        )
        weights = common.result().weights
    solution.put(range(1), weights[None, :-1], weights[-1:], problem.expansion.weight_unit)
