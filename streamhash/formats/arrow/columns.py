"""From the columns of an Arrow table to cells, by the rules of `formats.spelling`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamhash._support.display import printable, reason
from streamhash.errors import InputError
from streamhash.formats.arrow.library import arrow
from streamhash.formats.cells import DOUBLE, MARGIN, CellTable, joined_tables
from streamhash.formats.columns import ABSENT, Request, places_of
from streamhash.formats.parsed import BATCH_CELLS, BlockReport, Dialect, RawRecords, TableRecords
from streamhash.formats.spelling import cell_of, flattened, respelt, turn_fields
from streamhash.sources.blocks import Block

Path = tuple[str, ...]
"""A column's name, and then those of the nested fields that lead to a value."""

INT96_MARK = b"streamhash:int96"
"""In a field's metadata: it is one of Spark's timestamps, and is read in microseconds."""


def _is_list(kind: Any) -> bool:
    return bool(arrow().types.is_nested(kind)) and hasattr(kind, "value_type")


def is_amount(kind: Any) -> bool:
    types = arrow().types
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def is_chat(kind: Any) -> bool:
    """Tell whether a column that `leaves_of` has found is a list of chat turns."""
    return (
        _is_list(kind)
        and bool(arrow().types.is_struct(kind.value_type))
        and not arrow().types.is_map(kind)
    )


def _leaves(path: Path, kind: Any, is_listed: bool) -> Iterator[tuple[Path, Any]]:
    pa = arrow()
    if pa.types.is_map(kind):
        yield path, kind
    elif _is_list(kind):
        yield from _leaves(path, kind.value_type, True)
    elif pa.types.is_struct(kind) and not (is_listed and turn_fields([each.name for each in kind])):
        for field in kind:
            yield from _leaves((*path, field.name), field.type, is_listed)
    else:
        yield path, pa.list_(kind) if is_listed else kind


def leaves_of(schema: Any) -> dict[str, tuple[Path, Any]]:
    """Return the path and the type of each column, by dotted name. The shorter path wins."""
    leaves = [leaf for field in schema for leaf in _leaves((field.name,), field.type, False)]
    found: dict[str, tuple[Path, Any]] = {}
    for path, kind in leaves:
        name = ".".join(path)
        if name not in found or len(path) < len(found[name][0]):
            found[name] = path, kind
    return found


def _as_text(column: Any) -> Any:
    pa = arrow()
    if "binary" in str(column.type):
        return column.cast(pa.large_binary())
    try:
        return column.cast(pa.large_string()).cast(pa.large_binary())
    except pa.ArrowException:
        if not pa.types.is_temporal(column.type):
            raise
        # A date beyond the calendar is its number. Its neighbours must keep their own spelling.
        if len(column) == 1:
            return _as_text(column.view(f"int{column.type.bit_width}"))
        middle = len(column) // 2
        return pa.concat_arrays([_as_text(column[:middle]), _as_text(column[middle:])])


def _text_cells(column: Any) -> CellTable:
    column = _as_text(column).fill_null(b"")
    _, bounds, data = column.buffers()
    bounds = np.frombuffer(bounds, np.int64)[column.offset :][: len(column) + 1, None]
    own = np.frombuffer(data or b"", np.uint8)[bounds[0, 0] : bounds[-1, 0]]
    bounds = bounds - bounds[0]
    return CellTable.at(bounds[:-1], bounds[1:], None, np.append(own, np.zeros(MARGIN, np.uint8)))


def _double_cells(column: Any) -> CellTable:
    values = np.append(column.cast("float64", safe=False).fill_null(np.nan).to_numpy(), 0.0)
    starts = 8 * np.arange(len(column))[:, None]
    return CellTable.at(
        starts, starts + 8, np.full(starts.shape, DOUBLE, np.uint8), values.view(np.uint8)
    )


def _respelt_cells(column: Any) -> CellTable:
    coded = column.cast("string").fill_null("nan").dictionary_encode()
    texts = ["" if text == "nan" else respelt(text) for text in coded.dictionary.to_pylist()]
    return CellTable.of(list(map(cell_of, texts)), len(texts), 1).take(coded.indices.to_numpy())


def without_dictionary(column: Any) -> Any:
    """Return an array's values. Arrow cannot gather string views, so Python does."""
    pa = arrow()
    if not pa.types.is_dictionary(column.type):
        return column
    if "view" in str(column.type):
        return pa.array(column.to_pylist(), pa.large_string())
    return column.dictionary_decode()


def _cells(table: Any, path: Path, as_number: bool, verbatim: bool) -> CellTable:
    pa, column = arrow(), table.column(path[0])
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    rest = list(path[1:])
    while rest and pa.types.is_struct(column.type):
        column = column.flatten()[column.type.get_field_index(rest.pop(0))]
    column = without_dictionary(column)
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    if pa.types.is_nested(column.type):
        name = ".".join(["", *rest])
        values = (flattened({"": value}).get(name) for value in column.to_pylist())
        return CellTable.of([cell_of(value) for value in values], len(column), 1)
    if (pa.types.is_floating(column.type) and not verbatim) or (
        as_number and pa.types.is_integer(column.type)
    ):
        return _double_cells(column) if as_number else _respelt_cells(column)
    if INT96_MARK in (table.schema.field(path[0]).metadata or {}):  # spelled in nanoseconds
        column = arrow("pyarrow.compute").binary_join_element_wise(column.cast("string"), "000", "")
    return _text_cells(column)


class ArrowParser:
    """Converts the requested columns of the tables of one file, and no others."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        leaves = leaves_of(dialect.schema)
        paths = [path for path, _ in leaves.values()]
        places = places_of(request.names, list(leaves))
        self._columns = [
            (name, paths[place], name in request.numbers, name in request.verbatim)
            for name, place in zip(request.names, places, strict=True)
            if place != ABSENT
        ]
        is_present = np.array(places, np.int64) != ABSENT
        self._places = np.where(is_present, np.cumsum(is_present) - 1, ABSENT)

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        if block.table is not None:
            report.lines = block.table.num_rows
            yield from self.table_records(block.table)

    def table_records(self, table: Any) -> Iterator[TableRecords]:
        # Converting a column takes some calls, so even a wide table goes many rows at a time.
        step = max(BATCH_CELLS // max(len(self._columns), 1), 256)
        for first in range(0, table.num_rows, step):
            part = table.slice(first, step)
            rows = np.arange(first, first + part.num_rows)
            columns = [
                CellTable.of([], len(rows), 0),
                *(self._column(part, *each) for each in self._columns),
            ]
            yield TableRecords(
                joined_tables(columns, 1), self._places, rows, RawRecords(table, rows, rows + 1)
            )

    def _column(
        self, table: Any, name: str, path: Path, as_number: bool, verbatim: bool
    ) -> CellTable:
        try:
            return _cells(table, path, as_number, verbatim)
        except (arrow().ArrowException, OverflowError, ValueError) as error:
            raise InputError(
                printable(f"column {name!r} cannot be read as text or numbers ({reason(error)}); ")
                + "--ignore leaves it out"
            ) from error
