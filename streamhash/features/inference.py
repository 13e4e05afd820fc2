"""Settling how a job reads its files, from what was given and from the first of them."""

import io
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash._support.files import is_url
from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.features.values import ABSENT, NUMBER, OTHER, PADDED, read_numbers
from streamhash.formats.cells import Cells
from streamhash.formats.data_file import open_data_file
from streamhash.formats.detection import (
    HEAD_BYTES,
    LABEL_PREFIX,
    Dialect,
    format_by_name,
    looks_like_libsvm,
    require_columns,
)
from streamhash.formats.reading import LINE_ID, TRAINING_TOKENS, Reading, column_key
from streamhash.sources.finding import Source
from streamhash.sources.raw import peek, spooled
from streamhash.sources.streams import read_exactly
from streamhash.sources.unpacking import PARQUET_MARK, open_text

_USUAL_LABELS = ("label", "labels", "target", "class")
_AMOUNT = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}([,.'\s]\d{3}){1,2})([.,]\d{1,2})?")
_PROSE_LENGTH = 40
_MOSTLY = 0.9  # of a column's cells: if so many are numbers, the others are faults


def _detected_format(source: Source, prose: bool) -> str | None:
    """Whatever could be LibSVM is. With `prose`, whatever is nothing else is plain text."""
    named, head = format_by_name(source.name), b""
    if source.is_pipe or (is_url(source.path) and named is None):
        return None
    with suppress(InputError), open_text(source, Stop()) as text:  # the job will tell the fault
        head = read_exactly(text.stream, 1 << 12)
    if head.startswith(PARQUET_MARK):
        return "parquet"
    if not head.strip() or looks_like_libsvm(head):
        return None
    if LABEL_PREFIX in head[:20] or (prose and named == "text"):
        return "text"
    return None if named == "text" else named


def _is_numeric(values: list[Any], decimal: str) -> bool:
    # A typed file's numbers are numbers, even those that text could not spell.
    texts = (
        "" if each is None else "1" if isinstance(each, float) else str(each) for each in values
    )
    numbers, kinds = read_numbers(Cells.of(texts), decimal)
    counts = np.bincount(kinds[(kinds != OTHER) | np.isnan(numbers)], minlength=4)
    return not counts[PADDED] and bool(counts[NUMBER] >= _MOSTLY * (counts.sum() - counts[ABSENT]))


def _refuse_separators(name: str, column: str, values: list[Any]) -> None:
    """As categories, such numbers would silently lose their order."""
    cells = [value.strip() for value in values if isinstance(value, str) and value.strip()]
    amounts = [cell for cell in cells if _AMOUNT.fullmatch(cell)]
    odd = [cell for cell in amounts if re.search(r"\d\D+\d", cell)]
    if odd and len(amounts) >= _MOSTLY * len(cells):
        raise InputError(
            printable(f"{name}: the numbers of column {column!r}, such as {max(odd, key=len)!r}, ")
            + "have thousands separators or another decimal mark; remove the first, "
            "or see --decimal and --categorical"
        )


def _is_prose(values: list[Any]) -> bool:
    texts = [value for value in values if isinstance(value, str)]
    has_words = sum(len(text) >= _PROSE_LENGTH for text in texts) > len(texts) / 2
    return has_words and len(set(texts)) > len(texts) / 2


def _with_kinds(name: str, reading: Reading, dialect: Dialect, whole_cells: bool) -> Reading:
    """A column's kind is settled here, once, for this file and for all that follow."""
    sample = {column_key(key): values for key, values in dialect.sample.items()}
    taken = {reading.label, reading.id, *reading.ignore, *reading.categorical, ""}
    free = [column for column in dict.fromkeys(dialect.columns) if column not in taken]
    numeric = tuple(
        column
        for column in free
        if not whole_cells and _is_numeric(sample.get(column, []), dialect.decimal)
    )
    categorical = (*reading.categorical, *(column for column in free if column not in numeric))
    if not numeric and not categorical:
        raise InputError(f"{name} has no rows, or no column that is left for features")
    for column in () if whole_cells else categorical[len(reading.categorical) :]:
        _refuse_separators(name, column, sample.get(column, []))
    if prose := [column for column in free if _is_prose(sample.get(column, []))]:
        warn(
            printable(f"each cell of the column {prose[0]!r} is read as one category; ")
            + "if it is text, name it with --text, and otherwise with --categorical or --ignore"
        )
    return replace(reading, numeric=numeric, categorical=categorical)


def _with_usual_columns(
    name: str, reading: Reading, dialect: Dialect, tokens: str | None
) -> Reading:
    named = [
        *reading.text,
        *reading.categorical,
        *reading.ignore,
        *filter(None, [reading.label, reading.id]),
    ]
    require_columns(name, named, dialect.columns)
    free = [column for column in dialect.columns if column not in named]
    if not reading.label and not tokens:
        reading = replace(
            reading, label=next((each for each in _USUAL_LABELS if each in free), None)
        )
    if not reading.text and (reading.tokens or tokens) and "text" in free:
        reading = replace(reading, text=("text",), tokens=reading.tokens or tokens)
    return reading


def _stored_reading(known: Reading, given: Mapping[str, Any]) -> Reading:
    """A store's or a model's own, for files that may be written in another way."""
    ignore = tuple(dict.fromkeys([*known.ignore, *given.get("ignore", ())]))
    reading = replace(known, **{**given, "ignore": ignore, "categorical": known.categorical})
    wants_columns = known.is_libsvm and (
        reading.text or reading.label or reading.format not in (None, "libsvm")
    )
    if (
        reading.features != known.features
        or wants_columns
        or not set(given.get("categorical", ())) <= set(known.categorical)
    ):
        raise UsageError(f"the codes are those of {known}, and that cannot change")
    return reading


def infer_reading(
    sources: Sequence[Source],
    given: Mapping[str, Any],
    known: Reading | None = None,
    tokens: str | None = None,
) -> tuple[Reading, list[Source]]:
    """The reading, and the sources as the job must then be given them.

    `tokens` is for finding duplicates. It replaces the default ones, prose is then taken without
    being told, and a table's numbers are compared as they are written.
    """
    sources = list(sources)
    if known is not None:
        return _stored_reading(known, given), sources
    reading = Reading(**given)
    format_name = reading.format
    if not set(given) - {"id", "encoding"} and reading.id in (None, LINE_ID):
        format_name = _detected_format(sources[0], prose=tokens is not None) or "libsvm"
    if format_name == "libsvm":
        if set(given) - {"format", "id", "encoding"} or reading.id not in (None, LINE_ID):
            raise UsageError(f"LibSVM rows have no columns and no tokens, and no id but {LINE_ID}")
        return reading, sources
    if format_name == "text" or reading.text:
        reading = replace(reading, tokens=reading.tokens or tokens or TRAINING_TOKENS)
    first = sources[0]
    if first.is_pipe:
        first, sources[0] = peek(first, 2 * HEAD_BYTES)
        if first.head.startswith(PARQUET_MARK):  # its index comes last
            cast("io.FileIO", first.rest).close()
            first = sources[0] = spooled(sources[0])
    with open_data_file(first, reading, Stop(), sampled=True) as opened:
        dialect = opened.dialect
    if dialect.format == "text":
        return reading, sources
    if dialect.columns:
        reading = _with_usual_columns(first.name, reading, dialect, tokens)
    if reading.tokens:
        return reading, sources
    return _with_kinds(first.name, reading, dialect, whole_cells=tokens is not None), sources
