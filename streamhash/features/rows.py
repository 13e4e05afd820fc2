"""From the records of any format but LibSVM to rows of feature ids."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit.compiler import Array
from streamhash.features.labels import read_targets
from streamhash.features.namespaces import namespace_rows
from streamhash.features.odd_cells import TableFeatures
from streamhash.features.planned.fields import FIELD_KINDS, Spelling
from streamhash.features.roles import planned_time, with_roles
from streamhash.features.table import Faults
from streamhash.features.tokens import tokenise
from streamhash.features.values import read_numbers
from streamhash.formats import vw
from streamhash.formats.cells import CellTable, decoded, joined_cells
from streamhash.formats.columns import ABSENT, Request, column_key
from streamhash.formats.parsed import BlockReport, Dialect, ParsedRows, RawRecords, TableRecords
from streamhash.formats.reading import Reading, feature_columns, parse_ngrams
from streamhash.formats.records import RecordParser
from streamhash.formats.text import text_records
from streamhash.rows import Batch, RowArrays, Targets
from streamhash.sources.blocks import Block

_OPEN_FILES = 64  # whose blocks may come in turn


class RowMaker:
    """One thread's way from blocks, or from records, to the rows that a reading makes of them."""

    def __init__(
        self,
        reading: Reading,
        request: Request,
        *,
        keeps_cells: bool = False,
        keeps_texts: bool = False,
        keeps_fields: bool = False,
        tokenises: bool = True,
        mends: bool = False,
    ) -> None:
        """The options are those of a scan. If it `mends`, a table's odd cell is missing."""
        self._keeps_texts, self._tokenises, self._mends = keeps_texts, tokenises, mends
        self._reading, self._keeps_cells = reading, keeps_cells
        self._names = feature_columns(reading)
        if not (keeps_cells or keeps_texts):
            request = replace(request, fields=_typed_fields(reading, request))
        self.request = request
        self._numbers = {name: number for number, name in enumerate(request.names)}
        self._features = np.array([self._numbers[name] for name in self._names], np.int64)
        self._table = TableFeatures(reading, keeps_fields) if reading.is_table else None
        self._parser_for = lru_cache(_OPEN_FILES)(partial(RecordParser, request))

    def rows(self, block: Block, dialect: Dialect, report: BlockReport) -> Iterator[ParsedRows]:
        """Yield a block's rows. Records that cannot become rows are entered in `report`."""
        if dialect.format == "text":
            yield self._text_rows(block, report)
            return
        for records in self._parser_for(dialect).records(block, report):
            spelling = Spelling(dialect.decimal, dialect.day_first)
            batch, faults = self.batch(records, spelling, report, dialect.columns)
            raw = _as_raw(records.requested()) if self._keeps_cells else records.raw
            yield report.without(ParsedRows(batch, records.lines, raw), faults)

    def _text_rows(self, block: Block, report: BlockReport) -> ParsedRows:
        texts, targets, lines, raw = text_records(block, report, bool(self._reading.named_labels))
        cells = CellTable.at(texts.starts[:, None], texts.stops[:, None], None, texts.data)
        if self._keeps_cells:
            raw = _as_raw(cells)
        if self._keeps_texts:
            targets = replace(targets, cells=cells)
        return ParsedRows(Batch(*self._tokens(cells, np.arange(1)), targets), lines, raw)

    def _tokens(self, cells: CellTable, places: Array) -> RowArrays:
        if not self._tokenises:
            return RowArrays.with_room(len(cells.starts), 0)
        return tokenise(joined_cells(cells, places), parse_ngrams(self._reading.tokens))

    def batch(
        self,
        records: TableRecords,
        spelling: Spelling,
        report: BlockReport,
        written: Sequence[str] = (),
    ) -> tuple[Batch, Faults]:
        """Return a row for each record, and the faults of those that must be rejected.

        Messages spell the columns as they are `written`.
        """
        targets, typed = self._targets(records.cells, records.places, spelling.decimal), None
        if records.spelled and self._table:
            places = records.places[self._features]
            typed = self._table.typed_rows(records, self._names, places, spelling)
            records = records.spelled(None) if typed is None else records
        if typed is None:
            arrays, targets, faults = self._features_of(records, targets, spelling, report, written)
        else:
            arrays, faults = typed.arrays, Faults()
            targets = replace(targets, times=typed.times, fields=typed.fields)
        roles = self._roles(records.places)
        targets = with_roles(
            targets, records.cells, roles, self._reading, spelling, faults, written
        )
        return Batch.of(arrays, targets), faults

    def targets_of(
        self, cells: CellTable, places: Array, spelling: Spelling
    ) -> tuple[Targets, Faults]:
        """Do as `batch` does without the features. The request's columns are at `places`."""
        faults = Faults()
        targets = self._targets(cells, places, spelling.decimal)
        roles = self._roles(places)
        return with_roles(targets, cells, roles, self._reading, spelling, faults), faults

    def _roles(self, places: Array) -> dict[str, int]:
        return {name: self._place(places, name) for name in self._reading.role_columns}

    def _features_of(
        self,
        records: TableRecords,
        targets: Targets,
        spelling: Spelling,
        report: BlockReport,
        written: Sequence[str],
    ) -> tuple[RowArrays, Targets, Faults]:
        """Return the features of records that have all their cells, and their further targets."""
        cells, places = records.cells, records.places[self._features]
        if (places == ABSENT).any():
            cells, places = records.requested(), self._features
        if self._keeps_texts:
            targets = replace(targets, cells=cells.columns(places))
        if self._table:
            rows = self._table.rows(cells, places, spelling)
            if rows.odd and self._mends:
                cells = self._table.mended(
                    rows.odd, cells, places, spelling, written, records.lines, report
                )
                rows = self._table.rows(cells, places, spelling)
            faults = self._table.faults(rows.odd, cells, places, spelling, written)
            return rows.arrays, replace(targets, times=rows.times, fields=rows.fields), faults
        if self._reading.tokens:
            return self._tokens(cells, places), targets, Faults()
        arrays, faults = namespace_rows(cells, self._place(records.places, vw.FEATURES))
        weights = _weights(cells, self._place(records.places, vw.WEIGHT), faults)
        return arrays, replace(targets, weights=weights), faults

    def _place(self, places: Array, name: str | None) -> int:
        return int(places[self._numbers[name]]) if name in self._numbers else ABSENT

    def _targets(self, cells: CellTable, places: Array, decimal: str) -> Targets:
        reading, rows = self._reading, len(cells.starts)
        targets = Targets(np.full(rows, np.nan))
        if (place := self._place(places, reading.label)) != ABSENT:
            targets = read_targets(cells, place, decimal, reading)
        if (place := self._place(places, reading.id)) == ABSENT:
            return targets
        ids = [decoded(cells.raw(row, place)).strip() for row in range(rows)]
        return replace(targets, ids=np.array(ids, object))


def _typed_fields(reading: Reading, request: Request) -> dict[str, str]:
    """Return the kinds of a plan's fields, but for those that are also wanted as cells."""
    if not (reading.plan and reading.is_table):
        return {}
    kinds = {column_key(column.name): column.kind for column in reading.plan.used}
    as_cells = {*request.verbatim, reading.group, reading.weight_column, *reading.time_parts}
    as_cells |= {column_key(each.name) for each in reading.plan.used if each.rule == "local"}
    if not planned_time(reading):
        as_cells.add(reading.time_column)
    return {
        name: kind for name, kind in kinds.items() if kind in FIELD_KINDS and name not in as_cells
    }


def _as_raw(cells: CellTable) -> RawRecords:
    rows = np.arange(len(cells.starts))
    return RawRecords(cells._replace(data=cells.data.copy()), rows, rows)


def _weights(cells: CellTable, place: int, faults: Faults) -> Array | None:
    """Return the rows' weights unless all are 1, and enter the invalid ones in `faults`."""
    weights = read_numbers(cells, np.array([place]), ".")[0][:, 0]
    weights[cells.starts[:, place] == cells.stops[:, place]] = 1.0
    for row in np.flatnonzero(~(weights >= 0)).tolist():
        faults[row] = (
            "the weight is no number from 0 up; a tag begins with ' or touches the bar",
            excerpt(cells.raw(row, place)),
        )
    return None if (weights == 1).all() else weights
