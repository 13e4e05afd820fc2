"""Reading a view's labels as classes, label sets or numbers, or saying why they are none."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import warn
from streamhash._support.display import counted, format_label
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.formats.labels import (
    against_others,
    as_written,
    names_among,
    numbers_meant_by,
    numbers_of,
    truth_aliases,
    with_aliases,
)
from streamhash.formats.libsvm.diagnosis import LABEL_WEIGHT
from streamhash.formats.reading import Reading
from streamhash.learn.data.amounts import (
    FEW_CLASSES,
    are_scattered,
    counts_show_amounts,
    features_show_amounts,
)
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import Timeline
from streamhash.learn.settings import REGRESSION_LOSSES, Settings, gap_length
from streamhash.store.format import SET_VALUES
from streamhash.store.view import View

_PART_ROWS = 1 << 16
_LEAST_MEAN_WEIGHT, _LARGEST_WEIGHT = 1e-4, 1e15
_RARE = 0.1  # of the rows: below this, accuracy hardly depends on how well the class is found


class _NotClassesError(ModelError):
    """The labels look like amounts. It `is_certain` if they cannot be just many classes."""

    is_certain = False


def _refuse_regression(name: str, classes: Array, rows: int) -> None:
    fractional = bool((classes % 1).any())
    many = len(classes) > FEW_CLASSES
    rare = len(classes) > max(rows // 2, 2)
    if fractional + many + rare >= 2:
        error = _NotClassesError(
            f"the labels of {name} look like regression targets ({len(classes):,} distinct values "
            f"from {classes[0]:g} to {classes[-1]:g}); say what they are with --task regression or "
            "--task multiclass (task=...)"
        )
        error.is_certain = fractional or are_scattered(classes)
        raise error


def _labels_of(view: View, part: View, first_row: int) -> Array:
    labels = part.column("labels")
    if np.isnan(labels).any():
        row = int(np.isnan(labels).argmax())
        where = f"row {first_row + row} of {view.name}"
        if len(part.subset(slice(row, row + 1)).targets.memberships()[0]):
            raise ModelError(f"{where} has several labels, which only --task multilabel takes")
        raise ModelError(
            f"{where} has no label; unlabelled rows cannot be trained on. If rows have sets of "
            "labels, which may be empty, pass --task multilabel (task='multilabel'). "
            + (LABEL_WEIGHT if view.reading.is_libsvm else "--label names the labels' column")
        )
    return labels


def _classes(view: View, refuse_amounts: bool) -> Labels:
    """Read the labels as classes, in parts, since they can take a good share of the memory."""
    classes = np.empty(0)
    for number, part in enumerate(view.parts(_PART_ROWS)):
        classes = np.union1d(classes, _labels_of(view, part, number * _PART_ROWS))
        if refuse_amounts:
            _refuse_regression(view.name, classes, len(view))
    aliases = truth_aliases(as_written(classes, view.label_names)) if view.label_names else {}
    classes = np.unique(with_aliases(classes, aliases))
    members = np.empty(len(view), np.min_scalar_type(len(classes)))
    counts = np.zeros(len(classes), np.int64)
    for number, part in enumerate(view.parts(_PART_ROWS)):
        found = np.searchsorted(classes, with_aliases(part.column("labels"), aliases))
        members[number * _PART_ROWS :][: len(part)] = found
        counts += np.bincount(found, minlength=len(classes))
    return Labels(len(view), classes + 0.0, counts, members, None)


def _label_sets(view: View) -> Labels:
    rows, values = view.targets.memberships()
    classes, members, counts = np.unique(values, return_inverse=True, return_counts=True)
    return Labels(len(view), classes, counts, members, rows)


def _amounts(view: View) -> Labels:
    if view.label_names:
        raise ModelError(
            f"a regression needs numbers, and {view.name} has the label "
            f"{view.label_names[0][:60]!r}"
        )
    return Labels(len(view), np.empty(0), np.empty(0), _labels_of(view, view, 0), None)


def _named_classes(view: View) -> Labels:
    labels = _classes(view, refuse_amounts=False)
    count, names = len(labels.classes), len(view.label_names)
    if count > FEW_CLASSES and (count > len(view) // 2 or count - names > max(names, FEW_CLASSES)):
        raise ModelError(
            f"{view.name} has {count:,} distinct labels in {len(view):,} rows, such as "
            f"{view.label_names[0][:60]!r}; if they really are classes, pass --task multiclass"
        )
    return labels


def _inferred_labels(view: View, may_regress: bool, client: Any) -> Labels:
    if SET_VALUES in view.arrays:
        return _label_sets(view)
    if view.label_names:
        return _named_classes(view)
    if may_regress and (are_amounts := features_show_amounts(view, client)) is not None:
        return _amounts(view) if are_amounts else _classes(view, refuse_amounts=False)
    try:
        labels = _classes(view, refuse_amounts=True)
    except _NotClassesError as error:
        if may_regress and error.is_certain:
            return _amounts(view)
        raise ModelError(str(error)) from None
    if may_regress and counts_show_amounts(labels):
        return _amounts(view)
    return labels


def _row_weights(view: View, given: ArrayLike | None) -> Array | None:
    stored = None
    if "weights" in view.arrays:
        stored = view.column("weights")
    if given is None:
        return stored
    try:
        weights = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"sample_weight must be a number for each row: {error}") from error
    if weights.ndim == 0:
        weights = np.full(len(view), weights)
    if weights.shape != (len(view),):
        raise UsageError(
            f"there are {len(view):,} rows, but the weights have shape {weights.shape}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise UsageError(
            f"the weight of row {bad[0]} is {weights[bad[0]]:g}, not a finite number from 0 up"
        )
    return weights if stored is None else weights * stored


def _check_weight_scale(weights: Array, chooses: bool) -> None:
    """Refuse weights that would overflow, or that none of the usual values of C makes up for."""
    largest = float(weights.max())
    mean = largest * float(np.mean(weights / largest))
    if largest > _LARGEST_WEIGHT or (chooses and mean < _LEAST_MEAN_WEIGHT):
        raise UsageError(
            f"the weights are {mean:.3g} on average, and a weight of 1 stands for one row; divide "
            "them all by that number"
        )


def _against_others(view: View, settings: Settings, must_have_all: bool) -> Labels:
    if settings.loss in REGRESSION_LOSSES or settings.task == "multilabel":
        raise UsageError("--positive makes two classes, and so no regression and no label sets")
    labels = view.targets.memberships()[1]
    absent = [
        name for name in settings.positive if not np.isin(labels, numbers_meant_by(name)).any()
    ]
    if absent and must_have_all:
        raise ModelError(
            f"no row of {view.name} has the label {absent[0]!r}, which --positive names"
        )
    members = np.nan_to_num(against_others(view.targets, settings.positive).labels).astype(np.uint8)
    if members.all() and must_have_all:
        raise ModelError(
            f"every row of {view.name} has a label that --positive names, so there is nothing to "
            "tell them from"
        )
    return Labels(len(view), np.arange(2.0), np.bincount(members, minlength=2), members, None)


def timeline_of(view: View, settings: Settings) -> Timeline | None:
    """Return the times of a history that has a column of them."""
    if "times" not in view.arrays or settings.is_history is False:
        return None
    return Timeline.of(view.name, view.column("times"))


def _before_gap(view: View, settings: Settings, gap: str) -> Callable[[float], float]:
    length, is_duration = gap_length(gap)
    if not (timeline := timeline_of(view, settings)):
        raise UsageError("--gap is for a history with a column of times; name that with --time")
    if length and is_duration != bool(view.reading.time_is_date):
        wanted = "a plain number, as the times are" if is_duration else "a duration such as 7d"
        raise UsageError(f"--gap must be {wanted}, not {gap}")
    return partial(timeline.age_before, length)


def read_labels(
    view: View, settings: Settings, may_regress: bool = False, known: Array | None = None
) -> Labels:
    """Read a view's labels for the task that is given, or else for the one that they imply.

    A regression is inferred only with `may_regress`, and if no loss was given. Classes that are
    `known` already count even if no row has them.
    """
    if not len(view):
        raise ModelError("there are no rows to train on")
    if settings.positive:
        labels = _against_others(view, settings, must_have_all=known is None)
    elif settings.loss in REGRESSION_LOSSES:
        labels = _amounts(view)
    elif settings.task == "multilabel":
        labels = _label_sets(view)
    elif settings.task == "multiclass":
        labels = _classes(view, refuse_amounts=False)
    else:
        labels = _inferred_labels(view, may_regress and not settings.loss_given, settings.client)
    names = () if settings.positive else view.label_names
    if known is not None and len(known):
        labels = labels.among(numbers_of(known), truth_aliases(known))
        if known.dtype.kind == "U":
            names = (*names, *names_among(known.tolist()))
    labels = labels.named(names)
    if not labels.is_regression and len(labels.classes) < 2:
        found = "".join(f": {format_label(label)}" for label in labels.classes)
        raise ModelError(f"{view.name} has only one class{found}; training needs at least two")
    weights = _row_weights(view, settings.sample_weight)
    if weights is not None and not weights.any():
        raise UsageError("every row's weight is zero")
    if weights is not None:
        _check_weight_scale(weights, chooses=may_regress and "C" not in settings.fixed)
    if settings.is_history and "times" not in view.arrays:
        labels = replace(labels, ages=np.linspace(1, 0, len(view) + 1, dtype=np.float32)[1:])
    elif timeline := timeline_of(view, settings):
        labels = replace(labels, ages=timeline.ages(view.column("times")))
    if settings.gap:
        labels = replace(labels, before_gap=_before_gap(view, settings, settings.gap))
    if "groups" in view.arrays:
        labels = replace(labels, groups=view.column("groups"))
    return labels.weighted(weights).standardised(settings.intercept)


def has_rare_class(labels: Labels) -> bool:
    return (
        labels.outputs == 1
        and not labels.is_regression
        and labels.counts.min() < _RARE * labels.counts.sum()
    )


def usual_metric(labels: Labels) -> str:
    """Return the metric that is reported for these labels, unless one is given."""
    if labels.is_regression:
        return "r2"
    if labels.multilabel:
        return "precision_at_1"
    return "auc" if has_rare_class(labels) else "accuracy"


def trial_metric(labels: Labels, settings: Settings) -> str:
    """Return the metric that trials are compared by."""
    usual = usual_metric(labels)
    if usual not in ("r2", "precision_at_1"):
        usual = "log_loss"
    return settings.metric or usual


def with_default_loss(settings: Settings, labels: Labels, reading: Reading) -> Settings:
    """Return the settings with a loss that suits the labels, if none is given.

    Whoever ranks rows wants their probabilities too, and a table's labels are usually noisy.
    """
    if settings.loss_given:
        return settings
    if labels.is_regression:
        return replace(settings, loss="squared")
    is_binned = reading.is_table and reading.plan and reading.plan.features == "binned"
    ranks = (settings.metric or usual_metric(labels)) in ("auc", "log_loss")
    if ranks or (is_binned and labels.outputs <= FEW_CLASSES):
        return replace(settings, loss="logistic")
    return settings


def labelled_rows(view: View, settings: Settings, skips: bool) -> Array | None:
    """Return the rows that have a label, if some have none and are to be left out.

    They are in a table or a text. LibSVM rows without a label are more likely a fault, so they are
    left out only if the job `skips` bad lines.
    """
    if (
        settings.task == "multilabel"
        or SET_VALUES in view.arrays
        or (view.reading.is_libsvm and not skips)
    ):
        return None
    masks = [~np.isnan(part.column("labels")) for part in view.parts(_PART_ROWS)]
    is_labelled = np.concatenate([np.empty(0, np.bool_), *masks])
    if is_labelled.all() or not is_labelled.any():
        return None
    return np.flatnonzero(is_labelled)


def warn_of_unlabelled(name: str, count: int) -> None:
    if count:
        warn(f"{name} has {counted(count, 'row')} without a label, left out of training")
