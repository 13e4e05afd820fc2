"""Comparing candidate settings on the held-out rows of a bounded sample."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import has_rare_class
from streamhash.learn.distributed.passes import packed_by_workers
from streamhash.learn.fitting import make_problem
from streamhash.learn.model.metrics import Evaluation, higher_is_better
from streamhash.learn.selection.folds import Candidate, CrossValidation, Fit, Path
from streamhash.learn.settings import Settings
from streamhash.rows import Targets
from streamhash.store.view import View, memory_view


class _SampleSize(NamedTuple):
    """One in so many of a total, but within two bounds."""

    least: int
    most: int
    one_in: int

    def of(self, total: int) -> int:
        return min(max(total // self.one_in, self.least), self.most)


# A trial must cost a small share of the final fit, yet see enough rows to tell settings apart.
_SAMPLE_ROWS = _SampleSize(50_000, 200_000, 40)
_SAMPLE_ENTRIES = _SampleSize(3_000_000, 8_000_000, 10)
_BUDGET_BYTES_PER_ENTRY = 128  # an entry is held expanded once for each fold and scale
_FOLDS = 5  # so that a trial learns from four fifths of the sample, much like the final model
LEAST_ROWS = 2 * _FOLDS  # each half of the held-out rows needs one
MOST_OUTPUTS = 256  # the scores of more would not fit in memory for every candidate
_SMALL_WORK = 2_000_000  # entries times output groups; below this a trial takes milliseconds
_MOST_WORK = 3 * _SMALL_WORK  # over all the folds of one trial
_OUTPUTS_PER_WORK = 8  # that share a pass over the rows for about the price of one
_HELD_OUT_ROWS = 2000  # fewer are too noisy, and worth some more folds
_RARE_ROW_WORTH = 20  # how many ordinary held-out rows tell as much as one of a rare class
_RECURRING_ROWS = 4  # a column in fewer rows, on average, has nothing to gain from a second pass
_PACKED_PASSES = 30  # a fit that needs more is too slow to be chosen
_LEAST_GAIN = (
    0.0003  # a smaller lead does not pay for leaving the default, however many rows show it
)
# The width of the soft accuracy's edge, in standard deviations of the margins. It follows the
# error rate, since a wide edge on easy data would reward wide margins over right answers.
_SOFTNESS_PER_ERROR, _LEAST_SOFTNESS, _MOST_SOFTNESS = 3, 0.05, 0.4


class _Result(NamedTuple):
    """A candidate's results on all the held-out rows, on the even ones and on the odd ones."""

    qualities: Array  # what candidates are compared by: higher is better
    scores: Array  # the metric, as it is reported


def _margins(scores: Array, labels: Labels) -> Array:
    """Return by how much each row's best true class leads the best of the others."""
    signs = labels.targets_of(np.arange(labels.rows), range(labels.outputs))
    if scores.shape[1] == 1:
        return np.asarray((scores * signs)[:, 0])
    lowest = scores.min()
    best_true = np.where(signs > 0, scores, lowest).max(axis=1)
    return np.asarray(best_true - np.where(signs < 0, scores, lowest).max(axis=1))


def _softness(scores: Array, labels: Labels) -> float:
    error_rate = np.mean(_margins(scores, labels) <= 0)
    return float(np.clip(_SOFTNESS_PER_ERROR * error_rate, _LEAST_SOFTNESS, _MOST_SOFTNESS))


def _evaluate(scores: Array, labels: Labels, settings: Settings, softness: float) -> _Result:
    """Score a candidate. Accuracy gets a soft edge, so that a few rows near it cannot sway it."""
    metric, qualities, values = settings.metric or "accuracy", [], []
    every = np.arange(labels.rows)
    for rows in (every, every[::2], every[1::2]):
        own = labels.take(rows)
        evaluation = Evaluation(labels.classes, labels.multilabel, settings.loss)
        evaluation.add(scores[rows] * labels.spread + labels.centre, own.targets())
        values.append(evaluation.results().get(metric, math.nan))
        quality = higher_is_better(metric, values[-1]) / (labels.spread if metric == "rmse" else 1)
        if metric in ("accuracy", "precision_at_1") and not math.isnan(quality):
            margins = _margins(scores[rows], own)
            soft = (1 + np.tanh(margins / (softness * margins.std() or 1.0))) / 2
            quality = np.average(soft, weights=own.weights)
        qualities.append(-math.inf if math.isnan(quality) else quality)
    return _Result(np.array(qualities), np.array(values))


def _sample(view: View, labels: Labels, settings: Settings) -> tuple[View, Labels]:
    """Copy a sample into memory: one row at random from each of many equal runs of rows."""
    total = max(view.code_count(), 1)
    entries = min(_SAMPLE_ENTRIES.of(total), settings.memory // _BUDGET_BYTES_PER_ENTRY)
    most_rows = _SAMPLE_ROWS.most if has_rare_class(labels) else _SAMPLE_ROWS.of(len(view))
    count = int(np.clip(entries * len(view) // total, LEAST_ROWS, most_rows))
    bounds = np.linspace(0, len(view), min(count, len(view)) + 1).astype(np.int64)
    draws = (parameters(settings.seed, Stream.ROW_ORDER, len(bounds) - 1) >> 1).astype(np.int64)
    rows = bounds[:-1] + draws % np.diff(bounds)
    part = view.subset(rows)
    packed = part.packed() if settings.client is None else packed_by_workers(settings.client, part)
    held = memory_view(view.hasher, packed, part.sizes, Targets(np.zeros(len(rows))))
    return replace(held, k=view.k, b=view.b), labels.take(rows)


def _path_to(candidate: Candidate) -> Path:
    """The online solver is also scored after each earlier pass, which costs no further training."""
    if candidate.solver != "online":
        return [candidate]
    return [candidate._replace(passes=count) for count in range(1, (candidate.passes or 1) + 1)]


def _joined_scores(fits: list[Fit]) -> Array:
    """Return one candidate's (held-out rows, outputs) scores, from its fits in their order."""
    folds = groupby(fits, lambda fit: fit.fold)
    return np.vstack([np.hstack([fit.scores for fit in own]) for _, own in folds])


class HoldoutSearch:
    """Tries candidates on a sample of the rows, and remembers how each one did."""

    def __init__(
        self, view: View, labels: Labels, settings: Settings, most_folds: int = _FOLDS
    ) -> None:
        has_all_classes = labels.outputs <= MOST_OUTPUTS
        if not has_all_classes:
            labels = labels.commonest(MOST_OUTPUTS // 2)
            settings = replace(settings, metric="precision_at_1", class_weight=None)
        sample, labels = _sample(view, labels, settings)
        # A sample's trials take seconds, so they need no cluster.
        self._settings = replace(settings, client=None, max_passes=_PACKED_PASSES)
        problem = make_problem(sample, labels, self._settings)[0]
        self.columns_recur = _RECURRING_ROWS * problem.expansion.width < sample.code_count()

        work = max(sample.code_count(), 1) * -(-labels.outputs // _OUTPUTS_PER_WORK)
        self.is_small = work <= _SMALL_WORK and len(sample) == len(view)
        wanted = min(-(-_HELD_OUT_ROWS * _FOLDS // len(sample)), _MOST_WORK // work)
        folds = min(max(wanted, _SMALL_WORK // work), most_folds) if self.is_small else 1
        assigned = labels.folds(_FOLDS, settings.seed)
        self._validation = CrossValidation(problem, assigned, folds, is_sample=True)
        self.trained_rows = int(np.count_nonzero(assigned))
        rows = np.concatenate([np.flatnonzero(assigned == fold) for fold in range(folds)])
        self.held_out = labels.take(rows)

        self._effective_rows = len(rows) if has_all_classes else len(self.held_out.members)
        if has_rare_class(labels):
            rare_rows = int(np.bincount(self.held_out.members, minlength=2).min())
            self._effective_rows = min(len(rows), _RARE_ROW_WORTH * rare_rows)
        self._softness = 0.0  # the first candidate fixes it for all
        self._results: dict[Candidate, _Result] = {}
        self.unconverged: set[Candidate] = set()

    def best(self, candidates: Iterable[Candidate]) -> Candidate:
        """Try those that are new, and return the best. Of equally good ones, the first wins."""
        candidates = list(candidates)
        paths = [_path_to(each) for each in dict.fromkeys(candidates) if each not in self._results]
        fits: dict[Candidate, list[Fit]] = defaultdict(list)
        for fit in self._validation.fits(paths):
            fits[fit.candidate].append(fit)
            if not fit.converged:
                self.unconverged.add(fit.candidate)
        for path in paths:
            self._softness = self._softness or _softness(
                _joined_scores(fits[path[-1]]), self.held_out
            )
            for candidate in path:
                scores = _joined_scores(fits[candidate])
                self._results[candidate] = _evaluate(
                    scores, self.held_out, self._settings, self._softness
                )
        return max(candidates, key=self.quality)

    def default_unless_beaten(
        self, default: Candidate, others: Iterable[Candidate], noise: float
    ) -> Candidate:
        """Return `default`, unless another leads it by more than chance would explain."""
        best = self.best([default, *others])
        return best if self.quality(best) > self.quality(default) + self.margin(noise) else default

    def margin(self, noise: float) -> float:
        """Return the least lead that counts, given a lead's standard deviation on one row."""
        return max(noise / math.sqrt(max(self._effective_rows, 1)), _LEAST_GAIN)

    def quality(self, candidate: Candidate) -> float:
        return float(self._results[candidate].qualities[0])

    def unbiased_score(self) -> float | None:
        """Estimate the metric of the search's choice, free of the bias of picking the best.

        Each half of the held-out rows scores the candidate that the other half would pick.
        """
        results = self._results.values()
        by_even, by_odd = (max(results, key=lambda each: each.qualities[side]) for side in (1, 2))
        score = float(by_even.scores[2] + by_odd.scores[1]) / 2
        return None if math.isnan(score) else score
