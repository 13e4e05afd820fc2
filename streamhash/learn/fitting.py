"""Fitting a model to a view, once all its settings are known."""

from dataclasses import replace

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import only_if
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.learn.data.column_statistics import ColumnStatistics
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import make_expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import RowLoaders
from streamhash.learn.distributed.fit import fit_on_cluster
from streamhash.learn.distributed.passes import ClusterColumnStatistics
from streamhash.learn.model.model import Model
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import liblinear, online, packed
from streamhash.learn.solvers.memory import (
    check_columns,
    check_weights,
    column_statistics_within_budget,
)
from streamhash.learn.solvers.problem import MANY_OUTPUTS, Problem, PrunedSolution, Solution
from streamhash.store.view import View

SOLVERS = {"packed": packed.fit, "liblinear": liblinear.fit, "online": online.fit}
_SMALL_MODEL_BYTES = 16 << 20
_MOSTLY = 0.75  # of the columns: where so many are touched, looking them up is not worth its time


def _column_statistics(problem: Problem, each_bytes: int) -> ColumnStatistics:
    if problem.settings.client is None:
        return column_statistics_within_budget(problem, each_bytes)
    return ClusterColumnStatistics(problem)


def make_problem(
    view: View, labels: Labels, settings: Settings
) -> tuple[Problem, ColumnSet | None]:
    """Return the problem, and the columns that it is restricted to.

    Those are the columns that the rows touch, or None where keeping all of them costs little more.
    """
    expansion = make_expansion(view.hasher, view.k, view.b, settings.vw_bins)
    check_columns(expansion)
    problem = Problem(
        view, RowLoaders(view), labels, expansion, settings, view.code_count() / len(view)
    )
    if not view.is_sparse and 8 * expansion.columns * labels.outputs <= _SMALL_MODEL_BYTES:
        return problem, None
    columns = _column_statistics(problem, 0).touched()
    if not view.is_sparse and len(columns) >= _MOSTLY * expansion.columns:
        return problem, None
    return replace(problem, expansion=expansion.within(columns)), columns


def with_scales(problem: Problem, scale: str, wanted: Array) -> Problem:
    """Return the problem with column scales that are learned from the `wanted` rows."""
    if scale == "none":
        return problem
    if scale == "nb" and problem.labels.is_regression:
        raise UsageError("scale='nb' needs classes; a regression can have 'idf'")
    scales = _column_statistics(problem, 8 * problem.expansion.width).scales(scale, wanted)
    return replace(problem, expansion=problem.expansion.scaled(scales))


def empty_solution(problem: Problem, exact: bool) -> Solution:
    outputs, width = problem.labels.outputs, problem.expansion.width
    if outputs > MANY_OUTPUTS and not (exact and 8 * outputs * width <= _SMALL_MODEL_BYTES):
        check_weights(problem, 0)
        return PrunedSolution.within(range(outputs), width, problem.settings.memory // 2)
    precision = np.float64 if exact or problem.labels.is_regression else np.float32
    check_weights(problem, np.dtype(precision).itemsize)
    return Solution(range(outputs), width, precision)


def fit_model(
    view: View,
    labels: Labels,
    settings: Settings,
    *,
    solver: str,
    C: float,
    scale: str,
) -> Model:
    problem, columns = make_problem(view, labels, settings)
    solution = empty_solution(
        problem, exact=not view.is_sparse and solver != "online" and scale == "none"
    )
    problem = with_scales(replace(problem, C=C), scale, np.ones(len(view), np.bool_))
    if settings.client is None:
        SOLVERS[solver](problem, solution)
    else:
        fit_on_cluster(solver, problem, solution)
    if not solution.converged:
        advice = "lower C, or raise tol" + only_if(solver == "packed", " or max_passes")
        warn(f"training at C={C:g} stopped before it converged; {advice}")
    return model_of(
        problem, columns, solution.weights(), solution.intercepts, scale, solution.converged
    )


def model_of(
    problem: Problem,
    columns: ColumnSet | None,
    weights: Array | PrunedWeights,
    intercepts: Array,
    scale: str,
    converged: bool,
) -> Model:
    """Return the model that has a solver's weights, in the labels' own unit."""
    view, labels, settings = problem.view, problem.labels, problem.settings
    if labels.is_regression:
        weights = np.asarray(weights, np.float64) * labels.spread
    return Model(
        hasher=view.hasher,
        k=view.k,
        b=view.b,
        loss=settings.loss,
        C=problem.C,
        vw_bins=settings.vw_bins,
        multilabel=labels.multilabel,
        converged=converged,
        classes=labels.classes,
        weights=weights,
        intercepts=intercepts * labels.spread + labels.centre,
        scale=scale,
        columns=columns,
        scales=None if scale == "none" else problem.expansion.scales,
        id_range=view.id_range,
        reading=view.reading,
    )
