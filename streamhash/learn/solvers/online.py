"""The online solver: a few shuffled passes, with rows expanded ahead of the steps that use them."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.jit.simd import aligned_zeros
from streamhash._support.machine import release_free_memory
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn.data.expansion import SPARE
from streamhash.learn.data.matrix import Expander, block_entries, expander_bytes
from streamhash.learn.data.rows import Block, Rows
from streamhash.learn.losses import LOSSES
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import adagrad, shortlist
from streamhash.learn.solvers.adagrad import penalty_of
from streamhash.learn.solvers.aging import PERIOD_VALUE, RECENT_VALUE
from streamhash.learn.solvers.memory import STREAM_BYTES, MemoryPlan, make_plan, shared_bytes
from streamhash.learn.solvers.problem import (
    MANY_OUTPUTS,
    Problem,
    PrunedSolution,
    Solution,
    StoredProblem,
)

_MOST_OUTPUTS = 4 * adagrad.VECTOR_WIDTH  # that share one reading of the rows
_TABLE_BYTES = 128 << 20
_DAMPING = {
    "hinge": 0.6,
    "squared_hinge": 0.75,
    "logistic": 0.25,
    "squared": 0.75,
    "epsilon_insensitive": 0.6,
}
_DRAFT_COST, _DRAFT_PASSES = 1.0, 1
_STEPS_WANTED, _MOST_PASSES = 100_000, 20  # where nothing is chosen, a small file gets more passes


def default_passes(rows: int) -> int:
    return min(-(-_STEPS_WANTED // rows), _MOST_PASSES)


def passes_of(problem: StoredProblem) -> int:
    return problem.settings.max_passes or default_passes(len(problem.rows.view))


def _damping(problem: Problem[Rows]) -> float:
    """Return what divides the learning rate.

    It is larger for longer rows, whose many small steps add up. The law was fitted on held-out
    rows.
    """
    length = max(problem.rows.row_length, 8)
    return _DAMPING[problem.settings.loss] * math.cbrt(length) / problem.step


def _no_step_margin(problem: Problem[Rows]) -> float:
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


def _first_intercepts(problem: Problem[Rows], outputs: range) -> Array | float:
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


def _table(outputs: range, width: int) -> Array:
    return aligned_zeros(2 * len(outputs) * (width + 1) + adagrad.VECTOR_WIDTH, np.float32)


def _state(problem: Problem[Rows], outputs: range, width: int) -> adagrad.State:
    expansion = problem.expansion
    settings = problem.settings
    longest = problem.aging.width(expansion.k)  # of a row
    return adagrad.State(
        loss=LOSSES.index(settings.loss),
        outputs=len(outputs),
        last_column=width,
        bias=float(settings.intercept),
        damping=_damping(problem),
        no_step_margin=_no_step_margin(problem),
        costs=np.ones((len(outputs), 2)),
        table=_table(outputs, width),
        scores=aligned_zeros(len(outputs) + adagrad.VECTOR_WIDTH, np.float32),
        squares=aligned_zeros(longest + SPARE, np.float32),
        moves=aligned_zeros(longest + SPARE, np.float32),
    )


class OnlineLearner:
    """Learns some of a problem's outputs, independently of the others."""

    def __init__(
        self, problem: Problem[Rows], outputs: range, width: int | None = None, passes: int = 0
    ) -> None:
        """`width` replaces that of the expansion, and so many `passes` count as begun."""
        self.outputs, self.passes = outputs, passes
        self._class_weight = problem.settings.class_weight
        self._per_pass = penalty_of(problem.C)
        self._width = problem.expansion.width if width is None else width
        self._aging = problem.aging
        self._period_value = PERIOD_VALUE / math.sqrt(max(problem.rows.row_length, 1))
        self._state = _state(problem, outputs, self._aging.width(self._width))
        self.table[-1, 0] = _first_intercepts(problem, outputs)
        self.start = start = problem.start and problem.start.of_outputs(outputs)
        if start:
            self.table[-1, 0] = 0
            self._add_start(1)
            self.table[np.append(start.learned, -1), 1] = start.squares[:, None]

    @property
    def table(self) -> Array:
        """For each column and then the intercept: the weights, and their squared gradients."""
        return self._state.table[: -adagrad.VECTOR_WIDTH].reshape(-1, 2, len(self.outputs))

    @property
    def weights(self) -> Array:
        """The weights for new rows, as (outputs, columns)."""
        weights, width = self.table[:-1, 0], self._width
        if self._aging.half_life:
            return np.asarray(
                weights[:width] + np.float32(RECENT_VALUE) * weights[width : 2 * width]
            ).T
        return weights[:width].T

    @property
    def intercepts(self) -> Array:
        intercepts = np.array(self.table[-1, 0])
        if self._aging.has_periods:
            periods = self.table[self._aging.tables * self._width : -1, 0]
            intercepts += self._period_value * self._aging.level(periods)
        return intercepts

    def resize(self, width: int, kept: Array | slice) -> None:
        """Make room for `width` columns, of which the first take over from those `kept`."""
        before, old, tables = self.table, self._width, self._aging.tables
        self._width, total = width, self._aging.width(width)
        self._state = self._state._replace(last_column=total, table=_table(self.outputs, total))
        for number in range(tables):
            columns = before[number * old : (number + 1) * old][kept]
            self.table[number * width :][: len(columns)] = columns
        self.table[tables * width :] = before[tables * old :]

    def _add_start(self, sign: int) -> None:
        if start := self.start:
            self.table[start.columns, 0, start.outputs] += sign * start.weights
            self.table[-1, 0] += sign * start.intercepts

    def begin_pass(self) -> None:
        if self.passes:
            before = self.passes * self._per_pass
            self._add_start(-1)  # so that the weights shrink towards the earlier model's
            adagrad.shrink(self._state, len(self.table), before, before + self._per_pass)
            self._add_start(1)
        self.passes += 1

    def learn(self, block: Block) -> float:
        """Learn from a block. Return how wrong it was predicted, as `adagrad.learn` does."""
        labels, outputs = block.labels, self.outputs
        if self._class_weight:  # which may follow the counts so far
            self._state.costs[:] = labels.costs(self._class_weight)[outputs.start : outputs.stop]
        targets, weights = labels.target_matrix(outputs), labels.weights_of(slice(None))
        penalty = self.passes * self._per_pass
        features = block.features
        if self._aging.is_on and labels.ages is not None:
            features = self._aging.applied(features, labels.ages, self._width, self._period_value)
        state = self._state
        if (
            labels.ages is not None
        ):  # steps get smaller, so that the last rows hardly move the level
            state = state._replace(damping=state.damping * self.passes)
        return adagrad.learn(state, features, targets, weights, penalty)

    def scores(self, block: Block) -> Array:
        """Return the (rows, outputs) scores of a block."""
        scores = np.empty((block.labels.rows, len(self.outputs)), np.float32)
        adagrad.score(self._state, block.features, scores)
        return scores

    def make_pass(self, rows: Rows, on_rows: Callable[[int], object] = lambda count: None) -> None:
        """Learn from the rows in the order of the pass that has been begun."""
        with closing(rows.epoch(self.passes)) as blocks:
            for block in blocks:
                self.learn(block)
                on_rows(block.labels.rows)


def output_groups(settings: Settings, outputs: range, width: int) -> list[range]:
    """Split the outputs into the fewest groups that keep tables small and threads busy."""
    most_outputs = min(_TABLE_BYTES, settings.memory // 8) // (8 * (width + 1))
    size = min(-(-len(outputs) // settings.threads), max(most_outputs, 1), _MOST_OUTPUTS)
    if size > adagrad.VECTOR_WIDTH:
        size -= size % adagrad.VECTOR_WIDTH
    return [outputs[first : first + size] for first in range(0, len(outputs), size)]


def _helpers(problem: StoredProblem, groups: list[range]) -> int:
    """Return how many threads expand rows for each group."""
    return max(problem.settings.threads // len(groups), 1)


def plan_for(
    problem: StoredProblem,
    model_bytes: int,
    outputs: range,
    most_solvers: int = 0,
    extra_row_bytes: int = 0,
) -> MemoryPlan:
    expansion = problem.expansion
    settings = problem.settings
    groups = output_groups(settings, outputs, expansion.width)
    solvers = most_solvers or min(settings.threads, len(groups))
    size = len(groups[0])
    each = 8 * size * problem.aging.width(expansion.width) + extra_row_bytes * len(
        problem.rows.view
    )
    each += expander_bytes(expansion, settings.memory, _helpers(problem, groups), 4 + size // 8)
    shared = shared_bytes(problem) + model_bytes
    return make_plan(problem.rows.view, settings.memory, shared, each, solvers, STREAM_BYTES)


def fit_shortlisted(
    problem: StoredProblem,
    lists: shortlist.Shortlists,
    passes: int,
    solution: PrunedSolution,
    on_labels: Callable[[int], object],
) -> None:
    state = _state(problem, range(1), 0)
    state.table[0] = np.mean(_first_intercepts(problem, solution.outputs))
    shortlist.fit(problem, lists, state, passes, solution, on_labels)


def shortlists_for(problem: StoredProblem, wanted: Array) -> shortlist.Shortlists:
    lists, width = shortlist.Shortlists(problem, wanted), problem.expansion.width
    draft = PrunedSolution.within(
        range(problem.labels.outputs), width, problem.settings.memory // 4
    )
    fit_shortlisted(
        replace(problem, C=_DRAFT_COST), lists, _DRAFT_PASSES, draft, lambda count: None
    )
    weights = draft.pruned_weights()
    del draft
    release_free_memory()
    lists.add_confusions(weights)
    del weights
    release_free_memory()
    return lists


def fit(problem: StoredProblem, solution: Solution) -> None:
    view = problem.rows.view
    settings = problem.settings
    passes = passes_of(problem)
    if isinstance(solution, PrunedSolution) and shortlist.suits(problem):
        lists = shortlists_for(problem, np.ones(len(view), np.bool_))
        with progress_bar(settings.progress, "training", len(solution.outputs), "class") as bar:
            fit_shortlisted(problem, lists, passes, solution, bar.update)
        return
    groups = output_groups(settings, solution.outputs, problem.expansion.width)
    plan = plan_for(problem, solution.nbytes, solution.outputs)
    make_loader = problem.rows.loaders.factory(plan.block_bytes)
    stop = Stop()
    helpers = _helpers(problem, groups)

    def on_rows(count: int) -> None:
        stop.check()
        bar.update(count)

    def fit_group(outputs: range) -> None:
        learner = OnlineLearner(problem, outputs)
        expander = Expander(problem.expansion, block_entries(settings.memory), helpers)
        rows = replace(problem.rows, loader=make_loader(), expander=expander)
        for _ in range(passes):
            learner.begin_pass()
            learner.make_pass(rows, on_rows)
        solution.put(outputs, learner.weights, learner.intercepts)

    total = len(groups) * passes * len(view)
    with progress_bar(settings.progress, "training", total, "row") as bar:
        parallel_map(fit_group, groups, plan.solvers, stop)
