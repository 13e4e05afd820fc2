"""Comparing models on the same rows, with the standard error of each difference.

Most metrics are, to first order, a mean of what each row adds. Two models' rows are paired, so what
makes a row hard for both cancels out. Any other metric is taken on many parts of the rows.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash._support.mixing import GOLDEN, mix_array
from streamhash.errors import ModelError
from streamhash.formats.labels import (
    against_others,
    numbers_of,
    places_among,
    truth_aliases,
    with_aliases,
)
from streamhash.learn.model.metrics import best_classes, higher_is_better
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import evaluation_of, link_of, scored_parts
from streamhash.rows import Targets

CLEARLY = 2  # standard errors
_USUAL_METRICS = ("r2", "log_loss", "precision_at_1", "accuracy")
_MOST_SCORES = 1 << 20  # of one model, that are kept for the standard errors
_LEAST_PARTS = 10
_MOST_PARTS = 100
_ROWS_PER_PART = 100


class Standing(NamedTuple):
    """One model's metrics, and how far it lies above the first model in the one that counts."""

    metrics: dict[str, float]
    difference: float
    standard_error: float


class Comparison(NamedTuple):
    metric: str
    rows: int
    standings: list[Standing]

    def is_clearly_better(self, standing: Standing) -> bool:
        """Tell whether a model is clearly better than the first."""
        lead = higher_is_better(self.metric, standing.difference)
        return lead > CLEARLY * standing.standard_error


class _Scored:
    """A model's metrics on all the rows, and its scores of an even sample of them."""

    def __init__(self, model: Model, most_rows: int) -> None:
        self.model = model
        self.evaluation = evaluation_of(model)
        self.skipped = list[int]()
        self._most_rows = most_rows
        self._parts = list[tuple[Array, Array, Targets]]()
        self._one_in = 1

    def _sampled(
        self, numbers: Array, scores: Array, targets: Targets
    ) -> tuple[Array, Array, Targets]:
        rows = np.flatnonzero(mix_array(numbers * GOLDEN) % np.uint64(self._one_in) == 0)
        return numbers[rows], scores[rows], targets.take(rows)

    def add(self, scores: Array, targets: Targets) -> None:
        numbers = np.arange(
            self.evaluation.rows, self.evaluation.rows + len(scores), dtype=np.uint64
        )
        self.evaluation.add(scores, targets)
        self._parts.append(self._sampled(numbers, scores, targets))
        while self.evaluation.rows > self._one_in * self._most_rows:
            self._one_in *= 2
            self._parts = [self._sampled(*part) for part in self._parts]

    def sample(self) -> tuple[Array, Targets]:
        _, scores, targets = zip(*self._parts, strict=True)
        return np.concatenate(scores), Targets.joined(targets)


def _placements(scores: Array, others: Array, weights: Array) -> Array:
    """Return the weighted share of the `others` that lie below each score. A tie counts half."""
    order = others.argsort()
    below = np.append(0, weights[order].cumsum()) / weights.sum()
    sides = (below[others[order].searchsorted(scores, side)] for side in ("left", "right"))
    return np.asarray(sum(sides) / 2)


def _auc_influences(scores: Array, is_positive: Array, weights: Array) -> Array:
    """These give the standard error of DeLong, DeLong and Clarke-Pearson (1988)."""
    influences = np.zeros(len(scores))
    for own, sign in ((is_positive, 1), (~is_positive, -1)):
        if weights[own].any() and weights[~own].any():
            placements = _placements(sign * scores[own], sign * scores[~own], weights[~own])
            placements -= np.average(placements, weights=weights[own])
            influences[own] = placements * weights[own] / weights[own].sum()
    return influences


def _influences(model: Model, metric: str, scores: Array, targets: Targets) -> Array | None:
    """Return how far each row moves a metric from its expected value, where that is simple."""
    if model.multilabel or metric not in ("r2", "rmse", "mae", "accuracy", "log_loss", "auc"):
        return None
    if model.positive:
        targets = against_others(targets, model.positive)
    labels = with_aliases(targets.labels, truth_aliases(model.classes))
    weights = ~np.isnan(labels) * (1.0 if targets.weights is None else targets.weights)
    labels = np.nan_to_num(labels)
    if not len(model.classes):
        values = np.abs(scores[:, 0] - labels) ** (1 if metric == "mae" else 2)
        if metric == "r2":
            values /= -np.cov(labels, aweights=weights, bias=True)
        elif metric == "rmse":
            values /= 2 * math.sqrt(np.average(values, weights=weights)) or 1
    else:
        members = places_among(numbers_of(model.classes), labels)
        if metric == "auc":
            return _auc_influences(scores[:, 0], members == 1, weights)
        values = np.asarray(best_classes(scores, model.cut) == members, np.float64)
        if metric == "log_loss":
            values = -link_of(model).log_probabilities(scores)[np.arange(len(labels)), members]
    return np.asarray((values - np.average(values, weights=weights)) * weights / weights.sum())


def _by_parts(model: Model, metric: str, scores: Array, targets: Targets, order: Array) -> Array:
    """Return a metric on each of some parts, which take the rows of an `order` in turn."""
    count = int(np.clip(len(order) // _ROWS_PER_PART, _LEAST_PARTS, _MOST_PARTS))
    values = []
    for part in range(count):
        evaluation, rows = evaluation_of(model), order[part::count]
        evaluation.add(scores[rows], targets.take(rows))
        values.append(evaluation.results().get(metric, math.nan))
    return np.array(values)


def _standard_error(first: _Scored, other: _Scored, metric: str) -> float:
    pair = [(each.model, metric, *each.sample()) for each in (first, other)]
    ours, theirs = (_influences(*each) for each in pair)
    targets = pair[0][-1]
    if ours is not None and theirs is not None:
        variance = float(np.sum(np.square(ours - theirs)))
    else:
        order = targets.labels.argsort(kind="stable")  # so that each part has its share of a class
        differences = np.subtract(*(_by_parts(*each, order) for each in pair))
        differences = differences[~np.isnan(differences)]
        if len(differences) < 2:
            raise ModelError(f"there are too few labelled rows to compare models by {metric}")
        variance = float(np.var(differences, ddof=1)) / len(differences)
    return math.sqrt(variance * len(targets.labels) / first.evaluation.rows)


def _score_side_by_side(scored: Sequence[_Scored], data: Any, **reading: Any) -> None:
    """Keep the models at the same place in the rows, which are then read from the disk once."""
    with ExitStack() as stack:
        unfinished = {
            each: stack.enter_context(
                closing(scored_parts(each.model, data, gaps=each.skipped, **reading))
            )
            for each in scored
        }
        while unfinished:
            last = min(unfinished, key=lambda each: each.evaluation.rows)
            if part := next(unfinished[last], None):
                last.add(*part)
            else:
                del unfinished[last]
    if len({(each.evaluation.rows, tuple(each.skipped)) for each in scored}) > 1:
        raise ModelError("the models do not read the same rows, as they skip different lines")


def compare(
    models: Sequence[tuple[str, Model]], data: Any, metric: str | None, **reading: Any
) -> Comparison:
    """Compare some named models with the first. By default that is by a proper score."""
    names, own = zip(*models, strict=True)
    most_rows = max(_MOST_SCORES // max(len(model.intercepts) for model in own), 1000)
    scored = [_Scored(model, most_rows) for model in own]
    _score_side_by_side(scored, data, **reading)
    results = [each.evaluation.results() for each in scored]
    for each in scored:
        each.evaluation.warn_of_unknown_labels()
    shared = (name for name in _USUAL_METRICS if all(name in each for each in results))
    metric = metric or next(shared, _USUAL_METRICS[-1])
    for name, found in zip(names, results, strict=True):
        if not found:
            raise ModelError(f"the test rows have no labels for {name}")
        if metric not in found:
            raise ModelError(f"{name} has no {metric} on these rows, but only {', '.join(found)}")
    standings = [
        Standing(
            found, found[metric] - results[0][metric], _standard_error(scored[0], each, metric)
        )
        for each, found in zip(scored, results, strict=True)
    ]
    return Comparison(metric, scored[0].evaluation.rows, standings)
