"""What a person would look at before shipping a model, from a bounded sample of scored rows."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import GOLDEN, mix_array
from streamhash.formats.labels import (
    against_others,
    numbers_of,
    places_among,
    truth_aliases,
    with_aliases,
)
from streamhash.learn.model.metrics import AreaUnderCurve, ranked
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import has_two_classes, probabilities
from streamhash.learn.settings import REGRESSION_LOSSES
from streamhash.rows import Targets

_CHANCE_BINS, _PERIODS, _LEAST_PER_PERIOD = 12, 12, 30


class ReviewedRows(NamedTuple):
    """For each row what the model said and what was true.

    With two classes the guess is the second. With more it is the one with the best score.
    """

    numbers: Array
    times: Array  # NaN where unknown
    weights: Array
    guesses: Array  # a place among the classes, or the predicted amount
    truths: Array  # likewise, or -1 for a label that the model lacks
    scores: Array  # of the guess, as a probability if the model has those

    @property
    def hits(self) -> Array:
        return np.asarray(self.guesses == self.truths)

    def take(self, rows: Array) -> "ReviewedRows":
        return ReviewedRows(*(column[rows] for column in self))


class Review:
    """Keeps a model's results on labelled rows: all of them, or an even sample of very many."""

    def __init__(self, model: Model, most_rows: int = 500_000) -> None:
        self.model = model
        self.is_regression = model.loss in REGRESSION_LOSSES
        self.is_binary = has_two_classes(model)
        self.has_chances = model.loss == "logistic" or model.slope is not None
        self._most_rows = most_rows
        self._parts = list[ReviewedRows]()
        self._seen, self._one_in = 0, 1

    def _judged(self, scores: Array, targets: Targets) -> tuple[Array, Array, Array]:
        """Return the guesses, the truths and the scores. A row without a label has a NaN truth."""
        model = self.model
        if self.is_regression:
            return scores[:, 0], targets.labels, scores[:, 0]
        guesses = np.ones(len(scores), np.int64) if self.is_binary else ranked(scores, 1)[:, 0]
        rows, labels = targets.memberships()
        labels = with_aliases(labels, truth_aliases(model.classes))
        places = places_among(numbers_of(model.classes), labels)
        truths = np.full(len(scores), np.nan)
        truths[rows] = places
        truths[rows[places == guesses[rows]]] = places[places == guesses[rows]]  # of several labels
        chances = (
            probabilities(model, scores)
            if self.has_chances
            else np.tile(scores, 1 + self.is_binary)
        )
        return guesses, truths, chances[np.arange(len(scores)), guesses]

    def _sampled(self, rows: ReviewedRows) -> ReviewedRows:
        return rows.take(mix_array(rows.numbers.astype(np.uint64) * GOLDEN) % self._one_in == 0)

    def add(self, scores: Array, targets: Targets) -> None:
        targets = against_others(targets, self.model.positive) if self.model.positive else targets
        count = len(scores)
        times = np.full(count, np.nan) if targets.times is None else targets.times
        weights = np.ones(count) if targets.weights is None else targets.weights
        rows = ReviewedRows(
            self._seen + np.arange(count), times, weights, *self._judged(scores, targets)
        )
        self._seen += count
        self._parts.append(self._sampled(rows.take(~np.isnan(rows.truths) & (weights > 0))))
        if sum(len(part.numbers) for part in self._parts) > self._most_rows:
            self._one_in *= 2
            self._parts = [self._sampled(self.rows)]

    @property
    def rows(self) -> ReviewedRows:
        return ReviewedRows(*map(np.concatenate, zip(*self._parts, strict=True)))

    def score_of(self, rows: ReviewedRows) -> float:
        """Return the mean absolute error, the AUC, or the share of right guesses."""
        if self.is_binary:
            return curve_of(rows).value() or np.nan
        values = np.abs(rows.guesses - rows.truths) if self.is_regression else rows.hits
        return float(np.average(values, weights=rows.weights))

    def over_time(self) -> tuple[Array, Array, bool]:
        """Return the middles of some periods, their scores, and whether those are times or rows."""
        rows = self.rows
        has_times = bool(np.mean(np.isnan(rows.times)) < 0.5)
        rows = rows.take(~np.isnan(rows.times)) if has_times else rows
        places = rows.times if has_times else rows.numbers
        count = int(np.clip(len(places) // _LEAST_PER_PERIOD, 1, _PERIODS))
        periods = np.array_split(places.argsort(kind="stable"), count)
        middles = [np.median(places[period]) for period in periods]
        return (
            np.array(middles),
            np.array([self.score_of(rows.take(each)) for each in periods]),
            has_times,
        )


def curve_of(rows: ReviewedRows) -> AreaUnderCurve:
    curve = AreaUnderCurve()
    curve.add(rows.scores, rows.hits, rows.weights)
    return curve


def calibration_of(rows: ReviewedRows) -> tuple[Array, Array]:
    """Return the mean probability and the observed rate, in bins that expect equally many hits."""
    rows = rows.take(rows.scores.argsort())
    expected = np.cumsum(rows.scores * rows.weights)
    bins = np.minimum(expected * _CHANCE_BINS // (expected[-1] or 1), _CHANCE_BINS - 1).astype(int)
    weights = np.bincount(bins, rows.weights)
    means = (
        np.bincount(bins, each * rows.weights)[weights > 0] / weights[weights > 0]
        for each in (rows.scores, rows.hits)
    )
    return next(means), next(means)


def confusions_of(rows: ReviewedRows) -> list[tuple[int, int, float]]:
    """List the wrong guesses as (truth, guess, weight), the commonest first."""
    wrong = rows.take(~rows.hits)
    pairs, places = np.unique(
        np.stack([wrong.truths, wrong.guesses]).astype(int), axis=1, return_inverse=True
    )
    weights = np.bincount(places.ravel(), wrong.weights)
    return [
        (int(pairs[0, i]), int(pairs[1, i]), float(weights[i]))
        for i in np.argsort(-weights, kind="stable")
    ]
