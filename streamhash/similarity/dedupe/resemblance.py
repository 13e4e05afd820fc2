"""The exact resemblance of pairs of rows."""

import numpy as np

from streamhash._support.jit import Array, inline, kernel, subroutine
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


@subroutine
def _text_end(ids: Array, start: int, stop: int, text: int, bits: int) -> int:
    """Return where the ids of a text end, among a row's from `start` on."""
    while bits and start < stop and np.int64(ids[start] >> np.uint64(64 - bits)) == text:
        start += 1
    return start if bits else stop


@kernel
def _exact(
    ours: RowArrays, rows: Array, theirs: RowArrays, others: Array, bits: int, found: Array
) -> None:
    """Fill in the least resemblance of each pair's texts, whose numbers are their ids' top bits."""
    for pair in range(len(found)):
        i, our_stop = ours.indptr[rows[pair]], ours.indptr[rows[pair] + 1]
        j, their_stop = theirs.indptr[others[pair]], theirs.indptr[others[pair] + 1]
        found[pair] = 1.0
        for text in range(1 << bits):
            our_end = _text_end(ours.ids, i, our_stop, text, bits)
            their_end = _text_end(theirs.ids, j, their_stop, text, bits)
            if our_end == i and their_end == j:
                continue
            one, other = slice(i, our_end), slice(j, their_end)
            i, j = our_end, their_end
            if len(ours.values):
                share = _of_values(
                    ours.ids[one], ours.values[one], theirs.ids[other], theirs.values[other]
                )
            else:
                share = _of_sets(ours.ids[one], theirs.ids[other])
            found[pair] = min(found[pair], share)


def resemblances(
    comparison: Comparison, ours: Features, rows: Array, theirs: Features, others: Array
) -> Array:
    """Return each pair's resemblance. For a stored row, which has no ids, it is an estimate."""
    if comparison.is_unsorted:
        (ours, rows), (theirs, others) = ours.as_sets(rows), theirs.as_sets(others)
    _exact(ours.rows, rows, theirs.rows, others, comparison.text_bits, found := np.empty(len(rows)))
    if comparison.has_store:
        stored = np.flatnonzero(theirs.rows.indptr[others] == theirs.rows.indptr[others + 1])
        matches = np.count_nonzero(ours.codes[rows[stored]] == theirs.codes[others[stored]], axis=1)
        shape = dense_shape(comparison.hasher)
        found[stored] = from_matches(matches, shape.k, shape.b)
    return found
