"""A column's cells as numbers or as categories."""

import functools
import math

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.mixing import GOLDEN, mix
from streamhash.formats.cells import Cells, character_at
from streamhash.formats.characters import COMMA, DOT, SPACE, ZERO, is_digit
from streamhash.formats.libsvm.numbers import SCRATCH_BYTES, read_decimal

ABSENT, NUMBER, PADDED, OTHER = range(4)
"""What a cell is. One that is PADDED with zeros, like `007`, may be a number or a code."""

_LONGEST = 400
_NONE = np.uint64(0)


def _packed(*words: str) -> Array:
    return np.array([int.from_bytes(word.encode(), "big") for word in words], np.uint64)


_MISSING = _packed("", "na", "n/a", "#n/a", "nan", "null", "\\n")
_MISSING_IF_NUMERIC = _packed(
    "none", "-", "--", "?", "."
)  # missing among numbers, but fair categories
_BOOLEANS = _packed("true", "false")


@inline
def _trimmed(cells: Cells, row: int) -> tuple[int, int]:
    start, stop = cells.starts[row], cells.stops[row]
    while start < stop and cells.data[start] <= SPACE:
        start += 1
    while start < stop and cells.data[stop - 1] <= SPACE:
        stop -= 1
    return start, stop


@inline
def _is_among(text: Array, words: Array) -> bool:
    """In any case."""
    if len(text) > 5:
        return False
    packed = _NONE
    for byte in text:
        packed = packed << 8 | np.uint64(byte | 0x20 if 65 <= byte <= 90 else byte)
    found = False
    for word in words:
        found |= word == packed
    return found


@kernel
def _read_numbers(
    cells: Cells, point: int, copy: Array, scratch: Array, numbers: Array, kinds: Array
) -> None:
    first: Word = np.int64(0)  # a literal would have the reader compiled once more
    for row in range(len(numbers)):
        start, stop = _trimmed(cells, row)
        text = cells.data[start:stop]
        numbers[row], kinds[row] = np.nan, OTHER
        if _is_among(text, _MISSING):
            kinds[row] = ABSENT
        elif len(text) <= _LONGEST:
            for i in range(len(text)):
                copy[i] = DOT if text[i] == point else COMMA if text[i] == DOT else text[i]
            copy[len(text)] = SPACE
            end, number = read_decimal(copy, first, scratch, np.bool_(True))
            if end == len(text) and not math.isinf(number):
                numbers[row] = number + 0.0
                kinds[row] = PADDED if copy[0] == ZERO and is_digit(copy[1]) else NUMBER
            elif _is_among(text, _MISSING_IF_NUMERIC):
                numbers[row] = 0.0


def read_numbers(cells: Cells, decimal: str) -> tuple[Array, Array]:
    """Each cell's number and kind. Of OTHER cells, those like `?` have 0 and the rest NaN."""
    numbers, kinds = np.empty(len(cells.starts)), np.empty(len(cells.starts), np.uint8)
    copy, scratch = np.empty(_LONGEST + 4, np.uint8), np.empty(SCRATCH_BYTES, np.uint8)
    _read_numbers(cells, ord(decimal), copy, scratch, numbers, kinds)
    return numbers, kinds


@kernel
def _name_ids(cells: Cells, seed: Word, may_be_missing: bool, ids: Array) -> None:
    for row in range(len(ids)):
        position, stop = _trimmed(cells, row)
        if may_be_missing and _is_among(cells.data[position:stop], _MISSING):
            ids[row] = 0
            continue
        word, case = seed, 0x20 if _is_among(cells.data[position:stop], _BOOLEANS) else 0
        while position < stop:
            point = np.int64(cells.data[position] | case)
            point, position = (
                (point, position + 1) if point < 128 else character_at(cells.data, position, stop)
            )
            word = word * GOLDEN + np.uint64(point)
        ids[row] = mix(word) | np.uint64(1)


@functools.lru_cache(maxsize=1 << 14)
def column_id(name: str) -> np.uint64:
    ids = np.empty(1, np.uint64)
    _name_ids(Cells.of([name]), _NONE, False, ids)
    return np.uint64(ids[0])


def category_ids(cells: Cells, column: np.uint64) -> Array:
    """0 where the cell is missing."""
    ids = np.empty(len(cells.starts), np.uint64)
    _name_ids(cells, column, True, ids)
    return ids
