"""Reading a Parquet file, a row group at a time."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain, islice
from typing import Any

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.threads import map_ahead, parallel_map
from streamhash.formats.arrow.files import (
    BLOCK_ROWS,
    CELL_BYTES,
    SAMPLED_GROUPS,
    ArrowFile,
    joined_batches,
    within_budget,
)
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import INT96_MARK
from streamhash.formats.arrow.typed import text_cells
from streamhash.formats.parsed import Dialect
from streamhash.sources.source import SharedFileView, Source

_READ_BYTES = 1 << 18  # the buffer of each open column
_WHOLE_GROUP_BLOCKS = 16  # a larger row group is streamed, and not decoded ahead in one piece
_MOST_DECODERS = 4
_DICTIONARY_BYTES = 128 << 10
_ROWS_IF_CODED = 3  # times as many to a block, as an index is smaller than a cell
_MOST_BLOCKS_AT_ONCE = 4  # that one batch may come to, at the very worst
_SHORT_VALUE = 64  # bytes, to which some writers cut a column's least and greatest values
# Hadoop's LZ4 and LZO are not among those that pyarrow writes.
_CODECS = {name: name for name in ("SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4")}
_CODECS["UNCOMPRESSED"] = "NONE"
_NANOSECOND_LIMIT = 2**63 // 1000  # in microseconds


class ParquetFile(ArrowFile):
    """With a `span` of bytes, it has only the row groups that lie at that share of the rows."""

    format = "parquet"

    def __init__(self, source: Source, file: Any) -> None:
        super().__init__(source.name, file)
        lock = threading.Lock()

        def reader(**options: Any) -> Any:
            return arrow("pyarrow.parquet").ParquetFile(
                SharedFileView(file, lock),
                buffer_size=_READ_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
                **options,
            )

        about = self._about = reader().metadata
        self._open = partial(reader, metadata=about)
        self.schema = self._open().schema_arrow
        self._widen_timestamps()
        if source.columns is not None:
            self.schema = arrow().schema(
                each for each in self.schema if each.name in source.columns
            )
        counts = np.array(
            [about.row_group(group).num_rows for group in range(about.num_row_groups)], np.int64
        )
        first_rows = np.cumsum(counts) - counts
        self._groups = self._within(source.span, first_rows / max(about.num_rows, 1))
        self._rows = int(counts[self._groups].sum())

    def _count_rows(self) -> int:
        return int(self._about.num_rows)

    def dialect(self) -> Dialect:
        about = self._about
        first = about.row_group(0) if about.num_row_groups else None
        chunks = [first.column(i) for i in range(about.num_columns)] if first else []
        codecs = {
            chunk.path_in_schema: _CODECS.get(chunk.compression, "SNAPPY") for chunk in chunks
        }
        compression: object = max(codecs.values(), default="NONE")
        if len(set(codecs.values())) > 1:
            compression = codecs
        dialect = replace(super().dialect(), compression=compression)
        return replace(dialect, int96=self._timestamp_forms() == {"INT96"})

    def _timestamp_forms(self) -> set[str]:
        """Return the physical types in which the file has timestamps."""
        return {
            column.physical_type
            for column in self._about.schema
            if column.physical_type == "INT96" or column.logical_type.type == "TIMESTAMP"
        }

    def _widen_timestamps(self) -> None:
        """Read INT96 timestamps in microseconds if any would overflow in nanoseconds.

        Beside other timestamps they cannot be written as INT96 again, and Spark reads no
        nanoseconds. So there they are widened too, if that loses nothing.
        """
        forms = self._timestamp_forms()
        if "INT96" not in forms:
            return
        wide = partial(self._open, coerce_int96_timestamp_unit="us")
        schema = wide().schema_arrow
        names = [one.name for one, other in zip(schema, self.schema, strict=True) if one != other]

        def ticks(opener: Callable[[], Any], unit: str) -> Iterator[Array]:
            for batch in opener().iter_batches(columns=names):
                for column in batch.columns:
                    yield from _ticks_in(column, unit)

        overflows = any((np.abs(each) >= _NANOSECOND_LIMIT).any() for each in ticks(wide, "us"))
        is_mixed = len(forms) > 1
        if overflows or (
            is_mixed and not any((each % 1000).any() for each in ticks(self._open, "ns"))
        ):
            fields = [
                field.with_metadata((field.metadata or {}) | {INT96_MARK: b""})
                if field.name in names
                else field
                for field in schema
            ]
            self._open = wide
            self.schema = arrow().schema(fields, schema.metadata)

    def _decoded_bytes(self, group: int, names: list[str]) -> int:
        """Estimate a row group's size in memory. Its own figure is that of encoded values."""
        about = self._about.row_group(group)
        return int(max(about.total_byte_size, CELL_BYTES * about.num_rows * len(names)))

    def _coded_columns(self, group: int, names: list[str]) -> list[str]:
        """Return those columns of strings that have a small dictionary in a row group.

        Arrow copies it for each block, which for a large one costs more than it saves.
        """
        about, types = self._about.row_group(group), arrow().types
        if self._keeps_types:
            return []
        strings = {name for name in names if types.is_string(self.schema.field(name).type)}
        chunks = map(about.column, range(about.num_columns))
        return [
            chunk.path_in_schema
            for chunk in chunks
            if chunk.path_in_schema in strings
            and chunk.has_dictionary_page
            and _dictionary_bytes(chunk) <= _DICTIONARY_BYTES
        ]

    def _group_tables(self, names: list[str], group: int) -> Iterator[Any]:
        about, pa = self._about.row_group(group), arrow()
        coded = self._coded_columns(group, names)
        size = self._block_rows(about.num_rows, self._decoded_bytes(group, names))
        size = min(size * (_ROWS_IF_CODED if coded else 1), BLOCK_ROWS)
        file = self._open(read_dictionary=coded)
        with_dictionary = pa.dictionary(pa.int32(), pa.string())
        fields = [self.schema.field(name) for name in names]
        fields = [
            each.with_type(with_dictionary) if each.name in coded else each for each in fields
        ]
        schema = pa.schema(fields, self.schema.metadata)
        step = min(size, self._safe_rows(group, names))
        batches = file.iter_batches(step, [group], names, use_threads=False)
        if names:  # Arrow takes `a.b` for a nested field too, and may give `a` as well
            batches = (
                pa.record_batch(list(map(batch.column, names)), schema=schema) for batch in batches
            )
        return joined_batches(batches, size, self._block_bytes)

    def _safe_rows(self, group: int, names: list[str]) -> int:
        """Return how many rows can be decoded at once, were each to have the longest values.

        A dictionary can stand for any amount of text, and the footer does not say how much.
        """
        about = self._about.row_group(group)
        chunks = map(about.column, range(about.num_columns))
        paths = [
            chunk.path_in_schema
            for chunk in chunks
            if _may_repeat_long_values(chunk) and not set(names).isdisjoint(_parents(chunk))
        ]
        if not paths:
            return BLOCK_ROWS
        batches = self._open(read_dictionary=paths).iter_batches(1, [group], paths, False)
        longest = sum(_longest_entry(column) for batch in islice(batches, 1) for column in batch)
        return max(_MOST_BLOCKS_AT_ONCE * self._block_bytes // max(longest, 1), 1)

    def _tables(self, names: list[str], threads: int) -> Iterator[tuple[Any, int]]:
        def decoded(group: int) -> Iterable[Any]:
            tables = self._group_tables(names, group)
            most = _WHOLE_GROUP_BLOCKS * self._block_bytes
            is_small = self._decoded_bytes(group, names) <= most
            return _started(tables, most) if is_small and threads > 1 else tables

        rows, threads = 0, min(threads, _MOST_DECODERS)
        with closing(map_ahead(decoded, self._groups, threads, threads)) as groups:
            for table in (table for group in groups for table in group):
                rows += table.num_rows
                yield table, self._size * rows // max(self._rows, 1)

    def _tables_to_sample(
        self, names: list[str], most_bytes: int, threads: int
    ) -> tuple[list[Any], float]:
        count = min(len(self._groups), SAMPLED_GROUPS)

        def start_of(place: int) -> list[Any]:
            tables = self._group_tables(names, self._groups[place])
            found = list(within_budget(tables, most_bytes // count))
            return found and [arrow().concat_tables(found)]

        places = np.linspace(0, len(self._groups) - 1, count).astype(int)
        tables = list(chain(*parallel_map(start_of, places, min(threads, _MOST_DECODERS))))
        return tables, sum(table.num_rows for table in tables) / max(self._rows, 1)


def _leaf_arrays(column: Any) -> Iterator[Any]:
    """Yield a column's plain arrays, however deeply they are nested."""
    types = arrow().types
    if types.is_struct(column.type):
        for field in column.flatten():
            yield from _leaf_arrays(field)
    elif types.is_nested(column.type):
        yield from _leaf_arrays(column.values)
    else:
        yield column


def _ticks_in(column: Any, unit: str) -> Iterator[Array]:
    """Yield the values of those of a column's timestamps that have this unit."""
    for leaf in _leaf_arrays(column):
        if arrow().types.is_timestamp(leaf.type) and leaf.type.unit == unit:
            yield leaf.cast("int64").fill_null(0).to_numpy()


def _parents(chunk: Any) -> Iterator[str]:
    """Yield each name that a chunk's column may have at the top of the schema."""
    return accumulate(chunk.path_in_schema.split("."), "{}.{}".format)


def _dictionary_bytes(chunk: Any) -> int:
    return int(chunk.data_page_offset - chunk.dictionary_page_offset)


def _may_repeat_long_values(chunk: Any) -> bool:
    """Tell whether a chunk's dictionary is worth a look. A large one of ids is slow to read."""
    if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
        return False
    if _dictionary_bytes(chunk) <= _DICTIONARY_BYTES or not chunk.is_stats_set:
        return True
    statistics = chunk.statistics
    if not statistics.has_min_max:  # writers leave out long ones
        return True
    return max(len(statistics.min_raw), len(statistics.max_raw)) >= _SHORT_VALUE


def _longest_entry(column: Any) -> int:
    """Return the bytes of the longest value in each of a column's dictionaries, summed."""
    coded = (leaf for leaf in _leaf_arrays(column) if arrow().types.is_dictionary(leaf.type))
    entries = (text_cells(leaf.dictionary.cast("large_binary")) for leaf in coded)
    return sum(int((cells.stops - cells.starts).max(initial=0)) for cells in entries)


def _started(tables: Iterator[Any], most_bytes: int) -> Iterable[Any]:
    """Decode a row group now, but only so far: a dictionary can stand for any amount of text."""
    return chain(list(within_budget(tables, most_bytes)), tables)
