"""Parquet and Arrow IPC files as blocks of rows, which count as their lines."""

import io
import shutil
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import google_crc32c
import numpy as np

from streamhash._support.display import reason
from streamhash._support.jit import Array
from streamhash._support.threads import map_ahead, parallel_map
from streamhash.errors import InputError
from streamhash.formats.arrow.edits import Editor
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import INT96_MARK, find_leaves, leaves_of
from streamhash.formats.parsed import Dialect
from streamhash.sources.blocks import NO_BUFFER, Block
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.progress import SourceProgress
from streamhash.sources.signatures import ARROW_FILE_MARK
from streamhash.sources.source import Source, TableEdits
from streamhash.sources.streams import SharedFileView, read_exactly

CELL_BYTES = 8  # about what a cell takes, decoded or as text
_BLOCK_ROWS = 1 << 14
_FOOTER_BYTES = 1 << 16
_READ_BYTES = 1 << 18  # the buffer of each open column
_WHOLE_GROUP_BLOCKS = 16  # a larger row group is streamed, and not decoded ahead in one piece
_MOST_DECODERS = 4
_DICTIONARY_BYTES = 128 << 10
_ROWS_IF_CODED = 3  # times as many to a block, as an index is smaller than a cell
_SAMPLED_GROUPS, _SAMPLED_BYTES = 16, 64 << 20  # the latter at most are decoded, to take rows from
_DECODED_PER_SAMPLED_BYTE = 8
_NANOSECOND_LIMIT = 2**63 // 1000  # in microseconds


class ArrowFile(ABC):
    """An open file of typed columns."""

    format: str
    schema: Any
    _block_bytes = 2 << 20
    _keeps_types = True  # or else strings may come with the dictionaries that the file has for them

    def __init__(self, name: str, file: Any) -> None:
        self._name = name
        self._size = file.seek(0, io.SEEK_END)
        file.seek(max(self._size - _FOOTER_BYTES, 0))
        self._checksum = google_crc32c.value(read_exactly(file, _FOOTER_BYTES))
        file.seek(0)

    @abstractmethod
    def _tables(self, names: list[str], threads: int) -> Iterator[tuple[Any, int]]:
        """Yield the rows in tables of a block's size, each with the file's bytes read so far."""

    @abstractmethod
    def _tables_to_sample(
        self, names: list[str], most_bytes: int, threads: int
    ) -> tuple[list[Any], float]:
        """Return tables from all over the file, and their share of its rows."""

    def _block_rows(self, rows: int, size: int) -> int:
        return min(max(self._block_bytes * rows // max(size, 1), 1), _BLOCK_ROWS)

    def _within(self, span: tuple[int, int] | None, shares: Array) -> list[int]:
        """Narrow the file to a span, and list the parts within it, which start at these shares."""
        start, stop = span or (0, self._size)
        places = shares * self._size
        self._size = stop - start
        return [int(part) for part in np.flatnonzero((places >= start) & (places < stop))]

    def dialect(self) -> Dialect:
        return Dialect(self.format, tuple(leaves_of(self.schema)), schema=self.schema)

    def _top_names(self, wanted: Sequence[str] | None) -> list[str]:
        if wanted is None:
            return list(self.schema.names)
        needed = {leaf.path[0] for leaf in find_leaves(wanted, self.schema) if leaf}
        return [name for name in self.schema.names if name in needed]

    def blocks(
        self, wanted: Sequence[str] | None, progress: SourceProgress, threads: int, block_bytes: int
    ) -> Iterator[Block]:
        """Yield the rows that `progress` does not count yet, with the wanted columns or all."""
        if progress.lines and progress.text.checksum != self._checksum:
            raise InputError(
                f"cannot resume: {self._name} has changed; start again with --overwrite"
            )
        self._block_bytes, self._keeps_types = block_bytes, wanted is None
        rows = length = consumed = 0
        began = time.perf_counter()
        for table, consumed in self._tables(self._top_names(wanted), threads):
            first, rows, length = rows, rows + table.num_rows, length + table.nbytes
            if rows > progress.lines:
                yield self._block(
                    table.slice(max(progress.lines - first, 0)), length, consumed, began
                )
                began = time.perf_counter()
        yield self._block(None, length, self._size, began)

    def sample_blocks(
        self, wanted: Sequence[str], rows: int, size: int, threads: int
    ) -> tuple[list[Block], float]:
        """Return about so many rows, from all over the file, and their share of its rows."""
        most_bytes = min(_DECODED_PER_SAMPLED_BYTE * size, _SAMPLED_BYTES)
        tables, share = self._tables_to_sample(self._top_names(wanted), most_bytes, threads)
        step = max(sum(table.num_rows for table in tables) // rows, 1)
        share /= step
        if step > 1:
            tables = [take_rows(table, np.arange(0, table.num_rows, step)) for table in tables]
        return [self._block(table, 0, 0, time.perf_counter()) for table in tables or [None]], share

    def _block(self, table: Any, length: int, consumed: int, began: float) -> Block:
        return Block(
            buffer=NO_BUFFER,
            stop=0,
            opens_file=False,
            is_last=table is None,
            overlong=False,
            fingerprint=Fingerprint(length, self._checksum),
            consumed=consumed,
            seconds=time.perf_counter() - began,
            table=table,
        )


def take_rows(table: Any, rows: Any) -> Any:
    """Return some rows of a table. Arrow's own `take` lacks some types, such as string views."""
    pa, rows = arrow(), np.ascontiguousarray(rows, np.int64)
    try:  # `pa.array` would import pandas, which takes a quarter of a second
        return table.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)]))
    except pa.ArrowNotImplementedError:
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
        return pa.concat_tables(
            [table.slice(0, 0), *(table.slice(run[0], len(run)) for run in runs)]
        )


def _within_budget(tables: Iterable[Any], budget: int) -> Iterator[Any]:
    for table in tables:
        yield table
        if (budget := budget - table.nbytes) <= 0:
            return


class _ParquetFile(ArrowFile):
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
        self._editor = Editor(source.edits or TableEdits(), self.schema)
        self.schema = self._editor.schema
        counts = np.array(
            [about.row_group(group).num_rows for group in range(about.num_row_groups)], np.int64
        )
        self._first_rows = np.cumsum(counts) - counts
        self._groups = self._within(source.span, self._first_rows / max(about.num_rows, 1))
        self._rows = int(counts[self._groups].sum())

    def dialect(self) -> Dialect:
        about = self._about
        first = about.row_group(0) if about.num_row_groups else None
        chunks = [first.column(i) for i in range(about.num_columns)] if first else []
        codecs = {
            chunk.path_in_schema: chunk.compression.replace("UNCOMPRESSED", "NONE")
            for chunk in chunks
        }
        options = {
            "compression": codecs
            if len(set(codecs.values())) > 1
            else max(codecs.values(), default="NONE"),
            "use_deprecated_int96_timestamps": any(
                chunk.physical_type == "INT96" for chunk in chunks
            ),
        }
        if self._editor.renames:  # the codecs go by the names in the file
            options["compression"] = max(codecs.values(), default="NONE")
        return replace(super().dialect(), write_options=tuple(options.items()))

    def _widen_timestamps(self) -> None:
        """Read Spark's INT96 timestamps in microseconds if any would overflow in nanoseconds."""
        wide = partial(self._open, coerce_int96_timestamp_unit="us")
        schema = wide().schema_arrow
        names = [one.name for one, other in zip(schema, self.schema, strict=True) if one != other]
        for batch in wide().iter_batches(columns=names) if names else ():
            values = (each for column in batch.columns for each in _microseconds_in(column))
            if any(np.abs(each).max(initial=0) >= _NANOSECOND_LIMIT for each in values):
                fields = [
                    field.with_metadata((field.metadata or {}) | {INT96_MARK: b""})
                    if field.name in names
                    else field
                    for field in schema
                ]
                self._open, self.schema = wide, arrow().schema(fields, schema.metadata)
                return

    def _decoded_bytes(self, group: int, names: list[str]) -> int:
        """Estimate a row group's size in memory. Its own figure is that of encoded values."""
        about = self._about.row_group(group)
        return int(max(about.total_byte_size, CELL_BYTES * about.num_rows * len(names)))

    def _coded_columns(self, group: int, names: list[str]) -> list[str]:
        """Return those columns of strings that have a small dictionary in a row group.

        Arrow copies it for each block, which for a large one costs more than it saves.
        """
        about, types = self._about.row_group(group), arrow().types
        if self._keeps_types or self._editor.renames:
            return []
        strings = {name for name in names if types.is_string(self.schema.field(name).type)}
        chunks = map(about.column, range(about.num_columns))
        return [
            chunk.path_in_schema
            for chunk in chunks
            if chunk.path_in_schema in strings
            and chunk.has_dictionary_page
            and chunk.data_page_offset - chunk.dictionary_page_offset <= _DICTIONARY_BYTES
        ]

    def _group_tables(self, names: list[str], group: int) -> Iterator[Any]:
        about, pa = self._about.row_group(group), arrow()
        coded = self._coded_columns(group, names)
        size = self._block_rows(about.num_rows, self._decoded_bytes(group, names))
        size = min(size * (_ROWS_IF_CODED if coded else 1), _BLOCK_ROWS)
        file = self._open(read_dictionary=coded)
        with_dictionary = pa.dictionary(pa.int32(), pa.string())
        fields = [self.schema.field(name) for name in names]
        fields = [
            each.with_type(with_dictionary) if each.name in coded else each for each in fields
        ]
        schema = pa.schema(fields, self.schema.metadata)
        editor, first = self._editor, int(self._first_rows[group])
        in_file = [editor.names_in_file[name] for name in names]
        for batch in file.iter_batches(size, [group], in_file, use_threads=False):
            if names:  # Arrow takes `a.b` for a nested field too, and may give `a` as well
                batch = pa.record_batch(
                    [editor.column(batch, name) for name in names], schema=schema
                )
            table, live = pa.Table.from_batches([batch]), editor.live_rows(first, len(batch))
            first += len(batch)
            yield table if live is None else take_rows(table, live)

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
        count = min(len(self._groups), _SAMPLED_GROUPS)

        def start_of(place: int) -> list[Any]:
            tables = self._group_tables(names, self._groups[place])
            found = list(_within_budget(tables, most_bytes // count))
            return found and [arrow().concat_tables(found)]

        places = np.linspace(0, len(self._groups) - 1, count).astype(int)
        tables = list(chain(*parallel_map(start_of, places, min(threads, _MOST_DECODERS))))
        return tables, sum(table.num_rows for table in tables) / max(self._rows, 1)


def _microseconds_in(column: Any) -> Iterator[Array]:
    """Yield the values of a column's timestamps in that unit, however deeply they are nested."""
    types = arrow().types
    if types.is_struct(column.type):
        for field in column.flatten():
            yield from _microseconds_in(field)
    elif types.is_nested(column.type):
        yield from _microseconds_in(column.values)
    elif types.is_timestamp(column.type) and column.type.unit == "us":
        yield column.cast("int64").fill_null(0).to_numpy()


def _started(tables: Iterator[Any], most_bytes: int) -> Iterable[Any]:
    """Decode a row group now, but only so far: a dictionary can stand for any amount of text."""
    return chain(list(_within_budget(tables, most_bytes)), tables)


class _IpcFile(ArrowFile):
    """Arrow's file format, or its stream format, in which Hugging Face saves data sets.

    Only the first has an index. With a `span` it has the batches at that share of their number.
    """

    def __init__(self, source: Source, file: Any) -> None:
        super().__init__(source.name, file)
        self._file = file
        self._has_index = file.read(len(ARROW_FILE_MARK)) == ARROW_FILE_MARK
        self.format = "arrow" if self._has_index else "arrow stream"
        reader = self._open()
        self.schema = reader.schema
        count = reader.num_record_batches if self._has_index else 0
        self._batches = self._within(source.span, np.arange(count) / max(count, 1))

    def _open(self) -> Any:
        self._file.seek(0)
        ipc = arrow("pyarrow.ipc")
        return (ipc.open_file if self._has_index else ipc.open_stream)(self._file)

    def _slices(self, batch: Any, names: list[str]) -> list[Any]:
        table = arrow().Table.from_batches([batch]).select(names)
        table.validate(full=True)  # kernels will trust its offsets
        size = self._block_rows(table.num_rows, table.nbytes)
        return [table.slice(first, size) for first in range(0, table.num_rows, size)]

    def _tables(self, names: list[str], threads: int) -> Iterator[tuple[Any, int]]:
        reader = self._open()
        batches = map(reader.get_batch, self._batches) if self._has_index else reader
        for done, batch in enumerate(batches, 1):
            consumed = self._file.tell()
            if self._has_index:
                consumed = self._size * done // len(self._batches)
            for table in self._slices(batch, names):
                yield table, consumed

    def _tables_to_sample(
        self, names: list[str], most_bytes: int, threads: int
    ) -> tuple[list[Any], float]:
        step = -(-self._size // most_bytes)
        if self._has_index and len(self._batches) >= _SAMPLED_GROUPS * step:
            reader, chosen = self._open(), self._batches[step // 2 :: step]
            tables = [each for i in chosen for each in self._slices(reader.get_batch(i), names)]
            return tables, len(chosen) / len(self._batches)
        # Read from the top, and pass over as much as must be.
        step, share = min(step, _SAMPLED_GROUPS), min(most_bytes / self._size, 1.0)
        every = islice((table for table, _ in self._tables(names, 1)), 0, None, step)
        return list(_within_budget(every, most_bytes)), share


@contextmanager
def open_arrow_file(source: Source, format_name: str, stream: Any) -> Iterator[ArrowFile]:
    """Open a file. One that is piped or compressed is first copied to a temporary file."""
    name, kind = source.name, "Parquet" if format_name == "parquet" else "Arrow"
    with ExitStack() as stack:
        if stream.seekable():
            file: Any = io.BufferedReader(stream)
            stack.callback(file.detach)
        else:
            shutil.copyfileobj(stream, file := stack.enter_context(tempfile.TemporaryFile()))
        try:
            yield (_ParquetFile if kind == "Parquet" else _IpcFile)(source, file)
        except (arrow().ArrowException, OSError) as error:
            if "crypt" in str(error).lower():
                raise InputError(f"cannot read {name}: the {kind} file is encrypted") from error
            if getattr(error, "errno", None):
                raise
            raise InputError(
                f"cannot read {name}: the {kind} file is damaged ({reason(error)})"
            ) from error
