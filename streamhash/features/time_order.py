"""Telling whether a table's rows are in the order of time, and which columns have that time."""

import itertools
from collections.abc import Sequence

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash.features.planned.dates import DAY
from streamhash.features.planned.fields import Spelling, values_as, values_of
from streamhash.features.sample import Sample
from streamhash.formats.plan import Column, Plan

IN_ORDER = 0.95  # a correlation of ranks, which leaves room for partitions and for late arrivals
CALENDAR = {"year": (1900, 2100), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}
"""The parts that a date may be kept in, with the least and the greatest value of each."""
_LEAST_ROWS, _LEAST_TIMES = 100, 5
_HEAD_ROWS = 50_000
_ONWARD = 0.9  # of the changes from one row to the next; the others begin another series
_LEAST_CHANGES = 12


def rank_correlation(first: Array, second: Array) -> float:
    """Return that of two columns, where both have a number."""
    are_known = ~(np.isnan(first) | np.isnan(second))
    ranks = [np.searchsorted(np.sort(each[are_known]), each[are_known]) for each in (first, second)]
    is_varied = are_known.any() and all(np.ptp(each) for each in ranks)
    return float(np.corrcoef(np.array(ranks, float))[0, 1]) if is_varied else 0.0


def _runs_onward(times: Array) -> bool:
    """Tell whether neighbouring rows nearly always go one way, as in one series after another."""
    steps = np.diff(times[~np.isnan(times)])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(rises + falls >= _LEAST_CHANGES and max(rises, falls) >= _ONWARD * (rises + falls))


def guessed_date(
    dates: dict[str, Array], sample: Sample, plan: Plan, spelling: Spelling
) -> str | None:
    """Return the finest date column that the rows are in the order of, up or down.

    `dates` has each one's instants in rows from all over the sample.
    """
    head = sample.cells.take(slice(_HEAD_ROWS))

    def is_in_order(column: Column) -> bool:
        instants = dates[column.name]
        if len(instants) < _LEAST_ROWS or np.isnan(instants).mean() >= 0.1:
            return False
        if abs(rank_correlation(instants, np.arange(len(instants), dtype=float))) >= IN_ORDER:
            return True
        values = values_of([column], head, sample.places([column.name]), spelling)[0]
        return _runs_onward(values.view(np.float64))

    def distinct(name: str) -> int:
        return len(np.unique(dates[name][~np.isnan(dates[name])]))

    ordered = [each.name for each in plan.columns if each.name in dates and is_in_order(each)]
    finest = max(ordered, key=distinct, default=None)
    return finest if finest and distinct(finest) >= _LEAST_TIMES else None


def instants_of_parts(parts: Array) -> Array:
    """Return the instants of (parts, rows) years and months, and perhaps days and hours."""
    is_sound = np.ones(parts.shape[1], np.bool_)
    for numbers, (least, most) in zip(parts, CALENDAR.values(), strict=False):
        is_sound &= (numbers >= least) & (numbers <= most)
    years, months, *others = np.where(is_sound, parts, 1970)
    firsts = (12 * (years - 1970) + months - 1).astype("datetime64[M]")
    instants = firsts.astype("datetime64[s]").astype(np.float64)
    for numbers, (first, seconds) in zip(others, [(1, DAY), (0, 3600)], strict=False):
        instants += (numbers - first) * seconds
    return np.where(is_sound, instants, np.nan)


def _may_hold(column: Column, part: str) -> bool:
    least, most = CALENDAR[part]
    numbers = (*column.edges, *column.quartiles)
    if column.kind != "number" or not numbers or column.filled < 0.9:
        return False
    fits = all(least <= each <= most and each % 1 == 0 for each in numbers)
    return fits and (part == "year" or len(column.edges) >= (most - least) // 2)


def guessed_parts(sample: Sample, plan: Plan, spelling: Spelling) -> list[str]:
    """Return the columns of a year, a month and any finer parts that the rows are in order of."""
    candidates = [[each.name for each in plan.used if _may_hold(each, part)] for part in CALENDAR]
    if len(sample) < _LEAST_ROWS or not (candidates[0] and candidates[1]):
        return []
    head = sample.cells.take(slice(_HEAD_ROWS))

    def are_in_order(parts: Sequence[str]) -> bool:
        numbers = values_as("number", head, sample.places(parts), spelling).view(np.float64)
        return len(set(parts)) == len(parts) and _runs_onward(instants_of_parts(numbers))

    # A few months may not change often enough to show an order, while their days do.
    for count in range(len(CALENDAR), 1, -1):
        choices = itertools.product(*(names[:3] for names in candidates[:count]))
        if parts := next(filter(are_in_order, choices), None):
            return list(parts)
    return []
