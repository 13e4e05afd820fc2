"""Cross-validation over C, k and b, from one store."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import positive_number, warn, whole_number
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import ModelError, UsageError
from streamhash.hashing.packing import row_bytes
from streamhash.learn.data.labels import ClassWeight, Labels
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import fit_model, make_problem
from streamhash.learn.model.metrics import check_metric, higher_is_better
from streamhash.learn.model.model import Model
from streamhash.learn.selection.folds import cross_validate
from streamhash.learn.settings import checked_settings
from streamhash.learn.solvers.memory import check_weights
from streamhash.learn.solvers.problem import MANY_OUTPUTS, Problem
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

if TYPE_CHECKING:
    from distributed import Client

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


def _bytes_per_row(view: View) -> int:
    if not view.is_sparse:
        return row_bytes(view.k, view.b)
    return -(-view.width * view.code_count() * view.k // (view.hasher.k * len(view)))


def _trials(problem: Problem, costs: Sequence[float], folds: Array) -> list[Trial]:
    view, labels, metric = problem.view, problem.labels, str(problem.settings.metric)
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
    client: "Client | None" = None,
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
        client=client,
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
    assigned, trials = labels.folds(folds, seed), []
    with progress_bar(
        progress, "tuning", len(views) * folds * labels.outputs * len(costs), "fit"
    ) as bar:
        # The largest first: if any is refused for want of memory, that is before the long work.
        for view in sorted(views, key=lambda view: -(view.k << view.b)):
            problem = make_problem(view, labels, settings)[0]
            check_weights(problem, 0 if labels.outputs > MANY_OUTPUTS else 8)
            trials += _trials(problem, costs, cross_validate(problem, costs, assigned, bar.update))
    shapes = [(view.k, view.b) for view in views]
    trials.sort(key=lambda trial: shapes.index((trial.k, trial.b)))
    best = min(
        trials,
        key=lambda trial: (-higher_is_better(metric, trial.score), trial.bytes_per_row, trial.C),
    )
    _warn_if_tied(best, labels)
    view = view_of(data.select(best.k, best.b))
    return Tuning(
        trials, best, fit_model(view, labels, settings, solver="packed", C=best.C, scale="none")
    )
