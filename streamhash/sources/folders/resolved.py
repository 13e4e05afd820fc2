"""Rows that only a table's own library can read rightly, as a temporary Parquet file.

A log may delete rows, and rename, drop or add columns. A file that it leaves alone needs no copy.
"""

import io
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from streamhash._support.checks import import_extra
from streamhash._support.spill import SpillEntry, SpillFile
from streamhash._support.threads import Stop
from streamhash.errors import InputError
from streamhash.sources.raw import SharedFile, open_raw
from streamhash.sources.source import Source

_ROW_GROUP_BYTES = 8 << 20


def arrow_module(name: str = "pyarrow") -> Any:
    return import_extra(name, "lakes", "a Delta or Iceberg table")


def file_schema(source: Source) -> Any:
    """Return the schema in a Parquet file's footer."""
    try:
        with io.BufferedReader(open_raw(source, Stop())) as file:
            return arrow_module("pyarrow.parquet").read_schema(file)
    except (OSError, arrow_module().ArrowException) as error:
        raise InputError(f"cannot read {source.name}: {error}") from error


def field_paths(fields: Any, by_id: bool = False) -> set[tuple[object, ...]]:
    """Return the path of each field, nested ones too. A file needs no edit if it has the log's."""
    types = arrow_module().types
    paths = set[tuple[object, ...]]()
    for field in fields:
        step = field.name, by_id and (field.metadata or {}).get(b"PARQUET:field_id")
        paths.add((step,))
        kind = field.type
        while types.is_nested(kind) and not types.is_struct(kind):
            kind = kind.item_type if types.is_map(kind) else kind.value_type
        if types.is_struct(kind):
            paths.update((step, *path) for path in field_paths(kind, by_id))
    return paths


class Copies:
    """One temporary file for all of a table's copies, so that they take one descriptor."""

    def __init__(self) -> None:
        self.file = SpillFile()
        self.lock = threading.Lock()
        weakref.finalize(self, self.file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return Copies, ()


class ResolvedRows:
    """The tables that `scan` yields, as Parquet. A cluster's worker makes a copy of its own."""

    def __init__(self, scan: Callable[[], Iterator[Any]], copies: Copies) -> None:
        self._scan = scan
        self._copies = copies
        self._entry: SpillEntry | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return ResolvedRows, (self._scan, self._copies)

    def __call__(self) -> io.RawIOBase:
        with self._copies.lock:
            if self._entry is None:
                self._entry = self._copied()
        return SharedFile(self._copies.file.fileno(), self._entry.size, self._entry.position)

    def _copied(self) -> SpillEntry:
        start = self._copies.file.size
        with tempfile.TemporaryFile() as file:
            _write_parquet(self._scan(), file)
            file.seek(0)
            shutil.copyfileobj(file, self._copies.file)
        return SpillEntry(start, self._copies.file.size - start)


def _write_parquet(tables: Iterator[Any], file: Any) -> None:
    """Write at least one table, in row groups that a sample can be spread over."""
    pa = arrow_module()
    group = [next(tables)]
    with arrow_module("pyarrow.parquet").ParquetWriter(file, group[0].schema) as writer:
        for table in tables:
            if sum(each.nbytes for each in group) >= _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(group))
                group = []
            group.append(table)
        writer.write_table(pa.concat_tables(group))


def resolved(source: Source, scan: Callable[[], Iterator[Any]], copies: Copies) -> Source:
    """Return a source that has the rows of `scan` in the place of its own bytes."""
    rows = ResolvedRows(scan, copies)
    with rows() as file:
        size = file.seek(0, io.SEEK_END)
    return replace(source, size=size, partitions=(), open_copy=rows)
