"""Typed and nested values as cells. JSON, Arrow and rows in memory all follow these rules.

- A nested field is a column with a dotted name, unless a column has that very name.
- Where a key holds now an object and now a plain value, its own column has just the plain values.
- A list of objects gives a list for each of their fields.
- The numbers of a vector are columns like `embedding.0`, where a reading asks for those.
- A list of chat turns is the list of their contents, without the system turn.
- A number that is no amount has its shortest spelling, so 3.0 is 3.
"""

import datetime
import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np

from streamhash.formats.cells import LIST, SEPARATOR, TEXT, decoded
from streamhash.formats.columns import Request, column_key, enclosing_keys, parent_keys

Cell = tuple[bytes, int]
"""A cell's bytes and its form."""

_TURN_FIELDS = (("role", "content"), ("from", "value"))  # OpenAI's and ShareGPT's
_CALLS = ("tool_calls", "function_call")  # which stand in the place of a content
_BOOKKEEPING = {"type", "id"}
_LISTS = (list, tuple, np.ndarray)
_SEPARATOR = bytes([SEPARATOR])


class WrittenNumber(str):
    """A number in JSON, as it is written."""


def is_missing(value: object) -> bool:
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")  # of pandas


def has_no_cell(value: object) -> bool:
    """Tell whether a value of a flattened record gives its own column nothing."""
    if isinstance(value, list):
        return all(map(is_missing, value))
    return isinstance(value, Mapping) or is_missing(value)


def respelt(number: str) -> str:
    """Return the one spelling of a number that is no amount. A whole number keeps its digits."""
    return number if number.lstrip("-").isdigit() else repr(float(number)).removesuffix(".0")


def turn_fields(fields: Any) -> tuple[str, str] | None:
    """Return the names of the role and the content, if these are the fields of a chat turn."""
    return next((pair for pair in _TURN_FIELDS if pair[0] in fields and pair[1] in fields), None)


def _texts_within(value: Any) -> Iterator[Any]:
    """Yield what a turn says: its text, and its images' addresses or its calls' arguments."""
    if isinstance(value, Mapping):
        for key in sorted(value.keys() - _BOOKKEEPING, key=str):
            yield from _texts_within(value[key])
    elif isinstance(value, _LISTS):
        for each in value:
            yield from _texts_within(each)
    elif value is not None:
        yield value


class Chat(list[Any]):
    """The contents of a conversation's turns."""


def _chat(turns: list[Mapping[str, Any]], role: str, content: str) -> Chat:
    spoken = (turn for turn in turns if turn.get(role) != "system")
    return Chat(_texts_within([turn.get(key) for turn in spoken for key in (content, *_CALLS)]))


def _elements(values: Any) -> Iterator[Any]:
    for value in values:
        yield from _elements(value) if isinstance(value, _LISTS) else [value]


def flattened(record: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a record's values by dotted name. An object also appears whole under its own name."""
    nested: dict[str, Any] = {}
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, _LISTS):
            value = list(_elements(value))
            objects = [each for each in value if isinstance(each, Mapping)]
            if objects and (fields := turn_fields(objects[0])):
                value = _chat(objects, *fields)
            elif objects:
                for name, inner in (pair for each in objects for pair in flattened(each).items()):
                    if not isinstance(inner, Mapping):
                        nested.setdefault(f"{key}.{name}", []).extend(_elements([inner]))
                value = [each for each in value if not isinstance(each, Mapping)] or objects[0]
        elif isinstance(value, Mapping):
            nested |= {f"{key}.{name}": inner for name, inner in flattened(value).items()}
        flat[str(key)] = value
    return nested | flat


def _scalar_text(value: Any, verbatim: bool) -> str:
    if isinstance(value, WrittenNumber):
        return value if verbatim else respelt(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        return respelt(str(value))
    if isinstance(value, datetime.datetime):  # as Arrow spells it
        zone = "Z" if value.tzname() == "UTC" else f"{value:%z}"
        return value.replace(tzinfo=None).isoformat(" ", "microseconds") + zone
    return str(value)


def as_json_value(value: Any) -> Any:
    """Return what to write for a value that JSON has no form for, so that its cell is the same."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, np.ndarray):
        return list(value) if value.ndim else value[()]
    if is_missing(value) or isinstance(value, bytes):
        return decoded(value) if isinstance(value, bytes) else None
    if isinstance(value, np.bool_ | np.integer):
        return value.item()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return float(str(value)) if isinstance(value, np.floating) else _scalar_text(value, False)


def _scalar(value: Any, verbatim: bool) -> bytes:
    if is_missing(value) or isinstance(value, bytes):
        return value if isinstance(value, bytes) else b""
    return _scalar_text(value, verbatim).encode("utf-8", "replace")


def cell_of(value: Any, verbatim: bool = False) -> Cell:
    """Spell one value of a flattened record. With `verbatim`, JSON's numbers stay as written."""
    if not isinstance(value, list):
        return _scalar(value, verbatim), TEXT
    elements = (_scalar(each, verbatim).replace(_SEPARATOR, b" ") for each in value)
    return _SEPARATOR.join(filter(None, elements)), LIST


def _element(record: Mapping[str, Any], key: str) -> Any:
    """Return the number of a vector that a column like `embedding.7` stands for, or None."""
    parent, _, place = key.rpartition(".")
    vector = record.get(parent)
    return vector[int(place)] if isinstance(vector, list) and int(place) < len(vector) else None


class RecordSpeller:
    """Turns records into the requested cells."""

    def __init__(
        self, request: Request, usual_columns: Iterable[str] = (), decimal: str = "."
    ) -> None:
        self._decimal = decimal.encode()
        self._usual = {key for name in usual_columns for key in enclosing_keys(name)}
        self._request = request
        self._keys = [column_key(name) for name in request.names]
        self._known = set(self._keys)
        self._parents = parent_keys(request.names)

    def _omits_null(self, key: str, record: Mapping[str, Any]) -> bool:
        """Tell whether a record lacks one of its file's columns, and has no text in its place."""
        texts = {name for name, value in record.items() if type(value) is str}
        return key in self._usual and texts <= self._usual

    def cells(self, record: Mapping[Any, Any]) -> list[Cell]:
        """Return a record's cells, or raise a ValueError that says what is wrong with it."""
        request = self._request
        exact = flattened(record)
        cells = []
        similar = {column_key(name): value for name, value in exact.items()}
        for key, value in similar.items() if request.unused is not None else ():
            is_vector = key in self._parents and f"{key}.0" in self._known
            if not (
                key in self._known or is_vector or has_no_cell(value) or request.is_unused(key)
            ):
                raise ValueError(
                    f"column {key!r} was not in the sampled rows; --ignore leaves it out"
                )
        for name, key in zip(request.names, self._keys, strict=True):
            if name in request.texts and key not in similar and not self._omits_null(key, similar):
                present = ", ".join(map(repr, list(similar)[:9])) or "none"
                raise ValueError(f"the record has no column {name!r}; it has {present}")
            value = exact[name] if name in exact else similar.get(key)
            if value is None and key.rpartition(".")[2].isdecimal():
                value = _element(similar, key)
            if isinstance(value, Mapping) and value and key not in self._parents:
                inner = f"{name}.{next(iter(value))}"
                raise ValueError(
                    f"column {name!r} holds an object; name a field in it, like {inner!r}"
                )
            verbatim = name in request.verbatim or name in request.numbers
            if request.revision >= 2 and isinstance(value, datetime.timedelta):
                value = value.total_seconds()
            text, form = cell_of(None if isinstance(value, Mapping) else value, verbatim)
            if name in request.numbers and isinstance(value, Number):
                text = text.replace(b".", self._decimal)
            cells.append((text, form))
        return cells
