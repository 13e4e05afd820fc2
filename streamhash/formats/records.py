"""The parsers of all the formats with columns, behind one interface."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash.formats import vw
from streamhash.formats.arrow.columns import ArrowParser
from streamhash.formats.cells import TEXT, CellTable, joined_tables
from streamhash.formats.columns import ABSENT, Request, column_key, places_of
from streamhash.formats.delimited.parser import DelimitedParser
from streamhash.formats.json.parser import JsonParser
from streamhash.formats.parsed import BlockReport, Dialect, TableRecords
from streamhash.formats.reading import LINE_ID, Reading, feature_columns
from streamhash.formats.text import DocumentParser
from streamhash.sources.blocks import Block

_PARSERS: dict[str, Any] = {
    "csv": DelimitedParser,
    "jsonl": JsonParser,
    "json": JsonParser,
    "parquet": ArrowParser,
    "arrow": ArrowParser,
    "arrow stream": ArrowParser,
    "vw": vw.VwParser,
    "files": DocumentParser,
}


def drops_totals(reading: Reading) -> bool:
    """Tell whether a total is left out. It would spoil a model, but is copied like any row."""
    is_compared = reading.whole_lists or not reading.label
    return reading.totals is not False and not reading.tokens and not is_compared


def request_for(reading: Reading, for_queries: bool = False, is_strict: bool = True) -> Request:
    """Return the request for the columns that a reading needs.

    A row of empty cells is kept, unless it would be one without a label to learn from. If the
    request `is_strict`, a table's record with an unknown column is a bad one.
    """
    features = [vw.FEATURES, vw.WEIGHT] if reading.format == "vw" else feature_columns(reading)
    others = [name for name in (reading.label, reading.id) if name and name != LINE_ID]
    return Request(
        names=tuple(dict.fromkeys([*features, *others, *reading.role_columns])),
        numbers=frozenset([*reading.numeric, *filter(None, [reading.weight_column])]),
        verbatim=frozenset(others),
        texts=frozenset(reading.text),
        unused=frozenset(map(column_key, ["", *reading.unused]))
        if reading.is_table and is_strict
        else None,
        optional=reading.id,
        keeps_empty_rows=for_queries or not reading.label,
        drops_totals=drops_totals(reading),
        revision=reading.revision or 1,
        exact_bytes=bool(reading.whole_lists),
    )


class RecordParser:
    """Parses the blocks of one file, and adds the columns that its path gives to every record."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._constants = np.array(
            places_of(request.names, [name for name, _ in dialect.constants]), np.int64
        )
        self._is_own = self._constants == ABSENT
        in_file = tuple(
            name for name, is_own in zip(request.names, self._is_own, strict=True) if is_own
        )
        self._parser = _PARSERS[dialect.format](replace(request, names=in_file), dialect)
        values = [(value.encode("utf-8", "replace"), TEXT) for _, value in dialect.constants]
        self._values = CellTable.of(values, 1, len(values))

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        for records in () if block.overlong else self._parser.records(block, report):
            yield records if self._is_own.all() else self._with_constants(records)

    def _with_constants(self, records: TableRecords) -> TableRecords:
        places = self._constants + records.cells.starts.shape[1]
        places[self._is_own] = records.places
        constants = self._values.take(np.zeros(len(records.lines), np.int64))
        spelled = records.spelled
        return records._replace(
            cells=joined_tables([records.cells, constants], 1),
            places=places,
            spelled=spelled and (lambda rows: self._with_constants(spelled(rows))),
        )
