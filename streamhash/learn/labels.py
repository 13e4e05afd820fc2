"""From a store's labels to two-class problems, or to the reason why there are none."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from streamhash._support.checks import positive_number
from streamhash._support.display import format_number
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.formats.remarks import LABEL_WEIGHT
from streamhash.hashing.mixing import random_order
from streamhash.rows import spans
from streamhash.store.format import SET_VALUES
from streamhash.store.view import View

ClassWeight: TypeAlias = Mapping[float, float] | str | None

_FEW_CLASSES = 20
_PART_ROWS = 1 << 16


def output_count(classes: int, multilabel: bool) -> int:
    """One for two classes, where it speaks for the larger label. Otherwise one for each class."""
    return 1 if classes == 2 and not multilabel else classes


@dataclass(frozen=True)
class Labels:
    """Each entry of `members` is a class. With label sets, `member_rows` has its row."""

    rows: int
    classes: Array
    counts: Array
    members: Array
    member_rows: Array | None

    @property
    def multilabel(self) -> bool:
        return self.member_rows is not None

    @property
    def outputs(self) -> int:
        return output_count(len(self.classes), self.multilabel)

    def signs(self, output: int) -> Array:
        chosen = self.members == (1 if self.outputs == 1 and not self.multilabel else output)
        signs = np.full(self.rows, -1, np.int8)
        signs[chosen if self.member_rows is None else self.member_rows[chosen]] = 1
        return signs

    @cached_property
    def _member_starts(self) -> Array:
        assert self.member_rows is not None
        return np.searchsorted(self.member_rows, np.arange(self.rows + 1))

    def take(self, rows: Array) -> "Labels":
        """Those of some rows, with the classes and the counts of all."""
        if not self.multilabel:
            return replace(self, rows=len(rows), members=self.members[rows])
        starts = self._member_starts[rows]
        sizes = self._member_starts[rows + 1] - starts
        member_rows = np.repeat(np.arange(len(rows)), sizes)
        return Labels(
            len(rows), self.classes, self.counts, self.members[spans(starts, sizes)], member_rows
        )

    def sign_table(self, rows: Array, outputs: range) -> Array:
        """The (rows, outputs) signs of some rows."""
        if self.outputs == 1:
            return np.asarray(2 * self.members[rows].astype(np.int8) - 1)[:, None]
        taken, signs = self.take(rows), np.full((len(rows), len(outputs)), -1, np.int8)
        places = np.flatnonzero((taken.members >= outputs.start) & (taken.members < outputs.stop))
        owners = places if taken.member_rows is None else taken.member_rows[places]
        signs[owners, taken.members[places] - outputs.start] = 1
        return signs

    def folds(self, count: int, seed: int) -> Array:
        """Each row's fold: at random, with each class spread evenly."""
        order = random_order(seed, self.rows)
        if not self.multilabel:
            order = order[np.argsort(self.members[order], kind="stable")]
        assigned = np.empty(self.rows, np.uint8)
        for fold in range(count):
            assigned[order[fold::count]] = fold
        return assigned

    def costs(self, class_weight: ClassWeight) -> Array:
        """For each output, what multiplies C on its negative and on its positive rows.

        As in LIBLINEAR, "the rest" of one-vs-rest is not weighted.
        """
        weights = np.ones(len(self.classes))
        if class_weight == "balanced":
            weights = self.counts.sum() / (len(self.classes) * self.counts)
        elif isinstance(class_weight, Mapping):
            for label, weight in class_weight.items():
                if label not in self.classes.tolist():
                    raise UsageError(f"class_weight names {label!r}, which is not among the labels")
                weights[self.classes == label] = positive_number("a class weight", weight)
        elif class_weight is not None:
            raise UsageError(
                "class_weight must be 'balanced' or a mapping from label to weight, "
                f"not {class_weight!r}"
            )
        if self.outputs < len(self.classes):
            return weights[None, :]
        return np.stack([np.ones_like(weights), weights], axis=1)


def _refuse_regression(name: str, classes: Array, rows: int) -> None:
    fractional, many = bool((classes % 1).any()), len(classes) > _FEW_CLASSES
    rare = len(classes) > max(rows // 2, 2)
    if fractional + many + rare >= 2:
        raise ModelError(
            f"the labels of {name} look like regression targets ({len(classes):,} distinct values "
            f"from {classes[0]:g} to {classes[-1]:g}); streamhash trains classifiers, so bin them "
            "into classes"
        )


def _single_labels(view: View) -> Labels:
    """Read in parts, because the labels alone can be a good share of a memory budget."""
    classes, first_row = np.empty(0), 0
    for part in view.parts(_PART_ROWS):
        labels = part.column("labels")
        if np.isnan(labels).any():
            raise ModelError(
                f"row {first_row + np.isnan(labels).argmax()} of {view.name} has no label; "
                f"unlabelled rows cannot be trained on. {LABEL_WEIGHT}"
            )
        classes, first_row = np.union1d(classes, labels), first_row + len(part)
        _refuse_regression(view.name, classes, len(view))
    kind = np.min_scalar_type(len(classes))
    parts = [
        np.searchsorted(classes, part.column("labels")).astype(kind)
        for part in view.parts(_PART_ROWS)
    ]
    counts = np.sum([np.bincount(part, minlength=len(classes)) for part in parts], axis=0)
    return Labels(len(view), classes + 0.0, counts, np.concatenate(parts), None)


def read_labels(view: View) -> Labels:
    if not len(view):
        raise ModelError("there are no rows to train on")
    if SET_VALUES in view.arrays:
        rows, values = view.targets.memberships()
        classes, members, counts = np.unique(values, return_inverse=True, return_counts=True)
        labels = Labels(len(view), classes, counts, members, rows)
    else:
        labels = _single_labels(view)
    if len(labels.classes) < 2:
        found = "".join(f": {format_number(label)}" for label in labels.classes)
        raise ModelError(f"{view.name} has only one class{found}; training needs at least two")
    return labels
