"""Comparing candidate settings on the held-out rows of a bounded sample.

Unless a metric is given, candidates are compared by a proper score: the log loss, or a regression's
squared error. Each row has its own, so the rows also tell how much of a lead is chance. Label sets
are compared by their first label, as a log loss would mostly count the rest.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from streamhash._support.display import only_if
from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters, random_order
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import has_rare_class, trial_metric
from streamhash.learn.distributed.passes import packed_by_workers
from streamhash.learn.fitting import stored_rows
from streamhash.learn.model.calibration import Link, best_cut
from streamhash.learn.model.choice import Trial
from streamhash.learn.model.metrics import Evaluation, higher_is_better
from streamhash.learn.selection.folds import (
    UNUSED,
    Candidate,
    CrossValidation,
    Fit,
    Path,
    training_rows,
)
from streamhash.learn.selection.splits import FOLDS, folds_of
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Targets
from streamhash.store.view import View, memory_view

_BUDGET_BYTES_PER_ENTRY = 128  # an entry is held expanded once for each fold and scale
JUDGING_FOLDS = 2  # the first ones, whose rows never suggest a cross, and so can judge crosses
LEAST_ROWS = 2 * FOLDS  # each half of the held-out rows needs one
_BUDGET_BYTES_PER_SCORE = 256  # every trial's are kept, and judging them takes several copies
_LEAST_HELD_OUT = 200
_MOST_SCORES = 1_500_000  # held-out rows times outputs
_SMALL_WORK = 2_000_000  # entries times output groups; below this a trial takes milliseconds
_MOST_WORK = 3 * _SMALL_WORK  # over all the folds of one trial
_OUTPUTS_PER_WORK = 8  # that share a pass over the rows for about the price of one
_RARE_ROW_WORTH = 20  # how many ordinary held-out rows tell as much as one of a rare class
_RECURRING_ROWS = 4  # a column in fewer rows, on average, has nothing to gain from a second pass
_PACKED_PASSES = 50  # a fit that needs more is too slow to be chosen
_METRIC_NOISE = 0.08  # the standard deviation, on one row, of a lead in a metric such as accuracy
_STRETCHES = 10  # of time, over which a lead must hold
_HITS = ("accuracy", "precision_at_1")
_SUMS_OVER_ROWS = ("log_loss", "r2", "rmse", *_HITS)
# The width of the soft accuracy's edge, in standard deviations of the margins. It follows the
# error rate, since a wide edge on easy data would reward wide margins over right answers.
_SOFTNESS_PER_ERROR, _LEAST_SOFTNESS, _MOST_SOFTNESS = 3, 0.05, 0.4


class Result(NamedTuple):
    """A candidate's results on the held-out rows."""

    losses: Array  # of each row
    qualities: Array  # on all the rows, on the even ones and on the odd ones: higher is better
    scores: Array


def sample_of(view: View, labels: Labels, settings: Settings) -> tuple[View, Labels]:
    """Copy a sample into memory: one row at random from each of many equal runs of rows."""
    total, policy = max(view.code_count(), 1), settings.policy
    entries = policy.sample_entries.of(total) if labels.ages is None else policy.sample_entries.most
    entries = min(entries, settings.memory // _BUDGET_BYTES_PER_ENTRY)
    most_rows = (
        policy.sample_rows.most
        if has_rare_class(labels) or labels.ages is not None
        else policy.sample_rows.of(len(view))
    )
    count = int(np.clip(entries * len(view) // total, LEAST_ROWS, most_rows))
    bounds = np.linspace(0, len(view), min(count, len(view)) + 1).astype(np.int64)
    draws = (parameters(settings.seed, Stream.ROW_ORDER, len(bounds) - 1) >> 1).astype(np.int64)
    rows = bounds[:-1] + draws % np.diff(bounds)
    part = view.subset(rows)
    packed = part.packed() if settings.client is None else packed_by_workers(settings.client, part)
    held = memory_view(view.hasher, packed, part.sizes, Targets(np.zeros(len(rows))))
    return replace(held, k=view.k, b=view.b, reading=view.reading), labels.take(rows)


def _path_to(candidate: Candidate) -> Path:
    """The online solver is also scored after 1, 2, 4 and so on passes, which costs no training."""
    if candidate.solver != "online":
        return [candidate]
    last = candidate.passes or 1
    return [*(candidate._replace(passes=2**n) for n in range((last - 1).bit_length())), candidate]


def _joined_scores(fits: list[Fit]) -> Array:
    """Return one candidate's (held-out rows, outputs) scores, from its fits in their order."""
    folds = groupby(fits, lambda fit: fit.fold)
    return np.vstack([np.hstack([fit.scores for fit in parts]) for _, parts in folds])


class HoldoutSearch:
    """Tries candidates on a sample in memory, and remembers how each one did.

    The rows are dealt into folds, unless they are `assigned` already. As many folds are held out in
    turn as pay for their time, but at most `most_folds`. `trials` gets each result.
    """

    def __init__(
        self,
        sample: View,
        labels: Labels,
        settings: Settings,
        trials: list[Trial],
        assigned: Array | None = None,
        folds: int | None = None,
        title: str = "",
        most_folds: int = FOLDS,
    ) -> None:
        self.sample, self.labels, self.trials, self._title = sample, labels, trials, title
        # A sample's trials take seconds, so they need no cluster.
        self.settings = replace(settings, client=None, max_passes=_PACKED_PASSES)
        problem = Problem(stored_rows(sample, labels, self.settings), self.settings)
        self.columns_recur = _RECURRING_ROWS * problem.expansion.width < sample.code_count()
        work = max(sample.code_count(), 1) * -(-labels.outputs // _OUTPUTS_PER_WORK)
        self.is_small = work <= _SMALL_WORK
        self.copies = 0.0  # their share of the rows, where that has been looked at
        if assigned is None:
            assigned, self.copies = folds_of(sample, labels, settings.seed)
        self.assigned = assigned.copy()
        self._validation = CrossValidation(problem, self.assigned, is_sample=True)
        self._telling_rows = float(len(sample))
        if has_rare_class(labels):
            rare_rows = np.bincount(labels.members, minlength=2).min()
            self._telling_rows = min(len(sample), _RARE_ROW_WORTH * max(rare_rows, 1))
        self.telling_share = self._telling_rows / len(sample)
        wanted = math.ceil(settings.policy.held_out_rows * FOLDS / self._telling_rows)
        self.folds = folds or int(np.clip(min(wanted, _MOST_WORK // work), 1, most_folds))
        if labels.ages is not None:
            self.folds = 1
        most_scores = min(_MOST_SCORES, settings.memory // _BUDGET_BYTES_PER_SCORE)
        most_rows = max(most_scores // labels.outputs, _LEAST_HELD_OUT)
        for folds_at_once in (range(self.folds), range(self.folds, FOLDS)):
            if len(held := np.flatnonzero(np.isin(self.assigned, folds_at_once))) > most_rows:
                spare = held[random_order(settings.seed, len(held))[most_rows:]]
                is_latest = labels.ages is not None and 0 in folds_at_once
                self.assigned[spare] = UNUSED if is_latest else FOLDS
        self.trained_rows = int(np.count_nonzero(training_rows(self.assigned, 0, labels)))
        self.held_out = labels.take(self.rows_of(range(self.folds))).by_class_weight(
            settings.class_weight
        )
        self._targets = self.held_out.target_matrix()
        self.results: dict[Candidate, Result] = {}
        self.unconverged: set[Candidate] = set()
        self._link = Link(labels.multilabel, settings.loss == "logistic")
        self.is_logistic = self._link.is_logistic
        self._softness = 0.0  # the first candidate fixes it for all

    @property
    def metric(self) -> str:
        """The name of what candidates are compared by."""
        return trial_metric(self.labels, self.settings)

    def on(self, sample: View, title: str) -> "HoldoutSearch":
        """Return a search on other features of the same rows, with the same folds."""
        return HoldoutSearch(
            sample, self.labels, self.settings, self.trials, self.assigned, self.folds, title
        )

    def rows_of(self, folds: Iterable[int]) -> Array:
        return np.concatenate([np.flatnonzero(self.assigned == fold) for fold in folds])

    def scores(self, candidate: Candidate, folds: Sequence[int]) -> Array:
        """Return a candidate's out-of-fold scores for `rows_of` some folds."""
        return _joined_scores(list(self._validation.fits([[candidate]], folds)))

    def best(self, candidates: Iterable[Candidate], with_earlier_passes: bool = False) -> Candidate:
        """Try those that are new, and return the best. Of equally good ones, the first wins."""
        candidates = list(candidates)
        new = [
            each
            for each in dict.fromkeys(candidates)
            if with_earlier_passes or each not in self.results
        ]
        paths = [_path_to(each) if with_earlier_passes else [each] for each in new]
        fits: dict[Candidate, list[Fit]] = defaultdict(list)
        for fit in self._validation.fits(paths, range(self.folds)):
            fits[fit.candidate].append(fit)
            if not fit.converged:
                self.unconverged.add(fit.candidate)
        for candidate, parts in fits.items():
            if candidate not in self.results:
                self._record(candidate, _joined_scores(parts))
        return max(candidates, key=lambda each: self.results[each].qualities[0])

    def default_unless_beaten(self, default: Candidate, others: Iterable[Candidate]) -> Candidate:
        """Return `default`, unless another leads it by more than chance would explain."""
        best = self.best([default, *others])
        return best if self.leads(self.results[best], self.results[default]) else default

    def leads(
        self, result: Result, other: Result, least_gain: float | None = None, errors: float = 1.0
    ) -> bool:
        """Tell whether one result beats another on the same rows, by so many standard `errors`."""
        least_gain = self.settings.policy.least_gain if least_gain is None else least_gain
        lead = result.qualities[0] - other.qualities[0]
        rows = len(result.losses)
        if self.metric in _SUMS_OVER_ROWS:
            error = self._standard_error(result.losses - other.losses)
            return bool(lead > max(errors * error, least_gain * -other.qualities[0]))
        error = _METRIC_NOISE / math.sqrt(self._telling_rows * rows / len(self.sample))
        return bool(lead > max(errors * error, least_gain * (1 - other.qualities[0])))

    def leads_as_it_is(self, candidate: Candidate, other: Candidate) -> bool:
        """Tell whether a history's candidate clearly beats another, each with its own intercept."""
        self.best([candidate, other])
        ours, theirs = (
            self._weighted_losses(self.results[each].scores) for each in (candidate, other)
        )
        lead = float(np.mean(theirs - ours))
        return lead > max(
            2 * self._standard_error(theirs - ours), self.settings.policy.level_gain * theirs.mean()
        )

    def _weighted_losses(self, scores: Array) -> Array:
        losses, weights = self._losses(scores), self.held_out.weights
        return losses if weights is None else np.asarray(losses * weights / (weights.mean() or 1))

    def _standard_error(self, leads: Array) -> float:
        """Return that of the rows' mean lead. Rows of one time or group are not independent."""
        ages, groups = self.held_out.ages, self.held_out.groups
        order = ages if groups is None else groups
        if order is None or len(leads) < 2 * _STRETCHES:
            return float(np.std(leads)) / math.sqrt(len(leads))
        stretches = np.array_split(leads[np.argsort(order, kind="stable")], _STRETCHES)
        return float(np.std([each.mean() for each in stretches], ddof=1)) / math.sqrt(_STRETCHES)

    def _recentred(self, scores: Array) -> Array:
        """Return the scores with the intercept that suits the latest rows' own base rate."""
        labels = self.held_out
        if labels.is_regression:
            return np.asarray(scores + np.average(self._targets - scores, 0, labels.weights))
        if not (self.is_logistic and labels.outputs == 1):
            return scores
        rate = np.average(self._targets > 0, 0, labels.weights).clip(1e-6, 1 - 1e-6)
        for _ in range(4):
            mean = np.average((1 + np.tanh(scores / 2)) / 2, 0, labels.weights).clip(1e-9, 1 - 1e-9)
            scores = scores + np.log(rate / (1 - rate) * (1 - mean) / mean).astype(np.float32)
        return scores

    def _soft_errors(self, scores: Array) -> Array:
        """Return each row's error, with a soft edge so that a few rows near it sway no choice."""
        signs, lowest = self._targets, scores.min()
        margins = (scores * signs)[:, 0]
        if scores.shape[1] > 1:
            true, other = (np.where(signs == sign, scores, lowest).max(axis=1) for sign in (1, -1))
            margins = true - other
        wanted = _SOFTNESS_PER_ERROR * np.mean(margins <= 0)
        self._softness = self._softness or float(np.clip(wanted, _LEAST_SOFTNESS, _MOST_SOFTNESS))
        return np.asarray((1 - np.tanh(margins / (self._softness * margins.std() or 1.0))) / 2)

    def _losses(self, scores: Array) -> Array:
        labels = self.held_out
        if labels.is_regression:
            return np.asarray(np.square(scores - self._targets)[:, 0])
        if self.metric in _HITS:
            return self._soft_errors(scores)
        # A logistic model's own probabilities are judged: a slope would hide too small a C.
        if not (self._link.is_logistic and labels.outputs == 1):
            self._link = self._link.fitted(scores, self._targets, labels.weights)
        return self._link.losses(scores, self._targets)

    def _record(self, candidate: Candidate, scores: Array) -> None:
        labels = self.held_out
        losses = self._weighted_losses(scores if labels.ages is None else self._recentred(scores))
        halves = slice(None), slice(0, None, 2), slice(1, None, 2)
        qualities = np.array([self._quality(scores, losses, rows) for rows in halves])
        self.results[candidate] = Result(losses, np.nan_to_num(qualities, nan=-np.inf), scores)
        score = higher_is_better(self.metric, qualities[0]) + (self.metric in _HITS)
        if labels.is_regression:
            score = self._metrics(scores, np.arange(labels.rows)).get(self.metric, math.nan)
        if math.isfinite(score):
            flags = f"--solver {candidate.solver} --scale {candidate.scale} -C {candidate.C:g}"
            flags += only_if(candidate.passes, f" --passes {candidate.passes}")
            flags += only_if(candidate.step != 1, f" --step {candidate.step:g}")
            flags += only_if(candidate.has_periods, ", with periods")
            flags += only_if(candidate.keeps_level, " and the latest level")
            flags += only_if(
                candidate.half_life, f", with a half-life of {candidate.half_life:.0%}"
            )
            self.trials.append(
                Trial(f"{self._title} {flags}".strip(), self.metric, float(score), labels.rows)
            )

    def _quality(self, scores: Array, losses: Array, rows: slice) -> float:
        if self.metric in _SUMS_OVER_ROWS:
            return -float(losses[rows].mean())
        return self._metrics(scores[rows], np.arange(len(scores))[rows]).get(self.metric, math.nan)

    def _metrics(self, scores: Array, rows: Array) -> dict[str, float]:
        labels = self.held_out
        evaluation = Evaluation(labels.classes, labels.multilabel, self.settings.loss)
        evaluation.add(
            scores.astype(float) * labels.spread + labels.centre, labels.take(rows).targets()
        )
        return evaluation.results()

    def unbiased_metrics(self, chosen: Candidate) -> dict[str, float]:
        """Estimate the metrics of the search's choice, free of the bias of picking the best.

        Each half of the held-out rows is scored by the candidate that the other half would pick.
        In a history that would be the same candidate, so the `chosen` one is scored as it is.
        """
        results = self.results.values()
        by_even, by_odd = (max(results, key=lambda each: each.qualities[half]) for half in (1, 2))
        scores = by_even.scores.copy()
        scores[::2] = by_odd.scores[::2]
        if self.labels.ages is not None:
            scores = self.results[self.best([chosen])].scores
        metrics = self._metrics(scores, np.arange(len(scores)))
        if not (self.labels.is_regression or self.labels.multilabel):
            losses = self.link(scores).losses(scores, self._targets)
            metrics["log_loss"] = float(np.average(losses, weights=self.held_out.weights))
        return metrics

    def link(self, scores: Array) -> Link:
        """Return the link that is calibrated on a candidate's scores."""
        if self.labels.is_regression:
            return self._link
        link = self._link._replace(slope=1.0).fitted(scores, self._targets, self.held_out.weights)
        if self.labels.ages is not None and self.is_logistic and self.labels.outputs == 1:
            # Later rows may be less like the earlier ones than these are, but hardly more.
            return link._replace(slope=min(link.slope, 1.0))
        return link

    def calibration(self, candidate: Candidate) -> tuple[float, float]:
        """Return the slope for a candidate's probabilities, and the cut for its label sets."""
        scores = self.results[candidate].scores
        cut = best_cut(scores, self._targets) if self.labels.multilabel else 0.0
        return self.link(scores).slope, cut
