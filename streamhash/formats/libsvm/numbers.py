"""Whole and decimal numbers, read exactly."""

import numpy as np
from numba import types

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash.formats.characters import DOT, LOWER_E, MINUS, PLUS, ZERO, byte_at, is_digit

NO_NUMBER = -1
TOO_LARGE = -2

_DECISIVE_DIGITS = 800  # no double needs more than 768 to be rounded correctly
SCRATCH_BYTES = _DECISIVE_DIGITS + 16
EXACT_POWERS = np.array([float(10**n) for n in range(23)])
_TEN = np.uint64(10)
_TENTH_OF_MAX = np.uint64((2**64 - 1) // 10)

_strtod = types.ExternalFunction("strtod", types.float64(types.voidptr, types.intp))


@inline
def read_whole(text: Array, position: int) -> tuple[int, Word]:
    """The end of the digits at `position`, or NO_NUMBER or TOO_LARGE, and their uint64 value."""
    value = np.uint64(0)
    if not is_digit(text[position]):
        return NO_NUMBER, value
    while is_digit(byte_at(text, position)):
        digit = np.uint64(byte_at(text, position) - ZERO)
        if value >= _TENTH_OF_MAX and (value > _TENTH_OF_MAX or digit > 5):
            return TOO_LARGE, value
        value = value * _TEN + digit
        position += 1
    return position, value


@inline
def _round_correctly(text: Array, start: int, stop: int, exponent: int, scratch: Array) -> float:
    """Ask the C library, writing the number without a point so that its locale cannot matter."""
    length = 0
    for position in range(start, stop):
        byte = text[position]
        if byte == DOT or (byte == ZERO and length == 0):
            continue
        if length < _DECISIVE_DIGITS:
            scratch[length] = byte
            length += 1
        else:
            exponent += 1
            if byte != ZERO:
                scratch[length - 1] = ZERO + 1  # enough to break a tie upwards
    scratch[length] = LOWER_E
    scratch[length + 1] = MINUS if exponent < 0 else PLUS
    exponent = min(abs(exponent), 9999)
    for place in range(5, 1, -1):
        scratch[length + place] = ZERO + exponent % 10
        exponent //= 10
    scratch[length + 6] = 0
    return float(_strtod(scratch.ctypes, 0))


@subroutine
def read_decimal(text: Array, position: int, scratch: Array, rounded: Word) -> tuple[int, float]:
    """The end of the number at `position`, or NO_NUMBER, and its value.

    Unless `rounded`, the value tells no more than whether it is zero, infinite or neither.
    """
    sign = -1.0 if text[position] == MINUS else 1.0
    if text[position] == MINUS or text[position] == PLUS:
        position += 1
    start, point = position, -1
    mantissa = significant = 0
    while True:
        byte = byte_at(text, position)
        if is_digit(byte):
            if significant < 18:
                mantissa = mantissa * 10 + (byte - ZERO)
            significant += mantissa > 0
        elif byte == DOT and point < 0:
            point = position
        else:
            break
        position += 1
    stop = position
    if stop - start == (point >= 0):
        return NO_NUMBER, 0.0

    exponent = 0
    if text[position] | 0x20 == LOWER_E:
        negative = text[position + 1] == MINUS
        position += 2 if negative or text[position + 1] == PLUS else 1
        if not is_digit(text[position]):
            return NO_NUMBER, 0.0
        while is_digit(text[position]):
            exponent = min(exponent * 10 + (text[position] - ZERO), 10**15)
            position += 1
        exponent = -exponent if negative else exponent
    if point >= 0:
        exponent -= stop - point - 1

    if mantissa == 0:
        value = 0.0
    elif not rounded and abs(exponent + significant) < 300:
        value = 1.0
    elif mantissa <= 2**53 and 0 <= exponent <= 22:  # exact operands, so a single rounding
        value = mantissa * EXACT_POWERS[exponent]
    elif mantissa <= 2**53 and -22 <= exponent < 0:
        value = mantissa / EXACT_POWERS[-exponent]
    else:
        value = _round_correctly(text, start, stop, exponent, scratch)
    return position, sign * value
