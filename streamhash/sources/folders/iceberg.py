"""The live files of an Iceberg table, as pyiceberg finds them with no catalogue."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from streamhash._support.checks import import_extra
from streamhash._support.display import printable, reason
from streamhash._support.jit import Array
from streamhash.errors import InputError, StreamHashError
from streamhash.sources.folders.contents import Contents, edited
from streamhash.sources.source import Source

METADATA = re.compile(r"metadata/v?(\d+)[^/]*\.metadata\.json(\.gz)?")
_HINT = "metadata/version-hint.text"


def _library(module: str) -> Any:
    return import_extra(module, "lakes", "an Iceberg table")


class _Files:
    """The `FileIO` through which pyiceberg reads. It finds the files of a table that has moved."""

    def __init__(self, folder: Contents) -> None:
        self._folder = folder
        self.recorded_root = ""

    def relative(self, location: str) -> str:
        path, root = (re.sub(r"^file:/*", "/", each) for each in (location, self.recorded_root))
        return path.removeprefix(root.rstrip("/") + "/") if root else path

    def new_input(self, location: str) -> "_InputFile":
        return _InputFile(location, self._folder.read(self.relative(location)))


class _InputFile:
    def __init__(self, location: str, content: bytes) -> None:
        self.location, self.content = location, content

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(self.content)


def _current_metadata(folder: Contents) -> str:
    """Return the metadata file that the hint names, or else that of the highest version."""
    versions = defaultdict[int, list[str]](list)
    for path in folder.files:
        if found := METADATA.fullmatch(path):
            versions[int(found[1])].append(path)
    hint = folder.read(_HINT).decode(errors="replace").strip() if _HINT in folder.files else ""
    newest = versions[int(hint) if hint.isdigit() and int(hint) in versions else max(versions)]
    if len(newest) > 1:
        raise InputError(
            f"only its catalogue knows which version of the Iceberg table {folder.name} is "
            f"current; name one, such as {folder.files[newest[0]].name}"
        )
    return newest[0]


def _deleted_rows(files: _Files, location: str, format_name: str) -> dict[str, Array]:
    """Read a file of position deletes, and return its rows by the location of their file."""
    content = files.new_input(location).content
    if format_name == "PUFFIN":
        puffin = _library("pyiceberg.table.puffin").PuffinFile(content)
        vectors = _library("pyiceberg.table.deletion_vector").deletion_vectors_from_puffin_file
        return {each.referenced_data_file: each.to_vector().to_numpy() for each in vectors(puffin)}
    table = _library("pyarrow.parquet").read_table(
        io.BytesIO(content), columns=["file_path", "pos"]
    )
    groups = table.group_by("file_path").aggregate([("pos", "list")])
    pairs = zip(groups["file_path"].to_pylist(), groups["pos_list"], strict=True)
    return {path: rows.values.to_numpy() for path, rows in pairs}


def _partition_values(metadata: Any, file: Any) -> dict[str, object]:
    """Return the columns whose values the log has, as files that were imported may lack them."""
    schema, values = metadata.schema(), dict[str, object]()
    for place, field in enumerate(metadata.specs()[file.spec_id].fields):
        name, value = schema.find_column_name(field.source_id), file.partition[place]
        if name and str(field.transform) == "identity":
            kind = schema.find_type(field.source_id)
            values[name] = None if value is None else field.transform.to_human_string(kind, value)
    return values


def _live_files(folder: Contents) -> Iterator[Source]:
    files, path = _Files(folder), _current_metadata(folder)
    metadata = _library("pyiceberg.serializers").FromInputFile.table_metadata(files.new_input(path))
    files.recorded_root = metadata.location
    fields = _library("pyiceberg.schema").index_by_id(metadata.schema())
    if any(field.initial_default is not None for field in fields.values()):
        raise NotImplementedError("it has default values for columns that older files lack")
    names = {number: field.name for number, field in fields.items()}
    deletes_in = cache(lambda *file: _deleted_rows(files, *file))
    for task in _library("pyiceberg.table").DataScan(metadata, files).plan_files():
        file = task.file
        formats = {each.file_format.name for each in (file, *task.delete_files)}
        if others := formats - {"PARQUET", "PUFFIN"}:
            raise NotImplementedError(f"it has {min(others)} files, and only Parquet is read")
        deleted = [
            deletes_in(each.file_path, each.file_format.name).get(file.file_path, ())
            for each in task.delete_files
        ]
        source = folder.source(files.relative(file.file_path))
        yield edited(
            source, _partition_values(metadata, file), np.concatenate([(), *deleted]), names
        )


def iceberg_files(folder: Contents) -> list[Source]:
    import_extra("pyiceberg", "lakes", f"the Iceberg table {folder.name}")
    try:
        return list(_live_files(folder))
    except StreamHashError:
        raise
    except Exception as error:  # pyiceberg and its parsers have exceptions of their own
        cause = printable(reason(error).partition(": http")[0])
        raise InputError(f"cannot read the Iceberg table {folder.name}: {cause}") from error
