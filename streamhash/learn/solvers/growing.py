"""The online solver on streamed rows, whose columns and classes are not known beforehand.

One output has a place for every possible column. Several, or rivals, have a slot for each column
that has come.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.data.columns import ColumnSet, Slots, empty_bitmap
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import LabelledBlock, Rows, StoreNeededError, StreamedRows
from streamhash.learn.data.tiles import TileBlock
from streamhash.learn.passes import Errors, LearnerGroup
from streamhash.learn.solvers import adagrad
from streamhash.learn.solvers.learner import OnlineLearner
from streamhash.learn.solvers.online import output_groups
from streamhash.learn.solvers.problem import Problem, Solution, empty_solution

_FIRST_SLOTS = 1 << 14
_OUTPUTS_PER_THREAD = 8  # fewer are learned together, while the other threads parse
# A pass whose errors are less than the reserve's by so much was told the labels by its order.
_ORDER_SHARE, _ORDER_DEVIATIONS = 0.15, 4


def table_bytes(outputs: int, columns: float) -> float:
    """Return the memory that it takes to learn so many weights, with room to grow and to finish."""
    return 16 * outputs * columns


class _GrowingLearners(LearnerGroup[OnlineLearner]):
    def __init__(self, problem: Problem[Rows], pool: Executor) -> None:
        self._slots: Slots | None = None
        self._width = problem.expansion.width
        outputs = range(problem.labels.outputs)
        if len(outputs) > 1 or len(problem.rivals) > 1 or problem.aging.is_on:
            self._slots = slots = Slots(self._width)
            problem = replace(problem, start=problem.start and problem.start.renumbered(slots.of))
            self._width = max(slots.count, _FIRST_SLOTS)
        self._problem = problem
        rivals = [
            OnlineLearner(replace(problem, params=params), outputs, self._width)
            for params in problem.rivals
        ]
        learners = rivals or self._learners_of(problem, outputs, passes=0)
        super().__init__(learners, are_rivals=bool(rivals), pool=pool)

    def _learners_of(
        self, problem: Problem[Rows], outputs: range, passes: int
    ) -> list[OnlineLearner]:
        settings = problem.settings
        threads = min(settings.threads, math.ceil(len(outputs) / _OUTPUTS_PER_THREAD))
        groups = output_groups(outputs, 0, settings.memory, threads)
        return [OnlineLearner(problem, group, self._width, passes) for group in groups]

    def _moved(self) -> tuple[ColumnSet, Array]:
        """Return the columns in which the only output has a weight, and those weights."""
        table, bitmap = self.learners[0].table[:-1].reshape(-1, 2), empty_bitmap(self._width)
        weights = np.empty(adagrad.mark_moved(table, bitmap), np.float32)
        adagrad.copy_marked(table, bitmap, weights)
        return ColumnSet(bitmap), weights

    def _part_two_classes(self) -> None:
        """Give each of two classes an output of its own, as a third has come."""
        (second,) = self.learners
        start = second.start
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
        second.start = start
        second.outputs = range(1, 2)
        self.learners = [first, second]

    def prepare(self, block: LabelledBlock | TileBlock) -> None:
        """Add outputs for new classes, and put slots in the place of the columns."""
        labels = block.known
        if labels.outputs > self.learners[-1].outputs.stop:
            if self.are_rivals:  # the race is off, and the usual settings stand
                del self.learners[1:]
                self.are_rivals = False
            if self.learners[-1].outputs.stop == 1:
                self._part_two_classes()
        if self._slots is None:
            return
        self._slots.renumber(block.columns)
        settings = self._problem.settings
        tables = len(self.learners) if self.are_rivals else self._problem.aging.tables
        if labels.outputs > settings.policy.streamed_outputs:
            raise StoreNeededError("it has far more classes than its sample")
        if table_bytes(tables * labels.outputs, self._slots.count) > settings.memory:
            raise StoreNeededError(f"the weights of {labels.outputs:,} classes outgrew the memory")
        if self._slots.count > self._width:
            self._width = 3 * self._slots.count // 2
            for learner in self.learners:
                learner.resize(self._width, slice(None))
        last = self.learners[-1]
        if new := range(last.outputs.stop, labels.outputs):
            self.learners += self._learners_of(replace(self._problem, start=None), new, last.passes)

    def check_order(self, first_pass: Errors, reserve: Errors) -> None:
        """Refuse a first pass that was much easier than a fair sample is afterwards."""
        expected = first_pass.total * reserve.rows / max(first_pass.rows, 1)
        allowed = max(_ORDER_SHARE * expected, _ORDER_DEVIATIONS * math.sqrt(reserve.total))
        if reserve.total - expected > allowed:
            raise StoreNeededError(
                "it is sorted, and has too few parts to be mixed while it is read"
            )

    def solution(self, labels: Labels) -> Solution:
        """Return the weights, with the classes in order."""
        order = labels.classes.argsort()
        settings = self._problem.settings
        if self._slots is None:
            columns, weights = self._moved()
            solution = empty_solution(labels, len(columns), settings)
            solution.put(range(1), weights[None], self.learners[0].intercepts)
        else:
            columns, slots = self._slots.in_order()
            solution = empty_solution(labels, len(columns), settings)
            ranks = order.argsort().tolist() if labels.outputs > 1 else [0]
            for learner in self.learners:
                found = zip(learner.outputs, learner.weights, learner.intercepts, strict=True)
                for output, weights, intercept in found:
                    rank = ranks[output]
                    solution.put(range(rank, rank + 1), weights[None, slots], intercept[None])
        solution.columns = columns
        solution.labels = replace(
            labels, classes=labels.classes[order], counts=labels.counts[order]
        )
        return solution


def fit(problem: Problem[StreamedRows]) -> Solution:
    rows, settings = problem.rows, problem.settings
    passes = problem.params.passes or 1
    with (
        ThreadPoolExecutor(settings.threads, "streamhash-worker") as pool,
        progress_bar(settings.progress, "training", passes * rows.files.size, "B") as bar,
    ):
        rows.on_bytes = bar.update
        learners = _GrowingLearners(problem, pool)
        race = learners.fit(rows, passes, settings)
    rows.finish()
    solution = learners.solution(rows.labels)
    solution.race = race
    return solution
