"""Cross-validation over C, k and b, from one store."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import positive_number, warn, whole_number
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.errors import ModelError, UsageError
from streamhash.hashing.packing import row_bytes
from streamhash.learn.budget import Plan, check_weights
from streamhash.learn.fitting import fit_model, pose
from streamhash.learn.labels import ClassWeight, Labels
from streamhash.learn.metrics import Evaluation, check_metric, merit
from streamhash.learn.model import Model
from streamhash.learn.packed import Solver, plan_for
from streamhash.learn.problem import MANY_OUTPUTS, Problem
from streamhash.learn.settings import checked_settings
from streamhash.learn.tasks import read_labels
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

PAPER_COSTS = (0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
_HARDLY_BETTER = 0.99  # of the errors that guessing the commonest class makes


@dataclass(frozen=True)
class Trial:
    """One setting: its cross-validated figures, and the seconds that its folds took to train.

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


class _Fold:
    """For each C and held-out row: its own classes' lowest score, and the others' highest.

    Those give the accuracy, however many classes there are. Other metrics need all the `scores`.
    """

    def __init__(self, labels: Labels, held_out: Array, costs: int, keeps_scores: bool) -> None:
        self.held_out, self.labels = held_out, labels.take(np.flatnonzero(held_out))
        self.seconds, self.converged = np.zeros(costs), np.ones(costs, np.bool_)
        self._own = np.full((costs, self.labels.rows), np.inf, np.float32)
        self._rival = -self._own
        self.scores = np.empty(
            (*self._own.shape, labels.outputs if keeps_scores else 0), np.float32
        )
        self._lock = threading.Lock()

    def record(
        self, step: int, output: int, scores: Array, seconds: float, converged: bool
    ) -> None:
        signs = self.labels.signs(output)
        with self._lock:
            np.minimum(self._own[step], scores, out=self._own[step], where=signs > 0)
            np.maximum(self._rival[step], scores, out=self._rival[step], where=signs < 0)
            self.scores[step, :, output : output + 1] = scores[:, None]
            self.seconds[step] += seconds
            self.converged[step] &= converged

    def right(self) -> Array:
        """For each C, the weight of the rows that it gets right."""
        if self.labels.outputs > 1 and not self.labels.multilabel:
            right = self._own > self._rival
        else:
            right = (self._own > 0) & (self._rival <= 0)
        return np.asarray(
            right.sum(axis=1) if self.labels.weights is None else right @ self.labels.weights
        )


def _bytes_per_row(view: View) -> int:
    if not view.is_sparse:
        return row_bytes(view.k, view.b)
    return -(-view.width * view.code_count() * view.k // (view.hasher.k * len(view)))


def _cross_validate(
    problem: Problem,
    costs: Sequence[float],
    assigned: Array,
    plan: Plan,
    on_fit: Callable[[], object],
) -> list[Trial]:
    view, labels, settings = problem.view, problem.labels, problem.settings
    make_feed, stop, single = problem.feeds.maker(plan.block_bytes), Stop(), labels.outputs == 1
    metric = str(settings.metric)

    def follow_path(fold: _Fold, output: int) -> None:
        solver = Solver(problem, make_feed(), labels.signs(output) * ~fold.held_out, stop)
        for step, cost in enumerate(costs):
            began = time.perf_counter()
            converged = solver.solve(cost * problem.factors[output], lambda violation: None)
            seconds = time.perf_counter() - began
            fold.record(step, output, solver.scores(fold.held_out), seconds, converged)
            on_fit()

    def figure(fold: _Fold, step: int) -> float:
        evaluation = Evaluation(labels.classes, labels.multilabel, settings.loss)
        evaluation.add(
            fold.scores[step] * np.float64(labels.spread) + labels.centre, fold.labels.targets()
        )
        return evaluation.results().get(metric, math.nan)

    def run_fold(number: int) -> Array:
        fold = _Fold(labels, assigned == number, len(costs), metric != "accuracy")
        parallel_map(
            partial(follow_path, fold), range(labels.outputs), 1 if single else plan.solvers, stop
        )
        figures = [figure(fold, step) if fold.scores.size else 0.0 for step in range(len(costs))]
        return np.stack([fold.right(), fold.seconds, ~fold.converged, figures])

    folds = np.array(
        parallel_map(run_fold, range(int(assigned.max()) + 1), plan.solvers if single else 1, stop)
    )
    right, seconds, failures = folds[:, :3].sum(axis=0)
    accuracies = right / (labels.rows if labels.weights is None else labels.weights.sum())
    if not (telling := ~np.isnan(folds[:, 3, 0])).any():
        raise ModelError(f"no fold has the labels that {metric} needs; use fewer folds")
    scores = accuracies if metric == "accuracy" else folds[telling, 3].mean(axis=0)
    bytes_per_row = _bytes_per_row(view)
    return [
        Trial(
            k=view.k,
            b=view.b,
            C=cost,
            accuracy=math.nan if labels.is_regression else float(accuracies[step]),
            seconds=float(seconds[step]),
            bytes_per_row=bytes_per_row,
            converged=not failures[step],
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
    data: Dataset,
    loss: str | None = None,
    C: float | Iterable[float] = PAPER_COSTS,
    *,
    k: int | Iterable[int] | None = None,
    b: int | Iterable[int] | None = None,
    folds: int = 5,
    metric: str | None = None,
    task: str | None = None,
    class_weight: ClassWeight = None,
    sample_weight: ArrayLike | None = None,
    intercept: bool = True,
    epsilon: float = 0.1,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int = 1000,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Tuning:
    """Cross-validate every C, k and b with the packed solver, and refit the best on all rows.

    Each C starts from the solution of the one below it. The `metric` is accuracy unless given,
    or R² for a regression. Of equally good trials, the one with the fewest bytes a row and then the
    lowest C is the best. The other arguments are `train`'s.
    """
    settings = checked_settings(
        loss=loss,
        task=task,
        metric=metric,
        class_weight=class_weight,
        sample_weight=sample_weight,
        epsilon=epsilon,
        intercept=intercept,
        vw_bins=vw_bins,
        tol=tol,
        max_passes=max_passes,
        seed=seed,
        memory=memory,
        threads=threads,
        progress=progress,
    )
    labels = read_labels(view_of(data), settings)
    metric = metric or ("r2" if labels.is_regression else "accuracy")
    settings = replace(
        settings, metric=check_metric(metric, len(labels.classes), labels.multilabel, settings.loss)
    )
    costs = sorted(positive_number("C", cost) for cost in _several("C", C))
    views = [
        view_of(data.select(codes, bits)) for codes in _several("k", k) for bits in _several("b", b)
    ]
    folds = whole_number("folds", folds, 2, min(len(data), 255))
    fold_bytes = 3 + (8 * len(costs) + 24) // folds
    if metric != "accuracy":
        fold_bytes += (4 * len(costs) + 32) * labels.outputs // folds
    assigned, trials = labels.folds(folds, seed), []
    with progress_bar(
        progress, "tuning", len(views) * folds * labels.outputs * len(costs), "fit"
    ) as bar:
        # The largest first: if any is refused for want of memory, that is before the long work.
        for view in sorted(views, key=lambda view: -(view.k << view.b)):
            problem = pose(view, labels, settings)[0]
            check_weights(problem, 0 if labels.outputs > MANY_OUTPUTS else 8)
            plan = plan_for(problem, 0, settings.threads, fold_bytes)
            trials += _cross_validate(problem, costs, assigned, plan, bar.update)
    shapes = [(view.k, view.b) for view in views]
    trials.sort(key=lambda trial: shapes.index((trial.k, trial.b)))
    best = min(
        trials, key=lambda trial: (-merit(metric, trial.score), trial.bytes_per_row, trial.C)
    )
    _warn_if_tied(best, labels)
    view = view_of(data.select(best.k, best.b))
    return Tuning(
        trials, best, fit_model(view, labels, settings, solver="packed", C=best.C, scale="none")
    )
