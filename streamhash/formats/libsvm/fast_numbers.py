"""Numbers that the vector parser has proved well formed, read eight digits at a time.

The rare value that cannot be rounded with certainty here goes to the exact reader.
"""

from fractions import Fraction

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.jit.intrinsics import leading_zeros, multiply_high, trailing_zeros
from streamhash._support.jit.simd import word_at
from streamhash.formats.characters import DOT, LOWER_E, MINUS, PLUS, ZERO, byte_at
from streamhash.formats.libsvm.numbers import EXACT_POWERS, TOO_LARGE, read_decimal

_EACH_BYTE = 0x0101010101010101
_ZEROS, _PAST_NINE, _TOP_BITS = (np.uint64(byte * _EACH_BYTE) for byte in (ZERO, 0x76, 0x80))
_MAX_DIGITS = 19  # that always fit 64 bits
_TENS = np.array([10**n for n in range(_MAX_DIGITS + 1)], np.uint64)
_ONE, _MAX = np.uint64(1), np.uint64(2**64 - 1)
_EXACT = np.uint64(2**53)
_REACH = 64  # of the table of powers, on either side of 1


def _leading_bits(exponent: int) -> tuple[int, float]:
    """`10**exponent` as its first 64 bits, and the power of two that they stand in front of."""
    power = Fraction(10) ** exponent
    shift = 64 - power.numerator.bit_length() + power.denominator.bit_length()
    if power * Fraction(2) ** shift >= 2**64:
        shift -= 1
    return int(power * Fraction(2) ** shift), 2.0**-shift


_POWERS = [_leading_bits(exponent) for exponent in range(-_REACH, _REACH + 1)]
_POWER_BITS = np.array([bits for bits, _ in _POWERS], np.uint64)
_POWER_UNITS = np.array([unit for _, unit in _POWERS])
_TWOS = 2.0 ** np.arange(76)


@inline
def _non_digits(digits: Word) -> Word:
    """Set the top bit of each byte above 9. Unless all is ASCII, only the lowest is certain."""
    return ((digits + _PAST_NINE) | digits) & _TOP_BITS


@inline
def _eight_digits(digits: Word) -> Word:
    """Return the value of eight digits in a word, whose lowest byte is the leading one."""
    twos = (digits * np.uint64(10 << 8 | 1) >> 8) & np.uint64(0x00FF00FF00FF00FF)
    fours = (twos * np.uint64(100 << 16 | 1) >> 16) & np.uint64(0x0000FFFF0000FFFF)
    return fours * np.uint64(10_000 << 32 | 1) >> 32


@inline
def _digit_run(text: Array, position: int) -> tuple[int, Word]:
    """How many digits start here, up to eight, and their value."""
    digits = word_at(text, position) ^ _ZEROS
    count = trailing_zeros(_non_digits(digits)) >> 3
    half = 32 - 4 * count  # a single shift by 64 would be undefined
    return count, _eight_digits(digits << half << half)


@inline
def _append_digits(text: Array, position: int, number: Word) -> tuple[int, Word]:
    """The end of the digits at `position`, or TOO_LARGE, and `number` with them appended."""
    while True:
        first, front = _digit_run(text, position)
        second, back = _digit_run(text, position + first)
        count = first + second
        if number >= _TENS[np.uint64(_MAX_DIGITS - count)]:
            return TOO_LARGE, number
        number = number * _TENS[np.uint64(count)] + front * _TENS[np.uint64(second)] + back
        position += count
        if count < 16:
            return position, number


@inline
def short_whole(word: Word, size: Word) -> Word:
    """Return the value of a word's first digits, or -1 if they are anything else, or like `007`.

    No digits give 0. There is no branch, as the lengths of counts follow no pattern.
    """
    word, half = word ^ _ZEROS, (32 - 4 * size) & 63
    digits = word << half << half
    is_padded = (word & np.uint64(0xFF) == 0) & (size > 1)
    faults = _non_digits(digits & ~_TOP_BITS) | (digits & _TOP_BITS)
    return np.int64(_eight_digits(digits)) | -np.int64((faults != 0) | is_padded | (size > 8))


@inline
def short_decimal(text: Array, start: int, stop: int, point: int) -> float:
    """Return the value of a text like `12` or `0.5`, or -1 if it is any other, or `007`.

    It has no sign, and at most 8 digits before the `point` and 7 after it.
    """
    count, whole = _digit_run(text, start)
    count_left = stop - start - count
    if not count or count_left < 0 or (count > 1 and byte_at(text, start) == ZERO):
        return -1.0
    if not count_left:
        return float(np.int64(whole))
    if count_left > 8 or byte_at(text, start + count) != point:
        return -1.0
    places, fraction = _digit_run(text, start + count + 1)
    if places != count_left - 1:
        return -1.0
    return float(
        np.int64(whole * _TENS[np.uint64(places)] + fraction) / EXACT_POWERS[np.uint64(places)]
    )


@inline
def long_id(text: Array, colon: int, last_15: Word) -> tuple[bool, Word]:
    """Whether an id of 15 digits or more fits 64 bits, and the id."""
    digits = word_at(text, colon - 23) ^ _ZEROS
    count = leading_zeros(_non_digits(digits & ~_TOP_BITS) | (digits & _TOP_BITS)) >> 3
    half = 32 - 4 * count
    front = _eight_digits(digits >> half >> half << half << half)
    fits = count < 8 and front <= (_MAX - last_15) // _TENS[15]
    return fits, front * _TENS[15] + last_15


@inline
def _round_wide(mantissa: Word, exponent: int) -> float:
    """`mantissa * 10**exponent` by Eisel and Lemire's method, or 0 if it is too close to call."""
    if abs(exponent) > _REACH:
        return 0.0
    spare = leading_zeros(mantissa)
    product = multiply_high(mantissa << spare, _POWER_BITS[np.uint64(exponent + _REACH)])
    if (product + _ONE) & np.uint64(0x1FF) <= _ONE:  # the bits that were cut off may decide
        return 0.0
    dropped = 11 - leading_zeros(product)
    rounded = np.int64(((product >> (dropped - 1)) + _ONE) >> 1)
    scale = _TWOS[np.uint64(64 + dropped - spare)] * _POWER_UNITS[np.uint64(exponent + _REACH)]
    return float(rounded * scale)


@inline
def _magnitude(text: Array, position: int) -> float:
    """The value of a number without a sign, which is not zero. 0 if it is out of reach."""
    mantissa = np.uint64(byte_at(text, position) - ZERO)
    exponent = 0
    if byte_at(text, position + 1) == DOT:
        position += 1
    else:
        position, mantissa = _append_digits(text, position, np.uint64(0))
    if position != TOO_LARGE and byte_at(text, position) == DOT:
        fraction = position + 1
        position, mantissa = _append_digits(text, fraction, mantissa)
        exponent = fraction - position
    if position == TOO_LARGE:
        return 0.0
    if byte_at(text, position) | 0x20 == LOWER_E:
        sign = byte_at(text, position + 1)
        written: Word = np.int64(_digit_run(text, position + 1 + (sign < ZERO))[1])
        exponent += -written if sign == MINUS else written
    if mantissa <= _EXACT and -22 <= exponent <= 0:  # exact operands, so a single rounding
        return float(np.int64(mantissa) / EXACT_POWERS[np.uint64(-exponent)])
    if mantissa <= _EXACT and 0 < exponent <= 22:
        return float(np.int64(mantissa) * EXACT_POWERS[np.uint64(exponent)])
    return _round_wide(mantissa, exponent)


@inline
def read_value(text: Array, position: int, scratch: Array) -> float:
    first = byte_at(text, position)
    magnitude = _magnitude(text, position + ((first == MINUS) | (first == PLUS)))
    if not magnitude:
        return read_decimal(text, position, scratch, np.bool_(True))[1]
    return -magnitude if first == MINUS else magnitude
