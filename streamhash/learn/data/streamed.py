"""Rows that are parsed as they are learned from, and whose classes are found on the way."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.threads import one_ahead
from streamhash.formats.delimited.parser import CutInQuotesError
from streamhash.formats.labels import (
    against_others,
    as_written,
    names_among,
    numbers_of,
    places_among,
    truth_aliases,
    with_aliases,
)
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.jobs.shuffling import CodedRows, ShuffledFiles
from streamhash.learn.data.expansion import make_expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.matrix import Expander, block_entries
from streamhash.learn.data.rows import Block
from streamhash.learn.data.task import timeline_of, warn_of_unlabelled
from streamhash.learn.settings import Settings
from streamhash.rows import Targets
from streamhash.sources.progress import names_of, tell_of_lines, total_stats
from streamhash.store.view import View

_THREADS_PER_HELPER = 3  # that expands rows ahead of the learner, while the others parse


class StoreNeededError(Exception):
    """Something that the sample did not show calls for a store after all. The message says what."""


class LabelReader:
    """Reads labels as a sample's were read. Classes that it lacked follow its own as they come."""

    def __init__(self, sampled: Labels, skips_unlabelled: bool) -> None:
        self.known, self._skips = replace(sampled, ages=None, groups=None), skips_unlabelled
        self._numbers = numbers_of(sampled.classes)
        self._aliases = truth_aliases(sampled.classes)
        self._names = set(sampled.classes.tolist() if sampled.classes.dtype.kind == "U" else ())

    def labelled(self, targets: Targets) -> Array | slice:
        """Return the rows to learn from."""
        known = self.known
        if known.multilabel:
            return slice(None)
        if targets.label_set_sizes is not None and targets.label_set_sizes.any():
            raise StoreNeededError("a row has several labels, and none of the sample had")
        if known.is_regression and targets.names:
            raise StoreNeededError("a label is no number, and all of the sample's were")
        if not (is_missing := np.isnan(targets.labels)).any():
            return slice(None)
        if not self._skips:
            raise StoreNeededError("a row has no label")
        return np.flatnonzero(~is_missing)

    def _members(self, labels: Array, names: tuple[str, ...]) -> Array:
        members = places_among(self._numbers, labels)
        if not len(new := np.unique(labels[members < 0])):
            return members
        self._names.update(names)
        self._numbers = np.append(self._numbers, new + 0.0)
        self.known = replace(
            self.known,
            classes=as_written(self._numbers, names_among(self._names)),
            counts=np.pad(self.known.counts, (0, len(new))),
        )
        return self._members(labels, ())

    def read(self, targets: Targets) -> Labels:
        """Return the labels of `labelled` rows. Their counts are those of all the rows so far."""
        known, count = self.known, len(targets.labels)
        if known.is_regression:
            members = (targets.labels - known.centre) / known.spread
            return replace(known, rows=count, members=members, weights=targets.weights)
        rows, labels = targets.memberships()
        members = self._members(with_aliases(labels, self._aliases), targets.names)
        weights = None if targets.weights is None else targets.weights[rows]
        counts = self.known.counts + np.bincount(members, weights, len(self._numbers))
        self.known = replace(
            self.known,
            rows=count,
            counts=counts,
            members=members,
            member_rows=rows if known.multilabel else None,
            weights=targets.weights,
        )
        return self.known


class StreamedRows:
    """The rows of some files, which are first known by a sample and an estimate of their `count`.

    `epoch` leaves out a fair share of the rows, which `reserve` gives afterwards.
    """

    def __init__(
        self, files: ShuffledFiles, sample: View, labels: Labels, count: int, settings: Settings
    ) -> None:
        self.files, self.sample, self.count = files, sample, count
        self.expansion = make_expansion(sample.hasher, sample.k, sample.b, None)
        self.row_length = sample.code_count() / len(sample)
        self.id_range: tuple[int, int] | None = None
        self.on_bytes: Callable[[int], object] = lambda count: None
        self._positive, self._timeline = settings.positive, timeline_of(sample, settings)
        skips = files.options.scan.skip_bad_lines or not sample.reading.is_libsvm
        self._label_reader = LabelReader(labels, skips)
        helpers = max(settings.threads // _THREADS_PER_HELPER, 1)
        self._expander = Expander(self.expansion, block_entries(settings.memory), helpers)
        self._shuffles_ahead = settings.threads > _THREADS_PER_HELPER

    @property
    def labels(self) -> Labels:
        return self._label_reader.known

    def _blocks(self, rows: CodedRows) -> Generator[Block]:
        if self._positive:
            rows = rows._replace(targets=against_others(rows.targets, self._positive))
        rows = rows.take(self._label_reader.labelled(rows.targets))
        labels = self._label_reader.read(rows.targets)
        if self._timeline and rows.targets.times is not None:
            labels = replace(labels, ages=self._timeline.ages(rows.targets.times))
        with closing(self._expander.blocks(rows.addresses)) as blocks:
            for places, block in blocks:
                yield Block(block, labels.take(np.arange(places.start, places.stop)))

    def epoch(self, number: int) -> Generator[Block]:
        try:
            with (
                closing(self.files.steps(number, self.on_bytes)) as steps,
                closing(one_ahead(steps) if self._shuffles_ahead else steps) as ready,
            ):
                for rows in ready:
                    yield from self._blocks(rows)
        except CutInQuotesError:
            raise StoreNeededError("quoted line breaks hide where its records begin") from None

    def reserve(self) -> Generator[Block]:
        return self._blocks(self.files.reserve)

    def finish(self) -> None:
        """Take the true count from the passes, and warn of what they have left out."""
        progress = self.files.source_progress
        stats = total_stats(progress)
        unlabelled = 0 if self.labels.multilabel else stats.unlabelled_rows
        tell_of_lines(progress)
        warn_of_featureless(progress)
        warn_of_unlabelled(names_of(progress), unlabelled)
        self.count = sum(each.rows for each in progress) - unlabelled
        self.id_range = stats.id_range
