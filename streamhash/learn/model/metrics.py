"""The metrics of a model's scores, accumulated part by part in bounded memory."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamhash._support.checks import note, one_of, warn
from streamhash._support.display import format_label, only_if
from streamhash._support.jit import Array, kernel
from streamhash.errors import ModelError, UsageError
from streamhash.formats.labels import (
    against_others,
    as_written,
    numbers_of,
    places_among,
    truth_aliases,
    with_aliases,
)
from streamhash.learn.model.calibration import Link, threshold_at
from streamhash.learn.settings import METRICS, REGRESSION_LOSSES
from streamhash.rows import Targets

_LOWER_IS_BETTER = ("log_loss", "rmse", "mae")
_SHARES = ("accuracy", "balanced_accuracy", "majority_accuracy", "precision_at_1", "precision_at_5")
_LABELS_SHOWN = 5
_RARE_CLASS_ADVICE = (
    "for a rare class go by auc and by the scores, and train with --precision, --recall or "
    "--class-weight balanced"
)
_WEAK_FEATURES_ADVICE = (
    "either the features say little of the label, or these rows are unlike the training rows"
)
_USEFUL_AUC = 0.55
_FAR_FROM_1, _SURE = 1.25, 4  # of a calibration: a factor, and so many standard errors


class AreaUnderCurve:
    """Accumulates the AUC: exactly up to a million distinct scores, and in bins beyond."""

    def __init__(self, exact_scores: int = 1 << 20) -> None:
        self._exact_scores = exact_scores
        self._parts: list[Array] = []  # each has rows of scores, positive and negative weights

    def add(self, scores: Array, positive: Array, weights: Array) -> None:
        self._parts.append(np.stack([scores, weights * positive, weights * ~positive]))
        if sum(part.shape[1] for part in self._parts) > self._exact_scores * 3 // 2:
            table = self._table()
            if table.shape[1] > self._exact_scores:
                table = _binned(table, self._exact_scores // 4)
            self._parts = [table]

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


def _binned(table: Array, count: int) -> Array:
    """Merge neighbouring scores into bins of equal weight.

    A score that is common in either class keeps a bin of its own, so later ties stay ties.
    """
    shares = sum(side / (side.sum() or 1) for side in table[1:]) * count / 2
    bins = np.floor(np.cumsum(shares))
    return _merged(table, (np.diff(bins, prepend=-1) > 0) | np.roll(np.asarray(shares) >= 1, 1))


def metrics_for(classes: int, multilabel: bool, loss: str, is_calibrated: bool) -> list[str]:
    if loss in REGRESSION_LOSSES:
        return ["r2", "rmse", "mae"]
    if multilabel:
        return ["precision_at_1", "precision_at_5", "accuracy", "f1"]
    ranking, of_chances = ["precision_at_1", "precision_at_5"], ["log_loss"]
    if classes == 2:
        ranking = ["auc", "average_precision", "precision", "recall"]
        of_chances = ["log_loss", "calibration", "threshold"]
    if loss != "logistic" and not is_calibrated:
        of_chances = []
    return ["accuracy", "balanced_accuracy", "f1", *ranking, *of_chances]


def check_metric(
    metric: str, classes: int, multilabel: bool, loss: str, is_calibrated: bool = False
) -> str:
    suitable = metrics_for(classes, multilabel, loss, is_calibrated)
    if one_of("metric", metric, METRICS) not in suitable:
        raise UsageError(
            f"the metric {metric} does not suit these labels with loss={loss!r}; "
            f"choose from {', '.join(name for name in suitable if name in METRICS)}"
        )
    return metric


def higher_is_better(metric: str, value: float) -> float:
    """Return a metric's value, with the sign that makes higher better."""
    return -value if metric in _LOWER_IS_BETTER else value


def format_score(metric: str, value: float) -> str:
    if metric in _SHARES:
        return f"{value:.2%}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


@kernel
def _rank(scores: Array, best: Array) -> None:
    for row in range(len(best)):
        row_scores, ranking = scores[row], best[row]
        count = 0
        for output in range(len(row_scores)):
            if count == len(ranking) and row_scores[output] <= row_scores[ranking[count - 1]]:
                continue
            place = min(count, len(ranking) - 1)
            while place and row_scores[output] > row_scores[ranking[place - 1]]:
                ranking[place] = ranking[place - 1]
                place -= 1
            ranking[place] = output
            count = min(count + 1, len(ranking))


def ranked(scores: Array, n: int) -> Array:
    """Each row's `n` best outputs, best first. Of equal ones, the earlier wins."""
    best = np.empty((len(scores), min(n, scores.shape[1])), np.int64)
    _rank(np.ascontiguousarray(scores, np.float64), best)
    return best


def best_classes(scores: Array, cut: float = 0.0) -> Array:
    if scores.shape[1] == 1:
        return np.asarray(scores[:, 0] > cut, np.int64)
    return np.asarray(scores.argmax(axis=1))


class _RegressionMetrics:
    """Accumulates R² and RMSE. The variance is merged so that a large mean cannot swamp it."""

    def __init__(self) -> None:
        self._weight = self._mean = self._spread = self._squares = self._errors = 0.0

    def add(self, scores: Array, targets: Targets, weights: Array) -> None:
        if targets.names:
            raise ModelError(f"a regression needs numbers, not the label {targets.names[0][:60]!r}")
        known = ~np.isnan(targets.labels)
        truth, weights = targets.labels[known], weights[known]
        if not (weight := weights.sum()):
            return
        mean, total = weights @ truth / weight, self._weight + weight
        self._spread += weights @ (truth - mean) ** 2
        self._spread += (mean - self._mean) ** 2 * self._weight * weight / total
        self._mean, self._weight = self._mean + (mean - self._mean) * weight / total, total
        self._squares += weights @ (scores[known, 0] - truth) ** 2
        self._errors += weights @ np.abs(scores[known, 0] - truth)

    def results(self) -> dict[str, float]:
        if not self._weight:
            return {}
        errors = {
            "rmse": math.sqrt(self._squares / self._weight),
            "mae": float(self._errors / self._weight),
        }
        return {"r2": float(1 - self._squares / self._spread), **errors} if self._spread else errors


class _ClassMetrics:
    """Accumulates the metrics of classes or of label sets. An empty label set counts too."""

    def __init__(
        self, classes: Array, multilabel: bool, loss: str, slope: float | None, cut: float
    ) -> None:
        self._link = Link(multilabel, loss == "logistic", slope or 1.0)
        self._cut = cut
        self.unknown: Counter[float] = Counter()
        self._classes = numbers_of(classes)
        self._multilabel = multilabel
        self._aliases = truth_aliases(classes)
        self._wanted = metrics_for(len(classes), multilabel, loss, slope is not None)
        self._sums = dict.fromkeys(
            ["rows", "accuracy", "log_loss", "calibration", "precision_at_1", "precision_at_5"], 0.0
        )
        self._true, self._predicted, self._hits = np.zeros((3, len(classes)))
        self._unknown_weights: Counter[float] = Counter()
        self.curve = AreaUnderCurve()
        self.positive_rows = 0

    def _known(self, targets: Targets, weights: Array) -> tuple[Array, Array, Array]:
        """The distinct (rows, classes) of the labels that the model knows, and the others' rows."""
        rows, labels = targets.memberships()
        labels = with_aliases(labels, self._aliases)
        members = places_among(self._classes, labels)
        known = members >= 0
        unknown_labels, which = np.unique(labels[~known], return_inverse=True)
        counts, totals = np.bincount(which), np.bincount(which, weights[rows[~known]])
        for label, count, total in zip(unknown_labels.tolist(), counts, totals, strict=True):
            self.unknown[label] += int(count)
            self._unknown_weights[label] += total
        pairs = rows[known] * len(self._classes) + members[known]
        if targets.label_set_sizes is not None:
            pairs = np.unique(pairs)
        known_rows, known_members = np.divmod(pairs, len(self._classes))
        return known_rows, known_members, rows[~known]

    def add(self, scores: Array, targets: Targets, weights: Array) -> None:
        sums, size = self._sums, len(self._classes)
        label_counts = np.bincount(targets.memberships()[0], minlength=len(scores))
        rows, members, unknown_rows = self._known(targets, weights)
        self._true += np.bincount(members, weights[rows], size)
        if self._multilabel:
            chosen = scores > self._cut
            hits = chosen[rows, members]
            self._predicted += weights @ chosen
            right = chosen.sum(axis=1) == np.bincount(rows, minlength=len(scores))
            right[rows[~hits]] = right[unknown_rows] = False
            sums["rows"] += weights.sum()
            sums["accuracy"] += weights @ right
        else:
            best = best_classes(scores, self._cut)
            labelled = weights * (label_counts > 0)
            hits = (best[rows] == members) & (label_counts[rows] == 1)
            self._predicted += np.bincount(best, labelled, size)
            sums["rows"] += labelled.sum()
            sums["accuracy"] += weights[rows] @ hits
        self._hits += np.bincount(members, weights[rows] * hits, size)
        if "precision_at_1" in self._wanted:
            found = ranked(scores, 5)[rows] == members[:, None]
            sums["precision_at_1"] += weights[rows] @ found[:, 0]
            sums["precision_at_5"] += weights[rows] @ found.any(axis=1) / 5
        if "log_loss" in self._wanted:
            logs = self._link.log_probabilities(scores)
            sums["log_loss"] -= weights[rows] @ logs[rows, members]
            sums["calibration"] += weights[rows] @ np.exp(logs[rows, -1])
        if "auc" in self._wanted:
            self.positive_rows += int(np.count_nonzero(members == 1))
            self.curve.add(scores[rows, 0], members == 1, weights[rows])

    def results(self) -> dict[str, float]:
        unknown_labels = np.array(list(self._unknown_weights.values()))
        true = np.concatenate([self._true, unknown_labels])
        if not true.any():
            return {}
        hits, predicted = (
            np.pad(each, (0, len(unknown_labels))) for each in (self._hits, self._predicted)
        )
        values: dict[str, float | None] = {
            name: total / self._sums["rows"] for name, total in self._sums.items()
        }
        values["balanced_accuracy"] = np.mean(hits[true > 0] / true[true > 0])
        both = true + predicted
        if self._multilabel:
            values["f1"] = 2 * hits.sum() / both.sum()
        elif len(self._classes) == 2:
            values["f1"] = 2 * hits[1] / both[1] if both[1] else 0.0
        else:
            values["f1"] = np.mean(2 * hits[both > 0] / both[both > 0])
        values["auc"] = self.curve.value()
        values["average_precision"] = self.curve.average_precision()
        values["precision"] = self._hits[-1] / (self._predicted[-1] or 1)
        values["threshold"] = threshold_at(self._cut, self._link.slope)
        values["calibration"] = values["recall"] = None
        if self._true[-1]:
            values["recall"] = self._hits[-1] / self._true[-1]
            values["calibration"] = self._sums["calibration"] / self._true[-1]
        if self.unknown:  # they have no probability and no score
            values |= dict.fromkeys(["auc", "average_precision", "log_loss", "calibration"])
        results = {name: values[name] for name in self._wanted}
        if not self._multilabel:
            results["majority_accuracy"] = true.max() / self._sums["rows"]
        return {name: float(value) for name, value in results.items() if value is not None}


class Evaluation:
    """Accumulates all the metrics that suit a model, from its scores and the true labels."""

    def __init__(
        self,
        classes: Array,
        multilabel: bool,
        loss: str,
        slope: float | None = None,
        cut: float = 0.0,
        positive: Sequence[str] = (),
    ) -> None:
        """`slope` is that of a calibrated model. A label is predicted if its score passes `cut`."""
        self.rows, self._positive = 0, positive
        self._classes, self._names = classes, set[str]()
        self._counts = (
            _RegressionMetrics()
            if loss in REGRESSION_LOSSES
            else _ClassMetrics(classes, multilabel, loss, slope, cut)
        )

    def add(self, scores: Array, targets: Targets) -> None:
        self.rows += len(scores)
        targets = against_others(targets, self._positive) if self._positive else targets
        self._names.update(targets.names)
        weights = np.ones(len(scores)) if targets.weights is None else targets.weights
        self._counts.add(scores.astype(np.float64, copy=False), targets, weights)

    def results(self) -> dict[str, float]:
        """Return the metrics that apply. There are none if no row had a label."""
        return self._counts.results()

    def warn_of_poor_results(self, weighs_classes: bool) -> None:
        """A model that `weighs_classes` is not meant to be calibrated, or the most accurate."""
        results = self.results()
        if "calibration" in results and not weighs_classes:
            self._warn_of_calibration(results["calibration"])
        self._warn_if_no_better(results, weighs_classes)

    def _warn_of_calibration(self, calibration: float) -> None:
        assert isinstance(self._counts, _ClassMetrics)
        positives = self._counts.positive_rows
        is_far = not 1 / _FAR_FROM_1 < calibration < _FAR_FROM_1
        if is_far and abs(calibration - 1) * math.sqrt(positives / max(calibration, 1)) > _SURE:
            warn(
                f"the probabilities expect {calibration:.3g} times as many positives as these rows "
                "have, so they and a threshold may mislead; --init on recent rows would mend that"
            )

    def _warn_if_no_better(self, results: dict[str, float], weighs_classes: bool) -> None:
        """Warn if the model is no better than guessing, unless unknown labels explain that."""
        if weighs_classes and results.get("balanced_accuracy", 0) * len(self._classes) > 1.1:
            return
        baseline = results.get("majority_accuracy", 1.0)
        if baseline == 1 or results["accuracy"] > baseline + 1e-12:
            return
        assert isinstance(self._counts, _ClassMetrics)
        if 2 * self._counts.unknown.total() > (1 - results["accuracy"]) * self.rows:
            return
        if results.get("auc", 0) > _USEFUL_AUC:
            note(f"accuracy hides how well this model ranks the rows; {_RARE_CLASS_ADVICE}")
            return
        has_rare_classes = "auc" not in results and baseline > 0.9 and not weighs_classes
        advice = _RARE_CLASS_ADVICE if has_rare_classes else _WEAK_FEATURES_ADVICE
        warn(
            f"the accuracy of {results['accuracy']:.2%} is no better than always guessing the "
            f"commonest class ({baseline:.2%}); {advice}"
        )

    def warn_of_unknown_labels(self) -> None:
        if isinstance(self._counts, _ClassMetrics) and (unknown := self._counts.unknown):
            numbers, counts = zip(*unknown.most_common(_LABELS_SHOWN), strict=True)
            labels = map(format_label, as_written(np.array(numbers), self._names).tolist())
            listed = ", ".join(map("{} ({:,} rows)".format, labels, counts))
            more = only_if(
                len(unknown) > _LABELS_SHOWN, f" and {len(unknown) - _LABELS_SHOWN:,} more"
            )
            known = ", ".join(map(format_label, self._classes[:_LABELS_SHOWN].tolist()))
            known += only_if(len(self._classes) > _LABELS_SHOWN, " and so on")
            warn(
                f"check how the labels are spelled: the model, whose classes are {known}, does not "
                f"know and cannot predict the label {listed}{more}"
            )


def required(results: dict[str, float], metric: str) -> float:
    if not results:
        raise ModelError("there are no labelled rows to score")
    if metric not in results:
        raise ModelError(f"these rows' labels give no {metric}")
    return results[metric]
