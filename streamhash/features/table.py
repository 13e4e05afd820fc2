"""From a table's cells to plain features: a number is a value, and a category an id."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.simd import word_at
from streamhash.features.values import (
    OTHER,
    NumberReader,
    cell_number,
    code_id,
    code_word,
    column_ids,
    is_missing,
    name_id,
    trimmed,
)
from streamhash.formats.cells import (
    DOUBLE,
    LIST,
    SEPARATOR,
    TEXT,
    CellTable,
    composed_cells,
)
from streamhash.formats.libsvm.fast_numbers import short_whole
from streamhash.formats.reading import Reading
from streamhash.rows import RowArrays, sum_repeated_hashes

_NUMERIC, _CATEGORY, _OPEN = range(3)
_SOUND = -1
_NONE, _ONE = np.uint64(0), np.uint64(1)
_LONG = 9  # bytes, which no word holds
_TILE_ROWS = 16

Faults = dict[int, tuple[str, str]]
"""The cause and the text for each row that is refused."""
OddCells = dict[int, int]
"""For each row with a cell that is not of its column's kind, the number of that feature."""


class TableRows(NamedTuple):
    arrays: RowArrays
    odd: OddCells
    times: Array | None = None  # if the time is one of a plan's dates
    fields: Array | None = None  # as in `Targets`


class _Columns(NamedTuple):
    places: Array
    kinds: Array
    ids: Array
    numeric: int  # how many, which come first


class _Tile(NamedTuple):
    """Some rows' cells, row after row. The usual ones are turned into features in vectors."""

    counts: Array  # of the numeric columns: a word, and then its whole number or -1
    count_sizes: Array
    words: Array  # of the other columns
    ids: Array  # a start for the word's id, and then that id or 0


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


@inline
def _read_counts(table: CellTable, rows: Word, columns: _Columns, tile: _Tile) -> None:
    counts, sizes, used = tile.counts, tile.count_sizes, _NONE
    for row in rows:
        starts, stops, forms = table.starts[row], table.stops[row], table.forms[row]
        for place in columns.places[: columns.numeric]:
            counts[used] = word_at(table.data, np.uint64(starts[place]))
            sizes[used] = stops[place] - starts[place] if forms[place] == TEXT else _LONG
            used += _ONE
    for i in range(used):
        counts[i] = short_whole(np.uint64(counts[i]), sizes[i])


@inline
def _read_codes(table: CellTable, rows: Word, columns: _Columns, tile: _Tile) -> None:
    places, seeds = columns.places[columns.numeric :], columns.ids[columns.numeric :]
    used = _NONE
    for row in rows:
        starts, stops, forms = table.starts[row], table.stops[row], table.forms[row]
        for j in range(len(places)):
            place = places[j]
            size = stops[place] - starts[place] if forms[place] == TEXT else _LONG
            tile.words[used], tile.ids[used] = code_word(
                word_at(table.data, np.uint64(starts[place])), size, seeds[j]
            )
            used += _ONE
    for i in range(used):
        tile.ids[i] = code_id(tile.words[i], tile.ids[i])


@subroutine
def _add_any_cell(
    table: CellTable,
    row: Word,
    column: Word,
    columns: _Columns,
    reader: NumberReader,
    out: RowArrays,
    filled: Word,
) -> Word:
    """Add a cell's features, and return how many `out` then has, or -1 if it is at fault."""
    place, seed = columns.places[column], columns.ids[column]
    if columns.kinds[column] != _CATEGORY:
        kind, number = cell_number(table, row, place, reader)
        if kind != OTHER:
            out.ids[filled], out.values[filled] = seed, number
            return filled + (abs(number) > 0)
        if columns.kinds[column] == _NUMERIC or table.forms[row, place] == DOUBLE:
            return -1
    position: Word = table.starts[row, place]
    while position < table.stops[row, place]:
        end = element_stop(table, row, place, position)
        start, stop = trimmed(table.data, position, end)
        if not is_missing(table.data, start, stop):
            out.ids[filled], out.values[filled] = name_id(table.data, start, stop, seed), 1.0
            filled += 1
        position = end + 1
    return filled


@kernel
def _plain_rows(
    table: CellTable,
    columns: _Columns,
    reader: NumberReader,
    tile: _Tile,
    out: RowArrays,
    faults: Array,
) -> None:
    numeric = np.uint64(columns.numeric)
    width = np.uint64(len(columns.places))
    filled = _NONE
    for first in range(0, len(faults), _TILE_ROWS):
        rows = range(np.uint64(first), np.uint64(min(first + _TILE_ROWS, len(faults))))
        _read_counts(table, rows, columns, tile)
        _read_codes(table, rows, columns, tile)
        count_place = code_place = _NONE
        for row in rows:
            for column in range(width):
                if column < numeric:
                    count = tile.counts[count_place]
                    out.ids[filled], out.values[filled] = columns.ids[column], count
                    is_read, count_place = count >= 0, count_place + _ONE
                    filled += np.uint64(count > 0)
                else:
                    code = tile.ids[code_place]
                    out.ids[filled], out.values[filled] = code, 1.0
                    is_read, code_place = code != 0, code_place + _ONE
                    filled += np.uint64(is_read)
                if not is_read:
                    after = _add_any_cell(
                        table, row, column, columns, reader, out, np.int64(filled)
                    )
                    if after < 0:
                        faults[row] = column
                    else:
                        filled = np.uint64(after)
            out.indptr[row + _ONE] = filled


class PlainFeatures:
    """Makes the features of one reading's tables."""

    def __init__(self, reading: Reading) -> None:
        is_open = set(reading.open)
        kinds = [_OPEN if name in is_open else _NUMERIC for name in reading.numeric]
        self._kinds = np.array(kinds + [_CATEGORY] * len(reading.categorical), np.uint8)
        self._has_whole_lists = reading.whole_lists
        self._ids = column_ids([*reading.numeric, *reading.categorical])
        self._numeric = len(reading.numeric)

    def rows(self, table: CellTable, places: Array, decimal: str) -> TableRows:
        """Return the rows' features and odd cells. `places` has the numeric columns first."""
        if self._has_whole_lists:
            table = table._replace(forms=np.where(table.forms == LIST, TEXT, table.forms))
        table = composed_cells(table, places[self._kinds != _NUMERIC])
        rows = len(table.starts)
        columns = _Columns(places.astype(np.uint64), self._kinds, self._ids, self._numeric)
        cells = min(rows, _TILE_ROWS) * len(places)
        tile = _Tile(*np.empty((2, cells), np.int64), *np.empty((2, cells), np.uint64))
        out = RowArrays.with_room(rows, most_elements(table, len(places)) + 1)
        wrong = np.full(rows, _SOUND)
        _plain_rows(table, columns, NumberReader.with_mark(decimal), tile, out, wrong)
        odd_rows = np.flatnonzero(wrong != _SOUND)
        odd = dict(zip(odd_rows.tolist(), wrong[odd_rows].tolist(), strict=True))
        return TableRows(sum_repeated_hashes(out), odd)
