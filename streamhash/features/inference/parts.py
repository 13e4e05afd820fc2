"""Finding the maps and vectors among a table's columns, each of whose parts is a column."""

from collections.abc import Collection, Mapping

import numpy as np

from streamhash._support.checks import note
from streamhash._support.display import counted
from streamhash.features.sample import SampledBlocks
from streamhash.formats.arrow.columns import Parts, column_at, elements_of
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.schema import find_leaves, has_parts, is_vector
from streamhash.formats.columns import column_key, listed
from streamhash.formats.spelling import WrittenNumber

_MOST_KEYS = 1000  # more are data, and not the names of columns


def _typed_parts(sampled: SampledBlocks, name: str) -> list[str]:
    kind, names, sizes = sampled.types[name], dict[str, str](), set[int]()
    if is_vector(kind) and not arrow().types.is_floating(kind.value_type):
        return []  # whole numbers are more likely ids
    for _, block in sampled.blocks:
        if block.table is not None and (leaf := find_leaves([name], block.table.schema)[0]):
            column, rest = column_at(block.table, leaf.path)
            if not has_parts(column.type) and not elements_of(column, rest):
                return []
            parts = Parts(column, rest)
            names = names | {column_key(each): each for each in parts.names}
            sizes |= set(np.unique(parts.sizes).tolist()) - {0}
    fits = len(sizes) == 1 if is_vector(kind) else len(names) <= _MOST_KEYS
    return list(names.values()) if fits else []


def _is_json_vector(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(each, WrittenNumber | None) for each in value)


def _json_parts(sampled: SampledBlocks, name: str) -> list[str]:
    vectors = [record[name] for record in sampled.json_records() if record.get(name)]
    if not all(map(_is_json_vector, vectors)) or len(set(map(len, vectors))) != 1:
        return []
    has_fractions = any("." in (number or "") for vector in vectors for number in vector)
    return list(map(str, range(len(vectors[0])))) if has_fractions else []


def with_parts(
    values: Mapping[str, object], sampled: SampledBlocks, named: Collection[str]
) -> dict[str, object]:
    """Replace each map or vector by its parts, unless an option has `named` it as a whole."""
    expanded, keys = dict[str, object](), set(map(column_key, named))
    for name, value in values.items():
        parts = []
        if column_key(name) not in keys and name in sampled.types:
            parts = _typed_parts(sampled, name) if has_parts(sampled.types[name]) else []
        elif column_key(name) not in keys and value and _is_json_vector(value):
            parts = _json_parts(sampled, name)
        if parts:
            note(
                f"{listed([name])} is read as {counted(len(parts), 'column')}, such as "
                f"{listed([f'{name}.{parts[0]}'])}; --column NAME=list keeps it whole"
            )
        expanded |= dict.fromkeys(f"{name}.{part}" for part in parts) if parts else {name: value}
    return expanded
