"""The lines of texts as keys, a sample of their shingles, and texts without some of their lines."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, inline, kernel
from streamhash._support.jit.compiler import Word
from streamhash._support.jit.intrinsics import copy_bytes
from streamhash._support.mixing import GOLDEN, mix
from streamhash.formats.cells import MARGIN, SEPARATOR, Cells
from streamhash.formats.characters import CR, LF, SPACE

_NONE = np.uint64(0)
_SHINGLE_SHIFT = np.uint64(3)  # so a byte has left the rolling hash 22 bytes later
_SAMPLED_BELOW = np.uint64(1 << 60)  # one shingle in 16


class Lines(NamedTuple):
    """The lines of some texts that are not blank. A line's key does not depend on its spaces."""

    texts: Array  # the number of each one's text
    starts: Array
    stops: Array  # after its line break
    keys: Array


@inline
def _ends_line(byte: Word) -> bool:
    return bool((byte == LF) | (byte == SEPARATOR))


@kernel
def _find_lines(cells: Cells, lines: Lines) -> int:
    count = 0
    for text in range(len(cells.starts)):
        position = cells.starts[text]
        stop = cells.stops[text]
        while position < stop:
            lines.starts[count] = position
            key = _NONE
            while position < stop:
                byte = cells.data[np.uint64(position)]
                position += 1
                if _ends_line(byte):
                    break
                key = key * GOLDEN + np.uint64(byte) if byte > SPACE else key
            lines.texts[count] = text
            lines.stops[count] = position
            lines.keys[count] = mix(key)
            count += key != _NONE
    return count


def lines_in(cells: Cells) -> Lines:
    most = int((cells.stops - cells.starts).sum()) // 2 + len(cells.starts) + 1
    texts, starts, stops = np.empty((3, most), np.int64)
    room = Lines(texts, starts, stops, np.empty(most, np.uint64))
    count = _find_lines(cells, room)
    return Lines(*(each[:count].copy() for each in room))


@kernel
def _sample_shingles(cells: Cells, bounds: Array, keys: Array) -> None:
    count = _NONE
    for text in range(len(cells.starts)):
        shingle = _NONE
        for byte in cells.data[cells.starts[text] : cells.stops[text]]:
            shingle = (shingle << _SHINGLE_SHIFT) + np.uint64(byte) * GOLDEN
            if _ends_line(byte):
                shingle = _NONE
            keys[count] = key = mix(shingle)
            count += np.uint64(_NONE < key < _SAMPLED_BELOW)
        bounds[text + 1] = count


def sampled_shingles(cells: Cells) -> tuple[Array, Array]:
    """Return each text's bounds among the keys of some shingles, which their content picks."""
    bounds = np.zeros(len(cells.starts) + 1, np.int64)
    keys = np.empty(int((cells.stops - cells.starts).sum()) + 1, np.uint64)
    _sample_shingles(cells, bounds, keys)
    return bounds, keys[: bounds[-1]] * GOLDEN  # which spreads them over all the keys again


@kernel
def _copy_without(cells: Cells, lines: Lines, bounds: Array, data: Array) -> None:
    filled = line = 0
    source = cells.data.ctypes.data
    for text in range(len(cells.starts)):
        position = cells.starts[text]
        stop = cells.stops[text]
        while line < len(lines.texts) and lines.texts[line] == text:
            copy_bytes(data.ctypes.data + filled, source + position, lines.starts[line] - position)
            filled += lines.starts[line] - position
            position = lines.stops[line]
            line += 1
            if not _ends_line(cells.data[position - 1]):  # the last takes the break before it
                filled -= 1 + (filled - 1 > bounds[text] and data[filled - 2] == CR)
        copy_bytes(data.ctypes.data + filled, source + position, stop - position)
        filled += stop - position
        bounds[text + 1] = filled


def without_lines(cells: Cells, lines: Lines, is_unwanted: Array) -> Cells:
    """Return texts without some of their lines. One that has no others stays whole."""
    has_others = np.zeros(len(cells.starts), np.bool_)
    has_others[lines.texts[~is_unwanted]] = True
    unwanted = Lines(*(each[is_unwanted & has_others[lines.texts]] for each in lines))
    bounds = np.zeros(len(cells.starts) + 1, np.int64)
    data = np.empty(int((cells.stops - cells.starts).sum()) + MARGIN, np.uint8)
    _copy_without(cells, unwanted, bounds, data)
    return Cells.at(bounds[:-1], bounds[1:], data)
