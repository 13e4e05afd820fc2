"""From a table's cells to the features that its plan gives them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from streamhash._support.jit import Array
from streamhash.features.planned.collections import collection_rows
from streamhash.features.planned.fields import SOUND, Field, FieldReader, Spelling, fields_of
from streamhash.features.planned.terms import WHOLE, BinTable, TermTable, terms_of
from streamhash.features.table import OddCells, TableRows
from streamhash.features.values import column_ids
from streamhash.formats.cells import CellTable
from streamhash.formats.columns import column_key
from streamhash.formats.parsed import TypedColumn
from streamhash.formats.plan import Plan
from streamhash.rows import RowArrays, offsets, spans, sum_repeated_hashes

_ALL_ONES = np.empty(0)
_MOSTLY_USUAL = 0.8


def side_by_side(parts: Sequence[RowArrays]) -> RowArrays:
    """Return rows that have the features of each part in turn."""
    if len(parts) == 1:
        return parts[0]
    sizes = [np.diff(part.indptr) for part in parts]
    indptr = offsets(np.sum(sizes, axis=0))
    ids = np.empty(indptr[-1], np.uint64)
    values = np.ones(indptr[-1])
    starts = indptr[:-1]
    for part, part_sizes in zip(parts, sizes, strict=True):
        places, starts = spans(starts, part_sizes), starts + part_sizes
        ids[places], values[places] = part.ids, part.values if len(part.values) else 1.0
    return RowArrays(indptr, ids, values)


class PlannedFeatures:
    """One thread's maker of a plan's features. `places` are always those of `plan.used`.

    Binned features come in the order of the terms, as no scheme needs them sorted.
    """

    def __init__(self, plan: Plan, time: str | None = None, keeps_fields: bool = False) -> None:
        """`time` is the key of a column of dates, which gives the rows their times.

        If it `keeps_fields`, rows have their fields' values and no ids.
        """
        self._keeps_fields = keeps_fields
        self._plan, self._columns = plan, plan.used
        self.fields = fields_of(self._columns)
        keys = [column_key(each.column.name) for each in self.fields]
        self._time = keys.index(time) if time else None
        self.terms = terms_of(plan, self.fields)
        is_collection = np.array([each.kind in ("text", "list") for each in self._columns], bool)
        self.single, self.several = np.flatnonzero(~is_collection), np.flatnonzero(is_collection)
        self.field_reader = FieldReader([self._columns[i] for i in self.single])
        self.term_table = TermTable.of(self.terms, self.fields)
        self.term_values = np.ones(len(self.terms))
        for number, term in enumerate(self.terms):
            if any(self.fields[place].column.is_marked and bins == WHOLE for place, bins in term):
                self.term_values[number] = -1
        if plan.row_value:
            self.term_values[-1] = plan.row_value

    @cached_property
    def bin_table(self) -> BinTable:
        return BinTable.of(self.fields)

    @property
    def has_many_ids(self) -> Array:
        """For each term, whether it is likely to have more ids than a cache has room for."""

        def is_varied(field: Field, bins: int) -> bool:
            return bins == WHOLE and field.column.usual_share < _MOSTLY_USUAL

        return np.array(
            [len(term) > 1 or is_varied(self.fields[term[0][0]], term[0][1]) for term in self.terms]
        )

    def values(self, table: CellTable, places: Array, spelling: Spelling) -> tuple[Array, OddCells]:
        """Return the fields' (fields, rows) values, and the odd cells."""
        values, wrong = self.field_reader.values(table, places[self.single], spelling)
        odd = {row: int(self.single[wrong[row]]) for row in (wrong != SOUND).nonzero()[0].tolist()}
        return values, odd

    def collections(self, table: CellTable, places: Array) -> list[RowArrays]:
        """Return the features of each column of texts or lists."""
        return [
            collection_rows(table, places[i], self._columns[i], self._plan.tokens)
            for i in self.several
        ]

    def joined(self, values: Array, bins: Array, collections: Sequence[RowArrays]) -> RowArrays:
        """Return the rows that have these values, and these features of texts and lists."""
        ids = self.term_table.ids(values, bins)
        indptr = (
            np.arange(0, ids.size + 1, ids.shape[1])
            if ids.size
            else np.zeros(len(ids) + 1, np.int64)
        )
        if self._plan.features == "binned":
            weights = (
                np.tile(self.term_values, len(ids)) if (self.term_values != 1).any() else _ALL_ONES
            )
            return side_by_side([RowArrays(indptr, ids.ravel(), weights), *collections])
        return sum_repeated_hashes(side_by_side([self._with_numbers(ids, values), *collections]))

    def rows(self, table: CellTable, places: Array, spelling: Spelling) -> TableRows:
        values, odd = self.values(table, places, spelling)
        return self._rows_with(values, odd, table, places)

    def typed_rows(
        self, columns: Sequence[TypedColumn], table: CellTable, places: Array, spelling: Spelling
    ) -> TableRows | None:
        """Do as `rows` does with the fields' `columns`, or return None if a cell is odd."""
        values = self.field_reader.typed_values(columns, len(table.starts), spelling)
        if values is None:
            return None
        return self._rows_with(values, {}, table, places)

    def _rows_with(
        self, values: Array, odd: OddCells, table: CellTable, places: Array
    ) -> TableRows:
        times = None if self._time is None else values[self._time].view(np.float64).copy()
        if self._keeps_fields:
            return TableRows(RowArrays.with_room(values.shape[1], 0), odd, times, values.T)
        arrays = self.joined(values, self.bin_table.bins(values), self.collections(table, places))
        return TableRows(arrays, odd, times)

    @property
    def numeric_terms(self) -> tuple[Array, Array, Array]:
        """Among plain features: the terms that are numbers, their fields, and their ids."""
        numeric = [
            (place, term[0][0])
            for place, term in enumerate(self.terms)
            if len(term) == 1 and self.fields[term[0][0]].column.kind == "number"
        ]
        terms, fields = np.array(numeric, np.int64).reshape(-1, 2).T
        return terms, fields, column_ids([self.fields[field].key for field in fields])

    def _with_numbers(self, ids: Array, values: Array) -> RowArrays:
        """Return plain rows, in which a number is the value of its column's id."""
        terms, fields, names = self.numeric_terms
        numbers = values[fields].view(np.float64).T
        weights = np.ones(ids.shape)
        is_empty = np.isnan(numbers)
        ids[:, terms] = np.where(is_empty, ids[:, terms], names)
        weights[:, terms] = np.where(is_empty, 1.0, numbers)
        kept = weights != 0
        return RowArrays(offsets(kept.sum(axis=1)), ids[kept], weights[kept])
