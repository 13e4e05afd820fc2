"""The rows that a model learns from, in blocks: from a store, or as files are parsed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters
from streamhash._support.threads import map_ahead, one_ahead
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
from streamhash.jobs.pipeline import JobOptions
from streamhash.jobs.scan.row_stats import warn_of_featureless
from streamhash.jobs.shuffling import CodedRows, InterleavedFiles, ShuffledFiles
from streamhash.jobs.tiles import LANES, suits_tiles, term_codes
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import (
    BLOCK_ENTRIES,
    Expander,
    Expansion,
    RowBlock,
    block_entries,
    make_expansion,
)
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import timeline_of, warn_of_unlabelled
from streamhash.learn.data.tiles import TileBlock, tile_block
from streamhash.learn.settings import Settings
from streamhash.rows import Targets
from streamhash.sources.progress import names_of, tell_of_lines, total_stats
from streamhash.sources.source import Source
from streamhash.store.loaders import RowLoader, RowLoaders, shuffled
from streamhash.store.view import View

_RESERVE_SHARE, _RESERVE_ROWS, _RESERVE_ENTRIES = 1 / 16, 130_000, 6_000_000
_THREADS_PER_HELPER = 3  # that expands rows ahead of the learner, while the others parse


def reserve_share(like: View, rows: int, memory: int) -> float:
    """Return the share of so many rows to set aside, to be learned last."""
    row_length = like.code_count() / len(like)
    affordable = min(_RESERVE_ENTRIES, memory // 64) / max(row_length, 1)
    return min(_RESERVE_SHARE, min(_RESERVE_ROWS, affordable) / rows)


def outside_reserve(view: View, seed: int, memory: int) -> Array:
    """Tell which of a view's rows are not set aside."""
    draws = parameters(seed, Stream.ROW_ORDER, len(view))
    return np.asarray(draws >= reserve_share(view, len(view), memory) * 2**64)


class LabelledSample(NamedTuple):
    """The rows that settings are chosen by: all of a store's, or some from all over the files."""

    view: View
    labels: Labels
    total_rows: int  # of the input, or an estimate
    is_whole: bool = True


class LabelledBlock(NamedTuple):
    """Some expanded rows and their labels. It is valid until the next block is asked for."""

    features: RowBlock
    labels: Labels

    @property
    def rows(self) -> int:
        return self.labels.rows

    @property
    def known(self) -> Labels:
        return self.labels

    @property
    def has_ages(self) -> bool:
        return self.labels.ages is not None

    @property
    def columns(self) -> Array:
        return self.features.columns[: self.features.indptr[-1]]


class Rows(Protocol):
    """All that a pass needs of its rows."""

    @property
    def labels(self) -> Labels:
        """The classes that are known so far, and how common they are."""

    @property
    def expansion(self) -> Expansion: ...

    @property
    def columns(self) -> ColumnSet | None:
        """Those by whose ranks the blocks number their columns, unless they keep their own."""

    @property
    def row_length(self) -> float:
        """The mean number of codes or entries."""

    def epoch(self, number: int) -> Generator[Any]:
        """Yield the blocks of the pass with this number, from 1, in a random order."""

    def reserve(self) -> Generator[Any]:
        """Yield the blocks that the passes have left out, which are a fair sample of the rows."""


@dataclass(frozen=True)
class StoredRows:
    """A view's rows, which can also be read in any other order."""

    view: View
    labels: Labels
    expansion: Expansion
    row_length: float
    loaders: RowLoaders
    seed: int
    columns: ColumnSet | None = None  # to which the expansion is restricted
    wanted: Array | None = None  # the rows of a pass, unless it has them all
    has_reserve: bool = False  # of all the other rows
    reader: tuple[RowLoader, Expander] | None = None
    may_tile: bool = False  # they are so many that steps on 16 at a time lose nothing

    @classmethod
    def of(cls, view: View, labels: Labels, expansion: Expansion, seed: int) -> "StoredRows":
        return cls(view, labels, expansion, view.code_count() / len(view), RowLoaders(view), seed)

    @property
    def count(self) -> int:
        return len(self.view)

    @property
    def id_range(self) -> tuple[int, int] | None:
        return self.view.id_range

    def within(self, columns: ColumnSet | None) -> "StoredRows":
        return replace(self, expansion=self.expansion.within(columns), columns=columns)

    def scaled(self, scales: Array) -> "StoredRows":
        return replace(self, expansion=self.expansion.scaled(scales))

    def only(self, wanted: Array) -> "StoredRows":
        return replace(self, wanted=wanted)

    def with_reserve(self, memory: int) -> "StoredRows":
        return replace(self, wanted=outside_reserve(self.view, self.seed, memory), has_reserve=True)

    def read_by(self, loader: RowLoader, memory: int, threads: int = 1) -> "StoredRows":
        """Return the rows with what one thread needs to make passes over them."""
        expander = Expander(self.expansion, block_entries(memory), threads)
        return replace(self, reader=(loader, expander))

    @cached_property
    def term_codes(self) -> Array | None:
        """The bytes of the terms' values, if the rows are learned as tiles."""
        view, expansion = self.view, self.expansion
        is_as_stored = (view.k, view.b) == (view.hasher.k, view.hasher.b)
        is_only_ranked = len(expansion.known) and not (expansion.bins or len(expansion.scales))
        if not (self.may_tile and is_as_stored and is_only_ranked and self.labels.outputs == 1):
            return None
        if not (view.reading.plan and suits_tiles(view.reading, view.hasher)):
            return None
        return term_codes(view.reading.plan)

    def _blocks(self, wanted: Array, number: int) -> Generator[LabelledBlock | TileBlock]:
        assert self.reader
        loader, expander = self.reader
        codes = self.term_codes
        for rows, addresses in shuffled(loader, wanted, self.seed, number):
            if codes is None:
                with closing(expander.blocks(addresses)) as blocks:
                    for part, block in blocks:
                        yield LabelledBlock(block, self.labels.take(rows[part]))
            else:
                yield from self._tile_blocks(rows, addresses, codes, expander)

    def tiles_in_order(self, wanted: Array) -> list[TileBlock]:
        """Return some rows of a sample as tiles, in the order of their numbers."""
        assert self.reader
        assert self.term_codes is not None
        loader, expander = self.reader
        ((rows, addresses),) = loader.blocks(wanted, 0)
        return list(self._tile_blocks(rows, addresses, self.term_codes, expander))

    def _tile_blocks(
        self, rows: Array, addresses: Array, codes: Array, expander: Expander
    ) -> Generator[TileBlock]:
        size = max(expander.entries // (len(codes) * LANES), 1) * LANES

        def block(first: int) -> TileBlock:
            part = slice(first, first + size)
            return tile_block(self.expansion, addresses[part], self.labels.take(rows[part]), codes)

        return map_ahead(block, range(0, len(rows), size), expander.threads, expander.threads)

    def epoch(self, number: int) -> Generator[LabelledBlock | TileBlock]:
        if self.wanted is None:
            return self._blocks(np.ones(self.count, np.bool_), number)
        return self._blocks(self.wanted, number)

    def reserve(self) -> Generator[LabelledBlock | TileBlock]:
        if self.has_reserve and self.wanted is not None and not self.wanted.all():
            yield from self._blocks(~self.wanted, 0)

    def expanded(self, wanted: Array) -> list[tuple[Array, RowBlock]]:
        """Expand some rows once, in one random order. Return their numbers beside each block."""
        ((rows, addresses),) = shuffled(self.loaders.factory(None)(), wanted, self.seed, 1)
        expander = Expander(self.expansion, min(BLOCK_ENTRIES, self.view.code_count()))
        return [(rows[part], block) for part, block in expander.copied_blocks(addresses)]


class StoreNeededError(Exception):
    """Something that the sample did not show calls for a store after all. The message says what."""


class LabelReader:
    """Reads labels as a sample's were read. Classes that it lacked follow its own as they come."""

    def __init__(self, sampled: Labels, skips_unlabelled: bool) -> None:
        self.known = replace(sampled, ages=None, groups=None)
        self._skips = skips_unlabelled
        self._numbers = numbers_of(sampled.classes)
        self._aliases = truth_aliases(sampled.classes)
        self._names = {label for label in sampled.classes.tolist() if isinstance(label, str)}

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
        if members.min(initial=0) >= 0:
            return members
        new = np.unique(labels[members < 0])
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
        rows: Array | slice = slice(None)
        labels = targets.labels
        if known.multilabel:
            rows, labels = targets.memberships()
        if targets.names or self._names:
            labels = with_aliases(labels, self._aliases)
        members = self._members(labels, targets.names)
        weights = None if targets.weights is None else targets.weights[rows]
        counts = self.known.counts + np.bincount(members, weights, len(self._numbers))
        self.known = replace(
            self.known,
            rows=count,
            counts=counts,
            members=members,
            member_rows=None if isinstance(rows, slice) else rows,
            weights=targets.weights,
        )
        return self.known


class StreamedRows(ABC):
    """The rows of some files, which are first known by a sample and an estimate of their number.

    `epoch` leaves out a fair share of the rows, which `reserve` gives afterwards.
    """

    def __init__(
        self, files: InterleavedFiles[Any], sample: LabelledSample, settings: Settings
    ) -> None:
        self.files = files
        self.view = view = sample.view
        self.count = sample.total_rows
        self.expansion = make_expansion(view.hasher, view.k, view.b, None)
        self.row_length = view.code_count() / len(view)
        self.columns: ColumnSet | None = None
        self.id_range: tuple[int, int] | None = None
        self.on_bytes: Callable[[int], object] = lambda count: None
        self._positive = settings.positive
        self._timeline = timeline_of(view, settings)
        skips = files.options.scan.skip_bad_lines or not view.reading.is_libsvm
        self._label_reader = LabelReader(sample.labels, skips)

    @property
    def labels(self) -> Labels:
        return self._label_reader.known

    def _labelled(self, targets: Targets) -> tuple[Array | slice, Labels]:
        """Return the rows to learn from, and their labels."""
        if self._positive:
            targets = against_others(targets, self._positive)
        rows = self._label_reader.labelled(targets)
        if not isinstance(rows, slice):
            targets = targets.take(rows)
        labels = self._label_reader.read(targets)
        if self._timeline and targets.times is not None:
            labels = replace(labels, ages=self._timeline.ages(targets.times))
        return rows, labels

    @abstractmethod
    def _pass(self, number: int) -> Generator[Any]: ...

    @abstractmethod
    def reserve(self) -> Generator[Any]: ...

    def epoch(self, number: int) -> Generator[Any]:
        try:
            yield from self._pass(number)
        except CutInQuotesError:
            raise StoreNeededError("quoted line breaks hide where its records begin") from None

    def finish(self) -> None:
        """Take the true count from the passes, and warn of what they have left out."""
        progress = self.files.source_progress
        stats = total_stats(progress)
        unlabelled = 0 if self.labels.multilabel else stats.unlabelled_rows
        if not self.files.options.scan.is_sample:
            tell_of_lines(progress)
            warn_of_featureless(progress)
        warn_of_unlabelled(names_of(progress), unlabelled)
        self.count = sum(each.rows for each in progress) - unlabelled
        self.id_range = stats.id_range


class ShuffledRows(StreamedRows):
    """Streamed rows of any length."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: JobOptions,
        sample: LabelledSample,
        settings: Settings,
    ) -> None:
        self._files = ShuffledFiles(
            sources,
            sample.view.hasher,
            options,
            seed=settings.seed,
            memory=settings.memory,
            reserve_share=reserve_share(sample.view, sample.total_rows, settings.memory),
        )
        super().__init__(self._files, sample, settings)
        helpers = max(settings.threads // _THREADS_PER_HELPER, 1)
        self._expander = Expander(self.expansion, block_entries(settings.memory), helpers)
        self._shuffles_ahead = settings.threads > _THREADS_PER_HELPER

    def _blocks(self, rows: CodedRows) -> Generator[LabelledBlock]:
        labelled, labels = self._labelled(rows.targets)
        with closing(self._expander.blocks(rows.addresses[labelled])) as blocks:
            for part, block in blocks:
                yield LabelledBlock(block, labels.take(np.arange(part.start, part.stop)))

    def _pass(self, number: int) -> Generator[LabelledBlock]:
        with (
            closing(self._files.steps(number, self.on_bytes)) as steps,
            closing(one_ahead(steps) if self._shuffles_ahead else steps) as ready,
        ):
            for rows in ready:
                yield from self._blocks(rows)

    def reserve(self) -> Generator[LabelledBlock]:
        return self._blocks(self._files.reserve)
