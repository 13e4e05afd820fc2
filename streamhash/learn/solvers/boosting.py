"""Gradient boosting of small trees on rows in memory (Friedman, 2001; Chen and Guestrin, 2016).

A node whose rows have the summed slope G and curvature H gets the value `G / (H + λ)`, and takes
the split that raises the sum of `G² / (H + λ)` most. Each output has its own trees, for the squared
loss or for the logistic one against all other classes.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit.compiler import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.intrinsics import leading_zeros
from streamhash._support.jit.simd import add_floats
from streamhash._support.mixing import random_order
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.trees import DEPTH, LEAVES, LEVEL_BITS, NO_SPLIT

PENALTY = 10.0  # λ
_LEAST_AMOUNTS, _LEAST_CURVATURE = 5.0, 0.5  # of a leaf, in a regression and otherwise
_FIELD_SHARE = 0.6  # that one tree may split on
_LEAST_GAIN = 1e-6


class Growth(NamedTuple):
    """What one tree is grown from, and room for the work."""

    levels: Array  # (rows, fields)
    fields: Array  # that it may split on
    offsets: Array  # where the levels of each of those begin in a histogram, and the last ones end
    moments: Array  # (rows,) pairs of float32: the loss's slope downhill, and its curvature
    least_curvature: float
    rows: Array  # in such an order that each node's are together
    spare_rows: Array
    bounds: Array  # (2 * LEAVES, 2): each node's first place among those rows, and its end
    histograms: Array  # (2 * DEPTH, levels) pairs: those of both children at each depth
    stack: Array  # of the nodes that wait for their split


@inline
def _slot(node: int) -> int:
    """Return which of the histograms is a node's."""
    depth = 63 - leading_zeros(np.uint64(node))
    return int(2 * depth + (node & 1))


@subroutine
def _count(growth: Growth, node: int) -> None:
    """Fill in a node's histogram from its rows."""
    histogram = growth.histograms[_slot(node)]
    histogram[:] = 0
    for row in growth.rows[growth.bounds[node, 0] : growth.bounds[node, 1]]:
        levels = growth.levels[row]
        for number in range(np.uint64(len(growth.fields))):
            cell = growth.offsets[number] + levels[growth.fields[number]]
            add_floats(histogram, cell, growth.moments, row)


@subroutine
def _best_split(
    growth: Growth, node: int, slope: float, curvature: float
) -> tuple[int, float, float]:
    """Return the best split of a node with these sums, and the sums of its first child."""
    sums = growth.histograms[_slot(node)].view(np.float32)
    best: tuple[Word, float, float] = NO_SPLIT, slope, curvature
    best_gain = slope**2 / (curvature + PENALTY) + _LEAST_GAIN
    for number in range(len(growth.fields)):
        first = growth.offsets[number]
        left_slope = left_curvature = 0.0
        for cell in range(first, growth.offsets[number + 1]):
            left_slope += sums[cell + cell]
            left_curvature += sums[cell + cell + np.uint64(1)]
            if curvature - left_curvature < growth.least_curvature:
                break
            left, right = left_curvature + PENALTY, curvature - left_curvature + PENALTY
            # The gain is this over `left * right`, and few cells are worth the division.
            numerator = left_slope**2 * right + (slope - left_slope) ** 2 * left
            if numerator > best_gain * left * right and left_curvature >= growth.least_curvature:
                best_gain = numerator / (left * right) + _LEAST_GAIN
                split = np.int64(growth.fields[number]) << LEVEL_BITS | np.int64(cell - first)
                best = split, left_slope, left_curvature
    return best


@inline
def _divide_rows(growth: Growth, node: int, split: int) -> None:
    """Put the rows of a node's first child before those of its second, and set their bounds."""
    start, stop = growth.bounds[node]
    levels, level = growth.levels[:, split >> LEVEL_BITS], np.uint8(split)
    lefts, rights = np.uint64(start), np.uint64(0)
    for row in growth.rows[start:stop]:  # each row goes to both sides, which spares a branch
        growth.rows[lefts] = growth.spare_rows[rights] = row
        is_above = np.uint64(levels[row] > level)
        rights += is_above
        lefts += np.uint64(1) - is_above
    for number in range(rights):
        growth.rows[lefts + number] = growth.spare_rows[number]
    growth.bounds[2 * node, 0] = start
    growth.bounds[2 * node, 1] = growth.bounds[2 * node + 1, 0] = lefts
    growth.bounds[2 * node + 1, 1] = stop


@inline
def _count_children(growth: Growth, node: int) -> None:
    """Count the smaller child's rows. The other's histogram is what is left of the node's."""
    start = growth.bounds[node, 0]
    middle = growth.bounds[2 * node, 1]
    stop = growth.bounds[node, 1]
    smaller = 2 * node + (stop - middle < middle - start)
    _count(growth, smaller)
    whole = growth.histograms[_slot(node)].view(np.float32)
    part = growth.histograms[_slot(smaller)].view(np.float32)
    rest = growth.histograms[_slot(smaller ^ 1)].view(np.float32)
    for cell in range(np.uint64(len(rest))):
        rest[cell] = whole[cell] - part[cell]


@kernel
def grow(
    growth: Growth, rate: float, sums: Array, splits: Array, values: Array, scores: Array
) -> None:
    """Fill in one tree's splits and values, depth first, and add it to the rows' scores.

    `sums` is room for each node's slope and curvature, and has those of the root.
    """
    for row in range(len(growth.rows)):
        growth.rows[row] = row
    growth.bounds[1, 0], growth.bounds[1, 1] = 0, len(growth.rows)
    _count(growth, 1)
    growth.stack[0], waiting = 1, 1
    while waiting:
        waiting -= 1
        node = growth.stack[waiting]
        slope, curvature = sums[node]
        values[node] = rate * slope / (curvature + PENALTY)
        split = NO_SPLIT
        left_slope = slope
        left_curvature = curvature
        if node < LEAVES and curvature >= 2 * growth.least_curvature:
            split, left_slope, left_curvature = _best_split(growth, node, slope, curvature)
        if split == NO_SPLIT:
            for row in growth.rows[growth.bounds[node, 0] : growth.bounds[node, 1]]:
                scores[row] += values[node]
            while node < LEAVES:  # all its rows go on to the first leaf below it
                values[2 * node] = values[node]
                node *= 2
            continue
        splits[node] = split
        sums[2 * node, 0], sums[2 * node + 1, 0] = left_slope, slope - left_slope
        sums[2 * node, 1], sums[2 * node + 1, 1] = left_curvature, curvature - left_curvature
        _divide_rows(growth, node, split)
        if 2 * node < LEAVES:
            _count_children(growth, node)
        growth.stack[waiting], growth.stack[waiting + 1] = 2 * node + 1, 2 * node
        waiting += 2


@kernel
def _put_moments(
    is_regression: bool, targets: Array, weights: Array, scores: Array, moments: Array, sums: Array
) -> None:
    """Fill in the (rows, 2) slopes and curvatures, and their two `sums`. A class's target is 1."""
    sums[:] = 0
    for row in range(len(scores)):
        predicted, curvature = scores[row], np.float32(1)
        if not is_regression:
            predicted = np.float32(1) / (np.float32(1) + math.exp(-scores[row]))
            curvature = predicted * (np.float32(1) - predicted)
        moments[row, 0] = weights[row] * (targets[row] - predicted)
        moments[row, 1] = weights[row] * curvature
        sums[0] += moments[row, 0]
        sums[1] += moments[row, 1]


class TreeLearner:
    """Boosts on some rows. Each round adds one tree for each output."""

    def __init__(self, levels: Array, labels: Labels, rates: Array, seed: int) -> None:
        """`levels` is (rows, fields), and `rates` has one for each round that may be made."""
        self.count = 0  # of the trees so far
        self.splits = np.full((len(rates) * labels.outputs, LEAVES), NO_SPLIT, np.uint32)
        self.values = np.zeros((len(self.splits), 2 * LEAVES), np.float32)
        self.outputs = np.resize(np.arange(labels.outputs, dtype=np.uint32), len(self.splits))
        self._rates = rates
        self._seed = seed
        self._is_regression = labels.is_regression
        self._sizes = levels.max(axis=0).astype(np.uint64) + np.uint64(1)
        self._weights = np.ones(labels.rows, np.float32)
        if labels.weights is not None and labels.weights.any():
            self._weights[:] = labels.weights / labels.weights.mean()
        targets = labels.target_matrix().T
        if not labels.is_regression:
            targets = targets > 0
        self._targets = np.ascontiguousarray(targets, np.float32)
        self._starts = np.average(self._targets, axis=1, weights=self._weights)
        if not labels.is_regression:
            chances = self._starts.clip(1e-4, 1 - 1e-4)
            self._starts = np.log(chances / (1 - chances))
        self._scores = np.repeat(self._starts.astype(np.float32)[:, None], labels.rows, axis=1)
        self._growth = Growth(
            levels=levels,
            fields=np.empty(0, np.uint64),
            offsets=np.empty(0, np.uint64),
            moments=np.empty(labels.rows, np.uint64),
            least_curvature=_LEAST_AMOUNTS if labels.is_regression else _LEAST_CURVATURE,
            rows=np.empty(labels.rows, np.uint32),
            spare_rows=np.empty(labels.rows, np.uint32),
            bounds=np.empty((2 * LEAVES, 2), np.int64),
            histograms=np.empty((0, 0), np.uint64),
            stack=np.empty(2 * DEPTH, np.int64),
        )

    def _growth_of_round(self, number: int) -> Growth:
        order = random_order(self._seed ^ number << 32, len(self._sizes))
        fields = np.sort(order[: math.ceil(_FIELD_SHARE * len(order))]).astype(np.uint64)
        offsets = np.append(np.uint64(0), self._sizes[fields].cumsum())
        histograms = np.empty((2 * DEPTH, int(offsets[-1])), np.uint64)
        return self._growth._replace(fields=fields, offsets=offsets, histograms=histograms)

    def learn(self, rounds: int) -> slice:
        """Go on until so many rounds have been made in all. Return which trees that adds."""
        first, outputs = self.count, len(self._targets)
        moments = self._growth.moments.view(np.float32).reshape(-1, 2)
        sums = np.empty((2 * LEAVES, 2))
        for tree in range(first, rounds * outputs):
            number, output = divmod(tree, outputs)
            if not output:
                growth = self._growth_of_round(number)
            targets, scores = self._targets[output], self._scores[output]
            _put_moments(self._is_regression, targets, self._weights, scores, moments, sums[1])
            grow(growth, self._rates[number], sums, self.splits[tree], self.values[tree], scores)
            if not number:
                self.values[tree] += self._starts[output]
        self.count = max(rounds * outputs, first)
        return slice(first, self.count)
