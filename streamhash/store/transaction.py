"""Who may write to a store, and how its manifest moves from one valid state to the next.

Chunks are written first and count for nothing until a manifest names them. Replacing the manifest
is the only step that readers can see, so a writer may be killed anywhere.
"""

import json
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from streamhash._support.checks import one_of, warn
from streamhash._support.files import TEMPORARY_PREFIX
from streamhash.errors import InputError, StoreError, UsageError
from streamhash.formats.reading import LIBSVM, Reading
from streamhash.hashing.hasher import MinHasher, differences
from streamhash.sources.progress import names_of
from streamhash.store.backends.locks import LOCK
from streamhash.store.backends.storage import Storage, store_errors
from streamhash.store.format import ARRAYS, METADATA, Contents, Manifest, read_manifest

MODES = ("create", "overwrite", "append", "resume")
REPLACEMENT = ".replacement"  # a store within the store, until it is complete
PIECES = ".pieces"  # a cluster job's finished pieces


class Transaction:
    """One job on one store. `job` is what earlier runs of it have committed."""

    def __init__(self, root: Storage, storage: Storage, manifest: Manifest) -> None:
        self.storage, self.hasher = storage, manifest.hasher
        self.base = manifest.contents or Contents()
        self.job = manifest.job or Contents(self.base.arrays)
        self._root = root
        self._manifest = replace(manifest, job=self.job, writer=secrets.token_hex(8))
        _save(storage, self._manifest)

    def writing(self) -> AbstractContextManager[None]:
        """Return a context in which an OSError becomes an error that names the store."""
        return store_errors("write", self._root)

    def still_owned(self) -> Manifest:
        """Return the manifest, or raise if another writer has taken over the store."""
        found = read_manifest(self.storage)
        if not found:
            raise StoreError(
                f"{self._root.name} has gone, or this machine does not see the same files"
            )
        if found.writer != self._manifest.writer:
            raise StoreError(f"{self._root.name} was taken over by another writer")
        return found

    def commit(self, job: Contents) -> None:
        """Record progress, all of whose chunks have been written."""
        _save(self.storage, replace(self.still_owned(), job=job))

    def _describe_arrays(self, contents: Contents) -> None:
        for layout in contents.arrays.values():
            key, attributes = f"{layout.name}/{METADATA}", None
            if layout.name in self.base.arrays:
                with suppress(FileNotFoundError, ValueError, KeyError):  # keep the user's own
                    attributes = json.loads(self.storage.read(key))["attributes"]
            self.storage.write(key, layout.metadata(attributes))

    def finish(self, job: Contents, empty_ok: bool = False) -> None:
        """Show the job's rows to readers."""
        if job.rows == self.base.rows and not empty_ok:
            self.storage.remove(PIECES)
            bad = f" ({job.skipped_lines:,} bad lines were skipped)" if job.skipped_lines else ""
            raise InputError(f"no rows in {names_of(job.sources)}{bad}")
        found = self.still_owned()
        self._describe_arrays(job)
        contents = Contents(job.arrays, self.base.sources + job.sources, len(self.base.sources))
        _save(self.storage, replace(found, contents=contents, job=None, writer=None))
        if self.storage is self._root:
            _tidy(self._root, contents)
        else:
            _move_in(self._root)

    def abandon(self) -> bool:
        """After a failure, undo the job unless it has rows to keep. Return whether it has."""
        found = self.still_owned()
        if (found.job and found.job.rows > self.base.rows) or any(self.storage.files(PIECES)):
            return True
        _tidy(self.storage, self.base)
        if found.contents:
            self._describe_arrays(found.contents)  # the job may have failed while finishing
            _save(self.storage, replace(found, job=None, writer=None))
        elif self.storage is self._root:
            self.storage.remove(METADATA)
        else:
            self._root.remove(REPLACEMENT)
        return False


def _save(storage: Storage, manifest: Manifest) -> None:
    storage.sync()
    storage.write(METADATA, manifest.document())
    storage.sync()


def _is_temporary(key: str) -> bool:
    return PurePosixPath(key).name.startswith(TEMPORARY_PREFIX)


def _tidy(storage: Storage, contents: Contents) -> None:
    """Remove what unfinished jobs left. Files that are not ours stay."""
    storage.remove(PIECES)
    storage.remove(REPLACEMENT)
    wanted = {f"{name}/{METADATA}" for name in contents.arrays}
    wanted.update(
        layout.key(i) for layout in contents.arrays.values() for i in range(layout.chunks)
    )
    for key in list(storage.files()):
        if _is_temporary(key) or (key.partition("/")[0] in ARRAYS and key not in wanted):
            storage.remove(key)


def _move_in(root: Storage) -> Manifest:
    """Put the complete replacement in the old store's place. It can be repeated after a kill."""
    replacement = root.child(REPLACEMENT)
    manifest = read_manifest(replacement)
    if not manifest or not manifest.contents:
        raise StoreError(f"{root.name} is damaged: its replacement has gone")
    _save(root, Manifest(manifest.id, manifest.hasher, replacing=True, reading=manifest.reading))
    for key in list(replacement.files()):
        if key.partition("/")[0] in ARRAYS:
            root.move(f"{REPLACEMENT}/{key}", key)
    _save(root, manifest)
    _tidy(root, manifest.contents)
    return manifest


def _refuse_foreign(root: Storage) -> None:
    leftovers = (_is_temporary(key) or key.startswith((PIECES, LOCK)) for key in root.files())
    if not read_manifest(root) and not all(leftovers):
        raise StoreError(f"{root.name} exists and is not a streamhash store; it was left alone")


def _recover(root: Storage) -> Manifest | None:
    """Return the store's manifest, after finishing any overwrite that was killed near its end."""
    manifest = read_manifest(root)
    if not manifest:
        return None
    replacement = read_manifest(root.child(REPLACEMENT))
    if manifest.replacing or (
        replacement and replacement.contents and replacement.id != manifest.id
    ):
        return _move_in(root)
    return manifest


def _job_to_resume(root: Storage, manifest: Manifest) -> tuple[Storage, Manifest]:
    storage = root.child(REPLACEMENT)
    replacement = read_manifest(storage)
    return (storage, replacement) if replacement and replacement.job else (root, manifest)


def _continued(root: Storage, mode: str) -> Manifest | None:
    with store_errors("read", root):
        manifest = read_manifest(root) if mode in ("append", "resume") else None
        if manifest and mode == "resume":
            manifest = read_manifest(root.child(REPLACEMENT)) or manifest
    return manifest


def stored_hasher(root: Storage, mode: str) -> MinHasher | None:
    """The hasher that appending or resuming would use."""
    return manifest.hasher if (manifest := _continued(root, mode)) else None


def stored_reading(root: Storage, mode: str) -> Reading | None:
    return manifest.reading if (manifest := _continued(root, mode)) else None


def _begin(
    root: Storage, hasher: MinHasher | None, mode: str, reading: Reading
) -> Transaction | Contents:
    found = _recover(root)
    fresh = Manifest(secrets.token_hex(16), hasher or MinHasher(), reading=reading.for_storing)
    if not found:
        return Transaction(root, root, fresh)
    if mode == "overwrite":
        root.remove(REPLACEMENT)
        return Transaction(root, root.child(REPLACEMENT), fresh)
    if mode != "resume" and not found.contents:
        raise StoreError(
            f"{root.name} exists and is unfinished; continue it with --resume (mode='resume'), "
            "or use --overwrite"
        )
    if mode == "create":
        raise StoreError(
            f"{root.name} already exists; use --overwrite or --append "
            "(mode='overwrite' or 'append')"
        )

    storage, manifest = _job_to_resume(root, found)
    if mode == "append":
        unfinished = manifest.job
        storage = root
        manifest = replace(found, job=None)
    if hasher and hasher != manifest.hasher:
        raise StoreError(
            f"cannot {mode} {root.name} with another hasher: "
            f"{differences(manifest.hasher, hasher)} as in the store"
        )
    if reading.features != manifest.reading.features:
        raise StoreError(f"cannot {mode} {root.name} with {reading}: it holds {manifest.reading}")
    if manifest.job or not manifest.contents:
        return Transaction(root, storage, manifest)
    if mode == "resume":
        _tidy(root, manifest.contents)
        return manifest.contents
    transaction = Transaction(root, root, manifest)
    if unfinished:
        warn(f"dropping the unfinished job on {root.name}; its finished rows are kept")
        _tidy(root, manifest.contents)
    return transaction


@contextmanager
def begin(
    root: Storage, hasher: MinHasher | None, mode: str, reading: Reading = LIBSVM
) -> Iterator[Transaction | Contents]:
    """Lock a store for a job. Resuming a store that is complete gives its contents instead."""
    one_of("mode", mode, MODES)
    if hasher is not None and not isinstance(hasher, MinHasher):
        raise UsageError(f"hasher must be a MinHasher, not {hasher!r}")
    with ExitStack() as held:
        with store_errors("write", root):
            held.enter_context(root.lock(partial(_refuse_foreign, root)))
            begun = _begin(root, hasher, mode, reading)
        try:
            yield begun
        except BaseException as error:
            with suppress(OSError, StoreError):
                if isinstance(begun, Transaction) and begun.abandon():
                    error.add_note(
                        f"The work so far is kept in {root.name}: "
                        "--resume (mode='resume') continues it."
                    )
            raise
