"""Keeping a second writer out: by the system's locks in a folder, and by a lease in a bucket."""

import fcntl
import itertools
import os
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from streamhash._support.checks import warn
from streamhash._support.display import reason
from streamhash.errors import StoreError

LOCK = ".lock"
RENEW_SECONDS = 1.0
_RENEWALS_MISSED = 8  # before a lease's holder is taken for dead


def _in_use(name: str) -> StoreError:
    return StoreError(f"{name} is in use by another writer")


@contextmanager
def system_lock(path: Path, flags: int, name: str) -> Iterator[None]:
    """An advisory lock, which the system drops when its holder dies."""
    while True:
        descriptor = os.open(path, flags, 0o666)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _in_use(name) from None
            except OSError as error:
                if flags & os.O_CREAT:  # the folder's lock may fail alone, as on NFS
                    warn(f"cannot lock {name} ({reason(error)}); make sure it has only one writer")
            if path.exists() and os.path.samestat(os.fstat(descriptor), path.stat()):
                yield  # else its last holder has just removed it
                return
        finally:
            os.close(descriptor)


@contextmanager
def lock_file(folder: Path, name: str) -> Iterator[None]:
    """Lock a folder through a file, since on NFS only a file's lock reaches other machines."""
    with ExitStack() as held:
        if os.access(folder, os.W_OK):
            held.enter_context(system_lock(folder / LOCK, os.O_RDWR | os.O_CREAT, name))
            held.callback((folder / LOCK).unlink, missing_ok=True)
        yield


class Bucket(Protocol):
    name: str

    def files(self, folder: str = "") -> Iterator[str]: ...
    def read(self, key: str) -> bytes: ...
    def write(self, key: str, *parts: bytes) -> None: ...
    def create(self, key: str, content: bytes) -> bool: ...
    def remove(self, key: str) -> None: ...


def _latest(bucket: Bucket) -> int:
    numbers = (key.rpartition("/")[2] for key in bucket.files(LOCK))
    return max(map(int, filter(str.isdigit, numbers)), default=0)


def _is_renewed(bucket: Bucket, key: str) -> bool:
    """Tell whether a lease is still held, by watching it, since clocks need not agree."""
    with suppress(FileNotFoundError):
        first = bucket.read(key)
        for _ in range(2 * _RENEWALS_MISSED):
            time.sleep(RENEW_SECONDS / 2)
            if bucket.read(key) != first:
                return True
    return False


@contextmanager
def lease(bucket: Bucket, lost: threading.Event) -> Iterator[None]:
    """Hold a lease on a store in a bucket.

    The holder is whoever created the highest number in `.lock/`, and keeps rewriting it.
    """
    latest, token = _latest(bucket), secrets.token_hex(8)
    if latest and _is_renewed(bucket, f"{LOCK}/{latest}"):
        raise _in_use(bucket.name)
    key, done = f"{LOCK}/{latest + 1}", threading.Event()
    if not bucket.create(key, token.encode()):
        raise _in_use(bucket.name)

    def renew() -> None:
        for count in itertools.count():
            if done.wait(RENEW_SECONDS):
                return
            with suppress(OSError):  # the job's own writes will tell whether this lasts
                if _latest(bucket) != latest + 1:
                    lost.set()
                    return
                bucket.write(key, f"{token} {count}".encode())

    renewer = threading.Thread(target=renew, name="streamhash-lease", daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        with suppress(OSError):
            bucket.remove(LOCK if _latest(bucket) == latest + 1 else key)
