"""From a block of JSON records to their requested cells, with a report on the bad ones."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array
from streamhash.formats.cells import CellTable, decoded
from streamhash.formats.characters import BYTE_ORDER_MARK
from streamhash.formats.columns import ABSENT, Request, column_key, listed, parent_keys, places_of
from streamhash.formats.delimited.split import split_lines
from streamhash.formats.json import scan
from streamhash.formats.parsed import BATCH_CELLS, BlockReport, Dialect, RawRecords, TableRecords
from streamhash.formats.spelling import Cell, RecordSpeller, WrittenNumber, flattened
from streamhash.sources.blocks import MARGIN_AFTER, START, Block, buffer_of
from streamhash.sources.progress import Outcome, Remark

MAX_DEPTH = 100
TOO_DEEP = f"the record is nested more than {MAX_DEPTH} levels deep"
_FIRST_KEYS, _MOST_IDLE_KEYS = 1 << 10, 1 << 20
_VALUES_AT_ONCE = 1 << 14
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"', re.DOTALL)
_DECODER = json.JSONDecoder(parse_float=WrittenNumber, parse_int=WrittenNumber, strict=False)


def _depth(text: bytes) -> int:
    marks = np.frombuffer(_STRING.sub(b"", text), np.uint8)
    marks = marks[np.isin(marks, list(b"[]{}"))]
    return int(np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1)).max(initial=0))


def decode_record(text: bytes) -> dict[str, Any]:
    """Decode one record, or raise a ValueError that says what is wrong with it."""
    if text.count(b"[") + text.count(b"{") > MAX_DEPTH and _depth(text) > MAX_DEPTH:
        raise ValueError(TOO_DEEP)
    try:
        record = _DECODER.decode(decoded(text).lstrip("\ufeff"))
    except json.JSONDecodeError as error:
        raise ValueError(f"not JSON: {error.msg}") from None
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    return record


def flat_records(texts: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    """Yield each valid record's values by dotted name. The job will report the others."""
    for text in texts:
        with suppress(ValueError):
            values = flattened(decode_record(text)).items()
            yield {name: value for name, value in values if not isinstance(value, Mapping)}


def _value_bounds(text: Array, start: int, stop: int) -> Array:
    parts = [np.empty((0, 2), np.int64)]
    while True:
        bounds = np.empty((_VALUES_AT_ONCE, 2), np.int64)
        parts.append(bounds[: scan.find_values(text, start, stop, bounds)])
        if len(parts[-1]) < len(bounds):
            return np.concatenate(parts)
        start = int(bounds[-1, 1])


def first_records(head: bytes, format_name: str) -> list[bytes]:
    """Return the texts of the whole records at the top of a file."""
    if format_name == "jsonl":
        return [line for line in head.splitlines() if line.strip()]
    bounds = _value_bounds(buffer_of(head), START, START + len(head)) - START
    return [head[start:stop] for start, stop in bounds.tolist()]


def last_value_end(text: Array, start: int, stop: int, enough: int) -> int:
    """Return where the last whole record of an array ends, or 0. This is a `RecordEndFinder`."""
    return int(_value_bounds(text, start, stop)[-1:, 1].sum())


def _array_records(block: Block, report: BlockReport) -> tuple[Array, Array, Array]:
    """Find the records of an array, and check the punctuation around them."""
    text = block.buffer
    bounds = _value_bounds(block.buffer, START, block.stop)
    edges = [START, *bounds.ravel().tolist(), block.stop]
    for number, (start, stop) in enumerate(islice(pairwise(edges), 0, None, 2)):
        gap = text[start:stop].tobytes()
        is_top = block.opens_file and not number
        is_after_all = number == len(bounds)
        if is_after_all and not block.is_last:
            expected = b""
        elif is_after_all:
            expected = b"[]" if is_top else b"]"
        else:
            expected = b"[" if is_top else b","
        if b"".join(gap.removeprefix(BYTE_ORDER_MARK).split()) != expected:
            what = (
                "is cut short, or has more after its end"
                if is_after_all
                else "holds something other than objects with commas between them"
            )
            cause = TOO_DEEP if _depth(gap[: 1 << 16]) > MAX_DEPTH else f"the JSON array {what}"
            report.reject(number, cause, excerpt(gap.strip()))
    report.lines = len(bounds)
    return bounds[:, 0], bounds[:, 1], np.arange(len(bounds))


def find_records(
    block: Block, dialect: Dialect, report: BlockReport
) -> tuple[Array, Array, RawRecords]:
    """Return each record's stop and line, and its text. In an array, records count as lines."""
    if dialect.format == "json":
        starts, stops, lines = _array_records(block, report)
        return stops, lines, RawRecords(block.buffer, starts, stops)
    found = split_lines(block.buffer, START, block.stop)
    report.lines = len(found)
    found = found[found["is_blank"] == 0]
    report.blank_lines += report.lines - len(found)
    return found["stop"], found["line"], RawRecords(block.buffer, found["start"], found["end"])


class _Keys:
    """Tells the kernel which column each key is, as it meets them."""

    def __init__(self, request: Request, capacity: int = _FIRST_KEYS) -> None:
        self._request, self._names = request, [""]
        self._columns = {column_key(name): place for place, name in enumerate(request.names)}
        self._parents = parent_keys(request.names)
        # Where two requested names differ only in case, the kernel cannot tell which one is meant.
        self._is_ambiguous = len(self._columns) < len(request.names)
        hashes, numbers = np.zeros(2 * capacity, np.uint64), np.zeros(2 * capacity, np.int64)
        self.table = scan.KeyTable(
            hashes, numbers, np.zeros(capacity, scan.KEY), np.ones(1, np.int64)
        )

    def learn(self, text: Array) -> bool:
        """Look at the new keys, and tell whether any matters, so that the kernel must run again."""
        request, matters = self._request, False
        for key in self.table.keys[len(self._names) : self.table.met[0]]:
            spelt = _DECODER.decode(decoded(text[key["start"] - 1 : key["stop"] + 1].tobytes()))
            self._names.append(
                name := f"{self._names[key['parent']]}.{spelt}" if key["parent"] else spelt
            )
            place = self._columns.get(column_key(name))
            is_unexpected = self._is_ambiguous or (place is None and not request.is_unused(name))
            if is_unexpected:
                key["column"] = scan.UNEXPECTED
            elif place is not None:
                wanted = request.names[place]
                key["column"] = place
                key["takes_decimals"] = wanted in request.numbers or wanted in request.verbatim
            key["is_entered"] = is_unexpected or column_key(name) in self._parents
            matters |= bool(key["is_entered"] or place is not None)
        return matters


class JsonParser:
    """Parses the blocks of one file."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._request, self._dialect = request, dialect
        self._keys = _Keys(request)
        self._speller = RecordSpeller(request, dialect.columns)
        self._texts = [place for place, name in enumerate(request.names) if name in request.texts]
        self._places = np.arange(len(request.names))
        if dialect.columns:  # a file without ids must not get empty ones
            found = places_of(request.names, dialect.columns)
            for number, (name, place) in enumerate(zip(request.names, found, strict=True)):
                if name == request.optional and place == ABSENT:
                    self._places[number] = ABSENT

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        stops, lines, raw = find_records(block, self._dialect, report)
        if self._keys.table.met[0] > _MOST_IDLE_KEYS + 2 * len(self._request.names):
            self._keys = _Keys(self._request)  # the keys are data, and will not come again
        step = max(BATCH_CELLS // max(len(self._request.names), 8), 1)
        for first in range(0, len(lines), step):
            some = slice(first, first + step)
            yield self._parse(raw.take(some), stops[some], lines[some], report)

    def _parse_ordinary(self, text: Array, starts: Array, stops: Array) -> scan.Output:
        while True:
            shape = (len(starts), len(self._request.names))
            table = self._keys.table
            out = scan.Output(
                np.zeros(shape, np.int64),
                np.zeros(shape, np.int64),
                text.copy(),
                np.zeros(len(starts), np.bool_),
            )
            scan.read_records(text, starts, stops, table, out)
            if table.met[0] > len(table.keys):
                self._keys = _Keys(self._request, 4 * len(table.keys))
            elif not self._keys.learn(text):
                return out

    def _parse(
        self, raw: RawRecords, stops: Array, lines: Array, report: BlockReport
    ) -> TableRecords:
        shift = raw.starts[0] - 1  # so that no cell starts at 0
        text = raw.data[shift : stops[-1] + MARGIN_AFTER]
        starts, stops = raw.starts - shift, stops - shift
        out = self._parse_ordinary(text, starts, stops)
        cells = CellTable.at(out.starts, out.stops, None, out.data)
        others = np.flatnonzero(~out.is_ordinary | (out.starts[:, self._texts] == 0).any(axis=1))
        if not len(others):
            return TableRecords(cells, self._places, lines, raw)
        valid = np.ones(len(lines), np.bool_)
        spelt = list[Cell]()
        for row in others.tolist():
            record = text[starts[row] : stops[row]].tobytes()
            try:
                spelt += self._speller.cells(decode_record(record))
            except ValueError as error:
                where = "in this record of the array: " if self._dialect.format == "json" else ""
                report.reject(int(lines[row]), f"{where}{error}", excerpt(record))
                valid[row] = False
        others = others[valid[others]]
        for place in self._texts:
            lacking = others[out.is_ordinary[others] & (out.starts[others, place] == 0)]
            if len(lacking):
                cause = f"the record has no {listed([self._request.names[place]])}"
                report.remark(
                    Remark(Outcome.EMPTY, cause, int(lines[lacking[0]]), "", len(lacking))
                )
        rows = np.flatnonzero(valid)
        cells = cells.replaced(others, CellTable.of(spelt, len(others), len(self._places)))
        return TableRecords(cells.take(rows), self._places, lines[rows], raw.take(rows))
