"""From a table's blocks to tiles. A tile holds 16 rows, as one line of columns for each term.

A planned table without texts or lists has the same terms in every row, so its rows need no offsets
and no values. One kernel takes regular delimited text to tiles, 64 rows at a time so that all stays
in the cache. Any other block, such as one of JSON or Arrow, gets its values from the exact parser,
which alone finds fault, and enters the same steps there.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel, subroutine
from streamhash._support.jit.simd import aligned_zeros, load, store
from streamhash.features.planned.fields import SOUND, Spelling, ValueReader, read_values
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.planned.terms import NO_BIN, BinTable, TermTable, find_bins, put_term_ids
from streamhash.features.rows import RowMaker
from streamhash.formats.cells import CellTable
from streamhash.formats.characters import LF
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.delimited.parser import DelimitedParser
from streamhash.formats.delimited.regular import IRREGULAR, Splitter, split_regular
from streamhash.formats.parsed import BlockReport, Dialect
from streamhash.formats.plan import Plan
from streamhash.formats.reading import Reading, feature_columns
from streamhash.hashing.encoder import scheme_tables
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.hashing.schemes.direct import columns_of, value_codes
from streamhash.hashing.schemes.sparse import Tables
from streamhash.jobs.scan.options import ScanOptions
from streamhash.jobs.scan.row_stats import label_stats
from streamhash.jobs.scan.scan import make_parser
from streamhash.rows import Targets
from streamhash.sources.blocks import NO_BUFFER, Block

LANES = 16  # the rows of a tile
_CHUNK_ROWS = 64
_BATCH_ENTRIES = 1 << 20
_OPEN_FILES = 64


class Tiles(NamedTuple):
    """Some rows and their labels. Lanes beyond the last row have the column 0."""

    columns: Array  # (tiles, terms, LANES)
    targets: Targets

    def __len__(self) -> int:
        return len(self.targets.labels)


def suits_tiles(reading: Reading, hasher: MinHasher) -> bool:
    """Tell whether every row has one column for each of the same terms."""
    plan = reading.plan
    if not (plan and reading.is_table and plan.has_fixed_terms):
        return False
    return scheme_of(hasher).keeps_every_id and 0 < len(PlannedFeatures(plan).terms) <= hasher.k


def term_codes(plan: Plan) -> Array:
    """Return the byte that an entry keeps of each term's value."""
    return value_codes(PlannedFeatures(plan).term_values)


class _Hashing(NamedTuple):
    tables: Tables
    b: np.uint64
    ids: Array  # room for one term's in a chunk


class _Chunk(NamedTuple):
    """How a chunk's cells become ids, and room for the steps between."""

    terms: TermTable
    bin_table: BinTable
    values: Array  # (fields, rows)
    bins: Array  # (fields, rows)
    faults: Array  # (rows,)


@subroutine
def _put_chunk(chunk: _Chunk, hashing: _Hashing, count: int, tiles: Array, first_tile: int) -> None:
    """Make four tiles of a chunk's values, which are those of `count` rows."""
    find_bins(chunk.bin_table, chunk.values, chunk.bins)
    terms = tiles.shape[1]
    for term in range(terms):
        put_term_ids(chunk.terms, term, chunk.values, chunk.bins, 0, hashing.ids)
        for row in range(0, _CHUNK_ROWS, 8):
            line = (first_tile + row // LANES) * terms + term
            columns = columns_of(load(hashing.ids, row), hashing.tables, hashing.b)
            store(tiles, line * LANES + row % LANES, columns)
        for row in range(count, _CHUNK_ROWS):
            tiles[first_tile + row // LANES, term, row % LANES] = 0


@kernel
def _tiles_of_values(values: Array, chunk: _Chunk, hashing: _Hashing, tiles: Array) -> None:
    """Fill tiles from (fields, rows) values. They have room for a whole number of chunks."""
    for first in range(0, values.shape[1], _CHUNK_ROWS):
        count = min(_CHUNK_ROWS, values.shape[1] - first)
        for field in range(len(values)):
            source, target = values[field][first:], chunk.values[field]
            for row in range(np.uint64(count)):
                target[row] = source[row]
        _put_chunk(chunk, hashing, count, tiles, first // LANES)


@kernel
def _tiles_of_text(
    text: Array,
    position: int,
    stop: int,
    splitter: Splitter,
    places: Array,
    reader: ValueReader,
    chunk: _Chunk,
    hashing: _Hashing,
    tiles: Array,
    kept_places: Array,
    kept_bounds: Array,
) -> tuple[int, int]:
    """Fill tiles until they or the text end. Return the rows or IRREGULAR, and where they end.

    The features' columns are at `places`. The cells at `kept_places` are no features, and their
    starts and stops go to the (2, rows, kept) `kept_bounds`.
    """
    cells, rows = splitter.cells, 0
    while position < stop and rows < len(tiles) * LANES:
        count, position = split_regular(text, position, stop, splitter)
        if count == IRREGULAR:
            return IRREGULAR, position
        read_values(cells, places, reader, chunk.values, chunk.faults[:count])
        for row in range(count):
            if chunk.faults[row] != SOUND:
                chunk.faults[:] = SOUND
                return IRREGULAR, position
            for kept in range(len(kept_places)):
                kept_bounds[0, rows + row, kept] = cells.starts[row, kept_places[kept]]
                kept_bounds[1, rows + row, kept] = cells.stops[row, kept_places[kept]]
        _put_chunk(chunk, hashing, count, tiles, rows // LANES)
        rows += count
    return rows, position


class _Layout(NamedTuple):
    """Where files with the same header have their columns."""

    splitter: Splitter
    places: Array  # of the features' columns
    kept_places: Array  # of the label's and the roles'
    request_places: Array  # of the request's columns among the kept ones


class TileParser:
    """One thread's way from blocks to tiles."""

    def __init__(self, options: ScanOptions, hasher: MinHasher) -> None:
        assert options.reading.plan
        self._options = options
        self._exact_rows = make_parser(replace(options, keeps_fields=True))
        self._maker = RowMaker(options.reading, options.request)
        self._features = features = PlannedFeatures(options.reading.plan)
        self._terms = len(features.terms)
        tables = scheme_tables(hasher.scheme, hasher.k, hasher.seed, 0)
        self._hashing = _Hashing(tables, np.uint64(hasher.b), aligned_zeros(_CHUNK_ROWS, np.uint64))
        shape = len(features.fields), _CHUNK_ROWS
        self._chunk = _Chunk(
            features.term_table,
            features.bin_table,
            values=aligned_zeros(shape[0] * _CHUNK_ROWS, np.uint64).reshape(shape),
            bins=np.full(shape, NO_BIN, np.uint8),
            faults=np.full(_CHUNK_ROWS, SOUND),
        )
        self._parser_for = lru_cache(_OPEN_FILES)(partial(DelimitedParser, self._maker.request))
        self._layout_for = lru_cache(_OPEN_FILES)(self._layout)

    def _empty_tiles(self, rows: int) -> Array:
        tiles = math.ceil(rows / _CHUNK_ROWS) * _CHUNK_ROWS // LANES
        return np.empty((tiles, self._terms, LANES), np.uint32)

    def _layout(
        self, columns: tuple[str, ...], delimiter: str, quotes: bool, header: bytes
    ) -> _Layout | None:
        reading = self._options.reading
        kept = [name for name in (reading.label, *reading.role_columns) if name]
        places = places_of(feature_columns(reading), columns)
        kept_places = places_of(kept, columns)
        if ABSENT in (*places, *kept_places):
            return None
        splitter = Splitter.of(delimiter, quotes, header, NO_BUFFER, (_CHUNK_ROWS, len(columns)))
        return _Layout(
            splitter,
            places=np.array(places, np.int64),
            kept_places=np.array(kept_places, np.int64),
            request_places=np.array(places_of(self._maker.request.names, kept), np.int64),
        )

    def _of_regular_text(
        self, block: Block, dialect: Dialect, layout: _Layout, start: int
    ) -> list[Tiles] | None:
        """Return the tiles of a block's lines from `start` on, unless any needs a closer look."""
        text, stop = block.buffer, block.stop
        if stop > start and text[stop - 1] != LF:
            stop += 1  # which takes in the line end that follows every block
        spelling = Spelling(dialect.decimal, dialect.day_first)
        reader = self._features.field_reader.for_spelling(spelling)
        cells = CellTable.at(*layout.splitter.cells[:3], text)
        splitter = layout.splitter._replace(cells=cells)
        batches = []
        while start < stop:
            most_rows = (stop - start) // len(dialect.columns) + 1
            tiles = self._empty_tiles(min(most_rows, _BATCH_ENTRIES // self._terms))
            bounds = np.empty((2, len(tiles) * LANES, len(layout.kept_places)), np.int64)
            rows, start = _tiles_of_text(
                text,
                start,
                stop,
                splitter,
                layout.places,
                reader,
                self._chunk,
                self._hashing,
                tiles,
                layout.kept_places,
                bounds,
            )
            if rows == IRREGULAR:
                return None
            kept = CellTable.at(bounds[0, :rows], bounds[1, :rows], None, text)
            targets, faults = self._maker.targets_of(kept, layout.request_places, spelling)
            if faults:
                return None
            batches.append(Tiles(tiles[: math.ceil(rows / LANES)], targets))
        return batches

    def _if_regular(self, block: Block, dialect: Dialect) -> tuple[int, list[Tiles]] | None:
        """Return the number of a block's header lines and its tiles, if all of it is regular."""
        is_plain = not (dialect.escapes or dialect.has_trailing_delimiter or dialect.constants)
        if dialect.format != "csv" or not is_plain or block.overlong:
            return None
        parser = self._parser_for(dialect)
        layout = self._layout_for(dialect.columns, dialect.delimiter, dialect.quotes, parser.header)
        if layout is None or parser.may_have_totals(block):
            return None
        start, header_lines = parser.after_header(block)
        batches = self._of_regular_text(block, dialect, layout, start)
        return None if batches is None else (header_lines, batches)

    def __call__(
        self, block: Block, dialect: Dialect, report: BlockReport
    ) -> Iterator[tuple[Tiles, Array, None]]:
        if regular := self._if_regular(block, dialect):
            report.lines, batches = regular
            for tiles in batches:
                lines = report.lines + np.arange(len(tiles))
                report.lines += len(tiles)
                report.rows += len(tiles)
                report.stats += label_stats(tiles.targets)
                yield tiles, lines, None
            return
        for batch, lines, _ in self._exact_rows(block, dialect, report):
            columns = self._empty_tiles(len(batch))
            assert batch.targets.fields is not None
            values = np.ascontiguousarray(batch.targets.fields.T)
            _tiles_of_values(values, self._chunk, self._hashing, columns)
            used = columns[: math.ceil(len(batch) / LANES)]
            yield Tiles(used, replace(batch.targets, fields=None)), lines, None
