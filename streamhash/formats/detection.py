"""What kind of file this is, and how its table is written, from its first bytes and its name."""

import csv
import functools
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhash._support.display import printable
from streamhash.errors import InputError
from streamhash.formats.cells import decoded
from streamhash.formats.reading import LINE_ID, Reading, column_key, required_columns
from streamhash.sources.lines import after_last_line_end
from streamhash.sources.unpacking import PARQUET_MARK

HEAD_BYTES = 1 << 20
LABEL_PREFIX = b"__label__"
BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_DELIMITERS = ",;\t|"
_ROWS_SAMPLED, _ROWS_ABOVE, _COLUMNS_SHOWN = 2000, 30, 30
_SUFFIXES = {"ndjson": "jsonl", "json": "jsonl", "pq": "parquet", "tab": "tsv", "txt": "text"}
_SUFFIX = re.compile(
    r"\.(jsonl|ndjson|json|csv|tsv|tab|parquet|pq|txt)(\.(gz|bz2|xz|zst|zip))?$", re.I
)
_LIBSVM_LINE = re.compile(rb"\s*[-+\d.eE,:]*(\s+(qid|\+?\d+):\s*[-+\d.eE]+)+\s*(#.*)?")
_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Dialect:
    """One file's. `sample` has its first rows, by column."""

    format: str
    columns: tuple[str, ...] = ()
    sample: dict[str, list[Any]] = field(default_factory=dict, repr=False)
    delimiter: str = ","
    quotes: bool = False
    decimal: str = "."
    header: bytes = b""  # as it is written
    header_end: int = 0  # in bytes, a title and empty rows included
    encoding: str | None = None


def format_by_name(name: str) -> str | None:
    suffix = _SUFFIX.search(name)
    return _SUFFIXES.get(suffix[1].lower(), suffix[1].lower()) if suffix else None


def looks_like_libsvm(head: bytes) -> bool:
    lines = head.removeprefix(BYTE_ORDER_MARK)[: 1 << 16].splitlines()
    return any(
        _LIBSVM_LINE.fullmatch(line[:300].rpartition(b" ")[0] if len(line) > 300 else line)
        for line in lines[:50]
    )


def format_of(name: str, head: bytes, reading: Reading) -> str:
    if head.startswith(PARQUET_MARK) or reading.format:
        return "parquet" if head.startswith(PARQUET_MARK) else str(reading.format)
    start, named = head.removeprefix(BYTE_ORDER_MARK).lstrip(), format_by_name(name)
    if start.startswith(LABEL_PREFIX):
        return "text"
    if re.match(rb'\{\s*"', start) and (named != "text" or reading.text or not reading.tokens):
        return "jsonl"
    if reading.tokens and not reading.text and named in (None, "text"):
        return "text"
    return "csv" if named in (None, "text") else named


def _whole_lines(head: bytes) -> bytes:
    if len(head) < HEAD_BYTES:
        return head
    return head[: after_last_line_end(np.frombuffer(head, np.uint8), 0, len(head), len(head))]


def _refuse_other_encodings(name: str, head: bytes) -> None:
    """Windows-1252 is understood, and its accents come singly."""
    if b"\0" in head[:200]:
        raise InputError(
            f"{name} is not text, or is UTF-16 without a byte-order mark: see --encoding"
        )
    runs = re.findall(rb"[\x80-\xff]+", head[: 1 << 16])
    invalid = [run for run in runs if run.decode("utf-8", "ignore").encode() != run]
    if sum(len(run) > 2 for run in invalid) > max(len(invalid) // 4, 1):
        raise InputError(
            f"{name} is neither UTF-8 nor Windows-1252; name its encoding with --encoding"
        )


def require_columns(name: str, wanted: list[str], columns: tuple[str, ...]) -> None:
    if missing := [column for column in wanted if column not in (*columns, LINE_ID)]:
        shown = ", ".join(repr(column[:40]) for column in columns[:_COLUMNS_SHOWN]) or "none"
        more = (
            f" and {len(columns) - _COLUMNS_SHOWN:,} more" if len(columns) > _COLUMNS_SHOWN else ""
        )
        raise InputError(printable(f"{name} has no column {missing[0]!r}; it has {shown}{more}"))


def _jsonl(name: str, head: bytes) -> Dialect:
    if head.lstrip().startswith(b"["):
        raise InputError(
            f"{name} is one JSON array, not a record on each line; `jq -c '.[]'` makes it so"
        )
    records = []
    for line in _whole_lines(head).splitlines()[:_ROWS_SAMPLED]:
        with suppress(ValueError, RecursionError):  # the job will name the line
            records.append(json.loads(decoded(line)))
    records = [record for record in records if isinstance(record, dict)]
    names = list(dict.fromkeys(key for record in records for key in record))
    sample = {key: [record.get(key) for record in records] for key in names}
    return Dialect("jsonl", tuple(map(column_key, names)), sample)


@dataclass(frozen=True)
class _Table:
    """The head, as one delimiter would read it. Each row has the number of its last line."""

    delimiter: str
    quotes: bool
    rows: list[tuple[int, list[str]]]

    @property
    def width(self) -> int:
        counts = Counter(len(cells) for _, cells in self.rows)
        return max(counts, key=lambda width: (counts[width], width), default=0)

    @property
    def regularity(self) -> tuple[bool, float, int]:
        width = self.width
        regular = sum(len(cells) == width for _, cells in self.rows) / max(len(self.rows), 1)
        return width > 1, round(regular, 1), width

    def header(self, wanted: set[str]) -> int | None:
        """The first row with the wanted names, or else the first full one."""
        width = self.width
        for place, (_, cells) in enumerate(self.rows[:_ROWS_ABOVE]):
            names = list(filter(None, map(column_key, cells)))
            is_full = len(cells) == width and len(names) >= min(width, 2)
            if wanted <= set(names) if wanted else is_full:
                return place
        return None


def _rows(text: str, delimiter: str, quotes: bool) -> Iterator[tuple[int, list[str]]]:
    quoting = csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=delimiter, quoting=quoting, strict=True)  # type: ignore[arg-type]
    for _, cells in zip(range(_ROWS_SAMPLED), reader, strict=False):
        if any(cell.strip() for cell in cells):
            yield reader.line_num, cells


def _table(text: str, delimiter: str, quotes: bool | None) -> _Table:
    """Much TSV knows no quoting, which shows in a quote that ends no cell."""
    rows: list[tuple[int, list[str]]] = []
    try:
        rows.extend(_rows(text, delimiter, quotes is not False))
    except csv.Error as error:
        if quotes is None and delimiter == "\t" and "expected after" in str(error):
            return _table(text, delimiter, False)
    return _Table(delimiter, quotes is not False, rows)


def _decimal(name: str, sample: dict[str, list[str]], reading: Reading) -> str:
    passed_over = {*reading.ignore, *reading.categorical, reading.id}
    used = [
        key for key in sample if key == reading.label or not (reading.tokens or key in passed_over)
    ]
    numbers = [(key, cell) for key in used for cell in sample[key] if _NUMBER.fullmatch(cell)]
    commas = [(key, cell) for key, cell in numbers if "," in cell]
    if reading.decimal or not commas or any("." in cell for _, cell in numbers):
        return reading.decimal or "."
    if all(re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", cell) for _, cell in commas):
        raise InputError(
            printable(
                f"{name}: {commas[0][1]!r} in column {commas[0][0]!r} has a decimal comma or "
            )
            + "a thousands separator; pass --decimal , for the first, or remove the second"
        )
    return ","


def _delimited(name: str, head: bytes, reading: Reading, format_name: str) -> Dialect:
    head, has_header = _whole_lines(head), reading.header is not False
    text = decoded(head.removeprefix(BYTE_ORDER_MARK))
    delimiters = reading.delimiter or ("\t" if format_name == "tsv" else "") + _DELIMITERS
    wanted = {*required_columns(reading)} or {*filter(None, [reading.label])}
    tables = [
        _table(text[: 1 << 15], delimiter, reading.quotes)
        for delimiter in dict.fromkeys(delimiters)
    ]
    best = max(
        tables,
        key=lambda table: (has_header and table.header(wanted) is not None, table.regularity),
    )
    table = _table(text, best.delimiter, reading.quotes)
    if not table.rows:
        if text.strip(table.delimiter + " \t\r\n"):
            raise InputError(
                f"{name}: the first row has a stray quote or a huge cell; see --no-quotes"
            )
        return Dialect("csv", tuple(wanted), {}, table.delimiter, table.quotes)
    columns, header, header_end = [str(number + 1) for number in range(table.width)], b"", 0
    rows = table.rows
    if has_header:
        place = next(
            (each for each in (table.header(wanted), table.header(set())) if each is not None), 0
        )
        (lines, names), rows = rows[place], rows[place + 1 :]
        if all(map(_NUMBER.fullmatch, names)) and reading.header is None:
            raise InputError(
                f"{name}:{lines}: numbers stand where the header should; "
                "if it has none, pass --no-header"
            )
        columns = [column_key(each) for each in names]
        above = lines - 1 - sum(len(re.findall(r"\r\n?|\n", each)) for each in names)
        top = head.splitlines(keepends=True)[:lines]
        header, header_end = b"".join(top[above:]), sum(map(len, top))
        repeated = [each for each, count in Counter(filter(None, columns)).items() if count > 1]
        if set(repeated) & {*wanted, reading.label, reading.id} or (
            repeated and not reading.tokens
        ):
            raise InputError(printable(f"{name}:{lines}: two columns are called {repeated[0]!r}"))
    regular = [cells for _, cells in rows if len(cells) == len(columns)]
    sample = {key: [cells[place] for cells in regular] for place, key in enumerate(columns) if key}
    decimal = _decimal(name, sample, reading)
    return Dialect(
        "csv", tuple(columns), sample, table.delimiter, table.quotes, decimal, header, header_end
    )


@functools.lru_cache(maxsize=2)  # a job opens its first file several times
def dialect_of(name: str, head: bytes, reading: Reading) -> Dialect:
    """Of a text file. A Parquet file describes itself."""
    format_name = format_of(name, head, reading)
    if format_name == "parquet":
        return Dialect(format_name)
    _refuse_other_encodings(name, head)
    if format_name == "text":
        if not reading.tokens:
            raise InputError(f"{name} is plain text, and {reading} is wanted")
        return Dialect(format_name)
    if format_name == "jsonl":
        return _jsonl(name, head.removeprefix(BYTE_ORDER_MARK))
    return _delimited(name, head, reading, format_name)
