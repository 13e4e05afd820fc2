"""A table's rows as tiles, which are mixed in a pool of bounded size as they are parsed."""

import math
from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import starmap

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.jit.compiler import Word, inline
from streamhash._support.jit.intrinsics import multiply_high, prefetch
from streamhash._support.jit.simd import aligned_zeros, interleave, load, store
from streamhash._support.mixing import GOLDEN, Stream, mix, parameters, random_order
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.jobs.pipeline import JobOptions
from streamhash.jobs.shuffling import TiledFiles
from streamhash.jobs.tiles import LANES, Tiles, term_codes
from streamhash.learn.data.rows import LabelledSample, StreamedRows, reserve_share
from streamhash.learn.data.tiles import (
    FLOAT_LINES,
    NO_ROW,
    WEIGHT,
    TileBlock,
    tile_floats,
    unit_values,
)
from streamhash.learn.settings import Settings
from streamhash.sources.source import Source

_POOL_ROWS, _POOL_BYTES = 200_000, 64 << 20
_BLOCK_ENTRIES = 1 << 19
_NO_FLOATS = np.where(np.arange(FLOAT_LINES) == WEIGHT, NO_ROW, 0)  # of a lane without a row
_SQUARE = LANES * LANES


@inline
def _transpose(square: Array) -> None:
    """Transpose the first 16 lines by interleaving them four times. The next 16 are spare."""
    source, target = 0, _SQUARE
    for _ in range(4):
        for line in range(LANES // 2):
            upper = load(square, source + line * LANES)
            lower = load(square, source + (line + LANES // 2) * LANES)
            first, second = interleave(upper, lower)
            store(square, target + 2 * line * LANES, first)
            store(square, target + (2 * line + 1) * LANES, second)
        source, target = target, source


@kernel
def _take_mixed(pool: Array, slots: Array, square: Array, tiles: Array) -> None:
    """Make 16 tiles of each 16 in the pool's `slots`, so that each has one row of every one.

    Neighbours often share an id, and one step for them all would teach far less than 16 do.
    """
    lines = pool.shape[1]
    address = np.uint64(pool.ctypes.data)
    for first in range(0, len(slots), LANES):
        later = min(first + LANES, len(slots) - LANES)
        for line in range(lines):
            for member in range(LANES):
                prefetch(address + np.uint64(4 * LANES * (slots[later + member] * lines + line)))
                own = load(pool, (slots[first + member] * lines + line) * LANES)
                store(square, member * LANES, own)
            _transpose(square)
            for member in range(LANES):
                mixed = load(square, member * LANES)
                store(tiles, ((first + member) * lines + line) * LANES, mixed)


@kernel
def _put(tiles: Array, slots: Array, pool: Array) -> None:
    size = pool.shape[1] * LANES
    for number in range(len(slots)):
        for first in range(0, size, LANES):
            store(pool, slots[number] * size + first, load(tiles, number * size + first))


def _empty_tiles(count: int, lines: int) -> Array:
    return aligned_zeros(count * lines * LANES, np.uint32).reshape(count, lines, LANES)


class TilePool:
    """Holds tiles with their lines of floats. When it is full, a block of them leaves at random."""

    def __init__(self, size: int, terms: int, seed: int) -> None:
        block_size = min(_BLOCK_ENTRIES // (terms * LANES), size // 8)
        self._block_size = max(block_size // LANES, 1) * LANES
        size = max(size, self._block_size)
        # A further slot has no rows, and pads the last block.
        self._tiles = _empty_tiles(size + 1, terms)
        self._lines = _empty_tiles(size + 1, FLOAT_LINES)
        self._lines.view(np.float32)[size, WEIGHT] = NO_ROW
        self._mixed = _empty_tiles(self._block_size, terms)
        self._mixed_lines = _empty_tiles(self._block_size, FLOAT_LINES)
        self._square = aligned_zeros(2 * _SQUARE, np.uint32)
        self._slots = np.arange(size)  # the filled ones first
        self._count = 0
        self._seed = seed

    def _take(self, count: int) -> tuple[Array, Array]:
        """Take out some tiles at random. They last until the next are taken."""
        self._seed += 1
        _move_to_end(self._slots[: self._count], count, np.uint64(self._seed % 2**64))
        self._count -= count
        slots = np.full(math.ceil(count / LANES) * LANES, len(self._slots))
        slots[:count] = self._slots[self._count :][:count]
        tiles = self._mixed[: len(slots)]
        lines = self._mixed_lines[: len(slots)]
        _take_mixed(self._tiles, slots, self._square, tiles)
        _take_mixed(self._lines, slots, self._square, lines)
        return tiles, lines.view(np.float32)

    def put(self, tiles: Array, lines: Array) -> Generator[tuple[Array, Array]]:
        """Put some tiles in, and yield the blocks that must leave for them."""
        while len(tiles):
            if self._count == len(self._slots):
                yield self._take(self._block_size)
            free = self._slots[self._count :][: len(tiles)]
            _put(tiles, free, self._tiles)
            _put(lines.view(np.uint32), free, self._lines)
            self._count += len(free)
            tiles, lines = tiles[len(free) :], lines[len(free) :]

    def rest(self) -> Generator[tuple[Array, Array]]:
        while self._count:
            yield self._take(min(self._block_size, self._count))


@kernel
def _move_to_end(slots: Array, count: int, seed: Word) -> None:
    """Move so many of the slots, at random, to the end."""
    for last in range(len(slots) - 1, len(slots) - 1 - count, -1):
        other = multiply_high(mix(mix(seed) + np.uint64(last) * GOLDEN), np.uint64(last + 1))
        slots[last], slots[other] = slots[other], slots[last]


class TiledRows(StreamedRows):
    """The rows of files that suit tiles."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: JobOptions,
        sample: LabelledSample,
        settings: Settings,
    ) -> None:
        view = sample.view
        super().__init__(TiledFiles(sources, view.hasher, options), sample, settings)
        assert view.reading.plan
        self._values = unit_values(term_codes(view.reading.plan))
        self._is_scattered = PlannedFeatures(view.reading.plan).has_many_ids
        self._reserve_share = reserve_share(view, self.count, settings.memory)
        self._reserve: list[tuple[Array, Array]] = []  # (rows, terms) and (rows, FLOAT_LINES)
        self._seed = settings.seed
        pool_bytes = min(_POOL_BYTES, settings.memory // 8)
        self._pool_size = min(_POOL_ROWS, pool_bytes // (4 * len(self._values))) // LANES

    def _floats_of(self, batch: Tiles) -> Array:
        rows, labels = self._labelled(batch.targets)
        if isinstance(rows, slice):
            rows = slice(len(batch))
        return tile_floats(labels, rows, len(batch.columns))

    def _block(self, tiles: Array, floats: Array) -> TileBlock:
        has_ages = self._timeline is not None
        return TileBlock(tiles, floats, self.labels, has_ages, self._values, self._is_scattered)

    def _reserved_rows(self, index: int, rows: int) -> Array:
        """Pick one row at random from each of many equal runs of the batch with this index."""
        run = round(1 / self._reserve_share)
        starts = np.arange(0, rows, run)
        draws = parameters(self._seed ^ index, Stream.ROW_ORDER, len(starts)) % np.uint64(run)
        picked = starts + draws.astype(np.int64)
        return picked[picked < rows]

    def _pass(self, number: int) -> Generator[TileBlock]:
        pool = TilePool(self._pool_size, len(self._values), self._seed ^ number << 32)
        self._reserve = []
        with closing(self.files.batches(self.on_bytes)) as batches:
            for index, batch in enumerate(batches):
                floats = self._floats_of(batch)
                tiles, lanes = np.divmod(self._reserved_rows(index, len(batch)), LANES)
                self._reserve.append((batch.columns[tiles, :, lanes], floats[tiles, :, lanes]))
                floats[tiles, WEIGHT, lanes] = NO_ROW
                yield from starmap(self._block, pool.put(batch.columns, floats))
        yield from starmap(self._block, pool.rest())

    def reserve(self) -> Generator[TileBlock]:
        if len(self._reserve) > 1:
            columns, floats = zip(*self._reserve, strict=True)
            self._reserve = [(np.concatenate(columns), np.concatenate(floats))]
        step = max(_BLOCK_ENTRIES // len(self._values), 1)
        for all_columns, all_floats in self._reserve:
            order = random_order(self._seed, len(all_columns))
            for first in range(0, len(order), step):
                rows = order[first : first + step]
                tiles = _as_tiles(all_columns, rows, 0)
                yield self._block(tiles, _as_tiles(all_floats, rows, _NO_FLOATS))


def _as_tiles(by_row: Array, rows: Array, padding: Array | int) -> Array:
    """Return some rows of a (rows, lines) array as (tiles, lines, LANES)."""
    padded = np.empty((math.ceil(len(rows) / LANES) * LANES, by_row.shape[1]), by_row.dtype)
    padded[len(rows) :] = padding
    by_row.take(rows, axis=0, out=padded[: len(rows)], mode="clip")
    return np.ascontiguousarray(padded.reshape(-1, LANES, by_row.shape[1]).swapaxes(1, 2))
