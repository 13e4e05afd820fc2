"""Trying settings on a bounded sample, and judging them on its held-out rows."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters
from streamhash._support.threads import Stop, parallel_map
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.loaders import shuffled
from streamhash.learn.data.matrix import BLOCK_ENTRIES, Expander, products
from streamhash.learn.data.task import has_rare_class
from streamhash.learn.distributed.passes import packed_by_workers
from streamhash.learn.fitting import make_problem, with_scales
from streamhash.learn.model.metrics import Evaluation, higher_is_better
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.online import OnlineLearner, output_groups
from streamhash.learn.solvers.packed import Solver
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Targets
from streamhash.store.view import View, memory_view

_FOLDS = 5
_RARE_ROW = 20  # how many ordinary held-out rows tell as much as one of a rare class
MOST_OUTPUTS = 256
LEAST_ROWS = 2 * _FOLDS
_SAMPLE_ROWS = 50_000, 200_000, 40  # at least, at most, and between those one in so many
_SAMPLE_ENTRIES = 3_000_000, 8_000_000, 10
_SMALL_ENTRIES = 2_000_000  # a sample below this is tried more finely, and on several folds
_PACKED_PASSES = 30
_WORTHWHILE = 0.0003  # the least gain that counts
_SOFTNESS = 0.05, 0.4  # the edge's width in standard deviations of the margins: least and most
_HELD_OUT_ROWS = 2000  # that are worth some more folds


class Candidate(NamedTuple):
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


def _softness(scores: Array, labels: Labels) -> float:
    """Narrow where errors are few, or it would reward wide margins over right answers."""
    margins = _margins(scores, labels.targets_of(np.arange(labels.rows), range(labels.outputs)))
    return float(np.clip(3 * np.mean(margins <= 0), *_SOFTNESS))


def _judge(scores: Array, labels: Labels, settings: Settings, softness: float) -> _Verdict:
    """For accuracy the quality has a soft edge, so that a few rows near the edge cannot sway it."""
    metric, qualities, figures = settings.metric or "accuracy", [], []
    for rows in (
        np.arange(labels.rows),
        np.arange(0, labels.rows, 2),
        np.arange(1, labels.rows, 2),
    ):
        own, evaluation = (
            labels.take(rows),
            Evaluation(labels.classes, labels.multilabel, settings.loss),
        )
        evaluation.add(scores[rows] * labels.spread + labels.centre, own.targets())
        figures.append(evaluation.results().get(metric, math.nan))
        quality = higher_is_better(metric, figures[-1]) / (labels.spread if metric == "rmse" else 1)
        if metric in ("accuracy", "precision_at_1") and not math.isnan(quality):
            margins = _margins(
                scores[rows], own.targets_of(np.arange(len(rows)), range(labels.outputs))
            )
            soft = (1 + np.tanh(margins / (softness * margins.std() or 1.0))) / 2
            quality = np.average(soft, weights=own.weights)
        qualities.append(-math.inf if math.isnan(quality) else quality)
    return _Verdict(np.array(qualities), np.array(figures))


def _share(total: int, least: int, most: int, one_in: int) -> int:
    return min(max(total // one_in, least), most)


def _sample(view: View, labels: Labels, settings: Settings) -> tuple[View, Labels]:
    """In memory: one row at random from each of so many equal stretches."""
    total = max(view.code_count(), 1)
    entries = min(_share(total, *_SAMPLE_ENTRIES), settings.memory // 128)
    most_rows = _SAMPLE_ROWS[1] if has_rare_class(labels) else _share(len(view), *_SAMPLE_ROWS)
    count = int(np.clip(entries * len(view) // total, LEAST_ROWS, most_rows))
    bounds = np.linspace(0, len(view), min(count, len(view)) + 1).astype(np.int64)
    draws = (parameters(settings.seed, Stream.ROW_ORDER, len(bounds) - 1) >> 1).astype(np.int64)
    rows = bounds[:-1] + draws % np.diff(bounds)
    part = view.subset(rows)
    packed = part.packed() if settings.client is None else packed_by_workers(settings.client, part)
    held = memory_view(view.hasher, packed, part.sizes, Targets(np.zeros(len(rows))))
    return replace(held, k=view.k, b=view.b), labels.take(rows)


class _Fold:
    """A sample's training rows and its held-out ones, with scales from the former alone."""

    def __init__(self, problem: Problem, held_out: Array, scale: str, stop: Stop) -> None:
        self._problem, self._held_out, self._stop = (
            with_scales(problem, scale, ~held_out),
            held_out,
            stop,
        )
        self._loader = problem.loaders.factory(None)()
        ((_, self._addresses),) = self._loader.blocks(held_out, 0)
        size = min(BLOCK_ENTRIES, problem.view.code_count())
        ((rows, addresses),) = shuffled(self._loader, ~held_out, problem.settings.seed, 1)
        blocks = Expander(self._problem.expansion, size).copied_blocks(addresses)
        self._blocks = [(rows[places], block) for places, block in blocks]

    def online_scores(self, C: float, passes: int) -> Array:
        """(passes, held-out rows, outputs)."""
        problem = replace(self._problem, C=C)
        scores = np.empty((passes, len(self._addresses), problem.labels.outputs), np.float32)
        expansion = problem.expansion._replace(plain=False)
        for outputs in output_groups(problem, range(problem.labels.outputs)):
            learner = OnlineLearner(problem, outputs)
            for number in range(passes):
                learner.begin_pass()
                for rows, block in self._blocks:
                    self._stop.check()
                    learner.learn(rows, block)
                sums = products(expansion, self._addresses, np.ascontiguousarray(learner.weights))
                scores[number, :, outputs.start : outputs.stop] = sums + learner.intercepts
        return scores

    def packed_scores(self, C: float, passes: int) -> tuple[Array, bool]:
        """(held-out rows, outputs), and whether all converged."""
        problem = replace(
            self._problem, settings=replace(self._problem.settings, max_passes=passes)
        )
        scores, converged = [], True
        for output in range(problem.labels.outputs):
            signs = problem.labels.signs(output) * ~self._held_out
            solver = Solver(problem, self._loader, signs, self._stop)
            converged &= solver.solve(C * problem.factors[output], lambda violation: None)
            scores.append(solver.scores(self._held_out))
        return np.stack(scores, axis=1), converged


class HoldoutSearch:
    def __init__(
        self, view: View, labels: Labels, settings: Settings, most_folds: int = _FOLDS
    ) -> None:
        has_all_classes = labels.outputs <= MOST_OUTPUTS
        if not has_all_classes:
            labels = labels.commonest(MOST_OUTPUTS // 2)
            settings = replace(settings, metric="precision_at_1", class_weight=None)
        sample, labels = _sample(view, labels, settings)
        settings = replace(settings, client=None)  # a sample's trials take seconds
        self._threads, self._stop = settings.threads, Stop()
        self._problem = replace(
            make_problem(sample, labels, settings)[0], settings=replace(settings, threads=1)
        )
        work = max(sample.code_count(), 1) * -(-labels.outputs // 8)
        self.is_small = work <= _SMALL_ENTRIES and len(sample) == len(view)
        assigned = labels.folds(_FOLDS, settings.seed)
        wanted = min(-(-_HELD_OUT_ROWS * _FOLDS // len(sample)), 3 * _SMALL_ENTRIES // work)
        folds = min(max(wanted, _SMALL_ENTRIES // work), most_folds) if self.is_small else 1
        self._held_out = [assigned == fold for fold in range(folds)]
        rows = np.concatenate([np.flatnonzero(held_out) for held_out in self._held_out])
        self.trained_rows = len(sample) - int(np.count_nonzero(self._held_out[0]))
        self.judges = labels.take(rows)
        self._evidence = len(rows) if has_all_classes else len(self.judges.members)
        if has_rare_class(labels):
            self._evidence = min(
                len(rows), _RARE_ROW * int(np.bincount(self.judges.members, minlength=2).min())
            )
        self.columns_recur = 4 * self._problem.expansion.width < sample.code_count()
        self._softness = 0.0  # the first candidate settles it for all
        self._folds: dict[tuple[str, int], _Fold] = {}
        self.verdicts: dict[Candidate, _Verdict] = {}
        self.unconverged: set[Candidate] = set()

    def _scores(self, task: tuple[Candidate, int]) -> Array:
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

    def best(self, candidates: Iterable[Candidate]) -> Candidate:
        """Of equally good ones, the first. An online one is also judged after each earlier pass."""
        candidates, folds = list(candidates), len(self._held_out)
        new = [each for each in dict.fromkeys(candidates) if each not in self.verdicts]
        tasks = list(itertools.product(new, range(folds)))
        results = iter(parallel_map(self._scores, tasks, self._threads, self._stop))
        for candidate in new:
            by_pass = np.concatenate(list(itertools.islice(results, folds)), axis=1)
            self._softness = self._softness or _softness(by_pass[-1], self.judges)
            for number, scores in enumerate(by_pass, 1):
                passes = number if candidate.solver == "online" else candidate.passes
                self.verdicts[candidate._replace(passes=passes)] = _judge(
                    scores, self.judges, self._problem.settings, self._softness
                )
        return max(candidates, key=self.quality)

    def default_unless_beaten(
        self, usual: Candidate, others: Iterable[Candidate], doubt: float
    ) -> Candidate:
        """Another is taken only for a lead that the held-out rows are unlikely to show by chance.

        `doubt` is the standard deviation of such a lead on one row.
        """
        best = self.best([usual, *others])
        return best if self.quality(best) > self.quality(usual) + self.margin(doubt) else usual

    def margin(self, doubt: float) -> float:
        return max(doubt / math.sqrt(max(self._evidence, 1)), _WORTHWHILE)

    def quality(self, candidate: Candidate) -> float:
        return float(self.verdicts[candidate].qualities[0])

    def unbiased_score(self, candidates: list[Candidate]) -> float | None:
        """Each half of the held-out rows judges what the other would choose, so none does both."""
        verdicts = [self.verdicts[candidate] for candidate in candidates]
        by_even, by_odd = (max(verdicts, key=lambda each: each.qualities[side]) for side in (1, 2))
        figure = float(by_even.figures[2] + by_odd.figures[1]) / 2
        return None if math.isnan(figure) else figure
