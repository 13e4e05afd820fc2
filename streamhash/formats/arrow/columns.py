"""From the columns of an Arrow table to cells, by the rules of `formats.spelling`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from streamhash._support.display import printable, reason
from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import (
    INT96_MARK,
    Leaf,
    Path,
    find_leaves,
    is_binary,
    without_dictionaries,
)
from streamhash.formats.arrow.typed import DAY, PER_SECOND, amounts_of, text_cells, typed_column
from streamhash.formats.cells import DOUBLE, CellTable, joined_tables
from streamhash.formats.columns import ABSENT, Request, column_key, listed
from streamhash.formats.parsed import (
    BATCH_CELLS,
    BlockReport,
    CodedColumn,
    Dialect,
    RawRecords,
    TableRecords,
    TypedColumn,
)
from streamhash.formats.spelling import cell_of, flattened, respelt
from streamhash.rows import offsets, spans
from streamhash.sources.blocks import Block
from streamhash.sources.progress import Outcome, Remark

_TYPED_PER_CELL = 2  # a typed value takes a part of the room of a cell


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


def _double_cells(amounts: Array) -> CellTable:
    values, starts = np.append(amounts, 0.0), 8 * np.arange(len(amounts))[:, None]
    return CellTable.at(
        starts, starts + 8, np.full(starts.shape, DOUBLE, np.uint8), values.view(np.uint8)
    )


def _respelt_cells(column: Any) -> CellTable:
    coded = column.cast("string").fill_null("nan").dictionary_encode()
    texts = ["" if text == "nan" else respelt(text) for text in coded.dictionary.to_pylist()]
    return CellTable.of(list(map(cell_of, texts)), len(texts), 1).take(coded.indices.to_numpy())


def plain_values(column: Any) -> Any:
    """Return an array without dictionaries. Arrow cannot gather string views, so Python does."""
    pa = arrow()
    if not pa.types.is_dictionary(column.type):
        return column
    if "view" in str(column.type):
        return pa.array(column.to_pylist(), pa.large_string())
    return column.dictionary_decode()


def one_array(chunks: Any) -> Any:
    """Join a column's chunks. Together their dictionaries might outgrow their indices."""
    if chunks.num_chunks == 1:
        return chunks.chunk(0)
    pa = arrow()
    plain_type = without_dictionaries(pa.field("", chunks.type)).type
    if plain_type == chunks.type:
        return chunks.combine_chunks()
    parts = [plain_values(chunk).cast(plain_type) for chunk in chunks.chunks]
    return pa.chunked_array(parts, plain_type).combine_chunks()


def _interval_seconds(column: Any) -> Any:
    intervals = column.to_pylist()
    if any(each and each.months for each in intervals):
        raise ValueError("an interval of months has no fixed length")
    seconds = [
        None if each is None else each.days * DAY + each.nanoseconds / 1e9 for each in intervals
    ]
    return arrow().array(seconds, "float64")


def _by_value(column: Any) -> Any:
    """Return durations in seconds, and narrow floats as the doubles that their texts are."""
    pa = arrow()
    if pa.types.is_duration(column.type):
        counts = column.view("int64").cast("float64", safe=False)
        return arrow("pyarrow.compute").divide(counts, float(PER_SECOND[column.type.unit]))
    if pa.types.is_float16(column.type):
        return pa.array(column.to_numpy(zero_copy_only=False).astype(str).astype(float))
    return column.cast("string").cast("float64") if pa.types.is_float32(column.type) else column


def _as_hex(column: Any) -> Any:
    """Spell bytes so that no rule for text, such as trimming, can make two of them equal."""
    return arrow().array([value and value.hex() for value in column.to_pylist()], "large_string")


def _is_list(column: Any) -> bool:
    types = arrow().types
    return bool(types.is_nested(column.type) and not types.is_struct(column.type))


def _stored(column: Any) -> Any:
    column = plain_values(column)
    return column.storage if isinstance(column.type, arrow().BaseExtensionType) else column


def column_at(table: Any, path: Path) -> tuple[Any, list[str]]:
    """Follow a path through structs. Return that column, and the rest of the path within lists."""
    column = one_array(table.column(path[0]))
    rest = list(path[1:])
    while rest and arrow().types.is_struct(column.type):
        column = column.flatten()[column.type.get_field_index(rest.pop(0))]
    return _stored(column), rest


def elements_of(column: Any, rest: Sequence[str]) -> tuple[Any, Array] | None:
    """Return the plain values within a column of lists and the row of each, as JSON gives them.

    `rest` names the fields to follow. There is no result if the values are maps or structs.
    """
    pa, compute = arrow(), arrow("pyarrow.compute")
    rows = np.arange(len(column))
    names = list(rest)
    while pa.types.is_nested(column.type):
        if pa.types.is_map(column.type) or not (names or _is_list(column)):
            return None
        if _is_list(column):
            rows = rows.repeat(compute.list_value_length(column).fill_null(0).to_numpy())
            column = _stored(column.flatten())
        else:
            is_present = column.is_valid()
            rows = rows[is_present.to_numpy(zero_copy_only=False)]
            column = _stored(compute.struct_field(column.filter(is_present), [names.pop(0)]))
    return column, rows


def _by_row(values: Any, rows: Array, count: int) -> list[list[Any]]:
    plain = values.to_pylist()
    return [plain[start:stop] for start, stop in pairwise(rows.searchsorted(range(count + 1)))]


class Parts:
    """A column of maps or of vectors, from which a column is taken for each key or place."""

    def __init__(self, column: Any, rest: Sequence[str]) -> None:
        """`rest` names the fields that lead to a vector's numbers, within its list."""
        pa = arrow()
        self._count = len(column)
        keys = None
        if pa.types.is_map(column.type):
            entries = pa.struct([column.type.key_field, column.type.item_field])
            column = column.cast(pa.list_(entries))
            keys = elements_of(column, [entries[0].name])
            rest = [entries[1].name]
        if not (elements := elements_of(column, rest)):
            raise InputError("a map within a list has no columns; --ignore leaves it out")
        self._values, self._rows = elements
        self.sizes = np.bincount(self._rows, minlength=len(column))
        self.names = [str(place) for place in range(self.sizes.max(initial=0))]
        self._codes = spans(0 * self.sizes, self.sizes)
        if keys:
            coded = keys[0].cast(pa.large_string()).dictionary_encode()
            self.names = coded.dictionary.to_pylist()
            self._codes = coded.indices.to_numpy()
        self._by_code = np.argsort(self._codes, kind="stable")
        self._bounds = offsets(np.bincount(self._codes, minlength=len(self.names)))
        self._codes_of = defaultdict[str, list[int]](list)
        for code, name in enumerate(self.names):
            self._codes_of[column_key(name)].append(code)

    def _entries(self, name: str) -> Array:
        runs = (
            self._by_code[slice(*self._bounds[code : code + 2])]
            for code in self._codes_of[column_key(name)]
        )
        return np.concatenate([self._by_code[:0], *runs])

    def rows_with(self, name: str) -> Array:
        return np.asarray(self._rows[self._entries(name)])

    def column(self, name: str) -> Any:
        places, entries = np.full(self._count, -1), self._entries(name)
        places[self._rows[entries]] = entries
        return self._values.take(arrow().array(places, mask=places < 0))


class ArrowParser:
    """Converts the requested columns of the tables of one file, and no others."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._request = request
        leaves = find_leaves(request.names, dialect.schema)
        self._columns = {
            name: leaf for name, leaf in zip(request.names, leaves, strict=True) if leaf
        }
        self._wholes = {leaf.path for leaf in leaves if leaf and leaf.part is not None}
        self._keys = set(map(column_key, request.names))

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        if block.table is not None:
            report.lines = block.table.num_rows
            yield from self.table_records(block.table, report)

    def table_records(self, table: Any, report: BlockReport) -> Iterator[TableRecords]:
        # Converting a column takes some calls, so even a wide table goes many rows at a time.
        cells = BATCH_CELLS * (_TYPED_PER_CELL if self._request.fields else 1)
        step = max(cells // max(len(self._columns), 1), 256)
        for first in range(0, table.num_rows, step):
            some = table.slice(first, step)
            rows = np.arange(first, first + some.num_rows)
            parts = self._parts(some)
            self._remark_on_unknown(parts, first, report)
            typed = {
                name: self._typed(some, parts, name)
                for name in self._columns
                if name in self._request.fields
            }
            raw = RawRecords(table, rows, rows + 1)
            records = self._records(some, parts, raw, typed)
            yield records._replace(spelled=partial(self._spelled, some, raw)) if typed else records

    def _spelled(self, table: Any, raw: RawRecords, rows: Array | None) -> TableRecords:
        if rows is not None:
            table, raw = take_rows(table, rows), raw.take(rows)
        return self._records(table, self._parts(table), raw, {})

    def _parts(self, table: Any) -> dict[Path, Parts]:
        return {path: Parts(*column_at(table, path)) for path in self._wholes}

    def _records(
        self, table: Any, parts: dict[Path, Parts], raw: RawRecords, typed: dict[str, TypedColumn]
    ) -> TableRecords:
        """Return records with the cells of all the columns but the `typed` ones."""
        names = [name for name in self._columns if name not in typed]
        columns = [self._column(table, parts, name, self._columns[name]) for name in names]
        cells = joined_tables([CellTable.of([], table.num_rows, 0), *columns], 1)
        known = {name: place for place, name in enumerate(names)}
        places = np.array([known.get(name, ABSENT) for name in self._request.names], np.int64)
        return TableRecords(cells, places, raw.starts, raw, typed)

    def _typed(self, table: Any, parts: dict[Path, Parts], name: str) -> TypedColumn:
        leaf, found = self._columns[name], None
        if len(leaf.path) == 1 and leaf.part is None:
            column = one_array(table.column(leaf.path[0]))
            found = typed_column(column, self._request.fields[name])
        return CodedColumn(self._column(table, parts, name, leaf)) if found is None else found

    def _remark_on_unknown(self, parts: dict[Path, Parts], first: int, report: BlockReport) -> None:
        for path, whole in parts.items():
            names = {each: ".".join([*path, each]) for each in whole.names}
            unknown = [
                each
                for each, name in names.items()
                if column_key(name) not in self._keys and not self._request.is_unused(name)
            ]
            if unknown:
                rows = np.unique(np.concatenate(list(map(whole.rows_with, unknown))))
                cause = f"{listed(['.'.join(path)])} has a part that the sampled rows had not"
                line, shown = first + int(rows[0]), printable(unknown[0][:60])
                report.remark(Remark(Outcome.UNUSED, cause, line, shown, len(rows), True))

    def _column(self, table: Any, parts: dict[Path, Parts], name: str, leaf: Leaf) -> CellTable:
        try:
            if leaf.part is not None:
                return self._cells(name, parts[leaf.path].column(leaf.part), [], False)
            is_int96 = INT96_MARK in (table.schema.field(leaf.path[0]).metadata or {})
            return self._cells(name, *column_at(table, leaf.path), is_int96)
        except (arrow().ArrowException, OverflowError, ValueError) as error:
            raise InputError(
                printable(f"column {name!r} cannot be read as text or numbers ({reason(error)}); ")
                + "--ignore leaves it out"
            ) from error

    def _lists(self, column: Any, rest: list[str]) -> Iterable[Any]:
        """Return the value of each row of a nested column."""
        request = self._request
        if elements := (request.exact_bytes or request.revision >= 3) and elements_of(column, rest):
            values, rows = elements
            if str(values.type) in ("float", "halffloat"):
                return _by_row(_by_value(values), rows, len(column))
            if request.exact_bytes and is_binary(values.type):
                return _by_row(_as_hex(values), rows, len(column))
        field = ".".join(["", *rest])
        return (flattened({"": value}).get(field) for value in column.to_pylist())

    def _cells(self, name: str, column: Any, rest: list[str], is_int96: bool) -> CellTable:
        types, request = arrow().types, self._request
        if types.is_nested(column.type):
            return CellTable.of(list(map(cell_of, self._lists(column, rest))), len(column), 1)
        if types.is_interval(column.type):
            column = _interval_seconds(column)
        if request.exact_bytes and is_binary(column.type):
            column = _as_hex(column)
        if request.revision >= 2:
            column = _by_value(column)
        is_number = name in request.numbers and name not in request.verbatim
        if types.is_floating(column.type) and name not in request.verbatim:
            if not is_number:
                return _respelt_cells(column)
            column = column.cast("float64")
        if is_number and (amounts := amounts_of(column)) is not None:
            return _double_cells(amounts)
        if is_int96 and types.is_timestamp(column.type):  # spelled in nanoseconds
            join = arrow("pyarrow.compute").binary_join_element_wise
            column = join(column.cast("string"), "000", "")
        return text_cells(_as_text(column))
