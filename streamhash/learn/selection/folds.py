"""Cross-validation: fitting Params without each fold, and scoring that fold's rows.

`tune` runs it on a whole store, within the memory budget or on a cluster. `train` runs it on a
sample in memory.
"""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.dask_tasks import in_order, tasks_on
from streamhash._support.jit import Array
from streamhash._support.threads import Stop, map_ahead, once, parallel_map
from streamhash.learn.data.splits import split_of
from streamhash.learn.fitting import with_scales
from streamhash.learn.settings import Params
from streamhash.learn.solvers import solver_for
from streamhash.learn.solvers.cluster import send_problem
from streamhash.learn.solvers.problem import Fold, FoldFitter, MemoryPlan, StoredProblem
from streamhash.store.loaders import RowLoader

ParamsPath: TypeAlias = Sequence[Params]
"""Params with one solver and scale, in an order in which each fit may go on from the one before."""


class FoldScores(NamedTuple):
    """Some outputs' scores for one fold's rows, from a fit on the other folds."""

    fold: int
    params: Params
    outputs: range
    scores: Array  # (held-out rows, outputs)
    seconds: float  # of training
    converged: bool


class _Task(NamedTuple):
    fold: int
    path: ParamsPath
    outputs: range

    @property
    def key(self) -> tuple[int, str, str]:
        """Tasks with the same key share a fitter."""
        return self.fold, self.path[0].solver, self.path[0].scale

    def run(self, fitter: FoldFitter, loader: RowLoader, stop: Stop) -> Iterator[FoldScores]:
        fits = fitter.fits(self.path, self.outputs, loader, stop)
        for params in self.path:
            began = time.perf_counter()
            fit = next(fits)
            seconds = time.perf_counter() - began
            yield FoldScores(self.fold, params, self.outputs, fit.scores(), seconds, fit.converged)


def _run_on_worker(
    task: _Task, row_bytes: int, problem: StoredProblem, folds: Array
) -> list[FoldScores]:
    solver = solver_for(problem)
    training = split_of(problem.labels).training_rows(folds, task.fold)
    loader = problem.rows.loaders.factory(solver.plan_folds(problem, 1, row_bytes).block_bytes)()
    fitter = solver.fold_fitter(Fold(problem, training, folds == task.fold))
    return list(task.run(fitter, loader, Stop()))


class CrossValidation:
    """Holds out, in turn, some of the `folds` to which the rows are assigned.

    A problem that `is_sample` is small and in memory, so its rows are expanded only once.
    Otherwise the memory is planned, with `row_bytes` for what the caller keeps of each row.
    """

    def __init__(
        self, problem: StoredProblem, folds: Array, *, is_sample: bool = False, row_bytes: int = 0
    ) -> None:
        self._problem = problem
        self._folds = folds
        self._split = split_of(problem.labels)
        self._is_sample = is_sample
        self._row_bytes = row_bytes
        self._stop = Stop()
        self._prepared: dict[tuple[int, str, str], tuple[StoredProblem, FoldFitter]] = {}
        # Without scales, all the folds can share the same expanded rows.
        self._unscaled = once(partial(problem.rows.expanded, np.ones(len(folds), np.bool_)))

    def scores(
        self,
        paths: Sequence[ParamsPath],
        held_out: Sequence[int],
        on_fit: Callable[[FoldScores], object] = lambda fit: None,
    ) -> Generator[FoldScores]:
        """Yield the scores of all the Params, fold by fold. `on_fit` hears of each at once."""
        tasks: list[_Task] = []
        for fold in held_out:
            for path in paths:
                problem = replace(self._problem, params=path[0])
                groups = solver_for(problem).output_groups(problem)
                tasks += (_Task(fold, path, outputs) for outputs in groups)
        if not tasks:
            return
        run = self._on_threads if self._problem.settings.client is None else self._on_cluster
        with closing(run(tasks, on_fit)) as results:
            for result in results:
                yield from result

    def _fold(self, task: _Task) -> Fold:
        params = task.path[0]
        training = self._split.training_rows(self._folds, task.fold)
        problem = replace(self._problem, params=params, now=self._split.latest_age(training))
        problem = with_scales(problem, training)
        fold = Fold(problem, training, self._folds == task.fold)
        if not self._is_sample:
            return fold
        if params.scale == "none":
            return fold._replace(expanded=self._unscaled)
        return fold._replace(expanded=partial(problem.rows.expanded, training))

    def _prepare(self, task: _Task) -> None:
        fold = self._fold(task)
        self._prepared[task.key] = fold.problem, solver_for(fold.problem).fold_fitter(fold)

    def _on_threads(
        self, tasks: list[_Task], on_fit: Callable[[FoldScores], object]
    ) -> Generator[list[FoldScores]]:
        threads = self._problem.settings.threads
        new = {task.key: task for task in tasks if task.key not in self._prepared}
        parallel_map(self._prepare, new.values(), threads if self._is_sample else 1)
        plan, ahead = MemoryPlan(threads, None), len(tasks)
        if not self._is_sample:
            problem, _ = self._prepared[tasks[0].key]
            plan = solver_for(problem).plan_folds(problem, threads, self._row_bytes)
            ahead = plan.solvers
        make_loader = self._problem.rows.loaders.factory(plan.block_bytes)

        def run(task: _Task) -> list[FoldScores]:
            _, fitter = self._prepared[task.key]
            results = []
            for result in task.run(fitter, make_loader(), self._stop):
                on_fit(result)
                results.append(result)
            return results

        return map_ahead(run, tasks, plan.solvers, ahead, self._stop)

    def _on_cluster(
        self, tasks: list[_Task], on_fit: Callable[[FoldScores], object]
    ) -> Generator[list[FoldScores]]:
        with tasks_on(self._problem.settings.client) as cluster:
            folds = cluster.share(self._folds)
            sent, futures = {}, []
            for task in tasks:
                key = task.key if task.path[0].scale != "none" else None  # unscaled folds are alike
                if key not in sent:
                    sent[key] = send_problem(cluster, self._fold(task).problem)
                work = partial(_run_on_worker, task, self._row_bytes)
                futures.append(cluster.submit(work, sent[key], folds))
            for results in in_order(futures):
                for result in results:
                    on_fit(result)
                yield results
