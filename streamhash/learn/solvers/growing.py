"""The online solver on streamed rows, whose columns and classes are not known beforehand.

One output has a place for every possible column. Several have a slot for each column that has come.
"""

import math
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.learn.data.columns import ColumnSet, Slots, empty_bitmap
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import Block
from streamhash.learn.data.streamed import StoreNeededError, StreamedRows
from streamhash.learn.solvers import adagrad
from streamhash.learn.solvers.online import OnlineLearner, output_groups
from streamhash.learn.solvers.problem import Problem, Solution, empty_solution

MOST_OUTPUTS = 1024
"""Beyond this, it is quicker to show each output a shortlist of the rows, from a store."""
_FIRST_SLOTS = 1 << 14
_OUTPUTS_PER_THREAD = 8  # fewer are learned together, while the other threads parse
# A pass whose errors are less than the reserve's by so much was told the labels by its order.
_ORDER_SHARE, _ORDER_DEVIATIONS = 0.15, 4


def table_bytes(outputs: int, columns: float) -> float:
    """Return the memory that it takes to learn so many weights, with room to grow and to finish."""
    return 16 * outputs * columns


class _Learners:
    """The learners of all the outputs, which take the same blocks."""

    def __init__(self, problem: Problem[StreamedRows], run: Callable[..., Iterable[Any]]) -> None:
        self._problem, self._run = problem, run
        self._slots: Slots | None = None
        self._width = problem.expansion.width
        outputs = range(problem.labels.outputs)
        if len(outputs) > 1:
            self._slots = slots = Slots(self._width)
            problem = replace(problem, start=problem.start and problem.start.renumbered(slots.of))
            self._width = max(slots.count, _FIRST_SLOTS)
        self._learners = [
            OnlineLearner(problem, part, self._width) for part in self._groups(outputs)
        ]

    def _groups(self, outputs: range) -> list[range]:
        settings = self._problem.settings
        threads = min(settings.threads, -(-len(outputs) // _OUTPUTS_PER_THREAD))
        return output_groups(replace(settings, threads=threads), outputs, 0)

    def _moved(self) -> tuple[ColumnSet, Array]:
        """Return the columns in which the only output has a weight, and those weights."""
        table, bitmap = self._learners[0].table[:-1].reshape(-1, 2), empty_bitmap(self._width)
        weights = np.empty(adagrad.mark_moved(table, bitmap), np.float32)
        adagrad.copy_marked(table, bitmap, weights)
        return ColumnSet(bitmap), weights

    def _part_two_classes(self) -> None:
        """Give each of two classes an output of its own, as a third has come."""
        (second,), moved = self._learners, self._moved()[0].listed()
        self._slots = slots = Slots(self._width)
        slots.of(moved)
        start = second.start and second.start.renumbered(slots.of)
        self._width = max(slots.count, _FIRST_SLOTS)
        second.resize(self._width, moved)
        first = OnlineLearner(
            replace(self._problem, start=None), range(1), self._width, second.passes
        )
        first.table[:] = second.table
        first.table[:, 0] *= -1
        first.start = start and start._replace(weights=-start.weights, intercepts=-start.intercepts)
        second.start, second.outputs = start, range(1, 2)
        self._learners = [first, second]

    def _make_room(self, labels: Labels, columns: Array) -> None:
        """Add outputs for new classes, and put slots in the place of the columns."""
        if self._slots is None:
            self._part_two_classes()
        assert self._slots
        self._slots.renumber(columns)
        if labels.outputs > MOST_OUTPUTS:
            raise StoreNeededError("it has far more classes than its sample")
        if table_bytes(labels.outputs, self._slots.count) > self._problem.settings.memory:
            raise StoreNeededError(f"the weights of {labels.outputs:,} classes outgrew the memory")
        if self._slots.count > self._width:
            self._width = 3 * self._slots.count // 2
            for learner in self._learners:
                learner.resize(self._width, slice(None))
        last = self._learners[-1]
        if new := range(last.outputs.stop, labels.outputs):
            problem = replace(self._problem, start=None)
            for part in self._groups(new):
                self._learners.append(OnlineLearner(problem, part, self._width, last.passes))

    def begin_pass(self) -> None:
        for learner in self._learners:
            learner.begin_pass()

    def learn(self, blocks: Generator[Block]) -> tuple[float, int]:
        """Learn from some blocks. Return how wrong they were predicted, and their rows."""
        errors, rows = 0.0, 0
        with closing(blocks):
            for block in blocks:
                if block.labels.outputs > 1:
                    features = block.features
                    self._make_room(block.labels, features.columns[: features.indptr[-1]])
                run = self._run if len(self._learners) > 1 else map
                errors += sum(
                    run(OnlineLearner.learn, self._learners, [block] * len(self._learners))
                )
                rows += block.labels.rows
        return errors, rows

    def solution(self, labels: Labels) -> Solution:
        """Return the weights, with the classes in order."""
        order = labels.classes.argsort()
        memory = self._problem.settings.memory
        if self._slots is None:
            columns, weights = self._moved()
            solution = empty_solution(labels, len(columns), memory)
            solution.put(range(1), weights[None], self._learners[0].intercepts)
        else:
            columns, slots = self._slots.in_order()
            solution = empty_solution(labels, len(columns), memory)
            places = iter(order.argsort().tolist())
            for learner in self._learners:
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
        learners, results = _Learners(problem, pool.map), []
        for number in range(1, passes + 1):
            learners.begin_pass()
            results.append(learners.learn(rows.epoch(number)))
        _check_order(*results[0], *learners.learn(rows.reserve()))
    rows.finish()
    return learners.solution(rows.labels)
