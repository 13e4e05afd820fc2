"""The files that a path, a folder, a glob or a URL names, on this machine or on a server."""

import glob
import os
import stat
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamhash._support import remote
from streamhash._support.display import reason
from streamhash._support.files import StorageOptions, display_name, is_url
from streamhash.errors import InputError, StreamHashError, UsageError
from streamhash.sources.names import is_listed, is_meant, natural_order
from streamhash.sources.source import Source


def list_files(path: str, storage_options: StorageOptions, documents: bool = False) -> list[Source]:
    """List a path's data files in natural order, with the logs and states that its folders have."""
    try:
        if is_url(path):
            return list(_remote(path, storage_options, documents))
        return list(_local(path, documents))
    except (OSError, ValueError) as error:
        if isinstance(error, UsageError):
            raise
        where = getattr(error, "filename", None) or path
        raise InputError(f"cannot read {display_name(where)}: {reason(error)}") from error


def local_stamp(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def _local(name: str, documents: bool) -> Iterator[Source]:
    is_pattern = glob.has_magic(name) and not os.path.lexists(name)
    matches = natural_order(glob.glob(name, recursive=True)) if is_pattern else [name]  # noqa: PTH207
    if is_pattern and "**" in name:  # its matches include both a folder and the files in it
        matches = [match for match in matches if not Path(match).is_dir()]
    if is_pattern:
        others = set(matches)
        matches = [match for match in matches if is_meant(match, name, others, documents)]
        matches = [match for match in matches if not _in_store(Path(match), name)]
    for match in matches:
        if Path(match, "zarr.json").exists():
            raise InputError(f"{display_name(match)} is a Zarr store, not a data file")
        is_folder = Path(match).is_dir()
        for path in natural_order(_walk(Path(match), set(), documents)) if is_folder else [match]:
            status = Path(path).stat()
            source = Source(display_name(path), str(Path(path).absolute()))
            if stat.S_ISREG(status.st_mode):
                source = replace(source, size=status.st_size, stamp=local_stamp(status))
            yield source


def _in_store(match: Path, pattern: str) -> bool:
    """Whether a wildcard has led to a store, or into one."""
    wild = (folder for folder in (match, *match.parents) if not pattern.startswith(f"{folder}/"))
    return any((folder / "zarr.json").is_file() for folder in wild if folder.name)


def _walk(folder: Path, seen: set[Path], documents: bool) -> Iterator[str]:
    """The data files below a folder. Links are followed once, and stores are passed over."""
    if folder.resolve() in seen or (folder / "zarr.json").exists():
        return
    seen.add(folder.resolve())
    names = {entry.name for entry in folder.iterdir()}
    for entry in sorted(folder / name for name in names):
        if is_listed(entry.name, names, documents):
            yield from _walk(entry, seen, documents) if entry.is_dir() else [str(entry)]


def remote_stamp(info: dict[str, Any]) -> str | None:
    versions = (info.get(key) for key in ("ETag", "etag", "Last-Modified", "mtime", "created"))
    version = next(filter(None, versions), None)
    return f"{info.get('size')}:{version}" if version else None


def _listing(system: Any, path: str, listable: bool, documents: bool) -> dict[str, Any]:
    """The objects that a path names. As with files, a name that exists is no pattern."""
    try:
        info = system.info(path)
    except FileNotFoundError:
        if not listable or not glob.has_magic(path):
            raise
        found = system.glob(path, detail=True)
        meant = {key: found[key] for key in found if is_meant(key, path, found, documents)}
        folders = (
            [] if "**" in path else [key for key in meant if meant[key]["type"] == "directory"]
        )
        for folder in folders:
            meant |= _below(system, folder, documents)
        return _without_stores(meant)
    if info["type"] != "directory" and not (listable and path.endswith("/")):
        return {path: info}
    found = _below(system, path, documents)
    if f"{path.rstrip('/')}/zarr.json" in found:
        raise ValueError("it is a Zarr store, not a data file")
    return _without_stores(found)


def _below(system: Any, folder: str, documents: bool) -> dict[str, Any]:
    found = system.find(folder, detail=True)
    relative = {key: key.removeprefix(folder).lstrip("/") for key in found}
    others = set(relative.values())
    return {key: found[key] for key in found if is_listed(relative[key], others, documents)}


def _without_stores(infos: dict[str, Any]) -> dict[str, Any]:
    stores = tuple(key.removesuffix("zarr.json") for key in infos if key.endswith("/zarr.json"))
    return {key: info for key, info in infos.items() if not key.startswith(stores)}


def _patient_listing(
    url: str, storage_options: StorageOptions, documents: bool
) -> tuple[dict[str, Any], str]:
    failure = ""
    for delay in remote.RETRY_DELAYS:
        time.sleep(delay)
        try:
            system, path = remote.filesystem(url, storage_options)
            return _listing(system, path, remote.family_of(url) != "http", documents), path
        except StreamHashError:
            raise
        except Exception as error:  # each back end has exceptions of its own
            failure = remote.remote_reason(error)
            if not remote.is_transient(error):
                break
    raise OSError(failure)  # with no cause, whose text may hold a secret


def _remote(url: str, storage_options: StorageOptions, documents: bool) -> Iterator[Source]:
    infos, path = _patient_listing(url, storage_options, documents)
    protocol, _, rest = url.partition("://")
    host = rest.partition("/")[0]
    for key in natural_order(infos):
        if key == path or not remote.is_folder_marker(key, infos[key]):
            # A bucket is part of the path, and a server is not.
            root = "" if path.startswith(host) else f"{host}/"
            full = url if key == path else f"{protocol}://{root}{key.lstrip('/') if root else key}"
            size = infos[key].get("size")
            stamp = remote_stamp(infos[key])
            if remote.family_of(url) == "http":
                size = size or None  # some servers answer every HEAD with a length of 0
            if infos[key]["type"] != "directory":
                yield Source(display_name(full), full, size, stamp, storage_options=storage_options)
