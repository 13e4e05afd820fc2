"""Opening a source in its own format, and cutting it into spans that can be read apart."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from streamhash._support.display import format_size, only_if, reason
from streamhash._support.threads import Stop
from streamhash.errors import InputError, ParseError
from streamhash.formats.arrow.files import ArrowFile
from streamhash.formats.arrow.ipc import IpcFile
from streamhash.formats.arrow.library import arrow
from streamhash.formats.arrow.parquet import ParquetFile
from streamhash.formats.characters import BYTE_ORDER_MARK
from streamhash.formats.columns import (
    column_key,
)
from streamhash.formats.delimited.detection import likely_record_start
from streamhash.formats.delimited.split import Syntax, record_end
from streamhash.formats.detection import dialect_of
from streamhash.formats.json.parser import last_value_end
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LINE_ID, Reading, feature_columns
from streamhash.sources.blocks import MAX_LINE_BYTES, RecordEndFinder
from streamhash.sources.names import partitions_of
from streamhash.sources.source import Source, read_exactly
from streamhash.sources.unpacking import TextStream, is_plain, open_bytes, open_text, with_head

HEAD_BYTES = 1 << 20
_WINDOW_BYTES = 64 << 10  # in which a record's start is looked for
_SPLITTABLE = ("libsvm", "text", "jsonl", "csv", "vw", "parquet", "arrow")


@dataclass(frozen=True)
class DataFile:
    """An open file. It has its rows in `arrow` if it is Parquet or Arrow, and else in `text`."""

    text: TextStream
    dialect: Dialect
    arrow: ArrowFile | None = None

    @property
    def find_record_end(self) -> RecordEndFinder | None:
        """What finds the end of a record, unless every line end is one."""
        if self.dialect.format == "files":
            return lambda *_: 0
        if self.dialect.format == "json":
            return last_value_end
        return partial(record_end, Syntax.of(self.dialect, 0)) if self.dialect.quotes else None

    @property
    def has_ranges(self) -> bool:
        """Whether workers can each read a range of the text."""
        return self.text.plain is not None and self.dialect.format not in ("json", "files")


def _detected(
    source: Source, text: TextStream, reading: Reading, most_bytes: int
) -> tuple[Dialect, TextStream]:
    if reading.format == "files":
        path = PurePosixPath(source.path)
        return Dialect(
            "files", ("text",), constants=(("folder", path.parent.name), ("path", source.name))
        ), text
    size, notes = HEAD_BYTES, text.sheet.notes if text.sheet else ()
    if text.sheet:
        reading = replace(reading, format="csv", delimiter=",", quotes=True, escapes=False)
    while True:
        head, text = with_head(text, size)
        is_whole = len(head) < size
        if dialect := dialect_of(source.name, head, is_whole, reading):
            return replace(dialect, notes=(*notes, *dialect.notes)), text
        if size > most_bytes:
            is_array = head.removeprefix(BYTE_ORDER_MARK)[:100].lstrip().startswith(b"[")
            raise ParseError(source.name, 1, overlong_cause(most_bytes, b'"' in head, is_array))
        size = min(4 * size, most_bytes + 2)


def overlong_cause(most_bytes: int, has_quotes: bool, is_array: bool) -> str:
    what = "record of the JSON array" if is_array else "line"
    other = "never ends" if is_array else "has a quotation mark that is never closed"
    return (
        f"the {what} is longer than {format_size(most_bytes)}"
        + only_if(has_quotes or is_array, f", or {other}")
        + "; if it really is one row, raise max_line_bytes (--max-line-bytes)"
    )


def _with_partitions(source: Source, dialect: Dialect, reading: Reading) -> Dialect:
    """Add a file's partitions, and any other `column=value` folder above it that is asked for."""
    if dialect.format == "files" or not (source.partitions or "=" in source.path):
        return dialect
    asked = [*feature_columns(reading), reading.label, reading.id, *reading.role_columns]
    keys = set(map(column_key, filter(None, asked)))
    above = {name: value for name, value in partitions_of(source.path) if column_key(name) in keys}
    in_file = set(map(column_key, dialect.columns))
    constants = (above | dict(source.partitions)).items()
    added = tuple(each for each in constants if column_key(each[0]) not in in_file)
    return replace(dialect, constants=added, typed_constants=dict(source.typed_partitions))


@contextmanager
def _open_arrow_file(source: Source, format_name: str, stream: Any) -> Iterator[ArrowFile]:
    """Open a file. One that is piped or compressed is first copied to a temporary file."""
    name, kind = source.name, "Parquet" if format_name == "parquet" else "Arrow"
    with ExitStack() as stack:
        if stream.seekable():
            file: Any = io.BufferedReader(stream)
            stack.callback(file.detach)
        else:
            shutil.copyfileobj(stream, file := stack.enter_context(tempfile.TemporaryFile()))
        try:
            yield (ParquetFile if kind == "Parquet" else IpcFile)(source, file)
        except (arrow().ArrowException, OSError) as error:
            if "crypt" in str(error).lower():
                raise InputError(f"cannot read {name}: the {kind} file is encrypted") from error
            if getattr(error, "errno", None):
                raise
            raise InputError(
                f"cannot read {name}: the {kind} file is damaged ({reason(error)})"
            ) from error


@contextmanager
def open_data_file(
    source: Source,
    reading: Reading,
    stop: Stop,
    threads: int = 1,
    known: Dialect | None = None,
    *,
    max_line_bytes: int = MAX_LINE_BYTES,
    is_exact: bool = False,
    detects: bool = False,
) -> Iterator[DataFile]:
    """Open a source. A span has no head to tell its dialect by, so that must be `known`.

    With `is_exact`, bytes that the file's encoding lacks are an error. A reading that has no
    columns yet is LibSVM's, unless the caller `detects` them.
    """
    if known and known.schema is not None:
        with (
            open_bytes(source, stop) as raw,
            _open_arrow_file(source, known.format, raw) as file,
        ):
            yield DataFile(TextStream(raw, raw.tell), known, file)
        return
    with open_text(source, stop, threads, reading.encoding, is_exact) as text:
        if known and source.span:
            first, last = source.span
            known = replace(
                known, header_end=0 if first else known.header_end, is_cut=last < (source.size or 0)
            )
        if known or (reading.is_libsvm and not detects):
            yield DataFile(text, known or Dialect("libsvm"))
            return
        dialect, text = _detected(source, text, reading, max_line_bytes)
        if dialect.format not in ("parquet", "arrow"):
            yield DataFile(
                text, _with_partitions(source, replace(dialect, encoding=text.encoding), reading)
            )
            return
        with _open_arrow_file(replace(source, span=None), dialect.format, text.stream) as file:
            yield DataFile(text, _with_partitions(source, file.dialect(), reading), file)


def without_absent_label(dialect: Dialect, reading: Reading) -> Dialect:
    """Number the columns of a file with no header as if it had the label, if just that is gone."""
    known = [*feature_columns(reading), *reading.unused]
    width = len(dialect.columns)
    is_numbered = dialect.format == "csv" and reading.header is False and reading.label
    if not is_numbered or str(width + 1) not in known:
        return dialect
    columns = tuple(
        name for number in range(width + 1) if (name := str(number + 1)) != reading.label
    )
    told = (
        "the rows have one cell too few, so they are taken to lack the label, column "
        f"{reading.label}"
    )
    return replace(dialect, columns=columns[:width], notes=(*dialect.notes, told))


def splittable_dialect(
    source: Source, reading: Reading, known: Dialect | None = None
) -> Dialect | None:
    """Return a source's dialect, which may be `known`, if it can be read in spans, or else None."""
    if reading.id == LINE_ID or reading.encoding or not is_plain(source):
        return None
    if known is None:
        with open_data_file(source, reading, Stop()) as opened:
            known = opened.dialect
    return known if known.format in _SPLITTABLE else None


def aligned_cut(source: Source, dialect: Dialect, place: int) -> int:
    """Return a place near this one at which a span can begin.

    Where cells may have line breaks, it is only likely that a record starts there. The span before
    it proves that, or raises a CutInQuotesError.
    """
    if not place or not dialect.quotes:
        return max(place, dialect.header_end if place else 0)
    place = max(place, dialect.header_end)
    with open_bytes(source, Stop()) as raw:
        raw.seek(place)
        lines = read_exactly(raw, _WINDOW_BYTES).splitlines(keepends=True)
    start = likely_record_start(b"".join(lines[1:-1]), dialect)
    return place if start is None else place + len(lines[0]) + start
