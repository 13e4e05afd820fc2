"""From the given options and the first file's format to a job's reading."""

import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from streamhash._support.checks import warn
from streamhash._support.files import is_url
from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.features.inference.columns import (
    Purpose,
    asks_for_plan,
    reading_of_columns,
    with_keys,
)
from streamhash.features.inference.known import (
    as_documents,
    check_files,
    continued_reading,
    features_present,
)
from streamhash.features.labels import with_text_labels
from streamhash.features.planned.drift import Monitor
from streamhash.features.sample import (
    SAMPLE_BYTES,
    Sample,
    SampledBlocks,
    readable_again,
    sample_blocks,
)
from streamhash.formats import vw
from streamhash.formats.characters import BYTE_ORDER_MARK
from streamhash.formats.column_checks import telling_guesses
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.data_file import HEAD_BYTES, open_data_file
from streamhash.formats.detection import format_by_name, format_without_flags
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import (
    LINE_ID,
    PLAN_OPTIONS,
    REVISION,
    TRAINING_TOKENS,
    Reading,
    feature_columns,
)
from streamhash.sources.source import Source, read_exactly
from streamhash.sources.unpacking import open_text

_PLAN_BYTES = 24 << 20  # from which a plan is made, and its crosses are chosen
_MEMORY_PER_BYTE = 32  # of that sample, as cells, values and trials
_MOST_BLANK_BYTES = 1024  # of an empty file, which may be compressed
_RECORD_FORMATS = ("jsonl", "csv", "tsv", "parquet", "arrow")
# These say nothing of a file's format.
_FILE_OPTIONS = {"id", "encoding", "named_labels", "day_first", "totals"}


class Inferred(NamedTuple):
    reading: Reading
    sources: list[Source]  # as the job must be given them, since a pipe may have been sampled
    day_first: Mapping[str, bool] = {}  # by the source's name, where that has been found
    sample: Sample | None = None  # from which a new plan was made
    may_lack: frozenset[str] = frozenset()  # the features that some of several files have


def _is_blank(source: Source) -> bool:
    if source.is_pipe or source.size is None or source.size > _MOST_BLANK_BYTES:
        return False
    with suppress(InputError), open_text(source, Stop()) as text:  # the job will tell the fault
        head = read_exactly(text.stream, _MOST_BLANK_BYTES)
        return len(head) < _MOST_BLANK_BYTES and not head.removeprefix(BYTE_ORDER_MARK).strip()
    return False


def _detected_format(source: Source, prose: bool) -> str:
    head = b""
    if source.open_copy:
        return "parquet"
    if source.is_pipe or (is_url(source.path) and format_by_name(source.name) is None):
        return "libsvm"
    with suppress(InputError), open_text(source, Stop()) as text:  # the job will tell the fault
        if text.sheet:
            return "csv"
        head = read_exactly(text.stream, 1 << 14)
    return format_without_flags(source.name, head, prose)


def _refuse_documents(sources: Sequence[Source]) -> None:
    """Refuse folders of prose, which would else be taken for LibSVM and fail at the first word."""
    folders = {PurePosixPath(each.path).parent for each in sources}
    if len(folders) < 2 or len(sources) < 2 * len(folders) or sources[0].is_pipe:
        return
    with open_text(sources[0], Stop()) as text:
        words = read_exactly(text.stream, 1000).split()
    if words and not words[0].startswith(b"#") and re.search(rb"[^\d.,:eE+-]", words[0]):
        raise InputError(
            f"{sources[0].name} and the other files look like documents in a folder for each "
            "class; read them with --format files"
        )


def _warn_of_shards(sources: Sequence[Source]) -> None:
    """Warn where files that are named like many records are each taken for one document."""
    names = (each.name for each in sources if not each.name.endswith(".json"))
    if name := next((each for each in names if format_by_name(each) in _RECORD_FORMATS), None):
        warn(
            f"--format files makes one document of each file, but {name} is named like a file of "
            "many records; leave out the flag to read those"
        )


def _with_usual_text(reading: Reading, source: Source, limit: int) -> tuple[Reading, Source]:
    """Read a column called text where the model's or the store's own texts were plain lines."""
    spare, source = readable_again(source, HEAD_BYTES)
    with (
        suppress(InputError),
        open_data_file(spare, reading, Stop(), max_line_bytes=limit) as opened,
    ):
        if places_of(["text"], opened.dialect.columns) != [ABSENT]:
            reading = replace(reading, text=("text",))
    return reading, source


def _with_tags(reading: Reading, source: Source) -> tuple[Reading, Source]:
    """Name rows by their tags if Vowpal Wabbit's rows have them, though the model's had none."""
    spare, source = readable_again(source, 1 << 16)
    with suppress(InputError), open_text(spare, Stop()) as text:  # the job will tell the fault
        if vw.TAG in vw.vw_columns(read_exactly(text.stream, 1 << 16)):
            reading = replace(reading, id=vw.TAG)
    return reading, source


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
        if reading.format == "vw" and not reading.id and purpose.for_queries:
            reading, first = _with_tags(reading, sources[0])
            sources = [first, *sources[1:]]
        elif reading.tokens and not reading.text and purpose.for_queries:
            reading, first = _with_usual_text(reading, sources[0], max_line_bytes)
            sources = [first, *sources[1:]]
    may_lack = frozenset[str]()
    if len(sources) > 1 and reading.is_table and reading.header is not False:
        features = frozenset(feature_columns(reading))
        may_lack = features if known is None else features_present(sources, reading, max_line_bytes)
    if not (reading.plan and reading.is_table):
        return Inferred(reading, list(sources), may_lack=may_lack)
    if known is None and len(sources) == 1:
        return Inferred(reading, list(sources), {}, sample)
    monitor = None if known is None else purpose.monitor or Monitor()
    orders, sources = check_files(list(sources), reading, max_line_bytes, monitor)
    return Inferred(reading, sources, orders, sample, may_lack)


def plan_sample_bytes(memory: int | None) -> int:
    affordable = min((memory or sys.maxsize) // _MEMORY_PER_BYTE, _PLAN_BYTES)
    return max(affordable, SAMPLE_BYTES)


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
        if not reading.format:
            _refuse_documents(sources)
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
        _warn_of_shards(sources)
        return with_keys(as_documents(reading, tokens), []), sources, None
    if format_name == "text" or reading.text:
        reading = replace(reading, tokens=reading.tokens or tokens or TRAINING_TOKENS)
    elif format_name == "vw":
        reading = replace(reading, format="vw")
    may_plan = (
        asks_for_plan(given, purpose) and not reading.text and format_name not in ("text", "vw")
    )
    size = plan_sample_bytes(purpose.memory) if may_plan else SAMPLE_BYTES
    newest = replace(reading, revision=REVISION)
    sampled, sources = sample_blocks(sources, newest, size, max_line_bytes, purpose.threads)
    dialect = sampled.blocks[0][0]
    if dialect.format == "text":
        return with_text_labels(with_keys(reading, []), sampled), sources, None
    if dialect.format == "vw":
        return _as_vw(first, with_keys(reading, []), dialect), sources, None
    with telling_guesses(first.name, dialect):
        reading, sample = reading_of_columns(sources, newest, sampled, given, purpose)
    return replace(reading, revision=_revision(reading, sampled, purpose)), sources, sample


def _revision(reading: Reading, sampled: SampledBlocks, purpose: Purpose) -> int | None:
    """Return the oldest revision that will do, so that a store or a model keeps an older format."""
    if "list" in reading.kinds.values():
        return 3
    if reading.is_table and not reading.plan and sampled.least_revision == 3:
        return 3
    if purpose.plans == "always" or purpose.tokens or reading.plan or sampled.least_revision > 1:
        return 2
    return None
