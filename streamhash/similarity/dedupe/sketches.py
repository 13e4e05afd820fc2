"""What is kept of each record while duplicates are sought: its bands' keys and its features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhash._support.display import printable
from streamhash._support.jit import Array, kernel
from streamhash._support.jit.simd import word_at
from streamhash._support.mixing import mix, mix_array
from streamhash.errors import InputError
from streamhash.features.planned.fields import Spelling, are_words, values_as
from streamhash.features.planned.rows import side_by_side
from streamhash.formats.cells import CellTable
from streamhash.formats.labels import label_number
from streamhash.formats.reading import Reading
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
from streamhash.similarity.densify import dense_shape, densified
from streamhash.store.view import View

_NO_VALUES = np.empty(0)
_FIXED = np.inf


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

    @classmethod
    def joined(cls, parts: Sequence["Features"]) -> "Features":
        indptr = offsets(np.concatenate([np.diff(part.rows.indptr) for part in parts]))
        ids, values = (np.concatenate([part.rows[i] for part in parts]) for i in (1, 2))
        return cls(RowArrays(indptr, ids, values), np.concatenate([part.codes for part in parts]))


class Sketch(NamedTuple):
    keys: Array  # (bands, rows), where the last band is all of a row's codes
    priorities: Array  # the higher of two duplicates is kept; NaN is an empty row, which stays
    features: Features

    @classmethod
    def joined(cls, parts: Sequence["Sketch"]) -> "Sketch":
        keys, priorities, features = zip(*parts, strict=True)
        return cls(np.hstack(keys), np.concatenate(priorities), Features.joined(features))


@dataclass(frozen=True)
class Comparison:
    """How records are compared, and which of two duplicates is kept."""

    hasher: MinHasher
    threshold: float
    keep: str = "first"  # or "longest" or "max"
    common: Array | None = None  # the ascending ids of the cells that many of a table's rows share
    has_store: bool = False

    @cached_property
    def bands(self) -> Bands:
        shape = dense_shape(self.hasher)
        return Bands(self.threshold, shape.k, shape.b)

    @property
    def weighs_values(self) -> bool:
        return wants_values(self.hasher) and not scheme_of(self.hasher).is_sparse

    def _sketch(self, codes: Codes, rows: RowArrays, priorities: Array, sizes: Array) -> Sketch:
        full = np.ascontiguousarray(densified(codes, self.hasher.b))
        _sum_codes(full.view(np.uint8), whole := np.empty(len(full), np.uint64))
        keys = np.vstack([self.bands.keys_of_codes(full), whole])
        features = Features(rows, full if self.has_store else np.empty((len(full), 0), full.dtype))
        return Sketch(keys, np.where(sizes > 0, priorities, np.nan), features)

    def stored_sketch(self, view: View) -> Sketch:
        """Sketch some of a store's rows, which are never dropped."""
        nothing = RowArrays(np.zeros(len(view) + 1, np.int64), np.empty(0, np.uint64), _NO_VALUES)
        return self._sketch(view.unpacked(), nothing, np.full(len(view), _FIXED), view.sizes)

    def _priorities(self, batch: Batch) -> Array:
        if self.keep == "first":
            return np.zeros(len(batch))
        if self.keep == "longest":
            lengths = batch.targets.text_lengths  # which LibSVM rows do not have
            return (np.diff(batch.indptr) if lengths is None else lengths).astype(float)
        return np.nan_to_num(_ordered_values(batch.targets), nan=-np.finfo(float).max)

    def sketcher(
        self, reading: Reading, is_fixed: bool
    ) -> Callable[[Batch], tuple[Sketch, Array | None]]:
        """Return one thread's function from a batch to its sketch and its rows' ids."""
        encoder = CpuEncoder(self.hasher)
        scaler = self.hasher.scaling and Scaler(self.hasher.scaling)

        def sketch(batch: Batch) -> tuple[Sketch, Array | None]:
            priorities = np.full(len(batch), _FIXED) if is_fixed else self._priorities(batch)
            if self.common is not None:
                batch = _with_common_cells_as_one(batch, self.common)
            codes, sizes = encoder.encode(batch)
            batch = scaler.apply(batch) if scaler else batch
            # A LibSVM parser uses its arrays again.
            indptr = batch.indptr.copy()
            ids = batch.ids.copy() if reading.is_libsvm else batch.ids
            values = np.ones(len(ids)) if batch.values is None else batch.values
            rows = RowArrays(indptr, ids, values.copy() if self.weighs_values else _NO_VALUES)
            if reading.plan and reading.is_table:  # whose ids come in any order
                rows = (
                    RowArrays(*sum_repeats(*rows))
                    if self.weighs_values
                    else RowArrays(*make_sets(indptr, ids), _NO_VALUES)
                )
            return self._sketch(codes, rows, priorities, sizes), batch.targets.ids

        return sketch


@kernel
def _sum_codes(codes: Array, sums: Array) -> None:
    for row in range(len(sums)):
        own, total = codes[row], np.uint64(0)
        for start in range(0, len(own) - 7, 8):
            total = mix(total) + word_at(own, start)
        for byte in own[len(own) // 8 * 8 :]:
            total = mix(total) + byte
        sums[row] = mix(total)


def _ordered_values(targets: Targets) -> Array:
    """Return a column's numbers, or its amounts or dates as numbers."""
    if targets.label_set_sizes is not None:
        raise InputError("--keep max: needs a number or a date in each record, and one has a list")
    if not targets.names:
        return targets.labels
    names = CellTable.of([(name.encode(), 0) for name in targets.names], len(targets.names), 1)
    amounts, by_month, by_day = (
        values_as(kind, names, np.zeros(1, np.int64), Spelling(day_first=order))[0]
        for kind, order in (("number", False), ("date", False), ("date", True))
    )
    values = np.where(are_words(amounts) & (by_month == by_day), by_day, amounts)
    if (unread := np.flatnonzero(are_words(values))).size:
        raise InputError(
            printable(
                "--keep max: needs numbers, or dates with the year first, and not "
                f"{targets.names[unread[0]][:60]!r}"
            )
        )
    known = dict(
        zip(map(label_number, targets.names), values.view(np.float64).tolist(), strict=True)
    )
    return np.array([known.get(label, label) for label in targets.labels.tolist()])


def _with_common_cells_as_one(batch: Batch, common: Array) -> Batch:
    """Replace a row's common cells by one feature, so that they cannot outvote the others."""
    is_common = np.isin(batch.ids, common)
    ends = np.append(np.uint64(0), np.cumsum(mix_array(batch.ids) * is_common))
    sums = np.diff(ends[batch.indptr])
    rest = RowArrays(offsets(~is_common)[batch.indptr], batch.ids[~is_common], _NO_VALUES)
    joint = RowArrays(offsets(sums != 0), mix_array(sums[sums != 0]), _NO_VALUES)
    return Batch.of(sum_repeated_hashes(side_by_side([rest, joint])), batch.targets)
