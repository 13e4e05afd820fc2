"""Rows in memory: what the parser makes and the hasher takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from streamhash._support.jit import Array, inline, kernel
from streamhash._support.jit.simd import lanes_of, load, repeat, store

NO_QID = -(2**63)
_RANKED_ROW, _PLACE_BITS = 256, 8  # up to here, hashes are sorted by counting the smaller ones
_SHORT_ROW = 48  # up to here, an insertion sort beats a call to NumPy
_ROW_COLUMNS = ("labels", "qids", "weights", "ids", "times", "groups", "fields")  # of Targets


@dataclass(frozen=True)
class Targets:
    """What is known of some rows besides their features.

    A row with several labels has NaN in `labels`, their number in `label_set_sizes`, and the labels
    themselves next in `label_set_values`. What no row has is None. A label that is a name is a
    number here too, which follows from the name: see `formats.labels`.
    """

    labels: Array
    qids: Array | None = None
    label_set_sizes: Array | None = None
    label_set_values: Array | None = None
    weights: Array | None = None
    ids: Array | None = None  # strings
    names: tuple[str, ...] = ()  # those among the labels, and perhaps more
    times: Array | None = None  # in seconds since 1970 or any other unit, and NaN where unknown
    groups: Array | None = None  # a key for each row's group
    cells: Any = None  # a CellTable of the features, where a job asks for it
    strings: Any = None  # Cells with all the strings of each record, likewise
    fields: Array | None = None  # the (rows, fields) values of a planned table, in place of its ids

    @classmethod
    def from_label_sets(cls, label_sets: Sequence[Sequence[float]]) -> Self:
        labels = np.array([row[0] if len(row) == 1 else np.nan for row in label_sets], np.float64)
        sizes = np.array([len(row) if len(row) > 1 else 0 for row in label_sets], np.int64)
        if not sizes.any():
            return cls(labels)
        values = [label for row in label_sets if len(row) > 1 for label in row]
        return cls(labels, None, sizes, np.array(values, np.float64))

    @classmethod
    def joined(cls, parts: Sequence["Targets"]) -> Self:
        """Concatenate all that is learned from. Query ids and row ids are left out."""

        def column(name: str, default: float) -> Array | None:
            arrays = [getattr(part, name) for part in parts]
            if all(each is None for each in arrays):
                return None
            return np.concatenate(
                [
                    np.full(len(part.labels), default) if each is None else each
                    for part, each in zip(parts, arrays, strict=True)
                ]
            )

        sets = [part.label_set_values for part in parts if part.label_set_values is not None]
        return cls(
            np.concatenate([np.empty(0), *(part.labels for part in parts)]),
            label_set_sizes=column("label_set_sizes", 0),
            label_set_values=np.concatenate(sets) if sets else None,
            weights=column("weights", 1.0),
            times=column("times", np.nan),
            groups=column("groups", 0),
            names=tuple(dict.fromkeys(name for part in parts for name in part.names)),
        )

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that are present, by the names and in the form that a store has."""
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        if self.ids is not None:
            raw = [text.encode("utf-8", "replace") for text in arrays.pop("ids")]
            arrays["id_sizes"] = np.array(list(map(len, raw)), np.int64)
            arrays["id_bytes"] = np.frombuffer(b"".join(raw), np.uint8)
        return arrays

    @property
    def are_labelled(self) -> Array:
        """For each row, whether it has any label."""
        if self.label_set_sizes is None:
            return np.asarray(~np.isnan(self.labels))
        return np.asarray(~np.isnan(self.labels) | (self.label_set_sizes > 0))

    def memberships(self) -> tuple[Array, Array]:
        """Every label of every row as (rows, labels), in the order of the input."""
        single = ~np.isnan(self.labels)
        if self.label_set_sizes is None:
            return np.flatnonzero(single), self.labels[single]
        rows = np.repeat(np.arange(len(single)), self.label_set_sizes + single)
        labels = self.labels[rows]
        labels[~single[rows]] = self.label_set_values
        return rows, labels

    def label_sets(self, written: Array | None = None) -> list[tuple[Any, ...]]:
        """Return each row's labels as a tuple. `written` replaces the labels of `memberships`."""
        rows, labels = self.memberships()
        bounds = np.searchsorted(rows, np.arange(len(self.labels) + 1)).tolist()
        flat = (labels if written is None else written).tolist()
        return [tuple(flat[bounds[row] : bounds[row + 1]]) for row in range(len(self.labels))]

    def take(self, rows: Array | slice) -> "Targets":
        columns = {name: getattr(self, name) for name in _ROW_COLUMNS}
        taken = replace(
            self, **{name: each[rows] for name, each in columns.items() if each is not None}
        )
        if self.cells:
            taken = replace(taken, cells=self.cells.take(rows))
        if self.label_set_sizes is None or self.label_set_values is None:
            return taken
        sizes = self.label_set_sizes[rows]
        starts = (np.cumsum(self.label_set_sizes) - self.label_set_sizes)[rows]
        values = self.label_set_values[spans(starts, sizes)]
        return replace(taken, label_set_sizes=sizes, label_set_values=values)


@dataclass(frozen=True)
class Batch:
    """Rows in CSR form: row i has the distinct `ids[indptr[i]:indptr[i + 1]]`.

    They ascend, except for a table's binned features.
    """

    indptr: Array
    ids: Array
    values: Array | None
    targets: Targets

    @classmethod
    def of(cls, rows: "RowArrays", targets: Targets) -> Self:
        has_values = len(rows.values) or not len(rows.ids)
        return cls(rows.indptr, rows.ids, rows.values if has_values else None, targets)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Pickles of the first release call the last field `_targets`."""
        vars(self).update({name.lstrip("_"): value for name, value in state.items()})

    def __len__(self) -> int:
        return len(self.indptr) - 1

    @property
    def labels(self) -> Array:
        """Each row's label, or NaN if it has none or several."""
        return self.targets.labels

    @property
    def label_sets(self) -> list[tuple[float, ...]]:
        """All the labels of each row."""
        return self.targets.label_sets()

    @property
    def qids(self) -> Array | None:
        """Query ids if any row has one, with -2**63 for the rows that have none."""
        return self.targets.qids

    @property
    def weights(self) -> Array | None:
        """Each row's weight, if they were read with `label_weights`."""
        return self.targets.weights

    def take(self, rows: Array) -> "Batch":
        sizes = np.diff(self.indptr)[rows]
        places = spans(self.indptr[rows], sizes)
        values = None if self.values is None else self.values[places]
        return Batch(offsets(sizes), self.ids[places], values, self.targets.take(rows))


class RowArrays(NamedTuple):
    """Rows in CSR form, as kernels take them. `values` is empty where they are all 1."""

    indptr: Array
    ids: Array
    values: Array

    @classmethod
    def with_room(cls, rows: int, entries: int) -> "RowArrays":
        return cls(np.zeros(rows + 1, np.int64), np.empty(entries, np.uint64), np.empty(entries))


NO_ROWS = Batch(np.zeros(1, np.int64), np.empty(0, np.uint64), None, Targets(np.empty(0)))


def joined(batches: Sequence[Batch]) -> Batch:
    """Concatenate batches, with values. Query ids are left out."""
    sizes = np.concatenate([np.empty(0, np.int64), *(np.diff(batch.indptr) for batch in batches)])
    return Batch(
        offsets(sizes),
        np.concatenate([NO_ROWS.ids, *(batch.ids for batch in batches)]),
        np.concatenate(
            [
                np.empty(0),
                *(
                    np.ones(len(each.ids)) if each.values is None else each.values
                    for each in batches
                ),
            ]
        ),
        Targets.joined([batch.targets for batch in batches]),
    )


def batch_parts(batch: Batch, rows: int) -> Iterator[Batch]:
    """Yield the batch in parts of so many rows."""
    for start in range(0, len(batch), rows):
        bounds = batch.indptr[start : start + rows + 1]
        targets = batch.targets.take(slice(start, start + rows))
        entries = slice(bounds[0], bounds[-1])
        values = None if batch.values is None else batch.values[entries]
        yield Batch(bounds - bounds[0], batch.ids[entries], values, targets)


def spans(starts: Array, sizes: Array) -> Array:
    """Concatenate the ranges from each `start` to `start + size`."""
    return np.asarray(np.repeat(starts - offsets(sizes)[:-1], sizes) + np.arange(sizes.sum()))


def offsets(sizes: Array | Sequence[int]) -> Array:
    """The `indptr` of rows with these sizes."""
    return np.concatenate(([0], np.cumsum(sizes, dtype=np.int64)))


@inline
def _ascends(ids: Array) -> bool:
    following, descents = ids[1:], 0
    for i in range(len(following)):
        descents += following[i] <= ids[i]
    return descents == 0


@kernel
def _mark_unsorted(indptr: Array, ids: Array, unsorted: Array) -> None:
    for row in range(len(unsorted)):
        unsorted[row] = not _ascends(ids[indptr[row] : indptr[row + 1]])


@kernel
def _finish_sets(indptr: Array, ids: Array) -> None:
    """Insertion-sort each row, which is quick on short and on sorted rows, and drop repeats."""
    start = kept = 0
    for row in range(len(indptr) - 1):
        for i in range(start, indptr[row + 1]):
            feature, place = ids[i], i
            while place > start and ids[place - 1] > feature:
                ids[place] = ids[place - 1]
                place -= 1
            ids[place] = feature
        first = kept
        for i in range(start, indptr[row + 1]):
            if kept == first or ids[i] != ids[kept - 1]:
                ids[kept] = ids[i]
                kept += 1
        start, indptr[row + 1] = indptr[row + 1], kept


def unsorted_rows(indptr: Array, ids: Array) -> Array:
    """Which rows' ids are not strictly ascending."""
    unsorted = np.empty(len(indptr) - 1, np.bool_)
    _mark_unsorted(indptr, ids, unsorted)
    return unsorted


def make_sets(indptr: Array, ids: Array) -> tuple[Array, Array]:
    """Sort each row and drop its repeats, in place."""
    for row in np.flatnonzero(unsorted_rows(indptr, ids) & (np.diff(indptr) > _SHORT_ROW)):
        ids[indptr[row] : indptr[row + 1]].sort()
    _finish_sets(indptr, ids)
    return indptr, ids[: indptr[-1]]


@inline
def _permute(words: Array, order: Array, copy: Array) -> None:
    for i in range(len(words)):
        copy[i] = words[order[i]]
    for i in range(len(words)):
        words[i] = copy[i]


@kernel
def sum_repeats_in_place(
    indptr: Array, ids: Array, values: Array, is_long: Array, order: Array, copy: Array
) -> None:
    """Sort each row and add up the values of its repeated ids.

    `order` has, in the place of each long row, its sorting permutation. `copy` is scratch.
    """
    start = kept = 0
    for row in range(len(indptr) - 1):
        stop, first = indptr[row + 1], kept
        if kept == start and _ascends(ids[start:stop]):
            start = kept = stop
            continue
        if is_long[row]:
            _permute(ids[start:stop], order[start:stop], copy)
            _permute(values[start:stop].view(np.uint64), order[start:stop], copy)
        for i in range(start, stop):  # an insertion sort, which a sorted row passes quickly
            feature, value, place = ids[i], values[i], kept
            while place > first and ids[place - 1] > feature:
                place -= 1
            if place > first and ids[place - 1] == feature:
                values[place - 1] += value
                continue
            for j in range(kept, place, -1):
                ids[j], values[j] = ids[j - 1], values[j - 1]
            ids[place], values[place] = feature, value
            kept += 1
        start, indptr[row + 1] = stop, kept


def sum_repeats(
    indptr: Array, ids: Array, values: Array, short_row: int = _SHORT_ROW
) -> tuple[Array, Array, Array]:
    """Sort each row and add up the values of a repeated id in the order given, in place."""
    sizes = np.diff(indptr)
    order = np.empty(len(ids), np.int64)
    is_long = sizes > short_row
    for row in np.flatnonzero(is_long):
        members = slice(indptr[row], indptr[row + 1])
        order[members] = _stable_order(ids[members])
    sum_repeats_in_place(
        indptr, ids, values, is_long, order, np.empty(sizes.max(initial=0), np.uint64)
    )
    return indptr, ids[: indptr[-1]], values[: indptr[-1]]


@kernel
def _nearly_sort(rows: RowArrays, keys: Array, ranks: Array, ids: Array, values: Array) -> None:
    """Order each short row by the top bits of its ids, with no branch that depends on them."""
    for row in range(len(rows.indptr) - 1):
        start = np.uint64(rows.indptr[row])
        size = np.uint64(rows.indptr[row + 1] - rows.indptr[row])
        if size > _RANKED_ROW:
            continue
        for i in range(size):
            ids[i], values[i] = rows.ids[start + i], rows.values[start + i]
            keys[i] = ids[i] >> (33 + _PLACE_BITS) << _PLACE_BITS | i
        for first in range(0, np.int64(size), lanes_of(keys)):
            ranked, smaller = load(keys, first), repeat(keys, 0)
            for i in range(size):
                smaller = smaller + ((repeat(keys, keys[i]) - ranked) >> 31)
            store(ranks, first, smaller)
        for i in range(size):
            rows.ids[start + ranks[i]], rows.values[start + ranks[i]] = ids[i], values[i]


def sum_repeated_hashes(rows: RowArrays) -> RowArrays:
    """Do what `sum_repeats` does, more quickly if the ids are spread evenly over all 64 bits."""
    keys, ranks = np.zeros((2, _RANKED_ROW), np.uint32)
    _nearly_sort(rows, keys, ranks, np.empty(_RANKED_ROW, np.uint64), np.empty(_RANKED_ROW))
    return RowArrays(*sum_repeats(*rows, _RANKED_ROW))


def _stable_order(ids: Array) -> Array:
    """Return the stable sorting permutation, by the quicker unstable sort if there is no tie."""
    order = ids.argsort()
    ranked = ids[order]
    return ids.argsort(kind="stable") if (ranked[1:] == ranked[:-1]).any() else order
