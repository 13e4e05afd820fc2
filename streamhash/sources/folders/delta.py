"""The live rows of a Delta Lake table, as the deltalake package finds them."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from streamhash._support.checks import import_extra
from streamhash._support.display import printable, reason
from streamhash._support.files import is_url, location, temporary_folder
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
from streamhash.sources.names import DELTA_LOG
from streamhash.sources.raw import open_raw
from streamhash.sources.source import Source

# With several partitions the engine would give the rows in another order each time.
_IN_ORDER = {"datafusion.execution.target_partitions": "1"}


def _download(folder: Contents, path: str, root: Path) -> None:
    if is_url(path) or not (root / path).resolve().is_relative_to(root.resolve()):
        raise NotImplementedError(f"it has the file {path}, which lies outside its folder")
    (root / path).parent.mkdir(parents=True, exist_ok=True)
    with open_raw(folder.source(path), Stop()) as remote, (root / path).open("wb") as local:
        shutil.copyfileobj(remote, local, 1 << 20)


def _download_log(folder: Contents, root: Path) -> None:
    """Copy a remote log from its last checkpoint on, as deltalake cannot use fsspec's options."""
    pointer = f"{DELTA_LOG}/_last_checkpoint"
    first = json.loads(folder.read(pointer))["version"] if pointer in folder.files else 0
    for path in folder.files:
        version = re.match(rf"{DELTA_LOG}/(\d{{20}})\.", path)
        is_needed = path.startswith(DELTA_LOG) or re.search(r"deletion_vector_[^/]*\.bin$", path)
        if is_needed and not (version and int(version[1]) < first):
            _download(folder, path, root)


@contextmanager
def _opened(folder: Contents, version: int | None = None) -> Iterator[tuple[Any, Path]]:
    """Yield the table and the local folder in which deltalake looks for its files."""
    deltalake = import_extra("deltalake", "lakes", f"the Delta table {folder.name}")
    with temporary_folder() as copy:
        try:
            root = Path(folder.root)
            if is_url(folder.root):
                _download_log(folder, root := copy)
            yield deltalake.DeltaTable(root, version=version), root
        except StreamHashError:
            raise
        except Exception as error:  # its engine raises the plain class too
            raise InputError(
                f"cannot read the Delta table {folder.name}: {printable(reason(error))}"
            ) from error


def _schema(table: Any) -> Any:
    pa = arrow_module()
    return pa.schema(field.remove_metadata() for field in pa.schema(table.schema().to_arrow()))


def _add_actions(table: Any) -> tuple[list[str], Any]:
    """Return the live files' paths, and all that the log says of them."""
    actions = arrow_module().table(table.get_add_actions())
    return [location(unquote(path)) for path in actions["path"].to_pylist()], actions


def _scan(folder: Contents, version: int) -> Iterator[Any]:
    pa = arrow_module()
    with _opened(folder, version) as (table, root):
        if is_url(folder.root):
            for path in _add_actions(table)[0]:
                _download(folder, path, root)
        yield (schema := _schema(table)).empty_table()
        for batch in pa.RecordBatchReader.from_stream(table.scan(session_config=_IN_ORDER)):
            yield pa.table(batch).cast(schema)


def _as_they_are(table: Any, sources: list[Source]) -> list[Source] | None:
    """Return the files if they have the table's own rows and columns, and else None.

    Columns that are not the table's, such as those by which Spark tracks changes, are left unread.
    """
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        return None
    if "deletionVectors" in (table.protocol().reader_features or ()):
        vectors = arrow_module().RecordBatchReader.from_stream(table.deletion_vectors())
        if any(map(len, vectors)):
            return None
    partitions = table.metadata().partition_columns
    fields = [field for field in _schema(table) if field.name not in partitions]
    columns = frozenset(field.name for field in fields)
    readable = []
    for source in sources:
        schema = file_schema(source)
        if field_paths(field for field in schema if field.name in columns) != field_paths(fields):
            return None
        has_others = len(schema) > len(columns)
        readable.append(replace(source, columns=columns) if has_others else source)
    return readable


def _spelled(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else str(value)


def _with_partitions(source: Source, typed_values: dict[str, Any]) -> Source:
    texts = tuple((column, _spelled(value.as_py())) for column, value in typed_values.items())
    return replace(source, partitions=texts, typed_partitions=tuple(typed_values.items()))


def delta_files(folder: Contents) -> list[Source]:
    """Return the live files. If any needs an edit, one copy of the table stands for them all."""
    with _opened(folder) as (table, _):
        paths, actions = _add_actions(table)
        if not paths:
            return []
        if sources := _as_they_are(table, list(map(folder.source, paths))):
            values: list[dict[str, Any]] = [{}] * len(sources)
            if table.metadata().partition_columns:
                values = list(map(dict, actions["partition"]))
            return list(map(_with_partitions, sources, values))
        version = table.version()
        stamp = f"{table.metadata().id}:{version}"
    whole = Source(folder.name, f"{folder.root}table.parquet", stamp=stamp)
    return [resolved(whole, partial(_scan, folder, version), Copies())]
