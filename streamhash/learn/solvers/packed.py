"""The packed solver: passes of dual coordinate descent until the gradients are small."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn.data.expansion import Expander, block_entries, expander_bytes, scores_of
from streamhash.learn.settings import LOGISTIC, LOSSES, SQUARED, Params, Settings
from streamhash.learn.solvers import dual
from streamhash.learn.solvers.dual import costs_of, dual_terms
from streamhash.learn.solvers.parallel_dual import ParallelSweep
from streamhash.learn.solvers.problem import (
    Fitted,
    Fold,
    MemoryPlan,
    Solution,
    StoredProblem,
    make_plan,
    shared_bytes,
)
from streamhash.store.loaders import RowLoader, shuffled

_SWEEP_CODES = 1 << 26  # between two looks at whether to stop
_PART_ROWS = 1 << 16
_ROW_BYTES = 11  # a dual variable, a sign, a flag and a passing mask
_MAX_PASSES = 1000


Bounds: TypeAlias = tuple[float, float]
"""Of the gradients beyond which a row is set aside."""


class Gradients(NamedTuple):
    """The range of a pass's projected gradients, and whether it visited every row."""

    low: float
    high: float
    complete: bool


def descend(
    one_pass: Callable[[int, Bounds | None], Gradients],
    settings: Settings,
    most_passes: int | None,
    on_pass: Callable[[float], object],
    passes_before: int = 0,
    is_near: Callable[[int], bool] = lambda passes: False,
) -> bool:
    """Make passes until a complete one has small gradients, or the optimum `is_near`.

    Return whether that happened within the allowed number of passes.
    """
    bounds: Bounds | None = None
    for number in range(1, (most_passes or _MAX_PASSES) + 1):
        low, high, complete = one_pass(passes_before + number, bounds)
        violation = high - low
        if LOSSES.index(settings.loss) >= LOGISTIC:
            violation = max(-low, high)
        on_pass(violation)
        if (violation <= settings.tol and complete) or is_near(number):
            return True
        bounds = None
        if violation > settings.tol:
            bounds = low or -math.inf, high or math.inf
    return False


class Descent:
    """One two-class problem. Each `solve` starts from the solution of the one before.

    `threads` is for a problem that has the machine to itself. Their number never alters the result.
    """

    def __init__(
        self,
        problem: StoredProblem,
        loader: RowLoader,
        signs: Array,
        stop: Stop,
        threads: int | None = None,
    ) -> None:
        expansion = problem.expansion
        labels = problem.labels
        settings = problem.settings
        self._expansion = expansion
        self._loader = loader
        self._settings = settings
        self._stop = stop
        self._passes = 0
        loss = LOSSES.index(settings.loss)
        # Single precision keeps the weights in cache, but its noise would bar a tight tolerance.
        precision = np.float32 if settings.tol >= 0.01 else np.float64
        self.state = dual.State(
            loss=loss,
            bias=float(settings.intercept),
            costs=np.zeros(2),
            row_costs=labels.weights_of(slice(None)),
            signs=signs,
            targets=np.array(labels.members if labels.is_regression else (), np.float64),
            epsilon=settings.epsilon,
            active=signs != 0,
            duals=np.full(len(signs), dual.ZERO_LOGIT if loss == LOGISTIC else 0.0),
            weights=np.zeros(expansion.width, precision),
            intercept=np.zeros(1),
            gradients=np.zeros(1, dual.GRADIENTS),
            norms=np.zeros(len(signs) if expansion.bins else 0, np.float32),
            zeros=np.zeros(expansion.width if expansion.bins else 0, precision),
        )
        self._engine: ParallelSweep | Expander
        if expansion.plain:
            self._engine = ParallelSweep(expansion, self.state, threads)
        else:
            entries = block_entries(settings.memory)
            self._engine = Expander(expansion, entries, threads or 1, precision)

    @property
    def squared_norm(self) -> float:
        weights, unit = self.state.weights, self._expansion.weight_unit
        return float(unit**2 * float(np.vdot(weights, weights)) + self.state.intercept[0] ** 2)

    def put(self, solution: Solution, output: int) -> None:
        state, outputs = self.state, range(output, output + 1)
        solution.put(outputs, state.weights[None, :], state.intercept, self._expansion.weight_unit)

    def scores(self, wanted: Array) -> Array:
        """Return the wanted rows' (rows, 1) scores, in their order."""
        sums = scores_of(self._expansion, self._loader, wanted, self.state.weights[None, :])
        return np.asarray(sums + self.state.intercept[0])

    def solve(
        self,
        params: Params,
        factors: Array,
        on_pass: Callable[[float], object] = lambda violation: None,
    ) -> bool:
        """Minimise with these (negative, positive) `factors` on C. Return whether it converged."""
        state = self.state
        costs = params.C * factors
        if state.costs.all() and state.loss < SQUARED:
            self._rescale(costs[0] / state.costs[0])
        state.costs[:] = costs
        return descend(self.one_pass, self._settings, params.passes, on_pass, self._passes)

    def one_pass(self, number: int, bounds: Bounds | None) -> Gradients:
        """Visit the active rows in a new order. Without `bounds` all rows become active first."""
        state = self.state
        step = max(_SWEEP_CODES // self._expansion.k, 1)
        if bounds is None:
            np.not_equal(state.signs, 0, out=state.active)
        complete = np.count_nonzero(state.active) == np.count_nonzero(state.signs)
        state.gradients[0] = 0.0, 0.0, *(bounds or (-math.inf, math.inf))
        self._passes = number
        for rows, addresses in shuffled(self._loader, state.active, self._settings.seed, number):
            for start in range(0, len(rows), step):
                self._stop.check()
                self._sweep(rows[start : start + step], addresses[start : start + step])
        low, high, _, _ = state.gradients.item(0)
        return Gradients(low, high, bool(complete))

    def _sweep(self, rows: Array, addresses: Array) -> None:
        if isinstance(self._engine, ParallelSweep):
            self._engine.sweep(rows, addresses)
            return
        with closing(self._engine.blocks(addresses)) as blocks:
            for part, block in blocks:
                dual.sweep(self.state, rows[part], block)

    def _rescale(self, growth: float) -> None:
        """Warm-start a larger C: scale the solution by the best factor from 1 to `growth`."""
        state = self.state
        scales = np.geomspace(1, growth, 5)
        objectives = self.squared_norm * scales**2 / 2
        parts = [
            slice(start, start + _PART_ROWS) for start in range(0, len(state.signs), _PART_ROWS)
        ]
        for part in parts:
            rows = part.start + np.flatnonzero(state.signs[part])
            duals = state.duals[rows]
            costs = costs_of(state, rows) * growth
            objectives += [
                dual_terms(state, rows, _scaled(state.loss, duals, scale, growth), costs)
                for scale in scales
            ]
        scale = scales[objectives.argmin()]
        state.weights[:] *= scale
        state.intercept[:] *= scale
        for part in parts:
            state.duals[part] = _scaled(state.loss, state.duals[part], scale, growth)


def _scaled(loss: int, duals: Array, scale: float, growth: float) -> Array:
    if loss != LOGISTIC:
        return duals * scale
    with np.errstate(divide="ignore"):  # the logit of sigmoid(duals) * scale / growth
        return np.asarray(
            np.log(scale) - np.logaddexp(np.log(max(growth - scale, 0.0)), np.log(growth) - duals)
        )


def plan_for(
    problem: StoredProblem, model_bytes: int, most_solvers: int, extra_row_bytes: int = 0
) -> MemoryPlan:
    view = problem.rows.view
    expansion = problem.expansion
    settings = problem.settings
    each = 8 * expansion.width + len(view) * (_ROW_BYTES + extra_row_bytes)
    each += 8 * len(view) * (problem.labels.is_regression + (problem.labels.weights is not None))
    if expansion.bins:
        each += 4 * (expansion.width + len(view))
    if not expansion.plain:
        threads = settings.threads if most_solvers == 1 else 1
        each += expander_bytes(expansion, settings.memory, threads, value_bytes=8)
    shared = shared_bytes(problem) + model_bytes
    return make_plan(view, settings.memory, shared, each, most_solvers)


def fit(problem: StoredProblem, solution: Solution) -> None:
    labels, settings = problem.labels, problem.settings
    plan = plan_for(problem, solution.nbytes, min(settings.threads, len(solution.outputs)))
    make_loader = problem.rows.loaders.factory(plan.block_bytes)
    stop = Stop()
    is_alone = labels.outputs == 1
    total, unit = (None, "pass") if is_alone else (labels.outputs, "class")

    def on_pass(violation: float) -> None:
        bar.set_postfix_str(f"gradient {violation:.3g}, goal {settings.tol:g}", refresh=False)
        bar.update(int(is_alone))

    def fit_output(output: int) -> bool:
        threads = settings.threads if is_alone else None
        descent = Descent(problem, make_loader(), labels.signs(output), stop, threads)
        converged = descent.solve(problem.params, problem.factors[output], on_pass)
        descent.put(solution, output)
        bar.update(int(not is_alone))
        return converged

    with progress_bar(settings.progress, "training", total, unit) as bar:
        solution.converged = all(parallel_map(fit_output, solution.outputs, plan.solvers, stop))


def output_groups(problem: StoredProblem) -> list[range]:
    return [range(output, output + 1) for output in range(problem.labels.outputs)]


def plan_folds(problem: StoredProblem, threads: int, row_bytes: int) -> MemoryPlan:
    return plan_for(problem, 0, threads, row_bytes)


class PackedFitter:
    """Fits without one fold. Each fit starts from the one before, which should have a lower C."""

    def __init__(self, fold: Fold) -> None:
        self._fold = fold

    def fits(
        self, path: Sequence[Params], outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fitted]:
        problem, training, held_out, is_sample = self._fold
        (output,) = outputs
        descent = Descent(problem, loader, problem.labels.signs(output) * training, stop)
        most_passes = problem.settings.policy.exact_trial_passes if is_sample else None
        for params in path:
            limited = params._replace(passes=most_passes or params.passes)
            converged = descent.solve(limited, problem.factors[output])
            yield Fitted(partial(descent.scores, held_out), converged)
