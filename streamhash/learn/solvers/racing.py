"""Racing a few settings of the online solver through the real passes.

An id that recurs in the input hardly recurs in a sample, so a sample cannot tell how fast to learn
it. The rivals take the same blocks, and are judged on a reserve of rows, which the winner then
learns from too. With no rivals that still gives a score and a calibration of the model itself.
"""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from streamhash._support.mixing import Stream, parameters
from streamhash._support.progress import progress_bar
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.matrix import Expander, block_entries
from streamhash.learn.data.rows import Block, Rows, reserve_share
from streamhash.learn.data.task import trial_metric
from streamhash.learn.model.metrics import higher_is_better, reserve_metrics
from streamhash.learn.solvers.online import OnlineLearner, passes_of, plan_for
from streamhash.learn.solvers.problem import Problem, Result, Solution, StoredProblem

MOST_OUTPUTS = 8
"""That are judged on a reserve. One learner has them all."""


class Learners:
    """Online learners that take the same blocks: rivals, or else parts of the outputs."""

    def __init__(
        self, problem: Problem[Rows], width: int, run: Callable[..., Iterable[Any]]
    ) -> None:
        self._problem, self._run = problem, run
        self.is_judged = bool(problem.rivals)
        outputs = range(problem.labels.outputs)
        self.learners = [
            OnlineLearner(replace(problem, C=cost, step=step), outputs, width)
            for cost, step in problem.rivals
        ]

    def _prepare(self, block: Block) -> None:
        """Get ready for a block, which may be changed in place."""

    def _each(self, method: Callable[[OnlineLearner, Block], Any], block: Block) -> list[Any]:
        self._prepare(block)
        run = self._run if len(self.learners) > 1 else map
        return list(run(method, self.learners, repeat(block, len(self.learners))))

    def learn(self, blocks: Generator[Block]) -> tuple[float, int]:
        """Learn from some blocks. Return how wrong they were predicted, and their rows."""
        errors, rows = 0.0, 0
        with closing(blocks):
            for block in blocks:
                by_learner = self._each(OnlineLearner.learn, block)
                errors += min(by_learner) if self.is_judged else sum(by_learner)
                rows += block.labels.rows
        return errors, rows

    def make_pass(self, number: int) -> tuple[float, int]:
        for learner in self.learners:
            learner.begin_pass()
        return self.learn(self._problem.rows.epoch(number))

    def judge(self) -> list[Result]:
        """Score the rivals on the reserve, and keep the best. Return their results, its first."""
        problem, scored = self._problem, []
        for block in problem.rows.reserve() if self.is_judged else ():
            scored.append((self._each(OnlineLearner.scores, block), block.labels))
            if not self.is_judged:  # a new class has come
                return []
        if not scored:
            self.learners = self.learners[:1] if self.is_judged else self.learners
            return []
        labels = Labels.joined([labels for _, labels in scored])
        results = []
        for place, (cost, step) in enumerate(problem.rivals):
            scores = np.concatenate([by_learner[place] for by_learner, _ in scored])
            slope, metrics = reserve_metrics(scores, labels, problem.settings)
            results.append(Result(cost, step, slope, metrics, labels.rows))
        metric = trial_metric(labels, problem.settings)
        qualities = [higher_is_better(metric, each.metrics.get(metric, np.nan)) for each in results]
        qualities[0] += problem.settings.policy.least_gain * abs(qualities[0])
        best = int(np.nan_to_num(qualities, nan=-np.inf).argmax())
        self.learners = [self.learners[best]]
        return [results.pop(best), *results]


def fit(problem: StoredProblem, solution: Solution) -> None:
    """Race on stored rows."""
    settings, rows, outputs = problem.settings, problem.rows, solution.outputs
    tables = 8 * len(outputs) * rows.expansion.width * len(problem.rivals)
    plan = plan_for(problem, solution.nbytes + tables, outputs, 1)
    share = reserve_share(rows.count, rows.row_length, settings.memory)
    rows = replace(
        rows,
        wanted=parameters(settings.seed, Stream.ROW_ORDER, rows.count) >= share * 2**64,
        loader=rows.loaders.factory(plan.block_bytes)(),
        expander=Expander(rows.expansion, block_entries(settings.memory), settings.threads),
    )
    with (
        ThreadPoolExecutor(settings.threads, "streamhash-worker") as pool,
        progress_bar(settings.progress, "training", passes_of(problem), "pass") as bar,
    ):
        rivals = Learners(replace(problem, rows=rows), rows.expansion.width, pool.map)
        for number in range(1, passes_of(problem) + 1):
            rivals.make_pass(number)
            bar.update()
        solution.results = rivals.judge()
        rivals.learn(rows.reserve())
    (winner,) = rivals.learners
    solution.put(outputs, winner.weights, winner.intercepts)
