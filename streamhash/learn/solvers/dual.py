"""One pass of dual coordinate descent over some rows.

The hinge losses follow Hsieh, Chang, Lin, Keerthi and Sundararajan (2008), with shrinking. The
logistic loss follows Yu, Huang and Lin (2011), but keeps each dual variable as its logit, which
cannot leave its range or lose precision near either end. Regression follows Ho and Lin (2012).
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, inline, kernel
from streamhash._support.jit.intrinsics import prefetch
from streamhash.learn.data.expansion import Row, RowBlock, dot
from streamhash.learn.settings import EPSILON_INSENSITIVE, HINGE, LOGISTIC, SQUARED, SQUARED_HINGE

ZERO_LOGIT = -50.0
_AHEAD = 2

# The projected gradients of this pass, and the bounds beyond which a row is set aside.
GRADIENTS = np.dtype(
    [("low", float), ("high", float), ("shrink_below", float), ("shrink_above", float)]
)


class State(NamedTuple):
    """A two-class problem and its solution so far. A sign of 0 leaves a row out."""

    loss: int
    bias: float  # the intercept's feature: 1 or 0
    costs: Array  # C for the negative and for the positive rows
    row_costs: Array  # what multiplies that for each row, if not empty
    signs: Array
    targets: Array  # of a regression
    epsilon: float
    active: Array
    duals: Array
    weights: Array
    intercept: Array
    gradients: Array
    norms: Array  # of folded rows, found on the first visit
    zeros: Array


@inline
def _sigmoid(logit: float) -> float:
    return 1 / (1 + math.exp(-logit))


@inline
def _best_logit(logit: float, margin: float, curvature: float) -> float:
    """Guarded Newton steps on `t + margin + curvature * (sigmoid(t) - sigmoid(logit)) = 0`."""
    share = _sigmoid(logit)
    low, high = -margin - curvature * (1 - share), -margin + curvature * share
    t = min(max(logit, low), high)
    for _ in range(100):
        new_share = _sigmoid(t)
        excess = t + margin + curvature * (new_share - share)
        if abs(excess) < 1e-11:
            break
        if excess > 0:
            high = t
        else:
            low = t
        t -= excess / (1 + curvature * new_share * (1 - new_share))
        if not low < t < high:
            t = (low + high) / 2
    return t


@inline
def _tube_step(
    error: float, dual: float, cost: float, epsilon: float
) -> tuple[float, float, float]:
    """The projected gradient, and the bounds of the dual variable on its present side of 0."""
    if dual > 0 or (dual == 0 and error < -epsilon):
        gradient = error + epsilon
        if dual == cost:
            gradient = max(gradient, 0.0)
        return gradient, 0.0, cost
    if dual < 0 or error > epsilon:
        gradient = error - epsilon
        if dual == -cost:
            gradient = min(gradient, 0.0)
        return gradient, -cost, 0.0
    return 0.0, 0.0, 0.0


@inline
def prefetch_dual(state: State, row: int) -> None:
    prefetch(state.duals.ctypes.data + np.uint64(8 * row))
    prefetch(state.signs.ctypes.data + np.uint64(row))


@inline
def step(state: State, i: int, product: float, squared_norm: float) -> float:
    """Minimise over row i's dual variable, given the row's product with the weights.

    It moves the intercept, and returns the multiple of the row that the weights must gain.
    """
    seen = state.gradients[0]
    sign = state.signs[i]
    dual = state.duals[i]
    score = state.intercept[0] + product
    cost = state.costs[np.int64(sign > 0)]
    if len(state.row_costs):
        cost *= state.row_costs[i]
    diagonal = 0.5 / cost if state.loss in (SQUARED_HINGE, SQUARED) else 0.0
    least = 0.0
    most = cost if state.loss == HINGE else math.inf
    if state.loss == LOGISTIC:
        gradient = sign * score + dual
    elif state.loss == SQUARED:
        gradient, least = score - state.targets[i] + diagonal * dual, -math.inf
    elif state.loss == EPSILON_INSENSITIVE:
        gradient, least, most = _tube_step(score - state.targets[i], dual, cost, state.epsilon)
    else:
        gradient = sign * score - 1 + diagonal * dual
        if dual == 0 and gradient >= 0:
            state.active[i] = gradient <= seen["shrink_above"]
            gradient = 0.0
        elif dual == most and gradient <= 0:
            state.active[i] = gradient >= seen["shrink_below"]
            gradient = 0.0
    seen["low"], seen["high"] = min(seen["low"], gradient), max(seen["high"], gradient)
    if abs(gradient) < 1e-12:
        return 0.0

    norm = state.bias + squared_norm
    if state.loss == LOGISTIC:
        state.duals[i] = _best_logit(dual, sign * score, cost * norm)
        change = cost * (_sigmoid(state.duals[i]) - _sigmoid(dual))
    else:  # an empty row without an intercept divides by zero, and so goes to its bound
        state.duals[i] = min(max(dual - gradient / (norm + diagonal), least), most)
        change = state.duals[i] - dual
    state.intercept[0] += sign * change * state.bias
    return float(sign * change)


@inline
def _folded_norm(row: Row, zeros: Array) -> float:
    """Return a folded row's squared norm. `zeros` has an entry for each bin, and stays zero."""
    norm = 0.0
    for j in range(len(row.columns)):
        norm += row.values[j] * (2 * zeros[row.columns[j]] + row.values[j])
        zeros[row.columns[j]] += row.values[j]
    for column in row.columns:
        zeros[column] = 0
    return max(norm, 0.0)


@kernel
def sweep(state: State, rows: Array, block: RowBlock) -> None:
    """Minimise over the dual variable of each of `rows` in turn."""
    weights = state.weights
    for index in range(len(rows)):
        if index + _AHEAD < len(rows):
            prefetch_dual(state, rows[index + _AHEAD])
        i = rows[index]
        start, stop = block.indptr[index], block.indptr[index + 1]
        row = Row(block.columns[start:stop], block.values[start:stop])
        count = stop - start
        if len(state.norms) and not state.norms[i]:
            state.norms[i] = _folded_norm(row, state.zeros)
        norm = np.float64(state.norms[i] if len(state.norms) else count > 0)
        product = dot(np.bool_(False), weights, row, count)
        amount = weights.dtype.type(step(state, i, product, norm))
        if amount:
            for j in range(count):
                weights[row.columns[j]] += amount * row.values[j]


def costs_of(state: State, rows: Array) -> Array:
    costs = state.costs[(state.signs[rows] > 0).astype(int)]
    if len(state.row_costs):
        costs = costs * state.row_costs[rows]
    return np.asarray(costs)


def primal_terms(state: State, rows: Array, scores: Array) -> float:
    """Return the rows' terms in the primal objective, which also has half the squared norm."""
    if state.loss == LOGISTIC:
        losses = np.logaddexp(0, -state.signs[rows] * scores)
    elif state.loss in (HINGE, SQUARED_HINGE):
        losses = np.maximum(1 - state.signs[rows] * scores, 0)
    else:
        ignored = state.epsilon if state.loss == EPSILON_INSENSITIVE else 0
        losses = np.maximum(np.abs(scores - state.targets[rows]) - ignored, 0)
    if state.loss in (SQUARED_HINGE, SQUARED):
        losses = losses**2
    return float(costs_of(state, rows) @ losses)


def dual_terms(state: State, rows: Array, duals: Array, costs: Array) -> float:
    """Return the rows' dual terms, signed so that at the optimum the two objectives add up to 0."""
    if state.loss == LOGISTIC:
        log_share, log_rest = -np.logaddexp(0, -duals), -np.logaddexp(0, duals)
        return float(costs @ (np.exp(log_share) * log_share + np.exp(log_rest) * log_rest))
    terms = -duals
    if len(state.targets):
        terms *= state.targets[rows]
    if state.loss in (SQUARED_HINGE, SQUARED):
        terms += duals**2 / (4 * costs)
    elif state.loss == EPSILON_INSENSITIVE:
        terms += state.epsilon * np.abs(duals)
    return float(terms.sum())
