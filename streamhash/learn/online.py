"""The online solver: a few shuffled passes, with rows expanded ahead of the steps that use them."""

import math
from contextlib import closing

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.simd import aligned_zeros
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn import adagrad
from streamhash.learn.budget import STREAM_BYTES, make_plan, shared_bytes
from streamhash.learn.features import SPARE
from streamhash.learn.feeds import shuffled
from streamhash.learn.losses import LOSSES
from streamhash.learn.problem import MANY_OUTPUTS, Problem, Solution
from streamhash.learn.products import Expander, Piece, expander_bytes, piece_entries

_MOST_OUTPUTS = 4 * adagrad.LANES  # that share one reading of the rows
_TABLE_BYTES = 128 << 20
_DAMPING = {
    "hinge": 0.6,
    "squared_hinge": 0.75,
    "logistic": 0.25,
    "squared": 0.75,
    "epsilon_insensitive": 0.6,
}
_STEPS_WANTED, _MOST_PASSES = 100_000, 20


def default_passes(rows: int) -> int:
    return min(-(-_STEPS_WANTED // rows), _MOST_PASSES)


def damping(problem: Problem) -> float:
    """More for longer rows, whose many small steps add up. The law was fitted on held-out rows."""
    return _DAMPING[problem.settings.loss] * math.cbrt(max(problem.row_length, 8))


def _enough(problem: Problem) -> float:
    """Among many outputs, steps on negative rows that are nearly right would take all the time."""
    loss, many = problem.settings.loss, problem.labels.outputs > MANY_OUTPUTS
    if problem.labels.is_regression:
        return 0.0 if loss == "squared" else problem.settings.epsilon
    if loss == "logistic":
        return -math.log(1e-3 if many else 1e-4)
    return 0.9 if many else 1.0


def _first_intercepts(problem: Problem, outputs: range) -> Array | float:
    """Many outputs start by saying no, which spares each of them hundreds of steps."""
    labels, settings = problem.labels, problem.settings
    if labels.outputs <= MANY_OUTPUTS or not settings.intercept:
        return 0.0
    if settings.loss != "logistic":
        return -1.0
    shares = np.clip(labels.counts[outputs.start : outputs.stop] / labels.counts.sum(), 1e-6, 0.5)
    return np.asarray(np.log(shares / (1 - shares)))


class Learner:
    """Some of a problem's outputs. The others make no difference to them."""

    def __init__(self, problem: Problem, outputs: range) -> None:
        features, settings = problem.features, problem.settings
        self._passes, self._per_pass = 0, float(np.clip(1 / problem.C, 1e-8, 1e30))
        size = 2 * len(outputs) * (features.width + 1)
        self._state = adagrad.State(
            loss=LOSSES.index(settings.loss),
            outputs=len(outputs),
            last_column=features.width,
            bias=float(settings.intercept),
            damping=damping(problem),
            enough=_enough(problem),
            costs=problem.factors[outputs.start : outputs.stop],
            table=aligned_zeros(size + adagrad.LANES, np.float32),
            scores=aligned_zeros(len(outputs) + adagrad.LANES, np.float32),
            squares=aligned_zeros(features.k + SPARE, np.float32),
            moves=aligned_zeros(features.k + SPARE, np.float32),
        )
        self._weights = self._state.table[:size].reshape(-1, 2, len(outputs))[:, 0]
        self._weights[-1] = _first_intercepts(problem, outputs)
        self._labels, self._outputs = problem.labels, outputs

    @property
    def weights(self) -> Array:
        """(outputs, columns), as a view."""
        return self._weights[:-1].T

    @property
    def intercepts(self) -> Array:
        return np.asarray(self._weights[-1])

    def begin_pass(self) -> None:
        if self._passes:
            before = self._passes * self._per_pass
            adagrad.shrink(self._state, before, before + self._per_pass)
        self._passes += 1

    def learn(self, rows: Array, piece: Piece) -> None:
        goals, weights = self._labels.goals(rows, self._outputs), self._labels.weights_of(rows)
        adagrad.learn(self._state, piece, goals, weights, self._passes * self._per_pass)


def output_groups(problem: Problem) -> list[range]:
    """As few as keep each group's table small, and every thread busy."""
    outputs, settings = problem.labels.outputs, problem.settings
    room = min(_TABLE_BYTES, settings.memory // 8) // (8 * (problem.features.width + 1))
    size = min(-(-outputs // settings.threads), max(room, 1), _MOST_OUTPUTS)
    if size > adagrad.LANES:
        size -= size % adagrad.LANES
    return [range(first, min(first + size, outputs)) for first in range(0, outputs, size)]


def fit(problem: Problem, solution: Solution) -> None:
    view, settings = problem.view, problem.settings
    groups, passes = output_groups(problem), settings.max_passes or default_passes(len(view))
    most_solvers = min(settings.threads, len(groups))
    expanders = settings.threads // most_solvers
    each = 8 * len(groups[0]) * problem.features.width
    each += expander_bytes(problem.features, settings.memory, expanders, 4 + len(groups[0]) // 8)
    shared = shared_bytes(problem) + solution.nbytes
    plan = make_plan(view, settings.memory, shared, each, most_solvers, STREAM_BYTES)
    make_feed, stop = problem.feeds.maker(plan.block_bytes), Stop()
    everything = np.ones(len(view), np.bool_)

    def fit_group(outputs: range) -> None:
        learner, feed = Learner(problem, outputs), make_feed()
        expander = Expander(problem.features, piece_entries(settings.memory), expanders)
        for number in range(1, passes + 1):
            learner.begin_pass()
            for rows, addresses in shuffled(feed, everything, settings.seed, number):
                with closing(expander.pieces(addresses)) as pieces:
                    for places, piece in pieces:
                        stop.check()
                        learner.learn(rows[places], piece)
                        bar.update(places.stop - places.start)
        solution.put(outputs, learner.weights, learner.intercepts)

    with progress_bar(
        settings.progress, "training", len(groups) * passes * len(view), "row"
    ) as bar:
        parallel_map(fit_group, groups, plan.solvers, stop)
