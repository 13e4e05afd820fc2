"""From what the user names to an ordered list of inputs."""

import glob
import io
import os
import re
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

from streamhash._support.display import printable, reason
from streamhash._support.files import (
    PathLike,
    StorageOptions,
    display_name,
    filesystem,
    is_url,
    location,
)
from streamhash.errors import InputError, UsageError

Inputs: TypeAlias = PathLike | Iterable[PathLike]

STDIN = "-"
MEMBER_SEPARATOR = "::"
_NOT_DATA = re.compile(
    r"\..*|__MACOSX|_SUCCESS|Thumbs\.db|desktop\.ini|.*\.md|(README|LICEN[CS]E|COPYING)(\.\w+)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Source:
    """One file, pipe or URL. A pipe has no `size`; `stamp` changes when a file is rewritten."""

    name: str
    path: str
    size: int | None = None
    stamp: str | None = None
    member: str | None = None
    span: tuple[int, int] | None = None  # only the lines that start in this range of bytes
    storage_options: StorageOptions = field(default=None, repr=False)
    head: bytes = field(default=b"", repr=False)  # what has been taken from a pipe already
    rest: io.FileIO | None = field(default=None, repr=False)  # that pipe, which must stay open

    @property
    def is_pipe(self) -> bool:
        return self.size is None and not is_url(self.path)


def is_data(relative_path: str) -> bool:
    """Whether a file in a folder or an archive is meant, as hidden files and READMEs are not."""
    return not any(map(_NOT_DATA.fullmatch, PurePosixPath(relative_path).parts))


def natural_order(paths: Iterable[str]) -> list[str]:
    """Sorted so that part2 comes before part10."""

    def key(path: str) -> tuple[list[int | str], str]:
        parts = re.split(r"([0-9]+)", path)
        return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], path

    return sorted(paths, key=key)


def find_sources(inputs: Inputs, storage_options: StorageOptions = None) -> list[Source]:
    """The inputs in the order given, with folders and globs expanded in natural order."""
    single = isinstance(inputs, str | bytes) or not isinstance(inputs, Iterable)
    names = [location(name) for name in ([inputs] if single else inputs)]  # type: ignore[union-attr]
    if not names:
        raise UsageError("no input was given")
    if names.count(STDIN) > 1:
        raise UsageError("standard input can be read only once")
    return [source for name in names for source in _expand(name, storage_options)]


def _expand(name: str, storage_options: StorageOptions) -> list[Source]:
    if name == STDIN:
        return [Source("<stdin>", STDIN)]
    path, member = name, None
    if (split := re.fullmatch(r"(.+?)::([^\]]+)", name)) and not os.path.lexists(name):
        path, member = split.groups()
    try:
        found = list(_remote(path, storage_options) if is_url(path) else _local(path))
    except (OSError, ValueError) as error:
        if isinstance(error, UsageError):
            raise
        where = getattr(error, "filename", None) or path
        raise InputError(f"cannot read {display_name(where)}: {reason(error)}") from error
    if not found:
        raise InputError(f"{display_name(path)} names no data files")
    if member:
        suffix = MEMBER_SEPARATOR + printable(member)
        return [replace(source, name=source.name + suffix, member=member) for source in found]
    return found


def _local(name: str) -> Iterator[Source]:
    is_pattern = glob.has_magic(name) and not os.path.lexists(name)
    matches = natural_order(glob.glob(name, recursive=True)) if is_pattern else [name]  # noqa: PTH207
    if is_pattern and "**" in name:  # its matches include both a folder and the files in it
        matches = [match for match in matches if not Path(match).is_dir()]
    for match in matches:
        if Path(match, "zarr.json").exists():
            raise InputError(f"{display_name(match)} is a Zarr store, not LibSVM text")
        for path in natural_order(_walk(Path(match), set())) if Path(match).is_dir() else [match]:
            status = Path(path).stat()
            source = Source(display_name(path), str(Path(path).absolute()))
            if stat.S_ISREG(status.st_mode):
                stamp = f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
                source = replace(source, size=status.st_size, stamp=stamp)
            yield source


def _walk(folder: Path, seen: set[Path]) -> Iterator[str]:
    """The data files below a folder. Links are followed once, and stores are passed over."""
    if folder.resolve() in seen or (folder / "zarr.json").exists():
        return
    seen.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if is_data(entry.name):
            yield from _walk(entry, seen) if entry.is_dir() else [str(entry)]


def remote_stamp(info: dict[str, Any]) -> str | None:
    versions = (info.get(key) for key in ("ETag", "etag", "Last-Modified", "mtime", "created"))
    version = next(filter(None, versions), None)
    return f"{info.get('size')}:{version}" if version else None


def _remote(url: str, storage_options: StorageOptions) -> Iterator[Source]:
    system, path = filesystem(url, storage_options)
    try:
        if url.startswith("http"):  # a web server cannot be listed, and `?` is no wildcard there
            infos = {url: system.info(url)}
        elif glob.has_magic(path):
            infos = system.glob(path, detail=True)
        elif (info := system.info(path))["type"] == "directory":
            infos = system.find(path, detail=True)
            infos = {key: info for key, info in infos.items() if is_data(key.removeprefix(path))}
        else:
            infos = {path: info}
    except FileNotFoundError as error:
        raise OSError(reason(error.__cause__) if error.__cause__ else "not found") from error
    except Exception as error:  # each back end has exceptions of its own
        raise OSError(reason(error)) from error
    for key in natural_order(infos):
        if infos[key]["type"] != "directory":
            full = url if key == path else system.unstrip_protocol(key)
            size, stamp = infos[key].get("size"), remote_stamp(infos[key])
            yield Source(display_name(full), full, size, stamp, storage_options=storage_options)
