"""How rows are held out to judge a model: at random, by group, or by time.

A history's rows have ages. A row's age is the share of the rows that came later.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamhash._support.display import format_number, only_if, printable
from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, mix_array, parameters
from streamhash.errors import ModelError
from streamhash.features.planned.evidence import without_bin_means
from streamhash.learn.data.copies import originals_in
from streamhash.learn.data.labels import Labels
from streamhash.store.view import View

FOLDS = 5  # so that a trial learns from four fifths of the sample, much like the final model
UNUSED = 255
"""In place of a fold: rows that are neither held out nor learned from."""
_MOST_TIMES = 1 << 17  # that stand for all
_STRETCHES = 16  # into which the earlier rows are cut, so that their folds differ in time too
_PERIODS = 64
_CLUSTERS = 10  # of related rows, over which a lead must hold


@dataclass(frozen=True)
class Timeline:
    """A fair sample of a history's times, in order."""

    times: Array

    @classmethod
    def of(cls, name: str, times: Array) -> "Timeline":
        some = times[:: math.ceil(len(times) / _MOST_TIMES)]
        some = np.sort(some[~np.isnan(some)])
        if not len(some):
            raise ModelError(f"no row of {name} has a time; pass --no-time")
        return cls(some)

    def ages(self, times: Array) -> Array:
        """Return each time's age, from 0 for the latest. An unknown one counts as the oldest."""
        ages = np.empty(len(times), np.float32)
        for first in range(0, len(times), _MOST_TIMES):
            part = slice(first, first + _MOST_TIMES)
            earlier = self.times.searchsorted(np.nan_to_num(times[part], nan=-np.inf), "right")
            ages[part] = 1 - earlier / len(self.times)
        return ages

    def age_before(self, gap: float, age: float) -> float:
        """Return the age of the latest time that lies a gap before that of another age."""
        return float(self.ages(np.array([self._time_of(age) - gap]))[0])

    def _time_of(self, age: float) -> float:
        count = len(self.times)
        return float(self.times[max(min(round((1 - age) * count), count) - 1, 0)])

    def shown(self, age: float, is_date: bool) -> str:
        """Return the time of an age, as a report shows it."""
        time = self._time_of(age)
        if not is_date:
            return format_number(time)
        return str(np.datetime64(int(time), "s")).replace("T", " ").removesuffix(" 00:00:00")


class Split:
    """Holds out the rows of some labels at random. The stricter splits override what differs."""

    name = "random"
    is_random = True
    is_history = False

    def __init__(self, labels: Labels) -> None:
        self.labels = labels

    def folds(self, count: int, seed: int) -> Array:
        """Return each row's fold."""
        return self.labels.folds(count, seed)

    def sample_folds(self, sample: View, seed: int) -> tuple[Array, float]:
        """Return the folds of rows in memory, and the share of the rows that are copies.

        A copy that is held out would be answered from memory, so it stays with its original.
        """
        if not self.is_random:
            return self.folds(FOLDS, seed), 0.0
        originals, numbers = np.unique(originals_in(sample, self.labels), return_inverse=True)
        if len(originals) < 2 * FOLDS:
            return self.folds(FOLDS, seed), 0.0
        folds = self.labels.take(originals).folds(FOLDS, seed)
        return folds[numbers], 1 - len(originals) / len(sample)

    def possible_folds(self, wanted: int) -> int:
        """Return into how many of the `wanted` folds the rows can be divided."""
        return wanted

    def judging_folds(self, wanted: int) -> int:
        """Return how many of the `wanted` folds may be held out in turn."""
        return wanted

    def training_rows(self, folds: Array, held_out: int) -> Array:
        """Tell which rows a model learns from while a fold is held out."""
        return np.asarray((folds != held_out) & (folds != UNUSED))

    def spare_fold(self, fold: int) -> int:
        """Return where the rows of a fold go if there are too many to hold out."""
        return FOLDS

    def latest_age(self, rows: Array) -> float:
        """Return the age of the latest of some rows."""
        return 0.0

    def without_drift(self, values: Array) -> Array:
        """Return (outputs, rows) values without what the time alone explains of them."""
        return values

    def _related_order(self) -> Array | None:
        """Return what sorts rows that are not independent next to each other."""
        return self.labels.groups

    def standard_error(self, values: Array) -> float:
        """Return that of the mean of a value for each row."""
        keys = self._related_order()
        if keys is None or len(values) < 2 * _CLUSTERS:
            return float(np.std(values)) / math.sqrt(len(values))
        clusters = np.array_split(values[np.argsort(keys, kind="stable")], _CLUSTERS)
        return float(np.std([each.mean() for each in clusters], ddof=1)) / math.sqrt(_CLUSTERS)

    def recentred(self, scores: Array, is_logistic: bool) -> Array:
        """Return held-out scores without the shift that a change of the base rate explains."""
        return scores

    def calibrated(self, slope: float) -> float:
        """Return the slope for a logistic model's new rows, given the one that suits these."""
        return slope

    def span(self, timeline: Timeline | None, is_date: bool) -> tuple[str, ...]:
        """Return the first and the last time of the rows as they are shown, if they have times."""
        return ()


class GroupSplit(Split):
    """Holds out whole groups."""

    name = "group"
    is_random = False

    def possible_folds(self, wanted: int) -> int:
        assert self.labels.groups is not None
        return int(np.clip(len(np.unique(self.labels.groups)), 2, wanted))

    def folds(self, count: int, seed: int) -> Array:
        assert self.labels.groups is not None
        groups, numbers = np.unique(self.labels.groups, return_inverse=True)
        if len(groups) < count:
            raise ModelError(f"--group needs at least {count} groups, and there are {len(groups)}")
        salt = parameters(seed, Stream.ROW_ORDER, 1)[0]
        ranks = mix_array(groups.view(np.uint64) + salt).argsort().argsort()
        return np.asarray((ranks % count).astype(np.uint8)[numbers])


class TimeSplit(Split):
    """Holds out the latest rows, which are fold 0. No model learns from them."""

    name = "time"
    is_random = False
    is_history = True

    def __init__(self, labels: Labels, ages: Array) -> None:
        super().__init__(labels)
        self._ages = ages

    def folds(self, count: int, seed: int) -> Array:
        distinct, sizes = np.unique(self._ages, return_counts=True)
        if len(distinct) == 1:
            raise ModelError("all the sampled rows have the same time; pass --no-time")
        # Rows of one time stay together.
        shares = np.cumsum(sizes)[:-1] / len(self._ages)
        is_latest = self._ages <= distinct[np.abs(shares - 1 / count).argmin()]
        stretches = (self._ages * _STRETCHES).astype(np.uint8)
        folds = np.where(is_latest, 0, 1 + stretches % (count - 1)).astype(np.uint8)
        if before_gap := self.labels.before_gap:
            folds[~is_latest & (self._ages < before_gap(self._ages[is_latest].max()))] = UNUSED
            if not self.training_rows(folds, 0).any():
                raise ModelError("--gap is so long that no row is left to learn from before it")
        if self.labels.groups is None:
            return folds
        # A third of the groups judge, and the others' earlier rows are learned.
        is_judging = GroupSplit(self.labels).folds(3, seed) == 0
        folds[is_latest != is_judging] = UNUSED
        if not (folds == 0).any() or not self.training_rows(folds, 0).any():
            raise ModelError("there are too few groups to hold out both them and the latest rows")
        return folds

    def judging_folds(self, wanted: int) -> int:
        return 1

    def training_rows(self, folds: Array, held_out: int) -> Array:
        return np.asarray(super().training_rows(folds, held_out) & (folds != 0))

    def spare_fold(self, fold: int) -> int:
        return FOLDS if fold else UNUSED

    def latest_age(self, rows: Array) -> float:
        return float(self._ages[rows].min(initial=1))

    def without_drift(self, values: Array) -> Array:
        periods = (self._ages * _PERIODS).astype(np.int64)
        return without_bin_means(values, periods)

    def _related_order(self) -> Array:
        return self._ages if self.labels.groups is None else self.labels.groups

    def recentred(self, scores: Array, is_logistic: bool) -> Array:
        labels = self.labels
        targets = labels.target_matrix()
        if labels.is_regression:
            return np.asarray(scores + np.average(targets - scores, 0, labels.weights))
        if not is_logistic or labels.outputs > 1:
            return scores
        rate = np.average(targets > 0, 0, labels.weights).clip(1e-6, 1 - 1e-6)
        for _ in range(4):
            chances = (1 + np.tanh(scores / 2)) / 2
            mean = np.average(chances, 0, labels.weights).clip(1e-9, 1 - 1e-9)
            scores = scores + np.log(rate / (1 - rate) * (1 - mean) / mean).astype(np.float32)
        return scores

    def calibrated(self, slope: float) -> float:
        # Later rows may be less like the earlier ones than these are, but hardly more.
        return min(slope, 1.0)

    def span(self, timeline: Timeline | None, is_date: bool) -> tuple[str, ...]:
        if timeline is None:
            return ()
        return timeline.shown(self._ages.max(), is_date), timeline.shown(0, is_date)


def split_of(labels: Labels) -> Split:
    if labels.ages is not None:
        return TimeSplit(labels, labels.ages)
    if labels.groups is not None:
        return GroupSplit(labels)
    return Split(labels)


def describe_split(name: str, rows: str, group: str | None, span: tuple[str, ...] = ()) -> str:
    """Say which `rows` a split with this name has held out."""
    if name == TimeSplit.name:
        rows = f"the latest {rows}" + only_if(span, f" ({' to '.join(span)})")
    return rows + only_if(group, printable(f" with new values of {group!r}"))
