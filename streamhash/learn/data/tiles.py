"""Blocks of tiles, each of which holds 16 rows as one line of columns for each term."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streamhash._support.jit.compiler import Array, kernel
from streamhash._support.jit.intrinsics import array_at, keep_scalar
from streamhash.hashing.entries import VALUE_BITS, VALUES
from streamhash.jobs.tiles import LANES
from streamhash.learn.data.columns import look_up
from streamhash.learn.data.expansion import Expansion, RowBlock, prefetch_row
from streamhash.learn.data.labels import Labels
from streamhash.store.addresses import entry_count, place_of

# The lines of floats that go with each tile: a class's number or an amount, a weight and an age.
FLOAT_LINES = 3
MEMBER, WEIGHT, AGE = range(FLOAT_LINES)
NO_ROW = -1  # in place of a weight
_CACHED_COLUMNS = 1 << 17  # whose weights stay near the core
_AHEAD = 16  # rows


@kernel
def _put_rows(tiles: Array, lanes: Array, values: Array, block: RowBlock) -> None:
    """Copy the rows in some lanes, which count through all the tiles, into a block."""
    filled = np.uint64(0)
    for row in range(len(lanes)):
        tile, lane = tiles[lanes[row] // LANES], np.uint64(lanes[row] % LANES)
        for term in range(np.uint64(len(values))):
            block.columns[filled + term] = tile[term, lane]
            block.values[filled + term] = values[term]
        filled += np.uint64(len(values))
        block.indptr[row + 1] = filled


def tile_floats(labels: Labels, lanes: Array | slice, tiles: int) -> Array:
    """Return the (tiles, FLOAT_LINES, LANES) floats of the rows in some lanes."""
    lines = np.zeros((FLOAT_LINES, tiles * LANES), np.float32)
    lines[WEIGHT] = NO_ROW
    lines[MEMBER, lanes] = labels.members
    lines[WEIGHT, lanes] = 1 if labels.weights is None else labels.weights
    if labels.ages is not None:
        lines[AGE, lanes] = labels.ages
    return np.ascontiguousarray(lines.reshape(FLOAT_LINES, tiles, LANES).swapaxes(0, 1))


@kernel
def _add_weights(tiles: Array, values: Array, weights: Array, sums: Array) -> None:
    """Add the products of (tiles, terms, LANES) columns with their weights to (tiles, LANES)."""
    for number in range(len(tiles)):
        for term in range(np.uint64(len(values))):
            for lane in range(np.uint64(LANES)):
                sums[number, lane] += values[term] * weights[tiles[number, term, lane]]
                keep_scalar()


@dataclass(frozen=True)
class TileBlock:
    """Some tiles, and the labels of their rows."""

    tiles: Array  # (tiles, terms, LANES) columns
    floats: Array  # (tiles, FLOAT_LINES, LANES)
    known: Labels  # any that have the same classes
    has_ages: bool
    values: Array  # of each term
    is_scattered: Array  # for each term, whether it has very many columns
    faded_terms: int = 0  # the last ones, whose values are multiplied by `factors`
    factors: Array = field(default_factory=lambda: np.empty((0, LANES), np.float32))

    @property
    def columns(self) -> Array:
        return self.tiles.reshape(-1)

    @cached_property
    def rows(self) -> int:
        return int(np.count_nonzero(self.floats[:, WEIGHT] != NO_ROW))

    @cached_property
    def lanes(self) -> Array:
        """The lanes that have rows, counted through all the tiles."""
        return np.flatnonzero(self.floats[:, WEIGHT] != NO_ROW)

    @cached_property
    def labels(self) -> Labels:
        members, weights, ages = (line.ravel()[self.lanes] for line in self.floats.swapaxes(0, 1))
        if not self.known.is_regression:
            members = members.astype(np.int32)
        return replace(
            self.known,
            rows=self.rows,
            members=members,
            weights=weights.astype(np.float64) if (weights != 1).any() else None,
            ages=ages if self.has_ages else None,
            groups=None,
        )

    @cached_property
    def features(self) -> RowBlock:
        """The same rows one by one, for a learner that cannot take tiles."""
        block = RowBlock.with_room(self.rows, self.rows * len(self.values))
        _put_rows(self.tiles, self.lanes, self.values, block)
        return block

    def products(self, weights: Array) -> Array:
        """Return each row's product with one output's weights."""
        sums = np.zeros((len(self.tiles), LANES), np.float32)
        _add_weights(self.tiles, self.values, weights, sums)
        return sums.ravel()[self.lanes]


def unit_values(codes: Array) -> Array:
    """Return the terms' values in a row of unit norm, given the bytes that entries keep of them."""
    return np.asarray(VALUES[codes] / np.linalg.norm(VALUES[codes]), np.float32)


@kernel
def _put_tiles(
    expansion: Expansion, addresses: Array, codes: Array, columns: Array, tiles: Array
) -> None:
    """Put stored rows into tiles, with their columns' ranks among the expansion's known ones.

    A row's entries are in any order, so they are grouped by their value, of which there are the
    few distinct `codes`. `columns` is room for k of them and one more. The bounds on columns and
    ranks matter only to a forged store.
    """
    last_column = np.uint32((expansion.k << expansion.b) - 1)
    last_rank = np.uint64(expansion.width - 1)
    for row in range(len(addresses)):
        prefetch_row(expansion, addresses[min(row + _AHEAD, len(addresses) - 1)])
        count = min(entry_count(addresses[row]), expansion.k)
        entries = array_at(place_of(addresses[row]), count, np.uint32)
        filled = np.uint64(0)
        for code in codes:
            for entry in entries:  # one that has another value is overwritten
                columns[filled] = entry >> VALUE_BITS
                filled += np.uint64(np.uint8(entry) == code)
        tile, lane = tiles[row // LANES], np.uint64(row % LANES)
        for line in range(np.uint64(len(tile))):
            rank, _ = look_up(expansion.known, min(columns[line], last_column))
            tile[line, lane] = min(rank, last_rank)
            keep_scalar()


def tile_block(expansion: Expansion, addresses: Array, labels: Labels, codes: Array) -> TileBlock:
    """Return some stored rows as tiles. `codes` are the bytes of their terms' values."""
    codes = np.sort(codes)
    tiles = np.zeros((math.ceil(len(addresses) / LANES), len(codes), LANES), np.uint32)
    _put_tiles(expansion, addresses, np.unique(codes), np.zeros(expansion.k + 1, np.uint32), tiles)
    is_scattered = np.full(len(codes), expansion.width > _CACHED_COLUMNS)
    floats = tile_floats(labels, slice(labels.rows), len(tiles))
    has_ages = labels.ages is not None
    return TileBlock(tiles, floats, labels, has_ages, unit_values(codes), is_scattered)
