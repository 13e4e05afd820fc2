"""Further features for a history's rows, which are gone from the model that they help to learn.

A row's period, among 8 and among 64, absorbs the drift of the base rate, and new rows get the
periods' mean. A second copy of each id fades with the row's age, and so learns what has been true
of it of late. New rows have the age 0, so the copy's weight is added to the id's own. The ids are
the entries with negative values, as a history's plan marks them.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash.learn.data.expansion import SPARE
from streamhash.learn.data.matrix import RowBlock

RECENT_VALUE = 3.0  # of a copy at the age 0, as a multiple of its feature's
_COARSE, _FINE = 8, 64
PERIOD_VALUE = 2.0  # as a multiple of a usual feature's
_LEVEL_HALF_LIFE = 0.5  # of the rows
_FADED = 0.05  # a copy with less than this multiple is left out


class Aging(NamedTuple):
    """Ages are shares of the rows. A trial's `now` is the age of the latest row that it learns."""

    has_periods: bool = False
    half_life: float = 0.0  # of the copies, or 0 for none
    keeps_level: bool = False  # new rows are taken to be of the latest of the 8 periods
    now: float = 0.0

    @property
    def is_on(self) -> bool:
        return self.has_periods or self.half_life > 0

    @property
    def tables(self) -> int:
        """How many weights each column has."""
        return 2 if self.half_life else 1

    def width(self, columns: int) -> int:
        """Return the number of all weights: the columns', then their copies', then the periods'."""
        return self.tables * columns + (_COARSE + _FINE) * self.has_periods

    def level(self, weights: Array) -> Array:
        """Return what the periods add for new rows, given their (periods, outputs) weights.

        Training cannot tell how the level is shared between them and the intercept, so they count
        with their mean and not with 0. Later periods count for more in it.
        """
        fine = np.arange(min(int(self.now * _FINE), _FINE - 1), _FINE)
        coarse = _FINE + fine * _COARSE // _FINE
        if self.keeps_level:
            coarse[:] = coarse[0]
        shares = np.exp2(-fine / _FINE / _LEVEL_HALF_LIFE)
        return np.asarray(np.average(weights[fine] + weights[coarse], 0, shares))

    def applied(self, block: RowBlock, ages: Array, columns: int, period_value: float) -> RowBlock:
        size = self.tables * int(block.indptr[len(ages)]) + 2 * len(ages) + SPARE
        aged = RowBlock(
            np.zeros(len(ages) + 1, np.int64), np.empty(size, np.uint32), np.empty(size, np.float32)
        )
        factors = np.zeros(len(ages), np.float32)
        if self.half_life:
            factors[:] = RECENT_VALUE * np.exp2(np.minimum(self.now - ages, 0) / self.half_life)
        first_period = self.tables * columns if self.has_periods else -1
        _age(block, ages, factors, columns, first_period, period_value, aged)
        return aged


@kernel
def _age(
    block: RowBlock,
    ages: Array,
    factors: Array,
    columns: int,
    first_period: int,
    period_value: float,
    aged: RowBlock,
) -> None:
    """Copy a block's rows into one with room for twice their entries and two more each.

    `ages` and `factors` have one for each row. A negative `first_period` leaves the periods out.
    """
    filled = 0
    for row in range(len(ages)):
        start, stop = block.indptr[row], block.indptr[row + 1]
        for j in range(start, stop):
            aged.columns[filled], aged.values[filled] = block.columns[j], block.values[j]
            filled += 1
        for j in range(start, stop if factors[row] > _FADED else start):
            if block.values[j] < 0:
                aged.columns[filled] = block.columns[j] + columns
                aged.values[filled] = block.values[j] * factors[row]
                filled += 1
        if first_period >= 0:
            period = min(int(ages[row] * _FINE), _FINE - 1)
            aged.columns[filled] = first_period + period
            aged.columns[filled + 1] = first_period + _FINE + period * _COARSE // _FINE
            aged.values[filled] = aged.values[filled + 1] = period_value
            filled += 2
        aged.indptr[row + 1] = filled
