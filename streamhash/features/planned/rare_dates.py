"""Dates in rarer spellings: with a zone's name, in ISO's short form, or as in East Asia."""

import numpy as np

from streamhash._support.jit.compiler import Array, inline, subroutine
from streamhash.features.planned.dates import (
    after_spaces,
    compact_date,
    digits_at,
    letters_at,
    midnight,
    read_date,
    time_of_day,
    zone_seconds,
)
from streamhash.formats.characters import DOT, MINUS, PLUS, SPACE

_OPENING, _CLOSING, _T = b"[]T"
_MARK_BYTES = 3  # of a sign such as 年, in UTF-8
_YEAR_MARKS = tuple(int.from_bytes(mark.encode(), "big") for mark in "年년")


@inline
def _without_zone_name(data: Array, start: int, stop: int) -> int:
    """Return where a time ends before a name, as in `+0000 UTC` or `+01:00[Europe/Paris]`."""
    end = stop - 1
    if data[end] == _CLOSING:
        while end > start and data[end] != _OPENING:
            end -= 1
        return end
    while end > start and data[end] != SPACE:
        end -= 1
    has_offset = end > start + 5 and data[end - 5] in (PLUS, MINUS)
    return end if has_offset and letters_at(data, end + 1, stop)[1] == stop else stop


@inline
def _short_iso_date(data: Array, start: int, stop: int, is_local: bool) -> float:
    """Read a date like 20240302T101500Z."""
    date, _ = digits_at(data, start, stop, 8)
    time, end = digits_at(data, start + 9, stop, 6)
    if end - start not in (13, 15):
        return np.nan
    instant = compact_date(date * 10 ** (end - start - 9) + time)
    if end < stop and data[end] == DOT:
        _, end = digits_at(data, end + 1, stop, 12)
    return instant - zone_seconds(data, end, stop) * (not is_local)


@inline
def _marked_number(data: Array, position: int, stop: int) -> tuple[int, int]:
    """Return a number that one sign such as 月 follows and where the next begins, or else -1."""
    number, end = digits_at(data, position, stop, 4)
    if end == position or end + _MARK_BYTES > stop or data[end] >> 4 != 0xE:
        return -1, position
    return number, after_spaces(data, end + _MARK_BYTES, stop)


@inline
def _east_asian_date(data: Array, start: int, stop: int, is_local: bool) -> float:
    """Read a date like 2024年3月2日, which a time like 10:15 or 10时15分 may follow."""
    year, position = _marked_number(data, start, stop)
    month, position = _marked_number(data, position, stop)
    day, position = _marked_number(data, position, stop)
    seconds = 0
    for unit, most in ((3600, 23), (60, 59), (1, 60)):
        number, position = _marked_number(data, position, stop)
        if number > most:
            return np.nan
        seconds += unit * max(number, 0)
    if seconds and position < stop:
        return np.nan
    return midnight(year, month, day) + seconds + time_of_day(data, position, stop, is_local)


@subroutine
def read_rare_date(data: Array, start: int, stop: int, day_first: bool, is_local: bool) -> float:
    """Return the instant of a trimmed text that `read_date` cannot read, or NaN."""
    if stop - start < 11:
        return np.nan
    _, end = digits_at(data, start, stop, 8)
    if end == start + 8 and data[end] == _T:
        return _short_iso_date(data, start, stop, is_local)
    mark = data[start + 4] << 16 | data[start + 5] << 8 | data[start + 6]
    if end == start + 4 and mark in _YEAR_MARKS:
        return _east_asian_date(data, start, stop, is_local)
    end = _without_zone_name(data, start, stop)
    return read_date(data, start, end, day_first, is_local) if start < end < stop else np.nan
