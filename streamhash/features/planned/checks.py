"""Warnings about new rows that are valid, but unlike those from which a plan was made."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import counted, only_if, printable
from streamhash._support.jit import Array
from streamhash.features.planned.categories import EMPTY_KEY, checksums
from streamhash.features.planned.fields import Spelling, values_as, values_of
from streamhash.features.planned.terms import category_ids
from streamhash.features.sample import Sample
from streamhash.formats.cells import DOUBLE, decoded
from streamhash.formats.columns import listed
from streamhash.formats.plan import QUARTILES, Column, Plan

KnownIds: TypeAlias = Callable[[Array], Array]
"""Tells for each of some feature ids whether a model has learned it."""

_ENOUGH = 10  # rows that one would expect, for their absence to be no chance
_MANY_EDGES = 20  # then at most a tenth of the sample lay beyond the first and the last
_VALUES_SHOWN, _MOST_WARNINGS = 5, 5
_UNLIKE = (
    "most values of the column {} are unlike those seen in training; has its coding or its unit "
    "changed?"
)
_LEAST_ROWS = 50  # for quartiles
_OTHER_UNIT, _SAME_FACTOR = 1.5, 1.25  # by which all the quartiles differ, and agree in that
_ALL_KNOWN, _MANY_NEW = 0.98, 0.1  # shares of the rows


def unit_factor(column: Column, numbers: Array) -> float | None:
    """Return the factor by which all the quartiles have moved, if they have."""
    before = np.array(column.quartiles)
    if (
        len(numbers) < _LEAST_ROWS
        or np.count_nonzero(before) < 2
        or len(column.edges) < _MANY_EDGES
    ):
        return None
    factors = np.quantile(numbers, QUARTILES)[before != 0] / before[before != 0]
    factor = float(np.median(factors))
    is_even = 0 < factors.max() <= _SAME_FACTOR * factors.min()
    return factor if is_even and max(factor, 1 / factor) >= _OTHER_UNIT else None


def _number_change(column: Column, values: Array) -> str | None:
    numbers = values.view(np.float64)
    numbers = numbers[~np.isnan(numbers)]
    if factor := unit_factor(column, numbers):
        return (
            f"the values of the column {listed([column.name])} are about {factor:.2g} times "
            "those in training; has its unit changed?"
        )
    if len(column.edges) < _MANY_EDGES or len(numbers) < _ENOUGH:
        return None
    least, most = (
        column.edges[len(column.edges) // _MANY_EDGES * side - (side < 0)] for side in (1, -1)
    )
    near = np.count_nonzero(np.abs(numbers - (least / 2 + most / 2)) <= 2 * (most - least))
    return _UNLIKE.format(listed([column.name])) if 2 * near < len(numbers) else None


def _category_change(
    column: Column, keys: Array, sample: Sample, knows: KnownIds | None
) -> str | None:
    is_new = (keys != EMPTY_KEY) & ~np.isin(checksums(keys), column.usual)
    filled = np.count_nonzero(keys != EMPTY_KEY)
    expected = column.usual_share * filled
    lacks_usual = expected >= _ENOUGH and 2 * (filled - np.count_nonzero(is_new)) < expected
    if knows and is_new.any():  # the plan has only a sample's commonest values
        is_new &= ~knows(category_ids(column, keys))
    count = np.count_nonzero(is_new)
    is_mostly_new = lacks_usual and 2 * count > filled
    if not (
        is_mostly_new
        or (column.usual_share >= _ALL_KNOWN and count >= max(_MANY_NEW * filled, _ENOUGH))
    ):
        return None
    _, firsts, counts = np.unique(keys[is_new], return_index=True, return_counts=True)
    rows = np.flatnonzero(is_new)[firsts[np.argsort(-counts, kind="stable")]]
    place = sample.places([column.name])[0]
    values = listed(
        [decoded(sample.cells.raw(row, place)).strip()[:40] for row in rows[:_VALUES_SHOWN]]
    )
    values += only_if(len(rows) > _VALUES_SHOWN, " and others")
    if is_mostly_new:
        return _UNLIKE.format(listed([column.name])) + f" The new ones are {values}"
    return (
        f"in {count / filled:.0%} of the rows the column {listed([column.name])} has values that "
        f"training had not: {values}; have they been renamed?"
    )


def _changes(sample: Sample, columns: list[Column], knows: KnownIds | None) -> Iterator[str | None]:
    for kind in ("category", "number"):
        alike = [column for column in columns if column.kind == kind and not column.moves_on]
        places = sample.places([each.name for each in alike])
        values = values_of(alike, sample.cells, places, Spelling(sample.decimal))
        for column, column_values in zip(alike, values, strict=True):
            if kind == "number":
                yield _number_change(column, column_values)
            else:
                yield _category_change(column, column_values, sample, knows)


def warn_of_changes(source: str, sample: Sample, plan: Plan, knows: KnownIds | None) -> None:
    """Warn of columns that have become empty, have another unit, or have new values."""
    columns, cells = plan.used, sample.cells
    places = sample.places([column.name for column in columns])
    is_empty = (values_as("category", cells, places, Spelling()) == EMPTY_KEY).all(axis=1)
    is_empty &= (cells.forms[:, places] != DOUBLE).all(axis=0)
    emptied = [
        column.name
        for column, empty in zip(columns, is_empty, strict=True)
        if empty and column.filled * len(sample) >= _ENOUGH
    ]
    if emptied:
        rows = counted(len(sample), "row" if sample.share == 1 else "sampled row")
        warn(
            printable(f"{source}: the column {listed(emptied)} is empty or absent in all {rows}, ")
            + "but had values in training; the predictions may be far off"
        )
    changes = list(filter(None, _changes(sample, columns, knows)))
    for change in changes[:_MOST_WARNINGS]:
        warn(printable(f"{source}: {change}"))
    if len(changes) > _MOST_WARNINGS:
        warn(printable(f"{source}: {len(changes) - _MOST_WARNINGS:,} more columns have changed"))
