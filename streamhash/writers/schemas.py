"""Arrow types that hold the values of several files exactly, and the metadata that fits them."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from streamhash.formats.arrow.frame_index import PANDAS_KEY
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import INT96_MARK, with_leaves, without_dictionaries

_SPARK_KEY = b"org.apache.spark.sql.parquet.row.metadata"
# Their readers take a file's columns from these, and would not see any other.
_COLUMN_LISTS = (_SPARK_KEY, b"parquet.avro.schema", b"avro.schema", b"iceberg.schema")
_SPARK_TYPES = {"bool": "boolean", "int64": "long", "double": "double", "string": "string"}


def _leaf_types(kind: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    types = arrow().types
    if types.is_struct(kind):
        for field in kind:
            yield from _leaf_types(field.type, (*path, field.name))
    elif types.is_map(kind):
        yield from _leaf_types(kind.key_type, (*path, "key"))
        yield from _leaf_types(kind.item_type, (*path, "value"))
    elif hasattr(kind, "value_type") and not hasattr(kind, "storage_type"):
        yield from _leaf_types(kind.value_type, path)
    else:
        yield path, kind


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _changes_kind(narrow: Any, wide: Any) -> bool:
    """Tell whether Arrow's promotion makes bytes of a text, or a float of a decimal."""
    types = arrow().types
    wide_leaves = dict(_leaf_types(wide))
    for path, kind in _leaf_types(narrow):
        if _is_text(kind) and not _is_text(wide_leaves[path]):
            return True
        if types.is_decimal(kind) and not types.is_decimal(wide_leaves[path]):
            return True
    return False


def _promotable(field: Any) -> Any:
    """Return a field without dictionaries and views, which Arrow does not promote."""
    pa = arrow()
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return with_leaves(without_dictionaries(field), lambda kind: plain.get(kind, kind))


def common_field(one: Any, other: Any) -> Any | None:
    """Return a field of the same kind as both, or None. A rare value may still not fit it."""
    pa = arrow()
    if one.type == other.type:
        return one.with_nullable(one.nullable or other.nullable)
    pair = [_promotable(one), _promotable(other)]
    if any(INT96_MARK in (field.metadata or {}) for field in pair):
        # Nanoseconds, which Arrow would choose, do not reach Spark's year 9999.
        pair = [with_leaves(field, _in_microseconds) for field in pair]
        pair[0] = pair[0].with_metadata({INT96_MARK: b""})
    try:
        alone = [pa.schema([field]) for field in pair]
        common = pa.unify_schemas(alone, promote_options="permissive").field(0)
    except pa.ArrowException:
        return None
    return None if any(_changes_kind(field.type, common.type) for field in pair) else common


def _in_microseconds(kind: Any) -> Any:
    return arrow().timestamp("us", kind.tz) if arrow().types.is_timestamp(kind) else kind


def may_not_fit(narrow: Any, wide: Any) -> bool:
    """Tell whether a cast to the common type must be tried, as from 2**53 + 1 to a float."""
    wide_leaves = dict(_leaf_types(wide))
    types = arrow().types
    return any(
        kind != wide_leaves[path] and (types.is_primitive(kind) or types.is_decimal(kind))
        for path, kind in _leaf_types(narrow)
    )


def _spark_type(kind: Any) -> object:
    if arrow().types.is_list(kind):
        return {"type": "array", "elementType": _spark_type(kind.value_type), "containsNull": True}
    return _SPARK_TYPES[str(kind)]


def with_fields(schema: Any, fields: Sequence[Any]) -> Any:
    """Return a schema with other fields, and with only the metadata that is still true of them."""
    pa = arrow()
    metadata = dict(schema.metadata or {})
    types = {field.name: field.type for field in fields}
    changed = {field.name for field in schema if types[field.name] != field.type}
    added = fields[len(schema) :]
    if not (changed or added):
        return pa.schema(fields, metadata)
    lists = {key: metadata.pop(key) for key in _COLUMN_LISTS if key in metadata}
    if _SPARK_KEY in lists and not changed:  # it alone says which structs are Spark's vectors
        with suppress(LookupError, ValueError):
            about = json.loads(lists[_SPARK_KEY])
            about["fields"] += [
                {"name": field.name, "type": _spark_type(field.type), "nullable": True}
                | {"metadata": {}}
                for field in added
            ]
            metadata[_SPARK_KEY] = json.dumps(about)
    with suppress(LookupError, ValueError):  # pandas would cast a column back to its first type
        about = json.loads(metadata[PANDAS_KEY])
        for column in about["columns"]:
            if column["field_name"] in changed:
                column.update(pandas_type="object", numpy_type="object", metadata=None)
        metadata[PANDAS_KEY] = json.dumps(about)
    return pa.schema(fields, metadata)
