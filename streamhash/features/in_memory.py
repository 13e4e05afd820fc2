"""Texts and table rows that a caller holds, read as their files would be."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamhash.errors import UsageError
from streamhash.features.table import batch_of
from streamhash.features.tokens import tokenise
from streamhash.formats.cells import Cells
from streamhash.formats.detection import require_columns
from streamhash.formats.ngrams import parse_ngrams
from streamhash.formats.reading import Reading, column_key, required_columns, wanted_columns
from streamhash.formats.tables.library import arrow
from streamhash.rows import Batch, Targets


def _columns(rows: Any, reading: Reading) -> tuple[dict[str, Any], int]:
    pa, wanted = arrow(), wanted_columns(reading)
    if not isinstance(rows, list):
        table = pa.table(rows)
        return {column_key(name): table[name] for name in table.column_names}, table.num_rows
    records = [{column_key(key): value for key, value in row.items()} for row in rows]
    present = dict.fromkeys(key for record in records for key in record)
    require_columns("the data", list(reading.text), tuple(present))
    if not present.keys() & set(required_columns(reading)):
        require_columns("the data", required_columns(reading), tuple(present))
    names = [name for name in wanted if name in present or name not in reading.unused]
    columns = {
        name: pa.array([row.get(name) for row in records], from_pandas=True) for name in names
    }
    return columns, len(records)


def batch_from(rows: Any, reading: Reading) -> Batch:
    """From strings, mappings, or a table of pandas, Polars or Arrow."""
    if not hasattr(rows, "columns"):
        rows = list(rows) if isinstance(rows, Iterable) and not hasattr(rows, "tocsr") else [None]
        if not rows or (reading.tokens and all(isinstance(row, str | bytes) for row in rows)):
            arrays = tokenise(Cells.of(rows), parse_ngrams(reading.tokens or "words"))
            return Batch(*arrays, Targets(np.full(len(rows), np.nan)))
        if not all(isinstance(row, Mapping) for row in rows):
            forms = "strings, mappings" if reading.tokens else "mappings"
            raise UsageError(
                f"the codes are those of {reading}; pass {forms}, a data frame or a file"
            )
    try:
        columns, count = _columns(rows, reading)
    except arrow().ArrowException as error:
        raise UsageError(f"the rows are no table: {error}") from error
    require_columns("the data", required_columns(reading), tuple(columns))
    batch, faults = batch_of(columns, count, reading)
    if faults:
        raise UsageError(f"row {min(faults)}: {': '.join(filter(None, faults[min(faults)]))}")
    return batch
