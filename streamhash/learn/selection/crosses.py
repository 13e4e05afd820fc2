"""Ranking crosses by what they would explain of a model's out-of-fold residuals.

A term cuts the rows into cells. With residuals r and curvatures h, its gain is the sum over its
cells of `((Σr)² - Σr²) / (Σh + λ)`, whose mean is 0 where the residuals are noise. Compare
FAST (Lou, Caruana, Gehrke and Hooker, 2013).
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.jit import Array, inline, kernel
from streamhash._support.jit.simd import (
    add_floats,
    aligned_zeros,
    load,
    repeat,
    store,
    total,
    unzip,
)
from streamhash._support.mixing import GOLDEN, Stream, parameters
from streamhash._support.threads import parallel_map
from streamhash.features.planned.evidence import PRIOR, numbered
from streamhash.features.planned.fields import Field
from streamhash.features.planned.terms import Term, TermTable, cross_terms
from streamhash.learn.data.labels import Labels

Cross: TypeAlias = tuple[int, ...]
"""The ascending indices of some fields."""

_MOST_CELLS = 1 << 17  # of a term. Further ones share a cell, which dilutes its gain.
_SCREENING_WORK = 60_000_000  # terms times rows
_LEAST_SCREENED_ROWS = 3000
_SHORTLIST = 48
_MOST_OUTPUTS = 3  # whose residuals are searched: more are added up with random signs
_TRIES = 10  # that chance gets for each term of a pair, where a cross is costly
_FEW_FIELDS = 32
_ALL, _COARSEST = slice(None), slice(1)  # of a cross's terms
_MOST_FIELDS = 120
_LEAST_SHARE = 0.02  # of the first cross's gain: a smaller one is not worth an entry in each row
_ODD = np.array([0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35], np.uint32)
_SUM, _SQUARES, _FOURTHS, _CURVATURE = range(4)


class _Codes(NamedTuple):
    """For each of some members of terms, the rows' values as numbers from 0."""

    codes: Array
    counts: Array


class Residuals(NamedTuple):
    residuals: Array  # (outputs, rows)
    curvatures: Array


def residuals_of(labels: Labels, seed: int, predicted: Array | None = None) -> Residuals:
    """Return the residuals of some rows' (rows, outputs) amounts or chances, or of no model."""
    targets = labels.target_matrix()
    if labels.is_regression:
        residuals = targets if predicted is None else targets - predicted
        limit = np.float64(4 * residuals.std())  # for outliers
        residuals = np.clip(residuals, -limit, limit)
        curvatures = np.ones(targets.shape)
    else:
        if predicted is None:
            predicted = np.broadcast_to((targets > 0).mean(axis=0), targets.shape)
        residuals = (targets > 0) - predicted
        curvatures = predicted * (1 - predicted)
    if labels.outputs > _MOST_OUTPUTS:
        words = parameters(seed, Stream.ROW_ORDER, labels.outputs * _MOST_OUTPUTS)
        signs = (1 - 2.0 * (words & np.uint64(1))).reshape(-1, _MOST_OUTPUTS)
        residuals, curvatures = residuals @ signs, curvatures @ signs**2
    return Residuals(residuals.T, curvatures.T)


@inline
def _find_cells(codes: _Codes, members: Array, cells: Array) -> int:
    """Fill in each row's cell of a term, and return a bound on the cells."""
    first = codes.codes[members[0]]
    second = codes.codes[members[1]]
    third = codes.codes[members[2]]
    size = codes.counts[members[0]]
    step = np.uint32(size)
    stride = np.uint32(size * codes.counts[members[1]])
    size *= codes.counts[members[1]] * codes.counts[members[2]]
    if size <= min(_MOST_CELLS, 4 * len(cells)):
        for row in range(len(cells)):
            cells[row] = first[row] + second[row] * step + third[row] * stride
        return int(size)
    size = min(_MOST_CELLS, 4 * len(cells))
    for row in range(len(cells)):
        word = np.uint32(first[row] * _ODD[0] + second[row] * _ODD[1] + third[row] * _ODD[2])
        word = np.uint32((word ^ word >> np.uint32(15)) * _ODD[0])
        cells[row] = np.uint64(word) * np.uint64(size) >> np.uint64(32)
    return int(size)


@inline
def _add_up(cells: Array, moments: Array, sums: Array) -> None:
    """Add each row's four moments to its cell's. A complex128 stands for four float32."""
    by_row, by_cell = moments.view(np.complex128), sums.view(np.complex128)
    for row in range(np.uint64(len(cells))):
        add_floats(by_cell, cells[row], by_row, row)


@inline
def _gain_and_variance(sums: Array, cells: int) -> tuple[float, float]:
    """Sum over so many cells, 16 at a time, and make their sums 0 again."""
    gain = variance = zeros = repeat(sums, 0)
    for first in range(0, 4 * cells, 64):
        evens, odds = unzip(load(sums, first), load(sums, first + 16))
        later_evens, later_odds = unzip(load(sums, first + 32), load(sums, first + 48))
        totals, fourths = unzip(evens, later_evens)
        squares, curvatures = unzip(odds, later_odds)
        shares = repeat(sums, 1) / (curvatures + PRIOR)
        gain = gain + (totals * totals - squares) * shares
        variance = variance + (squares * squares - fourths) * shares * shares
        for part in range(first, first + 64, 16):
            store(sums, part, zeros)
    return total(gain), 2 * total(variance)


@kernel
def _gains(
    codes: _Codes, terms: Array, moments: Array, cells: Array, sums: Array, results: Array
) -> None:
    """Add each term's gain, and the variance that it would have by chance, to (terms, 2) `results`.

    `terms` is (terms, 3) members, and `moments` is (outputs, rows, 4). `cells` has room for the
    rows, and `sums` has four zeros for each cell, before and afterwards.
    """
    for term in range(len(terms)):
        size = _find_cells(codes, terms[term], cells)
        for output in range(len(moments)):
            _add_up(cells, moments[output], sums)
            gain, variance = _gain_and_variance(sums, size)
            results[term, 0] += gain
            results[term, 1] += variance


class CrossRanking:
    """Finds promising crosses among the fields of some rows, which are in random order."""

    def __init__(
        self, fields: Sequence[Field], values: Array, bins: Array, threads: int, is_costly: bool
    ) -> None:
        """A cross that `is_costly`, as on much data, needs more evidence and more gain."""
        self._fields, self._threads = fields, threads
        self._pair_terms = min(len(fields), _MOST_FIELDS) ** 2
        self._least_share = _LEAST_SHARE / 4
        if is_costly:
            self._pair_terms *= _TRIES
            self._least_share = _LEAST_SHARE
        # The crosses of a small table cost little, and its held-out rows can judge so few.
        self._is_lenient = not is_costly and len(fields) <= _FEW_FIELDS
        members = [
            member for index in range(len(fields)) for (member,) in cross_terms(fields, [index])
        ]
        self._numbers = {member: number for number, member in enumerate(members, 1)}
        codes = np.zeros((len(members) + 1, values.shape[1]), np.uint32)
        counts = np.ones(len(members) + 1, np.int64)

        def number(member: tuple[int, int]) -> None:
            ids = TermTable.of([(member,)], fields).ids(values, bins)
            index = self._numbers[member]
            codes[index], counts[index] = numbered(ids[:, 0])

        parallel_map(number, members, threads)
        self._codes = _Codes(codes, counts)  # member 0 is constant, and pads a pair
        self._candidates: list[Cross] | None = None
        self._first_gain = 0.0

    def _members(self, terms: Sequence[Term]) -> Array:
        rows = [[*(self._numbers[member] for member in term), 0, 0][:3] for term in terms]
        return np.array(rows, np.int64).reshape(-1, 3)

    def _by_chance(self, deviations: Array, moments: Array, candidates: float) -> Array:
        """Return the gain that the best of so many candidates could have if all were noise.

        A gain is like a centred chi-square, whose tail is longer than a normal one's.
        """
        surprise = math.sqrt(2 * math.log(max(candidates, 2)))
        if self._is_lenient:
            return surprise / 2 * deviations
        unit = moments[:, :, _SQUARES].sum() / max(moments[:, :, _CURVATURE].sum(), 1e-12)
        return np.asarray(surprise * deviations + unit * 2 / 3 * (surprise**2 - 1))

    def alone(self, centred: Residuals) -> Array:
        """Return each field's own gain beyond chance, and its gain in standard deviations."""
        singles, moments = [(index,) for index in range(len(self._fields))], _moments(centred)
        return self._scored(singles, moments, moments.shape[1], len(singles), _COARSEST)[0]

    def _scored(
        self,
        crosses: Sequence[Cross],
        moments: Array,
        rows: int,
        candidates: float,
        which: slice = _ALL,
    ) -> tuple[Array, Array]:
        """Return each cross's gain beyond chance, in standard deviations too, and its best term."""
        terms = [cross_terms(self._fields, cross)[which] for cross in crosses]
        members = self._members(list(itertools.chain(*terms)))
        results = np.zeros((len(members), 2))
        moments = np.ascontiguousarray(moments[:, :rows])

        def score(part: Array) -> None:
            cells = np.empty(rows, np.uint32)
            scored = np.zeros((len(part), 2))
            sums = aligned_zeros(4 * _MOST_CELLS, np.float32)
            _gains(self._codes, members[part], moments, cells, sums, scored)
            results[part] = scored

        parts = [np.arange(first, len(members), self._threads) for first in range(self._threads)]
        parallel_map(score, parts, self._threads)
        gains = results[:, 0]
        deviations = np.sqrt(np.maximum(results[:, 1], 1e-12))
        sure_gains = gains - self._by_chance(deviations, moments, candidates)
        bounds = itertools.pairwise(np.cumsum([0, *map(len, terms)]).tolist())
        best = np.array([start + sure_gains[start:stop].argmax() for start, stop in bounds], int)
        return np.stack([sure_gains[best], gains[best] / deviations[best]]), members[best]

    def _shortlist(self, crosses: list[Cross], moments: Array) -> list[Cross]:
        """Return the crosses that look best, on as many rows as can be afforded."""
        if len(crosses) <= _SHORTLIST:
            return crosses
        affordable = _SCREENING_WORK // (2 * len(crosses) * len(moments))
        rows = min(max(affordable, _LEAST_SCREENED_ROWS), moments.shape[1])
        gains, surprises = self._scored(crosses, moments, rows, self._pair_terms)[0]
        order = np.stack([np.argsort(-gains, kind="stable"), np.argsort(-surprises, kind="stable")])
        return [
            crosses[index] for index in list(dict.fromkeys(order.T.ravel().tolist()))[:_SHORTLIST]
        ]

    def _usable(self, centred: Residuals) -> list[int]:
        """Return the fields that vary, or of very many those that tell most about the label."""
        counts = self._codes.counts
        indices = sorted(
            {
                index
                for (index, _), number in self._numbers.items()
                if counts[number] > 1 and self._fields[index].is_used
            }
        )
        if len(indices) <= _MOST_FIELDS:
            return indices
        gains = self.alone(centred)[1][indices]
        return sorted(np.array(indices)[np.argsort(-gains, kind="stable")[:_MOST_FIELDS]].tolist())

    def next_crosses(
        self, chosen: Sequence[Cross], left: Residuals, centred: Residuals, most: int
    ) -> list[Cross]:
        """Return up to `most` crosses that explain the residuals `left` by the `chosen` ones.

        They are pairs, or chosen pairs with a third field. `centred` are the residuals of no model.
        """
        # What is left of a chosen cross's own effect would make any triple that has it look good.
        for term in self._members([cross_terms(self._fields, cross)[-1] for cross in chosen]):
            left = self._deflated(left, term)
        usable, moments = self._usable(centred), _moments(left)
        triples = (
            tuple(sorted({*pair, index})) for pair in chosen if len(pair) == 2 for index in usable
        )
        crosses = [*itertools.combinations(usable, 2), *triples]
        if self._candidates is not None and len(crosses) * moments[:, :, 0].size > _SCREENING_WORK:
            crosses = [*self._candidates, *(each for each in crosses if len(each) == 3)]
        crosses = self._shortlist(
            [each for each in dict.fromkeys(crosses) if each not in chosen], moments
        )
        self._candidates, found = list(crosses), list[Cross]()
        while crosses and len(found) < most:
            (gains, _), members = self._scored(crosses, moments, moments.shape[1], self._pair_terms)
            best = int(gains.argmax())
            self._first_gain = self._first_gain or max(gains[best], 0)
            if gains[best] <= self._least_share * self._first_gain:
                break
            found.append(crosses[best])
            crosses = [
                each
                for each, gain in zip(crosses, gains, strict=True)
                if gain > 0 and each != found[-1]
            ]
            left = self._deflated(left, members[best])
            moments = _moments(left)
        return found

    def _deflated(self, left: Residuals, members: Array) -> Residuals:
        """Take from each residual what the other rows of its cell would predict for it."""
        first, second, third = self._codes.codes[members].astype(np.uint64)
        cells = numbered((first * GOLDEN + second) * GOLDEN + third)[0]
        residuals = [
            output
            - curvatures
            * (np.bincount(cells, output)[cells] - output)
            / (np.bincount(cells, curvatures)[cells] - curvatures + PRIOR)
            for output, curvatures in zip(*left, strict=True)
        ]
        return Residuals(np.array(residuals), left.curvatures)


def _moments(left: Residuals) -> Array:
    """Return the (outputs, rows, 4) numbers that cells add up."""
    residuals = left.residuals.astype(np.float32)
    squares = residuals * residuals
    return np.stack(
        [residuals, squares, squares * squares, left.curvatures], axis=2, dtype=np.float32
    )
