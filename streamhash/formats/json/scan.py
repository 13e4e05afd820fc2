"""The quick JSON parser: from ordinary records straight to the bounds of their requested cells.

It never finds fault. A record that it cannot prove ordinary is left to Python's json module and to
`formats.spelling`, which is also the reference for this. Ordinary means valid, nested less than 64
deep, and with only strings, whole numbers, amounts, booleans and nulls in the requested columns.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.intrinsics import trailing_zeros
from streamhash._support.jit.simd import equal, load, word_at
from streamhash._support.mixing import GOLDEN, mix
from streamhash.formats.characters import (
    COLON,
    COMMA,
    CR,
    DOT,
    LF,
    LOWER_E,
    MINUS,
    PLUS,
    QUOTE,
    SPACE,
    TAB,
    ZERO,
    is_digit,
    skip_byte_order_mark,
)

OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY, BACKSLASH = b"{}[]\\"
NOT_ORDINARY = -1
NO_COLUMN, UNEXPECTED = -1, -2
KEY = np.dtype(
    [
        ("parent", np.int64),  # the key of the enclosing object; key 0 stands for the record
        ("start", np.int64),  # of its name, in the text in which it was first met
        ("stop", np.int64),
        ("column", np.int32),  # the requested one that it is, or NO_COLUMN, or UNEXPECTED
        ("takes_decimals", np.int16),
        ("is_entered", np.int16),  # whether the keys within its value matter
    ]
)
_MAX_DEPTH = 63
_ONE = np.uint64(1)
_TRUE, _NULL, _FALSE = (
    np.uint64(int.from_bytes(word, "little")) for word in (b"true", b"null", b"false")
)
_FOUR_BYTES, _FIVE_BYTES = np.uint64(2**32 - 1), np.uint64(2**40 - 1)
_ESCAPES = np.zeros(256, np.uint8)
_ESCAPES[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX = np.array(
    [int(chr(byte), 16) if byte in b"0123456789abcdefABCDEF" else -(1 << 20) for byte in range(256)]
)
_LOWER_N, _LOWER_U = b"nu"


class KeyTable(NamedTuple):
    """A hash table of the keys met so far. The kernel adds them, and Python says what they are."""

    hashes: Array
    numbers: Array
    keys: Array
    met: Array  # of one element: the keys that were met, which may be more than fit


class Output(NamedTuple):
    starts: Array
    stops: Array
    data: Array  # a copy of the text, in which strings are unescaped
    is_ordinary: Array


@inline
def skip_spaces(text: Array, position: int, stop: int) -> int:
    while position < stop and text[position] <= SPACE:
        byte = text[position]
        if byte != SPACE and byte != TAB and byte != LF and byte != CR:
            break
        position += 1
    return position


@inline
def next_special(text: Array, position: int, stop: int) -> int:
    """Return the position of the next quote or backslash, or one from `stop` on."""
    while position < stop:
        window = load(text, position)
        found = equal(window, QUOTE) | equal(window, BACKSLASH)
        if found:
            return int(position + np.int64(trailing_zeros(found)))
        position += 64
    return position


@inline
def _code_unit(text: Array, position: int) -> Word:
    """Return the value of a \\uXXXX escape, or a negative number."""
    if text[position] != BACKSLASH or text[position + 1] != _LOWER_U:
        return -1
    unit = 0
    for i in range(2, 6):
        unit = unit * 16 + _HEX[text[position + i]]
    return unit


@inline
def _put_utf8(data: Array, filled: int, point: Word) -> int:
    size = 1 if point < 0x80 else 2 if point < 0x800 else 3 if point < 0x10000 else 4
    for i in range(size - 1, 0, -1):
        data[filled + i] = 0x80 | point & 0x3F
        point >>= 6
    data[filled] = point if size == 1 else (0xFF00 >> size) & 0xFF | point
    return filled + size


@subroutine
def read_string(text: Array, position: int, stop: int, data: Array) -> tuple[int, int]:
    """Unescape the string that opens here. Return the position after it, and its stop in `data`."""
    position = filled = position + 1
    while True:
        special = next_special(text, position, stop)
        if special >= stop:
            return NOT_ORDINARY, 0
        if filled < position:
            for i in range(np.uint64(special - position)):
                data[np.uint64(filled) + i] = text[np.uint64(position) + i]
        filled += special - position
        if text[special] == QUOTE:
            return special + 1, filled
        point = np.int64(_ESCAPES[text[special + 1]])
        position = special + 2
        if not point:
            point = _code_unit(text, special)
            position = special + 6
            if 0xD800 <= point < 0xDC00 and 0xDC00 <= _code_unit(text, position) < 0xE000:
                point = 0x10000 + ((point - 0xD800) << 10) + _code_unit(text, position) - 0xDC00
                position += 6
            if point < 0 or 0xD800 <= point < 0xE000:
                return NOT_ORDINARY, 0
        filled = _put_utf8(data, filled, point)


@inline
def _skip_digits(text: Array, position: int) -> int:
    """Return the position after one or more digits."""
    if not is_digit(text[position]):
        return NOT_ORDINARY
    while is_digit(text[position]):
        position += 1
    return position


@inline
def _skip_number(text: Array, position: int) -> tuple[int, bool]:
    """Return the position after a number, and whether it is written as a whole one."""
    position += text[position] == MINUS
    position = whole = position + 1 if text[position] == ZERO else _skip_digits(text, position)
    if position >= 0 and text[position] == DOT:
        position = _skip_digits(text, position + 1)
    if position >= 0 and text[position] | 0x20 == LOWER_E:
        has_sign = text[position + 1] == PLUS or text[position + 1] == MINUS
        position = _skip_digits(text, position + 1 + has_sign)
    return position, position == whole


@inline
def _key_number(table: KeyTable, text: Array, parent: int, start: int, stop: int) -> int:
    """Look a key up, and add it if it is new. Return NOT_ORDINARY if the table is full."""
    word = mix(np.uint64(parent) + GOLDEN)
    for position in range(start, stop, 8):
        spare = np.uint64(8 * max(position + 8 - stop, 0))
        word = mix(word + (word_at(text, position) << spare) + spare)
    word |= _ONE
    mask = np.uint64(len(table.hashes) - 1)
    slot = (word >> 32) & mask
    while table.hashes[slot] and table.hashes[slot] != word:
        slot = (slot + _ONE) & mask
    if not table.hashes[slot]:
        number = table.met[0]
        table.met[0] += 1
        if number >= len(table.keys):
            return NOT_ORDINARY
        key = table.keys[number]
        key["parent"], key["start"], key["stop"], key["column"] = parent, start, stop, NO_COLUMN
        table.hashes[slot], table.numbers[slot] = word, number
    return int(table.numbers[slot])


@subroutine
def _read_scalar(text: Array, position: int, stop: int, data: Array) -> tuple[int, int, int, bool]:
    """Return the position after a value, its cell's bounds, and whether it is a decimal number."""
    if text[position] == QUOTE:
        end, cell_stop = read_string(text, position, stop, data)
        return end, position + 1, cell_stop, False
    word = word_at(text, position)
    if word & _FOUR_BYTES == _NULL:
        return position + 4, position, position, False
    if word & _FOUR_BYTES == _TRUE or word & _FIVE_BYTES == _FALSE:
        end = position + (4 if word & _FOUR_BYTES == _TRUE else 5)
        return end, position, end, False
    end, is_whole = _skip_number(text, position)
    return end, position, end, not is_whole


@inline
def _read_record(
    text: Array, position: int, stop: int, table: KeyTable, out: Output, row: int
) -> bool:
    """Fill in one row's cells, and tell whether the record is ordinary.

    `arrays` has a bit for each open bracket, set if that is an array's. The outermost `entered`
    of them are objects whose keys are looked up, and `parent` is the key of the last of those.
    """
    position = skip_spaces(text, skip_byte_order_mark(text, position), stop)
    if text[position] != OPEN_OBJECT:
        return False
    arrays = np.uint64(0)
    depth = 0
    entered = 0
    parent = 0
    number = 0
    while True:
        # A value begins here. `number` is its key, or NOT_ORDINARY if nothing in it matters.
        byte = text[position]
        column = np.int64(table.keys[number]["column"]) if number > 0 else NO_COLUMN
        is_first = (byte == OPEN_OBJECT) | (byte == OPEN_ARRAY)
        if is_first:
            enters = number == 0 or (number > 0 and table.keys[number]["is_entered"] > 0)
            if depth == _MAX_DEPTH or column >= 0 or (enters and byte == OPEN_ARRAY):
                return False
            if enters:
                entered, parent = entered + 1, number
            arrays, depth = arrays << _ONE | np.uint64(byte == OPEN_ARRAY), depth + 1
            position += 1
        else:
            position, start, cell_stop, is_decimal = _read_scalar(text, position, stop, out.data)
            if position < 0 or (column == UNEXPECTED and byte != _LOWER_N):
                return False
            if column >= 0:
                if out.starts[row, column] or (
                    is_decimal and not table.keys[number]["takes_decimals"]
                ):
                    return False
                out.starts[row, column], out.stops[row, column] = start, cell_stop

        position = skip_spaces(text, position, stop)
        while position < stop and text[position] == (
            CLOSE_ARRAY if arrays & _ONE else CLOSE_OBJECT
        ):
            if depth == entered:
                entered, parent = entered - 1, table.keys[parent]["parent"]
            arrays, depth, is_first = arrays >> _ONE, depth - 1, False
            position = skip_spaces(text, position + 1, stop)
            if not depth:
                return position == stop
        if position >= stop or (not is_first and text[position] != COMMA):
            return False
        position = skip_spaces(text, position + (not is_first), stop)
        number = NOT_ORDINARY
        if not arrays & _ONE:
            if text[position] != QUOTE:
                return False
            end, _ = read_string(text, position, stop, out.data)
            if end < 0:
                return False
            if depth == entered:
                number = _key_number(table, text, parent, position + 1, end - 1)
                if number < 0:
                    return False
            position = skip_spaces(text, end, stop)
            if text[position] != COLON:
                return False
            position = skip_spaces(text, position + 1, stop)
        if position >= stop:
            return False


@kernel
def read_records(text: Array, starts: Array, stops: Array, table: KeyTable, out: Output) -> None:
    """Fill in the cells of the ordinary records. A cell whose key is absent keeps a start of 0."""
    for row in range(len(starts)):
        out.is_ordinary[row] = _read_record(text, starts[row], stops[row], table, out, row)


@kernel
def find_values(text: Array, position: int, stop: int, bounds: Array) -> int:
    """Find whole objects by their braces alone, until `bounds` is full. Return how many."""
    count = depth = 0
    while position < stop and count < len(bounds):
        byte = text[position]
        if byte == QUOTE:
            position = next_special(text, position + 1, stop)
            while position < stop and text[position] == BACKSLASH:
                position = next_special(text, position + 2, stop)
        elif byte == OPEN_OBJECT:
            bounds[count, 0] = bounds[count, 0] if depth else position
            depth += 1
        elif byte == CLOSE_OBJECT and depth:
            depth -= 1
            bounds[count, 1] = position + 1
            count += depth == 0
        position += 1
    return count
