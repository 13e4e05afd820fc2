"""From the given options and the first file's format to a job's reading."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

from streamhash._support.files import is_url
from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.features.inference.columns import (
    Purpose,
    asks_for_plan,
    reading_of_columns,
    with_keys,
)
from streamhash.features.inference.known import as_documents, check_files, continued_reading
from streamhash.features.sample import SAMPLE_BYTES, Sample, sample_blocks
from streamhash.formats import vw
from streamhash.formats.characters import BYTE_ORDER_MARK
from streamhash.formats.detection import format_by_name, format_without_flags
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LINE_ID, PLAN_OPTIONS, TRAINING_TOKENS, Reading
from streamhash.sources.source import Source
from streamhash.sources.streams import read_exactly
from streamhash.sources.unpacking import open_text

_PLAN_BYTES = 24 << 20  # from which a plan is made, and its crosses are chosen
_MEMORY_PER_BYTE = 32  # of that sample, as cells, values and trials
_MOST_BLANK_BYTES = 1024  # of an empty file, which may be compressed
# These say nothing of a file's format.
_FILE_OPTIONS = {"id", "encoding", "named_labels", "day_first"}


class Inferred(NamedTuple):
    reading: Reading
    sources: list[Source]  # as the job must be given them, since a pipe may have been sampled
    day_first: Mapping[str, bool] = {}  # by the source's name, where that has been found
    sample: Sample | None = None  # from which a new plan was made


def _is_blank(source: Source) -> bool:
    if source.is_pipe or source.size is None or source.size > _MOST_BLANK_BYTES:
        return False
    with suppress(InputError), open_text(source, Stop()) as text:  # the job will tell the fault
        head = read_exactly(text.stream, _MOST_BLANK_BYTES)
        return len(head) < _MOST_BLANK_BYTES and not head.removeprefix(BYTE_ORDER_MARK).strip()
    return False


def _detected_format(source: Source, prose: bool) -> str:
    head = b""
    if source.is_pipe or (is_url(source.path) and format_by_name(source.name) is None):
        return "libsvm"
    with suppress(InputError), open_text(source, Stop()) as text:  # the job will tell the fault
        head = read_exactly(text.stream, 1 << 14)
    return format_without_flags(source.name, head, prose)


def _as_vw(source: Source, reading: Reading, dialect: Dialect) -> Reading:
    if (
        reading.text
        or reading.tokens
        or reading.categorical
        or reading.ignore
        or reading.label not in (None, vw.LABEL)
    ):
        raise UsageError(
            f"{source.name} is for Vowpal Wabbit, so it has no columns to name but --id tag"
        )
    return replace(
        reading, label=vw.LABEL, id=reading.id or (vw.TAG if vw.TAG in dialect.columns else None)
    )


def infer_reading(
    sources: Sequence[Source],
    given: Mapping[str, Any],
    known: Reading | None,
    purpose: Purpose,
    max_line_bytes: int,
) -> Inferred:
    """Infer the reading from the `given` options and a sample, unless a store's is `known`."""
    if known is None:
        # An empty file shows no format, and Spark's first one often is empty.
        blank = list(takewhile(_is_blank, sources[:-1]))
        others = list(sources[len(blank) :])
        reading, others, sample = _new_reading(others, given, purpose, max_line_bytes)
        sources = [*blank, *others]
    else:
        reading, sample = continued_reading(known, given), None
    if not (reading.plan and reading.is_table):
        return Inferred(reading, list(sources))
    if known is None and len(sources) == 1:
        return Inferred(reading, list(sources), {}, sample)
    orders, sources = check_files(
        list(sources), reading, max_line_bytes, known is not None, purpose.knows
    )
    return Inferred(reading, sources, orders, sample)


def _new_reading(
    sources: list[Source], given: Mapping[str, Any], purpose: Purpose, max_line_bytes: int
) -> tuple[Reading, list[Source], Sample | None]:
    reading = Reading(**{name: each for name, each in given.items() if name not in PLAN_OPTIONS})
    first, tokens = sources[0], purpose.tokens
    named = {name for name, value in given.items() if value not in ((), {}, "plain")}
    named -= {"time"} if given.get("time") is False else set()
    format_name = reading.format or ("vw" if format_by_name(first.name) == "vw" else None)
    if not named - _FILE_OPTIONS - {*PLAN_OPTIONS} and reading.id in (None, LINE_ID):
        format_name = _detected_format(first, prose=tokens is not None)
        format_name = None if first.is_pipe and named & {*PLAN_OPTIONS} else format_name
    if format_name == "libsvm":
        if named - {"format", "id", "encoding"} or reading.id not in (None, LINE_ID):
            raise UsageError(f"LibSVM rows have no columns and no tokens, and no id but {LINE_ID}")
        return reading, sources, None
    if format_name in ("files", "text", "vw") and reading.role_columns:
        raise UsageError(
            f"{first.name} has no column {reading.role_columns[0]!r}, as it is no table"
        )
    if format_name in ("files", "text", "vw") and named & {*PLAN_OPTIONS}:
        raise UsageError(
            f"{first.name} is no table, so it takes no --features, --column or --cross"
        )
    if format_name == "files":
        return with_keys(as_documents(reading, tokens), []), sources, None
    if format_name == "text" or reading.text:
        reading = replace(reading, tokens=reading.tokens or tokens or TRAINING_TOKENS)
    elif format_name == "vw":
        reading = replace(reading, format="vw")
    may_plan = (
        asks_for_plan(given, purpose) and not reading.text and format_name not in ("text", "vw")
    )
    affordable = min((purpose.memory or sys.maxsize) // _MEMORY_PER_BYTE, _PLAN_BYTES)
    size = max(affordable, SAMPLE_BYTES) if may_plan else SAMPLE_BYTES
    sampled, sources = sample_blocks(sources, reading, size, max_line_bytes)
    dialect = sampled.blocks[0][0]
    if dialect.format == "text":
        return with_keys(reading, []), sources, None
    if dialect.format == "vw":
        return _as_vw(first, with_keys(reading, []), dialect), sources, None
    reading, sample = reading_of_columns(first.name, reading, sampled, given, purpose)
    return reading, sources, sample
