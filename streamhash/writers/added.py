"""Columns that are added to records, such as their predictions."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from streamhash._support.checks import note
from streamhash._support.display import format_label, without_formula
from streamhash._support.jit import Array
from streamhash.formats.columns import column_key

Added: TypeAlias = Mapping[str, Array]
"""Each column's numbers or texts. A column of objects has an array of those in each row."""


def free_names(added: Added, columns: Sequence[str]) -> list[str]:
    """Return the added columns' names, with a number after any that the records have already."""
    taken, names = set(map(column_key, columns)), []
    for wanted in added:
        name, number = wanted, 1
        while column_key(name) in taken:
            number += 1
            name = f"{wanted}_{number}"
        if name != wanted:
            note(f"the records have a column {wanted!r} already, so the new one is {name!r}")
        names.append(name)
    return names


def as_values(column: Array) -> list[Any]:
    """Return a column as Python's own numbers, texts and lists."""
    return [row.tolist() for row in column] if column.dtype == object else list(column.tolist())


def as_texts(column: Array, decimal: str = ".") -> list[str]:
    """Spell a column for a table. A list has commas, and a backslash before any within a label."""
    if column.dtype == object:
        return [
            ",".join(text.replace("\\", "\\\\").replace(",", "\\,") for text in as_texts(row))
            for row in column
        ]
    if column.dtype.kind == "U":
        texts = column.tolist()
        spelt = {text: without_formula(text) for text in set(texts)}
        return [spelt[text] for text in texts]
    if column.dtype.kind == "b":
        return list(map(format_label, column.tolist()))
    texts = list(map(repr, column.tolist()))
    return texts if decimal == "." else [text.replace(".", decimal) for text in texts]
