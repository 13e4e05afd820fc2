"""From a recipe and its rows to a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import only_if
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.learn.continuing import with_columns_of, with_start
from streamhash.learn.data.column_statistics import ColumnStatistics
from streamhash.learn.data.expansion import make_expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import StoredRows
from streamhash.learn.data.streamed import StreamedRows
from streamhash.learn.distributed.fit import fit_on_cluster
from streamhash.learn.distributed.passes import ClusterColumnStatistics
from streamhash.learn.model.model import Model, kept_class_weight
from streamhash.learn.recipe import Recipe
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import growing, liblinear, online, packed, racing
from streamhash.learn.solvers.memory import check_columns, column_statistics_within_budget
from streamhash.learn.solvers.problem import (
    SMALL_MODEL_BYTES,
    Problem,
    Solution,
    StoredProblem,
    empty_solution,
)
from streamhash.store.view import View

_SOLVERS = {"packed": packed.fit, "liblinear": liblinear.fit, "online": online.fit}
_MOSTLY = 0.75  # of the columns: where so many are touched, looking them up is not worth its time


def _column_statistics(problem: StoredProblem, each_bytes: int) -> ColumnStatistics:
    if problem.settings.client is None:
        return column_statistics_within_budget(problem, each_bytes)
    return ClusterColumnStatistics(problem)


def stored_rows(view: View, labels: Labels, settings: Settings) -> StoredRows:
    """Return a view's rows, within the columns that they touch unless all cost little more."""
    expansion = make_expansion(view.hasher, view.k, view.b, settings.vw_bins)
    check_columns(expansion)
    rows = StoredRows.of(view, labels, expansion, settings.seed)
    if not view.is_sparse and 8 * expansion.columns * labels.outputs <= SMALL_MODEL_BYTES:
        return rows
    columns = _column_statistics(Problem(rows, settings), 0).touched()
    if not view.is_sparse and len(columns) >= _MOSTLY * expansion.columns:
        return rows
    return rows.within(columns)


def with_scales(problem: StoredProblem, scale: str, wanted: Array) -> StoredProblem:
    """Return the problem with column scales that are learned from the `wanted` rows."""
    if scale == "none":
        return problem
    if scale == "nb" and problem.labels.is_regression:
        raise UsageError("scale='nb' needs classes; a regression can have 'idf'")
    scales = _column_statistics(problem, 8 * problem.expansion.width).scales(scale, wanted)
    return replace(problem, rows=problem.rows.scaled(scales))


def _solve_stored(recipe: Recipe, problem: StoredProblem) -> Solution:
    settings, view = problem.settings, problem.rows.view
    solver, scale = str(settings.solver), str(settings.scale)
    if recipe.init:
        problem = replace(problem, rows=with_columns_of(recipe.init, problem.rows))
    is_exact = not view.is_sparse and solver != "online" and scale == "none"
    solution = empty_solution(problem.labels, problem.expansion.width, settings.memory, is_exact)
    if recipe.init:
        problem = with_start(recipe.init, problem, view, len(view), problem.rows.columns)
    else:
        problem = with_scales(problem, scale, np.ones(len(view), np.bool_))
    if problem.rivals:
        racing.fit(problem, solution)
    elif settings.client is None:
        _SOLVERS[solver](problem, solution)
    else:
        fit_on_cluster(solver, problem, solution)
    solution.columns = problem.rows.columns
    solution.scales = None if scale == "none" else problem.expansion.scales
    return solution


def _solve_streamed(recipe: Recipe, problem: Problem[StreamedRows]) -> Solution:
    if recipe.init:
        problem = with_start(recipe.init, problem, problem.rows.sample, problem.rows.count, None)
    return growing.fit(problem)


def fit(recipe: Recipe, rows: StoredRows | StreamedRows) -> Model:
    """Learn the weights, and return them as a model in the labels' own unit."""
    settings, init = recipe.settings, recipe.init
    problem: Problem[Any] = Problem(
        rows, settings, settings.C or 1.0, settings.step or 1.0, None, recipe.rivals, recipe.aging
    )
    solve = _solve_stored if isinstance(rows, StoredRows) else _solve_streamed
    solution = solve(recipe, problem)
    recipe = recipe.after_race(solution.results, rows.count)
    settings = recipe.settings
    assert settings.C
    if not solution.converged:
        advice = "lower C, or raise tol" + only_if(settings.solver == "packed", " or max_passes")
        warn(f"training at C={settings.C:g} stopped before it converged; {advice}")
    labels, weights, slope = solution.labels or rows.labels, solution.weights(), recipe.slope
    if labels.is_regression:
        weights = np.asarray(weights, np.float64) * labels.spread
    count, id_range = rows.count, rows.id_range
    if init:
        count += init.rows or count
        ids = (*init.id_range, *id_range) if init.id_range and id_range else ()
        id_range = (min(ids), max(ids)) if ids else None
    if slope and recipe.outputs == 1 < labels.outputs and settings.loss != "logistic":
        slope /= 2  # two classes shared an output, and their scores are now twice as far apart
    return Model(
        hasher=recipe.hasher,
        k=recipe.k,
        b=recipe.b,
        loss=settings.loss,
        C=settings.C,
        vw_bins=settings.vw_bins,
        multilabel=labels.multilabel,
        converged=solution.converged,
        classes=labels.classes,
        weights=weights,
        intercepts=solution.intercepts * labels.spread + labels.centre,
        scale=str(settings.scale),
        columns=solution.columns,
        scales=solution.scales,
        choice=recipe.choice,
        id_range=id_range,
        reading=recipe.reading,
        slope=slope,
        cut=recipe.cut,
        rows=count if recipe.choice else None,
        positive=settings.positive,
        class_weight=kept_class_weight(settings.class_weight),
    )
