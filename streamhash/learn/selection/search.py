"""Trying variants of a model on a bounded sample, and keeping each one that is clearly better.

A variant is some features of the sample's rows, with some Params. The hasher, crosses, whole rows
and hyperparameters are all chosen in this way.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters, random_order
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import FOLDS, split_of
from streamhash.learn.data.task import has_rare_class
from streamhash.learn.fitting import stored_rows
from streamhash.learn.held_out import HeldOut, Judgement, Result
from streamhash.learn.model.choice import Trial
from streamhash.learn.selection.folds import CrossValidation, FoldScores
from streamhash.learn.settings import Params, Settings
from streamhash.learn.solvers.cluster import packed_by_workers
from streamhash.learn.solvers.online import progressive_scores
from streamhash.learn.solvers.problem import Problem
from streamhash.rows import Targets
from streamhash.store.view import View, memory_view

JUDGING_FOLDS = 2  # the first ones, whose rows never suggest a cross, and so can judge crosses
LEAST_ROWS = 2 * FOLDS  # each half of the held-out rows needs one
_BUDGET_BYTES_PER_ENTRY = 128  # an entry is held expanded once for each fold and scale
_BUDGET_BYTES_PER_SCORE = 256  # every trial's are kept, and judging them takes several copies
_LEAST_HELD_OUT = 200
_OUTPUTS_PER_WORK = 8  # that share a pass over the rows for about the price of one
_EARLY_SHARE = 0.5  # of a pass: its scores lack main effects, which a cross would seem to explain
_RARE_ROW_WORTH = 20  # how many ordinary held-out rows tell as much as one of a rare class


def sample_of(view: View, labels: Labels, settings: Settings) -> tuple[View, Labels]:
    """Copy a sample into memory: one row at random from each of many equal runs of rows."""
    policy = settings.policy
    total = max(view.code_count(), 1)
    entries, rows = policy.sample_entries.of(total), policy.sample_rows.of(len(view))
    if split_of(labels).is_history:
        entries, rows = policy.sample_entries.most, policy.sample_rows.most
    elif has_rare_class(labels):
        rows = policy.sample_rows.most
    entries = min(entries, settings.memory // _BUDGET_BYTES_PER_ENTRY)
    count = min(int(np.clip(entries * len(view) // total, LEAST_ROWS, rows)), len(view))
    bounds = np.linspace(0, len(view), count + 1).astype(np.int64)
    draws = (parameters(settings.seed, Stream.ROW_ORDER, count) >> 1).astype(np.int64)
    chosen = bounds[:-1] + draws % np.diff(bounds)
    part = view.subset(chosen)
    packed = part.packed() if settings.client is None else packed_by_workers(settings.client, part)
    held = memory_view(view.hasher, packed, part.sizes, Targets(np.zeros(count)))
    return replace(held, k=view.k, b=view.b, reading=view.reading), labels.take(chosen)


class SampleCoding:
    """One coding of the sample's rows, and how the Params that were tried on it did."""

    def __init__(
        self, view: View, title: str, labels: Labels, settings: Settings, folds: Array
    ) -> None:
        self.view = view
        self.title = title
        rows = stored_rows(view, labels, settings)
        self.columns = rows.expansion.width
        self.problem = Problem(rows, settings)
        self.validation = CrossValidation(self.problem, folds, is_sample=True)
        self.results: dict[Params, Result] = {}
        self.unconverged: set[Params] = set()


class Variant(NamedTuple):
    features: SampleCoding
    params: Params

    def but(self, **changes: Any) -> "Variant":
        """Return the variant with other values of some Params."""
        return Variant(self.features, self.params._replace(**changes))


def _joined(parts: Iterable[FoldScores]) -> Array:
    """Return one variant's (held-out rows, outputs) scores, from its parts in their order."""
    folds = groupby(parts, lambda part: part.fold)
    return np.vstack([np.hstack([part.scores for part in fold]) for _, fold in folds])


def _telling_share(labels: Labels) -> float:
    """Return how much a held-out row tells, beside one of classes that are of similar size."""
    if not has_rare_class(labels):
        return 1.0
    rare_rows = max(int(np.bincount(labels.members, minlength=2).min()), 1)
    return min(_RARE_ROW_WORTH * rare_rows / labels.rows, 1.0)


class Search:
    """Holds the `best` variant so far, which begins as the `view` with the default Params.

    As many folds are held out in turn as pay for their time, but at most `most_folds`, unless
    their number is given. `trials` gets each result.
    """

    def __init__(
        self,
        view: View,
        labels: Labels,
        settings: Settings,
        trials: list[Trial],
        *,
        title: str = "",
        most_folds: int = FOLDS,
        folds: int | None = None,
    ) -> None:
        self.labels = labels
        self.settings = replace(settings, client=None)  # a sample's trials take only seconds
        self.policy = settings.policy
        self.split = split_of(labels)
        self.telling_share = _telling_share(labels)
        self._trials = trials
        self._folds, self.copies = self.split.sample_folds(view, settings.seed)
        if folds is None:
            wanted = math.ceil(self.policy.held_out_rows * FOLDS / self.telling_share / len(view))
            affordable = self.policy.trial_work // self._work(view)
            folds = int(np.clip(min(wanted, affordable), 1, most_folds))
        self.judging = range(self.split.judging_folds(folds))
        self.other_folds = range(len(self.judging), FOLDS)
        self._limit_rows(self.judging)
        self._limit_rows(self.other_folds)
        held_out = labels.take(self.rows_of(self.judging))
        self.held_out = HeldOut(held_out, settings, self.telling_share)
        self.best = Variant(self.features(view, title), Params())

    def _work(self, view: View) -> int:
        return max(view.code_count(), 1) * math.ceil(self.labels.outputs / _OUTPUTS_PER_WORK)

    def _limit_rows(self, folds: range) -> None:
        """Leave no more rows in some folds than there is room to keep the scores of."""
        scores = min(self.policy.held_out_scores, self.settings.memory // _BUDGET_BYTES_PER_SCORE)
        most = max(scores // self.labels.outputs, _LEAST_HELD_OUT)
        rows = np.flatnonzero(np.isin(self._folds, folds))
        if len(rows) > most:
            spare = rows[random_order(self.settings.seed, len(rows))[most:]]
            self._folds[spare] = self.split.spare_fold(folds.start)

    @property
    def view(self) -> View:
        """The features of the best variant."""
        return self.best.features.view

    @property
    def is_small(self) -> bool:
        return self._work(self.view) <= self.policy.small_work

    def training_rows(self, fold: int) -> Array:
        """Tell which rows are learned from while a fold is held out."""
        return self.split.training_rows(self._folds, fold)

    def rows_of(self, folds: Iterable[int]) -> Array:
        return np.concatenate([np.flatnonzero(self._folds == fold) for fold in folds])

    def features(self, view: View, title: str) -> SampleCoding:
        """Prepare another coding of the same rows. Its trials are listed under the `title`."""
        return SampleCoding(view, title, self.labels, self.settings, self._folds)

    def starting_at(self, variant: Variant) -> Self:
        """Return a search on the same folds, whose best variant does not change this one's."""
        other = copy.copy(self)
        other.best = variant
        return other

    def try_paths(self, features: SampleCoding, paths: Sequence[Sequence[Params]]) -> None:
        """Try all the Params of some paths, along each of which a fit goes on from the last."""
        parts = defaultdict[Params, list[FoldScores]](list)
        for part in features.validation.scores(paths, self.judging):
            parts[part.params].append(part)
            if not part.converged:
                features.unconverged.add(part.params)
        for params in parts:
            if params in features.results:
                continue
            features.results[params] = result = self.held_out.judged(_joined(parts[params]))
            if math.isfinite(score := self.held_out.score(result)):
                title = f"{features.title} {params}".strip()
                self._trials.append(Trial(title, self.held_out.metric, score, len(result.scores)))

    def results(self, *variants: Variant) -> list[Result]:
        """Return how some variants do. Those that are new are tried side by side."""
        for features in dict.fromkeys(each.features for each in variants):
            wanted = dict.fromkeys(each.params for each in variants if each.features is features)
            self.try_paths(features, [[each] for each in wanted if each not in features.results])
        return [each.features.results[each.params] for each in variants]

    def best_of(self, *variants: Variant) -> Variant:
        """Return the best of some variants. Of equally good ones, the first wins."""
        qualities = [result.quality for result in self.results(*variants)]
        return variants[qualities.index(max(qualities))]

    def leads(
        self, variant: Variant, other: Variant, gain: float | None = None, errors: float = 1.0
    ) -> bool:
        """Tell whether a variant saves `gain` of another's loss, and so many standard `errors`."""
        if gain is None:
            gain = self.policy.least_gain
        theirs, ours = self.results(other, variant)
        return self.held_out.leads(ours, theirs, gain, errors)

    def keep_if_better(
        self, *variants: Variant, gain: float | None = None, errors: float = 1.0
    ) -> bool:
        """Keep the best of some variants if it `leads` the best so far, and tell whether it did."""
        candidate = self.best_of(self.best, *variants)
        is_better = self.leads(candidate, self.best, gain, errors)
        if is_better:
            self.best = candidate
        return is_better

    def scores(self) -> Array:
        """Return the best variant's scores for the held-out rows."""
        return self.results(self.best)[0].scores

    def other_scores(self) -> tuple[Array, Array]:
        """Return rows that do not judge, in a random order, and their scores by the best variant.

        No row is scored by a model that has learned it. Where one pass is made that takes no folds,
        but a history's rows need them, as neighbours in time give each other's labels away.
        """
        features, params = self.best
        rows = self.rows_of(self.other_folds)
        if params.passes == 1 and self.split.is_random and not self.copies:
            problem = replace(features.problem, params=params)
            rows, scores = progressive_scores(problem, np.isin(self._folds, self.other_folds))
            first = int(_EARLY_SHARE * len(rows))
            return rows[first:], scores[first:]
        scores = _joined(features.validation.scores([[params]], self.other_folds))
        order = random_order(self.settings.seed, len(rows))
        return rows[order], scores[order]

    def judgement(self) -> Judgement:
        """Return how the best variant did, among all the Params that were tried on its features."""
        (best,) = self.results(self.best)
        return Judgement(self.held_out, best, list(self.best.features.results.values()))
