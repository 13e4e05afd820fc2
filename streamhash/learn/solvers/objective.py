"""The rows' terms in the primal and the dual objective. Both leave out half the squared norm."""

import numpy as np

from streamhash._support.jit import Array
from streamhash.learn.losses import EPSILON_INSENSITIVE, HINGE, LOGISTIC, SQUARED, SQUARED_HINGE
from streamhash.learn.solvers.dual import State


def costs_of(state: State, rows: Array) -> Array:
    costs = state.costs[(state.signs[rows] > 0).astype(int)]
    return np.asarray(costs * state.row_costs[rows] if len(state.row_costs) else costs)


def primal_terms(state: State, rows: Array, scores: Array) -> float:
    if state.loss == LOGISTIC:
        losses = np.logaddexp(0, -state.signs[rows] * scores)
    elif state.loss in (HINGE, SQUARED_HINGE):
        losses = np.maximum(1 - state.signs[rows] * scores, 0)
    else:
        ignored = state.epsilon if state.loss == EPSILON_INSENSITIVE else 0
        losses = np.maximum(np.abs(scores - state.targets[rows]) - ignored, 0)
    power = 2 if state.loss in (SQUARED_HINGE, SQUARED) else 1
    return float(costs_of(state, rows) @ losses**power)


def dual_terms(state: State, rows: Array, duals: Array, costs: Array) -> float:
    """Return the rows' dual terms, signed so that at the optimum the two objectives add up to 0."""
    if state.loss == LOGISTIC:
        log_share, log_rest = -np.logaddexp(0, -duals), -np.logaddexp(0, duals)
        return float(costs @ (np.exp(log_share) * log_share + np.exp(log_rest) * log_rest))
    terms = -duals * state.targets[rows] if len(state.targets) else -duals
    if state.loss in (SQUARED_HINGE, SQUARED):
        terms += duals**2 / (4 * costs)
    elif state.loss == EPSILON_INSENSITIVE:
        terms += state.epsilon * np.abs(duals)
    return float(terms.sum())
