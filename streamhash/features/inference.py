"""Inferring how a job reads its files, from the options that were given and from a sample."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.display import printable
from streamhash._support.files import is_url
from streamhash._support.jit.compiler import Array
from streamhash._support.threads import Stop
from streamhash.errors import InputError, UsageError
from streamhash.features.sample import Sample, SampledBlocks, sample_blocks
from streamhash.features.values import MISSING, NUMBER, OTHER, PADDED, distinct_texts, read_numbers
from streamhash.formats import vw
from streamhash.formats.arrow.columns import is_amount, is_chat, leaves_of
from streamhash.formats.cells import LIST, Cells, decoded
from streamhash.formats.columns import (
    Request,
    column_key,
    enclosing_keys,
    listed,
    repeated_keys,
    require_columns,
)
from streamhash.formats.detection import format_by_name, format_without_flags
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LIBSVM, LINE_ID, TRAINING_TOKENS, Reading
from streamhash.formats.spelling import Chat
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Source
from streamhash.sources.streams import read_exactly
from streamhash.sources.unpacking import open_text

_SAMPLE_BYTES = 2 << 20
_HEAD_ROWS = 2000
_USUAL_LABELS = ("label", "labels", "target", "class")
_AMOUNT = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}([,.'\s]\d{3}){1,2})([.,]\d{1,2})?")
_PROSE_LENGTH = 40
_MOSTLY = 0.9  # of a column's cells: if so many are numbers, the others are faults
_FEW_CLASSES, _ROWS_PER_CLASS = 20, 10
_FILE_OPTIONS = {"id", "encoding", "named_labels"}  # that say nothing of a file's format


def _detected_format(source: Source, prose: bool) -> str:
    head = b""
    if source.is_pipe or (is_url(source.path) and format_by_name(source.name) is None):
        return "libsvm"
    with suppress(InputError), open_text(source, Stop()) as text:  # the job will tell the fault
        head = read_exactly(text.stream, 1 << 14)
    return format_without_flags(source.name, head, prose)


def _are_numeric(kinds: Array) -> Array:
    numbers, others = (np.count_nonzero(kinds == kind, axis=0) for kind in (NUMBER, OTHER))
    return np.asarray(~(kinds == PADDED).any(axis=0) & (numbers >= _MOSTLY * (numbers + others)))


def _refuse_separators(name: str, column: str, cells: Cells) -> None:
    """As categories, such numbers would silently lose their order."""
    texts = [
        text
        for row in range(min(len(cells.starts), _HEAD_ROWS))
        if (text := decoded(cells.raw(row)).strip())
    ]
    amounts = [text for text in texts if _AMOUNT.fullmatch(text)]
    odd = [text for text in amounts if re.search(r"\d\D+\d", text)]
    if odd and len(amounts) >= _MOSTLY * len(texts):
        raise InputError(
            printable(f"{name}: the numbers of column {column!r}, such as {max(odd, key=len)!r}, ")
            + "have thousands separators or another decimal mark; remove the first, "
            "or see --decimal and --categorical"
        )


def _warn_of_prose(sample: Sample, columns: list[str]) -> None:
    cells, places = sample.cells, sample.places(columns)
    sizes = (cells.stops - cells.starts)[:, places] * (cells.forms[:, places] != LIST)
    for number in np.flatnonzero(2 * np.count_nonzero(sizes >= _PROSE_LENGTH, axis=0) > len(sizes)):
        if 2 * len(distinct_texts(cells.column(places[number]))[0]) > len(sizes):
            warn(
                printable(f"each cell of the column {columns[number]!r} is read as one category; ")
                + "if it is text, name it with --text, and otherwise with --categorical or --ignore"
            )
            return


def _with_kinds(
    name: str, reading: Reading, sample: Sample, free: list[str], dialect: Dialect
) -> Reading:
    """Tell the numeric columns from the others, once, for this file and for all that follow."""
    places = sample.places(free)
    kinds = read_numbers(sample.cells, places, sample.decimal)[1]
    is_numeric, is_open = (
        _are_numeric(kinds) & _are_numeric(kinds[:_HEAD_ROWS]),
        (kinds == MISSING).all(axis=0),
    )
    types = {
        column_key(column): kind for column, (_, kind) in leaves_of(dialect.schema or []).items()
    }
    constants = {column_key(column) for column, _ in dialect.constants}
    for number, column in enumerate(free):
        if column in constants or (column in types and str(types[column]) != "null"):
            is_numeric[number], is_open[number] = (
                column in types and is_amount(types[column]),
                False,
            )
    others = [column for column, numeric in zip(free, is_numeric, strict=True) if not numeric]
    last_bytes = sample.cells.data[sample.cells.stops[:_HEAD_ROWS, places] - 1]
    end_in_digits = np.isin(last_bytes, list(b"0123456789")) | (kinds[:_HEAD_ROWS] == MISSING)
    suspects = ~is_numeric & end_in_digits.all(axis=0) & (kinds == OTHER).any(axis=0)
    for column, place in itertools.compress(zip(free, places, strict=True), suspects):
        _refuse_separators(name, column, sample.cells.column(place))
    _warn_of_prose(sample, others)
    return replace(
        reading,
        numeric=tuple(itertools.compress(free, is_numeric)),
        categorical=(*reading.categorical, *others),
        open=tuple(itertools.compress(free, is_open)),
    )


def _with_label_spelling(reading: Reading, sample: Sample) -> Reading:
    """Take the labels for names if reading them as numbers, or as missing, would merge classes."""
    texts = distinct_texts(sample.cells.column(sample.places([str(reading.label)])[0]))[0]
    spellings = defaultdict[str, list[str]](list)
    for text in texts:
        if re.fullmatch(r"\d+[.,]\d*[1-9]\d*", text):
            spellings[text.rstrip("0")].append(text)
    merged = next((each for each in spellings.values() if len(each) > 1), None)
    codes = [text for text in texts if text not in ("NA", "")]
    if merged and len(texts) <= max(_FEW_CLASSES, len(sample.cells.starts) // _ROWS_PER_CLASS):
        why = f"so {merged[0]!r} and {merged[1]!r} stay apart"
    elif (
        "NA" in texts
        and all(re.fullmatch("[A-Z]{2,5}", code) for code in codes)
        and 2 in map(len, codes)
        and not {"NO", "OK"} & set(codes[:2] if len(codes) <= 2 else ())
    ):
        why = "so 'NA' is a class"
    else:
        if merged:
            note(
                f"the labels {merged[0]!r} and {merged[1]!r} are one number; if they are two "
                "classes, pass --named-labels"
            )
        return reading
    note(f"the labels are names, {why}; if not, pass --no-named-labels")
    return replace(reading, named_labels=True)


def _with_keys(reading: Reading, columns: Sequence[str]) -> Reading:
    """Name columns by their keys, unless only the exact name tells two of them apart."""
    twins = set(repeated_keys(columns))

    def stored(name: str) -> str:
        return name if column_key(name) in twins and name in columns else column_key(name)

    lists: dict[str, Any] = {
        field: tuple(dict.fromkeys(map(stored, getattr(reading, field))))
        for field in ("text", "categorical", "ignore")
    }
    return replace(
        reading,
        label=reading.label and stored(reading.label),
        id=reading.id and stored(reading.id),
        **lists,
    )


def _free_columns(reading: Reading, columns: Sequence[str]) -> list[str]:
    """Return the keys of the columns of which nothing has been said."""
    ignored = Request((), unused=frozenset(map(column_key, reading.ignore)))
    taken = {*map(column_key, [*reading.text, *reading.categorical, *reading.unused]), ""}
    return [
        key
        for key in dict.fromkeys(map(column_key, columns))
        if key not in taken and not ignored.is_unused(key)
    ]


def _with_usual_columns(
    name: str, reading: Reading, columns: list[str], chats: list[str], tokens: str | None
) -> Reading:
    named = [*reading.text, *reading.categorical, *filter(None, [reading.label, reading.id])]
    require_columns(name, [each for each in named if each != LINE_ID], columns)
    require_columns(
        name,
        reading.ignore,
        [key for column in columns for key in enclosing_keys(column)] if reading.ignore else [],
    )
    reading = _with_keys(reading, columns)
    free = _free_columns(reading, columns)
    if not reading.label and not tokens:
        reading = replace(
            reading, label=next((each for each in _USUAL_LABELS if each in free), None)
        )
    texts = (
        ["text"]
        if "text" in free and (reading.tokens or tokens)
        else [each for each in chats if each in free]
    )
    if texts and not reading.text:
        if texts != ["text"]:
            note(
                f"each row is the conversation in {listed(texts)}; if not, see --text and --ignore"
            )
        reading = replace(
            reading, text=tuple(texts), tokens=reading.tokens or tokens or TRAINING_TOKENS
        )
    return reading


def _stored_reading(known: Reading, given: Mapping[str, Any]) -> Reading:
    """Return a store's or a model's own reading, for files that may be written in another way."""
    ignore = tuple(dict.fromkeys([*known.ignore, *map(column_key, given.get("ignore", ()))]))
    reading = replace(known, **{**given, "ignore": ignore, "categorical": known.categorical})
    if known.format == "files" != reading.format:  # those columns came from the files' paths
        reading = replace(
            reading,
            **{name: given.get(name, vars(LIBSVM)[name]) for name in ("text", "label", "id")},
        )
    elif reading.format == "files" != known.format:
        reading = _as_documents(
            replace(reading, label=given.get("label"), id=given.get("id")), None
        )
    wants_columns = known.is_libsvm and (
        reading.text or reading.label or reading.format not in (None, "libsvm")
    )
    if (
        reading.features != known.features
        or wants_columns
        or not set(map(column_key, given.get("categorical", ()))) <= set(known.categorical)
    ):
        raise UsageError(f"the codes are those of {known}, and that cannot change")
    return reading


def _as_documents(reading: Reading, tokens: str | None) -> Reading:
    label = reading.label or (None if tokens else "folder")
    return replace(
        reading,
        text=("text",),
        tokens=reading.tokens or tokens or TRAINING_TOKENS,
        label=label,
        id=reading.id or "path",
    )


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


def _from_sample(
    name: str, reading: Reading, sampled: SampledBlocks, tokens: str | None
) -> Reading:
    dialect, values = sampled.blocks[0][0], sampled.first_values()
    types = {column: kind for column, (_, kind) in leaves_of(dialect.schema or []).items()}
    chats = [
        column_key(column)
        for column, value in values.items()
        if isinstance(value, Chat) or (column in types and is_chat(types[column]))
    ]
    if values:
        reading = _with_usual_columns(name, reading, list(values), chats, tokens)
    free = [] if reading.tokens else _free_columns(reading, list(values))
    if not reading.tokens and not free and not reading.categorical:
        raise InputError(f"{name} has no rows, or no column that is left for features")
    if twins := [
        key
        for key in repeated_keys(dialect.columns)
        if key in free and (types or sampled.has_twins(key))
    ]:
        raise InputError(
            printable(f"{name}: two columns are called {twins[0]!r}; --ignore leaves out both")
        )
    label = [reading.label] if reading.label and values else []
    amounts = frozenset(
        column_key(column) for column in values if column not in types or is_amount(types[column])
    )
    sample = sampled.parse(Request((*free, *label), amounts.intersection(free), frozenset(label)))
    if label and reading.named_labels is None:
        reading = _with_label_spelling(reading, sample)
    if reading.tokens:
        return reading
    if tokens:
        _warn_of_prose(sample, free)
        return replace(reading, categorical=(*reading.categorical, *free))
    return _with_kinds(name, reading, sample, free, dialect)


def infer_reading(
    sources: Sequence[Source],
    given: Mapping[str, Any],
    known: Reading | None = None,
    tokens: str | None = None,
    max_line_bytes: int = MAX_LINE_BYTES,
) -> tuple[Reading, list[Source]]:
    """Return the reading, and the sources as the job must then be given them.

    `tokens` is for finding duplicates. It replaces the default ones, prose is then taken without
    being told, and a table's numbers are compared as they are written.
    """
    if known is not None:
        return _stored_reading(known, given), list(sources)
    reading, first = Reading(**given), sources[0]
    format_name = reading.format or ("vw" if format_by_name(first.name) == "vw" else None)
    if not set(given) - _FILE_OPTIONS and reading.id in (None, LINE_ID):
        format_name = _detected_format(first, prose=tokens is not None)
    if format_name == "libsvm":
        if set(given) - {"format", "id", "encoding"} or reading.id not in (None, LINE_ID):
            raise UsageError(f"LibSVM rows have no columns and no tokens, and no id but {LINE_ID}")
        return reading, list(sources)
    if format_name == "files":
        return _with_keys(_as_documents(reading, tokens), []), list(sources)
    if format_name == "text" or reading.text:
        reading = replace(reading, tokens=reading.tokens or tokens or TRAINING_TOKENS)
    elif format_name == "vw":
        reading = replace(reading, format="vw")
    sampled, sources = sample_blocks(sources, reading, _SAMPLE_BYTES, max_line_bytes)
    dialect = sampled.blocks[0][0]
    if dialect.format == "text":
        return _with_keys(reading, []), sources
    if dialect.format == "vw":
        return _as_vw(first, _with_keys(reading, []), dialect), sources
    return _from_sample(first.name, reading, sampled, tokens), sources
