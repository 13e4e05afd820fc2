"""Files and folders, here or in object storage, that appear whole or not at all."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from streamhash._support.display import reason
from streamhash._support.files import (
    TEMPORARY_PREFIX,
    StorageOptions,
    display_name,
    is_url,
    output_file,
    output_folder,
    replacing,
    temporary_folder,
)
from streamhash._support.remote import family_of, filesystem, is_folder_marker, remote_reason
from streamhash.errors import StreamHashError, UsageError
from streamhash.sources.compressed.compression import compressing

_OBJECT_STORES = ("s3", "gcs")  # where an upload is atomic, and there are no folders


def _filesystem(url: str, options: StorageOptions) -> tuple[Any, str]:
    if family_of(url) == "http":
        raise UsageError(f"{display_name(url)} cannot be written, as HTTP is only read")
    system, path = filesystem(url, options)
    return system, path.rstrip("/")


@contextmanager
def _remote_errors(url: str) -> Iterator[None]:
    try:
        yield
    except StreamHashError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise StreamHashError(
            f"cannot write {display_name(url)}: {remote_reason(error)}"
        ) from error


def _make_parent(system: Any, url: str, path: str) -> None:
    if family_of(url) not in _OBJECT_STORES:  # where this would create a missing bucket
        system.makedirs(path.rpartition("/")[0], exist_ok=True)


@contextmanager
def _uploaded(url: str, options: StorageOptions) -> Iterator[BinaryIO]:
    """Yield a local file, which is uploaded once it is complete."""
    system, path = _filesystem(url, options)
    with temporary_folder() as folder:
        with output_file(local := folder / "output") as file:
            yield file
        with _remote_errors(url):
            if family_of(url) in _OBJECT_STORES:
                system.put_file(str(local), path)
                return
            _make_parent(system, url, path)
            temporary = f"{path.rpartition('/')[0]}/{TEMPORARY_PREFIX}{secrets.token_hex(8)}"
            system.put_file(str(local), temporary)
            system.mv(temporary, path)


@contextmanager
def file_output(name: str, options: StorageOptions) -> Iterator[BinaryIO]:
    """Open a path, a URL or `-` for writing, compressed if its name says so."""
    with (
        _uploaded(name, options) if is_url(name) else output_file(name) as file,
        compressing(file, name) as compressed,
    ):
        yield compressed


class UnfinishedFolder(NamedTuple):
    """A folder that is being written under a `temporary` name. Any worker can add files to it."""

    name: str
    temporary: str
    options: StorageOptions

    @contextmanager
    def created(self, name: str) -> Iterator[BinaryIO]:
        """Open a new file. It is written atomically, since two workers may write it at once."""
        if is_url(self.temporary):
            with _uploaded(f"{self.temporary}/{name}", self.options) as file:
                yield file
            return
        path = Path(self.temporary, name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as file:
                yield file
        except OSError as error:
            shown = display_name(str(Path(self.name, name)))
            raise StreamHashError(f"cannot write {shown}: {reason(error)}") from error


def _is_temporary(path: str) -> bool:
    return any(part.startswith(TEMPORARY_PREFIX) for part in path.split("/"))


def _files_below(system: Any, path: str) -> list[str]:
    """List a remote folder's finished files, by their paths within it."""
    found = system.find(path, detail=True)
    names = (key.removeprefix(path) for key in found if not is_folder_marker(key, found[key]))
    return [name.lstrip("/") for name in names if not _is_temporary(name)]


@contextmanager
def _remote_folder(url: str, options: StorageOptions) -> Iterator[str]:
    """Yield a hidden folder within this one. Its files move up once all of them are there."""
    system, path = _filesystem(url, options)
    hidden = TEMPORARY_PREFIX + secrets.token_hex(8)

    def remove(name: str) -> None:
        with suppress(Exception):  # it may never have been made
            system.rm(f"{path}/{name}", recursive=True)

    with _remote_errors(url):
        if _files_below(system, path):
            raise StreamHashError(
                f"cannot write {display_name(url)}: it exists, and is not an empty folder"
            )
    try:
        yield f"{url.rstrip('/')}/{hidden}"
        with _remote_errors(url), ExitStack() as undo:
            for name in _files_below(system, f"{path}/{hidden}"):
                undo.callback(remove, name)
                _make_parent(system, url, f"{path}/{name}")
                move = system.cp_file if family_of(url) in _OBJECT_STORES else system.mv
                move(f"{path}/{hidden}/{name}", f"{path}/{name}")
            undo.pop_all()
    finally:
        remove(hidden)


@contextmanager
def folder_output(name: str, options: StorageOptions) -> Iterator[UnfinishedFolder]:
    """Yield a folder that takes this name once it is complete."""
    if is_url(name):
        with _remote_folder(name, options) as url:
            yield UnfinishedFolder(name, url, options)
        return
    with output_folder(name) as folder:
        yield UnfinishedFolder(name, str(folder), None)
        for leftover in folder.rglob(f"{TEMPORARY_PREFIX}*"):  # of a worker that was lost
            leftover.unlink(missing_ok=True)
