"""The online solver: a few shuffled passes, with rows expanded ahead of the steps that use them."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.jit.simd import aligned_zeros
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn.data.columns import ColumnSet, empty_bitmap
from streamhash.learn.data.expansion import SPARE
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import RowLoader, shuffled
from streamhash.learn.data.matrix import Expander, RowBlock, block_entries, expander_bytes
from streamhash.learn.losses import LOSSES
from streamhash.learn.solvers import adagrad, shortlist
from streamhash.learn.solvers.memory import STREAM_BYTES, MemoryPlan, make_plan, shared_bytes
from streamhash.learn.solvers.problem import MANY_OUTPUTS, Problem, PrunedSolution, Solution

_MOST_OUTPUTS = 4 * adagrad.VECTOR_WIDTH  # that share one reading of the rows
_TABLE_BYTES = 128 << 20
_DAMPING = {
    "hinge": 0.6,
    "squared_hinge": 0.75,
    "logistic": 0.25,
    "squared": 0.75,
    "epsilon_insensitive": 0.6,
}
_STEPS_WANTED, _MOST_PASSES = 100_000, 20  # where nothing is chosen, a small file gets more passes


def default_passes(rows: int) -> int:
    return min(-(-_STEPS_WANTED // rows), _MOST_PASSES)


def passes_of(problem: Problem) -> int:
    return problem.settings.max_passes or default_passes(len(problem.view))


def damping(problem: Problem) -> float:
    """Return what divides the learning rate.

    It is larger for longer rows, whose many small steps add up. The law was fitted on held-out
    rows.
    """
    return problem.caution * _DAMPING[problem.settings.loss] * math.cbrt(max(problem.row_length, 8))


def _no_step_margin(problem: Problem) -> float:
    """Return the margin, or a regression's error, at which a row causes no step.

    Among many outputs, steps on negative rows that are nearly right would take all the time.
    """
    loss = problem.settings.loss
    many = problem.labels.outputs > MANY_OUTPUTS
    if problem.labels.is_regression:
        return 0.0 if loss == "squared" else problem.settings.epsilon
    if loss == "logistic":
        return -math.log(1e-3 if many else 1e-4)
    return 0.9 if many else 1.0


def _first_intercepts(problem: Problem, outputs: range) -> Array | float:
    """Return the starting intercepts.

    Many outputs start by saying no, which spares each of them hundreds of steps.
    """
    labels, settings = problem.labels, problem.settings
    if labels.outputs <= MANY_OUTPUTS or not settings.intercept:
        return 0.0
    if settings.loss != "logistic":
        return -1.0
    shares = np.clip(labels.counts[outputs.start : outputs.stop] / labels.counts.sum(), 1e-6, 0.5)
    return np.asarray(np.log(shares / (1 - shares)))


def _state(problem: Problem, outputs: range, width: int) -> adagrad.State:
    expansion = problem.expansion
    settings = problem.settings
    size = 2 * len(outputs) * (width + 1)
    return adagrad.State(
        loss=LOSSES.index(settings.loss),
        outputs=len(outputs),
        last_column=width,
        bias=float(settings.intercept),
        damping=damping(problem),
        no_step_margin=_no_step_margin(problem),
        costs=problem.factors[outputs.start : outputs.stop],
        table=aligned_zeros(size + adagrad.VECTOR_WIDTH, np.float32),
        scores=aligned_zeros(len(outputs) + adagrad.VECTOR_WIDTH, np.float32),
        squares=aligned_zeros(expansion.k + SPARE, np.float32),
        moves=aligned_zeros(expansion.k + SPARE, np.float32),
    )


class OnlineLearner:
    """Learns some of a problem's outputs, independently of the others."""

    def __init__(self, problem: Problem, outputs: range, passes_begun: int = 0) -> None:
        expansion, settings = problem.expansion, problem.settings
        self._passes, self._seed = passes_begun, settings.seed
        self._per_pass = float(np.clip(1 / problem.C, 1e-8, 1e30))
        size = 2 * len(outputs) * (expansion.width + 1)
        self._state = _state(problem, outputs, expansion.width)
        self.table = self._state.table[:size].reshape(-1, 2, len(outputs))
        """For each column and then the intercept: the weights, and their squared gradients."""
        self._weights = self.table[:, 0]
        self._weights[-1] = _first_intercepts(problem, outputs)
        self._labels, self._outputs = problem.labels, outputs
        self._start: tuple[tuple[Array, Array], Array] | None = None
        if start := problem.start:
            own = (start.outputs >= outputs.start) & (start.outputs < outputs.stop)
            rows = np.append(start.columns[own], np.full(len(outputs), expansion.width))
            places = rows, np.append(start.outputs[own] - outputs.start, np.arange(len(outputs)))
            self._start = (
                places,
                np.append(start.weights[own], start.intercepts[outputs.start : outputs.stop]),
            )
            self._weights[places] = self._start[1]
            self.table[np.append(start.learned, -1), 1] = start.squares[:, None]

    @property
    def weights(self) -> Array:
        """A view of the weights, as (outputs, columns)."""
        return self._weights[:-1].T

    @property
    def intercepts(self) -> Array:
        return np.asarray(self._weights[-1])

    def begin_pass(self) -> None:
        if self._passes:
            before = self._passes * self._per_pass
            self._add_start(-1)  # so that the weights shrink towards the earlier model's
            adagrad.shrink(self._state, len(self.table), before, before + self._per_pass)
            self._add_start(1)
        self._passes += 1

    def _add_start(self, sign: int) -> None:
        if self._start:
            self._weights[self._start[0]] += sign * self._start[1]

    def learn(self, rows: Array, block: RowBlock, wanted: Array | None = None) -> None:
        """Learn from a block of the rows with these numbers, or from those of them `wanted`."""
        weights = self._labels.weights_of(rows)
        if wanted is not None:
            weights = wanted * weights if len(weights) else wanted.astype(np.float64)
        targets = self._labels.targets_of(rows, self._outputs)
        adagrad.learn(self._state, block, targets, weights, self._passes * self._per_pass)

    def learn_labelled(self, block: RowBlock, labels: Labels) -> None:
        """Learn from rows that are not among the problem's, and come with their own labels."""
        rows = np.arange(labels.rows)
        targets = labels.targets_of(rows, self._outputs)
        weights = labels.weights_of(rows)
        adagrad.learn(self._state, block, targets, weights, self._passes * self._per_pass)

    def moved_weights(self) -> tuple[ColumnSet, Array]:
        """Return the columns whose weights have moved, and those (outputs, columns) weights."""
        bitmap = empty_bitmap(len(self.table) - 1)
        weights = np.empty(
            (len(self._outputs), adagrad.mark_moved(self._state, bitmap)), np.float32
        )
        adagrad.copy_marked(self._state, bitmap, weights)
        return ColumnSet(bitmap), weights

    def learn_from(
        self, loader: RowLoader, wanted: Array, expander: Expander, on_rows: Callable[[int], object]
    ) -> None:
        """Learn from the wanted rows, in the random order of this pass."""
        for rows, addresses in shuffled(loader, wanted, self._seed, self._passes):
            with closing(expander.blocks(addresses)) as blocks:
                for places, block in blocks:
                    self.learn(rows[places], block)
                    on_rows(places.stop - places.start)


def output_groups(problem: Problem, outputs: range) -> list[range]:
    """Split the outputs into the fewest groups that keep tables small and threads busy."""
    settings = problem.settings
    most_outputs = min(_TABLE_BYTES, settings.memory // 8) // (8 * (problem.expansion.width + 1))
    size = min(-(-len(outputs) // settings.threads), max(most_outputs, 1), _MOST_OUTPUTS)
    if size > adagrad.VECTOR_WIDTH:
        size -= size % adagrad.VECTOR_WIDTH
    return [outputs[first : first + size] for first in range(0, len(outputs), size)]


def _helpers(problem: Problem, groups: list[range]) -> int:
    """Return how many threads expand rows for each group."""
    return max(problem.settings.threads // len(groups), 1)


def plan_for(
    problem: Problem,
    model_bytes: int,
    outputs: range,
    most_solvers: int = 0,
    extra_row_bytes: int = 0,
) -> MemoryPlan:
    expansion = problem.expansion
    settings = problem.settings
    groups = output_groups(problem, outputs)
    solvers = most_solvers or min(settings.threads, len(groups))
    size = len(groups[0])
    each = 8 * size * expansion.width + extra_row_bytes * len(problem.view)
    each += expander_bytes(expansion, settings.memory, _helpers(problem, groups), 4 + size // 8)
    shared = shared_bytes(problem) + model_bytes
    return make_plan(problem.view, settings.memory, shared, each, solvers, STREAM_BYTES)


def fit_shortlisted(
    problem: Problem,
    lists: shortlist.Shortlists,
    passes: int,
    solution: PrunedSolution,
    on_labels: Callable[[int], object],
) -> None:
    state = _state(problem, range(1), 0)
    state.table[0] = np.mean(_first_intercepts(problem, solution.outputs))
    shortlist.fit(problem, lists, state, passes, solution, on_labels)


def fit(problem: Problem, solution: Solution) -> None:
    view = problem.view
    settings = problem.settings
    passes = passes_of(problem)
    if isinstance(solution, PrunedSolution) and shortlist.suits(problem):
        lists = shortlist.Shortlists(problem, np.ones(len(view), np.bool_))
        with progress_bar(settings.progress, "training", len(solution.outputs), "class") as bar:
            fit_shortlisted(problem, lists, passes, solution, bar.update)
        return
    groups = output_groups(problem, solution.outputs)
    plan = plan_for(problem, solution.nbytes, solution.outputs)
    make_loader = problem.loaders.factory(plan.block_bytes)
    stop = Stop()
    everything = np.ones(len(view), np.bool_)
    helpers = _helpers(problem, groups)

    def on_rows(count: int) -> None:
        stop.check()
        bar.update(count)

    def fit_group(outputs: range) -> None:
        learner = OnlineLearner(problem, outputs)
        loader = make_loader()
        expander = Expander(problem.expansion, block_entries(settings.memory), helpers)
        for _ in range(passes):
            learner.begin_pass()
            learner.learn_from(loader, everything, expander, on_rows)
        solution.put(outputs, learner.weights, learner.intercepts)

    total = len(groups) * passes * len(view)
    with progress_bar(settings.progress, "training", total, "row") as bar:
        parallel_map(fit_group, groups, plan.solvers, stop)
