"""From a recipe and its rows to a model."""

from dataclasses import dataclass, field, replace

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.formats.labels import numbers_of, places_among
from streamhash.hashing.entries import VALUE_BITS, Entries
from streamhash.learn.continuing import with_columns_of, with_start
from streamhash.learn.data.expansion import make_expansion
from streamhash.learn.data.labels import Labels, output_count
from streamhash.learn.data.rows import Rows, StoredRows, StreamedRows
from streamhash.learn.data.splits import Split
from streamhash.learn.held_out import HeldOut, Result, metrics_of
from streamhash.learn.model.calibration import cut_at
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.model import Model, kept_class_weight
from streamhash.learn.model.trees import Trees
from streamhash.learn.passes import RaceResult
from streamhash.learn.settings import Params, Settings, Target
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
from streamhash.learn.thresholds import check_target, chosen_threshold
from streamhash.store.addresses import entry_addresses
from streamhash.store.view import View

_AT_A_CUT = ("accuracy", "balanced_accuracy", "f1", "precision", "recall", "threshold")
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
    trees: Trees | None = None
    classes: Array = field(default_factory=lambda: np.empty(0))  # that those three were found for
    init: Model | None = None  # to go on from
    held_out: tuple[HeldOut, Array] | None = None  # some rows and their scores, for a threshold


def _reserve_scores(trees: Trees, rows: Rows) -> Array:
    """Return the trees' scores for the reserve, in the unit that the labels are learned in."""
    listed = None if rows.columns is None else rows.columns.listed()
    parts = []
    for block in rows.reserve():
        indptr = block.features.indptr
        columns = block.features.columns[: indptr[-1]]
        if listed is not None:
            columns = listed[columns]
        entries = Entries(indptr, columns.astype(np.uint32) << VALUE_BITS)
        parts.append(trees.scores(entry_addresses(entries), trees.inputs.b))
    return np.asarray((np.concatenate(parts) - rows.labels.centre) / rows.labels.spread)


def _blended_on_reserve(recipe: Recipe, trees: Trees, race: RaceResult) -> tuple[Recipe, Result]:
    """Choose the trees' share anew, now that the linear model has learned from all the rows."""
    settings = recipe.settings
    scores = _reserve_scores(trees, race.rows)
    share, result = race.held_out.best_blend(race.result.scores, scores, trees.share)
    if settings.trees or race.held_out.favours_trees(
        share, result, race.result, settings.policy.tree_gain
    ):
        return replace(recipe, trees=trees.with_share(share)), result
    return replace(recipe, trees=None), race.result


def _after_race(recipe: Recipe, race: RaceResult, rows: int) -> Recipe:
    """Return the recipe with the winner's parameters and calibration, and with its score."""
    assert recipe.choice
    choice = replace(recipe.choice, **race.params._asdict())
    recipe = replace(recipe, params=race.params, choice=choice)
    held_out, result = race.held_out, race.result
    if recipe.trees:
        recipe, result = _blended_on_reserve(recipe, recipe.trees, race)
    if choice.split != Split.name:  # the reserve is random, so its score would flatter
        return recipe
    slope: float | None = 1.0  # as so many rows have calibrated a logistic model
    if held_out.labels.is_regression:
        slope = None
    elif not held_out.has_own_probabilities:
        slope = held_out.link(result.scores).slope
    scores = held_out.metrics(result.scores, slope)
    if choice.metric in scores:
        choice = replace(
            choice,
            score=scores.pop(str(choice.metric)),
            held_out_rows=held_out.labels.rows,
            trained_rows=rows - held_out.labels.rows,
            other_scores=tuple(scores.items()),
            trials=(*choice.trials, *race.trials),
        )
    return replace(recipe, choice=choice, slope=slope, held_out=(held_out, result.scores))


def _with_threshold(recipe: Recipe, target: Target) -> Recipe:
    """Return the recipe with the cut that meets a target, and with the held-out scores at that."""
    slope, threshold = recipe.slope or 1.0, target.value
    if recipe.slope is None and recipe.settings.loss != "logistic":
        raise ModelError(f"{target} needs probabilities; pass --loss logistic")
    if not recipe.held_out:
        if target.name != "threshold":
            raise ModelError(f"{target} needs held-out rows, and there are too few rows for that")
        return replace(recipe, cut=cut_at(threshold, slope))
    held_out, scores = recipe.held_out
    labels = held_out.plain_labels
    if target.name != "threshold":
        threshold = chosen_threshold(target, scores[:, 0], labels, slope)
    recipe = replace(recipe, cut=cut_at(threshold, slope))
    if not (choice := recipe.choice):
        return recipe
    at_cut = metrics_of(scores, labels, recipe.settings.loss, recipe.slope, recipe.cut)
    at_cut = {name: at_cut[name] for name in _AT_A_CUT if name in at_cut}
    if choice.score is not None:
        choice = replace(choice, score=at_cut.pop(str(choice.metric), choice.score))
    others = dict(choice.other_scores) | at_cut
    return replace(recipe, choice=replace(choice, other_scores=tuple(others.items())))


def trees_for(labels: Labels, trees: Trees, classes: Array) -> Trees:
    """Return trees that were grown for some classes with the outputs of the labels' classes."""
    if labels.is_regression:
        return trees
    sources = places_among(numbers_of(classes), numbers_of(labels.classes))
    signs = np.where(sources < 0, 0, 1)
    if len(trees.shares) == 1:  # which stands for the second class, against the first
        signs[sources == 0] = -1
        sources = np.zeros_like(sources)
    return trees.for_outputs(sources[-labels.outputs :], signs[-labels.outputs :])


def stored_rows(view: View, labels: Labels, settings: Settings) -> StoredRows:
    """Return a view's rows, within the columns that they touch unless all cost little more."""
    expansion = make_expansion(view.hasher, view.k, view.b, settings.vw_bins)
    check_columns(expansion)
    rows = StoredRows.of(view, labels, expansion, settings.seed)
    rows = replace(rows, may_tile=len(view) >= settings.policy.tiled_rows)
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
    if solution.race and recipe.choice:
        recipe = _after_race(recipe, solution.race, rows.count)
    labels = solution.labels or rows.labels
    if target := recipe.settings.target:
        check_target(target, labels)  # as a further class may have come
        recipe = _with_threshold(recipe, target)
    settings, params = recipe.settings, recipe.params
    if not solution.converged:
        advice = solver_named(params.solver).convergence_advice
        warn(f"training at C={params.C:g} stopped before it converged; {advice}")
    weights = solution.weights()
    if labels.is_regression:
        weights = np.asarray(weights, np.float64) * labels.spread
    count, id_range = rows.count, rows.id_range
    if recipe.init:
        count += recipe.init.rows or count
        id_range = _joined_range(recipe.init.id_range, id_range)
    slope = recipe.slope
    had_one_output = output_count(len(recipe.classes), labels.multilabel) == 1
    if slope and had_one_output and labels.outputs > 1 and settings.loss != "logistic":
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
        trees=recipe.trees and trees_for(labels, recipe.trees, recipe.classes),
    )
