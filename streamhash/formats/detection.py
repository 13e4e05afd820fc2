"""What kind of file this is, from its first bytes and its name."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np

from streamhash.errors import InputError
from streamhash.formats.cells import decoded
from streamhash.formats.characters import BYTE_ORDER_MARK
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.delimited.detection import detect_delimited
from streamhash.formats.json.parser import first_records, flat_records
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import Reading
from streamhash.formats.text import LABEL_PREFIX
from streamhash.formats.vw import looks_like_vw, vw_columns
from streamhash.sources.lines import after_last_line_end
from streamhash.sources.names import typed_format_of

_RECORDS_READ = 50  # of JSON, to tell whether the file has ids
_SUFFIXES = {
    **{name: name for name in ("jsonl", "csv", "tsv", "parquet", "arrow", "vw")},
    "ndjson": "jsonl",
    "json": "jsonl",
    "pq": "parquet",
    "feather": "arrow",
    "arrows": "arrow",
    "tab": "tsv",
    "txt": "text",
    "xlsx": "xlsx",
    "xlsm": "xlsx",
}
_SUFFIX = re.compile(rf"\.({'|'.join(_SUFFIXES)})(\.(gz|bz2|xz|lzma|zst|zip))?$", re.I)
_LABELS = rb"\s*([,:]?[-+]?[\d.]+([eE][-+]?\d+)?(?![\d.-]))*+"
_LIBSVM_LINE = re.compile(_LABELS + rb"(\s+(qid|\+?\d+):\s*[-+\d.eE]+)+\s*(#.*)?")


def format_by_name(name: str) -> str | None:
    suffix = _SUFFIX.search(name)
    return _SUFFIXES[suffix[1].lower()] if suffix else None


def _first_lines(head: bytes) -> list[bytes]:
    lines = head.removeprefix(BYTE_ORDER_MARK)[: 1 << 16].splitlines()
    return [line for line in lines[:50] if line.strip()]


def _looks_like_libsvm(lines: list[bytes], named: str | None) -> bool:
    if named in ("csv", "tsv") and re.match(rb"[^#]*[a-df-z]{2}(?<!qi)(?<!id)", lines[0], re.I):
        return False  # it has a header
    starts = (line[:300].rpartition(b" ")[0] if len(line) > 300 else line for line in lines)
    return any(map(_LIBSVM_LINE.fullmatch, starts))


def _has_fasttext_labels(lines: list[bytes], named: str | None) -> bool:
    words = lines[0].split() if lines else [b""]
    is_text = named in (None, "text") and not words[0].startswith((b"{", b"["))
    return words[0].startswith(LABEL_PREFIX) or (
        is_text and any(word.startswith(LABEL_PREFIX) for word in words)
    )


def format_without_flags(name: str, head: bytes, prose: bool) -> str:
    """Tell the format of a file of which nothing was said. Whatever could be LibSVM is that.

    With `prose`, a file that is named like plain text is that.
    """
    named, lines = format_by_name(name), _first_lines(head)
    if typed := typed_format_of(head):
        return typed
    if (
        lines
        and all(b"\x01" in line for line in lines[: max(len(lines) - 1, 1)])
        and b"\0" not in head
    ):
        return "csv"  # as Hive writes it, under any name
    if not lines or (named != "vw" and _looks_like_libsvm(lines, named)):
        return "libsvm"
    if _has_fasttext_labels(lines, named):
        return "text"
    if named in (None, "text") and looks_like_vw(lines):
        return "vw"
    return named if named and (prose or named != "text") else "libsvm"


def _format_of(name: str, head: bytes, reading: Reading) -> str:
    start = head[: 1 << 16].removeprefix(BYTE_ORDER_MARK).lstrip()
    named = format_by_name(name)
    if reading.format and reading.format not in ("xlsx", "delta", "iceberg"):
        return (
            "jsonl" if reading.format == "json" and not start.startswith(b"[") else reading.format
        )
    wants_lines = reading.tokens and not reading.text
    if start.startswith(LABEL_PREFIX):
        return "text"
    if named != "text" or not wants_lines:
        if re.match(rb'\{\s*"', start):
            return "jsonl"
        if re.match(rb'\[\s*(\{\s*"|\]\s*$)', start) or (
            named == "jsonl" and start.startswith(b"[")
        ):
            return "json"
    if named in (None, "text", "xlsx"):
        return "text" if wants_lines else "csv"
    return named


def _encoding_notes(name: str, head: bytes) -> tuple[str, ...]:
    """Tell of bytes that are read as Windows-1252, whose accents come singly. Refuse any others."""
    if b"\0" in head[:200]:
        raise InputError(
            f"{name} is not text, or is UTF-16 without a byte-order mark: see --encoding"
        )
    if head.isascii():
        return ()
    # A run at the very end may be a character that was cut short.
    runs = re.finditer(rb"[\x80-\xff]++(?!\Z)", head[: 1 << 16])
    invalid = [run for run in runs if run[0].decode("utf-8", "ignore").encode() != run[0]]
    if sum(len(run[0]) > 2 for run in invalid) > max(len(invalid) // 4, 1):
        raise InputError(
            f"{name} is neither UTF-8 nor Windows-1252; name its encoding with --encoding"
        )
    if not invalid:
        return ()
    start = invalid[0].start()
    nearby = decoded(head[max(start - 20, 0) : start + 1000])
    words = dict.fromkeys(re.findall(r"[^\W\d]{0,12}[^\0-\x7f][^\W\d]{0,12}", nearby))
    examples = ", ".join(map(repr, list(words)[:3]))
    return (
        f"bytes that are not UTF-8 are read as Windows-1252, as in {examples}; if that is wrong, "
        "pass --encoding",
    )


def dialect_of(name: str, head: bytes, is_whole: bool, reading: Reading) -> Dialect | None:
    """Detect a file's dialect from its head, or return None if that takes a longer head.

    A head `is_whole` if there can be no more of it. Parquet and Arrow files describe themselves, so
    only their format is told here.
    """
    format_name = typed_format_of(head) or _format_of(name, head, reading)
    if format_name in ("parquet", "arrow"):
        return Dialect(format_name)
    notes = _encoding_notes(name, head)
    dialect = _text_dialect(name, format_name, head, is_whole, reading)
    if dialect is None:
        return None
    return replace(dialect, notes=(*notes, *dialect.notes), has_windows_bytes=bool(notes))


def _text_dialect(
    name: str, format_name: str, head: bytes, is_whole: bool, reading: Reading
) -> Dialect | None:
    is_suitable = {"text": reading.tokens, "vw": reading.format == "vw"}.get(format_name, True)
    if not is_suitable:
        raise InputError(
            f"{name} is {'plain text' if format_name == 'text' else 'for Vowpal Wabbit'}, and "
            f"{reading} is wanted"
        )
    if format_name == "text":
        return Dialect(format_name)
    if format_name == "vw":
        return Dialect(format_name, vw_columns(head))
    if not is_whole and format_name != "json":
        end = after_last_line_end(np.frombuffer(head, np.uint8), 0, len(head), len(head) - 1)
        head = head[:end]
    if format_name in ("csv", "tsv"):
        return detect_delimited(
            name, head, is_whole, reading, "\t" if format_name == "tsv" else ","
        )
    texts = first_records(head, format_name)
    # Spark leaves out a text that is null, so the records that have one tell the columns.
    whole = (
        each for each in flat_records(texts) if ABSENT not in places_of(reading.text, list(each))
    )
    records = list(islice(whole, _RECORDS_READ)) or flat_records(texts[:_RECORDS_READ])
    names = dict.fromkeys(name for record in records for name in record)
    return Dialect(format_name, tuple(names)) if texts or is_whole else None
