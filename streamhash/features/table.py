"""From Arrow's columns to rows, with the faults of those that cannot be."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.features.tokens import tokenise
from streamhash.features.values import (
    ABSENT,
    NUMBER,
    OTHER,
    category_ids,
    column_id,
    read_numbers,
)
from streamhash.formats.cells import Cells, composed, decoded
from streamhash.formats.labels import LONGEST_NUMBER, label_number, named_targets, names_among
from streamhash.formats.ngrams import parse_ngrams
from streamhash.formats.reading import LINE_ID, Reading
from streamhash.formats.tables.library import arrow
from streamhash.rows import Batch, Targets, offsets, sum_repeats

Faults = dict[int, tuple[str, str]]
"""The cause and the text for each row that is refused."""


def is_numeric(kind: Any) -> bool:
    types = arrow().types
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def _is_list(kind: Any) -> bool:
    return bool(arrow().types.is_list(kind) or arrow().types.is_large_list(kind))


def _as_bytes(name: str, column: Any) -> Any:
    pa = arrow()
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks() if column.num_chunks != 1 else column.chunk(0)
    try:
        if "binary" not in str(column.type):
            column = column.cast(pa.large_string())
        return column.cast(pa.large_binary()).fill_null(b"")
    except pa.ArrowException as error:
        raise InputError(
            f"column {name!r} holds {column.type}, not text or numbers; --ignore leaves one out"
        ) from error


def cells_of(name: str, column: Any) -> Cells:
    column = _as_bytes(name, column)
    _, bounds, data = column.buffers()
    bounds = np.frombuffer(bounds, np.int64)[column.offset :][: len(column) + 1]
    return Cells.at(bounds[:-1], bounds[1:], np.frombuffer(data or b"", np.uint8))


def _texts(name: str, column: Any) -> list[str]:
    return [decoded(raw).strip() for raw in _as_bytes(name, column).to_pylist()]


def _numbers(name: str, column: Any, decimal: str, faults: Faults) -> Array:
    """0 where the cell is missing."""
    if is_numeric(column.type):
        numbers = column.cast("float64", safe=False).fill_null(0).to_numpy()
        for row in np.flatnonzero(np.isinf(numbers)).tolist():
            faults.setdefault(row, (f"column {name!r} is not finite", ""))
        return np.asarray(np.where(np.isfinite(numbers), numbers, 0))
    numbers, kinds = read_numbers(cells := cells_of(name, column), decimal)
    for row in np.flatnonzero((kinds == OTHER) & np.isnan(numbers)).tolist():
        cause = (
            f"column {name!r} holds numbers with '{decimal}' for a point, and this is none "
            "(see --categorical and --decimal)"
        )
        faults.setdefault(row, (cause, excerpt(cells.raw(row))))
    return np.nan_to_num(numbers)


def _categories(name: str, column: Any) -> Array:
    cells = cells_of(name, column)
    if cells.data.max(initial=0) < 128:
        return category_ids(cells, column_id(name))
    coded = _as_bytes(name, column).dictionary_encode()
    distinct = Cells.of(map(composed, map(decoded, coded.dictionary.to_pylist())))
    return np.asarray(category_ids(distinct, column_id(name))[coded.indices.to_numpy()])


def _table_rows(
    columns: Mapping[str, Any], rows: int, reading: Reading, decimal: str, faults: Faults
) -> tuple[Array, Array, Array]:
    names = [*sorted(reading.numeric, key=column_id), *reading.categorical]
    ids, values = np.empty((len(names), rows), np.uint64), np.empty((len(names), rows))
    for place, name in enumerate(names):
        if place < len(reading.numeric):
            ids[place], values[place] = (
                column_id(name),
                _numbers(name, columns[name], decimal, faults),
            )
        else:
            ids[place] = _categories(name, columns[name])
            values[place] = ids[place] != 0
    present = values.T != 0
    arrays = offsets(present.sum(axis=1)), ids.T[present], values.T[present]
    return sum_repeats(*arrays) if reading.categorical else arrays


def _text_rows(columns: Mapping[str, Any], reading: Reading) -> tuple[Array, Array, Array]:
    texts = [_as_bytes(name, columns[name]) for name in reading.text]
    if len(texts) > 1:
        space = arrow().scalar(b" ", arrow().large_binary())
        texts = [arrow("pyarrow.compute").binary_join_element_wise(*texts, space)]
    return tokenise(cells_of(reading.text[0], texts[0]), parse_ngrams(reading.tokens))


def _labels(name: str, column: Any, decimal: str) -> Targets:
    if _is_list(column.type):
        compute = arrow("pyarrow.compute")
        texts = _texts(name, compute.list_flatten(column))
        bounds = offsets(compute.list_value_length(column).fill_null(0).to_numpy()).tolist()
        return named_targets(
            [list(filter(None, texts[start:stop])) for start, stop in pairwise(bounds)]
        )
    column = _as_bytes(name, column)
    numbers, kinds = read_numbers(cells := cells_of(name, column), decimal)
    is_long = (cells.stops - cells.starts > LONGEST_NUMBER) & (numbers % 1 == 0)
    rows = np.flatnonzero((kinds != ABSENT) & ((kinds != NUMBER) | is_long))
    coded = column.take(rows).dictionary_encode()
    names = _texts(name, coded.dictionary)
    numbers[rows] = np.array(list(map(label_number, names)))[coded.indices.to_numpy()]
    return Targets(numbers, names=names_among(names))


def batch_of(
    columns: Mapping[str, Any], rows: int, reading: Reading, decimal: str = "."
) -> tuple[Batch, Faults]:
    """`columns` may lack the label's and the id's, as new rows do."""
    faults: Faults = {}
    arrays = (
        _text_rows(columns, reading)
        if reading.tokens
        else _table_rows(columns, rows, reading, decimal, faults)
    )
    targets = Targets(np.full(rows, np.nan))
    if reading.label and reading.label in columns:
        targets = _labels(reading.label, columns[reading.label], decimal)
    if reading.id and reading.id != LINE_ID and reading.id in columns:
        targets = replace(targets, ids=np.array(_texts(reading.id, columns[reading.id]), object))
    return Batch(*arrays, targets), faults
