"""Texts and table rows that a caller holds, read as their files would be."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import only_if
from streamhash._support.jit.compiler import Array
from streamhash.errors import UsageError
from streamhash.features.planned.drift import Monitor
from streamhash.features.planned.fields import Spelling
from streamhash.features.planned.kinds import spread
from streamhash.features.planned.planning import date_order
from streamhash.features.rows import RowMaker
from streamhash.features.sample import Sample
from streamhash.features.tokens import tokenise
from streamhash.formats import spelling
from streamhash.formats.arrow.columns import ArrowParser
from streamhash.formats.arrow.frames import (
    DATA_NAME,
    arrow_tables,
    is_frame,
    used_columns,
    with_time_index,
)
from streamhash.formats.arrow.schema import leaves_of
from streamhash.formats.cells import Cells, CellTable, joined_tables
from streamhash.formats.column_checks import absent_columns
from streamhash.formats.columns import (
    ABSENT,
    Request,
    as_spelled,
    column_key,
    enclosing_keys,
    listed,
    parent_keys,
    places_of,
    require_columns,
)
from streamhash.formats.parsed import BlockReport, Dialect, RawRecords, TableRecords
from streamhash.formats.reading import Reading, feature_columns, parse_ngrams
from streamhash.formats.records import RecordParser, request_for
from streamhash.formats.vw import vw_columns
from streamhash.rows import Batch, Targets
from streamhash.sources.blocks import block_of
from streamhash.sources.progress import outcome_of, too_many

_CHECKED_ROWS = 2000  # of each part of a frame, as only a sample of a file is checked
_MOST_SAMPLES = 16
_MOST_KEYS = 100_000  # a longer series is a column


def records_at(cells: CellTable, places: Array) -> TableRecords:
    rows = np.arange(len(cells.starts))
    return TableRecords(cells, places, rows, RawRecords(None, rows, rows))


def doubt_of_absent(reading: Reading, request: Request, present: list[str]) -> str | None:
    """Return a warning if keys that no mapping has were always there, or seem to be misspelt."""
    features = feature_columns(reading)
    absent = [
        name
        for name, place in zip(features, places_of(features, present), strict=True)
        if place == ABSENT
    ]
    known = {key for name in (*request.names, *reading.unused) for key in enclosing_keys(name)}
    unknown = [name for name in present if column_key(name) not in known]
    sometimes_empty = {
        column_key(each.name)
        for each in (reading.plan.used if reading.plan else ())
        if each.filled < 1
    }
    if unknown:
        return (
            f"the key {listed(unknown)} is unknown and {listed(absent)} is absent; is it misspelt?"
        )
    if reading.plan and (expected := [name for name in absent if name not in sometimes_empty]):
        return f"the key {listed(expected)} is absent, but always had a value in training"
    return None


def _sample_of(records: TableRecords, request: Request, reading: Reading) -> Sample:
    rows = np.arange(len(records.lines))[spread(len(records.lines), _CHECKED_ROWS)]
    cells = records.spelled(rows).requested() if records.spelled else records.requested().take(rows)
    share = max(len(rows), 1) / max(len(records.lines), 1)
    return Sample(request.names, cells, Spelling.in_memory(reading).decimal, share)


def _spelling_of(sample: Sample, reading: Reading) -> Spelling:
    """Return how a table's rows write numbers and dates."""
    plan = reading.plan
    has_dates = plan and reading.is_table and plan.names("date")
    day_first = plan and has_dates and date_order(DATA_NAME, sample, plan)
    return Spelling(sample.decimal, bool(day_first))


def _columns_of(row: Mapping[Any, Any], wanted: set[str]) -> Iterator[str]:
    """Yield a mapping's columns, with those of any vector whose numbers are `wanted`."""
    for name, value in spelling.flattened(row).items():
        yield name
        if isinstance(value, list) and column_key(f"{name}.0") in wanted:
            yield from (f"{name}.{place}" for place in range(len(value)))


def _mapping_records(
    rows: list[Mapping[Any, Any]], reading: Reading, request: Request
) -> TableRecords:
    wanted = set(map(column_key, request.names))
    present = list(dict.fromkeys(name for row in rows for name in _columns_of(row, wanted)))
    places = np.array(places_of(request.names, present))
    features = feature_columns(reading)
    if reading.tokens or (places[: len(features)] == ABSENT).all():
        require_columns(DATA_NAME, features, present)
    elif ABSENT in places[: len(features)] and (
        doubt := doubt_of_absent(reading, request, present)
    ):
        warn(doubt)
    decimal = Spelling.in_memory(reading).decimal[0]
    speller = spelling.RecordSpeller(replace(request, texts=frozenset()), decimal=decimal)
    cells = []
    for number, row in enumerate(rows):
        try:
            cells += speller.cells(row)
        except ValueError as error:
            raise UsageError(f"row {number}: {error}") from None
    table = CellTable.of(cells, len(rows), len(request.names))
    return records_at(table, np.where(places == ABSENT, ABSENT, np.arange(len(places))))


def _holds_objects(frame: Any, request: Request) -> bool:
    """Tell whether requested fields lie in a pandas frame's cells, which need share no type."""
    if not hasattr(frame, "iloc"):
        return False
    keys = set(map(column_key, frame.columns))
    nested = (name for name in request.names if column_key(name) not in keys)
    return not keys.isdisjoint(parent_keys(nested))


def _shifted(records: TableRecords, first: int) -> TableRecords:
    spelled = records.spelled
    return records._replace(
        lines=records.lines + first,
        spelled=spelled and (lambda rows: _shifted(spelled(rows), first)),
    )


def _frame_records(frame: Any, reading: Reading, request: Request) -> Iterator[TableRecords]:
    if _holds_objects(frame, request) and len(frame):
        used = frame[used_columns(frame.columns, request)]
        yield _mapping_records(used.to_dict("records"), reading, request)
        return
    first = 0
    for table in arrow_tables(frame, request):
        dialect = Dialect("arrow", tuple(leaves_of(table.schema)), schema=table.schema)
        absent = absent_columns(feature_columns(reading), dialect)
        require_columns(DATA_NAME, as_spelled(absent, list(reading.kinds)), dialect.columns)
        for records in ArrowParser(request, dialect).table_records(table, BlockReport()):
            yield _shifted(records, first)
        first += table.num_rows


def _vw_records(lines: list[str | bytes], request: Request) -> Iterator[TableRecords]:
    text = b"\n".join(
        b" ".join((line.encode() if isinstance(line, str) else line).split()) or b"|"
        for line in lines
    )
    parser = RecordParser(request, Dialect("vw", vw_columns(text)))
    report = BlockReport()
    yield from parser.records(block_of(text), report)
    if report.bad_lines:
        raise UsageError(f"row {report.bad_lines[0].line}: {report.bad_lines[0].cause}")


def _is_text(row: object) -> bool:
    return isinstance(row, str | bytes) or spelling.is_missing(row)


def _listed(rows: Any) -> list[Any]:
    if hasattr(rows, "to_pylist"):  # an Arrow array
        return list(rows.to_pylist())
    return list(rows) if isinstance(rows, Iterable) and not hasattr(rows, "tocsr") else [rows]


def _records_from(rows: Any, reading: Reading, request: Request) -> Iterable[TableRecords] | Cells:
    """Read strings, mappings, or a table of pandas, Polars or Arrow. A missing text is empty."""
    if is_frame(rows):
        return _frame_records(with_time_index(rows, request.names), reading, request)
    if not (rows := _listed(rows)):
        return []
    if reading.tokens and all(map(_is_text, rows)):
        return Cells.of(row if isinstance(row, str | bytes) else "" for row in rows)
    if reading.format == "vw" and all(isinstance(row, str | bytes) for row in rows):
        return _vw_records(rows, request)
    if reading.format != "vw" and all(isinstance(row, Mapping) for row in rows):
        return [_mapping_records(rows, reading, request)]
    forms = (
        "its lines"
        if reading.format == "vw"
        else only_if(reading.tokens, "strings, ") + "mappings, a data frame"
    )
    raise UsageError(f"the codes are those of {reading}; pass {forms} or a file")


def _sound_batch(
    maker: RowMaker, records: TableRecords, written: Spelling, report: BlockReport
) -> Batch:
    batch, faults = maker.batch(records, written, report)
    if faults:
        row = min(faults)
        raise UsageError(f"row {records.lines[row]}: {': '.join(filter(None, faults[row]))}")
    return batch


def batches_from(rows: Any, reading: Reading, monitor: Monitor | None = None) -> Iterator[Batch]:
    """Yield the features of rows in memory. A table's are checked as a file's are."""
    monitor = monitor or Monitor()
    maker = RowMaker(reading, request_for(reading, for_queries=True, is_strict=False), mends=True)
    request, report = maker.request, BlockReport()
    if isinstance(parts := _records_from(rows, reading, request), Cells):
        yield Batch.of(
            tokenise(parts, parse_ngrams(reading.tokens)),
            Targets(np.full(len(parts.starts), np.nan)),
        )
        return
    plan = reading.plan if reading.is_table else None
    samples = list[CellTable]()  # of the parts at even distances
    step = 1
    for number, records in enumerate(parts):
        written = Spelling()
        if plan:
            sample = _sample_of(records, request, reading)
            written = _spelling_of(sample, reading)
            # An absent key has been told of, unless the drift is wanted.
            is_checked = (
                ABSENT not in records.places[: len(plan.used)]
                or records.spelled
                or not monitor.warns
            )
            if is_checked and number % step == 0:
                samples.append(sample.cells.compact() if number else sample.cells)
            if len(samples) > _MOST_SAMPLES:
                samples = samples[::2]
                step *= 2
        yield _sound_batch(maker, records, written, report)
        report.rows += len(records.lines)
    if plan and samples:
        cells = joined_tables(samples, 0) if len(samples) > 1 else samples[0]
        share = len(cells.starts) / max(report.rows, 1)
        monitor.check(DATA_NAME, Sample(request.names, cells, written.decimal, share), plan)
    for remark in report.remarks:
        if fault := too_many(remark, report.rows):
            raise UsageError(f"row {remark.line}: {fault}: {remark.text}")
        warn(f"row {remark.line}: {remark.cause}: '{remark.text}'; {outcome_of(remark)}")


def cells_from(rows: Any, reading: Reading) -> tuple[CellTable, Spelling]:
    """Return the cells of a few rows in memory, beginning with the feature columns."""
    request = request_for(reading, for_queries=True, is_strict=False)
    if isinstance(parts := _records_from(rows, reading, request), Cells):
        return CellTable.at(
            parts.starts[:, None], parts.stops[:, None], None, parts.data
        ), Spelling()
    (records,) = parts
    written = _spelling_of(_sample_of(records, request, reading), reading)
    _sound_batch(RowMaker(reading, request), records, written, BlockReport())
    return records.requested(), written


def as_rows(data: Any, reading: Reading) -> Any:
    """Return a mapping or a frame's row as a list of it, and a mapping of lists as its rows."""
    if hasattr(data, "iloc") and not hasattr(data, "columns") and not reading.is_libsvm:
        keys = {column_key(name) for name in data.index[:_MOST_KEYS]}
        wanted = {enclosing_keys(name)[0] for name in feature_columns(reading)} | {
            *feature_columns(reading)
        }
        data = data.to_dict() if keys & wanted else data
    if not isinstance(data, Mapping):
        return [data] if isinstance(data, str | bytes) else data
    columns = list(data.values())
    are_lists = all(
        isinstance(each, Collection) and not isinstance(each, str | bytes | Mapping)
        for each in columns
    )
    if not columns or not are_lists or set(reading.kinds.values()) == {"list"}:
        return [data]
    if len(set(map(len, columns))) > 1:
        raise UsageError("a mapping of lists is a table's columns, and these differ in length")
    return [dict(zip(data, row, strict=True)) for row in zip(*columns, strict=True)]
