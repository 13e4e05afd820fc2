"""Measuring whether rows whose labels are neighbouring numbers are alike in their features."""

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash.learn.data.expansion import Expansion, Row, load_row, make_expansion, make_row
from streamhash.rows import spans
from streamhash.store.view import View

_CELLS = 1 << 22  # labels times the columns into which the features are folded
_LEAST_PAIRS, _SURE = 5, 4  # the latter in standard errors


@kernel
def _add_rows(expansion: Expansion, addresses: Array, groups: Array, row: Row, sums: Array) -> None:
    for i in range(len(addresses)):
        group_sums = sums[groups[i]]
        for j in range(load_row(expansion, addresses[i], row, np.bool_(True))):
            group_sums[row.columns[j]] += row.values[j]


def _group_means(view: View, groups: Array, count: int) -> Array:
    """Return the (count, width) means of each group's features, which are folded to that width."""
    width = int(np.clip(2 * _CELLS // count, 64, 1 << 14))
    expansion = make_expansion(view.hasher, view.k, view.b, width)
    sums = np.zeros((count, width), np.float32)
    resident = view.copy()
    _add_rows(expansion, resident.addresses, groups, make_row(expansion), sums)
    sizes = np.maximum(np.bincount(groups, minlength=count), 1).astype(np.float32)
    return np.asarray(sums / sizes[:, None])


def size_correlation(view: View, labels: Array) -> float:
    """Return how well the features tell the rank of a label that was not learned from, up to 1.

    Every other label is learned from. A correlation that chance could give counts as 0.
    """
    classes, members = np.unique(labels, return_inverse=True)
    means = _group_means(view, members, len(classes))
    ranks = np.arange(len(classes), dtype=np.float32)
    scores = means[1::2] @ ((ranks[::2] - ranks[::2].mean()) @ means[::2])
    correlation = float(np.corrcoef(scores, ranks[1::2])[0, 1]) if np.ptp(scores) else 0.0
    return correlation if correlation * np.sqrt(len(scores)) > _SURE - 1 else 0.0


def neighbour_likeness(view: View, labels: Array) -> float | None:
    """Return how alike rows with neighbouring labels are, as a share of how alike a label's are.

    Each label's rows are halved, and likeness is the product of two halves' centred means. The
    result is None if even a label's own rows are not clearly alike.
    """
    _, members, counts = np.unique(labels, return_inverse=True, return_counts=True)
    ranks = np.empty(len(labels), np.int64)
    ranks[np.argsort(members, kind="stable")] = spans(0 * counts, counts)
    groups = 2 * members + (2 * ranks >= counts[members])
    means = _group_means(view, groups, 2 * len(counts))
    firsts, seconds = means[::2], means[1::2]
    pairs = np.flatnonzero((counts[:-1] > 1) & (counts[1:] > 1))
    if len(pairs) < _LEAST_PAIRS:
        return None
    weights = np.minimum(counts[pairs], counts[pairs + 1]).clip(max=np.median(counts[pairs]) * 2)
    firsts, seconds = (
        each - np.average(each[pairs], 0, weights).astype(np.float32) for each in (firsts, seconds)
    )
    within = np.einsum("ij,ij->i", firsts, seconds)
    within = (within[pairs] + within[pairs + 1]) / 2
    across = (
        sum(
            np.einsum("ij,ij->i", one[:-1], other[1:])[pairs]
            for one, other in [(firsts, seconds), (seconds, firsts)]
        )
        / 2
    )
    mean = np.average(within, weights=weights)
    noise = (
        np.sqrt(
            np.sum(
                (weights * (within - across - np.average(within - across, weights=weights))) ** 2
            )
        )
        / weights.sum()
    )
    return float(np.average(across, weights=weights) / mean) if mean > _SURE * noise else None
