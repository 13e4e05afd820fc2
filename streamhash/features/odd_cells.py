"""A table's features, where a cell may be odd: not of its column's kind, like `#DIV/0!`."""

from collections.abc import Sequence

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array
from streamhash.features.planned.amounts import SCALED
from streamhash.features.planned.fields import FIELD_KINDS, Spelling, values_as
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.roles import planned_time
from streamhash.features.table import Faults, OddCells, PlainFeatures, TableRows
from streamhash.formats.cells import DOUBLE, SEPARATOR, TEXT, CellTable
from streamhash.formats.columns import ABSENT, as_spelled, listed
from streamhash.formats.parsed import BlockReport, CodedColumn, TableRecords, TypedColumn
from streamhash.formats.plan import Column
from streamhash.formats.reading import Reading, feature_columns
from streamhash.sources.progress import ODD_CELL_FLAGS, Outcome, Remark


class TableFeatures:
    """One thread's maker of a table's features, plain or by a plan."""

    def __init__(self, reading: Reading, keeps_fields: bool = False) -> None:
        plan, time = reading.plan, planned_time(reading)
        self._maker = PlannedFeatures(plan, time, keeps_fields) if plan else PlainFeatures(reading)
        plain = (Column(name, "number") for name in feature_columns(reading))
        self._columns = reading.plan.used if reading.plan else list(plain)

    def rows(self, cells: CellTable, places: Array, spelling: Spelling) -> TableRows:
        if isinstance(self._maker, PlannedFeatures):
            return self._maker.rows(cells, places, spelling)
        return self._maker.rows(cells, places, spelling.decimal)

    def typed_rows(
        self, records: TableRecords, names: Sequence[str], places: Array, spelling: Spelling
    ) -> TableRows | None:
        """Return the rows of records with typed fields, or None if those must be spelled out."""
        assert isinstance(self._maker, PlannedFeatures)
        columns = list[TypedColumn]()
        for column, name, place in zip(self._columns, names, places.tolist(), strict=True):
            if name in records.typed:
                columns.append(records.typed[name])
            elif column.kind in FIELD_KINDS:
                columns.append(_column_at(records.cells, place))
            elif place == ABSENT:
                return None
        return self._maker.typed_rows(columns, records.cells, places, spelling)

    def _name(self, number: int, written: Sequence[str]) -> str:
        return listed(as_spelled([self._columns[number].name], written))

    def _cause(self, number: int, spelling: Spelling, written: Sequence[str]) -> str:
        column = self._columns[number]
        holds = f"numbers with '{spelling.decimal[0]}' for a point"
        if column.kind == "date":
            holds = f"dates with the year or the {'day' if spelling.day_first else 'month'} first"
        elif column.unit and column.unit != SCALED:
            holds = f"numbers in {listed([column.unit])}"
        return f"column {self._name(number, written)} holds {holds}, and this is none"

    def faults(
        self,
        odd: OddCells,
        cells: CellTable,
        places: Array,
        spelling: Spelling,
        written: Sequence[str],
    ) -> Faults:
        """Describe odd cells as faults. The file's columns are `written` so."""
        causes = {number: self._cause(number, spelling, written) for number in set(odd.values())}
        faults = Faults()
        for row, number in odd.items():
            cause = f"{causes[number]} ({ODD_CELL_FLAGS})"
            if cells.forms[row, places[number]] == DOUBLE:
                cause = f"column {self._name(number, written)} is not finite"
            faults[row] = cause, _shown(cells, row, places[number])
        return faults

    def mended(
        self,
        odd: OddCells,
        cells: CellTable,
        places: Array,
        spelling: Spelling,
        written: Sequence[str],
        lines: Array,
        report: BlockReport,
    ) -> CellTable:
        """Return the cells with each odd one missing, or read if it is like `12.5K`."""
        rows = np.array(sorted(odd))
        some = cells.take(rows).compact()
        while odd := self.rows(some, places, spelling).odd:  # one for each row at a time
            for number in sorted(set(odd.values())):
                odd_rows = np.array([row for row in odd if odd[row] == number])
                place, column = int(places[number]), self._columns[number]
                values = np.full(len(odd_rows), np.nan)
                if column.kind == "number" and not column.unit:
                    read = values_as(
                        "number", some.take(odd_rows), np.array([place]), spelling, [SCALED]
                    )
                    values = read[0].view(np.float64)
                cause, is_read = self._cause(number, spelling, written), ~np.isnan(values)
                for outcome, which in (
                    (Outcome.AMOUNT, odd_rows[is_read]),
                    (Outcome.MISSING, odd_rows[~is_read]),
                ):
                    if len(which):
                        line, shown = int(lines[rows[which[0]]]), _shown(some, which[0], place)
                        report.remark(Remark(outcome, cause, line, shown, len(which), True))
                doubles = [(value.tobytes(), DOUBLE) for value in values]
                some = some.replaced((odd_rows, place), CellTable.of(doubles, len(odd_rows), 1))
        return cells.replaced(rows, some)


def _column_at(cells: CellTable, place: int) -> CodedColumn:
    if place == ABSENT:
        return CodedColumn(CellTable.of([(b"", TEXT)], 1, 1), np.zeros(len(cells.starts), np.int64))
    return CodedColumn(cells.only(place))


def _shown(cells: CellTable, row: int, place: int) -> str:
    if cells.forms[row, place] == DOUBLE:
        return str(np.frombuffer(cells.raw(row, place))[0])
    return excerpt(cells.raw(row, place).replace(bytes([SEPARATOR]), b", "))
