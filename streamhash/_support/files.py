"""Local files that appear whole or not at all, and the line between paths and URLs."""

import os
import re
import secrets
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from streamhash._support.checks import import_extra
from streamhash._support.display import printable, reason
from streamhash._support.signals import removed_if_terminated
from streamhash.errors import SetupError, StreamHashError, UsageError

PathLike: TypeAlias = str | os.PathLike[str]
StorageOptions: TypeAlias = Mapping[str, Any] | None

TEMPORARY_PREFIX = ".tmp-"
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}


def location(path: object) -> str:
    """A path or URL as text. A file:// URL is a path."""
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise UsageError(f"expected a path or a URL, not {path!r}")
    return os.fsdecode(path).removeprefix("file://")


def is_url(path: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path) is not None


def display_name(path: str) -> str:
    """A name for messages and records: printable, and without a URL's password or signature."""
    if is_url(path):
        path = re.sub(r"://[^/]*@", "://", path, count=1).partition("?")[0]
    return printable(path)


def filesystem(url: str, options: StorageOptions) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    protocol = url.partition("://")[0]
    extra = _EXTRAS.get(protocol, "remote")
    fsspec = import_extra("fsspec", extra, f"{protocol}://")
    settings: dict[str, Any] = {"use_listings_cache": False, **(options or {})}
    if protocol in ("http", "https"):  # by default aiohttp ends any transfer after five minutes
        patience = import_extra("aiohttp", extra, "HTTP").ClientTimeout(connect=60, sock_read=60)
        settings["client_kwargs"] = {"timeout": patience, **settings.get("client_kwargs", {})}
    try:
        system, path = fsspec.url_to_fs(url, **settings)
    except ImportError as error:
        raise SetupError(f"{error}: install streamhash with the extra [{extra}]") from error
    except (TypeError, ValueError) as error:
        raise UsageError(f"{display_name(url)}: {error}") from error
    return system, path


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place once the bytes are on the disk."""
    temporary = path.with_name(TEMPORARY_PREFIX + secrets.token_hex(8))
    try:
        with removed_if_terminated(temporary), temporary.open("xb") as file:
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
    """A file for the user, written atomically unless it is `-`, a pipe or a device."""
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
            with replacing(target) as file:
                yield file
            sync_folder(target.parent)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StreamHashError(f"cannot write {display_name(name)}: {reason(error)}") from error
