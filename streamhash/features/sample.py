"""A sample of the cells of all columns, from all over the inputs."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import chain, islice
from typing import Any, cast

import numpy as np

from streamhash._support.files import is_url
from streamhash._support.jit.compiler import Array
from streamhash._support.threads import Stop, parallel_map
from streamhash.errors import InputError
from streamhash.formats.arrow.files import CELL_BYTES
from streamhash.formats.arrow.schema import has_listed_floats, is_revised, leaves_of
from streamhash.formats.cells import CellTable, joined_tables
from streamhash.formats.columns import (
    Request,
    column_key,
    parent_keys,
    places_of,
    repeated_keys,
)
from streamhash.formats.data_file import DataFile, aligned_cut, open_data_file
from streamhash.formats.json.parser import find_records, first_records, flat_records
from streamhash.formats.parsed import BlockReport, Dialect
from streamhash.formats.reading import USUAL_LABELS, Reading
from streamhash.formats.records import RecordParser
from streamhash.formats.spelling import has_no_cell
from streamhash.sources.blocks import MARGIN_AFTER, START, Block, BlockSizes, BufferRing
from streamhash.sources.names import typed_format_of
from streamhash.sources.raw import peek, spooled
from streamhash.sources.source import Source

SAMPLE_BYTES = 2 << 20
PIPE_SHARE = 0.1  # of its rows, which the sample of a long pipe is taken to have
_PLACES, _PLACE_BYTES = 16, 256 << 10  # at least so many places, each of at most so much
_BLOCK_BYTES = 64 << 10
_STREAM_BYTES = 8 << 20  # that are read at least, of what can only be read from its top
_JSON_BYTES = 4 << 20  # in which keys are looked for, as that is slow
_LEAST_ROWS = 16
_CONNECTIONS = 16  # to an object, as each place takes several round trips


@dataclass(frozen=True)
class Sample:
    """Some records in the order of the input, with a column of `cells` for each of `names`."""

    names: tuple[str, ...]
    cells: CellTable
    decimal: str
    share: float  # of the input's rows, or an estimate of it
    is_top: bool = False  # it has only the first rows of some file

    def __len__(self) -> int:
        return len(self.cells.starts)

    @property
    def total_rows(self) -> float:
        """An estimate of the input's rows."""
        return len(self) / (self.share or PIPE_SHARE)

    def places(self, names: Sequence[str]) -> Array:
        return np.array(places_of(names, self.names), np.int64)


@dataclass(frozen=True)
class SampledBlocks:
    """Blocks from all over the inputs, each with its file's dialect."""

    blocks: list[tuple[Dialect, Block]]
    share: float
    threads: int = 1  # that parse them
    is_top: bool = False  # they are only the first of some file

    @cached_property
    def _dialects(self) -> list[Dialect]:
        """Those of the files that share most of the first one's columns, as a table's shards do."""
        first, *others = dict.fromkeys(dialect for dialect, _ in self.blocks)
        keys = set(map(column_key, first.all_columns))
        shared = (len(keys.intersection(map(column_key, each.all_columns))) for each in others)
        are_named = (bool(each.header) or each.format != "csv" for each in others)
        triples = zip(others, shared, are_named, strict=True)
        return [
            first,
            *(each for each, count, is_named in triples if is_named and 2 * count >= len(keys)),
        ]

    @cached_property
    def types(self) -> dict[str, Any]:
        """The type of each column of Parquet or Arrow, as the first file with it has it."""
        if self._dialects[0].schema is None:
            return {}
        leaves = (leaves_of(each.schema or []).items() for each in reversed(self._dialects))
        return {name: kind for each in leaves for name, (_, kind) in each}

    @property
    def least_revision(self) -> int:
        """The oldest revision that reads the sample as the newest does."""
        if any(map(has_listed_floats, self.types.values())):
            return 3
        has_escapes = any(each.escapes and not each.quotes for each in self._dialects)
        return 2 if has_escapes or any(map(is_revised, self.types.values())) else 1

    def holds_booleans(self, key: str) -> bool:
        """Tell whether a column's values are true and false by their type, and not as texts."""
        if self.types:
            return any(
                column_key(name) == column_key(key) and str(kind) == "bool"
                for name, kind in self.types.items()
            )
        records = islice(self.json_records(), _LEAST_ROWS)
        values = (each for row in records for name, each in row.items() if column_key(name) == key)
        return {type(value) for value in values} - {type(None)} == {bool}

    def json_records(self) -> Iterator[dict[str, Any]]:
        """Yield the values, by dotted name, of some of the records that are JSON."""
        step = -(-sum(block.stop for _, block in self.blocks) // _JSON_BYTES)
        for dialect, block in self.blocks[:: max(step, 1)]:
            if dialect.format in ("jsonl", "json"):
                stops, _, raw = find_records(block, dialect, BlockReport())
                texts = (
                    raw.data[start:stop].tobytes()
                    for start, stop in zip(raw.starts.tolist(), stops.tolist(), strict=True)
                )
                yield from flat_records(texts)

    def first_values(self) -> dict[str, object]:
        """Return every column's name, with its first value if it is in JSON and else None."""
        values: dict[str, object] = dict.fromkeys(self._dialects[0].all_columns)
        for dialect in self._dialects[1:]:
            keys = set(map(column_key, values))
            values |= {name: None for name in dialect.all_columns if column_key(name) not in keys}
        for record in self.json_records():
            values |= {
                name: None if has_no_cell(value) else value
                for name, value in record.items()
                if values.get(name) is None
            }
        # A key that is null or an empty list in one record may hold objects in another.
        parents = parent_keys(values)
        is_json = self.blocks[0][0].format in ("jsonl", "json")
        return {
            name: value
            for name, value in values.items()
            if not (is_json and value is None and column_key(name) in parents)
        }

    def has_twins(self, key: str) -> bool:
        """Tell whether one of the first JSON records has two columns with this key."""
        dialect, block = self.blocks[0]
        texts = first_records(block.buffer[START : block.stop].tobytes(), dialect.format)
        return any(key in repeated_keys(record) for record in flat_records(texts))

    def parse(self, request: Request) -> Sample:
        """Parse the requested columns. Bad records are left for the job to report."""
        decimal = self.blocks[0][0].decimal
        usable = [
            each for each in self.blocks if each[0].format != "text" and each[0].decimal == decimal
        ]

        def parsed(numbers: Array) -> list[CellTable]:
            parser_for = cache(partial(RecordParser, request))
            return [
                records.requested()
                for dialect, block in map(usable.__getitem__, numbers)
                for records in parser_for(dialect).records(block, BlockReport())
            ]

        parts = parallel_map(
            parsed, np.array_split(np.arange(len(usable)), self.threads), self.threads
        )
        tables = [CellTable.of([], 0, len(request.names)), *chain(*parts)]
        return Sample(request.names, joined_tables(tables, 0), decimal, self.share, self.is_top)


def _text_blocks(
    opened: DataFile, from_top: bool, most_bytes: int, max_line_bytes: int
) -> Iterator[Block]:
    size = min(_BLOCK_BYTES if from_top else most_bytes, max_line_bytes)
    ring = BufferRing(1, BlockSizes(size, size, max_line_bytes, size), Stop())
    for block in ring.blocks(opened.text, 0, from_top, opened.find_record_end):
        yield replace(block, buffer=block.buffer[: block.stop + MARGIN_AFTER].copy())
        if block.fingerprint.length >= most_bytes:
            return
        ring.release(block)


def _blocks_of(
    source: Source,
    reading: Reading,
    size: int,
    stream_bytes: int,
    max_line_bytes: int,
    threads: int,
    request: Request | None,
) -> SampledBlocks:
    """Sample about `size` bytes of one source."""
    with open_data_file(
        source, reading, Stop(), max_line_bytes=max_line_bytes, detects=not request
    ) as opened:
        dialect, total = opened.dialect, source.size or 0
        if opened.arrow:
            rows = max(size // (CELL_BYTES * max(len(dialect.columns), 1)), _LEAST_ROWS)
            ignored = Request((), unused=frozenset(map(column_key, reading.ignore)))
            used = [name for name in dialect.columns if not ignored.is_unused(name)]
            if reading.text:
                labels = [reading.label] if reading.label else USUAL_LABELS
                used = [*reading.text, *labels, *reading.role_columns]
            if request:
                used = list(request.names)
            blocks, share = opened.arrow.sample_blocks(used, rows, size, threads)
            return SampledBlocks([(dialect, block) for block in blocks], share)
        has_spans = opened.has_ranges and total > size
        places = max(_PLACES, size // _PLACE_BYTES)
        blocks = list(
            _text_blocks(
                opened,
                True,
                size // places if has_spans else max(size, stream_bytes),
                max_line_bytes,
            )
        )
    if not has_spans:
        step = max(blocks[-1].fingerprint.length // size, 1)
        share = (
            1.0
            if blocks[-1].is_last and not source.is_pipe
            else blocks[-1].consumed / (total or math.inf)
        )
        is_top = not blocks[-1].is_last or (source.is_pipe and blocks[-1].consumed >= size)
        kept = [(dialect, block) for block in blocks[::step]]
        return SampledBlocks(kept, share / step, is_top=is_top)
    first = blocks[-1].fingerprint.length
    starts = np.linspace(first, total - size // places, places)[1:].astype(int).tolist()
    read = partial(_blocks_at, source, reading, dialect, size // places, max_line_bytes)
    others = parallel_map(read, starts, _CONNECTIONS if is_url(source.path) else threads)
    below_header = replace(dialect, header_end=0)
    sampled = [(dialect, block) for block in blocks]
    sampled += ((below_header, block) for each in others for block in each)
    return SampledBlocks(sampled, sum(block.stop - START for _, block in sampled) / total)


def _blocks_at(
    source: Source, reading: Reading, dialect: Dialect, size: int, max_line_bytes: int, place: int
) -> list[Block]:
    """Return the blocks of about `size` bytes from the middle of a plain file."""
    span = aligned_cut(source, dialect, place), min(place + size, source.size or 0)
    with open_data_file(replace(source, span=span), reading, Stop(), known=dialect) as opened:
        blocks = list(_text_blocks(opened, False, 2 * size, max_line_bytes))
    return [replace(block, is_last=block.is_last and span[1] == source.size) for block in blocks]


def sample_blocks(
    sources: Sequence[Source], reading: Reading, size: int, max_line_bytes: int, threads: int = 1
) -> tuple[SampledBlocks, list[Source]]:
    """Sample about `size` bytes of text. Also return the sources to use, as a pipe has been read.

    A plain file is sampled all over. A pipe, a compressed file or a JSON array is sampled from its
    first megabytes, and of many files only some are.
    """
    first, whole = readable_again(sources[0], size)
    sampled = sample_spare_blocks([first, *sources[1:]], reading, size, max_line_bytes, threads)
    return sampled, [whole, *sources[1:]]


def sample_spare_blocks(
    sources: Sequence[Source],
    reading: Reading,
    size: int,
    max_line_bytes: int,
    threads: int = 1,
    *,
    request: Request | None = None,
) -> SampledBlocks:
    """Do as `sample_blocks` does, where the first source may be used up.

    With a `request` for some columns the reading is settled, and a stream's first rows will do.
    """
    stream_bytes = size if request else _STREAM_BYTES
    chosen = np.unique(
        np.linspace(
            0,
            len(sources) - 1,
            max(_PLACES, size // (sum(each.size or size for each in sources) // len(sources) + 1)),
            dtype=int,
        )
    ).tolist()
    files = [sources[0], *(sources[number] for number in chosen[1:] if not sources[number].is_pipe)]
    sizes = np.array([each.size or size for each in files])

    def sampled(number: int) -> SampledBlocks:
        weight, each = sizes[number] / sizes.sum(), max(threads // len(files), 1)
        amounts = max(int(weight * size), _BLOCK_BYTES), int(weight * stream_bytes)
        try:
            return _blocks_of(files[number], reading, *amounts, max_line_bytes, each, request)
        except InputError:  # the job will report it in its turn
            if not number:
                raise
            return SampledBlocks([], 0.0)

    parts = parallel_map(sampled, range(len(files)), min(threads, len(files)))
    covered = sum(part.share * each for part, each in zip(parts, sizes.tolist(), strict=True))
    share = covered / sum(each.size or size for each in sources)
    blocks = [each for part in parts for each in part.blocks]
    return SampledBlocks(blocks, share, threads, any(part.is_top for part in parts))


def readable_again(source: Source, size: int) -> tuple[Source, Source]:
    """Return a source to sample, and one that still has all of its bytes afterwards."""
    if not source.is_pipe:
        return source, source
    head, source = peek(source, size)
    if not typed_format_of(head.head):
        return head, source
    cast("io.FileIO", head.rest).close()  # the index of such a file comes last
    return (copy := spooled(source)), copy
