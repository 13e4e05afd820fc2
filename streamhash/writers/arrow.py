"""Writing Parquet and Arrow files."""

from contextlib import suppress
from typing import Any, BinaryIO

from streamhash._support.display import reason
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.formats.arrow.columns import plain_values
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import INT96_MARK
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.writers.added import Added, as_values, free_names
from streamhash.writers.lines import MismatchError, RecordWriter
from streamhash.writers.schemas import with_fields

_ROW_GROUP_BYTES = 64 << 20


def _type_of(example: Array) -> Any:
    pa = arrow()
    if example.dtype == object:
        return pa.list_(_type_of(example[0]))
    return pa.from_numpy_dtype(example.dtype)


def arrow_column(values: Array, example: Array) -> Any:
    """Return an added column in the type of its example."""
    is_numeric = values.dtype.kind in "ifb"
    return arrow().array(values if is_numeric else as_values(values), _type_of(example))


def typed_constants(dialect: Dialect) -> dict[str, Any]:
    """Return the values that a file's path or its table's log adds. Those of a path are texts."""
    pa = arrow()
    return {
        name: dialect.typed_constants.get(name, pa.scalar(text or None, pa.string()))
        for name, text in dialect.constants
    }


def _without_mark(field: Any) -> Any:
    return field.remove_metadata() if INT96_MARK in (field.metadata or {}) else field


def converted(column: Any, kind: Any) -> Any:
    """Return a column in a type of the same kind, or raise a MismatchError if it loses anything."""
    pa = arrow()
    if column.type == kind:
        return column
    try:
        return pa.chunked_array([plain_values(chunk).cast(kind) for chunk in column.chunks], kind)
    except pa.ArrowException as error:
        raise MismatchError(f"a value that does not fit {kind} ({reason(error)})") from error


class ArrowWriter(RecordWriter):
    """Writes tables in the output's schema, and then the added columns."""

    def __init__(self, file: BinaryIO, output: Dialect, example: Added) -> None:
        super().__init__(file, output, example)
        pa = arrow()
        self._tables = list[Any]()
        self._bytes = 0
        self._example = example
        self._copied = list(map(_without_mark, output.schema))
        names = free_names(example, output.schema.names)
        added = map(pa.field, names, map(_type_of, example.values()))
        self._schema = with_fields(output.schema, [*self._copied, *added])
        try:
            self._writer = self._begin(file, output)
        except pa.ArrowNotImplementedError as error:
            raise UsageError(
                f"Parquet has no type for one of the columns ({reason(error)}); an output named "
                ".arrow holds them all"
            ) from error

    def _begin(self, file: BinaryIO, output: Dialect) -> Any:
        if output.format == "parquet":
            return arrow("pyarrow.parquet").ParquetWriter(
                file,
                self._schema,
                compression=output.compression,
                use_deprecated_int96_timestamps=output.int96,
            )
        ipc = arrow("pyarrow.ipc")
        begin = ipc.new_file if output.format == "arrow" else ipc.new_stream
        return begin(file, self._schema, options=ipc.IpcWriteOptions(emit_dictionary_deltas=True))

    def write(self, raw: RawRecords, dialect: Dialect, added: Added) -> None:
        pa = arrow()
        table = take_rows(raw.data, raw.starts)
        present = dict(zip(table.column_names, table.columns, strict=True))
        for name, value in typed_constants(dialect).items():
            present[name] = pa.chunked_array([pa.repeat(value, len(table))])
        columns = [
            converted(present[field.name], field.type)
            if field.name in present
            else pa.nulls(len(table), field.type)
            for field in self._copied
        ]
        columns += map(arrow_column, added.values(), self._example.values())
        table = pa.Table.from_arrays(columns, schema=self._schema)
        self._tables.append(table)
        self._bytes += table.nbytes
        if self._bytes >= _ROW_GROUP_BYTES:
            self._write_group()

    def _write_group(self) -> None:
        pa, tables = arrow(), [table for table in self._tables if len(table)]
        with suppress(pa.ArrowException):  # together the dictionaries may outgrow their indices
            tables = tables and [pa.concat_tables(tables).unify_dictionaries()]
        for table in tables:
            self._writer.write_table(table)
        self._tables, self._bytes = [], 0

    def finish(self) -> None:
        self._write_group()
        self._writer.close()

    def abandon(self) -> None:
        with suppress(OSError, arrow().ArrowException):
            self._writer.close()
