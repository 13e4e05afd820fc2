"""Writing Parquet and Arrow files, and the one schema that can hold the rows of several."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from streamhash._support.display import reason
from streamhash._support.jit import Array
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import INT96_MARK
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.writers.added import Added, as_values, free_names
from streamhash.writers.lines import MismatchError, RecordWriter

_ROW_GROUP_BYTES = 64 << 20


def _is_widened(field: Any) -> bool:
    return INT96_MARK in (field.metadata or {})


def shared_schema(schemas: Sequence[Any]) -> Any:
    """Return the columns of all these schemas, each in a type that holds all its values."""
    pa = arrow()
    by_name = dict[str, list[Any]]()
    for field in (field for schema in schemas for field in schema):
        by_name.setdefault(field.name, []).append(field)
    fields = []
    for variants in by_name.values():
        # Nanoseconds, which Arrow would choose, do not reach Spark's year 9999.
        field = next(filter(_is_widened, variants), variants[0])
        if not _is_widened(field):
            with suppress(pa.ArrowException):  # the file that does not fit is named in its turn
                alone = [pa.schema([each]) for each in variants]
                field = pa.unify_schemas(alone, promote_options="permissive").field(0)
        fields.append(field if len(variants) >= len(schemas) else field.with_nullable(True))
    return pa.schema(fields, schemas[0].metadata)


def _with_leaves(field: Any, edit: Callable[[Any], Any]) -> Any:
    """Return a field in which each type that is not nested has been edited."""
    pa, kind = arrow(), field.type
    if pa.types.is_struct(kind):
        kind = pa.struct([_with_leaves(each, edit) for each in kind])
    elif pa.types.is_map(kind):
        kind = pa.map_(_with_leaves(kind.key_field, edit), _with_leaves(kind.item_field, edit))
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(_with_leaves(kind.value_field, edit))
    elif pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        kind = pa.list_(_with_leaves(kind.value_field, edit), getattr(kind, "list_size", -1))
    else:
        kind = edit(kind)
    return field.with_type(kind)


def without_dictionaries(schema: Any) -> Any:
    """Return a schema of plain values, since an Arrow file has one dictionary for a column."""
    pa = arrow()

    def plain(kind: Any) -> Any:
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    return pa.schema([_with_leaves(field, plain) for field in schema], schema.metadata)


def _type_of(example: Array) -> Any:
    pa = arrow()
    if example.dtype == object:
        return pa.list_(_type_of(example[0]))
    return pa.from_numpy_dtype(example.dtype)


def arrow_column(values: Array, example: Array) -> Any:
    """Return an added column in the type of its example."""
    is_numeric = values.dtype.kind in "if"
    return arrow().array(values if is_numeric else as_values(values), _type_of(example))


class ArrowWriter(RecordWriter):
    """Writes tables in the output's schema, then its constants as texts, then the added columns."""

    def __init__(self, file: BinaryIO, output: Dialect, example: Added) -> None:
        super().__init__(file, output, example)
        pa = arrow()
        self._tables, self._bytes = list[Any](), 0
        fields = [each.remove_metadata() if _is_widened(each) else each for each in output.schema]
        fields += [pa.field(name, pa.string()) for name, _ in output.constants]
        self._copied = pa.schema(fields)
        names = free_names(example, self._copied.names)
        fields += map(pa.field, names, map(_type_of, example.values()))
        self._schema, self._example = pa.schema(fields, output.schema.metadata), example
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

    def write(self, raw: RawRecords, dialect: Dialect, added: Added) -> None:
        pa, table = arrow(), take_rows(raw.data, raw.starts)
        for name, value in dialect.constants:
            constant = pa.scalar(value or None, pa.string())
            table = table.append_column(name, pa.repeat(constant, len(table)))
        columns = self._copied_columns(table)
        columns += map(arrow_column, added.values(), self._example.values())
        self._tables.append(table := pa.Table.from_arrays(columns, schema=self._schema))
        self._bytes += table.nbytes
        if self._bytes >= _ROW_GROUP_BYTES:
            self._write_group()

    def _copied_columns(self, table: Any) -> list[Any]:
        pa, names = arrow(), table.column_names
        if not set(names) <= set(self._copied.names):
            raise MismatchError("other columns")
        columns = table.columns
        if names != self._copied.names:  # among which a name may be repeated
            columns = [
                table.column(field.name)
                if field.name in names
                else pa.nulls(len(table), field.type)
                for field in self._copied
            ]
        try:
            return [
                column if column.type == field.type else column.cast(field.type)
                for column, field in zip(columns, self._copied, strict=True)
            ]
        except pa.ArrowException as error:
            raise MismatchError(f"other types ({reason(error)})") from error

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
