"""The features of a line for Vowpal Wabbit: names, and any values, in namespaces."""

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit.compiler import Array, inline, kernel
from streamhash.features.table import Faults
from streamhash.features.values import NUMBER, OTHER, PADDED, NumberReader, name_id, text_number
from streamhash.formats.cells import Cells, CellTable, composed_cells
from streamhash.formats.characters import COLON, DOT, MINUS, PLUS, SPACE, is_digit
from streamhash.formats.vw import BAR
from streamhash.rows import RowArrays, sum_repeated_hashes

_SOUND = -1
_INFINITY = np.frombuffer(b"infinity", np.uint8)
_NO_NAMESPACE = np.uint64(0)


@inline
def _token(data: Array, position: int, stop: int) -> tuple[int, int]:
    """Return where a token's name ends, and where the token does."""
    colon = stop
    while (
        position < stop and data[np.uint64(position)] > SPACE and data[np.uint64(position)] != BAR
    ):
        colon = min(colon, position if data[np.uint64(position)] == COLON else stop)
        position += 1
    return min(colon, position), position


@inline
def _is_word(data: Array, start: int, stop: int) -> bool:
    """Tell whether a value is a string, and no number that is faulty or infinite."""
    if is_digit(data[start]) or data[start] in (PLUS, MINUS, DOT):
        return False
    is_infinity = stop - start in (3, len(_INFINITY))
    for i in range(min(stop - start, len(_INFINITY))):
        is_infinity &= data[start + i] | 0x20 == _INFINITY[i]
    return not is_infinity


@kernel
def _namespace_rows(cells: Cells, reader: NumberReader, out: RowArrays, faults: Array) -> None:
    filled, data = 0, cells.data
    for row in range(len(faults)):
        position, stop = cells.starts[row], cells.stops[row]
        namespace, scale, unnamed = _NO_NAMESPACE, 1.0, 0
        while position < stop:
            opens = data[position] == BAR
            start = position + opens
            name_stop, position = _token(data, start, stop)
            value = 1.0
            if name_stop < position:
                kind, value = text_number(data, name_stop + 1, position, reader)
                if kind == OTHER and not opens and _is_word(data, name_stop + 1, position):
                    name_stop, value = position, 1.0  # `city:paris` is a feature of its own
                elif kind not in (NUMBER, PADDED):
                    faults[row] = start
            if opens:
                namespace = name_id(data, start, name_stop, _NO_NAMESPACE)
                scale = value
                unnamed = 0
            elif start < position:
                unnamed += start == name_stop  # such a value is known by its place
                seed = namespace + np.uint64(unnamed * (start == name_stop))
                out.ids[filled] = name_id(data, start, name_stop, seed)
                out.values[filled] = scale * value
                filled += abs(scale * value) > 0
            while position < stop and data[np.uint64(position)] <= SPACE:
                position += 1
        out.indptr[row + 1] = filled


def namespace_rows(table: CellTable, place: int) -> tuple[RowArrays, Faults]:
    """Return the features in a column that has each line from its first bar on, and the faults."""
    cells = composed_cells(table, np.array([place])).column(place)
    rows = len(cells.starts)
    out = RowArrays.with_room(rows, int((cells.stops - cells.starts).sum()) // 2 + 1)
    wrong = np.full(rows, _SOUND)
    _namespace_rows(cells, NumberReader.with_mark("."), out, wrong)
    faults = {
        row: (
            "the value after a colon is not a finite number",
            excerpt(cells.data[wrong[row] : cells.stops[row]].tobytes().split()[0]),
        )
        for row in np.flatnonzero(wrong != _SOUND).tolist()
    }
    return sum_repeated_hashes(out), faults
