"""The online solver on stored rows: a few shuffled passes, which expand rows ahead of their use."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn.data.expansion import RowBlock, expander_bytes, scores_of
from streamhash.learn.data.rows import LabelledBlock
from streamhash.learn.data.tiles import TileBlock
from streamhash.learn.passes import LearnerGroup
from streamhash.learn.settings import Params
from streamhash.learn.solvers.adagrad import VECTOR_WIDTH
from streamhash.learn.solvers.learner import OnlineLearner
from streamhash.learn.solvers.problem import (
    STREAM_BYTES,
    Fitted,
    Fold,
    MemoryPlan,
    Solution,
    StoredProblem,
    make_plan,
    shared_bytes,
)
from streamhash.store.loaders import RowLoader, shuffled

_MOST_OUTPUTS = 4 * VECTOR_WIDTH  # that share one reading of the rows
_TABLE_BYTES = 128 << 20
_STEPS_WANTED, _MOST_PASSES = 100_000, 20


def passes_of(params: Params, rows: int) -> int:
    """Return the passes to make. Where none are given or chosen, few rows get more."""
    return params.passes or min(math.ceil(_STEPS_WANTED / rows), _MOST_PASSES)


def output_groups(outputs: range, width: int, memory: int, threads: int) -> list[range]:
    """Split the outputs into the fewest groups that keep tables small and threads busy."""
    affordable = max(min(_TABLE_BYTES, memory // 8) // (8 * (width + 1)), 1)
    size = min(math.ceil(len(outputs) / threads), affordable, _MOST_OUTPUTS)
    if size > VECTOR_WIDTH:
        size -= size % VECTOR_WIDTH
    return [outputs[first : first + size] for first in range(0, len(outputs), size)]


def plan_for(
    problem: StoredProblem, held_bytes: int, outputs: int, helpers: int, most_learners: int
) -> MemoryPlan:
    """Plan learners of so many `outputs`, for each of which so many `helpers` expand rows."""
    expansion, memory = problem.expansion, problem.settings.memory
    each = 8 * outputs * problem.aging.width(expansion.width)
    each += expander_bytes(expansion, memory, helpers, 4 + outputs // 8)
    shared = shared_bytes(problem) + held_bytes
    return make_plan(problem.rows.view, memory, shared, each, most_learners, STREAM_BYTES)


def fit(problem: StoredProblem, solution: Solution) -> None:
    """Learn each group of outputs on a thread of its own. Rivals share one reading of the rows."""
    settings, rows = problem.settings, problem.rows
    rivals = problem.rivals or (problem.params,)
    groups = output_groups(
        solution.outputs, rows.expansion.width, settings.memory, settings.threads
    )
    if problem.rivals:
        groups = [solution.outputs]
        rows = rows.with_reserve(settings.memory)
    helpers = max(settings.threads // len(groups), 1)
    plan = plan_for(
        problem,
        solution.nbytes,
        len(groups[0]) * len(rivals),
        helpers,
        min(settings.threads, len(groups)),
    )
    make_loader = rows.loaders.factory(plan.block_bytes)
    passes = passes_of(problem.params, rows.count)
    stop = Stop()

    def on_rows(count: int) -> None:
        stop.check()
        bar.update(count)

    def fit_group(outputs: range) -> None:
        learners = [OnlineLearner(replace(problem, params=params), outputs) for params in rivals]
        group = LearnerGroup(learners, are_rivals=bool(problem.rivals), pool=pool, on_rows=on_rows)
        read_rows = rows.read_by(make_loader(), settings.memory, helpers)
        solution.race = group.fit(read_rows, passes, settings)
        solution.put(outputs, group.learners[0].weights, group.learners[0].intercepts)

    with (
        ThreadPoolExecutor(settings.threads, "streamhash-worker") as pool,
        progress_bar(
            settings.progress, "training", len(groups) * passes * rows.count, "row"
        ) as bar,
    ):
        parallel_map(fit_group, groups, plan.solvers, stop)


def fold_output_groups(problem: StoredProblem) -> list[range]:
    outputs = range(problem.labels.outputs)
    return output_groups(outputs, problem.expansion.width, problem.settings.memory, 1)


def plan_folds(problem: StoredProblem, threads: int, row_bytes: int) -> MemoryPlan:
    held_bytes = threads * row_bytes * problem.rows.count
    return plan_for(problem, held_bytes, len(fold_output_groups(problem)[0]), 1, threads)


def progressive_scores(problem: StoredProblem, wanted: Array) -> tuple[Array, Array]:
    """Make one pass over some rows of a sample, and score each block before it is learned.

    Return the rows in the order of the pass, and their (rows, outputs) scores.
    """
    rows, settings = problem.rows, problem.settings
    loader = rows.loaders.factory(None)()
    ((order, _),) = shuffled(loader, wanted, rows.seed, 1)
    learner = OnlineLearner(problem, range(problem.labels.outputs))
    learner.begin_pass()
    scores = []
    for block in rows.only(wanted).read_by(loader, settings.memory, settings.threads).epoch(1):
        scores.append(learner.scores(block))
        learner.learn(block)
    return order, np.concatenate(scores)


def _sample_blocks(fold: Fold, expanded: list[tuple[Array, RowBlock]]) -> list[LabelledBlock]:
    """Return a sample's blocks, which serve every pass. The held-out rows have no weight."""
    blocks = []
    for numbers, features in expanded:
        labels = fold.problem.labels.take(numbers)
        weights = fold.training[numbers].astype(np.float64)
        if labels.weights is not None:
            weights *= labels.weights
        blocks.append(LabelledBlock(features, replace(labels, weights=weights)))
    return blocks


class OnlineFitter:
    """Fits without one fold. A fit goes on from the one before if it only has more passes."""

    def __init__(self, fold: Fold) -> None:
        self._fold = fold
        self._blocks: Sequence[LabelledBlock | TileBlock] = ()
        self._held_out = list[TileBlock]()
        rows, settings = fold.problem.rows, fold.problem.settings
        if fold.expanded and rows.term_codes is None:
            self._blocks = _sample_blocks(fold, fold.expanded())
        elif fold.expanded:
            loader = rows.loaders.factory(None)()
            rows = rows.read_by(loader, settings.memory, settings.threads)
            self._blocks = list(rows.only(fold.training).epoch(1))
            self._held_out = rows.tiles_in_order(fold.held_out)

    def fits(
        self, path: Sequence[Params], outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fitted]:
        problem, training = self._fold.problem, self._fold.training
        stored = problem.rows.only(training).read_by(loader, problem.settings.memory)
        learner = None
        for params in path:
            if not (learner and learner.can_go_on_to(params)):
                learner = OnlineLearner(replace(problem, params=params), outputs)
            group = LearnerGroup([learner], on_rows=lambda count: stop.check())
            for number in range(learner.passes, passes_of(params, stored.count)):
                if self._blocks:
                    group.make_pass(block for block in self._blocks)
                else:
                    group.make_pass(stored.epoch(number + 1))
            yield Fitted(partial(self._scores, learner, loader))

    def _scores(self, learner: OnlineLearner, loader: RowLoader) -> Array:
        if self._held_out:
            return np.concatenate([learner.scores(block) for block in self._held_out])
        expansion = self._fold.problem.expansion._replace(plain=False)  # as the weights are
        weights = np.ascontiguousarray(learner.weights)
        sums = scores_of(expansion, loader, self._fold.held_out, weights)
        return np.asarray(sums + learner.intercepts, np.float32)
