"""The online solver's steps on tiles, whose 16 rows take theirs at once in the lanes of vectors.

The rows of a tile all see the same weights, so their steps on the columns that they share add up.
Each row first gets the implicit step s that it would take alone. If c is how much one row's unit
step moves another's score, all the scores would then shift by `d = c * sum(s - h * d)`, where h is
how fast a step shrinks as its score is moved. Each row takes the step `s - h * d`.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import keep_scalar, prefetch
from streamhash._support.jit.simd import (
    Vector,
    add_floats,
    aligned_zeros,
    equal,
    interleave,
    keep_lanes,
    load,
    repeat,
    rotate,
    square_root,
    store,
    total,
    unzip,
    view,
)
from streamhash.jobs.tiles import LANES
from streamhash.learn.data.tiles import MEMBER, WEIGHT, TileBlock
from streamhash.learn.settings import SQUARED
from streamhash.learn.solvers.adagrad import State, implicit_step, margin_of, slope_and_curvature

_AHEAD = 2  # tiles


class Lanes(NamedTuple):
    """What the kernel needs beside a `State` of one output."""

    values: Array  # (terms,)
    is_scattered: Array  # (terms,): it has so many columns that they are fetched ahead
    first_faded: int  # from this term on, each row has a factor on the value
    factors: Array  # (tiles, LANES)
    pairs: Array  # (terms * LANES,): a weight and its squared gradients, or changes to them
    moves: Array  # (terms * LANES,): the value times the column's rate
    scores: Array  # (LANES,)
    sensitivities: Array  # (LANES,)
    steps: Array  # (LANES,): s
    yields: Array  # (LANES,): h
    counted: Array  # (LANES,): as much of a step as may count in the sums of squares

    @classmethod
    def of(cls, block: TileBlock) -> "Lanes":
        size = len(block.values) * LANES
        room = aligned_zeros(3 * size + 5 * LANES, np.float32)
        scores, sensitivities, steps, yields, counted = room[3 * size :].reshape(5, LANES)
        return cls(
            values=block.values,
            is_scattered=block.is_scattered,
            first_faded=len(block.values) - block.faded_terms,
            factors=block.factors,
            pairs=room[: 2 * size].view(np.uint64),
            moves=room[2 * size : 3 * size],
            scores=scores,
            sensitivities=sensitivities,
            steps=steps,
            yields=yields,
            counted=counted,
        )


@inline
def _values(lanes: Lanes, number: int, term: int) -> Vector:
    if term < lanes.first_faded:
        return repeat(lanes.values, lanes.values[term])
    return load(lanes.factors, number * LANES) * lanes.values[term]


@inline
def _gather(table: Array, tile: Array, later: Array, lanes: Lanes) -> None:
    """Copy a tile's pairs from the table, and start fetching those of a `later` tile."""
    address = np.uint64(table.ctypes.data)
    for term in range(np.uint64(len(tile))):
        for lane in range(np.uint64(LANES)):
            lanes.pairs[term * np.uint64(LANES) + lane] = table[tile[term, lane]]
            keep_scalar()
        if lanes.is_scattered[term]:
            for lane in range(np.uint64(LANES)):
                prefetch(address + (np.uint64(later[term, lane]) << 3))


@inline
def _score(tile: Array, number: int, lanes: Lanes, damping: Word, penalty: Word) -> float:
    """Fill in the moves, scores and sensitivities, and return c. All leave out the intercept."""
    scores = sensitivities = shared = repeat(lanes.moves, 0)
    for term in range(len(tile)):
        first, values = term * LANES, _values(lanes, number, term)
        low, high = load(lanes.pairs, first), load(lanes.pairs, first + LANES // 2)
        weights, squares = unzip(view(low, np.float32), view(high, np.float32))
        moves = values / (square_root(squares) * damping + penalty)
        store(lanes.moves, first, moves)
        scores = scores + weights * values
        sensitivities = sensitivities + moves * values
        columns = load(tile, first)  # of which neighbours stand for all the pairs
        shared = shared + keep_lanes(moves * values, equal(columns, rotate(columns)))
    store(lanes.scores, 0, scores)
    store(lanes.sensitivities, 0, sensitivities)
    return float(total(shared)) / LANES


@inline
def _update(table: Array, tile: Array, number: int, lanes: Lanes) -> None:
    for lane in range(LANES):
        lanes.counted[lane] = min(abs(lanes.steps[lane]), lanes.counted[lane])
    steps, counted = load(lanes.steps, 0), load(lanes.counted, 0)
    for term in range(len(tile)):
        first = term * LANES
        gradients = counted * _values(lanes, number, term)
        low, high = interleave(steps * load(lanes.moves, first), gradients * gradients)
        store(lanes.pairs, first, view(low, np.uint64))
        store(lanes.pairs, first + LANES // 2, view(high, np.uint64))
    for term in range(np.uint64(len(tile))):
        for lane in range(np.uint64(LANES)):
            add_floats(table, tile[term, lane], lanes.pairs, term * np.uint64(LANES) + lane)


@kernel
def learn(
    state: State, lanes: Lanes, tiles: Array, floats: Array, own_class: int, penalty: float
) -> float:
    """Make one step for each of some (tiles, terms, LANES) columns.

    `floats` are those of a `TileBlock`. The rows of `own_class` are the positive ones, unless this
    is a regression. Return the sum of the loss's squared slopes.
    """
    table = state.table.view(np.uint64)
    intercept = state.table[2 * state.last_column :]  # and then its squared gradients
    errors = 0.0
    for number in range(len(tiles)):
        tile = tiles[number]
        _gather(table, tile, tiles[min(number + _AHEAD, len(tiles) - 1)], lanes)
        shared = _score(tile, number, lanes, np.float32(state.damping), np.float32(penalty))
        bias_rate = state.bias / (math.sqrt(intercept[1]) * state.damping + penalty)
        lanes.steps[:] = lanes.yields[:] = lanes.counted[:] = 0
        for lane in range(LANES):
            score = lanes.scores[lane] + intercept[0]
            target = floats[number, MEMBER, lane]
            if state.loss < SQUARED:
                target = np.float32(2 * (target == own_class) - 1)
            sign, margin = margin_of(state, target, score)
            cost = floats[number, WEIGHT, lane] * state.costs[0, np.int64(sign > 0)]
            if cost > 0 and margin < math.inf:
                sensitivity = lanes.sensitivities[lane] + bias_rate
                slope, curvature = slope_and_curvature(state.loss, margin)
                errors += cost * slope**2
                lanes.counted[lane] = cost * state.most_slope
                lanes.steps[lane] = sign * implicit_step(state.loss, margin, cost, sensitivity)
                lanes.yields[lane] = 1 / (1 / (cost * curvature) + sensitivity)
        steps, yields = load(lanes.steps, 0), load(lanes.yields, 0)
        shared += bias_rate
        steps = steps - yields * (shared * total(steps) / (1 + shared * total(yields)))
        store(lanes.steps, 0, steps)
        _update(table, tile, number, lanes)
        intercept[0] += total(steps) * bias_rate
        intercept[1] += total(steps * steps)
    return errors
