"""Cross-validation over C, k and b, from one store."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhash._support.checks import positive_number, whole_number
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.errors import UsageError
from streamhash.hashing.packing import row_bytes
from streamhash.learn.budget import Plan, check_weights
from streamhash.learn.fitting import fit_model, pose
from streamhash.learn.labels import ClassWeight, read_labels
from streamhash.learn.model import Model
from streamhash.learn.packed import Solver, plan_for
from streamhash.learn.problem import Problem
from streamhash.learn.settings import checked_settings
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

PAPER_COSTS = (0.001, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)


@dataclass(frozen=True)
class Trial:
    """One setting: its cross-validated accuracy, and the seconds that its folds took to train."""

    k: int
    b: int
    C: float
    accuracy: float
    seconds: float
    bytes_per_row: int
    converged: bool


@dataclass(frozen=True)
class Tuning:
    """Every trial, the best one, and its model refitted on all the rows."""

    trials: list[Trial]
    best: Trial
    model: Model


class _Fold:
    """For each C and held-out row: its own classes' lowest score, and the others' highest."""

    def __init__(self, held_out: Array, costs: int) -> None:
        self.held_out = held_out
        self.seconds, self.converged = np.zeros(costs), np.ones(costs, np.bool_)
        self._own = np.full((costs, np.count_nonzero(held_out)), np.inf, np.float32)
        self._rival = -self._own
        self._lock = threading.Lock()

    def record(
        self, step: int, signs: Array, scores: Array, seconds: float, converged: bool
    ) -> None:
        with self._lock:
            np.minimum(self._own[step], scores, out=self._own[step], where=signs > 0)
            np.maximum(self._rival[step], scores, out=self._rival[step], where=signs < 0)
            self.seconds[step] += seconds
            self.converged[step] &= converged

    def right(self, by_rank: bool) -> Array:
        return np.asarray(
            (self._own > self._rival if by_rank else (self._own > 0) & (self._rival <= 0)).sum(
                axis=1
            )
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
    view, labels, features, settings = (
        problem.view,
        problem.labels,
        problem.features,
        problem.settings,
    )
    make_feed, stop = problem.feeds.maker(plan.block_bytes), Stop()
    factors, single = problem.factors, labels.outputs == 1

    def follow_path(fold: _Fold, output: int) -> None:
        signs = labels.signs(output)
        truth, signs[fold.held_out] = signs[fold.held_out], 0
        solver = Solver(features, make_feed(), signs, settings, stop)
        for step, cost in enumerate(costs):
            began = time.perf_counter()
            converged = solver.solve(cost * factors[output], lambda violation: None)
            seconds = time.perf_counter() - began
            fold.record(step, truth, solver.scores(fold.held_out), seconds, converged)
            on_fit()

    def run_fold(number: int) -> Array:
        fold = _Fold(assigned == number, len(costs))
        parallel_map(
            lambda output: follow_path(fold, output),
            range(labels.outputs),
            1 if single else plan.solvers,
            stop,
        )
        return np.stack(
            [fold.right(not single and not labels.multilabel), fold.seconds, ~fold.converged]
        )

    totals = np.sum(
        parallel_map(run_fold, range(int(assigned.max()) + 1), plan.solvers if single else 1, stop),
        axis=0,
    )
    bytes_per_row = _bytes_per_row(view)
    return [
        Trial(
            view.k,
            view.b,
            cost,
            right / len(view),
            seconds,
            bytes_per_row,
            not failures,
        )
        for cost, (right, seconds, failures) in zip(costs, totals.T.tolist(), strict=True)
    ]


def _several(name: str, values: Any) -> list[Any]:
    listed = list(dict.fromkeys(values)) if isinstance(values, Iterable) else [values]
    if not listed:
        raise UsageError(f"{name} needs at least one value")
    return listed


def tune(
    data: Dataset,
    loss: str = "squared_hinge",
    C: float | Iterable[float] = PAPER_COSTS,
    *,
    k: int | Iterable[int] | None = None,
    b: int | Iterable[int] | None = None,
    folds: int = 5,
    class_weight: ClassWeight = None,
    intercept: bool = True,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int = 1000,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Tuning:
    """Cross-validate every C, k and b with the packed solver, and refit the best on all rows.

    Each C starts from the solution of the one below it. Of equally accurate trials, the one with
    the fewest bytes a row and then the lowest C is the best. The other arguments are `train`'s.
    """
    settings = checked_settings(
        loss=loss,
        class_weight=class_weight,
        intercept=intercept,
        vw_bins=vw_bins,
        tol=tol,
        max_passes=max_passes,
        seed=seed,
        memory=memory,
        threads=threads,
        progress=progress,
    )
    labels = read_labels(view_of(data))
    costs = sorted(positive_number("C", cost) for cost in _several("C", C))
    views = [
        view_of(data.select(codes, bits)) for codes in _several("k", k) for bits in _several("b", b)
    ]
    folds = whole_number("folds", folds, 2, min(len(data), 255))
    fold_bytes = 3 + (8 * len(costs) + 24) // folds
    assigned, trials = labels.folds(folds, seed), []
    with progress_bar(
        progress, "tuning", len(views) * folds * labels.outputs * len(costs), "fit"
    ) as bar:
        # The largest first: if any is refused for want of memory, that is before the long work.
        for view in sorted(views, key=lambda view: -(view.k << view.b)):
            problem = pose(view, labels, settings)[0]
            check_weights(problem, 8)
            plan = plan_for(problem, 0, settings.threads, fold_bytes)
            trials += _cross_validate(problem, costs, assigned, plan, bar.update)
    shapes = [(view.k, view.b) for view in views]
    trials.sort(key=lambda trial: shapes.index((trial.k, trial.b)))
    best = min(trials, key=lambda trial: (-trial.accuracy, trial.bytes_per_row, trial.C))
    view = view_of(data.select(best.k, best.b))
    return Tuning(
        trials, best, fit_model(view, labels, settings, solver="packed", C=best.C, scale="none")
    )
