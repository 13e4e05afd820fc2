"""Texts, mappings and data frames as a temporary file, so that they go the way of any other."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash.errors import UsageError
from streamhash.features.in_memory import arrow_tables, is_frame
from streamhash.formats.arrow.library import arrow
from streamhash.formats.columns import Request
from streamhash.formats.detection import format_by_name
from streamhash.jobs.spooling import as_record, write_records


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


def written(data: Any, folder: Path, texts: Sequence[str], wanted: Collection[str]) -> Path | None:
    """Write rows to a file in the folder, and return its path, or None if there are no rows.

    A bare string is the first of the `texts`. Of a frame only the `wanted` columns go, or else all.
    """
    if is_frame(data):
        table = arrow().concat_tables(
            arrow_tables(data, Request(tuple(wanted)) if wanted else None)
        )
        with arrow("pyarrow.ipc").new_stream(
            str(path := folder / "data.arrow"), table.schema
        ) as writer:
            writer.write_table(table)
        return path if len(table) else None
    if hasattr(data, "to_pylist"):  # an Arrow array
        data = data.to_pylist()
    if not isinstance(data, Iterable) or isinstance(data, Mapping | bytes):
        raise UsageError(
            f"the data must be files, texts, mappings or a data frame, not {type(data).__name__}"
        )
    column, path = texts[0] if texts else "text", folder / "data.jsonl"
    write_records((as_record(row, column, number) for number, row in enumerate(data)), path)
    return path if path.stat().st_size else None
