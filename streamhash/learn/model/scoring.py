"""From rows to a linear model's scores, and from those to labels and probabilities."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.features.planned.checks import KnownIds
from streamhash.features.planned.drift import Monitor
from streamhash.hashing.encoder import lone_entries
from streamhash.hashing.inputs import is_sparse
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.paths import are_paths
from streamhash.jobs.pipeline import JobOptions, job_options
from streamhash.jobs.queries import InMemory, Query, coded_parts, stored_view_of
from streamhash.learn.data.expansion import Expansion, expand_entries, make_expansion
from streamhash.learn.model.calibration import Link, cut_at
from streamhash.learn.model.metrics import Evaluation, best_classes, ranked
from streamhash.learn.model.pruning import scores_at
from streamhash.learn.settings import REGRESSION_LOSSES
from streamhash.rows import Targets
from streamhash.store.view import View

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

Predictions: TypeAlias = Array | list[tuple[float | str, ...]]

NO_PROFILE = (
    "the model has no profile of its training rows, so no drift can be found; one that is trained "
    "anew on a table has one"
)
_PART_SCORES = 1 << 21


def expansion_of(model: "Model") -> Expansion:
    expansion = make_expansion(model.hasher, model.k, model.b, model.vw_bins)
    return expansion.within(model.columns).scaled(model.scales)


def _known_ids(model: "Model") -> KnownIds | None:
    """Return what tells the ids that a model has weights for, if its codes show that."""
    if model.columns is None or not scheme_of(model.hasher).is_sparse or model.vw_bins:
        return None

    def knows(ids: Array) -> Array:
        entries = lone_entries(model.hasher, ids)
        return np.diff(expand_entries(expansion_of(model), entries, np.float32).indptr) > 0

    return knows


def monitor_of(model: "Model", warns: bool = True) -> Monitor:
    return Monitor(model.profile, _known_ids(model), warns)


def _warn_if_shifted(model: "Model", matrix: Any) -> None:
    """Warn if a matrix's columns look one lower than the ids that the model learned.

    scikit-learn's reader moves a one-based file's id 1 to column 0.
    """
    if not model.id_range or model.id_range[0] == 0 or matrix.ndim != 2:
        return
    if matrix.shape[1] == model.id_range[1] or (matrix.tocsr().indices == 0).any():
        warn(
            f"the model learned from ids {model.id_range[0]} to {model.id_range[1]}, and this "
            "matrix's columns look shifted down by one; load the file with zero_based=True"
        )


def scored_parts(
    model: "Model",
    data: Query,
    options: JobOptions | None = None,
    monitor: Monitor | None = None,
    **reading: Any,
) -> Generator[tuple[Array, Targets]]:
    """The (rows, outputs) scores of `data` and its labels, in parts of bounded size."""
    if is_sparse(data):
        _warn_if_shifted(model, data)
    expansion, options = expansion_of(model), (options or job_options()).for_modelling
    for coded in coded_parts(
        data, model, options=options, monitor=monitor or monitor_of(model), **reading
    ):
        yield from scores_of(model, expansion, coded)


def drift_of(model: "Model", data: Query) -> list[dict[str, Any]]:
    if not model.profile:
        warn(NO_PROFILE)
        return []
    if stored_view_of(data, None) is not None:
        raise UsageError("a store has codes and no cells; pass the files that it was made from")
    monitor = monitor_of(model, warns=False)
    is_files = not isinstance(data, InMemory) and are_paths(data, "paths")
    with closing(
        coded_parts(data, model, options=job_options().for_modelling, monitor=monitor)
    ) as parts:
        for _ in parts:
            if is_files:  # which have been sampled before their first rows come
                break
    return [each.to_json() for each in monitor.drift]


def model_scores(model: "Model", expansion: Expansion, addresses: Array, stored_b: int) -> Array:
    """Return the (rows, outputs) scores of rows whose codes have `stored_b` bits."""
    linear = scores_at(expansion, addresses, model._weights, model.intercepts)
    if model.trees is None:
        return linear
    return model.trees.blended(linear, model.trees.scores(addresses, stored_b))


def scores_of(model: "Model", expansion: Expansion, coded: View) -> Iterator[tuple[Array, Targets]]:
    """Do as `scored_parts` does for rows that have the model's codes, given its `expansion_of`."""
    expansion = expansion.stored_with(coded.hasher.b)
    for part in coded.parts(max(_PART_SCORES // len(model.intercepts), 1)):
        in_memory = part.in_memory()
        scores = model_scores(model, expansion, in_memory.addresses, coded.hasher.b)
        yield scores, replace(part.targets, ids=part.ids)


def predictions(model: "Model", scores: Array) -> Predictions:
    if model.loss in REGRESSION_LOSSES:
        return scores[:, 0]
    if model.multilabel:
        return [tuple(model.classes[chosen].tolist()) for chosen in scores > model.cut]
    return np.asarray(model.classes[best_classes(scores, model.cut)])


def has_two_classes(model: "Model") -> bool:
    return len(model.classes) == 2 and not model.multilabel


def count_positives(model: "Model", scores: Array) -> int:
    """Count the rows for which the second of two classes is predicted."""
    return int(np.count_nonzero(scores[:, 0] > model.cut))


def link_of(model: "Model") -> Link:
    if model.loss in REGRESSION_LOSSES:
        raise ModelError("a regression model has no probabilities")
    if model.loss != "logistic" and model.slope is None:
        raise ModelError(
            "probabilities need loss='logistic' (--loss logistic) or settings that train chose on "
            f"held-out rows, and this model has neither: its loss is {model.loss!r}"
        )
    return Link(model.multilabel, model.loss == "logistic", model.slope or 1.0)


def probabilities(model: "Model", scores: Array) -> Array:
    return np.asarray(np.exp(link_of(model).log_probabilities(scores)))


def cut_for(model: "Model", threshold: float) -> float:
    """Return the score at which a label's probability is `threshold`."""
    if len(model.classes) != 2 and not model.multilabel:
        raise UsageError("a threshold is for two classes or for label sets")
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise UsageError(f"the threshold must be a probability between 0 and 1, not {threshold!r}")
    return cut_at(threshold, link_of(model).slope)


def evaluation_of(model: "Model") -> Evaluation:
    return Evaluation(
        model.classes, model.multilabel, model.loss, model.slope, model.cut, model.positive
    )


def best_labels(
    model: "Model", scores: Array, n: int, as_probabilities: bool = False
) -> tuple[Array, Array]:
    """Each row's `n` best labels, and their scores or probabilities."""
    if model.loss in REGRESSION_LOSSES:
        raise ModelError("a regression model has no labels to rank")
    both = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
    cuts = [-model.cut, model.cut] if scores.shape[1] == 1 else 0
    best = ranked(both - cuts, n)
    values = probabilities(model, scores) if as_probabilities else both
    return model.classes[best], np.take_along_axis(values, best, axis=1)
