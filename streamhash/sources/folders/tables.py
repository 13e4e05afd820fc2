"""Finding the tables among a listing's files, and putting their live files in their place."""

import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from streamhash._support.checks import note, warn
from streamhash._support.display import counted
from streamhash._support.files import display_name
from streamhash._support.remote import family_of
from streamhash.errors import InputError
from streamhash.sources.folders.contents import Contents
from streamhash.sources.folders.delta import delta_files
from streamhash.sources.folders.iceberg import METADATA, iceberg_files
from streamhash.sources.listing import list_files
from streamhash.sources.names import DELTA_LOG, SAVED_STATE, is_data, natural_order
from streamhash.sources.source import Source

TABLE_FORMATS: dict[str | None, str] = {
    "delta": f"Delta Lake's {DELTA_LOG} folder",
    "iceberg": "Iceberg's metadata folder",
}
_DATA_SUFFIXES = (".parquet", ".arrow")


def _saved_shards(folder: Contents) -> list[Source]:
    """Return the shards of a data set that Hugging Face saved. Earlier saves leave others."""
    try:
        names = [each["filename"] for each in json.loads(folder.read(SAVED_STATE))["_data_files"]]
    except (LookupError, TypeError, ValueError):  # it is some other file of that name
        return [each for path, each in folder.files.items() if is_data(path, folder.files)]
    return [folder.source(name) for name in names]


class _Kind(NamedTuple):
    format: str
    title: str
    mark: re.Pattern[str]  # of a file that shows the table's root
    live_files: Callable[[Contents], list[Source]]


_KINDS = [
    _Kind("delta", "a Delta table", re.compile(rf"(.*?/){DELTA_LOG}/.+"), delta_files),
    _Kind("iceberg", "an Iceberg table", re.compile(rf"(.*/){METADATA.pattern}"), iceberg_files),
    _Kind(
        "saved", "a saved data set", re.compile(rf"(.*/){re.escape(SAVED_STATE)}"), _saved_shards
    ),
]


def live_files(found: Sequence[Source], wanted_format: str | None) -> list[Source]:
    """Return a listing in which each table has just the files that its log lists."""
    kinds = defaultdict[str, list[_Kind]](list)  # by root
    for kind in _KINDS:
        if kind.format != "saved" or len(found) > 1:  # or else that file itself was named
            marks = filter(None, (kind.mark.fullmatch(source.path) for source in found))
            for root in {mark[1] for mark in marks}:
                kinds[root].append(kind)
    roots = sorted(kinds, key=len, reverse=True)
    groups = defaultdict[str, list[Source]](list)  # a file outside any table is a group of its own
    for source in found:
        groups[next(filter(source.path.startswith, roots), source.path)].append(source)
    live = []
    for root, sources in groups.items():
        if root in kinds:
            folder = Contents(root, sources)
            sources = _table_files(folder, _one_kind(folder, kinds[root], wanted_format))
        live += sources
    return live


def _one_kind(folder: Contents, kinds: list[_Kind], wanted_format: str | None) -> _Kind:
    """Pick the log to follow. A converter may have added a second one, which can lag."""
    for kind in kinds:
        if kind.format == wanted_format:
            return kind
    if kinds[1:] and kinds[1].format in TABLE_FORMATS:
        warn(
            f"{folder.name} is read as {kinds[0].title}, but is also {kinds[1].title}, whose rows "
            "may differ; --format says which is meant"
        )
    return kinds[0]


def _table_files(folder: Contents, kind: _Kind) -> list[Source]:
    live = (replace(source, table_format=kind.format) for source in kind.live_files(folder))
    by_name = {source.name: source for source in live}
    present = {each.name for each in folder.files.values() if each.name.endswith(_DATA_SUFFIXES)}
    stale = [name for name in present - by_name.keys() if DELTA_LOG not in name]
    if stale and folder.name not in by_name:
        note(
            f"{folder.name} is {kind.title} of {counted(len(by_name), 'live file')}, so "
            f"{counted(len(stale), 'other')} went unread; naming a file reads it anyway"
        )
    return [by_name[name] for name in natural_order(by_name)]


def _is_table(root: str, is_data_folder: bool, like: Source) -> bool:
    """Tell whether a folder has a Delta log, or is an Iceberg table's folder of data."""
    marks = f"{root}/{DELTA_LOG}", f"{posixpath.dirname(root)}/metadata/*.metadata.json"
    for mark in marks[: 1 + is_data_folder]:
        with suppress(InputError):
            if list_files(mark, like.storage_options):
                return True
    return False


def warn_of_table_files(sources: Sequence[Source]) -> None:
    """Warn of Parquet files that belong to a table, and were named in place of it."""
    roots = {
        re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", source.path): source
        for source in sources
        if source.name.endswith(".parquet")
        and not source.table_format
        and family_of(source.path) != "http"
    }
    for root, source in roots.items():
        if _is_table(root, is_data_folder := root.endswith("/data"), source):
            table = posixpath.dirname(root) if is_data_folder else root
            warn(
                f"{source.name} belongs to the table {display_name(table)}, and may have rows that "
                "were deleted or overwritten; name the table to read just its live rows"
            )
