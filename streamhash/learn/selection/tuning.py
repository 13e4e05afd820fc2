"""Cross-validation over C, k and b, from one store."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import one_of, positive_number, warn, whole_number
from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import ModelError, UsageError
from streamhash.hashing.packing import row_bytes
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import fit, stored_rows
from streamhash.learn.model.metrics import Evaluation, check_metric, higher_is_better
from streamhash.learn.model.model import Model
from streamhash.learn.recipe import Recipe
from streamhash.learn.selection.folds import Candidate, CrossValidation, Fit, Path
from streamhash.learn.settings import ClassWeight, Settings, checked_settings
from streamhash.learn.solvers.online import default_passes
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
    """Every trial, the best one, and its model refitted on all the rows."""

    trials: list[Trial]
    best: Trial
    model: Model


def _bytes_per_row(view: View) -> int:
    if not view.is_sparse:
        return row_bytes(view.k, view.b)
    return -(-view.width * view.code_count() * view.k // (view.hasher.k * len(view)))


class _FoldScores:
    """Gathers one fold's fits. For accuracy it needs little memory, however many classes there are.

    For each C and held-out row it keeps the lowest score of the row's own classes, and the highest
    of the others. Any other metric needs all the scores.
    """

    def __init__(self, labels: Labels, costs: Sequence[float], settings: Settings) -> None:
        self._labels, self._costs, self._settings = labels, costs, settings
        self.seconds = np.zeros(len(costs))
        self.converged = np.ones(len(costs), np.bool_)
        self._lowest_true = np.full((len(costs), labels.rows), np.inf, np.float32)
        self._rival = -self._lowest_true
        kept = 0 if settings.metric == "accuracy" else labels.outputs
        self._scores = np.empty((len(costs), labels.rows, kept), np.float32)

    def add(self, fit: Fit) -> None:
        step = self._costs.index(fit.candidate.C)
        for output, scores in zip(fit.outputs, fit.scores.T, strict=True):
            signs = self._labels.signs(output)
            np.minimum(
                self._lowest_true[step], scores, out=self._lowest_true[step], where=signs > 0
            )
            np.maximum(self._rival[step], scores, out=self._rival[step], where=signs < 0)
            self._scores[step, :, output : output + 1] = scores[:, None]
        self.seconds[step] += fit.seconds
        self.converged[step] &= fit.converged

    def right_weight(self) -> Array:
        """Return, for each C, the weight of the rows that it predicts rightly."""
        labels = self._labels
        if labels.outputs > 1 and not labels.multilabel:
            right = self._lowest_true > self._rival
        else:
            right = (self._lowest_true > 0) & (self._rival <= 0)
        return np.asarray(right.sum(axis=1) if labels.weights is None else right @ labels.weights)

    def metric(self) -> Array:
        """Return a metric other than accuracy for each C: NaN if the fold's labels give none."""
        labels = self._labels
        values = np.zeros(len(self._costs))
        for step, scores in enumerate(self._scores if self._scores.size else ()):
            evaluation = Evaluation(labels.classes, labels.multilabel, self._settings.loss)
            evaluation.add(scores * np.float64(labels.spread) + labels.centre, labels.targets())
            values[step] = evaluation.results().get(str(self._settings.metric), math.nan)
        return values


def _cross_validate(
    problem: StoredProblem, path: Path, assigned: Array, folds: int, on_fit: Callable[[Fit], object]
) -> list[Trial]:
    view, labels, settings = problem.rows.view, problem.labels, problem.settings
    costs = [candidate.C for candidate in path]
    metric = str(settings.metric)
    row_bytes = 3 + (8 * len(costs) + 24) // folds  # masks, and what _FoldScores keeps
    if metric != "accuracy":
        row_bytes += (4 * len(costs) + 32) * labels.outputs // folds
    right, seconds = np.zeros(len(costs)), np.zeros(len(costs))
    converged, by_fold = np.ones(len(costs), np.bool_), []
    validation = CrossValidation(problem, assigned, row_bytes=row_bytes)
    with closing(validation.fits([path], range(folds), on_fit)) as fits:
        for number, fold_fits in groupby(fits, attrgetter("fold")):
            fold = _FoldScores(labels.take(np.flatnonzero(assigned == number)), costs, settings)
            for part in fold_fits:
                fold.add(part)
            right += fold.right_weight()
            seconds += fold.seconds
            converged &= fold.converged
            by_fold.append(fold.metric())
    if not (usable := [values for values in by_fold if not np.isnan(values[0])]):
        raise ModelError(f"no fold has the labels that {metric} needs; use fewer folds")
    accuracies = right / (labels.rows if labels.weights is None else labels.weights.sum())
    scores = accuracies if metric == "accuracy" else np.mean(usable, axis=0)
    bytes_per_row = _bytes_per_row(view)
    return [
        Trial(
            k=view.k,
            b=view.b,
            C=cost,
            accuracy=math.nan if labels.is_regression else float(accuracies[step]),
            seconds=float(seconds[step]),
            bytes_per_row=bytes_per_row,
            converged=bool(converged[step]),
            metric=metric,
            score=float(scores[step]),
        )
        for step, cost in enumerate(costs)
    ]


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
        The number of stratified folds.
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
    settings = checked_settings(
        loss=loss,
        solver=solver,
        scale=scale,
        metric=metric,
        task=task,
        class_weight=class_weight,
        sample_weight=sample_weight,
        intercept=intercept,
        epsilon=epsilon,
        vw_bins=vw_bins,
        tol=tol,
        max_passes=max_passes,
        seed=seed,
        memory=memory,
        threads=threads,
        progress=progress,
        client=client,
    )
    one_of("solver", solver, ("packed", "online"))
    if isinstance(data, str | os.PathLike):
        data = open_dataset(data, storage_options=storage_options)
    labels = read_labels(view_of(data), replace(settings, is_history=False))
    metric = metric or ("r2" if labels.is_regression else "accuracy")
    check_metric(metric, len(labels.classes), labels.multilabel, settings.loss)
    settings = replace(settings, metric=metric)
    passes = (max_passes or default_passes(len(data))) if solver == "online" else None
    costs = sorted(positive_number("C", cost) for cost in _several("C", C))
    path = [Candidate(solver, scale, cost, passes) for cost in costs]
    views = [
        view_of(data.select(codes, bits)) for codes in _several("k", k) for bits in _several("b", b)
    ]
    folds = whole_number("folds", folds, 2, min(len(data), 255))
    assigned, trials = labels.folds(folds, seed), []
    total = len(views) * folds * labels.outputs * len(costs)
    with progress_bar(progress, "tuning", total, "fit") as bar:
        # The largest first: if any is refused for want of memory, that is before the long work.
        for view in sorted(views, key=lambda view: -(view.k << view.b)):
            problem = Problem(stored_rows(view, labels, settings), settings)
            empty_solution(labels, problem.expansion.width, settings.memory, exact=True)
            trials += _cross_validate(
                problem, path, assigned, folds, lambda part: bar.update(len(part.outputs))
            )
    shapes = [(view.k, view.b) for view in views]
    trials.sort(key=lambda trial: shapes.index((trial.k, trial.b)))
    best = min(
        trials,
        key=lambda trial: (-higher_is_better(metric, trial.score), trial.bytes_per_row, trial.C),
    )
    _warn_if_tied(best, labels)
    view = view_of(data.select(best.k, best.b))
    recipe = Recipe.of(view, replace(settings, C=best.C))
    return Tuning(trials, best, fit(recipe, stored_rows(view, labels, settings)))
