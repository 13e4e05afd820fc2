"""Reading a view's labels as classes, label sets or numbers, or saying why they are none."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.display import format_label
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.formats.labels import truth_aliases, with_aliases
from streamhash.formats.libsvm.diagnosis import LABEL_WEIGHT
from streamhash.learn.data.labels import Labels
from streamhash.learn.losses import REGRESSION_LOSSES
from streamhash.learn.settings import Settings
from streamhash.store.format import SET_VALUES
from streamhash.store.view import View

_FEW_CLASSES = 20  # up to here, numbers are taken for classes unless they are fractional and rare
_SCATTER = 5  # class ids fill at least one in so many of the numbers in their range
_SINGLETON_SHARE = 0.2  # of the labels: if so many occur once, they are hardly classes
_ROWS_PER_CLASS = 10  # with fewer on average, likewise
_PART_ROWS = 1 << 16
_RARE = 0.1  # of the rows: below this, accuracy hardly depends on how well the class is found


class _NotClassesError(ModelError):
    """The labels look like amounts. It `is_certain` if they cannot be just many classes."""

    is_certain = False


def _refuse_regression(name: str, classes: Array, rows: int) -> None:
    fractional, many = bool((classes % 1).any()), len(classes) > _FEW_CLASSES
    rare = len(classes) > max(rows // 2, 2)
    if fractional + many + rare >= 2:
        error = _NotClassesError(
            f"the labels of {name} look like regression targets ({len(classes):,} distinct values "
            f"from {classes[0]:g} to {classes[-1]:g}); say what they are with --task regression or "
            "--task multiclass (task=...)"
        )
        error.is_certain = fractional or _are_scattered(classes)
        raise error


def _are_scattered(classes: Array) -> bool:
    """Tell whether the labels leave wide gaps, as amounts do and class ids do not."""
    return len(classes) > _FEW_CLASSES and bool(np.ptp(classes) > _SCATTER * len(classes))


def _labels_of(view: View, part: View, first_row: int, aliases: dict[float, float]) -> Array:
    labels = with_aliases(part.column("labels"), aliases)
    if np.isnan(labels).any():
        row = int(np.isnan(labels).argmax())
        where = f"row {first_row + row} of {view.name}"
        if len(part.subset(slice(row, row + 1)).targets.memberships()[0]):
            raise ModelError(f"{where} has several labels, which only --task multilabel takes")
        raise ModelError(
            f"{where} has no label; unlabelled rows cannot be trained on. If rows have sets of "
            f"labels, which may be empty, pass --task multilabel (task='multilabel'). "
            + (LABEL_WEIGHT if view.reading.is_libsvm else "--label names the labels' column")
        )
    return labels


def _classes(view: View, refuse_amounts: bool) -> Labels:
    """Read the labels as classes, in parts, since they can take a good share of the memory."""
    classes, aliases = np.empty(0), truth_aliases(np.array(sorted(view.label_names), str))
    for number, part in enumerate(view.parts(_PART_ROWS)):
        classes = np.union1d(classes, _labels_of(view, part, number * _PART_ROWS, aliases))
        if refuse_amounts:
            _refuse_regression(view.name, classes, len(view))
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
    return Labels(len(view), np.empty(0), np.empty(0), _labels_of(view, view, 0, {}), None)


def _named_classes(view: View) -> Labels:
    labels = _classes(view, refuse_amounts=False)
    count, names = len(labels.classes), len(view.label_names)
    if count > _FEW_CLASSES and (
        count > len(view) // 2 or count - names > max(names, _FEW_CLASSES)
    ):
        raise ModelError(
            f"{view.name} has {count:,} distinct labels in {len(view):,} rows, such as "
            f"{view.label_names[0][:60]!r}; if they really are classes, pass --task multiclass"
        )
    return labels


def _inferred_labels(view: View, may_regress: bool) -> Labels:
    if SET_VALUES in view.arrays:
        return _label_sets(view)
    if view.label_names:
        return _named_classes(view)
    try:
        labels = _classes(view, refuse_amounts=True)
    except _NotClassesError as error:
        if may_regress and error.is_certain:
            return _amounts(view)
        raise ModelError(str(error)) from None
    mostly_new = np.mean(labels.counts == 1) >= _SINGLETON_SHARE or _ROWS_PER_CLASS * len(
        labels.classes
    ) > len(view)
    return (
        _amounts(view) if may_regress and mostly_new and _are_scattered(labels.classes) else labels
    )


def _row_weights(view: View, given: ArrayLike | None) -> Array | None:
    stored = view.column("weights") if "weights" in view.arrays else None
    if given is None:
        return stored
    try:
        weights = np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"sample_weight must be a number for each row: {error}") from error
    weights = np.full(len(view), weights) if weights.ndim == 0 else weights
    if weights.shape != (len(view),):
        raise UsageError(
            f"there are {len(view):,} rows, but the weights have shape {weights.shape}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise UsageError(
            f"the weight of row {bad[0]} is {weights[bad[0]]:g}, not a finite number from 0 up"
        )
    return weights if stored is None else weights * stored


def read_labels(view: View, settings: Settings, may_regress: bool = False) -> Labels:
    """Read a view's labels for the task that is given, or else for the one that they imply.

    A regression is inferred only with `may_regress`, and if no loss was given.
    """
    if not len(view):
        raise ModelError("there are no rows to train on")
    if settings.loss in REGRESSION_LOSSES:
        labels = _amounts(view)
    elif settings.task == "multilabel":
        labels = _label_sets(view)
    elif settings.task == "multiclass":
        labels = _classes(view, refuse_amounts=False)
    else:
        labels = _inferred_labels(view, may_regress and not settings.loss_given)
    labels = labels.named(view.label_names)
    if not labels.is_regression and len(labels.classes) < 2:
        found = "".join(f": {format_label(label)}" for label in labels.classes)
        raise ModelError(f"{view.name} has only one class{found}; training needs at least two")
    weights = _row_weights(view, settings.sample_weight)
    if weights is not None and not weights.any():
        raise UsageError("every row's weight is zero")
    return labels.weighted(weights).standardised(settings.intercept)


def has_rare_class(labels: Labels) -> bool:
    return (
        labels.outputs == 1
        and not labels.is_regression
        and labels.counts.min() < _RARE * labels.counts.sum()
    )


def with_defaults_for(settings: Settings, labels: Labels) -> Settings:
    """Return the settings with a loss and a metric that suit the labels, if none is given."""
    loss, metric = settings.loss, settings.metric
    if labels.is_regression:
        loss, usual = loss if loss in REGRESSION_LOSSES else "squared", "r2"
    else:
        usual = (
            "precision_at_1"
            if labels.multilabel
            else "auc"
            if has_rare_class(labels)
            else "accuracy"
        )
        if not settings.loss_given and (metric or usual) in ("auc", "log_loss"):
            loss = "logistic"  # whoever ranks rows wants their probabilities too
    return replace(settings, loss=loss, metric=metric or usual)
