"""What dedupe writes: the kept records, and the report on the others."""

import codecs
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, BinaryIO

import numpy as np

from streamhash._support.display import tsv_cell
from streamhash._support.jit import Array
from streamhash._support.spill import SpillFile
from streamhash.errors import InputError
from streamhash.formats.detection import Dialect
from streamhash.formats.parsed import RawRecords
from streamhash.formats.tables.library import arrow

REPORT_HEADER = b"row\tid\tkept_row\tkept_id\tresemblance\n"
_ROW_GROUP_BYTES = 64 << 20


class KeptRecords:
    """Writes the kept records in the first input's format, header and encoding."""

    def __init__(self, file: BinaryIO, stack: ExitStack) -> None:
        self._file, self._stack = file, stack
        self._dialect: Dialect | None = None
        self._encode: Callable[[bytes], bytes] = bytes
        self._parquet: Any = None
        self._tables: list[Any] = []

    def _begin(self, raw: RawRecords, dialect: Dialect) -> None:
        self._dialect = dialect
        if dialect.format == "parquet":
            writer = arrow("pyarrow.parquet").ParquetWriter(self._file, raw.data.schema)
            self._parquet = self._stack.enter_context(writer)
            self._stack.callback(self._write_group)
        elif dialect.encoding:
            encoder = codecs.getincrementalencoder(dialect.encoding)("replace")
            self._encode = lambda text: encoder.encode(text.decode())
        self._file.write(self._encode(dialect.header))

    def _write_group(self) -> None:
        if self._tables:
            self._parquet.write_table(arrow().concat_tables(self._tables))
            self._tables = []

    def write(self, name: str, raw: RawRecords, dialect: Dialect) -> None:
        if self._dialect is None:
            self._begin(raw, dialect)
        assert self._dialect
        same_schema = not self._parquet or (
            dialect.format == "parquet" and raw.data.schema.equals(self._parquet.schema)
        )
        if _layout(dialect) != _layout(self._dialect) or not same_schema:
            raise InputError(
                f"{name} has another format or other columns than the first input, "
                "so one file cannot hold both"
            )
        if not self._parquet:
            self._file.write(self._encode(raw.joined()))
            return
        self._tables.append(raw.data.take(raw.starts))
        if sum(table.nbytes for table in self._tables) >= _ROW_GROUP_BYTES:
            self._write_group()


def _layout(dialect: Dialect) -> tuple[object, ...]:
    if dialect.format != "csv":
        return (dialect.format,)
    return dialect.columns, dialect.delimiter, dialect.decimal


class Report:
    """For each dropped record, the kept one that it resembles. A stored row has no `kept_row`."""

    def __init__(self, file: BinaryIO, stack: ExitStack) -> None:
        self._file = file
        self._names, self._ends = (stack.enter_context(closing(SpillFile())) for _ in range(2))
        self._ends.write(np.zeros(1, np.int64))
        file.write(REPORT_HEADER)

    def add(self, rows: Array | None, ids: Array, others: Array, resemblances: Array) -> None:
        """Report the dropped among some rows.

        `others` has each one's kept row, or -1 if it is kept.
        """
        numbers = [""] * len(ids) if rows is None else rows.tolist()
        names = [f"{row}\t{tsv_cell(own)}".encode() for row, own in zip(numbers, ids, strict=True)]
        kept = [names[place] for place in np.flatnonzero(others < 0).tolist()]
        self._ends.write(
            self._names.write(b"".join(kept)) + np.cumsum([*map(len, kept)], dtype=np.int64)
        )
        for place in np.flatnonzero(others >= 0).tolist():
            start, stop = self._ends.read_into(np.empty(2, np.int64), 8 * others[place]).tolist()
            other = self._names.read(start, stop - start)
            self._file.write(b"%b\t%b\t%.4f\n" % (names[place], other, resemblances[place]))
