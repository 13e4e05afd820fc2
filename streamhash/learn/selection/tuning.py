"""Cross-validation over C, k and b, from one store."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import one_of, positive_number, warn, whole_number
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import ModelError, UsageError
from streamhash.hashing.packing import row_bytes
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import split_of
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import Recipe, fit, stored_rows
from streamhash.learn.held_out import metrics_of
from streamhash.learn.model.metrics import check_metric, higher_is_better
from streamhash.learn.model.model import Model
from streamhash.learn.selection.folds import CrossValidation, FoldScores
from streamhash.learn.settings import (
    ClassWeight,
    Params,
    Settings,
    settings_among,
)
from streamhash.learn.solvers import is_incremental
from streamhash.learn.solvers.online import passes_of
from streamhash.learn.solvers.problem import Problem, StoredProblem, empty_solution
from streamhash.store.dataset import Dataset, open_dataset, view_of
from streamhash.store.view import View

if TYPE_CHECKING:
    from distributed import Client

PAPER_COSTS = (0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_HARDLY_BETTER = 0.99  # of the errors that guessing the commonest class makes


@dataclass(frozen=True)
class Trial:
    """One setting: its cross-validated scores, and the seconds that its folds took to train.

    `score` is that of the `metric`. A regression's `accuracy` is NaN.
    """

    k: int
    b: int
    C: float
    accuracy: float
    seconds: float
    bytes_per_row: int
    converged: bool
    metric: str = "accuracy"
    score: float = math.nan


@dataclass(frozen=True)
class Tuning:
    """Every trial, the best one, and its model refitted on all the rows.

    `split` tells how rows were held out: "random", or by a store's "group" or "time".
    """

    trials: list[Trial]
    best: Trial
    model: Model
    split: str = "random"


def _bytes_per_row(view: View) -> int:
    if not view.is_sparse:
        return row_bytes(view.k, view.b)
    return -(-view.width * view.code_count() * view.k // (view.hasher.k * len(view)))


class _FoldTally:
    """Gathers one C's scores on one fold. Accuracy needs little memory, however many the classes.

    For each row it keeps the lowest score of the row's own classes, and the highest of the others.
    Any other metric needs all the scores.
    """

    def __init__(self, labels: Labels, settings: Settings) -> None:
        self._labels = labels
        self._settings = settings
        self.seconds = 0.0
        self.converged = True
        self._lowest_true = np.full(labels.rows, np.inf, np.float32)
        self._highest_other = -self._lowest_true
        kept = 0 if settings.metric == "accuracy" else labels.outputs
        self._scores = np.empty((labels.rows, kept), np.float32)

    def add(self, part: FoldScores) -> None:
        lowest, highest = self._lowest_true, self._highest_other
        for output, scores in zip(part.outputs, part.scores.T, strict=True):
            signs = self._labels.signs(output)
            np.minimum(lowest, scores, out=lowest, where=signs > 0)
            np.maximum(highest, scores, out=highest, where=signs < 0)
            self._scores[:, output : output + 1] = scores[:, None]
        self.seconds += part.seconds
        self.converged &= part.converged

    def summary(self) -> "_FoldSummary":
        labels = self._labels
        if labels.outputs > 1 and not labels.multilabel:
            is_right = self._lowest_true > self._highest_other
        else:
            is_right = (self._lowest_true > 0) & (self._highest_other <= 0)
        weights = np.ones(labels.rows) if labels.weights is None else labels.weights
        score = math.nan
        if self._scores.size:
            metrics = metrics_of(self._scores, labels, self._settings.loss)
            score = metrics.get(str(self._settings.metric), math.nan)
        right_weight = float(is_right @ weights)
        return _FoldSummary(right_weight, weights.sum(), score, self.seconds, self.converged)


class _FoldSummary(NamedTuple):
    right_weight: float
    weight: float
    score: float  # of a metric other than accuracy, or NaN if the fold's labels give none
    seconds: float
    converged: bool


def _trial(problem: StoredProblem, params: Params, folds: list[_FoldSummary]) -> Trial:
    view, metric = problem.rows.view, str(problem.settings.metric)
    accuracy = math.nan
    if not problem.labels.is_regression:
        accuracy = sum(fold.right_weight for fold in folds) / sum(fold.weight for fold in folds)
    scores = [fold.score for fold in folds if not math.isnan(fold.score)]
    if metric == "accuracy":
        scores = [accuracy]
    if not scores:
        raise ModelError(f"no fold has the labels that {metric} needs; use fewer folds")
    return Trial(
        k=view.k,
        b=view.b,
        C=params.C,
        accuracy=float(accuracy),
        seconds=sum(fold.seconds for fold in folds),
        bytes_per_row=_bytes_per_row(view),
        converged=all(fold.converged for fold in folds),
        metric=metric,
        score=float(np.mean(scores)),
    )


def _cross_validate(
    problem: StoredProblem,
    path: list[Params],
    folds: Array,
    held_out: range,
    on_fit: Callable[[FoldScores], object],
) -> list[Trial]:
    labels, settings = problem.labels, problem.settings
    tally_bytes = 8 * len(path) + 24  # of each held-out row
    if settings.metric != "accuracy":
        tally_bytes += (4 * len(path) + 32) * labels.outputs
    row_bytes = 3 + int(tally_bytes * np.mean(folds == 0))
    validation = CrossValidation(problem, folds, row_bytes=row_bytes)
    summaries = {params: list[_FoldSummary]() for params in path}
    with closing(validation.scores([path], held_out, on_fit)) as parts:
        for fold, fold_parts in groupby(parts, attrgetter("fold")):
            fold_labels = labels.take(np.flatnonzero(folds == fold))
            tallies = {params: _FoldTally(fold_labels, settings) for params in path}
            for part in fold_parts:
                tallies[part.params].add(part)
            for params in path:
                summaries[params].append(tallies[params].summary())
    return [_trial(problem, params, summaries[params]) for params in path]


def _warn_if_tied(best: Trial, labels: Labels) -> None:
    if best.metric != "accuracy" or labels.multilabel:
        return
    commonest = labels.counts.max() / labels.counts.sum()
    if 1 - best.accuracy >= _HARDLY_BETTER * (1 - commonest):
        warn(
            f"the best trials tie at about the rate of the commonest class ({commonest:.2%}), so "
            "accuracy cannot tell them apart; use --metric auc or balanced_accuracy (metric=...)"
        )


def _several(name: str, values: Any) -> list[Any]:
    listed = list(dict.fromkeys(values)) if isinstance(values, Iterable) else [values]
    if not listed:
        raise UsageError(f"{name} needs at least one value")
    return listed


def tune(
    data: Dataset | PathLike,
    loss: str | None = None,
    C: float | Iterable[float] = PAPER_COSTS,
    *,
    k: int | Iterable[int] | None = None,
    b: int | Iterable[int] | None = None,
    folds: int = 5,
    solver: str = "packed",
    scale: str = "none",
    metric: str | None = None,
    task: str | None = None,
    class_weight: ClassWeight = None,
    sample_weight: ArrayLike | None = None,
    intercept: bool = True,
    epsilon: float = 0.1,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: "Client | None" = None,
    storage_options: StorageOptions = None,
) -> Tuning:
    """Cross-validate every combination of C, k and b, and refit the best on all the rows.

    Parameters
    ----------
    data : Dataset or path
        The hashed rows, or the path or URL of their store.
    C : float or iterable of float
        The values to try. By default they are eight from 0.001 to 100.
    k, b : int or iterable of int, optional
        How many of the stored codes, and how many bits of each, to try. By default all are used.
    folds : int, default=5
        The number of folds. They are stratified, unless the store has groups, which stay together,
        or times. Then only the latest fold is held out, and the earlier rows are learned from.
    solver : {"packed", "online"}, default="packed"
        The packed solver starts each C from the solution of the one below it.
    scale : {"none", "idf", "nb"}, default="none"
        The column scales, which each fold learns from its own training rows.
    metric : str, optional
        What the trials are compared by. By default it is accuracy, or R² for a regression.
    loss, task, class_weight, sample_weight, intercept, epsilon, vw_bins, tol, max_passes
        As for `train`.
    seed, memory, threads, progress, client, storage_options
        As for `train`.

    Returns
    -------
    Tuning
        All the `trials`, the `best` of them and its `model`. Of equally good trials, the one with
        the fewest bytes a row wins, and then the one with the lowest C.

    Raises
    ------
    ValueError
        If an argument is out of range, or does not suit the labels.
    StreamHashError
        If the store cannot be read, its labels cannot be learned, or the memory is too little.

    Examples
    --------
    >>> data = sh.hash_files("train.svm", "train.zarr")
    >>> result = sh.tune("train.zarr", C=[0.1, 1], k=[100, 500])
    >>> len(result.trials)
    4
    >>> result.model.score("test.svm") > 0.9
    True
    """
    settings = settings_among(locals() | {"C": None})
    one_of("solver", solver, ("packed", "online"))
    if isinstance(data, str | os.PathLike):
        data = open_dataset(data, storage_options=storage_options)
    labels = read_labels(view_of(data), settings)
    metric = metric or ("r2" if labels.is_regression else "accuracy")
    check_metric(metric, len(labels.classes), labels.multilabel, settings.loss)
    settings = replace(settings, metric=metric)
    params = Params(**settings.fixed)
    if is_incremental(solver):  # so that the folds make as many passes as the refit
        params = params._replace(passes=passes_of(params, len(data)))
    costs = sorted(positive_number("C", cost) for cost in _several("C", C))
    path = [params._replace(C=cost) for cost in costs]
    views = [
        view_of(data.select(codes, bits)) for codes in _several("k", k) for bits in _several("b", b)
    ]
    split = split_of(labels)
    folds = split.possible_folds(whole_number("folds", folds, 2, min(len(data), 255)))
    assigned = split.folds(folds, seed)
    held_out = range(split.judging_folds(folds))
    trials = []
    total = len(views) * len(held_out) * labels.outputs * len(costs)
    with progress_bar(progress, "tuning", total, "fit") as bar:
        # The largest first: if any is refused for want of memory, that is before the long work.
        for view in sorted(views, key=lambda view: -(view.k << view.b)):
            problem = Problem(stored_rows(view, labels, settings), settings)
            empty_solution(labels, problem.expansion.width, settings, exact=True)
            trials += _cross_validate(
                problem, path, assigned, held_out, lambda part: bar.update(len(part.outputs))
            )
    shapes = [(view.k, view.b) for view in views]
    trials.sort(key=lambda trial: shapes.index((trial.k, trial.b)))
    best = min(
        trials,
        key=lambda trial: (-higher_is_better(metric, trial.score), trial.bytes_per_row, trial.C),
    )
    _warn_if_tied(best, labels)
    view = view_of(data.select(best.k, best.b))
    model = fit(Recipe(settings, params._replace(C=best.C)), stored_rows(view, labels, settings))
    return Tuning(trials, best, model, split.name)
