"""Cross-validating some values of C with the packed solver, on threads or on a cluster."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from streamhash._support.dask_tasks import in_order, tasks_on
from streamhash._support.jit import Array
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import RowLoader
from streamhash.learn.distributed.shards import send_problem
from streamhash.learn.model.metrics import Evaluation
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.memory import MemoryPlan
from streamhash.learn.solvers.packed import Solver, plan_for
from streamhash.learn.solvers.problem import Problem


class _Fit(NamedTuple):
    """Of one output at one C, without one fold."""

    step: int
    scores: Array  # of the held-out rows
    seconds: float
    converged: bool


class _Fold:
    """For each C and held-out row: its own classes' lowest score, and the others' highest.

    Those give the accuracy, however many classes there are. Other metrics need all the `scores`.
    """

    def __init__(self, labels: Labels, held_out: Array, costs: int, keeps_scores: bool) -> None:
        self.labels = labels.take(np.flatnonzero(held_out))
        self.seconds, self.converged = np.zeros(costs), np.ones(costs, np.bool_)
        self._own = np.full((costs, self.labels.rows), np.inf, np.float32)
        self._rival = -self._own
        self.scores = np.empty(
            (*self._own.shape, labels.outputs if keeps_scores else 0), np.float32
        )
        self._lock = threading.Lock()

    def record(self, output: int, fit: _Fit) -> None:
        signs, (step, scores, seconds, converged) = self.labels.signs(output), fit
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

    def summary(self, settings: Settings) -> Array:
        """For each C: the weight of the right rows, seconds, whether any failed, and the metric."""
        labels, figures = self.labels, np.zeros(len(self.seconds))
        for step, scores in enumerate(self.scores if self.scores.size else ()):
            evaluation = Evaluation(labels.classes, labels.multilabel, settings.loss)
            evaluation.add(scores * np.float64(labels.spread) + labels.centre, labels.targets())
            figures[step] = evaluation.results().get(str(settings.metric), math.nan)
        return np.stack([self.right(), self.seconds, ~self.converged, figures])


def _path(
    problem: Problem,
    loader: RowLoader,
    costs: Sequence[float],
    held_out: Array,
    output: int,
    stop: Stop,
) -> Iterator[_Fit]:
    solver = Solver(problem, loader, problem.labels.signs(output) * ~held_out, stop)
    for step, cost in enumerate(costs):
        began = time.perf_counter()
        converged = solver.solve(cost * problem.factors[output], lambda violation: None)
        seconds = time.perf_counter() - began
        yield _Fit(step, solver.scores(held_out), seconds, converged)


def _plan(problem: Problem, costs: int, folds: int) -> MemoryPlan:
    fold_bytes = 3 + (8 * costs + 24) // folds
    if problem.settings.metric != "accuracy":
        fold_bytes += (4 * costs + 32) * problem.labels.outputs // folds
    return plan_for(problem, 0, problem.settings.threads, fold_bytes)


def _on_threads(
    problem: Problem, costs: Sequence[float], assigned: Array, on_fit: Callable[[], object]
) -> list[Array]:
    labels, settings, folds = problem.labels, problem.settings, int(assigned.max()) + 1
    plan, stop, single = _plan(problem, len(costs), folds), Stop(), labels.outputs == 1
    make_loader = problem.loaders.factory(plan.block_bytes)

    def follow(fold: _Fold, held_out: Array, output: int) -> None:
        for fit in _path(problem, make_loader(), costs, held_out, output, stop):
            fold.record(output, fit)
            on_fit()

    def run_fold(number: int) -> Array:
        held_out = assigned == number
        fold = _Fold(labels, held_out, len(costs), settings.metric != "accuracy")
        outputs, threads = range(labels.outputs), 1 if single else plan.solvers
        parallel_map(partial(follow, fold, held_out), outputs, threads, stop)
        return fold.summary(settings)

    return parallel_map(run_fold, range(folds), plan.solvers if single else 1, stop)


def _path_task(
    costs: Sequence[float], number: int, output: int, problem: Problem, assigned: Array
) -> list[_Fit]:
    plan = _plan(problem, len(costs), int(assigned.max()) + 1)
    loader = problem.loaders.factory(plan.block_bytes)()
    return list(_path(problem, loader, costs, assigned == number, output, Stop()))


def _on_cluster(
    problem: Problem, costs: Sequence[float], assigned: Array, on_fit: Callable[[], object]
) -> list[Array]:
    labels, settings, summaries = problem.labels, problem.settings, []
    with tasks_on(settings.client) as tasks:
        shared = send_problem(tasks, problem), tasks.share(assigned)
        paths = [
            [
                tasks.submit(_path_task, costs, number, output, *shared)
                for output in range(labels.outputs)
            ]
            for number in range(int(assigned.max()) + 1)
        ]
        for number, futures in enumerate(paths):
            fold = _Fold(labels, assigned == number, len(costs), settings.metric != "accuracy")
            for output, fits in enumerate(in_order(futures)):
                for fit in fits:
                    fold.record(output, fit)
                    on_fit()
            summaries.append(fold.summary(settings))
    return summaries


def cross_validate(
    problem: Problem, costs: Sequence[float], assigned: Array, on_fit: Callable[[], object]
) -> Array:
    """The summaries of the folds to which the rows are `assigned`, as (folds, 4, costs)."""
    run = _on_threads if problem.settings.client is None else _on_cluster
    return np.array(run(problem, costs, assigned, on_fit))
