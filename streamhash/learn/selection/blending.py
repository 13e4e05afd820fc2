"""Boosting trees on a sample, for as long as their blend with the linear model gains.

A trial leaves out the held-out rows, which choose the number of trees and their share. Once that
has shown a gain, another learner grows as many trees beside it, on a larger sample with those rows.
"""

from dataclasses import replace
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash._support.threads import parallel_map
from streamhash.features.planned.kinds import spread
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import LabelledSample, outside_reserve
from streamhash.learn.held_out import HeldOut, Judgement, Result
from streamhash.learn.model.choice import Trial
from streamhash.learn.model.trees import Trees, add_scores
from streamhash.learn.policy import SampleSize
from streamhash.learn.selection.search import Search, sample_of
from streamhash.learn.selection.tree_inputs import TreeFields
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.boosting import TreeLearner
from streamhash.store.view import View

_HASTY_ROUNDS = 100
_LEAST_ROUNDS = 160
_MOST_ROUNDS = 300
# Noisy labels want a few small steps, and others as much way as the rounds allow. So the rate
# grows by its first value in so many rounds, until all of them would add up to the total.
_FIRST_RATE = 0.1
_RATE_ROUNDS = 40
_TOTAL_RATE = 45
_LOOKS = 20  # at the held-out rows, in all those rounds
_PATIENCE = 3  # looks without a gain
_HOPEFUL_LOOKS = 4  # within which trees must be set to catch up, if their blend gains nothing
_LEAST_PROGRESS = 0.0005  # of the loss, for which further trees are kept
_MOST_FINAL_ENTRIES = 24_000_000


class Blend(NamedTuple):
    trees: Trees
    judgement: Judgement

    @property
    def trial(self) -> Trial:
        held_out, best, _ = self.judgement
        title = f"--trees: {len(self.trees):,} with the share {self.trees.share:g}"
        return Trial(title, held_out.metric, held_out.score(best), len(best.scores))


def wants_trees(settings: Settings, labels: Labels) -> bool:
    if settings.trees is not None:
        return settings.trees
    return not labels.multilabel and labels.outputs <= settings.policy.tree_outputs


def _keys_of(fields: TreeFields, view: View) -> Array:
    resident = view.in_memory()
    return fields.inputs.keys(resident.addresses, view.hasher.b)


def _rates(affordable_rounds: int, is_hasty: bool, is_regression: bool) -> Array:
    """Return the rate of each round that may be made."""
    least = _HASTY_ROUNDS if is_hasty else _LEAST_ROUNDS
    rounds = min(max(affordable_rounds, least), _MOST_ROUNDS) // _LOOKS * _LOOKS
    rates = np.full(rounds, _TOTAL_RATE / rounds)
    if is_hasty or (is_regression and rounds < _MOST_ROUNDS):  # which needs all the way it gets
        return rates
    return np.asarray(np.minimum(rates, _FIRST_RATE * (1 + np.arange(rounds) / _RATE_ROUNDS)))


class _Boosting:
    """A learner on some rows, and the levels that it has given their fields."""

    def __init__(
        self, fields: TreeFields, keys: Array, labels: Labels, rates: Array, settings: Settings
    ) -> None:
        labels = labels.by_class_weight(settings.class_weight)
        self.inputs = fields.with_levels(keys, labels)
        levels = self.inputs.levels.take(keys)
        self.learner = TreeLearner(levels, labels, rates, settings.seed)

    def learn(self, rounds: int) -> None:
        self.learner.learn(rounds)


class _Fold(_Boosting):
    """Learns without one fold, and keeps the scores of that."""

    def __init__(
        self, fields: TreeFields, keys: Array, search: Search, fold: int, rates: Array
    ) -> None:
        rows = np.flatnonzero(search.training_rows(fold))
        rows = rows[spread(len(rows), search.policy.tree_rows)]
        super().__init__(fields, keys[rows], search.labels.take(rows), rates, search.settings)
        self._levels = self.inputs.levels.take(keys[search.rows_of([fold])])
        self.scores = np.zeros((len(self._levels), search.labels.outputs))

    def learn(self, rounds: int) -> None:
        learner = self.learner
        new = learner.learn(rounds)
        add_scores(
            learner.splits[new],
            learner.values[new],
            learner.outputs[new],
            self._levels,
            self.scores,
        )


class _Trial:
    """Trees on a search's sample, which are judged in a blend with its best variant."""

    def __init__(self, search: Search, fields: TreeFields, is_hasty: bool) -> None:
        """One that `is_hasty` starts at its highest rate, and so shows sooner if it is of use."""
        resident = search.view.in_memory()
        self.fields = fields = fields.trusted(resident.addresses)
        keys = _keys_of(fields, search.view)
        labels, policy = search.labels, search.policy
        work = min(labels.rows, policy.tree_rows) * keys.shape[1] * labels.outputs
        self.rates = _rates(policy.tree_work // work, is_hasty, labels.is_regression)
        self.step = len(self.rates) // _LOOKS
        judging = search.judging[: max(policy.tree_work // (work * _MOST_ROUNDS), 1)]
        self.folds = [_Fold(fields, keys, search, fold, self.rates) for fold in judging]
        rows = search.rows_of(judging)
        self.held_out = HeldOut(labels.take(rows), search.settings, search.telling_share)
        self._linear = search.scores()[: len(rows)]
        self.unblended = self.held_out.judged(self._linear)
        self.unit = 1.0  # of the linear scores, in those of the trees
        if not labels.is_regression and search.settings.loss != "logistic":
            self.unit = self.held_out.link(self._linear).slope
        self.looks = list[tuple[float, Result]]()  # each one's best share, and how that did
        self.best_look = 0
        self._threads = search.settings.threads
        self._own_qualities = list[float]()

    @property
    def best(self) -> Result:
        return self.looks[self.best_look][1]

    def look(self, *others: _Boosting) -> None:
        """Grow one more step of trees, with any `others` side by side, and judge them."""
        rounds = (len(self.looks) + 1) * self.step
        parallel_map(methodcaller("learn", rounds), [*others, *self.folds], self._threads)
        scores = np.concatenate([fold.scores for fold in self.folds]) / self.unit
        share = self.looks[-1][0] if self.looks else 0.2
        self.looks.append(self.held_out.best_blend(self._linear, scores, share))
        self._own_qualities.append(self.held_out.judged(scores.astype(np.float32)).quality)
        if self.held_out.leads(self.looks[-1][1], self.best, _LEAST_PROGRESS, errors=0):
            self.best_look = len(self.looks) - 1

    def gains(self, gain: float) -> bool:
        return self.held_out.favours_trees(*self.looks[self.best_look], self.unblended, gain)

    @property
    def has_ended(self) -> bool:
        return len(self.looks) == _LOOKS or len(self.looks) - self.best_look > _PATIENCE

    @property
    def may_catch_up(self) -> bool:
        """Whether the trees alone will soon be as good as the linear model, at their pace."""
        if len(self._own_qualities) < 2:
            return True
        before, now = self._own_qualities[-2:]
        return now + _HOPEFUL_LOOKS * (now - before) >= self.unblended.quality


def blend_matches(search: Search, fields: TreeFields, scores: Array) -> bool:
    """Tell whether trees bring a search's best variant up to some other held-out scores."""
    trial = _Trial(search, fields, is_hasty=False)
    wanted = trial.held_out.judged(scores[: trial.held_out.labels.rows]).quality
    while not trial.has_ended:
        trial.look()
        if trial.best.quality >= wanted:
            return True
    return False


def _final_boosting(sample: LabelledSample, trial: _Trial, settings: Settings) -> _Boosting:
    rows, entries = settings.policy.tree_rows, _MOST_FINAL_ENTRIES
    policy = replace(
        settings.policy,
        sample_rows=SampleSize(rows, rows, 1),
        sample_entries=SampleSize(entries, entries, 1),
    )
    view, labels = sample_of(sample.view, sample.labels, replace(settings, policy=policy))
    keys = _keys_of(trial.fields, view)
    return _Boosting(trial.fields, keys, labels, trial.rates, settings)


def blend_trees(
    search: Search,
    fields: TreeFields,
    sample: LabelledSample,
    settings: Settings,
    spares_reserve: bool,
) -> Blend | None:
    """Return the best blend of trees with a search's best variant, unless it gains too little."""
    policy = settings.policy
    is_blind = sample.total_rows > policy.blind_share * len(search.view)
    gain = policy.blind_tree_gain if is_blind else policy.tree_gain
    if spares_reserve and sample.is_whole:  # a sample of streamed rows has few of them anyway
        rows = np.flatnonzero(outside_reserve(sample.view, settings.seed, settings.memory))
        sample = sample._replace(view=sample.view.subset(rows), labels=sample.labels.take(rows))
    trial = _Trial(search, fields, is_hasty=is_blind)
    final = None
    while not trial.has_ended:
        trial.look(*filter(None, [final]))
        if not final and (settings.trees or trial.gains(gain)):
            final = _final_boosting(sample, trial, settings)
        if not (final or trial.may_catch_up):
            break
    if not final:
        return None
    rounds = (trial.best_look + 1) * trial.step
    final.learn(rounds)
    learner, labels = final.learner, search.labels
    kept = slice(rounds * labels.outputs)
    values = learner.values[kept] * np.float32(labels.spread / trial.unit)
    values[: labels.outputs] += labels.centre
    shares = np.full(labels.outputs, trial.looks[trial.best_look][0])
    trees = Trees(final.inputs, learner.splits[kept], values, learner.outputs[kept], shares)
    tried = [result for _, result in trial.looks]
    return Blend(trees, Judgement(trial.held_out, trial.best, tried))
