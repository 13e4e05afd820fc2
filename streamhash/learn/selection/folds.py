"""Cross-validation: fitting candidate settings without each fold, and scoring that fold's rows.

This is the one engine for held-out rows. `tune` runs it on a whole store, within the memory budget
or on a cluster. `train` runs it on a sample in memory.
"""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.dask_tasks import in_order, tasks_on
from streamhash._support.jit import Array
from streamhash._support.threads import Stop, map_ahead, parallel_map
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import RowLoader, shuffled
from streamhash.learn.data.matrix import BLOCK_ENTRIES, Expander, RowBlock, block_entries, scores_of
from streamhash.learn.data.rows import Block
from streamhash.learn.distributed.shards import send_problem
from streamhash.learn.fitting import with_scales
from streamhash.learn.model.pruning import pruned_products
from streamhash.learn.solvers import online, packed, shortlist
from streamhash.learn.solvers.aging import Aging
from streamhash.learn.solvers.memory import MemoryPlan
from streamhash.learn.solvers.problem import PrunedSolution, StoredProblem

UNUSED = 255
"""In place of a fold: rows that are neither held out nor learned from."""


class Candidate(NamedTuple):
    """Settings to try. `passes` is for the online solver: the packed one runs to convergence."""

    solver: str
    scale: str
    C: float
    passes: int | None
    step: float = 1.0
    has_periods: bool = False
    half_life: float = 0.0
    keeps_level: bool = False


Path: TypeAlias = Sequence[Candidate]
"""Candidates with one solver and scale, where each fit goes on from the one before if it can.

The packed solver can as C rises, and the online solver as the passes rise at one C.
"""


class Fit(NamedTuple):
    """Some outputs of one candidate, trained without one fold."""

    fold: int
    candidate: Candidate
    outputs: range
    scores: Array  # (held-out rows, outputs)
    seconds: float  # of training
    converged: bool


_Expanded: TypeAlias = list[tuple[Array, RowBlock]]


def _expanded(problem: StoredProblem, wanted: Array) -> _Expanded:
    """Expand the wanted rows once, in one random order, for all online fits to come."""
    ((rows, addresses),) = shuffled(
        problem.rows.loaders.factory(None)(), wanted, problem.settings.seed, 1
    )
    expander = Expander(problem.expansion, min(BLOCK_ENTRIES, problem.rows.view.code_count()))
    return [(rows[part], block) for part, block in expander.copied_blocks(addresses)]


def training_rows(assigned: Array, fold: int, labels: Labels) -> Array:
    """Tell which rows a fold's model learns from. A history's latest are fold 0, and only judge."""
    is_training = (assigned != fold) & (assigned != UNUSED)
    return np.asarray(is_training if labels.ages is None else is_training & (assigned != 0))


class _Fold:
    """One split of the rows. The problem's column scales come from the training rows alone."""

    def __init__(
        self,
        number: int,
        problem: StoredProblem,
        assigned: Array,
        expanded: _Expanded | None = None,
    ) -> None:
        self.number, self.problem, self._assigned = number, problem, assigned
        self._training = training_rows(assigned, number, problem.labels)
        self._expanded = expanded

    def fits(self, path: Path, outputs: range, loader: RowLoader, stop: Stop) -> Iterator[Fit]:
        if path[0].solver != "online":
            return self._packed_fits(path, outputs, loader, stop)
        fit_path = self._shortlisted_fits if shortlist.suits(self.problem) else self._online_fits
        return fit_path(path, outputs, loader, stop)

    @cached_property
    def _shortlists(self) -> shortlist.Shortlists:
        return online.shortlists_for(self.problem, self._training)

    def _shortlisted_fits(
        self, path: Path, outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fit]:
        expansion, lists = self.problem.expansion, self._shortlists
        ((_, addresses),) = loader.blocks(self._assigned == self.number, 0)
        for candidate in path:
            began = time.perf_counter()
            problem = replace(self.problem, C=candidate.C, step=candidate.step)
            solution = PrunedSolution.within(outputs, expansion.width, problem.settings.memory // 4)
            online.fit_shortlisted(
                problem, lists, candidate.passes or 1, solution, lambda count: stop.check()
            )
            seconds = time.perf_counter() - began
            weights = solution.pruned_weights()
            scores = (
                pruned_products(expansion, addresses, weights, len(outputs)) + solution.intercepts
            )
            yield Fit(self.number, candidate, outputs, scores.astype(np.float32), seconds, True)

    def _packed_fits(
        self, path: Path, outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fit]:
        problem = self.problem
        held_out = self._assigned == self.number
        (output,) = outputs
        solver = packed.Solver(problem, loader, problem.labels.signs(output) * self._training, stop)
        for candidate in path:
            began = time.perf_counter()
            converged = solver.solve(candidate.C * problem.factors[output], lambda violation: None)
            seconds = time.perf_counter() - began
            scores = solver.scores(held_out)[:, None]
            yield Fit(self.number, candidate, outputs, scores, seconds, converged)

    def _online_fits(
        self, path: Path, outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fit]:
        held_out = self._assigned == self.number
        last = None
        ages = self.problem.labels.ages
        now = 0.0 if ages is None else float(ages[self._training].min(initial=1))
        passes_done = 0
        expansion = self.problem.expansion._replace(plain=False)  # as this solver's weights are
        for candidate in path:
            began = time.perf_counter()
            passes = candidate.passes or 1
            if last != candidate._replace(passes=None) or passes < passes_done:
                last, passes_done = candidate._replace(passes=None), 0
                aging = Aging(
                    candidate.has_periods, candidate.half_life, candidate.keeps_level, now
                )
                problem = replace(self.problem, C=candidate.C, step=candidate.step, aging=aging)
                learner = online.OnlineLearner(problem, outputs)
            for _ in range(passes_done, passes):
                self._online_pass(learner, loader, stop)
            seconds = time.perf_counter() - began
            passes_done = passes
            sums = scores_of(expansion, loader, held_out, np.ascontiguousarray(learner.weights))
            scores = (sums + learner.intercepts).astype(np.float32)
            yield Fit(self.number, candidate, outputs, scores, seconds, True)

    @cached_property
    def _blocks(self) -> list[Block]:
        """The rows that are expanded already, in which those held out have no weight."""
        blocks = []
        for rows, features in self._expanded or ():
            labels, is_training = (
                self.problem.labels.take(rows),
                self._training[rows],
            )
            weights = is_training * (1.0 if labels.weights is None else labels.weights)
            blocks.append(Block(features, replace(labels, weights=weights)))
        return blocks

    def _online_pass(self, learner: online.OnlineLearner, loader: RowLoader, stop: Stop) -> None:
        learner.begin_pass()
        for block in self._blocks:
            stop.check()
            learner.learn(block)
        if self._expanded is None:
            rows, training = self.problem.rows, self._training
            expander = Expander(rows.expansion, block_entries(self.problem.settings.memory))
            rows = replace(rows, wanted=training, loader=loader, expander=expander)
            learner.make_pass(rows, lambda count: stop.check())


_Task: TypeAlias = tuple[_Fold, Path, range]


def _memory_plan(problem: StoredProblem, solver: str, threads: int, row_bytes: int) -> MemoryPlan:
    if solver == "online":
        return online.plan_for(problem, 0, range(problem.labels.outputs), threads, row_bytes)
    return packed.plan_for(problem, 0, threads, row_bytes)


def _fits_on_worker(
    number: int, path: Path, outputs: range, row_bytes: int, problem: StoredProblem, assigned: Array
) -> list[Fit]:
    plan = _memory_plan(problem, path[0].solver, 1, row_bytes)
    loader = problem.rows.loaders.factory(None if shortlist.suits(problem) else plan.block_bytes)()
    return list(_Fold(number, problem, assigned).fits(path, outputs, loader, Stop()))


class CrossValidation:
    """Holds out, in turn, some of the folds to which the rows are `assigned`.

    A problem that `is_sample` is small and in memory, so its rows are expanded only once.
    Otherwise the memory is planned, with `row_bytes` for what the caller keeps of each row.
    """

    def __init__(
        self,
        problem: StoredProblem,
        assigned: Array,
        *,
        is_sample: bool = False,
        row_bytes: int = 0,
    ) -> None:
        self._threads = problem.settings.threads
        self._stop = Stop()
        # The threads take whole fits. Only a fit of all the labels at once needs several.
        threads = self._threads if shortlist.suits(problem) else 1
        self._problem = replace(problem, settings=replace(problem.settings, threads=threads))
        self._assigned = assigned
        self._is_sample, self._row_bytes = is_sample, row_bytes
        self._folds: dict[tuple[int, str], _Fold] = {}  # by number and scale
        self._unscaled: _Expanded | None = None  # which all the folds share

    def fits(
        self,
        paths: Sequence[Path],
        folds: Sequence[int],
        on_fit: Callable[[Fit], object] = lambda fit: None,
    ) -> Generator[Fit]:
        """Yield every candidate's fits, fold by fold. `on_fit` hears of each when it is done."""
        keys = {(number, path[0].scale) for number in folds for path in paths}
        new = sorted(keys - self._folds.keys())
        if self._is_sample and not self._unscaled and "none" in (scale for _, scale in new):
            self._unscaled = _expanded(self._problem, np.ones(len(self._assigned), np.bool_))
        threads = self._threads if self._is_sample else 1
        self._folds.update(zip(new, parallel_map(self._make_fold, new, threads), strict=True))
        tasks = [
            (self._folds[number, path[0].scale], path, outputs)
            for number in folds
            for path in paths
            for outputs in self._output_groups(path[0].solver)
        ]
        run = self._on_threads if self._problem.settings.client is None else self._on_cluster
        with closing(run(tasks, on_fit)) as results:
            for fits in results:
                yield from fits

    def _make_fold(self, key: tuple[int, str]) -> _Fold:
        number, scale = key
        training = training_rows(self._assigned, number, self._problem.labels)
        problem = with_scales(self._problem, scale, training)
        if not self._is_sample or scale == "none" or shortlist.suits(problem):
            return _Fold(number, problem, self._assigned, self._unscaled)
        return _Fold(number, problem, self._assigned, _expanded(problem, training))

    def _output_groups(self, solver: str) -> list[range]:
        outputs = range(self._problem.labels.outputs)
        if solver == "online" and shortlist.suits(self._problem):
            return [outputs]
        if solver == "online":
            return online.output_groups(
                self._problem.settings, outputs, self._problem.expansion.width
            )
        return [outputs[output : output + 1] for output in outputs]

    def _on_threads(
        self, tasks: list[_Task], on_fit: Callable[[Fit], object]
    ) -> Generator[list[Fit]]:
        plan = MemoryPlan(self._threads, None)
        if tasks and not self._is_sample:
            fold, path, _ = tasks[0]
            if not (path[0].solver == "online" and shortlist.suits(fold.problem)):
                plan = _memory_plan(fold.problem, path[0].solver, self._threads, self._row_bytes)
        make_loader = self._problem.rows.loaders.factory(plan.block_bytes)

        def run(task: _Task) -> list[Fit]:
            (fold, path, outputs), fits = task, []
            for fit in fold.fits(path, outputs, make_loader(), self._stop):
                on_fit(fit)
                fits.append(fit)
            return fits

        ahead = len(tasks) if self._is_sample else plan.solvers
        return map_ahead(run, tasks, plan.solvers, ahead, self._stop)

    def _on_cluster(
        self, tasks: list[_Task], on_fit: Callable[[Fit], object]
    ) -> Generator[list[Fit]]:
        with tasks_on(self._problem.settings.client) as cluster:
            assigned = cluster.share(self._assigned)
            problems = {id(fold.problem): fold.problem for fold, _, _ in tasks}  # one, if unscaled
            sent = {key: send_problem(cluster, problem) for key, problem in problems.items()}
            futures = [
                cluster.submit(
                    partial(_fits_on_worker, fold.number, path, outputs, self._row_bytes),
                    sent[id(fold.problem)],
                    assigned,
                )
                for fold, path, outputs in tasks
            ]
            for fits in in_order(futures):
                for fit in fits:
                    on_fit(fit)
                yield fits
