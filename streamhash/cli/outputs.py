"""A command's output files: refused before the long work if they would destroy anything."""

import os
import stat
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from streamhash._support.files import StorageOptions, display_name, is_url, location
from streamhash.errors import StreamHashError, UsageError
from streamhash.sources.finding import require_files
from streamhash.sources.progress import SourceProgress
from streamhash.sources.source import MEMBER_SEPARATOR, STDIN
from streamhash.store.backends.storage import open_storage
from streamhash.store.format import read_manifest
from streamhash.store.guard import enclosing_store


def _status(path: str, descriptor: int) -> os.stat_result | None:
    """Return the status of the path or the standard stream, if it is a regular file."""
    with suppress(OSError, ValueError):
        status = os.fstat(descriptor) if path == "-" else Path(path).stat()
        return status if stat.S_ISREG(status.st_mode) else None
    return None


def _is_file(status: os.stat_result, path: str) -> bool:
    other = _status(path, 0)
    return other is not None and os.path.samestat(status, other)


def _is_recorded(
    target: Path, status: os.stat_result, progress: SourceProgress, store: Path
) -> bool:
    """Tell whether a file is one of a store's sources.

    A source's name is as it was given, from a folder that the store does not know.
    """
    name = progress.name.partition(MEMBER_SEPARATOR)[0]
    if any(_is_file(status, str(folder / name)) for folder in (Path(), store.parent)):
        return True
    unchanged = (progress.stamp or "").startswith(f"{status.st_size}:{status.st_mtime_ns}:")
    return unchanged and Path(name).name in (target.name, target.resolve().name)


def _refuse_inputs(path: str, status: os.stat_result, name: str, options: StorageOptions) -> None:
    shown = "standard output" if path == "-" else f"the output {display_name(path)}"
    manifest = None
    with suppress(OSError):
        manifest = (
            None if name == STDIN or "?" in name else read_manifest(open_storage(name, options))
        )
    if manifest:
        source_progress = [
            progress
            for each in (manifest.contents, manifest.job)
            if each
            for progress in each.sources
        ]
        if any(
            _is_recorded(Path(path), status, progress, Path(location(name)))
            for progress in source_progress
        ):
            raise UsageError(f"{shown} is a source of {display_name(name)}; it was left alone")
    elif not is_url(location(name)):
        read = [source.path for source in require_files(name, None)]
        if any(_is_file(status, each) for each in read):
            raise UsageError(f"{shown} is also an input; it was left alone")


def check_output(args: Namespace, path: str | None, *inputs: str | None) -> None:
    """Refuse an output that cannot be written, or that would destroy one of the `inputs`."""
    path = "-" if path is None else location(path)
    if is_url(path):
        raise UsageError(
            "only stores, records and predictions can be written to a URL, and "
            f"{display_name(path)} is none of those"
        )
    if (status := _status(path, 1)) and (path != "-" or status.st_size):
        for name in filter(None, inputs):
            _refuse_inputs(path, status, name, args.storage_options)
    if path == "-":
        return
    target, shown = Path(path), display_name(path)
    if store := enclosing_store(target):
        raise UsageError(f"the output {shown} is inside the store {display_name(str(store))}")
    if target.is_dir():
        raise StreamHashError(f"cannot write {shown}: it is a folder")
    if not target.exists() and not os.access(target.parent, os.W_OK):
        raise StreamHashError(f"cannot write {shown}: its folder is missing or read-only")


def check_records_output(args: Namespace, path: str | None, *inputs: str | None) -> None:
    """Do as `check_output` does, unless this is a folder or a URL, which its job checks."""
    if path is None or not (is_url(location(path)) or path.endswith("/") or Path(path).is_dir()):
        check_output(args, path, *inputs)
