"""Choosing the probability from which the second of two classes is predicted."""

import math

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash.errors import ModelError, UsageError
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.calibration import cut_at, threshold_at
from streamhash.learn.settings import Target

_LEAST_FLAGGED = 10  # rows; the precision of fewer says nothing


def check_target(target: Target, labels: Labels) -> None:
    is_given_for_sets = labels.multilabel and target.name == "threshold"
    if (labels.multilabel or len(labels.classes) != 2) and not is_given_for_sets:
        raise UsageError(f"{target} is for two classes; --positive makes two of more")


def _shortest_between(low: float, high: float, slope: float) -> float:
    """Return a probability with few digits whose score lies between two others."""
    middle = min(max(threshold_at((low + high) / 2, slope), 1e-300), 1 - 1e-13)
    rounded = (float(f"{middle:.{digits}g}") for digits in range(3, 14))
    return next((each for each in rounded if each < 1 and low < cut_at(each, slope) < high), middle)


def chosen_threshold(target: Target, scores: Array, labels: Labels, slope: float) -> float:
    """Return the threshold that meets a target on some held-out rows, or say what can be met."""
    order = np.argsort(-scores, kind="stable")
    scores = scores[order].astype(np.float64)
    weights = np.ones(len(order)) if labels.weights is None else labels.weights[order]
    lasts = np.flatnonzero(np.diff(scores, append=-np.inf) < 0)  # rows of one score go together
    flagged = weights.cumsum()[lasts]
    hits = (weights * (labels.members[order] == 1)).cumsum()[lasts]
    rows = f"the {len(scores):,} held-out rows"
    if not hits[-1] and target.name != "positive_rate":
        raise ModelError(f"{target} cannot be judged, as none of {rows} is positive")
    precisions = (
        hits / np.maximum(flagged, 1e-300) * (lasts + 1 >= min(_LEAST_FLAGGED, len(scores)))
    )
    recalls, rates = hits / (hits[-1] or 1), flagged / flagged[-1]
    if target.name == "recall":
        chosen = int(np.argmax(recalls >= target.value))
    elif target.name == "precision":
        if (precisions < target.value).all():
            best = len(precisions) - 1 - int(precisions[::-1].argmax())
            most = math.floor(1000 * precisions[best]) / 1000
            raise ModelError(
                f"{target} cannot be met: the best precision on {rows} is "
                f"{most:g}, at a recall of {recalls[best]:.3g}"
            )
        reached = np.flatnonzero(precisions >= target.value)
        chosen = reached[recalls[reached].argmax()]  # a lower one would only add false alarms
    elif rates[0] <= target.value:
        chosen = np.flatnonzero(rates <= target.value)[-1]
    else:
        raise ModelError(f"{target} cannot be met: the lowest rate on {rows} is {rates[0]:.3g}")
    below = np.append(scores, scores[-1] - 1)[lasts[chosen] + 1]
    return _shortest_between(below, scores[lasts[chosen]], slope)
