"""All the strings of a record, whatever its reading takes for its text."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.jit.intrinsics import copy_bytes
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.arrow.schema import is_binary
from streamhash.formats.cells import MARGIN, Cells, decoded
from streamhash.formats.characters import COLON, SPACE
from streamhash.formats.columns import enclosing_keys
from streamhash.formats.delimited.split import Syntax, split_records
from streamhash.formats.json.parser import decode_record
from streamhash.formats.json.scan import next_special, read_string, skip_spaces
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.formats.spelling import WrittenNumber
from streamhash.formats.text import without_labels
from streamhash.sources.blocks import START, buffer_of

_WINDOW = 64  # bytes that the scanner of JSON may look ahead


class Field(NamedTuple):
    """One string, and the dotted name of its column."""

    name: str
    text: str


def fields_within(value: Any, name: str) -> Iterator[Field]:
    """Yield each string within a value. The elements of a list share its name."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from fields_within(inner, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from fields_within(inner, name)
    elif isinstance(value, str) and not isinstance(value, WrittenNumber):
        yield Field(name, value)


def _arrow_records(raw: RawRecords) -> list[dict[str, Any]]:
    table = take_rows(raw.data, raw.starts)
    records: list[dict[str, Any]] = [{} for _ in raw.starts]
    for field, column in zip(table.schema, table.columns, strict=True):
        if is_binary(field.type) or re.search(r"string|json", str(field.type)):
            for record, value in zip(records, column.to_pylist(), strict=True):
                record[field.name] = decoded(value) if isinstance(value, bytes) else value
    return records


def fields_of(raw: RawRecords, dialect: Dialect) -> Iterator[list[Field]]:
    """Yield the strings of each of some valid records."""
    if dialect.schema is not None:
        for record in _arrow_records(raw):
            yield list(fields_within(record, ""))
    elif dialect.format in ("json", "jsonl"):
        for text in raw.texts():
            yield list(fields_within(decode_record(text), ""))
    elif dialect.format == "csv":
        text = raw.joined()
        syntax = Syntax.of(dialect, len(dialect.columns))
        for part in split_records(buffer_of(text), START, START + len(text), syntax):
            for found in part.found:
                cells = map(decoded, part.cells_of(found)[: len(dialect.columns)])
                yield list(map(Field, dialect.columns, cells))
    else:
        for text in raw.texts():
            yield [Field("text", decoded(without_labels(text)))]


@kernel
def _json_values(text: Array, records: Cells, unescaped: Array, out: Cells, data: Array) -> bool:
    """Join each record's strings but its keys. Return False at one that only Python can read."""
    filled = 0
    for row in range(len(records.starts)):
        out.starts[row] = filled
        stop = records.stops[row]
        quote = next_special(text, records.starts[row], stop)
        while quote < stop:
            end, string_stop = read_string(text, quote, stop, unescaped)
            if end < 0:
                return False
            if text[skip_spaces(text, end, stop)] != COLON:
                size = string_stop - quote - 1
                copy_bytes(data.ctypes.data + filled, unescaped.ctypes.data + quote + 1, size)
                data[filled + size] = SPACE
                filled += size + 1
            quote = next_special(text, end, stop)
        out.stops[row] = filled
    return True


def joined_strings(raw: RawRecords, dialect: Dialect, ignored: Collection[str]) -> Cells:
    """Return one text for each record with all its strings, and perhaps some punctuation."""
    if not ignored and dialect.format == "csv" and not dialect.escapes:
        return Cells.at(raw.starts, raw.stops, raw.data)
    if not ignored and dialect.format in ("json", "jsonl"):
        data, starts, stops = raw.detached()
        text = np.append(data, np.zeros(_WINDOW + MARGIN, np.uint8))
        joined = np.empty_like(text)
        found = Cells.at(starts, stops, joined)
        if _json_values(text, Cells.at(starts, stops, text), text.copy(), found, joined):
            return found
    return Cells.of(
        " ".join(text for name, text in fields if set(enclosing_keys(name)).isdisjoint(ignored))
        for fields in fields_of(raw, dialect)
    )
