"""Blocks of tiles, each of which holds 16 rows as one line of columns for each term."""

import math
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class TileBlock:
    """Some tiles, and the labels of the rows in their `lanes`."""

    tiles: Array  # (tiles, terms, LANES) columns
    lanes: Array  # which count through all the tiles
    labels: Labels
    values: Array  # of each term
    is_scattered: Array  # for each term, whether it has very many columns
    faded_terms: int = 0  # the last ones, whose values are multiplied by `factors`
    factors: Array = field(default_factory=lambda: np.empty((0, LANES), np.float32))

    @property
    def columns(self) -> Array:
        return self.tiles.reshape(-1)

    @cached_property
    def features(self) -> RowBlock:
        """The same rows one by one, for a learner that cannot take tiles."""
        block = RowBlock.with_room(len(self.lanes), len(self.lanes) * len(self.values))
        _put_rows(self.tiles, self.lanes, self.values, block)
        return block

    def in_lanes(self, numbers: Array | float) -> Array:
        """Return a number for each row as (tiles, LANES), with 0 where there is no row."""
        spread = np.zeros(len(self.tiles) * LANES, np.float32)
        spread[self.lanes] = numbers
        return spread.reshape(-1, LANES)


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
    return TileBlock(tiles, np.arange(len(addresses)), labels, unit_values(codes), is_scattered)
