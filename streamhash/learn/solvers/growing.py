"""The online solver on streamed rows, whose columns and classes are not known beforehand.

One output has a place for every possible column. Several, or rivals, have a slot for each column
that has come.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.data.columns import ColumnSet, Slots, empty_bitmap
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import Block, Rows
from streamhash.learn.data.streamed import StoreNeededError, StreamedRows
from streamhash.learn.solvers import adagrad, racing
from streamhash.learn.solvers.online import OnlineLearner, output_groups
from streamhash.learn.solvers.problem import Problem, Solution, empty_solution
from streamhash.learn.solvers.shortlist import ESSENTIAL_OUTPUTS

_FIRST_SLOTS = 1 << 14
_OUTPUTS_PER_THREAD = 8  # fewer are learned together, while the other threads parse
# A pass whose errors are less than the reserve's by so much was told the labels by its order.
_ORDER_SHARE, _ORDER_DEVIATIONS = 0.15, 4


def table_bytes(outputs: int, columns: float) -> float:
    """Return the memory that it takes to learn so many weights, with room to grow and to finish."""
    return 16 * outputs * columns


class _GrowingLearners(racing.Learners):
    def __init__(self, problem: Problem[Rows], run: Callable[..., Iterable[Any]]) -> None:
        self._slots: Slots | None = None
        self._width = problem.expansion.width
        outputs = range(problem.labels.outputs)
        if len(outputs) > 1 or len(problem.rivals) > 1 or problem.aging.is_on:
            self._slots = slots = Slots(self._width)
            problem = replace(problem, start=problem.start and problem.start.renumbered(slots.of))
            self._width = max(slots.count, _FIRST_SLOTS)
        super().__init__(problem, self._width, run)
        if not self.is_judged:
            self.learners = [
                OnlineLearner(problem, part, self._width) for part in self._groups(outputs)
            ]

    def _groups(self, outputs: range) -> list[range]:
        settings = self._problem.settings
        threads = min(settings.threads, -(-len(outputs) // _OUTPUTS_PER_THREAD))
        return output_groups(replace(settings, threads=threads), outputs, 0)

    def _moved(self) -> tuple[ColumnSet, Array]:
        """Return the columns in which the only output has a weight, and those weights."""
        table, bitmap = self.learners[0].table[:-1].reshape(-1, 2), empty_bitmap(self._width)
        weights = np.empty(adagrad.mark_moved(table, bitmap), np.float32)
        adagrad.copy_marked(table, bitmap, weights)
        return ColumnSet(bitmap), weights

    def _part_two_classes(self) -> None:
        """Give each of two classes an output of its own, as a third has come."""
        (second,), start = self.learners, self.learners[0].start
        if self._slots is None:
            moved = self._moved()[0].listed()
            self._slots = slots = Slots(self._width)
            slots.of(moved)
            start = start and start.renumbered(slots.of)
            self._width = max(slots.count, _FIRST_SLOTS)
            second.resize(self._width, moved)
        first = OnlineLearner(
            replace(self._problem, start=None), range(1), self._width, second.passes
        )
        first.table[:] = second.table
        first.table[:, 0] *= -1
        first.start = start and start._replace(weights=-start.weights, intercepts=-start.intercepts)
        second.start, second.outputs = start, range(1, 2)
        self.learners = [first, second]

    def _prepare(self, block: Block) -> None:
        """Add outputs for new classes, and put slots in the place of the columns."""
        (indptr, columns, _), labels = block
        if labels.outputs > self.learners[-1].outputs.stop:
            if self.is_judged:  # the race is off, and the usual settings stand
                self.learners, self.is_judged = self.learners[:1], False
            if self.learners[-1].outputs.stop == 1:
                self._part_two_classes()
        if self._slots is None:
            return
        self._slots.renumber(columns[: indptr[-1]])
        tables = len(self.learners) if self.is_judged else self._problem.aging.tables
        if labels.outputs > ESSENTIAL_OUTPUTS:
            raise StoreNeededError("it has far more classes than its sample")
        if table_bytes(tables * labels.outputs, self._slots.count) > self._problem.settings.memory:
            raise StoreNeededError(f"the weights of {labels.outputs:,} classes outgrew the memory")
        if self._slots.count > self._width:
            self._width = 3 * self._slots.count // 2
            for learner in self.learners:
                learner.resize(self._width, slice(None))
        last = self.learners[-1]
        if new := range(last.outputs.stop, labels.outputs):
            problem = replace(self._problem, start=None)
            for part in self._groups(new):
                self.learners.append(OnlineLearner(problem, part, self._width, last.passes))

    def solution(self, labels: Labels) -> Solution:
        """Return the weights, with the classes in order."""
        order = labels.classes.argsort()
        memory = self._problem.settings.memory
        if self._slots is None:
            columns, weights = self._moved()
            solution = empty_solution(labels, len(columns), memory)
            solution.put(range(1), weights[None], self.learners[0].intercepts)
        else:
            columns, slots = self._slots.in_order()
            solution = empty_solution(labels, len(columns), memory)
            places = iter(order.argsort().tolist() if labels.outputs > 1 else [0])
            for learner in self.learners:
                for weights, intercept in zip(learner.weights, learner.intercepts, strict=True):
                    place = next(places)
                    solution.put(range(place, place + 1), weights[None, slots], intercept[None])
        solution.columns = columns
        solution.labels = replace(
            labels, classes=labels.classes[order], counts=labels.counts[order]
        )
        return solution


def _check_order(errors: float, rows: int, fair_errors: float, fair_rows: int) -> None:
    """Refuse a first pass that was much easier than a fair sample is afterwards."""
    expected = errors * fair_rows / max(rows, 1)
    allowed = max(_ORDER_SHARE * expected, _ORDER_DEVIATIONS * math.sqrt(fair_errors))
    if fair_errors - expected > allowed:
        raise StoreNeededError("it is sorted, and has too few parts to be mixed while it is read")


def fit(problem: Problem[StreamedRows]) -> Solution:
    rows, settings = problem.rows, problem.settings
    passes = settings.max_passes or 1
    with (
        ThreadPoolExecutor(settings.threads, "streamhash-worker") as pool,
        progress_bar(settings.progress, "training", passes * rows.files.size, "B") as bar,
    ):
        rows.on_bytes = bar.update
        learners = _GrowingLearners(problem, pool.map)
        errors = [learners.make_pass(number) for number in range(1, passes + 1)]
        results = learners.judge()
        _check_order(*errors[0], *learners.learn(rows.reserve()))
    rows.finish()
    solution = learners.solution(rows.labels)
    solution.results = results
    return solution
