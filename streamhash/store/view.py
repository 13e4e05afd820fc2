"""Some rows and some codes of a store: what a Dataset is underneath."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamhash._support.jit import Array
from streamhash.errors import StoreError
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import unpack
from streamhash.rows import Targets, offsets, spans
from streamhash.store.chunks import Chunks, MemoryChunks, StoredChunks
from streamhash.store.format import METADATA, RAGGED, Contents, Manifest, read_manifest
from streamhash.store.storage import Storage, store_errors
from streamhash.store.writer import named_arrays

MAX_MAPS = 8192  # well under the 65,530 that Linux allows a process
_BATCH_CODES = 1 << 22


@dataclass(frozen=True)
class Resident:
    """Packed rows at fixed addresses, which are valid for as long as this object lives."""

    addresses: Array
    owners: list[Array]


def addresses_of(packed: Array, rows: Array) -> Array:
    return np.asarray(packed.ctypes.data + rows * packed.strides[0], np.uint64)


@dataclass(frozen=True, eq=False)
class View:
    name: str
    hasher: MinHasher
    arrays: Mapping[str, Chunks]
    rows: range | Array
    k: int
    b: int
    set_starts: Callable[[], Array]
    """Where each of the store's rows starts in `label_set_values`."""

    def __len__(self) -> int:
        return len(self.rows)

    def subset(self, rows: slice | Array) -> "View":
        if isinstance(self.rows, np.ndarray):
            return replace(self, rows=self.rows[rows])
        if isinstance(rows, slice):
            chosen = self.rows[rows]
            return replace(
                self,
                rows=chosen
                if chosen.step == 1
                else np.arange(chosen.start, chosen.stop, chosen.step),
            )
        return replace(self, rows=rows + self.rows.start)

    def column(self, name: str) -> Array:
        column = self.arrays[name].take(self.rows)
        column.flags.writeable = False
        return column

    @cached_property
    def sizes(self) -> Array:
        return self.column("sizes")

    @cached_property
    def targets(self) -> Targets:
        qids = self.column("qids") if "qids" in self.arrays else None
        if RAGGED not in self.arrays:
            return Targets(self.column("labels"), qids)
        sizes, rows = self.column("label_set_sizes"), np.asarray(self.rows, np.int64)
        values = self.arrays[RAGGED].take(spans(self.set_starts()[rows], sizes))
        return Targets(self.column("labels"), qids, sizes, values)

    def codes(self) -> Array:
        return unpack(self.arrays["codes"].take(self.rows), self.hasher.b, self.k, self.b)

    def parts(self, rows: int | None = None) -> Generator["View"]:
        """Consecutive views, by default of a size whose codes take a few megabytes."""
        step = rows or max(_BATCH_CODES // max(self.hasher.k, 64), 1)
        for start in range(0, len(self), step):
            yield self.subset(slice(start, start + step))

    def resident(self) -> Resident:
        """All the rows at once: the chunks' own maps, or a copy if there are too many to map."""
        codes = self.arrays["codes"]
        if codes.layout.chunks > MAX_MAPS:
            packed = codes.take(self.rows)
            return Resident(addresses_of(packed, np.arange(len(packed))), [packed])
        resident = Resident(np.empty(len(self), np.uint64), [])
        for index, places, within in codes.locate(self.rows):
            chunk = codes.chunk(index)
            rows = np.arange(within.start, within.stop) if isinstance(within, slice) else within
            resident.addresses[places] = addresses_of(chunk, rows)
            resident.owners.append(chunk)
        return resident


class _SetStarts:
    """Worked out once, when a view of the store first needs it."""

    def __init__(self, arrays: Mapping[str, Chunks]) -> None:
        self._arrays = arrays
        self._starts: Array | None = None

    def __call__(self) -> Array:
        if self._starts is None:
            sizes = self._arrays["label_set_sizes"]
            self._starts = offsets(sizes.take(range(sizes.layout.length)))
        return self._starts


def _whole_view(name: str, hasher: MinHasher, arrays: Mapping[str, Chunks]) -> View:
    rows = range(arrays["codes"].layout.length)
    return View(name, hasher, arrays, rows, hasher.k, hasher.b, _SetStarts(arrays))


def memory_view(hasher: MinHasher, packed: Array, sizes: Array, targets: Targets) -> View:
    arrays = named_arrays(packed, sizes, targets)
    return _whole_view(
        "the data", hasher, {name: MemoryChunks(name, arrays[name]) for name in arrays}
    )


class _SameStore:
    """After an overwrite the chunks have good checksums but other rows, so readers must stop."""

    def __init__(self, storage: Storage, store_id: str) -> None:
        self._storage, self._id = storage, store_id
        self._stamp: object = None

    def __call__(self) -> None:
        with store_errors("read", self._storage):
            stamp = self._storage.stamp(METADATA)
            if stamp != self._stamp:
                manifest = read_manifest(self._storage)
                if not manifest or manifest.id != self._id:
                    raise StoreError(
                        f"{self._storage.name} was overwritten after it was opened; open it again"
                    )
                self._stamp = stamp


def finished_manifest(storage: Storage) -> tuple[Manifest, Contents]:
    with store_errors("read", storage):
        manifest = read_manifest(storage)
    if not manifest:
        raise StoreError(
            f"there is no streamhash store at {storage.name}; `streamhash hash` makes one"
        )
    if not manifest.contents:
        rows = f" ({manifest.job.rows:,} rows so far)" if manifest.job else ""
        raise StoreError(
            f"{storage.name} is unfinished{rows}; if its job has stopped, "
            "run it again with --resume (mode='resume')"
        )
    return manifest, manifest.contents


def stored_view(storage: Storage, manifest: Manifest, contents: Contents) -> View:
    guard = _SameStore(storage, manifest.id)
    arrays = {
        name: StoredChunks(storage, layout, guard) for name, layout in contents.arrays.items()
    }
    return _whole_view(storage.name, manifest.hasher, arrays)
