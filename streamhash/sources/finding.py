"""Expanding the paths, folders, globs and URLs that the user names into a list of files."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import TypeAlias

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash._support.files import PathLike, StorageOptions, display_name, location
from streamhash.errors import InputError, UsageError
from streamhash.sources.folders.splits import one_split
from streamhash.sources.folders.tables import TABLE_FORMATS, live_files, warn_of_table_files
from streamhash.sources.listing import list_files
from streamhash.sources.names import is_bookkeeping, is_workbook_name, partitions_of
from streamhash.sources.source import MEMBER_SEPARATOR, STDIN, Source

Inputs: TypeAlias = PathLike | Iterable[PathLike]


@dataclass(frozen=True)
class Selection:
    """Which part of the inputs is wanted."""

    format: str | None = None
    split: str | None = None
    sheet: str | None = None
    is_test: bool = False  # then a data set with several splits gives its test split by default


def find_sources(
    inputs: Inputs, storage_options: StorageOptions = None, selection: Selection | None = None
) -> list[Source]:
    """The inputs in the order given, with folders and globs expanded in natural order."""
    selection = selection or Selection()
    single = isinstance(inputs, str | bytes) or not isinstance(inputs, Iterable)
    names = [location(name) for name in ([inputs] if single else inputs)]  # type: ignore[union-attr]
    if not names:
        raise UsageError("no input was given")
    if names.count(STDIN) > 1:
        raise UsageError("standard input can be read only once")
    for name in names:
        if len(names) > 1 and is_bookkeeping(PurePosixPath(name).name):
            warn(f"{display_name(name)} is read because it was named, but looks like Spark's own")
    sources = [source for name in names for source in _expand(name, storage_options, selection)]
    warn_of_table_files(sources)
    return _with_sheet(_with_named_partitions(sources), selection)


def _expand(name: str, storage_options: StorageOptions, selection: Selection) -> list[Source]:
    if name == STDIN:
        return [Source("<stdin>", STDIN)]
    path, member = _split_member(name)
    shown, documents = display_name(path), selection.format == "files"
    found = [
        replace(source, partitions=partitions_of(source.name, shown))
        for source in list_files(path, storage_options, documents)
    ]
    if not documents:  # of which a README is one too, and whose folders are their classes
        found = live_files(found, selection.format)
        found = one_split(shown, found, selection.split, selection.is_test)
    if not found:
        raise InputError(f"{shown} names no data files")
    formats = {source.table_format for source in found}
    if selection.format in TABLE_FORMATS and formats != {selection.format}:
        raise InputError(f"{shown} is no table with {TABLE_FORMATS[selection.format]}")
    return [_with_member(source, member) for source in found] if member else found


def require_files(name: str, storage_options: StorageOptions) -> list[Source]:
    """Return all the files that an input names, whether its job will read them or not."""
    path = _split_member(location(name))[0]
    if path == STDIN:
        return [Source("<stdin>", STDIN)]
    if not (found := list_files(path, storage_options)):
        raise InputError(f"{display_name(path)} names no data files")
    return found


def _split_member(name: str) -> tuple[str, str | None]:
    """Split ARCHIVE::MEMBER, unless a file has that very name."""
    split = re.fullmatch(r"(.+?)::([^\]]+)", name)
    return (split[1], split[2]) if split and not os.path.lexists(name) else (name, None)


def _with_member(source: Source, member: str) -> Source:
    return replace(source, name=source.name + MEMBER_SEPARATOR + printable(member), member=member)


def _with_sheet(sources: list[Source], selection: Selection) -> list[Source]:
    if selection.sheet is None:
        return sources
    are_books = [selection.format == "xlsx" or is_workbook_name(each.name) for each in sources]
    if not any(are_books) and not selection.is_test:
        raise UsageError(f"--sheet is for workbooks, and {sources[0].name} is not named like one")
    return [
        _with_member(source, selection.sheet) if is_book and not source.member else source
        for source, is_book in zip(sources, are_books, strict=True)
    ]


def _with_named_partitions(sources: list[Source]) -> list[Source]:
    """Take a `column=value` folder that was named for a partition too, if its value varies."""
    in_paths = [dict(partitions_of(source.name)) for source in sources]
    values = defaultdict[str, list[str]](list)
    for column, value in (pair for folders in in_paths for pair in folders.items()):
        values[column].append(value)
    varied = [
        column
        for column, found in values.items()
        if len(found) == len(sources) and len(set(found)) > 1
    ]
    return [
        replace(
            source,
            partitions=tuple(
                ({column: folders[column] for column in varied} | dict(source.partitions)).items()
            ),
        )
        if varied and source.table_format not in TABLE_FORMATS
        else source
        for source, folders in zip(sources, in_paths, strict=True)
    ]
