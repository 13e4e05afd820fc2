"""Standardising a table's columns before they are hashed, so that their units do not matter."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from streamhash._support.checks import positive_number, whole_number
from streamhash._support.jit import Array, kernel
from streamhash.errors import UsageError
from streamhash.rows import Batch

Scaling: TypeAlias = tuple[tuple[int, float, float], ...]
"""An (id, centre, unit) for some columns, in order. A value x becomes `(x - centre) / unit`."""

MAX_SCALED_COLUMNS = 10_000
_DIGITS = 6  # so that sums which differ in their last bits give the same hasher, and a short one


def checked_scaling(columns: Iterable[Iterable[float]]) -> Scaling:
    try:
        scaling = tuple(
            (
                whole_number("a column", feature, 0, 2**64 - 1),
                float(centre),
                positive_number("a unit", unit),
            )
            for feature, centre, unit in columns
        )
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"scaling must be an (id, centre, unit) for each column: {error}"
        ) from error
    if len({column[0] for column in scaling}) < len(scaling) or not all(
        math.isfinite(column[1]) for column in scaling
    ):
        raise UsageError("scaling must name each column once, with a finite centre")
    return tuple(sorted(scaling))


def learn_scaling(rows: int, ids: Array, values: Array) -> Scaling:
    """Find each column's centre and unit.

    A column that most rows have gets mean 0 and variance 1. In any other, zeros stay absent.
    """
    columns, places, counts = np.unique(ids, return_inverse=True, return_counts=True)
    if len(columns) > MAX_SCALED_COLUMNS:
        raise UsageError(
            f"standardising is for tables, and these rows have {len(columns):,} columns, "
            f"more than {MAX_SCALED_COLUMNS:,}"
        )
    largest = np.full(len(columns), np.finfo(float).tiny)
    np.maximum.at(largest, places, np.abs(values))
    values, dense = values / largest[places], 2 * counts >= rows  # so that no square overflows
    centres = np.where(dense, np.bincount(places, values, len(columns)) / max(rows, 1), 0)
    squares = (
        np.bincount(places, (values - centres[places]) ** 2, len(columns))
        + (rows - counts) * centres**2
    )
    units = np.sqrt(squares / np.where(dense, rows, counts))
    units = np.where(units > 1e-12, units, 1) * largest  # a constant column vanishes
    return tuple(
        (feature, _rounded(centre, unit), _rounded(unit, unit))
        for feature, centre, unit in zip(
            columns.tolist(), (centres * largest).tolist(), units.tolist(), strict=True
        )
    )


def _rounded(number: float, unit: float) -> float:
    return round(number, _DIGITS - 1 - math.floor(math.log10(unit)))


@kernel
def scale_rows(
    indptr: Array,
    ids: Array,
    values: Array,
    columns: Array,
    table: Array,
    out_indptr: Array,
    out_ids: Array,
    out_values: Array,
) -> None:
    count = 0
    for row in range(len(indptr) - 1):
        i, column = indptr[row], 0
        while i < indptr[row + 1] or column < len(columns):
            in_row = i < indptr[row + 1] and (column == len(columns) or ids[i] <= columns[column])
            feature, value = (ids[i], values[i]) if in_row else (columns[column], 0.0)
            i += in_row
            if column < len(columns) and feature == columns[column]:
                value = (value - table[column, 0]) / table[column, 1]
                column += 1
            if value:
                out_ids[count], out_values[count] = feature, value
                count += 1
        out_indptr[row + 1] = count


class Scaler:
    def __init__(self, scaling: Scaling) -> None:
        self.columns = np.array([column[0] for column in scaling], np.uint64)
        self.table = np.array([column[1:] for column in scaling], np.float64).reshape(-1, 2)

    def apply(self, batch: Batch) -> Batch:
        """Return the batch with its columns standardised. An absent value counts as a zero."""
        capacity = len(batch.ids) + len(batch) * np.count_nonzero(self.table[:, 0])
        indptr = np.zeros(len(batch) + 1, np.int64)
        ids = np.empty(capacity, np.uint64)
        scaled = np.empty(capacity)
        values = np.ones(len(batch.ids)) if batch.values is None else batch.values
        scale_rows(batch.indptr, batch.ids, values, self.columns, self.table, indptr, ids, scaled)
        return Batch(indptr, ids[: indptr[-1]], scaled[: indptr[-1]], batch.targets)
