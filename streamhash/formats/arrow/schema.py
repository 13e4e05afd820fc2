"""The columns of an Arrow schema: its nested fields, its maps' keys and its vectors' numbers."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from streamhash.formats.arrow.library import arrow
from streamhash.formats.columns import ABSENT, column_key, enclosing_keys, places_of
from streamhash.formats.spelling import turn_fields

Path = tuple[str, ...]
"""A column's name, and then those of the nested fields that lead to a value."""

INT96_MARK = b"streamhash:int96"
"""In a field's metadata: it is one of Spark's timestamps, and is read in microseconds."""


def _is_list(kind: Any) -> bool:
    return bool(arrow().types.is_nested(kind)) and hasattr(kind, "value_type")


def with_leaves(field: Any, edit: Callable[[Any], Any]) -> Any:
    """Return a field in which each type that is not nested has been edited."""
    pa, kind = arrow(), field.type
    if pa.types.is_struct(kind):
        kind = pa.struct([with_leaves(each, edit) for each in kind])
    elif pa.types.is_map(kind):
        kind = pa.map_(with_leaves(kind.key_field, edit), with_leaves(kind.item_field, edit))
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(with_leaves(kind.value_field, edit))
    elif pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        kind = pa.list_(with_leaves(kind.value_field, edit), getattr(kind, "list_size", -1))
    else:
        kind = edit(kind)
    return field.with_type(kind)


def without_dictionaries(field: Any) -> Any:
    """Return a field whose values are all plain."""
    is_dictionary = arrow().types.is_dictionary
    return with_leaves(field, lambda kind: kind.value_type if is_dictionary(kind) else kind)


def is_amount(kind: Any) -> bool:
    types = arrow().types
    kind = kind.value_type if types.is_dictionary(kind) else kind
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_duration
    return any(test(kind) for test in tests) or bool(types.is_interval(kind))


def is_binary(kind: Any) -> bool:
    kind = getattr(kind, "storage_type", kind)
    kind = kind.value_type if arrow().types.is_dictionary(kind) else kind
    return "binary" in str(kind) and not arrow().types.is_nested(kind)


def is_revised(kind: Any) -> bool:
    """Tell whether a type's values depend on the reading's revision."""
    return re.search(r"duration|\b(half)?float\b", str(kind)) is not None


def has_listed_floats(kind: Any) -> bool:
    """Tell whether a type has lists of narrow floats, which revision 3 reads in a new way."""
    return re.search(r"(list|map)<.*\b(half)?float\b", str(kind)) is not None


def is_chat(kind: Any) -> bool:
    """Tell whether a column that `leaves_of` has found is a list of chat turns."""
    return (
        _is_list(kind)
        and bool(arrow().types.is_struct(kind.value_type))
        and not arrow().types.is_map(kind)
    )


def _leaves(path: Path, kind: Any, is_listed: bool) -> Iterator[tuple[Path, Any]]:
    pa = arrow()
    if isinstance(kind, pa.BaseExtensionType) and _is_list(kind.storage_type):  # as a tensor is
        kind = kind.storage_type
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


class Leaf(NamedTuple):
    """Where a column's values are. Its `part` is a map's key, or a place in a vector."""

    path: Path
    part: str | None = None


def is_vector(kind: Any) -> bool:
    return _is_list(kind) and not arrow().types.is_map(kind) and is_amount(kind.value_type)


def has_parts(kind: Any) -> bool:
    types = arrow().types
    return is_vector(kind) or (types.is_map(kind) and not types.is_nested(kind.item_type))


def find_leaves(wanted: Sequence[str], schema: Any) -> list[Leaf | None]:
    """Find each wanted column in a schema, or else give None for it."""
    leaves = leaves_of(schema)
    paths = [path for path, _ in leaves.values()]
    wholes = {column_key(name): leaf for name, leaf in leaves.items() if has_parts(leaf[1])}

    def as_part(name: str) -> Leaf | None:
        *parents, key = enclosing_keys(name)
        for parent in filter(wholes.__contains__, parents):
            (path, kind), part = wholes[parent], key[len(parent) + 1 :]
            if part.isdecimal() or not is_vector(kind):
                return Leaf(path, part)
        return None

    pairs = zip(wanted, places_of(wanted, list(leaves)), strict=True)
    return [as_part(name) if place == ABSENT else Leaf(paths[place]) for name, place in pairs]
