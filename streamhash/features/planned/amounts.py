"""Numbers as people write amounts: `$2,298.36`, `1.234,50 €`, `(75)`, `12%` and `5 kg`."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash._support.mixing import GOLDEN
from streamhash.features.values import NumberReader
from streamhash.formats.cells import character_at
from streamhash.formats.characters import COMMA, DOT, LOWER_E, MINUS, PLUS, SPACE, ZERO, is_digit
from streamhash.formats.libsvm.numbers import read_decimal

CLOCK = "h:mm"
"""The unit of a column of times of day or of durations."""
SCALED = "K/M/B"
"""The unit of a column whose numbers may be in thousands, millions or billions, like `12.5K`."""
_SIGNS = "$£¥€₹₩₽₺₪₫₴₦₱฿"
_CURRENCIES = np.array(list(map(ord, _SIGNS)))
# A currency's code or a country's letters may come first, and a word of any kind last.
_WITH_UNIT = re.compile(
    rf"[-(]?(?:([A-Z]{{3}})\s|([A-Z]{{1,2}})(?=[{_SIGNS}])).*\d\)?|[-(+]?\d[\d.,'\s]*([^\d\s.,]\D{{0,11}})"
)
_GROUPERS = np.array(list(map(ord, " '\u2019\xa0\u202f")))  # that are never a decimal mark
_OPEN, _CLOSE, _PERCENT = b"()%"
_MINUS_SIGN = 0x2212
_LONGEST = 60


def usual_unit(texts: Sequence[str]) -> str:
    """Return what most of these texts have beside a number, such as `kg` or `USD`, or ""."""
    scaled = sum(bool(re.fullmatch(rf"[-+]?[{_SIGNS}]?\d[\d.,]* ?[KkMB]", text)) for text in texts)
    if 2 * scaled > sum(not text[-1:].isdigit() for text in texts):
        return SCALED
    units = Counter(map(_unit_of, texts)).most_common(1)
    return units[0][0] if units and 2 * units[0][1] > len(texts) else ""


def _unit_of(text: str) -> str:
    if re.match(r"\d+:\d\d", text):
        return CLOCK
    found = _WITH_UNIT.fullmatch(text)
    return re.sub(rf"[\s)%{_SIGNS}-]", "", "".join(found.groups(""))) if found else ""


def unit_key(unit: str) -> int:
    """Return the number by which `read_amount` knows a unit."""
    key = 0
    for letter in unit:
        key = (key * int(GOLDEN) + ord(letter)) % 2**64
    return key


SCALED_KEY = np.uint64(unit_key(SCALED))
_POWERS = np.zeros(128, np.int64)  # of ten, that a letter stands for
_POWERS[list(b"KkMB")] = 3, 3, 6, 9


@inline
def _is_among(point: Word, points: Array) -> bool:
    found = False
    for each in points:
        found |= each == point
    return found


@inline
def _next(data: Array, position: int, stop: int) -> tuple[Word, int]:
    if data[position] < 128:
        return np.int64(data[position]), position + 1
    return character_at(data, position, stop)


@inline
def _decimal_place(data: Array, start: int, stop: int, point: int, has_unit: bool) -> int:
    """Return where the decimal mark is among these digits and marks, or else `stop`."""
    last, same, others = stop, 0, 0
    for position in range(start, stop):
        if data[position] == DOT or data[position] == COMMA:
            last = position
    if last == stop:
        return stop
    for position in range(start, last):
        same += data[position] == data[last]
        others += not is_digit(data[position])
    is_surely_decimal = others > 0 or (has_unit and (stop - last != 4 or data[start] == ZERO))
    return last if not same and (data[last] == point or is_surely_decimal) else stop


@inline
def _copy_whole_part(data: Array, position: int, stop: int, copy: Array) -> int:
    """Copy digits without the marks between their groups. Return how many, or -1 for bad groups.

    Groups have three digits, or as in India two before the last three.
    """
    count = run = groups = 0
    grouper: Word = np.int64(0)
    while position < stop:
        point, position = _next(data, position, stop)
        if is_digit(point):
            copy[count] = point
            count, run = count + 1, run + 1
            continue
        is_mark = point in (DOT, COMMA) or _is_among(point, _GROUPERS)
        if not is_mark or not 1 + (groups > 0) <= run <= 3 or (groups and point != grouper):
            return -1
        grouper, run, groups = point, 0, groups + 1
    return -1 if groups and (run != 3 or copy[0] == ZERO) else count


@subroutine
def read_amount(data: Array, start: int, stop: int, reader: NumberReader, unit: Word) -> float:
    """Return the value of a trimmed text, or NaN if it is no amount. `12%` is 0.12.

    The only letters that it may have are those whose `unit_key` is `unit`.
    """
    first, last = stop, start
    for position in range(start, stop):
        if is_digit(data[position]):
            first, last = min(first, position), position + 1
    if first >= last or stop - start > _LONGEST:
        return np.nan
    first -= first > start and data[first - 1] == reader.point
    has_cents = last - first > 3 and data[last - 3] in (DOT, COMMA)  # as in ledgers
    signs = units = percents = 0
    letters = np.uint64(0)
    is_negative = data[start] == _OPEN and data[stop - 1] == _CLOSE
    position, end = start + is_negative, stop - is_negative
    while position < end:
        if position == first:
            position = last
            continue
        point, position = _next(data, position, end)
        is_trailing_minus = point == MINUS and position == end and has_cents
        if (point in (MINUS, PLUS, _MINUS_SIGN) and position <= first) or is_trailing_minus:
            signs = signs + 1
            is_negative = is_negative or point != PLUS
        elif _is_among(point, _CURRENCIES) or (point == _PERCENT and position > last):
            units, percents = units + 1, percents + (point == _PERCENT)
        elif not _is_among(point, _GROUPERS):
            letters = letters * GOLDEN + np.uint64(point)
    power = _POWERS[letters] if unit == SCALED_KEY and letters < len(_POWERS) else 0
    if letters and letters != unit and not power:
        return np.nan
    has_unit = units > 0 or letters != 0
    copy = reader.copy
    mark = _decimal_place(data, first, last, reader.point, has_unit)
    size = _copy_whole_part(data, first, mark, copy)
    if size < 0 or signs > 1 or units > 1:
        return np.nan
    for position in range(mark, last):
        copy[size] = DOT if position == mark else data[position]
        size += 1
    copy[size], copy[size + 1], copy[size + 2] = LOWER_E, MINUS, ZERO + 2 * percents
    if power:
        copy[size + 1], copy[size + 2] = PLUS, ZERO + power
    copy[size + 3] = SPACE
    zero: Word = np.int64(0)  # a literal would have the reader compiled once more
    end, number = read_decimal(copy, zero, reader.scratch, np.bool_(True))
    if end != size + 3 or math.isinf(number):
        return np.nan
    return 0.0 - number if is_negative else number
