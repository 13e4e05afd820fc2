"""Judging scores on held-out rows. Trials, `tune` and the rivals of a pass all do it here.

Unless a metric is given, they are compared by a proper score: the log loss, or a regression's
squared error. Each row has its own, so the rows also tell how much of a lead is chance. Label sets
are compared by their first label, as a log loss would mostly count the rest.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import split_of
from streamhash.learn.data.task import trial_metric
from streamhash.learn.model.calibration import Link
from streamhash.learn.model.metrics import Evaluation, higher_is_better
from streamhash.learn.settings import Settings

_METRIC_NOISE = 0.08  # the standard deviation, on one row, of a lead in a metric such as accuracy
_TREE_ERRORS = 2  # by which the best of many blends must lead
_HITS = ("accuracy", "precision_at_1")
_SUMS_OVER_ROWS = ("log_loss", "r2", "rmse", *_HITS)
# The width of the soft accuracy's edge, in standard deviations of the margins. It follows the
# error rate, since a wide edge on easy data would reward wide margins over right answers.
_SOFTNESS_PER_ERROR = 3
_LEAST_SOFTNESS = 0.05
_MOST_SOFTNESS = 0.4


class Result(NamedTuple):
    """How one model did. A higher quality is better."""

    scores: Array  # (rows, outputs)
    losses: Array  # of each row
    quality: float
    half_qualities: tuple[float, float]  # on the even rows, and on the odd ones


def metrics_of(
    scores: Array, labels: Labels, loss: str, slope: float | None = None, cut: float = 0.0
) -> dict[str, float]:
    """Return all the metrics of some scores, in the labels' own unit."""
    evaluation = Evaluation(labels.classes, labels.multilabel, loss, slope, cut)
    evaluation.add(scores.astype(float) * labels.spread + labels.centre, labels.targets())
    return evaluation.results()


class HeldOut:
    """Some held-out rows, each of which tells as much as `telling_share` of an ordinary one."""

    def __init__(self, labels: Labels, settings: Settings, telling_share: float = 1.0) -> None:
        self.plain_labels = labels  # without the classes' weights
        self.labels = labels.by_class_weight(settings.class_weight)
        self.split = split_of(self.labels)
        self.metric = trial_metric(labels, settings)
        self.targets = self.labels.target_matrix()
        self._settings = settings
        self._telling_rows = telling_share * labels.rows
        self._link = Link(labels.multilabel, settings.loss == "logistic")
        self.has_own_probabilities = self._link.is_logistic and labels.outputs == 1
        self._softness = 0.0  # the first model fixes it for all

    def judged(self, scores: Array) -> Result:
        losses = self._weighted_losses(self.split.recentred(scores, self._link.is_logistic))
        quality, of_even, of_odd = (
            self._quality(scores, losses, rows)
            for rows in (slice(None), slice(0, None, 2), slice(1, None, 2))
        )
        return Result(scores, losses, quality, (of_even, of_odd))

    def score(self, result: Result) -> float:
        """Return a result's value of the `metric`."""
        if self.labels.is_regression:
            return self.metrics(result.scores).get(self.metric, math.nan)
        if self.metric in _HITS:
            return 1 + result.quality
        return higher_is_better(self.metric, result.quality)

    def leads(self, result: Result, other: Result, gain: float, errors: float = 1.0) -> bool:
        """Tell whether a result saves `gain` of another's loss, and so many standard `errors`."""
        if self.metric in _SUMS_OVER_ROWS:
            loss = -other.quality
            error = self.split.standard_error(result.losses - other.losses)
        else:
            loss = 1 - other.quality
            error = _METRIC_NOISE / math.sqrt(self._telling_rows)
        return result.quality - other.quality > max(errors * error, gain * loss)

    def leads_as_it_is(self, result: Result, other: Result, gain: float) -> bool:
        """Do as `leads` does, by two standard errors, with scores that are not recentred."""
        ours = self._weighted_losses(result.scores)
        theirs = self._weighted_losses(other.scores)
        error = self.split.standard_error(theirs - ours)
        return bool(np.mean(theirs - ours) > max(2 * error, gain * theirs.mean()))

    def best_blend(self, linear: Array, trees: Array, share: float) -> tuple[float, Result]:
        """Move the trees' share by tenths for as long as that helps. Each part keeps a tenth."""

        @cache
        def result(tenths: int) -> Result:
            return self.judged((linear + tenths / 10 * (trees - linear)).astype(np.float32))

        tenths = round(10 * share)
        while True:
            near = (tenths, max(tenths - 1, 1), min(tenths + 1, 9))
            best = max(near, key=lambda each: result(each).quality)
            if best == tenths:
                return tenths / 10, result(tenths)
            tenths = best

    def favours_trees(self, share: float, blend: Result, linear: Result, gain: float) -> bool:
        """Tell whether a blend is worth its trees. The least share merely shrinks the scores."""
        errors = _TREE_ERRORS if self.split.is_random else 1  # whose errors are of whole clusters
        return share > 0.1 and self.leads(blend, linear, gain, errors)

    def metrics(self, scores: Array, slope: float | None = None) -> dict[str, float]:
        return metrics_of(scores, self.labels, self._settings.loss, slope)

    def link(self, scores: Array) -> Link:
        """Return the link that is calibrated on a model's scores."""
        link = self._link._replace(slope=1.0)
        if self.labels.is_regression:
            return link
        link = link.fitted(scores, self.targets, self.labels.weights)
        if self.has_own_probabilities:
            return link._replace(slope=self.split.calibrated(link.slope))
        return link

    def _quality(self, scores: Array, losses: Array, rows: slice) -> float:
        if self.metric in _SUMS_OVER_ROWS:
            quality = -float(losses[rows].mean())
        else:
            labels = self.labels.take(np.arange(len(scores))[rows])
            metrics = metrics_of(scores[rows], labels, self._settings.loss)
            quality = metrics.get(self.metric, math.nan)
        return -math.inf if math.isnan(quality) else quality

    def _weighted_losses(self, scores: Array) -> Array:
        losses, weights = self._losses(scores), self.labels.weights
        if weights is None:
            return losses
        return np.asarray(losses * weights / (weights.mean() or 1))

    def _losses(self, scores: Array) -> Array:
        if self.labels.is_regression:
            return np.asarray(np.square(scores - self.targets)[:, 0])
        if self.metric in _HITS:
            return self._soft_errors(scores)
        # A logistic model's own probabilities are judged: a slope would hide too small a C.
        if not self.has_own_probabilities:
            self._link = self._link.fitted(scores, self.targets, self.labels.weights)
        return self._link.losses(scores, self.targets)

    def _soft_errors(self, scores: Array) -> Array:
        """Return each row's error, with a soft edge so that a few rows near it sway no choice."""
        signs = self.targets
        margins = (scores * signs)[:, 0]
        if scores.shape[1] > 1:
            best_true = np.where(signs > 0, scores, scores.min()).max(axis=1)
            best_other = np.where(signs < 0, scores, scores.min()).max(axis=1)
            margins = best_true - best_other
        if not self._softness:
            wanted = _SOFTNESS_PER_ERROR * np.mean(margins <= 0)
            self._softness = float(np.clip(wanted, _LEAST_SOFTNESS, _MOST_SOFTNESS))
        return np.asarray((1 - np.tanh(margins / (self._softness * margins.std() or 1.0))) / 2)


class Judgement(NamedTuple):
    """The best of some models on the same held-out rows."""

    held_out: HeldOut
    best: Result
    tried: list[Result]

    def unbiased_metrics(self) -> dict[str, float]:
        """Estimate the metrics of the best model, free of the bias of picking the best.

        Each half of the held-out rows is scored by the model that the other half would pick.
        Halves of a history are too much alike for that, so its best is scored as it is.
        """
        held_out, scores = self.held_out, self.best.scores
        labels = held_out.labels
        if not held_out.split.is_history:
            scores = max(self.tried, key=lambda result: result.half_qualities[0]).scores.copy()
            scores[::2] = max(self.tried, key=lambda result: result.half_qualities[1]).scores[::2]
        metrics = held_out.metrics(scores)
        if not (labels.is_regression or labels.multilabel):
            losses = held_out.link(scores).losses(scores, held_out.targets)
            metrics["log_loss"] = float(np.average(losses, weights=labels.weights))
        return metrics
