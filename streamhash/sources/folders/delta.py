"""The live files of a Delta Lake table, as the deltalake package finds them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from streamhash._support.checks import import_extra
from streamhash._support.display import printable, reason
from streamhash._support.files import is_url, location, temporary_folder
from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.sources.folders.contents import Contents, edited
from streamhash.sources.names import DELTA_LOG
from streamhash.sources.source import Source

_PHYSICAL_NAME = "delta.columnMapping.physicalName"
# The features that leave a file's rows as Parquet gives them, or that are applied here.
_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}


def delta_files(folder: Contents) -> list[Source]:
    deltalake = import_extra("deltalake", "lakes", f"the Delta table {folder.name}")
    with temporary_folder() as copy:
        root = _copied_log(folder, copy) if is_url(folder.root) else Path(folder.root)
        try:
            return list(_live_files(folder, deltalake.DeltaTable(root), root.resolve()))
        except deltalake.exceptions.DeltaError as error:
            raise InputError(
                f"cannot read the Delta table {folder.name}: {printable(reason(error))}"
            ) from error


def _copied_log(folder: Contents, target: Path) -> Path:
    """Copy a remote log from its last checkpoint on, as deltalake cannot use fsspec's options."""
    pointer = f"{DELTA_LOG}/_last_checkpoint"
    first = json.loads(folder.read(pointer))["version"] if pointer in folder.files else 0
    for path in folder.files:
        version = re.match(rf"{DELTA_LOG}/(\d{{20}})\.", path)
        is_needed = path.startswith(DELTA_LOG) or re.search(r"deletion_vector_[^/]*\.bin$", path)
        if is_needed and ".." not in path and not (version and int(version[1]) < first):
            (target / path).parent.mkdir(parents=True, exist_ok=True)
            (target / path).write_bytes(folder.read(path))
    return target


def _physical_names(node: Any) -> Iterator[tuple[str, str]]:
    """Yield the name in the files and the present name of each field of a schema in JSON."""
    if isinstance(node, dict) and _PHYSICAL_NAME in node.get("metadata", {}):
        yield node["metadata"][_PHYSICAL_NAME], node["name"]
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _physical_names(child)


def _deleted_rows(table: Any) -> dict[Path, Array]:
    """Return the rows that deletion vectors remove, by the path of their file."""
    pa = import_extra("pyarrow", "lakes", "a Delta table")
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            path = Path(location(unquote(uri))).resolve()
            deleted[path] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    return deleted


def _live_files(folder: Contents, table: Any, root: Path) -> Iterator[Source]:
    if lacking := set(table.protocol().reader_features or ()) - _READER_FEATURES:
        raise InputError(
            f"the Delta table {folder.name} has the feature {printable(min(lacking))}, which "
            "cannot be read; export it to Parquet"
        )
    names = dict[int | str, str](_physical_names(json.loads(table.schema().to_json())))
    actions = import_extra("pyarrow", "lakes", "a Delta table").table(table.get_add_actions())
    paths = [location(unquote(path)) for path in actions["path"].to_pylist()]
    partitions: list[dict[str, object]] = [{}] * len(paths)
    if table.metadata().partition_columns and paths:
        partitions = actions["partition"].to_pylist()
    for column in table.metadata().partition_columns if names and paths else ():
        if all(values.get(column) is None for values in partitions):
            raise InputError(
                f"the Delta table {folder.name} has column mapping, with which deltalake gives "
                f"no values for the partition column {column!r}; export it to Parquet"
            )
    deleted = _deleted_rows(table)
    for path, values in zip(paths, partitions, strict=True):
        rows = deleted.pop((root / path).resolve(), np.empty(0))
        yield edited(folder.source(path), values, rows, names)
    if deleted:
        raise InputError(f"the Delta table {folder.name} deletes rows of files outside its folder")
