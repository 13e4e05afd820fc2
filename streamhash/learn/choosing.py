"""Choosing the solver, scale, C and passes that were not given, on held-out rows of a sample."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.threads import Stop, parallel_map
from streamhash.hashing.mixing import Stream, parameters
from streamhash.learn.feeds import feed_maker
from streamhash.learn.fitting import pose, with_scales
from streamhash.learn.labels import Labels
from streamhash.learn.model import Choice
from streamhash.learn.online import (
    PIECE_ENTRIES,
    Learner,
    default_passes,
    output_groups,
    shuffled_pieces,
)
from streamhash.learn.packed import Solver
from streamhash.learn.problem import Problem
from streamhash.learn.products import make_piece, products
from streamhash.learn.settings import Settings
from streamhash.learn.survey import SCALES
from streamhash.rows import Targets
from streamhash.store.view import View, memory_view

_COSTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_FIRST_COST = {"hinge": 3.0, "squared_hinge": 3.0, "logistic": 30.0}
_FOLDS = 5
_LEAST_ROWS, _MOST_ROWS = 2 * _FOLDS, 100_000
_MOST_ENTRIES = 8_000_000
_SMALL_ENTRIES = 4_000_000  # a sample below this is tried on several folds
_PACKED_ENTRIES = 1_000_000  # up to here the packed solver is quick enough to be a candidate
_PACKED_PASSES = 50
_MOST_PASSES, _MOST_STEPS = 4, 2_000_000
_MOST_NB_OUTPUTS = 32  # its scales take a pass for each
_WORTHWHILE = 0.0003  # the gain for which a slower candidate is taken
_SOFTNESS = 0.2


@dataclass(frozen=True)
class Wishes:
    """What the caller has settled. The passes are among the settings."""

    solver: str | None
    scale: str | None
    C: float | None


class _Candidate(NamedTuple):
    solver: str
    scale: str
    C: float
    passes: int | None


class _Verdict(NamedTuple):
    """Of the held-out rows: all of them, the even ones and the odd ones."""

    qualities: Array
    figures: Array


def _margins(scores: Array, signs: Array) -> Array:
    """By how much each row's best own class leads the best of the others."""
    if scores.shape[1] == 1:
        return np.asarray((scores * signs)[:, 0])
    lowest = scores.min()
    return np.asarray(
        np.where(signs > 0, scores, lowest).max(axis=1)
        - np.where(signs < 0, scores, lowest).max(axis=1)
    )


def _judge(scores: Array, signs: Array) -> _Verdict:
    """The quality is accuracy with a soft edge, which a few rows near the edge cannot sway."""
    margins = _margins(scores, signs)
    soft = (1 + np.tanh(margins / (_SOFTNESS * margins.std() or 1.0))) / 2
    sides = slice(None), slice(0, None, 2), slice(1, None, 2)
    return _Verdict(
        *(np.array([each[side].mean() for side in sides]) for each in (soft, margins > 0))
    )


def _sample(view: View, labels: Labels, settings: Settings) -> tuple[View, Labels]:
    """In memory: one row at random from each of so many equal stretches."""
    entries = min(_MOST_ENTRIES // -(-labels.outputs // 8), settings.memory // 128)
    count = int(np.clip(entries * len(view) // max(view.code_count(), 1), _LEAST_ROWS, _MOST_ROWS))
    bounds = np.linspace(0, len(view), min(count, len(view)) + 1).astype(np.int64)
    draws = (parameters(settings.seed, Stream.ROW_ORDER, len(bounds) - 1) >> 1).astype(np.int64)
    rows = bounds[:-1] + draws % np.diff(bounds)
    part = view.subset(rows)
    held = memory_view(view.hasher, part.packed(), part.sizes, Targets(np.zeros(len(rows))))
    return replace(held, k=view.k, b=view.b), labels.take(rows)


class _Fold:
    """A sample's training rows and its held-out ones, with scales from the former alone."""

    def __init__(self, problem: Problem, held_out: Array, scale: str, stop: Stop) -> None:
        self._problem, self._held_out, self._stop = (
            with_scales(problem, scale, ~held_out),
            held_out,
            stop,
        )
        self._feed = feed_maker(problem.view, None)()
        ((_, self._addresses),) = self._feed.blocks(held_out, 0)
        size = min(PIECE_ENTRIES, problem.view.code_count())
        rooms = (make_piece(problem.features, size) for _ in itertools.count())
        self._pieces = list(shuffled_pieces(self._problem, self._feed, ~held_out, 1, rooms))

    def online_scores(self, C: float, passes: int) -> Array:
        """(passes, held-out rows, outputs)."""
        problem = replace(self._problem, C=C)
        scores = np.empty((passes, len(self._addresses), problem.labels.outputs), np.float32)
        features = problem.features._replace(plain=False)
        for outputs in output_groups(problem):
            learner = Learner(problem, outputs)
            for number in range(passes):
                learner.begin_pass()
                for rows, piece in self._pieces:
                    self._stop.check()
                    learner.learn(piece, problem.labels.sign_table(rows, outputs))
                sums = products(features, self._addresses, np.ascontiguousarray(learner.weights))
                scores[number, :, outputs.start : outputs.stop] = sums + learner.intercepts
        return scores

    def packed_scores(self, C: float, passes: int) -> tuple[Array, bool]:
        """(held-out rows, outputs), and whether all converged."""
        problem, scores, converged = self._problem, [], True
        settings = replace(problem.settings, max_passes=passes)
        for output in range(problem.labels.outputs):
            signs = problem.labels.signs(output) * ~self._held_out
            solver = Solver(problem.features, self._feed, signs, settings, self._stop)
            converged &= solver.solve(C * problem.factors[output], lambda violation: None)
            scores.append(solver.scores(self._held_out))
        return np.stack(scores, axis=1), converged


class _Trials:
    def __init__(self, view: View, labels: Labels, settings: Settings) -> None:
        sample, labels = _sample(view, labels, settings)
        self._threads, self._stop = settings.threads, Stop()
        self._problem = pose(sample, labels, replace(settings, progress=False))[0]
        self._problem = replace(self._problem, settings=replace(settings, threads=1))
        self.work = max(sample.code_count(), 1) * -(-labels.outputs // 8)
        assigned = labels.folds(_FOLDS, settings.seed)
        folds = int(np.clip(_SMALL_ENTRIES // self.work, 1, _FOLDS))
        self._held_out = [assigned == fold for fold in range(folds)]
        rows = np.concatenate([np.flatnonzero(held_out) for held_out in self._held_out])
        self.signs = labels.sign_table(rows, range(labels.outputs))
        self._folds: dict[tuple[str, int], _Fold] = {}
        self.verdicts: dict[_Candidate, _Verdict] = {}
        self.unconverged: set[_Candidate] = set()

    def _scores(self, task: tuple[_Candidate, int]) -> Array:
        candidate, number = task
        if (key := (candidate.scale, number)) not in self._folds:
            self._folds[key] = _Fold(
                self._problem, self._held_out[number], candidate.scale, self._stop
            )
        if candidate.solver == "online":
            return self._folds[key].online_scores(candidate.C, candidate.passes or 1)
        scores, converged = self._folds[key].packed_scores(candidate.C, _PACKED_PASSES)
        if not converged:
            self.unconverged.add(candidate)
        return scores[None]

    def best(self, candidates: Iterable[_Candidate]) -> _Candidate:
        """Of equally good ones, the first. An online one is also judged after each earlier pass."""
        candidates, folds = list(candidates), len(self._held_out)
        new = [candidate for candidate in candidates if candidate not in self.verdicts]
        tasks = list(itertools.product(new, range(folds)))
        results = iter(parallel_map(self._scores, tasks, self._threads, self._stop))
        for candidate in new:
            by_pass = np.concatenate(list(itertools.islice(results, folds)), axis=1)
            for number, scores in enumerate(by_pass, 1):
                passes = number if candidate.solver == "online" else candidate.passes
                self.verdicts[candidate._replace(passes=passes)] = _judge(scores, self.signs)
        best = max(candidates, key=self.quality)
        self._folds = {key: fold for key, fold in self._folds.items() if key[0] == best.scale}
        return best

    def quality(self, candidate: _Candidate) -> float:
        return float(self.verdicts[candidate].qualities[0])

    def fair_figure(self, candidates: list[_Candidate]) -> float:
        """Each half of the held-out rows judges what the other would choose, so none does both."""
        verdicts = [self.verdicts[candidate] for candidate in candidates]
        by_even, by_odd = (max(verdicts, key=lambda each: each.qualities[side]) for side in (1, 2))
        return float(by_even.figures[2] + by_odd.figures[1]) / 2


def _neighbours(candidate: _Candidate, distance: int) -> Iterator[_Candidate]:
    yield candidate
    place = _COSTS.index(candidate.C)
    for other in (place - distance, place + distance):
        if 0 <= other < len(_COSTS):
            yield candidate._replace(C=_COSTS[other])


def _climb(trials: _Trials, candidate: _Candidate) -> _Candidate:
    """In steps of ten while that is worth it, and then once to either side."""
    while True:
        best = trials.best(_neighbours(candidate, 2))
        if trials.quality(best) <= trials.quality(candidate) + _WORTHWHILE:
            return trials.best(_neighbours(best, 1))
        candidate = best


def _fewest_passes(trials: _Trials, candidate: _Candidate, most: int) -> _Candidate:
    trials.best([candidate._replace(passes=most)])
    options = [candidate._replace(passes=passes) for passes in range(1, most + 1)]
    return max(options, key=lambda each: trials.quality(each) - _WORTHWHILE * (each.passes or 0))


def choose(view: View, labels: Labels, settings: Settings, wishes: Wishes) -> Choice:
    """The scale first, then C, then the passes, and on little data the other solver too."""
    solver, passes = wishes.solver or "online", settings.max_passes
    first = _Candidate(
        solver, wishes.scale or "none", wishes.C or _FIRST_COST[settings.loss], passes
    )
    passes_open = solver == "online" and passes is None
    if len(view) < _LEAST_ROWS or (wishes.solver and wishes.scale and wishes.C and not passes_open):
        passes = default_passes(len(view)) if passes_open else passes
        return Choice(solver=solver, scale=first.scale, C=first.C, passes=passes)

    trials, most = _Trials(view, labels, settings), min(-(-_MOST_STEPS // len(view)), _MOST_PASSES)
    if solver == "online":
        quick = 1 if trials.work > _PACKED_ENTRIES else most
        first = first._replace(passes=min(passes, _MOST_PASSES) if passes else quick)
    scales = [scale for scale in SCALES if scale != "nb" or labels.outputs <= _MOST_NB_OUTPUTS]
    scales = [wishes.scale] if wishes.scale else scales[::-1]  # the slowest begin first
    best = trials.best(first._replace(scale=scale) for scale in scales)
    if not wishes.C:
        best = _climb(trials, best)
    if passes_open:
        best = _fewest_passes(trials, best, most)
    if not wishes.solver and passes_open and view.code_count() * labels.outputs <= _PACKED_ENTRIES:
        packed = best._replace(solver="packed", passes=None)
        packed = trials.best([packed] if wishes.C else _neighbours(packed, 1))
        if (
            packed not in trials.unconverged
            and trials.quality(packed) > trials.quality(best) + _WORTHWHILE
        ):
            best = packed
    return Choice(
        solver=best.solver,
        scale=best.scale,
        C=best.C,
        passes=passes or best.passes,
        metric="precision_at_1" if labels.multilabel else "accuracy",
        score=trials.fair_figure(list(trials.verdicts)),
        held_out_rows=len(trials.signs),
    )
