"""Parquet and Arrow IPC files as blocks of rows, which count as their lines."""

import io
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np

from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.formats.arrow.frame_index import RangeIndex, range_index
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import find_leaves, leaves_of
from streamhash.formats.columns import refuse_repeated
from streamhash.formats.parsed import Dialect
from streamhash.sources.blocks import NO_BUFFER, Block
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.progress import SourceProgress
from streamhash.sources.source import read_exactly

CELL_BYTES = 8  # about what a cell takes, decoded or as text
BLOCK_ROWS = 1 << 14
SAMPLED_GROUPS = 16
_FOOTER_BYTES = 1 << 16
_SAMPLED_BYTES = 64 << 20  # that are decoded at most, to take rows from
_DECODED_PER_SAMPLED_BYTE = 8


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

    @abstractmethod
    def _count_rows(self) -> int:
        """Return the number of rows in the whole file."""

    def _block_rows(self, rows: int, size: int) -> int:
        return min(max(self._block_bytes * rows // max(size, 1), 1), BLOCK_ROWS)

    def _within(self, span: tuple[int, int] | None, shares: Array) -> list[int]:
        """Narrow the file to a span, and list the parts within it, which start at these shares."""
        start, stop = span or (0, self._size)
        places = shares * self._size
        self._size = stop - start
        return [int(part) for part in np.flatnonzero((places >= start) & (places < stop))]

    def dialect(self) -> Dialect:
        columns = tuple(leaves_of(self.schema))
        return Dialect(self.format, columns, schema=self.schema, index=self._index)

    @cached_property
    def _index(self) -> RangeIndex | None:
        """The index that pandas has saved as a range, unless rows were taken out since."""
        index = range_index(self.schema)
        if index and (index.is_default or len(index.values) == self._count_rows()):
            return index
        return None

    def _top_names(self, wanted: Sequence[str] | None) -> list[str]:
        names = list(self.schema.names)
        if wanted is not None:
            needed = {leaf.path[0] for leaf in find_leaves(wanted, self.schema) if leaf}
            names = [name for name in names if name in needed]
        refuse_repeated(self._name, names)
        return names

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
        index = self._index if wanted is None else None
        for table, consumed in self._tables(self._top_names(wanted), threads):
            first = rows
            rows += table.num_rows
            length += table.nbytes
            if index:
                table = index.added_to(table, first)
            if rows > progress.lines:
                yield self._block(
                    table.slice(max(progress.lines - first, 0)), length, consumed, began
                )
                began = time.perf_counter()
        yield self._block(None, length, self._size, began)

    def column_parts(self, name: str) -> Iterator[Any]:
        """Yield one of the schema's columns, a block at a time."""
        return (table.column(name) for table, _ in self._tables([name], 1))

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
    """Return some rows of a table.

    Arrow's own `take` lacks string views, and dictionaries that together outgrow their indices.
    """
    pa, rows = arrow(), np.ascontiguousarray(rows, np.int64)
    try:  # `pa.array` would import pandas, which takes a quarter of a second
        return table.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)]))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
        return pa.concat_tables(
            [table.slice(0, 0), *(table.slice(run[0], len(run)) for run in runs)]
        )


def joined_batches(batches: Iterable[Any], most_rows: int, most_bytes: int) -> Iterator[Any]:
    """Yield batches as tables, each of which ends once it has so many rows or bytes."""
    pa = arrow()
    held = []
    rows = size = 0
    for batch in batches:
        held.append(batch)
        rows += batch.num_rows
        size += batch.nbytes
        if rows >= most_rows or size >= most_bytes:
            yield pa.Table.from_batches(held)
            held = []
            rows = size = 0
    if held:
        yield pa.Table.from_batches(held)


def within_budget(tables: Iterable[Any], budget: int) -> Iterator[Any]:
    for table in tables:
        yield table
        if (budget := budget - table.nbytes) <= 0:
            return
