"""Finding the tables among a listing's files, and putting their live files in their place."""

import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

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

_Reader: TypeAlias = Callable[[Contents], list[Source]]


def _saved_shards(folder: Contents) -> list[Source]:
    """Return the shards of a data set that Hugging Face saved. Earlier saves leave others."""
    try:
        names = [each["filename"] for each in json.loads(folder.read(SAVED_STATE))["_data_files"]]
    except (LookupError, TypeError, ValueError):  # it is some other file of that name
        return [each for path, each in folder.files.items() if is_data(path, folder.files)]
    return [folder.source(name) for name in names]


# Each kind's name, a file that marks its root, and what finds its live files.
_KINDS: list[tuple[str, re.Pattern[str], _Reader]] = [
    ("a Delta table", re.compile(rf"(.*?/){DELTA_LOG}/.+"), delta_files),
    ("an Iceberg table", re.compile(rf"(.*/){METADATA.pattern}"), iceberg_files),
    ("a saved data set", re.compile(rf"(.*/){re.escape(SAVED_STATE)}"), _saved_shards),
]


def live_files(found: Sequence[Source]) -> list[Source]:
    """Return a listing in which each table has just the files that its log lists."""
    kinds = {
        marked[1]: (what, reader)
        for what, mark, reader in _KINDS
        for source in found
        if (marked := mark.fullmatch(source.path))
        and (len(found) > 1 or reader is not _saved_shards)
    }
    roots = sorted(kinds, key=len, reverse=True)
    groups = defaultdict[str, list[Source]](list)  # a file outside any table is a group of its own
    for source in found:
        groups[next(filter(source.path.startswith, roots), source.path)].append(source)
    live = []
    for root, sources in groups.items():
        live += _table_files(Contents(root, sources), *kinds[root]) if root in kinds else sources
    return live


def _table_files(folder: Contents, what: str, reader: _Reader) -> list[Source]:
    by_name = {source.name: source for source in reader(folder)}
    present = {each.name for each in folder.files.values() if each.name.endswith(_DATA_SUFFIXES)}
    if stale := [name for name in present - by_name.keys() if DELTA_LOG not in name]:
        note(
            f"{folder.name} is {what} of {counted(len(by_name), 'live file')}, so "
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
        and not source.edits
        and family_of(source.path) != "http"
    }
    for root, source in roots.items():
        if _is_table(root, is_data_folder := root.endswith("/data"), source):
            table = posixpath.dirname(root) if is_data_folder else root
            warn(
                f"{source.name} belongs to the table {display_name(table)}, and may have rows that "
                "were deleted or overwritten; name the table to read just its live rows"
            )
