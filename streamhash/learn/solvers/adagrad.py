"""The online solver's steps: AdaGrad (Duchi, Hazan and Singer, 2011) in its proximal form.

In pass p a weight moves at the rate `1 / (damping * sqrt(its squared gradients) + p / C)`. With the
shrinking between passes that is FTRL-Proximal (McMahan, 2011) on the packed solver's objective, so
C means the same. A step is implicit: it takes the gradient where it lands, and cannot overshoot.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import count_bits, prefetch, trailing_zeros
from streamhash._support.jit.simd import first_lanes, load, repeat, square_root, store, total
from streamhash.learn.data.expansion import RowBlock
from streamhash.learn.settings import EPSILON_INSENSITIVE, HINGE, LOGISTIC, SQUARED, SQUARED_HINGE

VECTOR_WIDTH = 16
_AHEAD = 64  # entries


class State(NamedTuple):
    """What the online solver's kernels work on.

    `table` has for each column the outputs' weights, and then their sums of squared gradients.

    The last column is the intercept's, and a spare vector follows it.
    """

    loss: int
    outputs: int
    last_column: int
    bias: float  # the intercept's feature: 1 or 0
    damping: float
    most_slope: float  # that counts in the sums of squares
    no_step_margin: float  # the margin, or in a regression the error, that calls for no step
    costs: Array  # for each output, what multiplies the loss of its negative and its positive rows
    table: Array
    scores: Array
    squares: Array  # of the columns of the current row
    moves: Array  # its values, times their columns' rates


def penalty_of(C: float) -> float:
    """Return the regularisation of one pass, within what single precision can take."""
    return min(max(1 / C, 1e-8), 1e30)


@inline
def _score_one(state: State, columns: Array, values: Array, later: Array) -> None:
    """Score a row for a single output, and gather its columns' squared gradients on the way.

    A weight and its square share a cache line, and those of the `later` columns are fetched early.
    """
    table, weights, squares = state.table, state.moves, state.squares
    address = np.uint64(table.ctypes.data)
    for j in range(len(columns)):
        index = np.uint64(columns[j]) << 1
        weights[j], squares[j] = table[index], table[index + np.uint64(1)]
        if j < len(later):
            prefetch(address + (np.uint64(later[j]) << 3))
    sums = repeat(values, 0)
    for j in range(0, len(columns), VECTOR_WIDTH):
        sums = sums + first_lanes(load(weights, j) * load(values, j), len(columns) - j)
    state.scores[0] = total(sums) + table[2 * state.last_column]


@inline
def _score_many(state: State, columns: Array, values: Array) -> None:
    stride = 2 * state.outputs
    for first in range(0, state.outputs, VECTOR_WIDTH):
        sums = load(state.table, stride * state.last_column + first)
        for j in range(len(columns)):
            sums = sums + load(state.table, stride * columns[j] + first) * values[j]
        store(state.scores, first, sums)


@inline
def margin_of(state: State, target: Word, score: Word) -> tuple[float, float]:
    """Return the direction of a row's step and its margin, which is infinite if it needs none."""
    if state.loss >= SQUARED:
        # To a hinge's step, an error is a margin that falls short of 1.
        error = target - score
        sign = math.copysign(1.0, error)
        margin, enough = 1 - (abs(error) - state.no_step_margin), 1.0
    else:
        sign = np.float64(target)
        margin, enough = np.float64(target * score), state.no_step_margin
    return sign, margin if margin < enough else math.inf


@inline
def slope_and_curvature(loss: int, margin: float) -> tuple[float, float]:
    """Return how fast the loss falls at a margin, and the most that it bends beyond that."""
    if loss in (SQUARED_HINGE, SQUARED):
        return 2 * (1 - margin), 2.0
    if loss != LOGISTIC:
        return 1.0, 1 / (1 - margin)  # a hinge, as if its whole bend were spread over the way to it
    wrong = 1 / (1 + math.exp(margin))
    return wrong, wrong * (1 - wrong) if margin > 0 else 0.25


@inline
def implicit_step(loss: int, margin: float, cost: float, sensitivity: float) -> float:
    """Return the size of a step that equals the loss's slope where that step lands.

    A step of size 1 raises the margin by `sensitivity`.
    """
    if loss in (HINGE, EPSILON_INSENSITIVE):
        return min(cost, (1 - margin) / sensitivity)
    slope, curvature = slope_and_curvature(loss, margin)
    return cost * slope / (1 + cost * sensitivity * curvature)


@inline
def _find_moves(
    state: State, squares: Array, columns: Array, values: Array, penalty: Word
) -> float:
    """Fill in `moves`, and return the sum of their products with the values."""
    stride = np.uint64(2 * state.outputs)
    count = len(columns)
    if state.outputs > 1:  # or else scoring has gathered them
        for j in range(count):
            state.squares[j] = squares[stride * columns[j]]
    sensitivity = repeat(values, 0)
    for j in range(0, count, VECTOR_WIDTH):
        lanes = first_lanes(load(values, j), count - j)
        moves = lanes / (square_root(load(state.squares, j)) * state.damping + penalty)
        store(state.moves, j, moves)
        sensitivity = sensitivity + moves * lanes
    return float(total(sensitivity))


@kernel
def learn(state: State, block: RowBlock, targets: Array, row_costs: Array, penalty: float) -> float:
    """Make one step for each row and output, and return the sum of the loss's squared slopes.

    `targets` is (rows, outputs) of signs or of targets. `row_costs` is (rows,), or empty for all 1.
    The block's values must be followed by a spare vector.
    """
    errors = 0.0
    stride = np.uint64(2 * state.outputs)
    last = stride * np.uint64(state.last_column)
    end = block.indptr[len(targets)]
    for row in range(len(targets)):
        columns = block.columns[block.indptr[row] : block.indptr[row + 1]]
        values = block.values[block.indptr[row] :]
        row_cost = row_costs[row] if len(row_costs) else 1.0
        if not row_cost:
            continue
        if state.outputs == 1:
            _score_one(state, columns, values, block.columns[block.indptr[row] + _AHEAD : end])
        else:
            _score_many(state, columns, values)
        for output in range(state.outputs):
            sign, margin = margin_of(state, targets[row, output], state.scores[output])
            if margin == math.inf:
                continue
            weights, squares = state.table[output:], state.table[state.outputs + output :]
            bias_rate = state.bias / (math.sqrt(squares[last]) * state.damping + penalty)
            sensitivity = bias_rate + _find_moves(state, squares, columns, values, penalty)
            cost = row_cost * state.costs[output, np.int64(sign > 0)]
            errors += cost * slope_and_curvature(state.loss, margin)[0] ** 2
            step = np.float32(sign * implicit_step(state.loss, margin, cost, sensitivity))
            counted = min(abs(step), np.float32(state.most_slope * cost))
            for j in range(len(columns)):
                index, gradient = stride * columns[j], counted * values[j]
                weights[index] += step * state.moves[j]
                squares[index] += gradient * gradient
            weights[last] += step * bias_rate
            squares[last] += step * step
    return errors


@kernel
def score(state: State, block: RowBlock, scores: Array) -> None:
    """Fill in the block's (rows, outputs) scores."""
    for row in range(len(scores)):
        start, stop = block.indptr[row], block.indptr[row + 1]
        _score_many(state, block.columns[start:stop], block.values[start:])
        for output in range(state.outputs):
            scores[row, output] = state.scores[output]


@kernel
def shrink(state: State, columns: int, penalty: float, new_penalty: float) -> None:
    """Give the weights of the first so many columns the regularisation of one more pass."""
    damping = np.float32(state.damping)
    old, new = np.float32(penalty), np.float32(new_penalty)
    outputs, table = np.uint64(state.outputs), state.table
    for column in range(np.uint64(columns)):
        first = (column << 1) * outputs
        for index in range(first, first + outputs):
            inverse_rate = np.sqrt(table[index + outputs]) * damping
            if inverse_rate:
                table[index] *= (inverse_rate + old) / (inverse_rate + new)


@kernel
def mark_moved(table: Array, bitmap: Array) -> int:
    """Mark the columns of a (columns, 2) table that have a weight, and return how many do."""
    count = 0
    for word in range(len(bitmap)):
        bits = np.uint64(0)
        for bit in range(np.uint64(min(32, len(table) - 32 * word))):
            bits |= np.uint64(table[np.uint64(32 * word) + bit, 0] != 0) << bit
        bitmap[word] = bits
        count += count_bits(bits)
    return count


@kernel
def copy_marked(table: Array, bitmap: Array, weights: Array) -> None:
    """Copy the weights of the marked columns of a (columns, 2) table, in their order."""
    filled = 0
    for word in range(len(bitmap)):
        bits = np.uint64(bitmap[word])
        while bits:
            weights[filled] = table[32 * word + trailing_zeros(bits), 0]
            bits &= bits - np.uint64(1)
            filled += 1
