"""The online solver's learner, which holds the weights that `adagrad` moves."""

import math

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.jit.simd import aligned_zeros
from streamhash.learn.data.expansion import SPARE
from streamhash.learn.data.rows import LabelledBlock, Rows
from streamhash.learn.data.tiles import TileBlock
from streamhash.learn.settings import LOSSES, Params
from streamhash.learn.solvers import adagrad, tiles
from streamhash.learn.solvers.aging import PERIOD_VALUE
from streamhash.learn.solvers.problem import Problem

_DAMPING = {
    "hinge": 0.6,
    "squared_hinge": 0.75,
    "logistic": 0.25,
    "squared": 0.75,
    "epsilon_insensitive": 0.6,
}
# That of an error of half a standard deviation. If larger ones counted in full, they would lower
# their own columns' rates, and a rare value with an extreme target would not be reached.
_MOST_SQUARED_SLOPE = 1.0


def _damping(problem: Problem[Rows]) -> float:
    """Return what divides the learning rate.

    It is larger for longer rows, whose many small steps add up. The law was fitted on held-out
    rows.
    """
    length = max(problem.rows.row_length, 8)
    return _DAMPING[problem.settings.loss] * math.cbrt(length) / problem.params.step


def _no_step_margin(problem: Problem[Rows]) -> float:
    """Return the margin, or a regression's error, at which a row causes no step.

    Among many outputs, steps on negative rows that are nearly right would take all the time.
    """
    loss = problem.settings.loss
    if loss == "squared":
        return 0.0
    if loss == "epsilon_insensitive":
        return problem.settings.epsilon
    if loss == "logistic":
        return -math.log(1e-3 if problem.has_many_outputs else 1e-4)
    return 0.9 if problem.has_many_outputs else 1.0


def first_intercepts(problem: Problem[Rows], outputs: range) -> Array | float:
    """Return the starting intercepts.

    Many outputs start by saying no, which spares each of them hundreds of steps.
    """
    labels, settings = problem.labels, problem.settings
    if not (problem.has_many_outputs and settings.intercept):
        return 0.0
    if settings.loss != "logistic":
        return -1.0
    shares = np.clip(labels.counts[outputs.start : outputs.stop] / labels.counts.sum(), 1e-6, 0.5)
    return np.asarray(np.log(shares / (1 - shares)))


def _table(outputs: int, width: int) -> Array:
    return aligned_zeros(2 * outputs * (width + 1) + adagrad.VECTOR_WIDTH, np.float32)


def first_state(problem: Problem[Rows], outputs: int, width: int) -> adagrad.State:
    longest_row = problem.aging.width(problem.expansion.k)
    return adagrad.State(
        loss=LOSSES.index(problem.settings.loss),
        outputs=outputs,
        last_column=width,
        bias=float(problem.settings.intercept),
        damping=_damping(problem),
        most_slope=_MOST_SQUARED_SLOPE if problem.settings.loss == "squared" else math.inf,
        no_step_margin=_no_step_margin(problem),
        costs=np.ones((outputs, 2)),
        table=_table(outputs, width),
        scores=aligned_zeros(outputs + adagrad.VECTOR_WIDTH, np.float32),
        squares=aligned_zeros(longest_row + SPARE, np.float32),
        moves=aligned_zeros(longest_row + SPARE, np.float32),
    )


class OnlineLearner:
    """Learns some of a problem's outputs, independently of the others."""

    def __init__(
        self, problem: Problem[Rows], outputs: range, width: int | None = None, passes: int = 0
    ) -> None:
        """`width` replaces that of the expansion, and so many `passes` count as begun."""
        self.params = problem.params
        self.outputs = outputs
        self.passes = passes
        self._class_weight = problem.settings.class_weight
        self._per_pass = adagrad.penalty_of(problem.params.C)
        self._width = width or problem.expansion.width
        self._aging = problem.aging
        self._period_value = PERIOD_VALUE / math.sqrt(max(problem.rows.row_length, 1))
        self._state = first_state(problem, len(outputs), self._aging.width(self._width))
        self.start = problem.start and problem.start.of_outputs(outputs)
        if self.start:
            self._add_start(1)
            self.table[np.append(self.start.learned, -1), 1] = self.start.squares[:, None]
        else:
            self.table[-1, 0] = first_intercepts(problem, outputs)

    @property
    def table(self) -> Array:
        """For each column and then the intercept: the weights, and their squared gradients."""
        return self._state.table[: -adagrad.VECTOR_WIDTH].reshape(-1, 2, len(self.outputs))

    @property
    def weights(self) -> Array:
        """The weights for new rows, as (outputs, columns)."""
        return self._aging.weights(self.table[:-1, 0], self._width).T

    @property
    def intercepts(self) -> Array:
        level = self._aging.level(self.table[:-1, 0])
        return np.asarray(self.table[-1, 0] + self._period_value * level, np.float32)

    def can_go_on_to(self, params: Params) -> bool:
        """Tell whether further passes would make this a learner with those parameters."""
        is_alike = params._replace(passes=None) == self.params._replace(passes=None)
        return is_alike and self.passes <= (params.passes or 0)

    def resize(self, width: int, kept: Array | slice) -> None:
        """Make room for `width` columns, of which the first take over from those `kept`."""
        old_table, old_width = self.table, self._width
        tables = self._aging.tables
        total = self._aging.width(width)
        self._width = width
        self._state = self._state._replace(
            last_column=total, table=_table(len(self.outputs), total)
        )
        for number in range(tables):
            columns = old_table[number * old_width : (number + 1) * old_width][kept]
            self.table[number * width :][: len(columns)] = columns
        self.table[tables * width :] = old_table[tables * old_width :]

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

    def learn(self, block: LabelledBlock | TileBlock) -> float:
        state, outputs = self._state, self.outputs
        if self._class_weight:  # which may follow the counts so far
            state.costs[:] = block.known.costs(self._class_weight)[outputs.start : outputs.stop]
        if block.has_ages:
            # Steps get smaller, so that the last rows hardly move the level.
            state = state._replace(damping=state.damping * self.passes)
        penalty = self.passes * self._per_pass
        if isinstance(block, TileBlock) and len(outputs) == 1:
            own_class = 1 if block.known.outputs == 1 else outputs.start
            block = self._aging.applied_to_tiles(block, self._width, self._period_value)
            lanes = tiles.Lanes.of(block)
            return tiles.learn(state, lanes, block.tiles, block.floats, own_class, penalty)
        labels = block.labels
        targets = labels.target_matrix(outputs)
        features = self._aging.applied(block.features, labels, self._width, self._period_value)
        return adagrad.learn(state, features, targets, labels.weights_of(slice(None)), penalty)

    def scores(self, block: LabelledBlock | TileBlock) -> Array:
        if isinstance(block, TileBlock) and len(self.outputs) == 1:
            return np.asarray(block.products(self.weights[0])[:, None] + self.intercepts)
        scores = np.empty((block.rows, len(self.outputs)), np.float32)
        adagrad.score(self._state, block.features, scores)
        return scores
