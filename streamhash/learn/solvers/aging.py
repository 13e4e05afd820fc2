"""Further features for a history's rows, which are gone from the model that they help to learn.

A row's period, among 8 and among 64, absorbs the drift of the base rate, and new rows get the
periods' mean. A second copy of each id fades with the row's age, and so learns what has been true
of it of late. New rows have the age 0, so the copy's weight is added to the id's own. The ids are
the entries with negative values, as a history's plan marks them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash.learn.data.expansion import RowBlock
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.tiles import AGE, TileBlock
from streamhash.learn.settings import Params

_RECENT_VALUE = 3.0  # of a copy at the age 0, as a multiple of its feature's
_COARSE, _FINE = 8, 64
PERIOD_VALUE = 2.0  # as a multiple of a usual feature's
_LEVEL_HALF_LIFE = 0.5  # of the rows
_FADED = 0.05  # a copy with less than this multiple is left out


class Aging(NamedTuple):
    """Ages are shares of the rows. A trial's `now` is the age of the latest row that it learns."""

    params: Params
    now: float = 0.0

    @property
    def is_on(self) -> bool:
        return self.params.has_periods or self.params.half_life > 0

    @property
    def tables(self) -> int:
        """How many weights each column has."""
        return 2 if self.params.half_life else 1

    def width(self, columns: int) -> int:
        """Return the number of all weights: the columns', then their copies', then the periods'."""
        return self.tables * columns + (_COARSE + _FINE) * self.params.has_periods

    def weights(self, learned: Array, columns: int) -> Array:
        """Return the columns' weights for new rows, given all the (weights, outputs) learned."""
        if not self.params.half_life:
            return learned[:columns]
        copies = learned[columns : 2 * columns]
        return np.asarray(learned[:columns] + np.float32(_RECENT_VALUE) * copies)

    def level(self, learned: Array) -> Array | float:
        """Return what the periods add for new rows, given all the (weights, outputs) learned.

        Training cannot tell how the level is shared between them and the intercept, so they count
        with their mean and not with 0. Later periods count for more in it.
        """
        if not self.params.has_periods:
            return 0.0
        weights = learned[-(_COARSE + _FINE) :]
        fine = np.arange(min(int(self.now * _FINE), _FINE - 1), _FINE)
        coarse = _FINE + fine * _COARSE // _FINE
        if self.params.keeps_level:  # new rows are taken to be of the latest coarse period
            coarse[:] = coarse[0]
        shares = np.exp2(-fine / _FINE / _LEVEL_HALF_LIFE)
        return np.asarray(np.average(weights[fine] + weights[coarse], 0, shares))

    def _factors(self, ages: Array) -> Array:
        """Return what multiplies the values of each row's copies."""
        factors = np.zeros(ages.shape, np.float32)
        if half_life := self.params.half_life:
            factors[:] = _RECENT_VALUE * np.exp2(np.minimum(self.now - ages, 0) / half_life)
        return np.asarray(factors * (factors > _FADED))

    def applied(
        self, block: RowBlock, labels: Labels, columns: int, period_value: float
    ) -> RowBlock:
        ages = labels.ages
        if ages is None or not self.is_on:
            return block
        entries = self.tables * int(block.indptr[len(ages)]) + 2 * len(ages)
        aged = RowBlock.with_room(len(ages), entries)
        first_period = self.tables * columns if self.params.has_periods else -1
        _age(block, ages, self._factors(ages), columns, first_period, period_value, aged)
        return aged

    def applied_to_tiles(self, block: TileBlock, columns: int, period_value: float) -> TileBlock:
        """Do as `applied` does, with further lines for the periods and then for the copies."""
        if not (block.has_ages and self.is_on):
            return block
        ages = block.floats[:, AGE]
        lines, values = [block.tiles], [block.values]
        if self.params.has_periods:
            fine = np.minimum(ages * _FINE, _FINE - 1).astype(np.uint32)
            periods = np.stack([fine, _FINE + fine * _COARSE // _FINE], axis=1)
            lines.append(periods + np.uint32(self.tables * columns))
            values.append(np.full(2, period_value, np.float32))
        is_copied = (block.values < 0) & (self.params.half_life > 0)
        lines.append(block.tiles[:, is_copied] + np.uint32(columns))
        values.append(block.values[is_copied])
        tiles = np.concatenate(lines, axis=1)
        return replace(
            block,
            tiles=tiles,
            values=np.concatenate(values),
            is_scattered=np.resize(block.is_scattered, tiles.shape[1]),
            faded_terms=int(np.count_nonzero(is_copied)),
            factors=self._factors(ages),
        )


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
            aged.columns[filled] = block.columns[j]
            aged.values[filled] = block.values[j]
            filled += 1
        if factors[row]:
            for j in range(start, stop):
                if block.values[j] < 0:  # which marks an id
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
