"""The live rows of an Iceberg table, as pyiceberg finds them with no catalogue."""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from streamhash._support.checks import import_extra
from streamhash._support.display import printable, reason
from streamhash._support.threads import Stop
from streamhash.errors import InputError, StreamHashError
from streamhash.sources.folders.contents import Contents
from streamhash.sources.folders.resolved import (
    Copies,
    arrow_module,
    field_paths,
    file_schema,
    resolved,
)
from streamhash.sources.raw import open_raw, read_whole
from streamhash.sources.source import Source

METADATA = re.compile(r"metadata/v?(\d+)[^/]*\.metadata\.json(\.gz)?")
_HINT = "metadata/version-hint.text"


def _library(module: str) -> Any:
    return import_extra(f"pyiceberg.{module}", "lakes", "an Iceberg table")


@dataclass(frozen=True)
class _InputFile:
    location: str
    source: Source

    def open(self, seekable: bool = True) -> io.BufferedIOBase:
        if self.location.endswith((".parquet", ".orc")):
            return io.BufferedReader(open_raw(self.source, Stop()))
        return io.BytesIO(read_whole(self.source))


@dataclass(frozen=True)
class _FileIO:
    """What pyiceberg reads through, so that it shares our ways of reaching files."""

    find: Callable[[str], Source]

    def new_input(self, location: str) -> _InputFile:
        return _InputFile(location, self.find(location))


def _find_moved(folder: Contents, recorded_root: str, location: str) -> Source:
    """Find a file of a table that may no longer be where it was written."""
    path, root = (re.sub(r"^file:/*", "/", each) for each in (location, recorded_root))
    return folder.source(path.removeprefix(root.rstrip("/") + "/"))


@contextmanager
def _errors(name: str) -> Iterator[None]:
    try:
        yield
    except StreamHashError:
        raise
    except Exception as error:  # pyiceberg and its parsers have exceptions of their own
        cause = printable(reason(error).partition(": http")[0])
        raise InputError(f"cannot read the Iceberg table {name}: {cause}") from error


def _current_metadata(folder: Contents) -> Any:
    """Read the metadata file that a hint names, or else that of the highest version.

    A hint that is only a number may lag, so Iceberg's own readers go on from it too.
    """

    def read(path: str) -> Any:
        file = _InputFile(path, folder.source(path))
        return _library("serializers").FromInputFile.table_metadata(file)

    hint = folder.read(_HINT).decode(errors="replace").strip() if _HINT in folder.files else ""
    for path in (f"metadata/{hint}", f"metadata/{hint}.metadata.json"):
        if path in folder.files:
            return read(path)
    versions = defaultdict[int, list[str]](list)
    for path in folder.files:
        if found := METADATA.fullmatch(path):
            versions[int(found[1])].append(path)
    newest, *rivals = versions[max(versions)]
    # A table that is dropped leaves its files, and one that is made in its place counts anew.
    suspects = {path for paths in versions.values() if len(paths) > 1 for path in paths}
    found_in = {path: read(path) for path in {newest, *versions[min(versions)], *suspects}}
    latest = max(found_in, key=lambda path: found_in[path].last_updated_ms)
    if found_in[latest].table_uuid != found_in[newest].table_uuid:
        cause = "two tables share its folder, as when one was dropped"
    elif rivals:
        cause = "only its catalogue knows which version is current"
    else:
        return found_in[newest]
    raise ValueError(
        f"{cause}; name the metadata file that is meant, of which the latest is "
        + folder.files[latest].name
    )


def _scan(name: str, metadata: Any, task: Any, files: dict[str, Source]) -> Iterator[Any]:
    """Yield the rows of one data file, as the table has them."""
    pyarrow_io = _library("io.pyarrow")
    schema = pyarrow_io.schema_to_pyarrow(metadata.schema(), include_field_ids=False)
    yield schema.empty_table()
    with _errors(name):
        every_row = _library("expressions").AlwaysTrue()
        scan = pyarrow_io.ArrowScan(
            metadata, _FileIO(files.__getitem__), metadata.schema(), every_row
        )
        for batch in scan.to_record_batches([task]):
            yield arrow_module().table(batch).cast(schema)


def iceberg_files(folder: Contents) -> list[Source]:
    """Return the live files, with a copy in the place of each one that needs an edit."""
    import_extra("pyiceberg", "lakes", f"the Iceberg table {folder.name}")
    with _errors(folder.name):
        metadata = _current_metadata(folder)
        find = partial(_find_moved, folder, metadata.location)
        tasks = list(_library("table").DataScan(metadata, _FileIO(find)).plan_files())
        wanted = field_paths(metadata.schema().as_arrow(), by_id=True)
    sources, copies = [], Copies()
    for task in tasks:
        source = replace(find(task.file.file_path), partitions=())
        is_plain = task.file.file_format.name == "PARQUET" and not task.delete_files
        if not (is_plain and field_paths(file_schema(source), by_id=True) == wanted):
            files = {
                each.file_path: find(each.file_path) for each in (task.file, *task.delete_files)
            }
            stamp = f"{source.stamp}:{metadata.current_snapshot_id}:{metadata.current_schema_id}"
            scan = partial(_scan, folder.name, metadata, task, files)
            source = resolved(replace(source, stamp=stamp), scan, copies)
        sources.append(source)
    return sources
