"""Texts, mappings and data frames as a temporary file, so that they go the way of any other."""

import json
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash.errors import UsageError
from streamhash.features.in_memory import arrow_table
from streamhash.formats.arrow.library import arrow
from streamhash.formats.cells import decoded
from streamhash.formats.columns import Request
from streamhash.formats.detection import format_by_name
from streamhash.formats.spelling import is_missing


def are_files(data: object) -> bool:
    """Tell whether `data` is a path or a list of them. Strings are paths only if all name files."""
    if not isinstance(data, list | tuple):
        return isinstance(data, str | os.PathLike)
    if all(map(_names_a_file, data)):
        return bool(data)
    if all(isinstance(each, str) and " " not in each and format_by_name(each) for each in data):
        absent = next(each for each in data if not _names_a_file(each))
        warn(printable(f"there is no file {absent!r}, so the strings are taken for texts"))
    return False


def _names_a_file(value: object) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.exists(value))  # noqa: PTH110


def _table(frame: Any, wanted: Collection[str]) -> Any:
    """Convert a frame, or only its `wanted` columns if there are any."""
    if wanted:
        return arrow_table(frame, Request(tuple(wanted)))
    if hasattr(frame, "column_names"):
        return frame
    names = frame.collect_schema().names() if hasattr(frame, "collect_schema") else frame.columns
    return arrow_table(frame, Request(tuple(map(str, names))))


def _record(row: Any, name: str, number: int) -> Mapping[Any, Any]:
    if isinstance(row, Mapping):
        return row
    if isinstance(row, str | bytes) or is_missing(row):
        return {
            name: row if isinstance(row, str) else decoded(row) if isinstance(row, bytes) else ""
        }
    raise UsageError(f"row {number} is neither a text nor a mapping, but {type(row).__name__}")


def written(data: Any, folder: Path, texts: Sequence[str], wanted: Collection[str]) -> Path | None:
    """Write rows to a file in the folder, and return its path, or None if there are no rows."""
    if hasattr(data, "collect_schema") or hasattr(data, "columns"):
        try:
            table = _table(data, wanted)
        except arrow().ArrowException as error:
            raise UsageError(f"the rows are no table: {error}") from error
        with arrow("pyarrow.ipc").new_stream(
            str(path := folder / "data.arrow"), table.schema
        ) as writer:
            writer.write_table(table)
        return path if len(table) else None
    if hasattr(data, "to_pylist"):  # an Arrow array
        data = data.to_pylist()
    if not isinstance(data, Iterable) or isinstance(data, Mapping | bytes):
        raise UsageError(
            f"dedupe takes files, texts, mappings or a data frame, not {type(data).__name__}"
        )
    with (path := folder / "data.jsonl").open("w", encoding="ascii") as file:
        for number, row in enumerate(data):
            print(
                json.dumps(_record(row, texts[0] if texts else "text", number), default=str),
                file=file,
            )
    return path if path.stat().st_size else None
