"""A cell as a number or as a category."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamhash._support.display import format_number
from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.simd import word_at
from streamhash._support.mixing import GOLDEN, mix
from streamhash.formats.cells import DOUBLE, LIST, Cells, CellTable, character_at, decoded
from streamhash.formats.characters import COMMA, DOT, MINUS, SPACE, ZERO, is_digit
from streamhash.formats.libsvm.fast_numbers import short_decimal, short_whole
from streamhash.formats.libsvm.numbers import SCRATCH_BYTES, read_decimal

MISSING, NUMBER, PADDED, PLACEHOLDER, OTHER = range(5)
"""What a cell is. One that is PADDED with zeros, like `007`, may be a number or a code. A
PLACEHOLDER, like `?`, is missing among numbers, but is a fair category."""

_LONGEST = 400
_NONE, _ONE = np.uint64(0), np.uint64(1)
_TOP_BITS = np.uint64(0x8080808080808080)
_POWERS = np.array([pow(int(GOLDEN), n, 2**64) for n in range(9)], np.uint64)
_BYTE = np.uint64(0xFF)
_NAN_IF_EMPTY = np.array([np.nan, 0.0])
_LONGEST_WORD = 5  # of those below


def _packed(*words: str) -> Array:
    return np.array([int.from_bytes(word.encode(), "big") for word in words], np.uint64)


MISSING_WORDS = ("na", "n/a", "#n/a", "nan", "null", "\\n")
_MISSING = _packed("", *MISSING_WORDS)
_PLACEHOLDERS = _packed("none", "-", "--", "?", ".")
_BOOLEANS = _packed("true", "false")


class NumberReader(NamedTuple):
    """The decimal mark, and one thread's room for reading a number."""

    point: int
    other_point: int  # as in `Spelling`
    copy: Array
    scratch: Array

    @classmethod
    def with_mark(cls, decimal: str) -> "NumberReader":
        return cls(
            ord(decimal[0]),
            ord(decimal[-1]),
            np.empty(_LONGEST + 4, np.uint8),
            np.empty(SCRATCH_BYTES, np.uint8),
        )


@inline
def trimmed(data: Array, start: Word, stop: Word) -> tuple[int, int]:
    while start < stop and data[np.uint64(start)] <= SPACE:
        start += 1
    while start < stop and data[np.uint64(stop - 1)] <= SPACE:
        stop -= 1
    return start, stop


@inline
def _is_among(data: Array, start: int, stop: int, words: Array) -> bool:
    """Tell whether a text is one of these words, in any case."""
    if stop - start > _LONGEST_WORD:
        return False
    packed = _NONE
    for position in range(start, stop):
        byte = data[position]
        packed = packed << 8 | np.uint64(byte | 0x20 if 65 <= byte <= 90 else byte)
    found = False
    for word in words:
        found |= word == packed
    return found


@inline
def is_missing(data: Array, start: int, stop: int) -> bool:
    return _is_among(data, start, stop, _MISSING)


@subroutine
def _any_number(data: Array, start: int, stop: int, reader: NumberReader) -> tuple[int, float]:
    size, copy = stop - start, reader.copy
    if is_missing(data, start, stop):
        return MISSING, np.nan
    if size <= _LONGEST:
        for i in range(size):
            byte = data[start + i]
            copy[i] = DOT if byte == reader.point else COMMA if byte == DOT else byte
        copy[size] = SPACE
        first: Word = np.int64(0)  # a literal would have the reader compiled once more
        end, number = read_decimal(copy, first, reader.scratch, np.bool_(True))
        if end == size and not math.isinf(number):
            return PADDED if copy[0] == ZERO and is_digit(copy[1]) else NUMBER, number + 0.0
    return PLACEHOLDER if _is_among(data, start, stop, _PLACEHOLDERS) else OTHER, np.nan


@inline
def text_number(data: Array, start: int, stop: int, reader: NumberReader) -> tuple[int, float]:
    """Return what a trimmed text is, and its value or NaN."""
    if start == stop:
        return MISSING, np.nan
    is_negative = data[np.uint64(start)] == MINUS
    number = short_decimal(data, start + is_negative, stop, reader.point)
    if number < 0:
        return _any_number(data, start, stop, reader)
    return NUMBER, 0.0 - number if is_negative else number


@inline
def cell_number(
    table: CellTable, row: Word, place: Word, reader: NumberReader
) -> tuple[int, float]:
    """Return what a cell is, and its value or NaN."""
    start, stop = table.starts[row, place], table.stops[row, place]
    if table.forms[row, place] == DOUBLE:
        number = np.uint64(word_at(table.data, start)).view(np.float64) + 0.0
        if math.isnan(number):
            return MISSING, number
        return NUMBER if math.isfinite(number) else OTHER, number
    if table.forms[row, place] == LIST and start < stop:
        return OTHER, np.nan
    whole = short_whole(word_at(table.data, np.uint64(start)), stop - start)
    is_filled: Word = start < stop
    if whole >= 0:
        return NUMBER * is_filled, whole + _NAN_IF_EMPTY[np.uint64(is_filled)]
    first, last = trimmed(table.data, start, stop)
    return text_number(table.data, first, last, reader)


@kernel
def _read_numbers(
    table: CellTable, places: Array, reader: NumberReader, numbers: Array, kinds: Array
) -> None:
    for row in range(np.uint64(len(numbers))):
        for i in range(np.uint64(len(places))):
            kinds[row, i], numbers[row, i] = cell_number(table, row, np.uint64(places[i]), reader)


def read_numbers(table: CellTable, places: Array, decimal: str) -> tuple[Array, Array]:
    """Return the (rows, places) values of some columns' cells, and what each cell is."""
    shape = len(table.starts), len(places)
    numbers, kinds = np.empty(shape), np.empty(shape, np.uint8)
    _read_numbers(
        table, np.array(places, np.int64), NumberReader.with_mark(decimal), numbers, kinds
    )
    return numbers, kinds


@inline
def _short_name_id(word: Word, total: Word) -> Word:
    """Return the id of ASCII bytes that fill the top of a word. `total` is the seed's share."""
    for i in range(8):
        total += (word >> (8 * i) & _BYTE) * _POWERS[7 - i]
    return mix(total) | _ONE


@inline
def code_word(word: Word, size: Word, seed: Word) -> tuple[Word, Word]:
    """Return what `code_id` takes, for a cell of this size that begins a word."""
    is_code = (size > _LONGEST_WORD) & (size <= 8) & (word & _BYTE > SPACE)
    size = np.uint64(min(size, 8))
    return (word << (np.uint64(64) - size * np.uint64(8) & np.uint64(63))) * np.uint64(
        is_code
    ), seed * _POWERS[size]


@inline
def code_id(word: Word, total: Word) -> Word:
    """Return what `name_id` would if the cell is like most codes, or else 0. There is no branch.

    Those have 6 to 8 ASCII characters and no padding, so they are no missing value or truth either.
    """
    is_code = (word & _TOP_BITS == 0) & (word >> 56 > SPACE)
    return _short_name_id(word, total) & np.uint64(-np.int64(is_code))


@subroutine
def _long_name(data: Array, position: int, stop: int, seed: Word, case: int) -> Word:
    while position < stop:
        point = np.int64(data[np.uint64(position)] | case)
        point, position = (
            (point, position + 1) if point < 128 else character_at(data, position, stop)
        )
        seed = seed * GOLDEN + np.uint64(point)
    return mix(seed) | _ONE


@inline
def name_id(data: Array, start: int, stop: int, seed: Word) -> Word:
    """Return a text's id, from a polynomial in its characters. True and false are in any case."""
    size, case = stop - start, 0x20 * _is_among(data, start, stop, _BOOLEANS)
    if 0 < size <= 8 and not case:
        word = word_at(data, start) << (64 - 8 * size)
        if not word & _TOP_BITS:
            return _short_name_id(word, seed * _POWERS[size])
    return _long_name(data, start, stop, seed, case)


@kernel
def _name_ids(cells: Cells, ids: Array) -> None:
    for row in range(len(ids)):
        start, stop = trimmed(cells.data, cells.starts[row], cells.stops[row])
        ids[row] = name_id(cells.data, start, stop, _NONE)


def column_ids(names: Sequence[str]) -> Array:
    """Return each column's id. It is that of a number there, and the seed of a category's."""
    _name_ids(Cells.of(names), ids := np.empty(len(names), np.uint64))
    return ids


@kernel
def _checksums(cells: Cells, sums: Array) -> None:
    for row in range(len(sums)):
        start, stop = trimmed(cells.data, cells.starts[row], cells.stops[row])
        word = mix(np.uint64(stop - start))
        for position in range(start, stop, 8):
            word = mix(word + GOLDEN) + (
                word_at(cells.data, position) << 8 * max(position + 8 - stop, 0)
            )
        sums[row] = word


def distinct_texts(cells: Cells) -> tuple[list[str], Array]:
    """Return the distinct texts without their padding, and each cell's place among them."""
    _checksums(cells, sums := np.empty(len(cells.starts), np.uint64))
    _, firsts, places = np.unique(sums, return_index=True, return_inverse=True)
    return [decoded(cells.raw(row)).strip() for row in firsts.tolist()], places


def cell_text(cells: CellTable, row: int, place: int) -> str:
    raw = cells.raw(row, place)
    if cells.forms[row, place] == DOUBLE:
        return format_number(np.frombuffer(raw)[0]).replace("nan", "")
    return decoded(raw).strip()
