"""The one loop that takes blocks of rows to learners, and the race of rivals within it.

An id that recurs in the input hardly recurs in a sample, so a sample cannot tell how fast to learn
it. Rivals with other Params therefore take the same blocks. They are judged on a reserve of rows,
which the winner then learns from too. A lone rival still gets a score and a calibration that way.
"""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from itertools import repeat
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from streamhash._support.jit import Array
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import Rows
from streamhash.learn.held_out import HeldOut, Result
from streamhash.learn.model.choice import Trial
from streamhash.learn.settings import Params, Settings


class Learner(Protocol):
    """Learns from blocks of rows as they come. A block has their `labels` and counts its `rows`."""

    @property
    def params(self) -> Params: ...

    def begin_pass(self) -> None: ...

    def learn(self, block: Any) -> float:
        """Learn from a block. Return the sum of the loss's squared slopes before each step."""

    def scores(self, block: Any) -> Array:
        """Return a block's (rows, outputs) scores."""


L = TypeVar("L", bound=Learner)


class Errors(NamedTuple):
    """How wrong some rows were predicted just before they were learned."""

    total: float
    rows: int


class RaceResult(NamedTuple):
    """The winner of a race, and how it did on the reserve."""

    params: Params
    held_out: HeldOut
    result: Result
    trials: list[Trial]  # of all the rivals
    rows: Rows  # whose `reserve` gives the same rows again, in the same order


class LearnerGroup(Generic[L]):
    """Learners that take the same blocks. They are rivals, or else each has some of the outputs."""

    def __init__(
        self,
        learners: Sequence[L],
        *,
        are_rivals: bool = False,
        pool: Executor | None = None,
        on_rows: Callable[[int], object] = lambda count: None,
    ) -> None:
        self.learners = list(learners)
        self.are_rivals = are_rivals
        self._pool = pool
        self._on_rows = on_rows

    def prepare(self, block: Any) -> None:
        """Get ready for a block. A subclass may change the block in place, and the learners."""

    def _call_each(self, method: Callable[[L, Any], Any], block: Any) -> list[Any]:
        self.prepare(block)
        if self._pool and len(self.learners) > 1:
            return list(self._pool.map(method, self.learners, repeat(block)))
        return [method(learner, block) for learner in self.learners]

    def learn(self, blocks: Generator[Any]) -> Errors:
        total, rows = 0.0, 0
        with closing(blocks):
            for block in blocks:
                errors = self._call_each(lambda learner, block: learner.learn(block), block)
                total += min(errors) if self.are_rivals else sum(errors)
                rows += block.rows
                self._on_rows(block.rows)
        return Errors(total, rows)

    def make_pass(self, blocks: Generator[Any]) -> Errors:
        for learner in self.learners:
            learner.begin_pass()
        return self.learn(blocks)

    def fit(self, rows: Rows, passes: int, settings: Settings) -> RaceResult | None:
        """Make the passes, keep the best of any rivals, and learn from the reserve."""
        errors = [self.make_pass(rows.epoch(number)) for number in range(1, passes + 1)]
        race = self._judge(rows, settings) if self.are_rivals else None
        self.check_order(errors[0], self.learn(rows.reserve()))
        return race

    def check_order(self, first_pass: Errors, reserve: Errors) -> None:
        """Raise if the rows were badly mixed. Stored rows never are."""

    def _judge(self, rows: Rows, settings: Settings) -> RaceResult | None:
        scores, labels = [], []
        for block in rows.reserve():
            scores.append(self._call_each(lambda learner, block: learner.scores(block), block))
            labels.append(block.labels)
            if not self.are_rivals:  # the block has ended the race
                return None
        rivals, self.learners = self.learners, self.learners[:1]
        if not scores:
            return None
        held_out = HeldOut(Labels.joined(labels), settings)
        results = [held_out.judged(np.concatenate(parts)) for parts in zip(*scores, strict=True)]
        best = max(range(len(rivals)), key=lambda number: results[number].quality)
        if not held_out.leads(results[best], results[0], settings.policy.least_gain, errors=0):
            best = 0
        self.learners = [rivals[best]]
        trials = [
            Trial(
                f"on all the rows: -C {rival.params.C:g} --step {rival.params.step:g}",
                held_out.metric,
                held_out.score(result),
                held_out.labels.rows,
            )
            for rival, result in zip(rivals, results, strict=True)
        ]
        return RaceResult(rivals[best].params, held_out, results[best], trials, rows)
