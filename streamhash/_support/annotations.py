"""Holding values that were read from a file against their fields' annotations."""

import dataclasses
import types
from collections.abc import Iterable
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

_hints_of = cache(get_type_hints)


def _fits(value: Any, kind: Any) -> bool:
    arguments = get_args(kind)
    if get_origin(kind) is types.UnionType:
        return any(_fits(value, each) for each in arguments)
    if get_origin(kind) is tuple:
        if not isinstance(value, tuple):
            return False
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return len(kinds) == len(value) and all(map(_fits, value, kinds))
    if kind in (int, float):
        return type(value) is kind or (type(value) is int and abs(value) < 2**64)
    if isinstance(value, kind) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
        check_types(value)
    return isinstance(value, kind)


def check_types(record: Any, names: Iterable[str] | None = None) -> None:
    """Raise a ValueError unless the fields of a dataclass or a named tuple are as annotated."""
    hints = _hints_of(record.__class__)
    for name in hints if names is None else names:
        if not _fits(value := getattr(record, name), hints[name]):
            raise ValueError(f"its field {name} cannot be {str(value)[:40]!r}")
