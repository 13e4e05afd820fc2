"""Changing the texts of some columns within records, of which all else stays as it is."""

import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from streamhash.errors import UsageError
from streamhash.formats.arrow.files import take_rows
from streamhash.formats.arrow.library import arrow
from streamhash.formats.cells import Cells, decoded
from streamhash.formats.characters import QUOTE
from streamhash.formats.columns import column_key, enclosing_keys, listed, parent_keys
from streamhash.formats.delimited.split import Syntax, split_records
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.rows import offsets
from streamhash.sources.blocks import START, buffer_of
from streamhash.writers.delimited import Speller
from streamhash.writers.outputs import Records

Edit: TypeAlias = Callable[[Sequence[bytes]], list[bytes]]
"""Gives some UTF-8 texts as they are to be."""

# A string with any colon that makes a key of it, or a brace.
_JSON_TOKEN = re.compile(rb'("(?:[^"\\]++|\\.)*+")(\s*+:)?|[{}]', re.DOTALL)
_DECODER = json.JSONDecoder(strict=False)


class _Span(NamedTuple):
    """A text, and where it is spelled within its record."""

    row: int
    start: int
    stop: int
    text: bytes


def _is_within(name: str, columns: Collection[str]) -> bool:
    return any(key in columns for key in enclosing_keys(name))


def _json_spans(records: list[bytes], columns: Collection[str]) -> Iterator[_Span]:
    @cache
    def is_wanted(keys: tuple[bytes, ...]) -> bool:
        return _is_within(".".join(_DECODER.decode(decoded(key)) for key in keys), columns)

    for row, record in enumerate(records):
        keys = list[bytes]()  # the latest of each open object
        for token in _JSON_TOKEN.finditer(record):
            if token[2]:
                keys[-1] = token[1]
            elif not token[1]:
                keys = [*keys, b""] if token[0] == b"{" else keys[:-1]
            elif is_wanted(tuple(keys)):
                text = _DECODER.decode(decoded(token[1]))
                yield _Span(row, *token.span(), text.encode("utf-8", "surrogatepass"))


def _json_string(text: bytes, before: bytes) -> bytes:
    """Spell a text with escapes for what is not ASCII, unless it was plain UTF-8 before."""
    was_plain = not before.isascii() and decoded(before).encode() == before
    spelled = json.dumps(text.decode("utf-8", "surrogatepass"), ensure_ascii=not was_plain)
    return spelled.encode("utf-8", "backslashreplace")


def _delimited_spans(
    records: list[bytes], dialect: Dialect, columns: Collection[str]
) -> Iterator[_Span]:
    text = b"".join(records)
    buffer = buffer_of(text)
    syntax = Syntax.of(dialect, len(dialect.columns) + 2)
    places = [place for place, name in enumerate(dialect.columns) if _is_within(name, columns)]
    rows = itertools.count()
    for part in split_records(buffer, START, START + len(text), syntax):
        opens = part.starts - (dialect.quotes & (buffer[part.starts - 1] == QUOTE))
        for record, row in zip(part.found, rows, strict=False):
            cells = part.cells_of(record)
            bounds = np.append(opens[record["first"] :][: len(cells)], record["stop"] + 1)
            bounds -= record["start"]
            for place in places:
                if place < len(cells):
                    yield _Span(row, bounds[place], bounds[place + 1] - 1, cells[place])


def _edited_bytes(
    raw: RawRecords, dialect: Dialect, columns: Collection[str], edit: Edit
) -> list[bytes]:
    records = raw.texts()
    if dialect.format not in ("json", "jsonl", "csv"):
        return edit(records)
    is_json = dialect.format != "csv"
    speller = Speller(dialect)
    spans = list(
        _json_spans(records, columns) if is_json else _delimited_spans(records, dialect, columns)
    )
    changes = list(zip(spans, edit([span.text for span in spans]), strict=True))
    for (row, start, stop, before), text in reversed(changes):
        if text != before:
            record = records[row]
            spelled = _json_string(text, record[start:stop]) if is_json else speller.cell(text)
            records[row] = record[:start] + spelled + record[stop:]
    return records


def _edited_array(array: Any, name: str, columns: Collection[str], edit: Edit) -> Any:
    pa = arrow()
    kind = array.type
    if not (_is_within(name, columns) or column_key(name) in parent_keys(columns)):
        return array
    if pa.types.is_dictionary(kind):
        return _edited_array(array.dictionary_decode(), name, columns, edit).cast(kind)
    if pa.types.is_struct(kind):
        children = [
            _edited_array(array.field(place), f"{name}.{field.name}", columns, edit)
            for place, field in enumerate(kind)
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        values = _edited_array(array.flatten(), name, columns, edit)
        bounds = offsets(array.value_lengths().fill_null(0).to_numpy())
        return type(array).from_arrays(bounds, values, kind, mask=array.is_null())
    if not re.fullmatch(r"(large_)?(string|binary)(_view)?", str(kind)):
        if re.search("string", str(kind)):
            raise UsageError(f"the texts within {listed([name])} cannot be edited, as it is {kind}")
        return array
    texts = array.cast(pa.large_binary()).fill_null(b"").to_pylist()
    is_null = array.is_null().to_numpy(zero_copy_only=False)
    return pa.array(edit(texts), pa.large_binary(), mask=is_null).cast(kind)


def edited(records: Records, columns: Collection[str], edit: Edit) -> Records:
    """Return records in which each string within these columns has been edited."""
    _, dialect, raw = records
    columns = set(map(column_key, columns))
    if dialect.schema is not None:
        table = take_rows(raw.data, raw.starts)
        arrays = [
            arrow().chunked_array(
                [_edited_array(chunk, field.name, columns, edit) for chunk in column.chunks],
                field.type,
            )
            for field, column in zip(table.schema, table.columns, strict=True)
        ]
        table = arrow().Table.from_arrays(arrays, schema=table.schema)
        rows = np.arange(len(table))
        return records._replace(raw=RawRecords(table, rows, rows + 1))
    texts = _edited_bytes(raw, dialect, columns, edit)
    if dialect.format == "files":
        if texts == raw.texts():
            return records
        dialect = replace(dialect, format="text")  # or else the file itself would be copied
    starts, stops, data = Cells.of(texts)
    return Records(records.source, dialect, RawRecords(data, starts, stops))
