"""From a recipe and its rows to a model."""

from dataclasses import dataclass, replace

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.learn.continuing import with_columns_of, with_start
from streamhash.learn.data.expansion import make_expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import StoredRows, StreamedRows
from streamhash.learn.data.splits import Split
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.model import Model, kept_class_weight
from streamhash.learn.passes import RaceResult
from streamhash.learn.settings import Params, Settings
from streamhash.learn.solvers import growing, is_incremental, solve, solver_named
from streamhash.learn.solvers.cluster import column_statistics
from streamhash.learn.solvers.problem import (
    SMALL_MODEL_BYTES,
    Problem,
    Solution,
    StoredProblem,
    check_columns,
    empty_solution,
)
from streamhash.store.view import View

_MOSTLY = 0.75  # of the columns: where so many are touched, looking them up is not worth its time


@dataclass(frozen=True)
class Recipe:
    """All that is decided before learning. With rows it makes a Model."""

    settings: Settings  # with the task's loss
    params: Params
    choice: Choice | None = None  # the record of choosing
    rivals: tuple[Params, ...] = ()  # that race, of which `params` are the first
    slope: float | None = None  # of the calibration
    cut: float = 0.0
    outputs: int = 0  # of the model that those two were found for
    init: Model | None = None  # to go on from

    def after_race(self, race: RaceResult | None, rows: int) -> "Recipe":
        """Return the recipe with the winner's parameters and calibration, and with its score."""
        if not (race and self.choice):
            return self
        choice = replace(self.choice, **race.params._asdict())
        if choice.split != Split.name:  # the reserve is random, so its score would flatter
            return replace(self, params=race.params, choice=choice)
        scores = dict(race.metrics)
        if choice.metric in scores:
            choice = replace(
                choice,
                score=scores.pop(str(choice.metric)),
                held_out_rows=race.rows,
                trained_rows=rows - race.rows,
                other_scores=tuple(scores.items()),
                trials=(*choice.trials, *race.trials),
            )
        return replace(self, params=race.params, choice=choice, slope=race.slope)


def stored_rows(view: View, labels: Labels, settings: Settings) -> StoredRows:
    """Return a view's rows, within the columns that they touch unless all cost little more."""
    expansion = make_expansion(view.hasher, view.k, view.b, settings.vw_bins)
    check_columns(expansion)
    rows = StoredRows.of(view, labels, expansion, settings.seed)
    if not view.is_sparse and 8 * expansion.columns * labels.outputs <= SMALL_MODEL_BYTES:
        return rows
    columns = column_statistics(Problem(rows, settings), 0).touched()
    if not view.is_sparse and len(columns) >= _MOSTLY * expansion.columns:
        return rows
    return rows.within(columns)


def with_scales(problem: StoredProblem, wanted: Array) -> StoredProblem:
    """Return the problem with its column scales, which are learned from the `wanted` rows."""
    scale = problem.params.scale
    if scale == "none":
        return problem
    if scale == "nb" and problem.labels.is_regression:
        raise UsageError("scale='nb' needs classes; a regression can have 'idf'")
    scales = column_statistics(problem, 8 * problem.expansion.width).scales(scale, wanted)
    return replace(problem, rows=problem.rows.scaled(scales))


def _solve_stored(problem: StoredProblem, init: Model | None) -> Solution:
    view, params = problem.rows.view, problem.params
    if init:
        problem = replace(problem, rows=with_columns_of(init, problem.rows))
    is_exact = not (view.is_sparse or is_incremental(params.solver) or params.scale != "none")
    solution = empty_solution(problem.labels, problem.expansion.width, problem.settings, is_exact)
    if init:
        problem = with_start(init, problem, problem.rows.columns)
    else:
        problem = with_scales(problem, np.ones(len(view), np.bool_))
    solve(problem, solution)
    solution.columns = problem.rows.columns
    if params.scale != "none":
        solution.scales = problem.expansion.scales
    return solution


def _solution(recipe: Recipe, rows: StoredRows | StreamedRows) -> Solution:
    settings, params = recipe.settings, recipe.params
    if isinstance(rows, StoredRows):
        return _solve_stored(Problem(rows, settings, params, recipe.rivals), recipe.init)
    problem = Problem(rows, settings, params, recipe.rivals)
    if recipe.init:
        problem = with_start(recipe.init, problem, None)
    return growing.fit(problem)


def _joined_range(
    first: tuple[int, int] | None, second: tuple[int, int] | None
) -> tuple[int, int] | None:
    if first is None or second is None:
        return None
    return min(first[0], second[0]), max(first[1], second[1])


def fit(recipe: Recipe, rows: StoredRows | StreamedRows) -> Model:
    """Learn the weights, and return them as a model in the labels' own unit."""
    solution = _solution(recipe, rows)
    recipe = recipe.after_race(solution.race, rows.count)
    settings, params = recipe.settings, recipe.params
    if not solution.converged:
        advice = solver_named(params.solver).convergence_advice
        warn(f"training at C={params.C:g} stopped before it converged; {advice}")
    labels = solution.labels or rows.labels
    weights = solution.weights()
    if labels.is_regression:
        weights = np.asarray(weights, np.float64) * labels.spread
    count, id_range = rows.count, rows.id_range
    if recipe.init:
        count += recipe.init.rows or count
        id_range = _joined_range(recipe.init.id_range, id_range)
    slope = recipe.slope
    if slope and recipe.outputs == 1 < labels.outputs and settings.loss != "logistic":
        slope /= 2  # two classes shared an output, and their scores are now twice as far apart
    return Model(
        hasher=rows.view.hasher,
        k=rows.view.k,
        b=rows.view.b,
        loss=settings.loss,
        C=params.C,
        vw_bins=settings.vw_bins,
        multilabel=labels.multilabel,
        converged=solution.converged,
        classes=labels.classes,
        weights=weights,
        intercepts=solution.intercepts * labels.spread + labels.centre,
        scale=params.scale,
        columns=solution.columns,
        scales=solution.scales,
        choice=recipe.choice,
        id_range=id_range,
        reading=rows.view.reading,
        slope=slope,
        cut=recipe.cut,
        rows=count if recipe.choice else None,
        positive=settings.positive,
        class_weight=kept_class_weight(settings.class_weight),
    )
