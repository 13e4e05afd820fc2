"""Rows in memory as a temporary file, so that they are sampled and read like any other.

A frame that is a stream passes through in bounded memory.
"""

import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.files import temporary_folder
from streamhash.errors import UsageError
from streamhash.features.in_memory import as_rows
from streamhash.formats.arrow.columns import one_array, plain_values
from streamhash.formats.arrow.frames import (
    DATA_NAME,
    arrow_tables,
    is_frame,
    with_index,
    with_time_index,
)
from streamhash.formats.arrow.library import arrow
from streamhash.formats.columns import Request, column_key
from streamhash.formats.labels import named_targets
from streamhash.formats.reading import LIBSVM, Reading, feature_columns
from streamhash.formats.spelling import as_json_value, is_missing
from streamhash.hashing.inputs import as_arrays, as_targets, is_sparse
from streamhash.jobs.paths import are_paths, is_path
from streamhash.rows import Batch
from streamhash.sources.finding import find_sources
from streamhash.sources.source import Source
from streamhash.store.dataset import Dataset

_BATCH_BYTES = 1 << 20  # so that the file can be sampled and read in many parts
_NO_ROW = object()


class Spooled(NamedTuple):
    source: Source
    given: dict[str, Any]  # the reading options, with the label's and the text's columns


def _first(rows: Any) -> tuple[Any, Any]:
    """Return the first of some rows, and the rows with that one still in them."""
    if is_frame(rows) or is_sparse(rows) or not isinstance(rows, Iterable):
        return _NO_ROW, rows
    first = next(others := iter(rows), _NO_ROW)
    is_used_up = others is rows and first is not _NO_ROW
    return first, itertools.chain([first], others) if is_used_up else rows


def as_paths(data: Any, has_labels: bool) -> tuple[Any, list[Any] | None]:
    """Return the data to train on, and a list of its paths or its Dataset unless it is rows."""
    if isinstance(data, str | os.PathLike | Dataset):
        if has_labels:
            raise UsageError(
                "labels= is for rows in memory; files and stores have their own labels"
            )
        return data, [data]
    first, data = _first(data)
    if isinstance(data, Iterator) and is_path(first) and not has_labels:
        data = list(data)
    if (
        isinstance(data, list | tuple)
        and not has_labels
        and (not data or isinstance(first, Dataset))
    ):
        return data, list(data)
    if are_paths(data, "texts" if has_labels else "paths"):
        return data, list(data)
    return data, None


def _as_record(row: Any, text_column: str, number: int) -> Mapping[Any, Any]:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, str | bytes) or is_missing(row):
        return {text_column: "" if is_missing(row) else row}
    raise UsageError(f"row {number} is neither a text nor a mapping, but {type(row).__name__}")


def _write_records(records: Iterable[Mapping[Any, Any]], path: Path) -> None:
    encode = json.JSONEncoder(default=as_json_value).encode
    with path.open("w", encoding="ascii") as file:
        file.writelines(encode(record) + "\n" for record in records)


def _label_list(labels: Any) -> list[Any]:
    if (
        getattr(labels, "ndim", 1) != 1
        or isinstance(labels, str)
        or not isinstance(labels, Iterable)
    ):
        raise UsageError("labels must have a label, or a collection of labels, for each row")
    values = labels.to_pylist() if hasattr(labels, "to_pylist") else labels
    values = values.tolist() if hasattr(values, "tolist") else values
    return [None if is_missing(label) else label for label in values]


def _check_count(rows: int, labels: list[Any] | None) -> None:
    if labels is not None and rows != len(labels):
        raise UsageError(f"there are {rows:,} rows but {len(labels):,} labels")
    if not rows:
        raise UsageError("there are no rows to train on")


def _free_name(name: str, columns: Iterable[Any]) -> str:
    taken = set(map(column_key, columns))
    while column_key(name) in taken:
        name += "_"
    return name


def _label_column(labels: list[Any]) -> Any:
    pa = arrow()
    try:
        return pa.array(labels)
    except (pa.ArrowException, OverflowError):  # they are of several types
        return pa.array([None if label is None else str(label) for label in labels])


def _flat(column: Any) -> Any:
    """Return a column in a form of which a file's batch holds just its own rows' values."""
    pa = arrow()
    column = plain_values(one_array(column))
    return column.cast(pa.large_string()) if column.type == pa.string_view() else column


def _write_frame(frame: Any, labels: list[Any] | None, label: str, path: Path) -> str:
    """Write a frame, with any labels as a further column. Return the name of that."""
    pa, rows, writer = arrow(), 0, None
    label_column = None if labels is None else _label_column(labels)
    with ExitStack() as stack:
        for table in arrow_tables(frame):
            step = max(_BATCH_BYTES * table.num_rows // max(table.nbytes, 1), 1)
            for first in range(0, table.num_rows, step):
                part, names = table.slice(first, step), table.column_names
                columns = list(map(_flat, part.columns))
                rows += part.num_rows
                if label_column is not None:
                    if rows > len(label_column):
                        continue  # the rows are only counted, for the error
                    names.append(label := _free_name(label, names))
                    columns.append(label_column[rows - part.num_rows : rows])
                part = pa.Table.from_arrays(columns, names)
                if writer is None:
                    writer = stack.enter_context(pa.ipc.new_file(str(path), part.schema))
                writer.write_table(part)
    _check_count(rows, labels)
    return label


def _labelled(
    rows: Iterable[Any], labels: list[Any] | None, text: str, label: str
) -> Iterator[Mapping[Any, Any]]:
    count = 0
    for count, row in enumerate(rows, 1):
        record = _as_record(row, text, count - 1)
        if labels is None:
            yield record
        elif count <= len(labels):
            yield {**record, label: labels[count - 1]}
    _check_count(count, labels)


def _id_rows(rows: Any, labels: list[Any] | None) -> Batch:
    indptr, ids, values = as_arrays(rows, with_values=True)
    if labels is None and isinstance(rows, Batch):
        return rows
    if labels is None:
        raise UsageError("these rows have no column of labels; pass them as labels=")
    _check_count(len(indptr) - 1, labels)
    sets = [each if isinstance(each, list | tuple | set) else [each] for each in labels]
    if any(isinstance(label, str) for row in sets for label in row):
        names = [[str(label) for label in row if label is not None] for row in sets]
        return Batch(indptr, ids, values, named_targets(names, are_names=True))
    return Batch(indptr, ids, values, as_targets([np.nan if x is None else x for x in labels]))


def spooled_rows(
    data: Any, labels: Any, given: Mapping[str, Any], known: Reading | None, stack: ExitStack
) -> Spooled | Batch:
    """Write a frame, texts or mappings to a file that lasts as long as the stack.

    A sparse matrix and sets of ids have no columns to infer, and are returned as a batch.
    """
    given, known = dict(given), known or LIBSVM
    labels = None if labels is None else _label_list(labels)
    if labels is not None and "label" in given:
        raise UsageError("pass either labels=, or the name of their column as label=")
    data = data.to_pylist() if hasattr(data, "to_pylist") and not is_frame(data) else data
    first, data = _first(as_rows(data, known))
    is_text = isinstance(first, str | bytes) or is_missing(first)
    if not (is_frame(data) or is_text or isinstance(first, Mapping)):
        return _id_rows(data, labels)
    if is_text:
        given.setdefault("text", known.text[:1] or ("text",))
    label, path = known.label or "label", stack.enter_context(temporary_folder()) / "data"
    if is_frame(data):
        wanted = None if known is LIBSVM else [*feature_columns(known), *known.role_columns]
        label = _write_frame(with_time_index(data, wanted), labels, label, path)
    else:
        label = _free_name(label, () if is_text else first)
        _write_records(_labelled(data, labels, given.get("text", ("text",))[0], label), path)
    if labels is not None:
        given["label"] = label
        if any(isinstance(each, str) for each in labels):
            given.setdefault("named_labels", True)
    given["format"] = "arrow" if is_frame(data) else "jsonl"
    return Spooled(replace(find_sources(path)[0], name=DATA_NAME), given)


def _with_exact_bytes(record: Mapping[Any, Any], texts: Sequence[str]) -> Mapping[Any, Any]:
    """Spell a record's binary values in hexadecimal, as JSON has no bytes and text is trimmed."""
    return {
        key: value.hex() if isinstance(value, bytes) and key not in texts else value
        for key, value in record.items()
    }


def _write_stream(tables: Iterator[Any], path: Path) -> bool:
    """Write tables with their types as they are, and tell whether there was a row."""
    first = next(tables)
    with arrow("pyarrow.ipc").new_stream(str(path), first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
    return bool(first.num_rows)


def spooled_records(
    data: Any,
    texts: Sequence[str],
    stack: ExitStack,
    *,
    is_copied: bool,
    wanted: Sequence[str] = (),
    compares: bool = False,
) -> Path | None:
    """Write records to a file that lasts as long as the stack. Without any, return None.

    A bare string is the first of the `texts`. Of a frame only the `wanted` columns go, or else all,
    and its index too if it `is_copied`. A job that `compares` records tells any two bytes apart.
    """
    folder = stack.enter_context(temporary_folder())
    if is_frame(data):
        path = folder / "data.arrow"
        tables = arrow_tables(data, Request(tuple(wanted)) if wanted else None)
        if is_copied:
            tables = with_index(tables, data)
        return path if _write_stream(tables, path) else None
    if hasattr(data, "to_pylist"):  # an Arrow array
        data = data.to_pylist()
    if not isinstance(data, Iterable) or isinstance(data, Mapping | bytes):
        raise UsageError(
            f"the data must be files, texts, mappings or a data frame, not {type(data).__name__}"
        )
    texts = texts or ["text"]
    records = (_as_record(row, texts[0], number) for number, row in enumerate(data))
    if compares:
        records = (_with_exact_bytes(record, texts) for record in records)
    _write_records(records, path := folder / "data.jsonl")
    return path if path.stat().st_size else None
