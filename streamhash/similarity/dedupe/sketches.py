"""What is kept of each record while duplicates are sought: its bands' keys and its features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.jit.simd import word_at
from streamhash._support.mixing import GOLDEN, mix, mix_array
from streamhash.features.planned.categories import EMPTY_KEY
from streamhash.features.planned.rows import side_by_side
from streamhash.features.tokens import listed_grams, tokenise
from streamhash.formats.cells import LIST, joined_cells
from streamhash.formats.reading import Reading, parse_ngrams
from streamhash.hashing.encoder import Codes, CpuEncoder, wants_values
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.scaling import Scaler
from streamhash.hashing.schemes import scheme_of
from streamhash.rows import (
    Batch,
    RowArrays,
    Targets,
    make_sets,
    offsets,
    spans,
    sum_repeated_hashes,
    sum_repeats,
)
from streamhash.similarity.bands import Bands
from streamhash.similarity.dedupe.boilerplate import Boilerplate, CommonLine
from streamhash.similarity.dedupe.passages import NO_QUERY, PassageFinder, PassageIndex
from streamhash.similarity.densify import dense_shape, densified
from streamhash.store.view import View

_NO_VALUES = np.empty(0)
_FIXED = np.inf
_LONG_TEXT = 400  # bytes. Shorter ones are quickly sorted, and often have many candidates.

MARK = np.dtype(
    [("label", np.uint64), ("query", np.int32), ("share", np.float32), ("chat_bytes", np.uint32)]
)
"""A key for a row's label or else 0, the query that it contains, the share of that, and the size of
any lists of turns in it."""


class Features(NamedTuple):
    """Rows as they are compared: exactly by their ascending ids, or with a store's by codes."""

    rows: RowArrays
    codes: Array  # with no columns, unless there is a store to compare with

    def take(self, numbers: Array) -> "Features":
        indptr, ids, values = self.rows
        places = spans(indptr[numbers], sizes := indptr[numbers + 1] - indptr[numbers])
        return Features(
            RowArrays(offsets(sizes), ids[places], values[places] if len(values) else values),
            self.codes[numbers],
        )

    def as_sets(self, numbers: Array) -> tuple["Features", Array]:
        """Return some rows with their ids sorted and distinct, and their places among those."""
        distinct, places = np.unique(numbers, return_inverse=True)
        (indptr, ids, values), codes = self.take(distinct)
        return Features(RowArrays(*make_sets(indptr, ids), values), codes), places

    @classmethod
    def joined(cls, parts: Sequence["Features"]) -> "Features":
        indptr = offsets(np.concatenate([np.diff(part.rows.indptr) for part in parts]))
        ids, values = (np.concatenate([part.rows[i] for part in parts]) for i in (1, 2))
        return cls(RowArrays(indptr, ids, values), np.concatenate([part.codes for part in parts]))


class Seen(NamedTuple):
    """What some rows have had between them."""

    queries: Array = np.empty(0, np.int64)
    lines: Mapping[int, CommonLine] = {}  # of the commonest boilerplate, by their keys

    def joined(self, later: "Seen") -> "Seen":
        return Seen(np.union1d(self.queries, later.queries), {**later.lines, **self.lines})


class Sketch(NamedTuple):
    keys: Array  # (bands, rows), where the last band is all of a row's codes
    priorities: Array  # the higher of two duplicates is kept; NaN is a row that is not compared
    features: Features
    marks: Array  # a MARK for each row
    seen: Seen = Seen()

    @classmethod
    def joined(cls, parts: Sequence["Sketch"]) -> "Sketch":
        keys, priorities, features, marks, seen = zip(*parts, strict=True)
        return cls(
            np.hstack(keys),
            np.concatenate(priorities),
            Features.joined(features),
            np.concatenate(marks),
            reduce(Seen.joined, seen),
        )


def _no_marks(rows: int) -> Array:
    return np.full(rows, np.array((0, NO_QUERY, 0, 0), MARK))


def _no_features(rows: int) -> RowArrays:
    return RowArrays(np.zeros(rows + 1, np.int64), np.empty(0, np.uint64), _NO_VALUES)


@dataclass(frozen=True)
class Comparison:
    """How records are compared, and which of two duplicates is kept."""

    hasher: MinHasher
    threshold: float
    keep: str = "first"  # or "longest", "max" or "all"
    common: Array | None = None  # the ascending ids of the cells that many of a table's rows share
    has_store: bool = False
    texts: int = (
        0  # that are cut up here and compared one by one. An id's top bits say whose it is.
    )
    compares: bool = True  # or else only passages are looked for
    boilerplate: Boilerplate | None = None  # which is left out

    @cached_property
    def bands(self) -> Bands:
        shape = dense_shape(self.hasher)
        return Bands(self.threshold, shape.k, shape.b)

    @property
    def weighs_values(self) -> bool:
        return wants_values(self.hasher) and not scheme_of(self.hasher).is_sparse

    @property
    def is_unsorted(self) -> bool:
        """Whether rows may wait with their ids as they came, since few will be compared."""
        return bool(self.texts) and not self.weighs_values

    @property
    def priority_type(self) -> type[np.inexact[Any]]:
        """A column's values come as `features.ranks` gives them, in two parts."""
        return np.complex128 if self.keep == "max" else np.float64

    @property
    def text_bits(self) -> int:
        return max(self.texts - 1, 0).bit_length()

    def sketch(
        self, codes: Sequence[Codes], rows: RowArrays, priorities: Array, marks: Array
    ) -> Sketch:
        """Sketch rows from the codes of each of their texts.

        Each band has codes of every text, so a long one that many rows share cannot crowd a bucket.
        """
        full = [np.ascontiguousarray(densified(each, self.hasher.b)) for each in codes]
        whole = np.zeros(len(priorities), np.uint64)
        for number, each in enumerate(full):
            _sum_codes(each.view(np.uint8), whole)
            full[0][:, number :: len(full)] = each[:, number :: len(full)]
        keys = np.vstack([self.bands.keys_of_codes(full[0]), whole])
        kept_codes = full[0] if self.has_store else np.empty((len(whole), 0), full[0].dtype)
        return Sketch(
            keys, priorities.astype(self.priority_type), Features(rows, kept_codes), marks
        )

    def stored_sketch(self, view: View) -> Sketch:
        """Sketch some of a store's rows, which are never dropped."""
        priorities = np.where(view.sizes > 0, _FIXED, np.nan)
        return self.sketch(
            [view.unpacked()], _no_features(len(view)), priorities, _no_marks(len(view))
        )


class Sketcher:
    """One thread's function from a batch to its sketch and its rows' ids.

    Rows are `fixed` if the input is held against them, and then they are never dropped.
    """

    def __init__(
        self,
        comparison: Comparison,
        reading: Reading,
        is_fixed: bool,
        passages: PassageIndex | None,
    ) -> None:
        self._comparison, self._reading, self._is_fixed = comparison, reading, is_fixed
        self._encoder = CpuEncoder(comparison.hasher)
        self._scaler = comparison.hasher.scaling and Scaler(comparison.hasher.scaling)
        self._finder = passages and PassageFinder(passages, comparison.threshold)

    def __call__(self, batch: Batch) -> tuple[Sketch, Array | None]:
        marks, seen = self._marks(batch), Seen()
        if self._finder:
            seen = Seen(self._finder.take_found())
        if boilerplate := self._comparison.boilerplate:
            cells, lines = boilerplate.ignored_in(batch.targets.cells)
            batch = replace(batch, targets=replace(batch.targets, cells=cells))
            seen = seen._replace(lines=lines)
        return self._sketch(batch, marks)._replace(seen=seen), batch.targets.ids

    def _sketch(self, batch: Batch, marks: Array) -> Sketch:
        comparison, count = self._comparison, len(batch)
        if not comparison.compares:
            nothing = Features(_no_features(count), np.empty((count, 0), np.uint8))
            return Sketch(np.empty((0, count), np.uint64), np.full(count, np.nan), nothing, marks)
        texts = self._texts(batch)
        codes, sizes = zip(*map(self._encoder.encode, texts), strict=True)
        is_compared = (sum(sizes) > 0) & (marks["query"] == NO_QUERY)
        priorities = np.where(is_compared, self._priorities(batch), np.nan)
        rows = _numbered(list(map(self._features, texts)), comparison.text_bits)
        return comparison.sketch(codes, rows, priorities, marks)

    def _marks(self, batch: Batch) -> Array:
        marks, cells = _no_marks(len(batch)), batch.targets.cells
        marks["label"] = _label_keys(batch.targets, self._reading)
        if self._comparison.texts:
            marks["chat_bytes"] = ((cells.stops - cells.starts) * (cells.forms == LIST)).sum(axis=1)
        if self._finder:
            texts = batch.targets.strings or joined_cells(cells, np.arange(cells.starts.shape[1]))
            marks["query"], marks["share"] = self._finder.find(texts)
        return marks

    def _texts(self, batch: Batch) -> list[Batch]:
        """Return the parts of some rows that are compared one by one."""
        comparison = self._comparison
        if comparison.common is not None:
            return [_with_common_cells_as_one(batch, comparison.common)]
        if not comparison.texts:
            return [batch]
        cells = batch.targets.cells
        columns = map(cells.column, range(comparison.texts))
        grams = parse_ngrams(self._reading.tokens)
        are_long = (cells.stops - cells.starts).sum() > _LONG_TEXT * len(batch)
        cut_up = listed_grams if comparison.is_unsorted and are_long else tokenise
        return [Batch.of(cut_up(column, grams), batch.targets) for column in columns]

    def _priorities(self, batch: Batch) -> Array:
        keep, cells = self._comparison.keep, batch.targets.cells
        if self._is_fixed:
            return np.full(len(batch), _FIXED)
        if keep == "longest":  # LibSVM rows have no cells
            return np.asarray(
                (cells.stops - cells.starts).sum(axis=1) if cells else np.diff(batch.indptr)
            )
        if keep == "max":
            return np.where(np.isnan(batch.labels), -np.finfo(float).max, batch.labels)
        return np.zeros(len(batch))

    def _features(self, batch: Batch) -> RowArrays:
        reading, weighs_values = self._reading, self._comparison.weighs_values
        batch = self._scaler.apply(batch) if self._scaler else batch
        # A LibSVM parser uses its arrays again.
        indptr = batch.indptr.copy()
        ids = batch.ids.copy() if reading.is_libsvm else batch.ids
        values = _NO_VALUES
        if weighs_values:
            values = np.ones(len(ids)) if batch.values is None else batch.values.copy()
        if not (reading.plan and reading.is_table):
            return RowArrays(indptr, ids, values)
        if weighs_values:  # a plan's ids come in any order
            return RowArrays(*sum_repeats(indptr, ids, values))
        return RowArrays(*make_sets(indptr, ids), values)


def _numbered(texts: list[RowArrays], bits: int) -> RowArrays:
    """Join the features of several texts, with each text's number in the top bits of its ids."""
    if len(texts) == 1:
        return texts[0]
    rows = side_by_side(
        [
            each._replace(ids=each.ids >> np.uint64(bits) | np.uint64(number << (64 - bits)))
            for number, each in enumerate(texts)
        ]
    )
    return rows if any(len(each.values) for each in texts) else rows._replace(values=_NO_VALUES)


def _label_keys(targets: Targets, reading: Reading) -> Array:
    """Return a key for each row's label or labels, or 0 if it has none."""
    if targets.groups is not None:
        keys = targets.groups.view(np.uint64)
        return np.where(keys == EMPTY_KEY, 0, mix_array(keys) | np.uint64(1))
    keys = np.zeros(len(targets.labels), np.uint64)
    if reading.label is None or reading.format == "vw":  # or else it is the column to keep by
        rows, labels = targets.memberships()
        np.add.at(keys, rows, mix_array((labels + 0.0).view(np.uint64) + GOLDEN))
    return keys


@kernel
def _sum_codes(codes: Array, sums: Array) -> None:
    """Mix the (rows, bytes) codes into each row's sum."""
    for row in range(len(sums)):
        row_codes, total = codes[row], sums[row]
        for start in range(0, len(row_codes) - 7, 8):
            total = mix(total) + word_at(row_codes, start)
        for byte in row_codes[len(row_codes) // 8 * 8 :]:
            total = mix(total) + byte
        sums[row] = mix(total)


def _with_common_cells_as_one(batch: Batch, common: Array) -> Batch:
    """Replace a row's common cells by one feature, so that they cannot outvote the others."""
    is_common = np.isin(batch.ids, common)
    ends = np.append(np.uint64(0), np.cumsum(mix_array(batch.ids) * is_common))
    sums = np.diff(ends[batch.indptr])
    rest = RowArrays(offsets(~is_common)[batch.indptr], batch.ids[~is_common], _NO_VALUES)
    joint = RowArrays(offsets(sums != 0), mix_array(sums[sums != 0]), _NO_VALUES)
    return Batch.of(sum_repeated_hashes(side_by_side([rest, joint])), batch.targets)
