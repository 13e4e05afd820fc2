"""Frames of pandas, Polars, NumPy or any other library as Arrow tables."""

import json
import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from streamhash.errors import UsageError
from streamhash.formats import spelling
from streamhash.formats.arrow.files import joined_batches
from streamhash.formats.arrow.frame_index import PANDAS_KEY
from streamhash.formats.arrow.library import arrow
from streamhash.formats.cells import decoded
from streamhash.formats.columns import (
    Request,
    column_key,
    enclosing_keys,
    refuse_repeated,
    require_columns,
)

DATA_NAME = "the data"
"""What messages call rows in memory."""
_TABLE_BYTES = 8 << 20  # up to which a stream's batches are joined


def _column_of_pandas(column: Any) -> Any:
    """Convert a column to Arrow. Values that share no type are each spelled as in a mapping."""
    pa = arrow()
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        texts = [decoded(spelling.cell_of(value)[0]) or None for value in column]
        return pa.array(texts, pa.large_string())


def used_columns(names: Iterable[Any], request: Request | None) -> list[Any]:
    """Return those of a frame's columns that are requested, or hold requested fields."""
    if request is None:
        return list(names)
    wanted = {key for name in request.names for key in enclosing_keys(name)}
    if not (used := [name for name in names if column_key(name) in wanted]):
        require_columns(DATA_NAME, request.names, list(map(str, names)))
    return used


def is_frame(rows: object) -> bool:
    """Tell whether rows are a table. A single column can be an Arrow stream too, and has a type."""
    kind = type(rows)
    if isinstance(rows, np.ndarray):
        return rows.ndim == 2
    is_column = hasattr(kind, "dtype") or hasattr(kind, "chunks")
    return hasattr(kind, "columns") or (hasattr(kind, "__arrow_c_stream__") and not is_column)


def with_time_index(rows: Any, wanted: Collection[str] | None = None) -> Any:
    """Return a pandas frame with the dates of its index as columns, or with those `wanted`."""
    if not (is_frame(rows) and hasattr(rows, "iloc")):
        return rows
    taken = set(map(column_key, rows.columns))
    for level, name in enumerate(rows.index.names):
        dates, name = rows.index.get_level_values(level), "index" if name is None else str(name)
        is_wanted = column_key(name) not in taken and (wanted is None or column_key(name) in wanted)
        if dates.dtype.kind == "M" and is_wanted:
            rows = rows.assign(**{name: dates})
    return rows


def _arrow_reader(frame: Any, request: Request | None) -> Any:
    pa, kind = arrow(), type(frame)
    if hasattr(kind, "collect_schema"):  # of Polars
        used = used_columns(frame.collect_schema().names(), request)
        return frame.lazy().select(used).collect().to_arrow().to_reader()
    if hasattr(kind, "iloc"):
        names = set(used_columns(frame.columns, request))
        pairs = [(str(name), column) for name, column in frame.items() if name in names]
    elif isinstance(frame, np.ndarray):  # whose columns are numbered, as in a file with no header
        pairs = [(str(number), column) for number, column in enumerate(frame.T, 1)]
    elif hasattr(kind, "__arrow_c_stream__"):
        return pa.RecordBatchReader.from_stream(frame)
    else:
        return pa.table(frame).to_reader()
    columns = [_column_of_pandas(column) for _, column in pairs]
    return pa.Table.from_arrays(columns, [name for name, _ in pairs]).to_reader()


def arrow_tables(frame: Any, request: Request | None = None) -> Iterator[Any]:
    """Yield a frame as Arrow tables, at least one. Only the requested columns are converted."""
    pa = arrow()
    try:
        reader = _arrow_reader(frame, request)
        if request:
            refuse_repeated(DATA_NAME, used_columns(reader.schema.names, request))
        is_empty = True
        for table in joined_batches(reader, sys.maxsize, _TABLE_BYTES):
            is_empty = False
            yield table
        if is_empty:
            yield reader.schema.empty_table()
    except pa.ArrowException as error:
        raise UsageError(f"the rows are no table: {error}") from error


def with_index(tables: Iterator[Any], frame: Any) -> Iterator[Any]:
    """Add a pandas frame's index to its tables, as the `index_columns`."""
    if not index_columns(frame):
        yield from tables
        return
    names = frame.index.names
    levels = frame[[]].rename_axis([None] * len(names))
    index = arrow().Table.from_pandas(levels, preserve_index=True)
    about = json.loads(index.schema.metadata[PANDAS_KEY]) | {"column_indexes": []}
    for column, name in zip(about["columns"], names, strict=True):
        column["name"] = None if name is None else str(name)
    for table in tables:
        for name in index.column_names:
            table = table.append_column(name, index.column(name)[: table.num_rows])
        index = index[table.num_rows :]
        yield table.replace_schema_metadata({PANDAS_KEY: json.dumps(about)})


def index_columns(frame: Any) -> list[str]:
    """Name a column for each level of a pandas frame's index, unless that only counts the rows.

    They have the names that pandas gives to unnamed ones, so that none is taken for a feature.
    """
    if not (is_frame(frame) and hasattr(frame, "iloc")):
        return []
    index = frame.index
    if list(index.names) == [None] and np.array_equal(index, np.arange(len(index))):
        return []
    return [f"__index_level_{level}__" for level in range(index.nlevels)]
