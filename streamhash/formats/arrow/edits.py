"""Applying what a table's log has changed: rows that are deleted, and fields that are renamed."""

from typing import Any

import numpy as np

from streamhash._support.jit import Array
from streamhash.formats.arrow.library import arrow
from streamhash.sources.source import TableEdits

_FIELD_ID = b"PARQUET:field_id"
_DROPPED = "\0"


class Editor:
    """Edits the batches of one Parquet file. `schema` is that of the result."""

    def __init__(self, edits: TableEdits, file_schema: Any) -> None:
        self.deleted: Array = np.frombuffer(edits.deleted, np.int64)
        self._names = dict(edits.names)
        self.renames = bool(edits.names)
        self._renamed = {field.name: self._renamed_field(field) for field in file_schema}
        self.names_in_file = {
            field.name: name for name, field in self._renamed.items() if field.name != _DROPPED
        }
        fields = [self._renamed[name] for name in self.names_in_file.values()]
        self.schema = file_schema
        if self._names:
            self.schema = arrow().schema(_without_dropped(fields))

    def _renamed_field(self, field: Any) -> Any:
        if not self._names:
            return field
        number = (field.metadata or {}).get(_FIELD_ID)
        if field.name in self._names:
            name = self._names[field.name]
        elif number is not None:
            name = self._names.get(int(number), _DROPPED)
        else:  # Iceberg knows an imported file's fields by their names
            name = field.name if field.name in self._names.values() else _DROPPED
        kind = _with_structs(field.type, lambda fields: list(map(self._renamed_field, fields)))
        return field.with_name(name).with_type(kind)

    def column(self, batch: Any, name: str) -> Any:
        """Return a batch's column, with its nested fields as they are now."""
        column = batch.column(in_file := self.names_in_file[name])
        if not self._names:
            return column
        return column.view(self._renamed[in_file].type).cast(self.schema.field(name).type)

    def live_rows(self, first: int, count: int) -> Array | None:
        """Return those of so many rows that are not deleted, or None if that is all of them."""
        start, stop = self.deleted.searchsorted([first, first + count])
        return (
            np.delete(np.arange(count), self.deleted[start:stop] - first) if start < stop else None
        )


def _without_dropped(fields: list[Any]) -> list[Any]:
    return [
        field.with_type(_with_structs(field.type, _without_dropped))
        for field in fields
        if field.name != _DROPPED
    ]


def _with_structs(kind: Any, edit: Any) -> Any:
    """Return a type with the fields of its outermost structs edited."""
    pa = arrow()
    if pa.types.is_struct(kind):
        return pa.struct(edit(list(kind)))
    if pa.types.is_map(kind):
        item = kind.item_field
        return pa.map_(kind.key_field, item.with_type(_with_structs(item.type, edit)))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        make = pa.list_ if pa.types.is_list(kind) else pa.large_list
        return make(kind.value_field.with_type(_with_structs(kind.value_type, edit)))
    return kind
