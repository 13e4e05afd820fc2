"""Dates in their usual spellings, as seconds since 1970.

A date has a year, a month and a day, with the month perhaps by its English name. A weekday may
precede it, and a time and a zone may follow. A time with a zone is moved to UTC. A month like
2024-03 or Mar 2024 is its first day. A plain number is a date too, if it is like 20240302 or
counts the time since 1970.
"""

import numpy as np

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash.features.planned.amounts import unit_key
from streamhash.formats.characters import COLON, COMMA, DOT, MINUS, PLUS, SPACE, ZERO, is_digit

DAY = 86_400
_DAY_HOURS, _LONGEST_HOURS = np.int64(24), np.int64(9999)
_SLASH = ord("/")
_CENTURY_TURNS = 69  # as in POSIX, 68 is 2068 and 69 is 1969
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_WEEKDAY_NAMES = "monday tuesday wednesday thursday friday saturday sunday"
_DAYS_IN_MONTH = np.array([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
LEAST_STAMP, _MOST_STAMP = 1e8, 1e11  # seconds, in 1973 and 5138; more count a finer unit
SHORT_DATES = ("YYMMDDHH", "YYYYMM")
"""The units of a column whose numbers are dates in short."""
_HOURS_OF_CENTURY, _MONTHS_OF_YEAR = (np.uint64(unit_key(each)) for each in SHORT_DATES)
_NAMED = -1  # in place of the number of a part's digits


def _packed(word: str) -> int:
    return sum((ord(letter) & 31) << 5 * place for place, letter in enumerate(reversed(word)))


def _table(names: str, length: int | None = None) -> Array:
    return np.array([_packed(name[:length]) for name in names.split()])


_MONTHS = np.concatenate([_table(_MONTH_NAMES, length) for length in (3, 4, None)])
_IGNORED = np.concatenate(  # weekdays, and the endings of 1st and 2nd
    [_table(_WEEKDAY_NAMES, 3), _table(_WEEKDAY_NAMES), _table("st nd rd th")]
)
_UTC = _table("z utc gmt")
_AM, _PM, _T = _table("am pm t").tolist()


@inline
def digits_at(data: Array, position: int, stop: int, most: int) -> tuple[int, int]:
    """Return the value of up to `most` digits, and where they end."""
    number: Word = 0
    stop = min(stop, position + most)
    while position < stop and is_digit(data[position]):
        number = 10 * number + np.int64(data[position] - ZERO)
        position += 1
    return number, position


@inline
def letters_at(data: Array, position: int, stop: int) -> tuple[int, int]:
    """Return a word as `_packed` does, and where it ends."""
    word: Word = 0
    stop = min(stop, position + 12)
    while position < stop and 97 <= data[position] | 0x20 <= 122:
        word = word << 5 | np.int64(data[position] & 31)
        position += 1
    return word, position


@inline
def _place(word: int, words: Array) -> int:
    for place in range(len(words)):
        if words[place] == word:
            return place
    return -1


@inline
def after_spaces(data: Array, position: int, stop: int) -> int:
    while position < stop and data[position] == SPACE:
        position += 1
    return position


@inline
def _part(data: Array, position: int, stop: int) -> tuple[int, int, int]:
    """Return the next year, month or day, its digits or `_NAMED` or 0 for none, and its end."""
    while position < stop:
        number, end = digits_at(data, position, stop, 5)
        if end > position:
            return number, end - position, end
        word, end = letters_at(data, position, stop)
        month = _place(word, _MONTHS) if word else -1
        if month >= 0:
            return month % 12 + 1, _NAMED, end
        if word and _place(word, _IGNORED) < 0:
            break
        if not word and data[position] not in (SPACE, MINUS, _SLASH, DOT, COMMA):
            break
        position = max(end, position + 1)
    return 0, 0, position


@inline
def _days_since_1970(year: int, month: int, day: int) -> int:
    year -= month <= 2  # so that a leap day comes last
    day_of_year = (153 * ((month + 9) % 12) + 2) // 5 + day - 1
    return 365 * year + year // 4 - year // 100 + year // 400 + day_of_year - 719_468


@inline
def zone_seconds(data: Array, position: int, stop: int) -> float:
    """Return the offset of the zone that fills the rest of the text, or NaN."""
    word, end = letters_at(data, position, stop)
    position = end if _place(word, _UTC) >= 0 else position
    if position == stop:
        return 0.0
    hours, end = digits_at(data, position + 1, stop, 2)
    minutes, end = digits_at(data, end + (end < stop and data[end] == COLON), stop, 2)
    if data[position] not in (PLUS, MINUS) or end != stop or end == position + 1:
        return np.nan
    return (3600.0 * hours + 60 * minutes) * (1 if data[position] == PLUS else -1)


@inline
def _time_seconds(data: Array, position: int, stop: int, most_hours: Word, is_local: Word) -> float:
    """Return the whole seconds of the time that fills the rest of the text, or NaN."""
    if position == stop:
        return 0.0
    position += data[position] in (COMMA, COLON) or letters_at(data, position, stop)[0] == _T
    position = after_spaces(data, position, stop)
    hour, end = digits_at(data, position, stop, 4)
    is_oracles = most_hours == _DAY_HOURS and end + 3 < stop and data[end] == data[end + 3] == DOT
    if end == position or end >= stop or not (data[end] == COLON or is_oracles):
        return np.nan
    minute, position = digits_at(data, end + 1, stop, 2)
    second, is_sound = 0, position == end + 3
    if position < stop and (data[position] == COLON or is_oracles):
        second, position = digits_at(data, position + 1, stop, 2)
        if position < stop and data[position] in (DOT, COMMA):
            position = digits_at(data, position + 1, stop, 12)[1]
    position = after_spaces(data, position, stop)
    word, end = letters_at(data, position, stop)
    if word in (_AM, _PM):
        is_sound &= hour <= 12
        hour = hour % 12 + 12 * (word == _PM)
        position = after_spaces(data, end, stop)
    is_sound &= most_hours == _DAY_HOURS or position == stop  # 10:00-12:00 is no duration
    if not is_sound or hour > most_hours or minute > 59 or second > 60:
        return np.nan
    return 3600 * hour + 60 * minute + second - zone_seconds(data, position, stop) * (not is_local)


@subroutine
def time_of_day(data: Array, position: int, stop: int, is_local: bool) -> float:
    return _time_seconds(data, position, stop, _DAY_HOURS, is_local)


@inline
def midnight(year: int, month: int, day: int) -> float:
    """Return the instant at which a day begins, or NaN if there is no such day."""
    if not 1 <= month <= 12 or not 1 <= day <= _DAYS_IN_MONTH[month]:
        return np.nan
    days = _days_since_1970(year, month, day)
    if month == 2 and days == _days_since_1970(year, 3, 1):  # there was no leap day
        return np.nan
    return float(DAY * days)


@inline
def compact_date(number: int) -> float:
    """Return the instant of digits like 20240302, which hours, minutes and seconds may follow."""
    while 10**7 <= number < 10**13:
        number *= 100
    date, time = divmod(number, 10**6)
    hour, minute, second = time // 10_000, time // 100 % 100, time % 100
    if not 1900_00_00 < date < 2100_00_00 or hour > 23 or minute > 59 or second > 59:
        return np.nan
    day = midnight(date // 10_000, date // 100 % 100, date % 100)
    return day + 3600 * hour + 60 * minute + second


@subroutine
def number_as_date(number: float, unit: Word) -> float:
    """Return the instant that a number stands for, or NaN. Its size tells a time stamp's unit.

    `unit` is the `unit_key` of the column's way of shortening dates, if it has one.
    """
    if unit == _HOURS_OF_CENTURY and 0 < number < 1e8:
        return compact_date(2000_00_00_00 + int(number))
    if unit == _MONTHS_OF_YEAR and 0 < number < 1e6:
        return compact_date(100 * int(number) + 1)
    if number % 1 == 0 and 0 < number < 1e14:
        instant = compact_date(int(number))
        if instant == instant:
            return instant
    if number and not LEAST_STAMP <= number < 1e9 * _MOST_STAMP:
        return np.nan
    while number >= _MOST_STAMP:
        number /= 1000
    return float(np.floor(number))


@subroutine
def read_hours(data: Array, start: int, stop: int) -> float:
    """Return the hours of a trimmed time of day or duration, such as `5:30 PM`, or NaN."""
    position = digits_at(data, start, stop, 4)[1]
    if position == start:
        return np.nan
    return _time_seconds(data, start, stop, _LONGEST_HOURS, np.bool_(False)) / 3600


@subroutine
def read_date(data: Array, start: int, stop: int, day_first: bool, is_local: bool) -> float:
    """Return the instant of a trimmed text, or NaN.

    `day_first` settles dates like 3/2/2024. If it `is_local`, a zone does not move the time.
    """
    first, first_size, after_first = _part(data, start, stop)
    second, second_size, after_second = _part(data, after_first, stop)
    third, third_size, position = _part(data, after_second, stop)
    if after_second == stop and is_digit(data[start]) | (first_size == _NAMED):
        year, month, month_size = first, second, second_size
        if first_size != 4:
            year, month, month_size = second, first, first_size
        is_marked = month_size == 2 and data[after_first] in (MINUS, _SLASH) and stop == start + 7
        is_month = (is_marked or month_size == _NAMED) and 1900 <= year < 2100
        return midnight(year, month, 1) if is_month else np.nan
    if not (first_size and second_size and third_size > 0) or data[start] in (MINUS, DOT):
        return np.nan
    if first_size == _NAMED and third_size <= 2 and position < stop and data[position] == COLON:
        # As `date` and Twitter write it, the year comes after the time.
        third, end = digits_at(data, stop - 4, stop, 4)
        if end != stop or data[stop - 5] != SPACE:
            return np.nan
        third_size, position, stop = 4, after_second, stop - 5
    if first_size > 0 and second_size > 0:
        mark = data[after_first]
        is_like_a_version = mark == DOT and max(first_size, third_size) < 4 and position - start < 8
        if mark != data[after_second] or mark in (SPACE, COMMA) or is_like_a_version:
            return np.nan
    if first_size == 4 and second_size <= 2 and third_size <= 2:
        year, month, day = first, second, third
    elif (
        max(first_size, second_size) <= 2 and third_size in (2, 4) and first_size + second_size >= 0
    ):
        year = third if third_size == 4 else third + (2000 if third < _CENTURY_TURNS else 1900)
        month_leads = first_size == _NAMED or (second_size != _NAMED and not day_first)
        month, day = (first, second) if month_leads else (second, first)
    else:
        return np.nan
    return midnight(year, month, day) + time_of_day(data, position, stop, is_local)


@inline
def date_parts(instant: float) -> tuple[Word, Word, Word, Word]:
    """Return the hour, the weekday from Monday as 1, the month and the day."""
    days, seconds = divmod(np.int64(instant), DAY)
    of_era = (days + 719_468) % 146_097
    year = (of_era - of_era // 1460 + of_era // 36_524 - of_era // 146_096) // 365
    of_year = of_era - (365 * year + year // 4 - year // 100)
    from_march = (5 * of_year + 2) // 153
    day = of_year - (153 * from_march + 2) // 5 + 1
    return seconds // 3600, (days + 3) % 7 + 1, (from_march + 2) % 12 + 1, day
