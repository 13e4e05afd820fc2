"""A corpus without its duplicates, in one pass."""

import array
import codecs
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from streamhash._support.checks import positive_number
from streamhash._support.display import tsv_cell
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import InputError
from streamhash.formats.account import Raw
from streamhash.formats.dialects import Dialect
from streamhash.formats.reading import LINE_ID
from streamhash.formats.tables.columns import arrow
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import unpack
from streamhash.jobs.pipeline import Options, Pipeline, total_bytes
from streamhash.similarity.sieve import Sieve
from streamhash.sources.finding import Source
from streamhash.sources.tally import names_of, report_lines
from streamhash.store.view import View

TOKENS, DEFAULT_K = "words:3", 256
REPORT_HEADER = b"row\tid\tkept_row\tkept_id\tresemblance\n"
_ROW_GROUP_BYTES = 64 << 20


@dataclass
class Counts:
    rows: int = 0
    dropped: int = 0
    dropped_for_stored: int = 0


class _KeptRecords:
    """Written as the first input is: its format, its header and its encoding."""

    def __init__(self, file: BinaryIO, stack: ExitStack) -> None:
        self._file, self._stack = file, stack
        self._dialect: Dialect | None = None
        self._encode: Callable[[bytes], bytes] = bytes
        self._parquet: Any = None
        self._tables: list[Any] = []

    def _begin(self, raw: Raw, dialect: Dialect) -> None:
        self._dialect = dialect
        if dialect.format == "parquet":
            writer = arrow("pyarrow.parquet").ParquetWriter(self._file, raw.data.schema)
            self._parquet = self._stack.enter_context(writer)
            self._stack.callback(self._write_group)
        elif dialect.encoding:
            encoder = codecs.getincrementalencoder(dialect.encoding)("replace")
            self._encode = lambda text: encoder.encode(text.decode())
        self._file.write(self._encode(dialect.header))

    def _write_group(self) -> None:
        if self._tables:
            self._parquet.write_table(arrow().concat_tables(self._tables))
            self._tables = []

    def write(self, name: str, raw: Raw, dialect: Dialect) -> None:
        if self._dialect is None:
            self._begin(raw, dialect)
        assert self._dialect
        same_schema = not self._parquet or (
            dialect.format == "parquet" and raw.data.schema.equals(self._parquet.schema)
        )
        if _layout(dialect) != _layout(self._dialect) or not same_schema:
            raise InputError(
                f"{name} has another format or other columns than the first input, "
                "so one file cannot hold both"
            )
        if not self._parquet:
            self._file.write(self._encode(raw.joined()))
            return
        self._tables.append(raw.data.take(raw.starts))
        if sum(table.nbytes for table in self._tables) >= _ROW_GROUP_BYTES:
            self._write_group()


def _layout(dialect: Dialect) -> tuple[object, ...]:
    if dialect.format != "csv":
        return (dialect.format,)
    return dialect.columns, dialect.delimiter, dialect.decimal


class _Report:
    """For each dropped record, the kept one that it resembles. A stored row has no `kept_row`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._rows, self._ids = array.array("q"), list[str]()
        file.write(REPORT_HEADER)

    def keep(self, rows: Array, ids: Sequence[str] | Array) -> None:
        self._rows.extend(rows.tolist())
        self._ids.extend(ids)

    def drop(self, rows: Array, ids: Array, kept: Array, resemblances: Array) -> None:
        for row, own, other, resemblance in zip(rows, ids, kept, resemblances, strict=True):
            kept_row = self._rows[other] if self._rows[other] >= 0 else ""
            cells = row, tsv_cell(own), kept_row, tsv_cell(self._ids[other]), f"{resemblance:.4f}"
            self._file.write("\t".join(map(str, cells)).encode() + b"\n")


def _enter_stored(sieve: Sieve, view: View, report: _Report | None) -> int:
    """Returns how many rows are not empty."""
    first = entered = 0
    for part in view.parts():
        present = np.flatnonzero(part.sizes)
        sieve.sift(part.unpacked(), present, keep_all=True)
        if report:
            ids = part.ids
            names = (
                [f"{view.name}[{first + row}]" for row in present] if ids is None else ids[present]
            )
            report.keep(np.full(len(present), -1), names)
        first, entered = first + len(part), entered + len(present)
    return entered


@contextmanager
def _kept_records(file: BinaryIO) -> Iterator[_KeptRecords]:
    with ExitStack() as stack:
        yield _KeptRecords(file, stack)


def dedupe(
    sources: Sequence[Source],
    hasher: MinHasher,
    options: Options,
    threshold: float,
    kept_file: BinaryIO,
    *,
    report_file: BinaryIO | None = None,
    against: View | None = None,
    progress: bool = False,
) -> Counts:
    """Write the records that resemble no kept record before them, and no row of `against`."""
    sieve = Sieve(hasher, positive_number("threshold", threshold, 1))
    report, counts = _Report(report_file) if report_file else None, Counts()
    stored = 0 if against is None else _enter_stored(sieve, against, report)
    row_id = (options.scan.reading.id or LINE_ID) if report else None
    reading = replace(
        options.scan.reading, id=row_id, label=None, ignore=options.scan.reading.unused
    )
    pipeline = Pipeline(
        sources,
        hasher,
        replace(options, scan=replace(options.scan, reading=reading, keeps_records=True)),
    )
    scan = pipeline.scan
    with (
        _kept_records(kept_file) as output,
        progress_bar(progress, "sifting", total_bytes(sources), "B") as bar,
        closing(pipeline.run()) as batches,
    ):
        for batch in batches:
            source, dialect, _, records = batch.origin
            assert records
            codes = batch.packed
            if isinstance(codes, np.ndarray):
                codes = unpack(codes, hasher.b, hasher.k, hasher.b)
            present, ids = np.flatnonzero(batch.sizes), batch.targets.ids
            others, resemblances = sieve.sift(codes, present)
            kept, dropped = present[others < 0], present[others >= 0]
            if report:
                ids = np.full(len(batch.sizes), "") if ids is None else ids
                report.keep(counts.rows + kept, ids[kept])
                report.drop(
                    counts.rows + dropped,
                    ids[dropped],
                    others[others >= 0],
                    resemblances[others >= 0],
                )
            rows = np.delete(np.arange(len(batch.sizes)), dropped)
            output.write(source.name, records.take(rows), dialect)
            counts.rows, counts.dropped = (
                counts.rows + len(batch.sizes),
                counts.dropped + len(dropped),
            )
            counts.dropped_for_stored += int(np.count_nonzero((others >= 0) & (others < stored)))
            bar.update(scan.bytes_done - bar.n)
        report_lines(scan.tallies)
        if not counts.rows:
            raise InputError(f"no rows in {names_of(scan.tallies)}")
    return counts
