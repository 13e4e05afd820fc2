"""Writing local files atomically, and telling paths from URLs."""

import fcntl
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from streamhash._support.display import printable, reason
from streamhash._support.signals import remove, removed_if_terminated
from streamhash.errors import StreamHashError, UsageError

PathLike: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any] | None

TEMPORARY_PREFIX = ".tmp-"
_WORK_PREFIX = "streamhash-work-"


def location(path: object) -> str:
    """Return a path or a URL as text. A file:// URL becomes a path."""
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise UsageError(f"expected a path or a URL, not {path!r}")
    return os.fsdecode(path).removeprefix("file://")


def is_url(path: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path) is not None


def display_name(path: str) -> str:
    """Return a path as messages show it: printable, and without a URL's secrets."""
    if is_url(path):
        path = re.sub(r"://[^/]*@", "://", path, count=1).partition("?")[0]
    return printable(path)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _create_like(path: Path, original: Path) -> BinaryIO:
    """Create a file that has the original's owner and permissions from its first byte on."""
    try:
        status = original.stat()
    except OSError:
        return path.open("xb")
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with suppress(OSError):  # only the superuser can give a file away
        os.fchown(descriptor, -1, status.st_gid)
        os.fchown(descriptor, status.st_uid, -1)
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, stat.S_IMODE(status.st_mode))
    return os.fdopen(descriptor, "wb")


def _temporary_prefix(target: Path) -> str:
    return f"{TEMPORARY_PREFIX}{zlib.crc32(os.fsencode(target.name)):08x}-"


def _temporary_for(target: Path) -> Path:
    return target.with_name(_temporary_prefix(target) + secrets.token_hex(8))


@contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Lock a file or a folder while this process uses it, and yield whether that worked."""
    with ExitStack() as stack:
        try:
            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_locked = True
        except OSError:
            is_locked = False
        yield is_locked


def _clear_leftovers(folder: Path, prefix: str) -> None:
    """Remove what runs that were killed had written under this prefix. A live run holds a lock."""
    for leftover in folder.glob(prefix + "*"):
        with _locked(leftover) as is_abandoned:
            if is_abandoned:
                remove(leftover)


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path` once all its bytes are on the disk."""
    temporary = _temporary_for(path)
    try:
        with ExitStack() as lock:
            with removed_if_terminated(temporary), _create_like(temporary, path) as file:
                lock.enter_context(_locked(temporary))
                yield file
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


@contextmanager
def output_file(path: PathLike) -> Iterator[BinaryIO]:
    """Open an output file. It is written atomically, unless it is `-`, a pipe or a device."""
    name = location(path)
    try:
        if name == "-":
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif Path(name).exists() and not Path(name).is_file():
            with Path(name).open("wb") as file:
                yield file
        else:
            target = Path(name).resolve()
            _clear_leftovers(target.parent, _temporary_prefix(target))
            with replacing(target) as file:
                yield file
            sync_folder(target.parent)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StreamHashError(f"cannot write {display_name(name)}: {reason(error)}") from error


def _move_up(temporary: Path) -> None:
    """Move all that a folder holds into its parent, or else nothing."""
    with ExitStack() as undo:
        for entry in sorted(temporary.iterdir()):
            undo.callback(remove, entry.rename(temporary.parent / entry.name))
        undo.pop_all()


@contextmanager
def output_folder(name: str) -> Iterator[Path]:
    """Yield a temporary folder whose content has this name once it is complete.

    A folder that exists is filled and not replaced, as it may be a mount point or a shell's own.
    """
    target = Path(name).resolve()
    exists = target.is_dir()
    temporary = _temporary_for(target / target.name if exists else target)
    try:
        _clear_leftovers(temporary.parent, _temporary_prefix(target))
        entries = {entry.name for entry in target.iterdir()} if exists else set()
        if entries - {"lost+found"} or target.exists() != exists:
            raise StreamHashError(
                f"cannot write {display_name(name)}: it exists, and is not an empty folder"
            )
        temporary.mkdir()
        with removed_if_terminated(temporary), _locked(temporary):
            yield temporary
            if exists:
                _move_up(temporary)
            else:
                temporary.replace(target)
        sync_folder(temporary.parent)
    except OSError as error:
        raise StreamHashError(f"cannot write {display_name(name)}: {reason(error)}") from error
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a folder in TMPDIR. If this run is killed, the next one that needs one removes it."""
    root = Path(tempfile.gettempdir())
    _clear_leftovers(root, _WORK_PREFIX)
    folder = Path(tempfile.mkdtemp(prefix="streamhash-"))
    with _locked(folder) as is_locked:
        if is_locked:  # only now may other runs judge it by its lock
            folder = folder.rename(root / folder.name.replace("streamhash-", _WORK_PREFIX, 1))
        try:
            with removed_if_terminated(folder):
                yield folder
        finally:
            remove(folder)


def check_apart(path: str | None, other: str | None) -> None:
    """Refuse two outputs if the first is, or lies within, the other."""
    if (
        path
        and other
        and Path(location(path)).resolve().is_relative_to(Path(location(other)).resolve())
    ):
        raise UsageError(
            f"the outputs {display_name(path)} and {display_name(other)} would collide"
        )
