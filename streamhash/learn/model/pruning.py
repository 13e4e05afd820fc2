"""The weights of very many outputs: only those that matter, listed by column."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.jit.compiler import inline
from streamhash.learn.data.expansion import Expansion, Row, load_row, make_row, weight_sums
from streamhash.rows import offsets

DROPPED_SHARE = 0.01
"""How much of an output's squared norm its smallest weights may take with them."""


class PrunedWeights(NamedTuple):
    """Sparse weights by column.

    Column c has `values[indptr[c]:indptr[c + 1]]`, for those `outputs`.
    """

    indptr: Array
    outputs: Array
    values: Array

    def dense(self, outputs: int) -> Array:
        weights = np.zeros((outputs, len(self.indptr) - 1), np.float32)
        weights[self.outputs, np.repeat(np.arange(weights.shape[1]), np.diff(self.indptr))] = (
            self.values
        )
        return weights

    def check(self, outputs: int, width: int) -> None:
        fits = (
            self.indptr.shape == (width + 1,)
            and self.indptr[0] == 0
            and (np.diff(self.indptr) >= 0).all()
            and self.outputs.shape == self.values.shape == (self.indptr[-1],)
            and self.outputs.max(initial=0) < outputs
        )
        if not fits:
            raise ValueError("its arrays have the wrong shapes")


def prune(weights: Array, most: int) -> tuple[Array, Array, bool]:
    """One output's (columns, values), and whether more had to go to stay within `most`."""
    columns = np.flatnonzero(weights)
    values = weights[columns].astype(np.float32)
    sizes = np.sort(np.abs(values))
    squares = np.cumsum(sizes**2, dtype=np.float64)
    if not len(sizes):
        return columns.astype(np.uint32), values, False
    kept = np.flatnonzero(
        np.abs(values) >= sizes[squares.searchsorted(DROPPED_SHARE * squares[-1])]
    )
    if too_many := len(kept) > most:
        kept = np.sort(np.argsort(-np.abs(values), kind="stable")[:most])
    return columns[kept].astype(np.uint32), values[kept], too_many


def by_column(pruned: list[tuple[Array, Array]], width: int) -> PrunedWeights:
    counts = np.zeros(width, np.int64)
    for columns, _ in pruned:
        counts[columns] += 1
    indptr = offsets(counts)
    kind = np.uint16 if len(pruned) <= 2**16 else np.uint32
    weights = PrunedWeights(indptr, np.empty(indptr[-1], kind), np.empty(indptr[-1], np.float32))
    places = indptr[:-1].copy()
    for output, (columns, values) in enumerate(pruned):
        weights.outputs[places[columns]], weights.values[places[columns]] = output, values
        places[columns] += 1
    return weights


@inline
def add_pruned(weights: PrunedWeights, row: Row, count: int, scores: Array) -> None:
    for j in range(count):
        column, value = row.columns[j], row.values[j]
        start, stop = weights.indptr[column], weights.indptr[column + 1]
        for place in range(np.uint64(start), np.uint64(stop)):
            scores[weights.outputs[place]] += value * weights.values[place]


@kernel
def _sums(
    expansion: Expansion, addresses: Array, weights: PrunedWeights, row: Row, sums: Array
) -> None:
    for i in range(len(addresses)):
        add_pruned(weights, row, load_row(expansion, addresses[i], row, np.bool_(True)), sums[i])


def scores_at(
    expansion: Expansion, addresses: Array, weights: Array | PrunedWeights, intercepts: Array
) -> Array:
    """Return the (rows, outputs) scores of some rows."""
    if isinstance(weights, PrunedWeights):
        scores = np.zeros((len(addresses), len(intercepts)))
        _sums(expansion, addresses, weights, make_row(expansion, np.float64), scores)
    else:
        scores = weight_sums(expansion, addresses, weights)
        scores /= expansion.weight_unit
    scores += intercepts
    return scores
