"""The packed solver: passes of dual coordinate descent until the gradients are small."""

import math
from collections.abc import Callable
from contextlib import closing

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn import dual
from streamhash.learn.budget import Plan, make_plan, shared_bytes
from streamhash.learn.feeds import Feed, shuffled
from streamhash.learn.losses import LOGISTIC, LOSSES, SQUARED, SQUARED_HINGE
from streamhash.learn.problem import Problem, Solution
from streamhash.learn.products import Expander, expander_bytes, piece_entries, weight_sums
from streamhash.learn.team import Team

_SWEEP_CODES = 1 << 26  # between two looks at whether to stop
_PART_ROWS = 1 << 16
_ROW_BYTES = 11  # a dual variable, a sign, a flag and a passing mask
MAX_PASSES = 1000


class Solver:
    """One two-class problem. Each `solve` starts from the solution of the one before.

    `threads` is for a problem that has the machine to itself. Their number never alters the result.
    """

    def __init__(
        self, problem: Problem, feed: Feed, signs: Array, stop: Stop, threads: int | None = None
    ) -> None:
        features, labels, settings = problem.features, problem.labels, problem.settings
        self._features, self._feed, self._settings, self._stop = features, feed, settings, stop
        self._passes = 0
        loss = LOSSES.index(settings.loss)
        # Single precision keeps the weights in cache, but its noise would bar a tight tolerance.
        precision = np.float32 if settings.tol >= 0.01 else np.float64
        self._state = dual.State(
            loss=loss,
            bias=float(settings.intercept),
            costs=np.zeros(2),
            row_costs=labels.weights_of(slice(None)),
            signs=signs,
            targets=np.array(labels.members if labels.is_regression else (), np.float64),
            epsilon=settings.epsilon,
            active=signs != 0,
            duals=np.full(len(signs), dual.ZERO_LOGIT if loss == LOGISTIC else 0.0),
            weights=np.zeros(features.width, precision),
            intercept=np.zeros(1),
            gradients=np.zeros(1, dual.GRADIENTS),
            norms=np.zeros(len(signs) if features.bins else 0, np.float32),
            zeros=np.zeros(features.width if features.bins else 0, precision),
        )
        self._engine: Team | Expander
        if features.plain:
            self._engine = Team(features, self._state, threads)
        else:
            entries = piece_entries(settings.memory)
            self._engine = Expander(features, entries, threads or 1, precision)

    def put(self, solution: Solution, output: int) -> None:
        state, outputs = self._state, range(output, output + 1)
        solution.put(outputs, state.weights[None, :], state.intercept, self._features.weight_unit)

    def scores(self, wanted: Array) -> Array:
        """The wanted rows' scores, in their order."""
        numbers = np.flatnonzero(wanted)
        scores = np.empty(len(numbers))
        for rows, addresses in self._feed.blocks(wanted, 0):
            sums = weight_sums(self._features, addresses, self._state.weights[None, :])
            scores[np.searchsorted(numbers, rows)] = sums[:, 0] + self._state.intercept[0]
        return scores

    def solve(self, costs: Array, on_pass: Callable[[float], object]) -> bool:
        """Minimise with these (negative, positive) costs. Returns whether it converged."""
        state, tol = self._state, self._settings.tol
        if state.costs.all() and state.loss < SQUARED:
            self._rescale(costs[0] / state.costs[0])
        state.costs[:] = costs
        everything = np.count_nonzero(state.signs)
        bounds = self._activate_all()
        for _ in range(self._settings.max_passes or MAX_PASSES):
            complete = np.count_nonzero(state.active) == everything
            low, high = self._pass(*bounds)
            violation = max(-low, high) if state.loss >= LOGISTIC else high - low
            on_pass(violation)
            if violation > tol:
                bounds = low or -math.inf, high or math.inf
            elif complete:
                return True
            else:
                bounds = self._activate_all()
        return False

    def _activate_all(self) -> tuple[float, float]:
        np.not_equal(self._state.signs, 0, out=self._state.active)
        return -math.inf, math.inf

    def _pass(self, shrink_below: float, shrink_above: float) -> tuple[float, float]:
        """Visit the active rows in a new order. Returns the range of their projected gradients."""
        state, step = self._state, max(_SWEEP_CODES // self._features.k, 1)
        state.gradients[0] = 0.0, 0.0, shrink_below, shrink_above
        self._passes += 1
        for rows, addresses in shuffled(
            self._feed, state.active, self._settings.seed, self._passes
        ):
            for start in range(0, len(rows), step):
                self._stop.check()
                self._sweep(rows[start : start + step], addresses[start : start + step])
        return float(state.gradients["low"][0]), float(state.gradients["high"][0])

    def _sweep(self, rows: Array, addresses: Array) -> None:
        if isinstance(self._engine, Team):
            self._engine.sweep(rows, addresses)
            return
        with closing(self._engine.pieces(addresses)) as pieces:
            for places, piece in pieces:
                dual.sweep(self._state, rows[places], piece)

    def _rescale(self, growth: float) -> None:
        """C has grown: scale the solution by the factor, from 1 to `growth`, that suits it best."""
        state = self._state
        norm = (
            self._features.weight_unit**2 * float(np.vdot(state.weights, state.weights))
            + state.intercept[0] ** 2
        )
        scales = np.geomspace(1, growth, 5)
        objectives = norm * scales**2 / 2
        parts = [
            slice(start, start + _PART_ROWS) for start in range(0, len(state.signs), _PART_ROWS)
        ]
        for part in parts:
            used = state.signs[part] != 0
            costs = state.costs[(state.signs[part][used] > 0).astype(int)] * growth
            if len(state.row_costs):
                costs *= state.row_costs[part][used]
            objectives += [
                _dual_terms(state.loss, state.duals[part][used], costs, scale, growth)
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


def _dual_terms(loss: int, duals: Array, costs: Array, scale: float, growth: float) -> float:
    """The rows' own part of the dual objective, after scaling."""
    scaled = _scaled(loss, duals, scale, growth)
    if loss == LOGISTIC:
        log_share, log_rest = -np.logaddexp(0, -scaled), -np.logaddexp(0, scaled)
        return float(costs @ (np.exp(log_share) * log_share + np.exp(log_rest) * log_rest))
    diagonal = (scaled**2 / (4 * costs)).sum() if loss == SQUARED_HINGE else 0.0
    return float(diagonal - scaled.sum())


def plan_for(
    problem: Problem, model_bytes: int, most_solvers: int, extra_row_bytes: int = 0
) -> Plan:
    view, features, settings = problem.view, problem.features, problem.settings
    each = 8 * features.width + len(view) * (_ROW_BYTES + extra_row_bytes)
    each += 8 * len(view) * (problem.labels.is_regression + (problem.labels.weights is not None))
    each += 4 * (features.width + len(view)) if features.bins else 0
    if not features.plain:
        threads = settings.threads if most_solvers == 1 else 1
        each += expander_bytes(features, settings.memory, threads, value_bytes=8)
    shared = shared_bytes(problem) + model_bytes
    return make_plan(view, settings.memory, shared, each, most_solvers)


def fit(problem: Problem, solution: Solution) -> None:
    labels, settings = problem.labels, problem.settings
    plan = plan_for(problem, solution.nbytes, min(settings.threads, labels.outputs))
    make_feed, stop = problem.feeds.maker(plan.block_bytes), Stop()
    single = labels.outputs == 1
    total, unit = (None, "pass") if single else (labels.outputs, "class")

    def on_pass(violation: float) -> None:
        bar.set_postfix_str(f"gradient {violation:.3g}, goal {settings.tol:g}", refresh=False)
        bar.update(1 if single else 0)

    def fit_output(output: int) -> bool:
        solver = Solver(
            problem, make_feed(), labels.signs(output), stop, settings.threads if single else None
        )
        converged = solver.solve(problem.C * problem.factors[output], on_pass)
        solver.put(solution, output)
        bar.update(0 if single else 1)
        return converged

    with progress_bar(settings.progress, "training", total, unit) as bar:
        solution.converged = all(
            parallel_map(fit_output, range(labels.outputs), plan.solvers, stop)
        )
