"""A source as blocks of its own format, and what turns each into rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.errors import InputError
from streamhash.formats.characters import LF
from streamhash.formats.detection import (
    HEAD_BYTES,
    Dialect,
    dialect_of,
    require_columns,
)
from streamhash.formats.parsed import BlockReport, TableRecords, TextRecords
from streamhash.formats.reading import LINE_ID, Reading, required_columns
from streamhash.formats.records import find_records
from streamhash.formats.tables import parsers
from streamhash.formats.tables.parquet import ParquetReader, open_parquet
from streamhash.formats.text import after_mark, text_records
from streamhash.sources.blocks import Block, RecordEndFinder
from streamhash.sources.finding import Source
from streamhash.sources.unpacking import TextStream, is_plain, open_text, with_head

_LIBSVM = Dialect("libsvm")
_PARSERS = {
    "csv": parsers.delimited_records,
    "jsonl": parsers.json_records,
    "parquet": parsers.parquet_records,
}


@dataclass(frozen=True)
class DataFile:
    text: TextStream
    dialect: Dialect
    parquet: ParquetReader | None = None

    @property
    def find_record_end(self) -> RecordEndFinder | None:
        return (
            partial(_after_last_record, ord(self.dialect.delimiter))
            if self.dialect.quotes
            else None
        )


def _after_last_record(delimiter: int, buffer: Array, stop: int) -> int:
    byte, buffer[stop] = buffer[stop], LF
    start = after_mark(buffer)
    end = find_records(buffer, start, stop, delimiter, quotes=True).end
    buffer[stop] = byte
    return end if end > start else 0


@contextmanager
def open_data_file(
    source: Source,
    reading: Reading,
    stop: Stop,
    threads: int = 1,
    sampled: bool = False,
    known: Dialect | None = None,
) -> Iterator[DataFile]:
    """With `sampled`, a Parquet file's dialect has a sample, as the others always have.

    A span has no head to tell its dialect by, so that must be `known`.
    """
    with open_text(source, stop, threads, reading.encoding) as text:
        if known or (reading.is_libsvm and not sampled):
            yield DataFile(text, known or _LIBSVM)
        else:
            head, text = with_head(text, HEAD_BYTES)
            dialect = replace(dialect_of(source.name, head, reading), encoding=text.encoding)
            if dialect.format != "parquet":
                yield DataFile(text, dialect)
                return
            with open_parquet(source.name, text.stream) as parquet:
                yield DataFile(text, parquet.dialect(sampled), parquet)


def check_columns(
    source: Source, dialect: Dialect, reading: Reading, required: Sequence[str]
) -> None:
    """`required` are wanted besides the features, of which a JSON record may lack any but text."""
    if dialect.format in ("libsvm", "text") or (dialect.format == "jsonl" and not dialect.columns):
        return
    if reading.tokens and not reading.text:
        raise InputError(f"{source.name} has columns; name the one with the text with --text")
    wanted = list(reading.text) if dialect.format == "jsonl" else required_columns(reading)
    require_columns(source.name, [*wanted, *required], dialect.columns)
    known = {*required_columns(reading), *reading.unused, ""}
    if not reading.tokens and (new := [name for name in dialect.columns if name not in known]):
        raise InputError(
            f"{source.name} has the column {new[0]!r}, which the first file had not; "
            "--ignore leaves it out"
        )


def records_of(
    block: Block, reading: Reading, dialect: Dialect, report: BlockReport
) -> Iterator[TableRecords | TextRecords]:
    """For every format but LibSVM, whose parser has buffers of its own."""
    if block.overlong or (dialect.format == "parquet" and block.table is None):
        return iter(())
    if dialect.format == "text":
        return text_records(block, report)
    return _PARSERS[dialect.format](block, reading, dialect, report)


def dialect_if_splittable(source: Source, reading: Reading) -> Dialect | None:
    """None unless a reader can start at any line. In CSV it could be within a quoted cell."""
    if reading.id == LINE_ID or reading.encoding or not is_plain(source):
        return None
    with open_data_file(source, reading, Stop()) as opened:
        return opened.dialect if opened.dialect.format in ("libsvm", "text", "jsonl") else None
