"""Cells: many short texts in one buffer, which is what every format's records come to.

A byte that is not part of a UTF-8 character is read as Windows-1252, wherever it stands.
"""

import codecs
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.jit.compiler import kernel
from streamhash._support.jit.intrinsics import copy_bytes
from streamhash.formats.characters import SPACE
from streamhash.rows import offsets, spans

_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
_WINDOWS_POINTS = np.array(list(map(ord, _WINDOWS)), np.uint32)
_FIRST_COMPOSABLE = 0xCC  # leads U+0300 in UTF-8; no text below that has another NFC form
_FALLBACK = "streamhash-cp1252"

TEXT, LIST, DOUBLE = range(3)
"""A cell's form. A list has its elements' texts, and a double has the 8 bytes of a float64."""
SEPARATOR = 0x1F
"""What stands between the elements of a list. To the tokeniser it is a space."""
MARGIN = 8
"""The bytes that must follow the last cell, so that a kernel can load any cell as a word."""


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error(_FALLBACK, _as_windows)


def decoded(raw: bytes) -> str:
    return raw.decode("utf-8", _FALLBACK)


def composed(text: str) -> str:
    """Return the NFC form, which is the same however accents are encoded, and never changes."""
    return unicodedata.normalize("NFC", text)


class Cells(NamedTuple):
    """Text i is `data[starts[i]:stops[i]]`."""

    starts: Array
    stops: Array
    data: Array

    @classmethod
    def at(cls, starts: Array, stops: Array, data: Array) -> "Cells":
        """Make cells in the one form that kernels are compiled for."""
        data = data.view()
        data.flags.writeable = False
        return cls(np.array(starts, np.int64), np.array(stops, np.int64), data)

    @classmethod
    def of(cls, texts: Iterable[str | bytes]) -> "Cells":
        raw = [text.encode("utf-8", "replace") if isinstance(text, str) else text for text in texts]
        bounds = offsets(list(map(len, raw)))
        return cls.at(
            bounds[:-1], bounds[1:], np.frombuffer(b"".join([*raw, bytes(MARGIN)]), np.uint8)
        )

    def raw(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.stops[row]].tobytes()


class CellTable(NamedTuple):
    """Cells by row and column. `starts`, `stops` and `forms` all have that shape."""

    starts: Array
    stops: Array
    forms: Array
    data: Array

    @classmethod
    def at(cls, starts: Array, stops: Array, forms: Array | None, data: Array) -> "CellTable":
        """Make a table in the one form that kernels are compiled for. No `forms` means all text."""
        data = data.view()
        data.flags.writeable = False
        forms = np.zeros(starts.shape, np.uint8) if forms is None else forms
        bounds = (np.ascontiguousarray(each, np.int64) for each in (starts, stops))
        return cls(next(bounds), next(bounds), np.ascontiguousarray(forms), data)

    @classmethod
    def of(cls, cells: Sequence[tuple[bytes, int]], rows: int, columns: int) -> "CellTable":
        """Make a table from each cell's bytes and form, row after row."""
        starts, stops, data = Cells.of(text for text, _ in cells)
        forms = np.array([form for _, form in cells], np.uint8).reshape(rows, columns)
        return cls.at(starts.reshape(forms.shape), stops.reshape(forms.shape), forms, data)

    def column(self, place: int) -> Cells:
        return Cells.at(self.starts[:, place], self.stops[:, place], self.data)

    def raw(self, row: int, place: int) -> bytes:
        return self.data[self.starts[row, place] : self.stops[row, place]].tobytes()

    def take(self, rows: Array | slice) -> "CellTable":
        return CellTable.at(self.starts[rows], self.stops[rows], self.forms[rows], self.data)

    def columns(self, places: Array) -> "CellTable":
        starts, stops, forms = (
            each.take(places, axis=1) for each in (self.starts, self.stops, self.forms)
        )
        return CellTable.at(starts, stops, forms, self.data)

    def only(self, place: int) -> "CellTable":
        return self.columns(np.array([place]))

    def compact(self) -> "CellTable":
        """Return a copy that holds no bytes but those of its cells."""
        sizes = (self.stops - self.starts).ravel()
        data = np.append(self.data[spans(self.starts.ravel(), sizes)], np.zeros(MARGIN, np.uint8))
        bounds, shape = offsets(sizes), self.starts.shape
        return CellTable.at(bounds[:-1].reshape(shape), bounds[1:].reshape(shape), self.forms, data)

    def replaced(self, where: Any, others: "CellTable") -> "CellTable":
        """Return a copy in which the cells that `where` indexes are those of another table."""
        starts, stops, forms = self.starts.copy(), self.stops.copy(), self.forms.copy()
        shape, shift = starts[where].shape, len(self.data)
        starts[where] = others.starts.reshape(shape) + shift
        stops[where] = others.stops.reshape(shape) + shift
        forms[where] = others.forms.reshape(shape)
        return CellTable.at(starts, stops, forms, np.concatenate([self.data, others.data]))


def joined_tables(tables: Sequence[CellTable], axis: int) -> CellTable:
    """Concatenate tables by rows (axis 0) or by columns (axis 1)."""
    shifts = offsets([len(table.data) for table in tables])
    starts, stops = (
        np.concatenate([table.starts for table in tables], axis),
        np.concatenate([table.stops for table in tables], axis),
    )
    first = 0
    for table, shift in zip(tables, shifts, strict=False):
        part = (slice(None),) * axis + (slice(first, first := first + table.starts.shape[axis]),)
        starts[part] += shift
        stops[part] += shift
    forms = np.concatenate([table.forms for table in tables], axis)
    return CellTable.at(starts, stops, forms, np.concatenate([table.data for table in tables]))


@kernel
def _join(table: CellTable, places: Array, bounds: Array, data: Array) -> None:
    filled = 0
    for row in range(len(bounds) - 1):
        for place in places:
            start, stop = table.starts[row, place], table.stops[row, place]
            copy_bytes(data.ctypes.data + filled, table.data.ctypes.data + start, stop - start)
            data[filled + stop - start] = SPACE
            filled += stop - start + 1
        bounds[row + 1] = filled


def joined_cells(table: CellTable, places: Array) -> Cells:
    """Return each row's cells in these columns as one text, with spaces between them."""
    if len(places) == 1:
        return table.column(places[0])
    size = int((table.stops[:, places] - table.starts[:, places] + 1).sum())
    bounds, data = np.zeros(len(table.starts) + 1, np.int64), np.zeros(size + MARGIN, np.uint8)
    _join(table, places, bounds, data)
    return Cells.at(bounds[:-1], bounds[1:], data)


@kernel
def _mark_composable(table: CellTable, places: Array, marks: Array) -> None:
    for row in range(len(marks)):
        for place in places:
            if table.forms[row, place] != DOUBLE:
                for position in range(table.starts[row, place], table.stops[row, place]):
                    marks[row, place] |= table.data[position] >= _FIRST_COMPOSABLE


def composed_cells(table: CellTable, places: Array) -> CellTable:
    """Return the table with the cells of these columns in NFC form."""
    if table.data.max(initial=0) < _FIRST_COMPOSABLE:
        return table
    _mark_composable(table, places, marks := np.zeros(table.starts.shape, np.bool_))
    starts, stops = table.starts[marks], table.stops[marks]
    marked = CellTable.at(starts[None], stops[None], None, table.data)
    if not len(starts) or unicodedata.is_normalized(
        "NFC", decoded(joined_cells(marked, np.arange(len(starts))).raw(0))
    ):
        return table
    texts = (composed(decoded(marked.raw(0, place))).encode() for place in range(len(starts)))
    return table.replaced(
        marks, CellTable.of(list(zip(texts, table.forms[marks], strict=True)), 1, len(starts))
    )


@inline
def character_at(data: Array, position: int, stop: int) -> tuple[Word, int]:
    """The code point at a byte of 128 or more, and where the next one begins."""
    lead = np.int64(data[position])
    size = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    point = lead & (0x7F >> size)
    valid = 0xC2 <= lead <= 0xF4 and position + size <= stop
    if valid:
        for i in range(position + 1, position + size):
            valid &= data[i] >> 6 == 2
            point = point << 6 | np.int64(data[i] & 0x3F)
    least = 0x80 if size == 2 else 0x800 if size == 3 else 0x10000
    if valid and least <= point <= 0x10FFFF and not 0xD800 <= point <= 0xDFFF:
        return point, position + size
    return np.int64(_WINDOWS_POINTS[lead]), position + 1
