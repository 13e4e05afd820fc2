"""From a table's cells to plain features: a number is a value, and a category an id."""

from typing import NamedTuple

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array, Word, inline, kernel
from streamhash.features.values import (
    OTHER,
    NumberReader,
    cell_number,
    column_ids,
    is_missing,
    name_id,
    ordinary_word,
    short_name_id,
    trimmed,
)
from streamhash.formats.cells import DOUBLE, LIST, SEPARATOR, CellTable, composed_cells
from streamhash.formats.reading import Reading
from streamhash.rows import RowArrays, sum_repeated_hashes

_NUMERIC, _CATEGORY, _OPEN = range(3)
_SOUND = -1

Faults = dict[int, tuple[str, str]]
"""The cause and the text for each row that is refused."""


class _Columns(NamedTuple):
    places: Array
    kinds: Array
    ids: Array


@inline
def element_stop(table: CellTable, row: Word, place: Word, start: int) -> Word:
    """Return where the element that starts here ends. A cell that is no list has just one."""
    stop: Word = table.stops[row, place]
    if table.forms[row, place] != LIST:
        return stop
    while start < stop and table.data[start] != SEPARATOR:
        start += 1
    return start


def most_elements(table: CellTable, columns: int) -> int:
    """Return a bound on the number of cells and list elements in so many of a table's columns."""
    is_list = table.forms == LIST
    return len(table.starts) * columns + int(
        (table.stops[is_list] - table.starts[is_list]).sum() // 2
    )


@kernel
def _plain_rows(
    table: CellTable, columns: _Columns, reader: NumberReader, out: RowArrays, faults: Array
) -> None:
    filled = np.uint64(0)
    for row in range(np.uint64(len(faults))):
        for i in range(np.uint64(len(columns.places))):
            place = np.uint64(columns.places[i])
            if columns.kinds[i] != _CATEGORY:
                kind, number = cell_number(table, row, place, reader)
                if kind != OTHER:
                    out.ids[filled], out.values[filled] = columns.ids[i], number
                    filled += np.uint64(abs(number) > 0)
                    continue
                if columns.kinds[i] == _NUMERIC or table.forms[row, place] == DOUBLE:
                    faults[row] = i
                    continue
            word, size = ordinary_word(table, row, place)
            if size:
                out.ids[filled], out.values[filled] = short_name_id(word, size, columns.ids[i]), 1.0
                filled += np.uint64(1)
                continue
            position = table.starts[row, place]
            while position < table.stops[row, place]:
                end = element_stop(table, row, place, position)
                start, stop = trimmed(table.data, position, end)
                if not is_missing(table.data, start, stop):
                    out.ids[filled], out.values[filled] = (
                        name_id(table.data, start, stop, columns.ids[i]),
                        1.0,
                    )
                    filled += np.uint64(1)
                position = end + 1
        out.indptr[row + np.uint64(1)] = filled


class PlainFeatures:
    """Makes the features of one reading's tables."""

    def __init__(self, reading: Reading) -> None:
        self._names, is_open = [*reading.numeric, *reading.categorical], set(reading.open)
        kinds = [_OPEN if name in is_open else _NUMERIC for name in reading.numeric]
        self._kinds = np.array(kinds + [_CATEGORY] * len(reading.categorical), np.uint8)
        self._ids = column_ids(self._names)

    def rows(self, table: CellTable, places: Array, decimal: str) -> tuple[RowArrays, Faults]:
        """Return the rows' features and faults. `places` has the numeric columns first."""
        table, rows = composed_cells(table, places[self._kinds != _NUMERIC]), len(table.starts)
        out, wrong = (
            RowArrays.with_room(rows, most_elements(table, len(places)) + 1),
            np.full(rows, _SOUND),
        )
        _plain_rows(
            table,
            _Columns(places, self._kinds, self._ids),
            NumberReader.with_mark(decimal),
            out,
            wrong,
        )
        faults = {
            row: no_number(table, row, places[wrong[row]], self._names[wrong[row]], decimal)
            for row in np.flatnonzero(wrong != _SOUND).tolist()
        }
        return sum_repeated_hashes(out), faults


def no_number(table: CellTable, row: int, place: int, name: str, decimal: str) -> tuple[str, str]:
    """Return the cause and the text for a cell that ought to be a number."""
    if table.forms[row, place] == DOUBLE:
        return f"column {name!r} is not finite", ""
    cause = (
        f"column {name!r} holds numbers with '{decimal}' for a point, and this is none "
        "(see --categorical and --decimal)"
    )
    return cause, excerpt(table.raw(row, place).replace(bytes([SEPARATOR]), b", "))
