"""The index that pandas saves as a range in a file's metadata, which no copy of some rows fits."""

import json
from typing import Any, NamedTuple

import numpy as np

from streamhash.formats.arrow.library import arrow

PANDAS_KEY = b"pandas"


class RangeIndex(NamedTuple):
    name: Any  # as pandas shows it
    field_name: str  # of the column that stands for it
    values: range

    @property
    def is_default(self) -> bool:
        """Whether it only counts the rows, as a frame's index does if it was never set."""
        return self.name is None and (self.values.start, self.values.step) == (0, 1)

    def added_to(self, table: Any, first_row: int) -> Any:
        """Return a table of the rows from `first_row` on, with the index as its last column."""
        pa = arrow()
        rows = np.arange(first_row, first_row + table.num_rows, dtype=np.int64)
        values = pa.py_buffer(self.values.start + self.values.step * rows)
        column = pa.Array.from_buffers(pa.int64(), len(rows), [None, values])
        return table.append_column(self.field_name, column)

    def declared_in(self, schema: Any) -> Any:
        """Return a schema with the index as a column, which pandas reads as the index again."""
        pa = arrow()
        about = json.loads(schema.metadata[PANDAS_KEY])
        about["index_columns"] = [self.field_name]
        entry = {"name": self.name, "field_name": self.field_name, "metadata": None}
        about["columns"].append(entry | {"pandas_type": "int64", "numpy_type": "int64"})
        fields = [*schema, pa.field(self.field_name, pa.int64())]
        return pa.schema(fields, schema.metadata | {PANDAS_KEY: json.dumps(about)})


def range_index(schema: Any) -> RangeIndex | None:
    try:
        (index,) = json.loads(schema.metadata[PANDAS_KEY])["index_columns"]
        values = range(index["start"], index["stop"], index["step"])
    except (LookupError, TypeError, ValueError):  # it has no index, or one that is a column
        return None
    name = index.get("name")
    is_free = isinstance(name, str) and name not in schema.names
    return RangeIndex(name, name if is_free else "__index_level_0__", values)
