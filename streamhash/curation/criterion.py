"""What a model must say of a record for it to be kept."""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamhash._support.checks import note, positive_number
from streamhash._support.display import format_label
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.formats.columns import listed
from streamhash.formats.labels import numbers_meant_by, numbers_of
from streamhash.learn.model.metrics import best_classes
from streamhash.learn.model.model import Model
from streamhash.learn.model.scoring import count_positives, link_of, probabilities
from streamhash.rows import Targets


class Verdict(NamedTuple):
    """For some rows, the keys that rank them and whether they pass."""

    keys: Array  # log-odds and not probabilities, which would all be 1 at the top
    is_kept: Array  # which says nothing where the best share is wanted
    positives: int  # the rows whose first score passes the model's cut


@dataclass(frozen=True)
class Criterion:
    """A record passes if it is predicted the label, or if its figure reaches the threshold."""

    model: Model
    place: int | None  # of the label among the classes, or None for an amount
    threshold: float | None

    @property
    def _has_probabilities(self) -> bool:
        model = self.model
        return self.place is not None and (model.loss == "logistic" or model.slope is not None)

    @property
    def _has_rivals(self) -> bool:
        """Whether the label must beat several others, and not a cut."""
        return len(self.model.intercepts) > 1 and not self.model.multilabel

    @property
    def figure(self) -> str:
        """What the records are judged by, in words."""
        if self.place is None:
            return "the predicted amount"
        label = format_label(self.model.classes.item(self.place))
        return f"the {'probability' if self._has_probabilities else 'score'} of '{label}'"

    @property
    def cut(self) -> float | None:
        """The figure from which records pass, if there is one."""
        if self.threshold is not None or self._has_rivals:
            return self.threshold
        at_cut = np.full((1, len(self.model.intercepts)), self.model.cut)
        return float(self.figures(self._keys(at_cut))[0])

    def figures(self, keys: Array) -> Array:
        return np.exp(-np.logaddexp(0, -keys)) if self._has_probabilities else keys

    def _keys(self, scores: Array) -> Array:
        if self.place is None:
            return scores[:, 0]
        if self._has_rivals and self._has_probabilities:
            logs = link_of(self.model).log_probabilities(scores)
            others = np.logaddexp.reduce(np.delete(logs, self.place, axis=1), axis=1)
            return np.asarray(logs[:, self.place] - others)
        slope = link_of(self.model).slope if self._has_probabilities else 1.0
        if scores.shape[1] < len(self.model.classes):  # one output stands for the second of two
            return scores[:, 0] * (slope if self.place else -slope)
        return scores[:, self.place] * slope

    def _passes(self, scores: Array) -> Array:
        model = self.model
        if self.place is None:
            return np.asarray(scores[:, 0] >= (self.threshold or 0))
        if self.threshold is not None:
            return np.asarray(probabilities(model, scores)[:, self.place] >= self.threshold)
        if model.multilabel:
            return np.asarray(scores[:, self.place] > model.cut)
        return np.asarray(best_classes(scores, model.cut) == self.place)

    def __call__(self, scores: Array, targets: Targets) -> Verdict:
        return Verdict(
            self._keys(scores), self._passes(scores), count_positives(self.model, scores)
        )


def _place_of(model: Model, keep: object) -> int:
    classes = listed(list(map(format_label, model.classes.tolist())))
    if keep is None:
        if len(model.classes) != 2 or model.multilabel:
            raise UsageError(f"name the label to keep with --keep; the model has {classes}")
        note(f"the second of the classes {classes} is kept; --keep names the other")
        return 1
    wanted = str(keep)
    exact = [place for place, each in enumerate(model.classes.tolist()) if each == wanted]
    meant = np.flatnonzero(np.isin(numbers_of(model.classes), numbers_meant_by(wanted))).tolist()
    if not exact + meant:
        raise UsageError(f"the model has no label {listed([wanted])}; it has {classes}")
    return int((exact + meant)[0])


def criterion_for(
    model: Model, keep: object, threshold: float | None, best: float | None
) -> Criterion:
    """Check what `filter` was asked, and return how records are judged."""
    if threshold is not None and best is not None:
        raise UsageError("pass either a threshold or the best share, and not both")
    if best is not None:
        positive_number("best", best, 1)
    if threshold is not None and not (
        isinstance(threshold, numbers.Real) and math.isfinite(threshold)
    ):
        raise UsageError(f"the threshold must be a finite number, not {threshold!r}")
    if not len(model.classes):
        if keep is not None or (threshold is None and best is None):
            raise UsageError(
                "the model predicts an amount, so pass --threshold or --best, and no --keep"
            )
        return Criterion(model, None, threshold)
    if threshold is not None:
        link_of(model)  # which refuses a model that has no probabilities
        if not 0 <= threshold <= 1:
            raise UsageError(f"the threshold must be a probability from 0 to 1, not {threshold!r}")
    return Criterion(model, _place_of(model, keep), threshold)
