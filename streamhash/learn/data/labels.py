"""A view's labels, as two-class problems or as one regression."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamhash._support.checks import positive_number
from streamhash._support.display import format_number
from streamhash._support.jit import Array
from streamhash._support.mixing import random_order
from streamhash.errors import UsageError
from streamhash.formats.labels import as_written, label_number, numbers_of, with_aliases
from streamhash.learn.settings import ClassWeight
from streamhash.rows import Targets, spans


def task_name(is_regression: bool, multilabel: bool) -> str:
    if is_regression:
        return "regression"
    return "multilabel" if multilabel else "multiclass"


def output_count(classes: int, multilabel: bool) -> int:
    """Return how many scores a model has: one for each class, or one in all for two classes."""
    return 1 if classes in (0, 2) and not multilabel else classes


@dataclass(frozen=True)
class Labels:
    """The labels of some rows.

    Each entry of `members` is a class. With label sets, `member_rows` has its row.

    A regression has no classes, and its `members` are `(target - centre) / spread`.
    """

    rows: int
    classes: Array
    counts: Array
    members: Array
    member_rows: Array | None
    weights: Array | None = None
    centre: float = 0.0
    spread: float = 1.0
    ages: Array | None = None  # in a history, the share of the rows that are later than each
    groups: Array | None = None
    before_gap: Callable[[float], float] | None = None  # the age that lies a gap before another

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Concatenate single labels. The classes and the counts are those of the last part."""
        members = np.concatenate([part.members for part in parts])
        labels = replace(parts[-1], rows=len(members), members=members, ages=None, groups=None)
        if all(part.weights is None for part in parts):
            return labels
        weights = [np.ones(part.rows) if part.weights is None else part.weights for part in parts]
        return replace(labels, weights=np.concatenate(weights))

    def by_class_weight(self, class_weight: ClassWeight) -> "Labels":
        """Return the labels with each row's weight times its class's, as held-out rows count."""
        if class_weight is None or self.multilabel or self.is_regression:
            return self
        factors = self._class_weights(class_weight)[self.members]
        if self.weights is not None:
            factors = factors * self.weights
        return replace(self, weights=factors)

    def weighted(self, weights: Array | None) -> "Labels":
        if weights is None or self.is_regression:
            return replace(self, weights=weights)
        counts = np.bincount(self.members, weights[self.owners], len(self.classes))
        return replace(self, weights=weights, counts=counts)

    def among(self, others: Array, aliases: dict[float, float]) -> "Labels":
        """Return the labels with some further classes, for which `aliases` stand too."""
        present = with_aliases(self.classes, aliases)
        classes = np.union1d(present, others)
        numbers = np.searchsorted(classes, present).astype(np.min_scalar_type(len(classes)))
        members = numbers[self.members]
        return replace(
            self,
            classes=classes,
            members=members,
            counts=np.bincount(members, minlength=len(classes)),
        )

    def named(self, names: tuple[str, ...]) -> "Labels":
        """Return the labels with strings for classes, in sorted order, if any label is a name."""
        if len(self.classes) == 2:  # true and false may have become 1 and 0
            names = tuple(name for name in names if label_number(name) in self.classes)
        if not names:
            return self
        order = (classes := as_written(self.classes, names)).argsort()
        members = order.argsort().astype(self.members.dtype)[self.members]
        return replace(self, classes=classes[order], counts=self.counts[order], members=members)

    def standardised(self, centred: bool) -> "Labels":
        """Standardise a regression's targets, so that C and `tol` do not depend on the unit."""
        if not self.is_regression:
            return self
        unit = float(np.abs(self.members).max()) or 1.0  # so that no square overflows
        centre = 0.0
        if centred:
            centre = float(np.average(self.members / unit, weights=self.weights))
        deviations = self.members / unit - centre
        spread = math.sqrt(np.average(deviations**2, weights=self.weights)) or 1.0
        return replace(
            self, members=deviations / spread, centre=centre * unit, spread=spread * unit
        )

    @property
    def is_regression(self) -> bool:
        return not len(self.classes) and not self.multilabel

    @property
    def multilabel(self) -> bool:
        return self.member_rows is not None

    @property
    def owners(self) -> Array:
        """The row of each of `members`."""
        return np.arange(self.rows) if self.member_rows is None else self.member_rows

    @property
    def outputs(self) -> int:
        return output_count(len(self.classes), self.multilabel)

    def signs(self, output: int) -> Array:
        """Return each row's sign for one output: 1 or -1, or 0 for a row without weight."""
        signs = np.full(self.rows, -1, np.int8)
        if self.is_regression:
            signs[:] = 1
        elif self.member_rows is not None:
            signs[self.member_rows[self.members == output]] = 1
        elif self.outputs == 1:
            signs[self.members == 1] = 1
        else:
            signs[self.members == output] = 1
        if self.weights is not None:
            signs[self.weights == 0] = 0
        return signs

    @cached_property
    def _member_starts(self) -> Array:
        assert self.member_rows is not None
        return np.searchsorted(self.member_rows, np.arange(self.rows + 1))

    def take(self, rows: Array) -> "Labels":
        """Return the labels of some rows. The classes and counts stay those of all."""
        columns = {name: getattr(self, name) for name in ("weights", "ages", "groups")}
        taken = replace(
            self,
            rows=len(rows),
            **{name: each[rows] for name, each in columns.items() if each is not None},
        )
        if not self.multilabel:
            return replace(taken, members=self.members[rows])
        starts = self._member_starts[rows]
        sizes = self._member_starts[rows + 1] - starts
        member_rows = np.repeat(np.arange(len(rows)), sizes)
        return replace(taken, members=self.members[spans(starts, sizes)], member_rows=member_rows)

    def targets(self) -> Targets:
        """Return the labels in the form that metrics take."""
        if self.is_regression:
            return Targets(self.members * self.spread + self.centre, weights=self.weights)
        values = numbers_of(self.classes)[self.members]
        if self.member_rows is None:
            return Targets(values, weights=self.weights)
        sizes = np.bincount(self.member_rows, minlength=self.rows)
        labels = np.full(self.rows, np.nan)
        alone = sizes[self.member_rows] == 1
        labels[self.member_rows[alone]] = values[alone]
        return Targets(labels, None, sizes * (sizes > 1), values[~alone], self.weights)

    def target_matrix(self, outputs: range | None = None) -> Array:
        """Return the (rows, outputs) signs, or in a regression the targets."""
        if self.is_regression:
            return self.members[:, None].astype(np.float32)
        if self.outputs == 1:
            return np.asarray(2 * self.members.astype(np.int8) - 1)[:, None]
        outputs = outputs or range(self.outputs)
        signs = np.full((self.rows, len(outputs)), -1, np.int8)
        inside = (self.members >= outputs.start) & (self.members < outputs.stop)
        signs[self.owners[inside], self.members[inside].astype(np.int64) - outputs.start] = 1
        return signs

    def weights_of(self, rows: Array | slice) -> Array:
        """Return some rows' weights for a kernel: an empty array where they are all 1."""
        return np.empty(0) if self.weights is None else np.array(self.weights[rows])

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
        if self.is_regression:
            if class_weight is not None:
                raise UsageError("a regression has no classes to weigh; use sample_weight")
            return np.ones((1, 2))
        weights = self._class_weights(class_weight)
        if self.outputs < len(self.classes):
            return weights[None, :]
        return np.stack([np.ones_like(weights), weights], axis=1)

    def _class_weights(self, class_weight: ClassWeight) -> Array:
        if class_weight == "balanced":
            counts = np.where(self.counts, self.counts, 1)
            return np.asarray(self.counts.sum() / (len(self.classes) * counts))
        if class_weight is not None and not isinstance(class_weight, Mapping):
            raise UsageError(
                "class_weight must be 'balanced' or a mapping from label to weight, "
                f"not {class_weight!r}"
            )
        weights = np.ones(len(self.classes))
        for given, weight in (class_weight or {}).items():
            label = given
            if self.classes.dtype.kind == "U" and not isinstance(given, str):
                label = format_number(given)
            if label not in self.classes.tolist():
                raise UsageError(f"class_weight names {label!r}, which is not among the labels")
            weights[self.classes == label] = positive_number("a class weight", weight)
        return weights
