"""The area under the ROC curve, in bounded memory."""

import numpy as np

from streamhash._support.jit import Array

EXACT_SCORES = 1 << 20
_BINS = 1 << 18


class AreaUnderCurve:
    """Accumulates the AUC: exactly up to a million distinct scores, and in bins beyond."""

    def __init__(self) -> None:
        self._parts: list[Array] = []  # each has rows of scores, positive and negative weights

    def add(self, scores: Array, positive: Array, weights: Array) -> None:
        self._parts.append(np.stack([scores, weights * positive, weights * ~positive]))
        if sum(part.shape[1] for part in self._parts) > EXACT_SCORES * 3 // 2:
            table = self._table()
            self._parts = [_binned(table) if table.shape[1] > EXACT_SCORES else table]

    def _table(self) -> Array:
        table = np.concatenate([np.empty((3, 0)), *self._parts], axis=1)
        table = table[:, table[0].argsort()]
        return _merged(table, np.diff(table[0], prepend=-np.inf) > 0)

    def value(self) -> float | None:
        """Return the AUC, or None unless both classes have been seen."""
        _, positives, negatives = self._table()
        pairs = positives.sum() * negatives.sum()
        return float(positives @ (negatives.cumsum() - negatives / 2) / pairs) if pairs else None

    def precision_and_recall(self) -> tuple[Array, Array]:
        """Return both at each score, from the highest down."""
        table = self._table()
        _, positives, negatives = table[:, table[1:].any(axis=0)][:, ::-1].cumsum(axis=1)
        return positives / (positives + negatives), positives / (positives[-1:].sum() or 1)

    def average_precision(self) -> float | None:
        precision, recall = self.precision_and_recall()
        return float(precision @ np.diff(recall, prepend=0)) if recall.any() else None


def _merged(table: Array, begins: Array) -> Array:
    starts = np.flatnonzero(begins)
    return np.vstack([table[0, starts], np.add.reduceat(table[1:], starts, axis=1)])


def _binned(table: Array) -> Array:
    """Merge neighbouring scores into bins of equal weight.

    A score that is common in either class keeps a bin of its own, so later ties stay ties.
    """
    shares = sum(side / (side.sum() or 1) for side in table[1:]) * _BINS / 2
    bins = np.floor(np.cumsum(shares))
    return _merged(table, (np.diff(bins, prepend=-1) > 0) | np.roll(np.asarray(shares) >= 1, 1))
