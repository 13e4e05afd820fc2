"""The online solver's steps: AdaGrad (Duchi, Hazan and Singer, 2011) in its proximal form.

In pass p a weight moves at the rate `1 / (damping * sqrt(its squared gradients) + p / C)`. With the
shrinking between passes that is FTRL-Proximal (McMahan, 2011) on the packed solver's objective, so
C means the same. A step is implicit: it takes the gradient where it lands, and cannot overshoot.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.simd import first_lanes, load, repeat, square_root, store, total
from streamhash.learn.data.matrix import Piece
from streamhash.learn.losses import LOGISTIC, SQUARED, SQUARED_HINGE

LANES = 16


class State(NamedTuple):
    """`table` has for each column the outputs' weights, and then their sums of squared gradients.

    The last column is the intercept's, and a spare vector follows it.
    """

    loss: int
    outputs: int
    last_column: int
    bias: float  # the intercept's feature: 1 or 0
    damping: float
    enough: float  # the margin, or in a regression the error, that calls for no step
    costs: Array  # for each output, what multiplies the loss of its negative and its positive rows
    table: Array
    scores: Array
    squares: Array  # of the columns of the row in hand
    moves: Array  # its values, times their columns' rates


@inline
def _score_one(state: State, columns: Array, values: Array) -> None:
    """Four sums, so that no addition waits for the one before."""
    table = state.table
    first = second = third = fourth = np.float32(0)
    for i in range(len(columns) // 4):
        first += table[np.uint64(columns[4 * i]) << 1] * values[4 * i]
        second += table[np.uint64(columns[4 * i + 1]) << 1] * values[4 * i + 1]
        third += table[np.uint64(columns[4 * i + 2]) << 1] * values[4 * i + 2]
        fourth += table[np.uint64(columns[4 * i + 3]) << 1] * values[4 * i + 3]
    for j in range(len(columns) // 4 * 4, len(columns)):
        first += table[np.uint64(columns[j]) << 1] * values[j]
    state.scores[0] = (first + second) + (third + fourth) + table[2 * state.last_column]


@inline
def _score_many(state: State, columns: Array, values: Array) -> None:
    stride = 2 * state.outputs
    for first in range(0, state.outputs, LANES):
        sums = load(state.table, stride * state.last_column + first)
        for j in range(len(columns)):
            sums = sums + load(state.table, stride * columns[j] + first) * values[j]
        store(state.scores, first, sums)


@inline
def _pull(loss: int, margin: float, cost: float, reach: float) -> float:
    """The loss's slope after a step of that size, which raises the margin `reach` times as much."""
    if loss in (SQUARED_HINGE, SQUARED):
        return 2 * cost * (1 - margin) / (1 + 2 * cost * reach)
    if loss != LOGISTIC:
        return min(cost, (1 - margin) / reach)
    wrong = 1 / (1 + math.exp(margin))
    curvature = wrong * (1 - wrong) if margin > 0 else 0.25  # the most that lies ahead
    return cost * wrong / (1 + cost * reach * curvature)


@inline
def _find_moves(
    state: State, squares: Array, columns: Array, values: Array, penalty: Word
) -> float:
    """Fill in `moves`, and return the sum of their products with the values."""
    stride, count = np.uint64(2 * state.outputs), len(columns)
    for j in range(count):
        state.squares[j] = squares[stride * columns[j]]
    reach = repeat(values, 0)
    for j in range(0, count, LANES):
        own = first_lanes(load(values, j), count - j)
        moves = own / (square_root(load(state.squares, j)) * state.damping + penalty)
        store(state.moves, j, moves)
        reach = reach + moves * own
    return float(total(reach))


@kernel
def learn(state: State, piece: Piece, goals: Array, row_costs: Array, penalty: float) -> None:
    """One step for each row and output. `goals` is (rows, outputs) of signs or of targets."""
    stride = np.uint64(2 * state.outputs)
    last = stride * np.uint64(state.last_column)
    for row in range(len(goals)):
        columns = piece.columns[piece.indptr[row] : piece.indptr[row + 1]]
        values = piece.values[piece.indptr[row] :]
        row_cost = row_costs[row] if len(row_costs) else 1.0
        if not row_cost:
            continue
        if state.outputs == 1:
            _score_one(state, columns, values)
        else:
            _score_many(state, columns, values)
        for output in range(state.outputs):
            if (
                state.loss >= SQUARED
            ):  # to a hinge's step, an error is a margin that falls short of 1
                error = goals[row, output] - state.scores[output]
                sign, margin = math.copysign(1.0, error), 1 - (abs(error) - state.enough)
                if margin >= 1:
                    continue
            else:
                sign = goals[row, output]
                margin = sign * state.scores[output]
                if margin >= state.enough:
                    continue
            weights, squares = state.table[output:], state.table[state.outputs + output :]
            bias_rate = state.bias / (math.sqrt(squares[last]) * state.damping + penalty)
            reach = bias_rate + _find_moves(state, squares, columns, values, penalty)
            cost = row_cost * state.costs[output, np.int64(sign > 0)]
            pull = np.float32(sign * _pull(state.loss, margin, cost, reach))
            for j in range(len(columns)):
                place, gradient = stride * columns[j], pull * values[j]
                weights[place] += pull * state.moves[j]
                squares[place] += gradient * gradient
            weights[last] += pull * bias_rate
            squares[last] += pull * pull


@kernel
def shrink(state: State, penalty: float, new_penalty: float) -> None:
    """Give every weight that has moved the regularisation of one more pass."""
    damping, old, new = np.float32(state.damping), np.float32(penalty), np.float32(new_penalty)
    outputs, table = np.uint64(state.outputs), state.table
    for column in range(np.uint64(state.last_column + 1)):
        first = (column << 1) * outputs
        for place in range(first, first + outputs):
            stiffness = np.sqrt(table[place + outputs]) * damping
            table[place] *= (stiffness + old) / (stiffness + new) if stiffness else np.float32(1)
