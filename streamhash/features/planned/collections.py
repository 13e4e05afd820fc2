"""The features of columns that hold several values in a cell: texts and lists.

Each such cell's features have the column's weight for their norm, so every row has the same norm
and a long text cannot drown the row's other columns.
"""

import re

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash.features.planned.categories import category_key
from streamhash.features.tokens import Unicode, tokenise, unicode_tables
from streamhash.features.values import column_ids
from streamhash.formats.cells import LIST, SEPARATOR, Cells, CellTable
from streamhash.formats.characters import DOT, SPACE
from streamhash.formats.columns import column_key
from streamhash.formats.plan import Column
from streamhash.formats.reading import TRAINING_TOKENS, parse_ngrams
from streamhash.rows import RowArrays, offsets, sum_repeats

ELEMENT_BREAK = re.compile(r"""[,;|]|(?<=['"])[\0- ]+(?=['"])""")
"""What parts the elements of a written list. NumPy writes only spaces, as in `['a' 'b']`."""
_SPLITS = np.isin(np.arange(256), list(b",;|"))
_QUOTES = np.isin(np.arange(256), list(b"'\""))
_ENCLOSES = np.isin(np.arange(256), list(b"[]{}'\"")) | (np.arange(256) <= SPACE)


@inline
def _bare(data: Array, start: int, stop: int) -> tuple[int, int]:
    while start < stop and _ENCLOSES[data[start]]:
        start += 1
    while start < stop and _ENCLOSES[data[stop - 1]]:
        stop -= 1
    return start, stop


@inline
def _is_break(data: Array, start: int, place: int, stop: int) -> bool:
    """Tell whether an `ELEMENT_BREAK` begins at this place, in an element that has this start."""
    if data[place] > SPACE or place == start or not _QUOTES[data[place - 1]]:
        return bool(_SPLITS[data[place]])
    while place < stop and data[place] <= SPACE:
        place += 1
    return bool(place < stop and _QUOTES[data[place]])


@kernel
def put_element_keys(cells: Cells, forms: Array, tables: Unicode, out: RowArrays) -> None:
    filled = 0
    point: Word = np.int64(DOT)
    for row in range(len(forms)):
        start, stop = cells.starts[row], cells.stops[row]
        for end in range(cells.starts[row], stop + 1):
            if (
                end == stop
                or cells.data[end] == SEPARATOR
                or (forms[row] != LIST and _is_break(cells.data, start, end, stop))
            ):
                first, last = _bare(cells.data, start, end)
                key = category_key(cells.data, first, last, point, tables)
                out.ids[filled], out.values[filled] = key, 1.0
                filled, start = filled + (key != 0), end + 1
        out.indptr[row + 1] = filled


def list_elements(table: CellTable, place: int) -> RowArrays:
    """Return the keys of each cell's elements. Both `a|b` and `['a', 'b']` have two."""
    cells = table.column(place)
    forms = np.ascontiguousarray(table.forms[:, place])
    out = RowArrays.with_room(len(forms), int((cells.stops - cells.starts + 1).sum()) // 2 + 1)
    put_element_keys(cells, forms, unicode_tables(), out)
    indptr, keys, counts = sum_repeats(*out)
    return RowArrays(indptr, keys, np.ones_like(counts))


def collection_rows(table: CellTable, place: int, column: Column, tokens: str | None) -> RowArrays:
    """Return the features of a column of texts or of lists. An empty cell has one of its own."""
    if column.kind == "list":
        indptr, ids, values = list_elements(table, place)
    else:
        indptr, ids, values = tokenise(table.column(place), parse_ngrams(tokens or TRAINING_TOKENS))
    sizes = np.diff(indptr)
    if not sizes.all():
        gaps = indptr[:-1][sizes == 0]
        ids = np.insert(ids, gaps, 0)
        values = np.insert(values, gaps, 1)
        sizes = np.maximum(sizes, 1)
        indptr = offsets(sizes)
    norms = np.sqrt(np.add.reduceat(values * values, indptr[:-1])) if len(sizes) else values
    seed = column_ids([column_key(column.name)])[0]
    return RowArrays(indptr, ids + seed, values * np.repeat(column.weight / norms, sizes))
