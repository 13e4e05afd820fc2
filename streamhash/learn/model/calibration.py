"""From scores to probabilities, with one slope that is fitted on held-out rows (Platt, 1999).

There is no offset, so the likeliest class is always the one with the highest score.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array

_MOST_SLOPE, _LEAST_SLOPE = 50.0, 1e-3
_MOST_CELLS = 200_000  # rows times outputs, on which the slope is fitted
_LEAST_ROWS = 300
_LEAST_GAIN = 0.005  # of the F1 score, for a cut other than 0


class Link(NamedTuple):
    """How a model's scores become probabilities."""

    multilabel: bool
    is_logistic: bool
    slope: float = 1.0

    def _logits(self, scores: Array) -> Array:
        """Return what the slope multiplies. A logistic output is its own class's log-odds."""
        is_one_of_many = scores.shape[1] > 1 and not self.multilabel
        return -_softplus(-scores) if self.is_logistic and is_one_of_many else scores

    def log_probabilities(self, scores: Array) -> Array:
        """Return the (rows, classes) logarithms."""
        logits = self.slope * self._logits(scores)
        if self.multilabel or scores.shape[1] == 1:
            return -_softplus(-logits if self.multilabel else np.hstack([logits, -logits]))
        logits -= logits.max(axis=1, keepdims=True)
        return np.asarray(logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)))

    def losses(self, scores: Array, signs: Array) -> Array:
        """Return each row's log loss, given the (rows, outputs) signs of its labels."""
        if self.multilabel or scores.shape[1] == 1:
            return np.asarray(_softplus(-self.slope * scores * signs).sum(axis=1))
        return np.asarray(-self.log_probabilities(scores)[signs > 0])

    def fitted(self, scores: Array, signs: Array, weights: Array | None) -> "Link":
        """Return the link with the slope that has the least log loss, by Newton's method."""
        step = max(len(scores) // max(_MOST_CELLS // scores.shape[1], _LEAST_ROWS), 1)
        logits = self._logits(scores[::step])
        is_true = signs[::step] > 0
        weights = np.ones(len(logits)) if weights is None else weights[::step]
        weights = weights * (len(weights) / (weights.sum() or 1))
        slope = self.slope
        for _ in range(20):
            gradients, curvatures = self._derivatives(logits, is_true, slope)
            # A weak prior keeps the slope finite on rows that are all right.
            move = (weights @ gradients + slope / _MOST_SLOPE) / (
                weights @ curvatures + 1 / _MOST_SLOPE
            )
            slope = float(
                np.clip(slope - move, max(slope / 2, _LEAST_SLOPE), min(3 * slope, _MOST_SLOPE))
            )
            if abs(move) < 0.01 * slope or math.isnan(move):
                break
        return self._replace(slope=float(f"{slope:.3g}") if math.isfinite(slope) else 1.0)

    def _derivatives(self, logits: Array, is_true: Array, slope: float) -> tuple[Array, Array]:
        """Return each row's first and second derivative of the log loss by the slope."""
        if self.multilabel or logits.shape[1] == 1:
            chances = (1 + np.tanh(slope / 2 * logits)) / 2
            firsts, seconds = (chances - is_true) * logits, chances * (1 - chances) * logits**2
            return firsts.sum(axis=1), seconds.sum(axis=1)
        logits = logits - logits.max(axis=1, keepdims=True)
        chances = np.exp(slope * logits)
        weighted = chances * logits / chances.sum(axis=1, keepdims=True)
        means = weighted.sum(axis=1)
        return means - logits[is_true], (weighted * logits).sum(axis=1) - means**2


def cut_at(threshold: float, slope: float) -> float:
    """Return the score that has this probability."""
    return math.log(threshold / (1 - threshold)) / slope


def threshold_at(cut: float, slope: float) -> float:
    """Undo `cut_at`, but for the last digits."""
    return float(f"{np.exp(-np.logaddexp(0, -slope * cut)):.13g}")


def _softplus(numbers: Array) -> Array:
    """Return log(1 + exp(numbers)), several times as quickly as `np.logaddexp` would."""
    return np.asarray(np.maximum(numbers, 0) + np.log1p(np.exp(-np.abs(numbers))))


def best_cut(scores: Array, signs: Array) -> float:
    """Return the score above which to predict labels of sets, for the best micro-averaged F1."""
    true_count = int(np.count_nonzero(signs > 0))
    flat = scores.ravel()
    if not 0 < true_count < len(flat):
        return 0.0
    count = min(4 * true_count, len(flat) - 1)
    best = np.argpartition(-flat, count)[: count + 1]
    best = best[np.argsort(-flat[best])]
    f1 = np.cumsum(signs.ravel()[best[:-1]] > 0) / (true_count + np.arange(1, count + 1))
    place = int(f1.argmax())
    at_zero = f1[max(int(np.count_nonzero(flat[best[:-1]] > 0)) - 1, 0)]
    if f1[place] <= (1 + _LEAST_GAIN) * at_zero:
        return 0.0
    return float(f"{flat[best[place : place + 2]].mean():.3g}")
