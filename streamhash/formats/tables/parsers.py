"""From a block of CSV, JSONL or Parquet to rows. Records are found here, and split up by Arrow."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array
from streamhash.formats.cells import decoded
from streamhash.formats.detection import Dialect
from streamhash.formats.parsed import BlockReport, RawRecords, TableRecords
from streamhash.formats.reading import Reading, column_key, required_columns, wanted_columns
from streamhash.formats.records import OPEN_QUOTE, WELL_FORMED, find_records
from streamhash.formats.tables.library import arrow
from streamhash.formats.text import text_start
from streamhash.sources.blocks import START, Block


def _joined(text: Array, records: Array) -> Any:
    """The records as one buffer, which is seldom a copy."""
    if (records["start"][1:] == records["end"][:-1]).all():
        return arrow().py_buffer(text[records["start"][0] : records["end"][-1]])
    return arrow().py_buffer(RawRecords(text, records["start"], records["end"]).joined())


def _cell_count_cause(record: Any, width: int) -> str:
    if record["fault"] == WELL_FORMED:
        return f"the row has {record['cells']} cells, and the table {width} columns"
    what = "is never closed" if record["fault"] == OPEN_QUOTE else "closes in the middle of a cell"
    return f"a quotation mark {what}; if quotes are plain text here, pass --no-quotes"


def delimited_records(
    block: Block, reading: Reading, dialect: Dialect, report: BlockReport
) -> Iterator[TableRecords]:
    text, width, csv = block.buffer, len(dialect.columns), arrow("pyarrow.csv")
    header_left = dialect.header_end - (block.fingerprint.length - (block.stop - START))
    start = int(np.clip(START + header_left, text_start(block), block.stop))
    above = len(text[START:start].tobytes().splitlines()) if header_left > 0 else 0
    found, lines, _ = find_records(text, start, block.stop, ord(dialect.delimiter), dialect.quotes)
    found["line"] += above
    report.lines = above + lines
    valid = (found["fault"] == WELL_FORMED) & (found["cells"] == width)
    for record in found[~valid]:
        shown = excerpt(text[record["start"] : record["stop"]][:300].tobytes())
        report.reject(int(record["line"]), _cell_count_cause(record, width), shown)
    if not len(found := found[valid]):
        return
    places = {
        name: str(dialect.columns.index(name))
        for name in wanted_columns(reading)
        if name in dialect.columns
    }
    buffer = _joined(text, found)
    table = csv.read_csv(
        buffer,
        csv.ReadOptions(
            use_threads=False,
            block_size=min(len(buffer) + 1, 2**31 - 1),
            column_names=list(map(str, range(width))),
        ),
        csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char='"' if dialect.quotes else False,
            newlines_in_values=True,
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(places.values(), arrow().large_binary()),
            include_columns=list(places.values()),
        ),
    )
    assert table.num_rows == len(found), "Arrow and find_records agree on what a record is"
    columns = {name: table[place] for name, place in places.items()}
    yield TableRecords(columns, found["line"], RawRecords(text, found["start"], found["end"]))


def _arrow_type(values: list[Any]) -> Any:
    pa, kinds = arrow(), set(map(type, values))
    if list in kinds:
        return pa.list_(
            _arrow_type([item for value in values if isinstance(value, list) for item in value])
        )
    known = {float: pa.float64(), int: pa.int64(), bool: pa.bool_()}
    return next((kind for own, kind in known.items() if own in kinds), pa.string())


def _by_arrow(buffer: Any, rows: int, reading: Reading, dialect: Dialect) -> dict[str, Any] | None:
    """None if the records are not all like the first ones."""
    pa, reader, wanted = arrow(), arrow("pyarrow.json"), wanted_columns(reading)
    types = {
        key: _arrow_type(values)
        for key, values in dialect.sample.items()
        if column_key(key) in wanted
    }
    is_whole = len(types) == len(set(wanted) & set(dialect.columns)) and not any(
        pa.types.is_list(kind) for key, kind in types.items() if column_key(key) != reading.label
    )
    others = "ignore" if reading.tokens else "infer"
    try:
        table = reader.read_json(
            pa.BufferReader(buffer),
            reader.ReadOptions(use_threads=False, block_size=min(len(buffer) + 1, 2**31 - 1)),
            reader.ParseOptions(explicit_schema=pa.schema(types), unexpected_field_behavior=others),
        )
    except pa.ArrowException:
        return None
    columns = {column_key(key): table[key] for key in table.column_names}
    is_known = set(columns) <= {*wanted, *reading.ignore}
    has_texts = all(name in columns and not columns[name].null_count for name in reading.text)
    return columns if is_whole and is_known and has_texts and table.num_rows == rows else None


def _cell(value: Any) -> bytes | None:
    if isinstance(value, list | dict):
        raise ValueError("holds a list or an object, not text or a number")
    if isinstance(value, str):
        return value.encode("utf-8", "replace")
    return None if value is None else json.dumps(value).removesuffix(".0").encode()


def _record(line: bytes, reading: Reading) -> dict[str, Any]:
    """The wanted cells as text, and the label as a list. A ValueError says what is wrong."""
    try:
        record = json.loads(decoded(line), strict=False)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not JSON: {getattr(error, 'msg', error)}") from None
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    record = {column_key(key): value for key, value in record.items()}
    wanted, cells = wanted_columns(reading), dict[str, Any]()
    for name, value in record.items():
        if (
            name not in wanted
            and name not in reading.ignore
            and value is not None
            and not reading.tokens
        ):
            raise ValueError(f"column {name!r} was not in the first rows; --ignore leaves it out")
    for name in reading.text:
        if name not in record:
            raise ValueError(
                f"the record has no column {name!r}, only {', '.join(map(repr, list(record)[:9]))}"
            )
    for name in wanted:
        value = record.get(name)
        try:
            if name == reading.label and isinstance(value, list):
                cells[name] = list(map(_cell, value))
            else:
                cells[name] = _cell(value)
        except ValueError as error:
            raise ValueError(f"column {name!r} {error}") from None
    return cells


def _by_python(
    text: Array, found: Array, reading: Reading, dialect: Dialect, report: BlockReport
) -> tuple[dict[str, Any], Array]:
    """Line by line, which finds the bad ones and lets a column mix numbers and text."""
    pa, records, valid = arrow(), [], np.ones(len(found), np.bool_)
    for place, (start, stop, _, line, *_) in enumerate(found.tolist()):
        try:
            records.append(_record(text[start:stop].tobytes(), reading))
        except ValueError as error:
            report.reject(line, str(error), excerpt(text[start:stop][:300].tobytes()))
            valid[place] = False
    columns = {}
    for name in wanted_columns(reading):
        cells, kind = [record[name] for record in records], pa.large_binary()
        if any(isinstance(cell, list) for cell in cells):
            cells, kind = (
                [cell if isinstance(cell, list) else [cell] for cell in cells],
                pa.list_(kind),
            )
        if name in dialect.columns or name != reading.id:
            columns[name] = pa.chunked_array([pa.array(cells, kind)])
    return columns, found[valid]


def json_records(
    block: Block, reading: Reading, dialect: Dialect, report: BlockReport
) -> Iterator[TableRecords]:
    text = block.buffer
    found, report.lines, _ = find_records(text, text_start(block), block.stop)
    if not len(found):
        return
    columns = _by_arrow(_joined(text, found), len(found), reading, dialect)
    if columns is None or not set(required_columns(reading)) <= set(columns):
        columns, found = _by_python(text, found, reading, dialect, report)
    yield TableRecords(columns, found["line"], RawRecords(text, found["start"], found["end"]))


def parquet_records(
    block: Block, reading: Reading, dialect: Dialect, report: BlockReport
) -> Iterator[TableRecords]:
    table = arrow().Table.from_batches([block.table])
    report.lines = table.num_rows
    columns, rows = (
        {column_key(name): table[name] for name in table.column_names},
        np.arange(table.num_rows),
    )
    yield TableRecords(columns, rows, RawRecords(table, rows, rows + 1))
