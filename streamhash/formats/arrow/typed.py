"""Arrow's columns straight from their buffers, where that gives the values that their cells would.

Spelling a column out as text takes several times as long as all else that is done with it.
"""

from typing import Any

import numpy as np

from streamhash._support.jit import Array
from streamhash.formats.arrow.library import arrow
from streamhash.formats.cells import MARGIN, CellTable
from streamhash.formats.parsed import CodedColumn, TypedColumn

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DAY = 86_400
_FIRST_SECOND, _LAST_SECOND = -30_610_224_000, 253_402_300_799  # of the years that have four digits
_WHOLE_MINUTE_ZONES = 94_694_400  # from 1973; earlier offsets had seconds, which their text lacks
_NAN_IF_NULL = np.array([np.nan, 0.0])
_OFFSETS = {"string": "i4", "binary": "i4", "large_string": "i8", "large_binary": "i8"}


def _numbers(column: Any, dtype: str, extra: int = 0) -> Array:
    """Return a column's values or offsets. A null's place may hold anything."""
    if not len(column):  # which may have no buffer
        return np.zeros(extra, dtype)
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column) + extra)[
        column.offset :
    ]


def _validity(column: Any) -> Array:
    """Return 1 for each row that has a value, and 0 for a null."""
    skipped, count = column.offset % 8, len(column)
    bitmap = np.frombuffer(column.buffers()[0], np.uint8)[column.offset // 8 :]
    return np.unpackbits(bitmap, count=skipped + count, bitorder="little")[skipped:]


def _whole_numbers(column: Any) -> Array:
    sign = "u" if arrow().types.is_unsigned_integer(column.type) else "i"
    return _numbers(column, f"{sign}{column.type.bit_width // 8}")


def _with_nulls(numbers: Array, column: Any) -> Array:
    return numbers + _NAN_IF_NULL.take(_validity(column)) if column.null_count else numbers


def amounts_of(column: Any) -> Array | None:
    """Return doubles or whole numbers as doubles, unless that would round them, as it may an id."""
    types = arrow().types
    if types.is_float64(column.type):
        with np.errstate(invalid="ignore"):
            return _with_nulls(_numbers(column, "f8"), column)
    if not types.is_integer(column.type):
        return None
    whole = _whole_numbers(column)
    if whole.itemsize == 8 and max(-int(whole.min(initial=0)), whole.max(initial=0)) > 2**53:
        return None
    return _with_nulls(whole.astype(np.float64), column)


def _instants(column: Any) -> Array | None:
    types, kind = arrow().types, column.type
    if types.is_date32(kind):
        seconds = _numbers(column, "i4") * np.int64(DAY)
    elif types.is_timestamp(kind):
        seconds = _numbers(column, "i8") // PER_SECOND[kind.unit]
    else:
        return None
    is_local = types.is_timestamp(kind) and kind.tz not in (None, "UTC")
    first = _WHOLE_MINUTE_ZONES if is_local else _FIRST_SECOND
    instants = _with_nulls(seconds.astype(np.float64), column)
    return None if ((instants < first) | (instants > _LAST_SECOND - DAY)).any() else instants


def text_cells(column: Any) -> CellTable:
    """Return the (rows, 1) cells of a column of strings or bytes. A null is empty."""
    bounds = _numbers(column, _OFFSETS[str(column.type)], 1)
    text = np.frombuffer(column.buffers()[2] or b"", np.uint8)[bounds[0] : bounds[-1]]
    bounds = np.subtract(bounds, bounds[0], dtype=np.int64)
    starts, stops = bounds[:-1], bounds[1:]
    if column.null_count:
        stops = starts + (stops - starts) * _validity(column)
    data = np.concatenate([text, np.zeros(MARGIN, np.uint8)])
    return CellTable.at(starts[:, None], stops[:, None], None, data)


def _coded(column: Any) -> CodedColumn:
    cells, picks = text_cells(column.dictionary), _whole_numbers(column.indices)
    if column.null_count:  # an empty cell goes first
        bounds = (np.insert(each, 0, 0, axis=0) for each in (cells.starts, cells.stops))
        cells = CellTable.at(next(bounds), next(bounds), None, cells.data)
        picks = np.add(picks, 1, dtype=np.int64) * _validity(column)
    if len(cells.starts) < len(picks):
        return CodedColumn(cells, picks)
    starts, stops = (each.take(picks, axis=0) for each in (cells.starts, cells.stops))
    return CodedColumn(CellTable.at(starts, stops, None, cells.data))


def typed_column(column: Any, kind: str) -> TypedColumn | None:
    """Return some rows of a number, a category or a date, or None if they must be spelled out."""
    if str(column.type) in _OFFSETS:
        return CodedColumn(text_cells(column))
    if arrow().types.is_dictionary(column.type):
        return _coded(column) if str(column.type.value_type) in _OFFSETS else None
    if kind == "category":
        return None
    return amounts_of(column) if kind == "number" else _instants(column)
