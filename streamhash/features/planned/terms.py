"""From the values of fields to ids. A term is one field or a cross, and gives each row one id.

A number is first put into one of its column's fine bins. A coarser bin is a run of those.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import keep_scalar
from streamhash._support.mixing import GOLDEN, mix
from streamhash.features.planned.fields import Field, fields_of
from streamhash.features.values import column_ids
from streamhash.formats.columns import column_key
from streamhash.formats.plan import MOST_BINS, Column, Plan

WHOLE = 0
"""In place of a number of bins: the value itself."""
NO_BIN = 255
CROSS_BINS = (6, 20)
_CODE_BINS = (8,)
_TILE_ROWS = 64
_TERM_ROWS = 72  # no power of two, or the rows of a tile would crowd the same lines of the cache
_SHIFT = 16
_COUNTS = 2048  # smaller whole numbers, which logs are full of, have their bins looked up
_OTHER = _COUNTS  # in place of an index in the table of those: the bin must be searched for
_FEW_OTHERS = 12  # in a tile, which are searched for one by one

Term: TypeAlias = tuple[tuple[int, int], ...]
"""For each member, the place of its field and its number of bins."""


def _member(place: int, field: Field, bins: int) -> tuple[int, int]:
    """A category is always whole. A number is whole only if it repeats, or else at its finest."""
    if field.edges is None or (bins == WHOLE and field.repeats):
        return place, WHOLE
    return place, min(bins or MOST_BINS, len(field.edges) + 1)


def cross_terms(fields: Sequence[Field], places: Sequence[int]) -> list[Term]:
    """Return a cross's terms: with its numbers in few bins, in more, and whole if they repeat."""

    def finest(field: Field) -> int:
        is_date_part = field.name != field.column.name
        if field.repeats or field.column.is_crossed_whole or is_date_part:
            return WHOLE
        return CROSS_BINS[-1]

    terms = [
        tuple(_member(i, fields[i], WHOLE if fields[i].column.are_codes else bins) for i in places)
        for bins in CROSS_BINS
    ]
    terms.append(tuple(_member(i, fields[i], finest(fields[i])) for i in places))
    return list(dict.fromkeys(terms))


def terms_of(plan: Plan, fields: Sequence[Field]) -> list[Term]:
    """List a plan's terms. Among plain features, a number has just one, and it is whole."""
    terms: list[Term] = []
    for place, field in enumerate(fields):
        if plan.features == "plain" and field.column.kind == "number":
            terms.append(((place, WHOLE),))
            continue
        if not field.is_used:
            continue
        counts = (*(_CODE_BINS if field.column.are_codes else plan.bins), WHOLE)
        terms += dict.fromkeys((_member(place, field, bins),) for bins in counts)
    places = {field.key: place for place, field in enumerate(fields)}
    for cross in plan.crosses:
        terms += cross_terms(fields, sorted(places[column_key(name)] for name in cross))
    if plan.row_value:
        terms.append(tuple((place, WHOLE) for place in range(len(fields))))
    return terms


def category_ids(column: Column, keys: Array) -> Array:
    """Return the ids of the features that a category's keys give by themselves."""
    table = TermTable.of([((0, WHOLE),)], fields_of([column]))
    return table.ids(keys[None], np.full((1, len(keys)), NO_BIN, np.uint8))[:, 0]


def bin_range(field: Field, bins: int, fine: int) -> tuple[int, int]:
    """Return the first and the last of the fine bins that share a coarser one with `fine`."""
    coarse = np.arange(len(field.edges or ()) + 1) * _multiplier(field, bins) >> _SHIFT
    same = np.flatnonzero(coarse == coarse[fine])
    return int(same[0]), int(same[-1])


def _multiplier(field: Field, bins: int) -> int:
    return -(-(bins << _SHIFT) // (len(field.edges or ()) + 1))


@inline
def _search_bins(numbers: Array, edges: Array, bins: Array) -> None:
    """Search a tile of rows a step at a time, so that no comparison waits for another."""
    bins[:], step = 0, np.uint64(MOST_BINS // 2)
    while step:
        for row in range(len(bins)):
            is_above = edges[bins[row] + step - np.uint64(1)] <= numbers[row]
            bins[row] += step * np.uint64(is_above)
        step >>= np.uint64(1)
    for row in range(len(bins)):
        bins[row] |= NO_BIN * (numbers[row] != numbers[row])


@inline
def _look_up_counts(numbers: Array, known: Array, indices: Array, bins: Array) -> int:
    """Fill in the bins of small counts and empty numbers. Return how many rows are `_OTHER`."""
    others = 0
    for row in range(len(bins)):
        number = numbers[row] if numbers[row] == numbers[row] else -1.0
        count = np.int32(min(max(number, -1.0), _COUNTS - 1.0))
        is_other = (numbers[row] < 0) | (count != number)
        indices[row] = _OTHER if is_other else count + 1
        others += indices[row] == _OTHER
    if others <= _FEW_OTHERS:
        for row in range(np.uint64(len(bins))):
            bins[row] = known[indices[row]]
            keep_scalar()
    return others


class BinTable(NamedTuple):
    """One thread's finder of the fine bins of the fields that are numbers."""

    fields: Array  # their indices
    edges: Array  # (fields, MOST_BINS), padded with infinity
    known: Array  # (fields, 1 + _COUNTS): the bin of an empty number, and of the counts from 0 up
    indices: Array  # room for some rows' in that

    @classmethod
    def of(cls, fields: Sequence[Field]) -> "BinTable":
        binned = np.flatnonzero([field.edges is not None for field in fields])
        edges = np.full((len(binned), MOST_BINS), np.inf)
        known = np.full((len(binned), 1 + _COUNTS), NO_BIN, np.uint8)
        counts = np.arange(_COUNTS, dtype=np.float64)
        for number, index in enumerate(binned.tolist()):
            own = fields[index].edges or ()
            edges[number, : len(own)] = own
            known[number, 1:] = edges[number].searchsorted(counts, "right")
        return cls(binned, edges, known, np.empty(_TILE_ROWS, np.uint32))

    def bins(self, values: Array) -> Array:
        """Return the (fields, rows) bins. A category or an empty number has `NO_BIN`."""
        bins = np.full(values.shape, NO_BIN, np.uint8)
        find_bins(self, values, bins)
        return bins


@kernel
def find_bins(table: BinTable, values: Array, bins: Array) -> None:
    for number, field in enumerate(table.fields):
        edges = table.edges[number]
        for first in range(0, values.shape[1], _TILE_ROWS):
            numbers = values[field][first : first + _TILE_ROWS].view(np.float64)
            found = bins[field][first : first + _TILE_ROWS]
            others = _look_up_counts(numbers, table.known[number], table.indices, found)
            if others > _FEW_OTHERS:
                _search_bins(numbers, edges, found)
            elif others:
                for row in range(len(found)):
                    if table.indices[row] == _OTHER:
                        _search_bins(numbers[row : row + 1], edges, found[row : row + 1])


class TermTable(NamedTuple):
    """Terms as a kernel takes them. Term i has the members from `indptr[i]` to `indptr[i + 1]`."""

    indptr: Array
    places: Array
    multipliers: Array  # from a fine bin to a coarser one, or 0 for the value itself
    seeds: Array

    @classmethod
    def of(cls, terms: Sequence[Term], fields: Sequence[Field]) -> "TermTable":
        members = [member for term in terms for member in term]
        places = np.array([place for place, _ in members], np.int64)
        bins = np.array([count for _, count in members], np.uint64)
        return cls(
            np.cumsum([0, *map(len, terms)]),
            places,
            np.array([_multiplier(fields[place], count) for place, count in members], np.uint64),
            column_ids([fields[place].key for place, _ in members]) + bins * GOLDEN,
        )

    def ids(self, values: Array, bins: Array, rows: slice = slice(None)) -> Array:
        """Return the (rows, terms) ids of all the rows, or of a run of them."""
        start, stop, _ = rows.indices(values.shape[1])
        ids = np.empty((stop - start, len(self.indptr) - 1), np.uint64)
        tile = np.empty((ids.shape[1], min(len(ids), _TERM_ROWS) or 1), np.uint64)
        _term_ids(self, values, bins, start, tile, ids)
        return ids


@inline
def _add_member(
    terms: TermTable, member: Word, is_first: Word, whole: Array, fine: Array, ids: Array
) -> None:
    seed, multiplier = terms.seeds[member], np.uint32(terms.multipliers[member])
    if is_first and not multiplier:  # a category by itself, as most terms are
        for i in range(len(ids)):
            ids[i] = seed + whole[i]
        return
    for i in range(len(ids)):
        coarse = np.uint32(np.uint32(fine[i]) * multiplier) >> np.uint32(_SHIFT)
        code = whole[i] if (fine[i] == NO_BIN) | (multiplier == 0) else np.uint64(coarse)
        ids[i] = seed + code + (np.uint64(0) if is_first else mix(ids[i]))


@inline
def put_term_ids(
    terms: TermTable, term: int, values: Array, bins: Array, first: int, ids: Array
) -> None:
    """Fill in one term's ids, for as many rows from `first` on as there is room for."""
    for member in range(terms.indptr[term], terms.indptr[term + 1]):
        field, is_first = terms.places[member], member == terms.indptr[term]
        _add_member(terms, member, is_first, values[field][first:], bins[field][first:], ids)


@kernel
def _term_ids(
    terms: TermTable, values: Array, bins: Array, start: int, tile: Array, ids: Array
) -> None:
    """Fill in the (rows, terms) ids from `start` on, a term at a time in a (terms, rows) `tile`."""
    for first in range(0, len(ids), tile.shape[1]):
        count = min(tile.shape[1], len(ids) - first)
        for term in range(len(tile)):
            put_term_ids(terms, term, values, bins, start + first, tile[term][:count])
        for row in range(np.uint64(count)):
            found = ids[np.uint64(first) + row]
            for term in range(np.uint64(len(found))):
                found[term] = tile[term, row]
