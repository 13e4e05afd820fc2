"""The exact resemblance of pairs of rows."""

import numpy as np

from streamhash._support.jit import Array, inline, kernel
from streamhash.rows import RowArrays
from streamhash.similarity.dedupe.sketches import Comparison, Features
from streamhash.similarity.densify import dense_shape
from streamhash.similarity.estimators import from_matches


@inline
def _of_sets(ours: Array, theirs: Array) -> float:
    i = j = shared = np.uint64(0)
    while i < np.uint64(len(ours)) and j < np.uint64(len(theirs)):
        one, other = ours[i], theirs[j]
        shared += np.uint64(one == other)
        i, j = i + np.uint64(one <= other), j + np.uint64(other <= one)
    return float(shared / (len(ours) + len(theirs) - np.int64(shared)))


@inline
def _of_values(ours: Array, our_values: Array, theirs: Array, their_values: Array) -> float:
    """Return Σ min / Σ max, in which a negative value is a feature of its own."""
    i = j = 0
    least = most = 0.0
    while i < len(ours) or j < len(theirs):
        is_ours = j == len(theirs) or (i < len(ours) and ours[i] <= theirs[j])
        is_theirs = i == len(ours) or (j < len(theirs) and theirs[j] <= ours[i])
        one, other = our_values[i] if is_ours else 0.0, their_values[j] if is_theirs else 0.0
        agree = (one > 0) == (other > 0)
        least += min(abs(one), abs(other)) if agree else 0.0
        most += max(abs(one), abs(other)) if agree else abs(one) + abs(other)
        i, j = i + is_ours, j + is_theirs
    return least / most


@kernel
def _exact(ours: RowArrays, rows: Array, theirs: RowArrays, others: Array, found: Array) -> None:
    for i in range(len(found)):
        one = slice(ours.indptr[rows[i]], ours.indptr[rows[i] + 1])
        other = slice(theirs.indptr[others[i]], theirs.indptr[others[i] + 1])
        if len(ours.values):
            found[i] = _of_values(
                ours.ids[one], ours.values[one], theirs.ids[other], theirs.values[other]
            )
        else:
            found[i] = _of_sets(ours.ids[one], theirs.ids[other])


def resemblances(
    comparison: Comparison, ours: Features, rows: Array, theirs: Features, others: Array
) -> Array:
    """Return each pair's resemblance. For a stored row, which has no ids, it is an estimate."""
    _exact(ours.rows, rows, theirs.rows, others, found := np.empty(len(rows)))
    if comparison.has_store:
        stored = np.flatnonzero(theirs.rows.indptr[others] == theirs.rows.indptr[others + 1])
        matches = np.count_nonzero(ours.codes[rows[stored]] == theirs.codes[others[stored]], axis=1)
        shape = dense_shape(comparison.hasher)
        found[stored] = from_matches(matches, shape.k, shape.b)
    return found
