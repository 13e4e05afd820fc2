"""Some rows and some codes of a store: what a Dataset is underneath."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from streamhash._support.jit import Array
from streamhash.errors import StoreError
from streamhash.formats.reading import LIBSVM, Reading
from streamhash.hashing.encoder import Codes
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import row_bytes, unpack
from streamhash.rows import Targets, offsets, spans
from streamhash.sources.progress import total_stats
from streamhash.store.addresses import RowAddresses, copied, gather, mapped
from streamhash.store.backends.storage import Storage, store_errors
from streamhash.store.chunks import Chunks, MemoryChunks, StoredChunks
from streamhash.store.format import (
    METADATA,
    SET_VALUES,
    SIZES_OF,
    Contents,
    Manifest,
    read_manifest,
)
from streamhash.store.writer import named_arrays

MAX_MAPS = 8192  # well under the 65,530 that Linux allows a process
BATCH_CODES = 1 << 22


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
    id_range: tuple[int, int] | None = None  # the least and the greatest id in the store's files
    reading: Reading = LIBSVM
    label_names: tuple[str, ...] = ()
    id_starts: Callable[[], Array] | None = None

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
        optional = ("qids", "weights", "times", "groups", "label_set_sizes")
        columns = {name: self.column(name) for name in optional if name in self.arrays}
        if SET_VALUES in self.arrays:
            starts = self.set_starts()[np.asarray(self.rows, np.int64)]
            columns[SET_VALUES] = self.arrays[SET_VALUES].take(
                spans(starts, columns["label_set_sizes"])
            )
        return Targets(self.column("labels"), names=self.label_names, **columns)

    @cached_property
    def ids(self) -> Array | None:
        """The rows' ids.

        They are not in `targets`, since they are slow to decode and seldom needed.
        """
        if "id_sizes" not in self.arrays or not self.id_starts:
            return None
        sizes = self.column("id_sizes")
        rows = np.asarray(self.rows, np.int64)
        raw = self.arrays["id_bytes"].take(spans(self.id_starts()[rows], sizes)).tobytes()
        bounds = pairwise(offsets(sizes).tolist())
        return np.array([raw[start:stop].decode() for start, stop in bounds], object)

    @property
    def is_sparse(self) -> bool:
        return "entries" in self.arrays

    @property
    def code_array(self) -> Chunks:
        return self.arrays["entries" if self.is_sparse else "codes"]

    @property
    def width(self) -> int:
        """The bytes that are needed of an element of `code_array`: a packed row, or an entry."""
        return 4 if self.is_sparse else row_bytes(self.k, self.hasher.b)

    def _integers(self, name: str, shift: int = 0) -> Array:
        """An int64 column, read without mapping. With a `shift` of -1, that of the rows before."""
        found = np.zeros(len(self), np.int64)
        if isinstance(self.rows, range):
            first = max(self.rows.start + shift, 0)
            count = max(self.rows.stop + shift - first, 0) if self.rows else 0
            starts = np.array([first])
            lengths = np.array([count])
            target = found[len(self) - count :]
            gather(self.arrays[name], starts, lengths, 8, target)
            return found
        rows = self.rows + shift
        gather(self.arrays[name], np.maximum(rows, 0), np.ones_like(rows), 8, found)
        return np.asarray(found * (rows >= 0))

    def spans(self) -> tuple[Array, Array]:
        """Where each row starts in `code_array`, and its length, which is 0 for an empty row."""
        if not self.is_sparse:
            rows = self.rows
            starts = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
            return starts, np.minimum(self._integers("sizes"), 1)
        starts, stops = self._integers("entry_ends", shift=-1), self._integers("entry_ends")
        lengths = stops - starts
        if len(self) and not (
            starts.min() >= 0
            and stops.max() <= self.code_array.layout.length
            and 0 <= lengths.min() <= lengths.max() <= self.hasher.k
        ):
            raise StoreError(f"{self.name} is damaged: its entry_ends do not fit its entries")
        return starts, lengths

    def code_count(self) -> int:
        """How many codes or entries the rows have. Of entries, those not selected count too."""
        if self.is_sparse and isinstance(self.rows, range) and self.rows:
            starts, lengths = self.subset(np.array([0, len(self) - 1])).spans()
            return int(starts[1] + lengths[1] - starts[0])
        count = sum(int(part.spans()[1].sum()) for part in self.parts(1 << 14))
        return count if self.is_sparse else count * self.k

    def in_memory(self) -> RowAddresses:
        """Return the addresses of all the rows: in maps, or in a copy if there are too many."""
        if self.code_array.layout.chunks > MAX_MAPS:
            return self.copy()
        return mapped(self.code_array, *self.spans())

    def copy(self, buffer: Array | None = None) -> RowAddresses:
        return copied(self.code_array, *self.spans(), self.width, buffer)

    def packed(self) -> Codes:
        """The rows' codes as they are stored."""
        if not self.is_sparse:
            return self.code_array.take(self.rows)
        starts, lengths = self.spans()
        (buffer,) = copied(self.code_array, starts, lengths, self.width).owners
        return Entries(offsets(lengths), buffer.view(np.uint32))

    def unpacked(self) -> Codes:
        """The selected codes."""
        packed = self.packed()
        if isinstance(packed, Entries):
            return packed.select(self.hasher.b, self.k, self.b)
        return unpack(packed, self.hasher.b, self.k, self.b)

    def codes(self) -> Array:
        codes = self.unpacked()
        return codes.codes(self.k, self.b) if isinstance(codes, Entries) else codes

    def parts(self, rows: int | None = None, codes: int = BATCH_CODES) -> Generator["View"]:
        """Consecutive views of so many rows, or else of about so many codes or entries."""
        step = rows or max(codes // (64 if self.is_sparse else max(self.hasher.k, 64)), 1)
        for start in range(0, len(self), step):
            part = self.subset(slice(start, start + step))
            if rows or not self.is_sparse:
                yield part
                continue
            cuts = np.flatnonzero(np.diff(offsets(part.spans()[1])[:-1] // codes)) + 1
            for bounds in pairwise([0, *cuts.tolist(), len(part)]):
                yield part.subset(slice(*bounds))


class _SetStarts:
    """Where each row starts in a ragged array. It is worked out when it is first needed."""

    _name = "label_set_sizes"  # as in pickles of the first release

    def __init__(self, arrays: Mapping[str, Chunks], name: str) -> None:
        self._arrays, self._name = arrays, name
        self._starts: Array | None = None

    def __call__(self) -> Array:
        if self._starts is None:
            sizes = self._arrays[self._name]
            starts = offsets(sizes.take(range(sizes.layout.length)))
            ragged = self._arrays[SIZES_OF[self._name]].layout
            if starts[-1] != ragged.length or (np.diff(starts) < 0).any():
                raise StoreError(
                    f"the store is damaged: its {self._name} do not fit its {ragged.name}"
                )
            self._starts = starts
        return self._starts


def _whole_view(name: str, hasher: MinHasher, arrays: Mapping[str, Chunks]) -> View:
    rows = range(arrays["sizes"].layout.length)
    set_starts, id_starts = _SetStarts(arrays, "label_set_sizes"), _SetStarts(arrays, "id_sizes")
    return View(name, hasher, arrays, rows, hasher.k, hasher.b, set_starts, id_starts=id_starts)


def memory_view(hasher: MinHasher, packed: Codes, sizes: Array, targets: Targets) -> View:
    arrays = named_arrays(packed, sizes, targets)
    view = _whole_view(
        "the data", hasher, {name: MemoryChunks(name, arrays[name]) for name in arrays}
    )
    return replace(view, label_names=targets.names)


class _SameStore:
    """A check that the store has not been overwritten since it was opened.

    The new chunks would have good checksums, but other rows.
    """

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
    stats = total_stats(contents.sources)
    has_range = manifest.reading.is_libsvm and all(
        progress.stats.id_range or progress.stats.empty_rows == progress.rows
        for progress in contents.sources
    )
    return replace(
        _whole_view(storage.name, manifest.hasher, arrays),
        id_range=stats.id_range if has_range else None,
        reading=manifest.reading,
        label_names=stats.label_names,
    )
