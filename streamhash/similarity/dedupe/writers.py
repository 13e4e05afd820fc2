"""Writing records back in their own formats, with no value altered."""

import codecs
import csv
import io
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, BinaryIO

from streamhash._support.display import reason
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import INT96_MARK
from streamhash.formats.cells import decoded
from streamhash.formats.columns import places_of
from streamhash.formats.delimited.split import Syntax, split_records
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.sources.blocks import START, buffer_of

_ROW_GROUP_BYTES = 64 << 20
_BYTES_AS_TEXT = "latin-1"  # which takes any bytes through the csv module unchanged


class RecordWriter:
    """Writes lines as they were read, in the encoding of the output's dialect."""

    def __init__(self, file: BinaryIO, output: Dialect) -> None:
        self._file, self._output = file, output
        self._encoder = output.encoding and codecs.getincrementalencoder(output.encoding)()

    def _put(self, text: bytes) -> None:
        self._file.write(self._encoder.encode(decoded(text)) if self._encoder else text)

    def write(self, raw: RawRecords, dialect: Dialect) -> None:
        """Write records of this dialect, or raise a ValueError if the output cannot hold them."""
        self._put(raw.joined())

    def finish(self) -> None:
        """End the file."""

    def abandon(self) -> None:
        """Let go of the file, whether it is finished or not."""


class _JsonWriter(RecordWriter):
    def __init__(self, file: BinaryIO, output: Dialect) -> None:
        super().__init__(file, output)
        self._before = b"[\n"

    def write(self, raw: RawRecords, dialect: Dialect) -> None:
        if dialect.format == self._output.format == "jsonl" and not dialect.constants:
            return super().write(raw, dialect)
        bounds = zip(raw.starts.tolist(), raw.stops.tolist(), strict=True)
        records = [raw.data[start:stop].tobytes().strip() for start, stop in bounds]
        if dialect.constants:
            more = json.dumps(dict(dialect.constants)).encode()[1:]
            records = [
                each[:-1] + (b", " if each[1:-1].strip() else b"") + more for each in records
            ]
        if self._output.format == "jsonl":
            self._put(b"".join(b" ".join(each.splitlines()) + b"\n" for each in records))
        elif records:
            self._put(self._before + b",\n".join(records))
            self._before = b",\n"
        return None

    def finish(self) -> None:
        if self._output.format == "json":
            self._put(b"\n]\n" if self._before == b",\n" else b"[]\n")


def _syntax(dialect: Dialect) -> tuple[object, ...]:
    return dialect.columns, dialect.delimiter, dialect.quotes, dialect.has_trailing_delimiter


class _DelimitedWriter(RecordWriter):
    def __init__(self, file: BinaryIO, output: Dialect) -> None:
        super().__init__(file, output)
        self._put(output.header)

    def write(self, raw: RawRecords, dialect: Dialect) -> None:
        output, text = self._output, raw.joined()
        if _syntax(dialect) == _syntax(output) and not dialect.constants:
            return self._put(text)
        places = places_of(output.columns, dialect.all_columns)
        if sorted(places) != list(range(len(dialect.all_columns))):
            raise ValueError("other columns")
        width = len(dialect.columns)
        syntax = Syntax(ord(dialect.delimiter), dialect.quotes, width + 1)
        constants = [value.encode() for _, value in dialect.constants]
        for part in split_records(buffer_of(text), START, START + len(text), syntax):
            rows = (part.cells_of(record)[:width] + constants for record in part.found)
            self._put(delimited_lines(([row[place] for place in places] for row in rows), output))
        return None


def delimited_lines(rows: Iterable[list[bytes]], dialect: Dialect) -> bytes:
    """Spell rows of cells in a dialect."""
    text = io.StringIO()
    quoting: dict[str, Any] = (
        {} if dialect.quotes else {"quoting": csv.QUOTE_NONE, "quotechar": None}
    )
    line_end = "\n" if dialect.header and not dialect.header.endswith(b"\r\n") else "\r\n"
    # The csv module quotes a carriage return only if the line end has one.
    writer = csv.writer(text, delimiter=dialect.delimiter, lineterminator="\r\n", **quoting)
    lines = []
    for row in rows:
        try:
            writer.writerow(
                [cell.decode(_BYTES_AS_TEXT) for cell in row]
                + [""] * dialect.has_trailing_delimiter
            )
        except csv.Error:
            raise ValueError("cells that need quotation marks") from None
        lines.append(text.getvalue()[:-2] + line_end)
        text.seek(text.truncate(0))
    return "".join(lines).encode(_BYTES_AS_TEXT)


class _ArrowWriter(RecordWriter):
    def __init__(self, file: BinaryIO, output: Dialect) -> None:
        super().__init__(file, output)
        self._tables, self._bytes = list[Any](), 0
        fields = [
            each.remove_metadata() if INT96_MARK in (each.metadata or {}) else each
            for each in output.schema
        ]
        self._schema = arrow().schema(fields, output.schema.metadata)
        if output.format == "parquet":
            self._writer = arrow("pyarrow.parquet").ParquetWriter(
                file, self._schema, **dict(output.write_options)
            )
        else:
            ipc = arrow("pyarrow.ipc")
            begin = ipc.new_file if output.format == "arrow" else ipc.new_stream
            self._writer = begin(
                file, self._schema, options=ipc.IpcWriteOptions(emit_dictionary_deltas=True)
            )

    def write(self, raw: RawRecords, dialect: Dialect) -> None:
        pa, table = arrow(), take_rows(raw.data, raw.starts)
        for name, value in dialect.constants:
            table = table.append_column(
                name, pa.repeat(pa.scalar(value or None, pa.string()), len(table))
            )
        if sorted(table.column_names) != sorted(self._schema.names):
            raise ValueError("other columns")
        try:
            self._tables.append(table.select(self._schema.names).cast(self._schema))
        except pa.ArrowException as error:
            raise ValueError(f"other types ({reason(error)})") from error
        self._bytes += table.nbytes
        if self._bytes >= _ROW_GROUP_BYTES:
            self._write_group()

    def _write_group(self) -> None:
        if self._tables:
            self._writer.write_table(arrow().concat_tables(self._tables).unify_dictionaries())
        self._tables, self._bytes = [], 0

    def finish(self) -> None:
        self._write_group()
        self._writer.close()

    def abandon(self) -> None:
        with suppress(OSError, arrow().ArrowException):
            self._writer.close()


_WRITERS = {
    "jsonl": _JsonWriter,
    "json": _JsonWriter,
    "csv": _DelimitedWriter,
    **dict.fromkeys(["parquet", "arrow", "arrow stream"], _ArrowWriter),
}


def writer_class(dialect: Dialect) -> type[RecordWriter]:
    return _WRITERS.get(dialect.format, RecordWriter)
