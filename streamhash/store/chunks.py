"""Checked reading, and appending, of one array's chunks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import google_crc32c
import numpy as np

from streamhash._support.display import reason
from streamhash._support.jit import Array
from streamhash.errors import StoreError
from streamhash.store.backends.storage import LocalStorage, Storage
from streamhash.store.format import CHECKSUM_BYTES, Layout

PART_BYTES = 1 << 20
_LOCAL_GAP_BYTES = 256 << 10


class Chunks:
    """An array as a sequence of chunks, all but the last of the same length."""

    layout: Layout
    cheap_gap_bytes = PART_BYTES  # that are quicker to read over than to make a new request

    def chunk(self, index: int) -> Array:
        raise NotImplementedError

    def part(self, index: int, start: int, stop: int) -> Array:
        """Some of a chunk's rows, without holding on to the others."""
        return self.chunk(index)[start:stop]

    def empty(self, length: int) -> Array:
        return np.empty((length, *self.layout.row_shape), self.layout.dtype)

    def locate(self, rows: range | Array) -> Iterator[tuple[int, slice | Array, slice | Array]]:
        """For each chunk that has some of `rows`: its index, their places in `rows` and in it."""
        size = self.layout.chunk_length
        if not len(rows):
            return
        if isinstance(rows, range):
            for index in range(rows.start // size, -(-rows.stop // size)):
                start = max(rows.start, index * size)
                stop = min(rows.stop, (index + 1) * size)
                yield (
                    index,
                    slice(start - rows.start, stop - rows.start),
                    slice(start - index * size, stop - index * size),
                )
        else:
            indices = rows // size
            order = np.argsort(indices, kind="stable")
            for places in np.split(order, np.flatnonzero(np.diff(indices[order])) + 1):
                yield int(indices[places[0]]), places, rows[places] % size

    def take(self, rows: range | Array) -> Array:
        taken = self.empty(len(rows))
        for index, places, within in self.locate(rows):
            taken[places] = self.chunk(index)[within]
        return taken


class MemoryChunks(Chunks):
    def __init__(self, name: str, array: Array) -> None:
        self.layout = Layout(name, array.shape[1:], len(array), max(len(array), 1))
        self._array = array

    def chunk(self, index: int) -> Array:
        return self._array


class StoredChunks(Chunks):
    """Each chunk is checked when first read. `guard` raises if the store has been replaced."""

    def __init__(
        self, storage: Storage, layout: Layout, guard: Callable[[], None] | None = None
    ) -> None:
        self.layout, self._storage, self._guard = layout, storage, guard
        if isinstance(storage, LocalStorage):
            self.cheap_gap_bytes = _LOCAL_GAP_BYTES
        self._checked: set[int] = set()
        self._latest: tuple[int, Array] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredChunks, (self._storage, self.layout, self._guard)  # without what it has read

    def _fetch(self, index: int, size: int, fetch: Callable[[str], Array]) -> Array:
        try:
            data = fetch(self.layout.key(index))
        except FileNotFoundError:
            raise self._fault(index, "is missing") from None
        except OSError as error:
            raise self._fault(index, f"cannot be read: {reason(error)}") from error
        finally:
            if self._guard:
                self._guard()
        if len(data) != size:
            state = "truncated" if len(data) < size else "too long"
            raise self._fault(index, f"is {state}: it has {len(data):,} bytes, not {size:,}")
        return data

    def _fault(self, index: int, what: str) -> StoreError:
        return StoreError(f"chunk {self._storage.name}/{self.layout.key(index)} {what}")

    def _rows(self, data: Array) -> Array:
        return data.view(self.layout.dtype).reshape(-1, *self.layout.row_shape)

    def _check(self, index: int, checksum: int, stored: Array) -> None:
        if checksum != int.from_bytes(stored.data, "little"):
            raise self._fault(index, "is damaged: its checksum does not match")
        self._checked.add(index)

    def _load(self, index: int) -> Array:
        layout = self.layout
        size = layout.chunk_length * layout.row_bytes
        data = self._fetch(index, size + CHECKSUM_BYTES, self._storage.load)
        if index not in self._checked:
            self._check(index, google_crc32c.value(data[:size].data), data[size:])
        return self._rows(data[:size])[: layout.length - index * layout.chunk_length]

    def chunk(self, index: int) -> Array:
        latest = self._latest  # only one is kept: mapped pages count as resident memory
        if latest is None or latest[0] != index:
            latest = self._latest = index, self._load(index)
        return latest[1]

    def _read(self, index: int, start: int, stop: int) -> Array:
        return self._fetch(
            index,
            stop - start,
            lambda key: np.frombuffer(self._storage.read(key, start, stop), np.uint8),
        )

    def part(self, index: int, start: int, stop: int) -> Array:
        row_bytes = self.layout.row_bytes
        if index not in self._checked:
            size, checksum = self.layout.chunk_length * row_bytes, 0
            for first in range(0, size, PART_BYTES):
                checksum = google_crc32c.extend(
                    checksum, self._read(index, first, min(first + PART_BYTES, size)).data
                )
            self._check(index, checksum, self._read(index, size, size + CHECKSUM_BYTES))
        return self._rows(self._read(index, start * row_bytes, stop * row_bytes))


def write_chunk(storage: Storage, layout: Layout, index: int, rows: Array) -> None:
    """Write a chunk with its checksum. `rows` must have its full length, as Zarr pads the last."""
    data = rows.reshape(-1).view(np.uint8).data
    storage.write(
        layout.key(index), data, google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")
    )


class Appender:
    """Adds rows to an array. They wait in memory until its chunk length has been fixed."""

    def __init__(self, storage: Storage, layout: Layout) -> None:
        self.length = layout.length
        self._storage, self._layout = storage, layout
        self._waiting: list[Array] = []
        self._flushed = layout.length
        if layout.chunk_length:
            self._open = self._new_chunk()
            index, used = divmod(layout.length, layout.chunk_length)
            if used:
                self._open[:used] = StoredChunks(storage, layout).chunk(index)

    @property
    def layout(self) -> Layout:
        return replace(self._layout, length=self.length)

    @property
    def waiting_bytes(self) -> int:
        return 0 if self._layout.chunk_length else self.length * self._layout.row_bytes

    def _new_chunk(self) -> Array:
        return np.zeros((self._layout.chunk_length, *self._layout.row_shape), self._layout.dtype)

    def fix_chunk_length(self, expected_length: float, exact: bool) -> None:
        if self._layout.chunk_length:
            return
        self._layout = replace(
            self._layout, chunk_length=self._layout.chunk_length_for(expected_length, exact)
        )
        self._open, self.length = self._new_chunk(), 0
        waiting, self._waiting = self._waiting, []
        for rows in waiting:
            self.append(rows)

    def append(self, rows: Array) -> None:
        size = self._layout.chunk_length
        if not size:
            self._waiting.append(rows)
            self.length += len(rows)
            return
        while len(rows):
            used = self.length % size
            count = min(len(rows), size - used)
            self._open[used : used + count], rows = rows[:count], rows[count:]
            self.length += count
            if used + count == size:
                self._write()

    def flush(self) -> None:
        """Write the chunk that is not yet full."""
        if self._flushed != self.length:
            self._open[self.length % self._layout.chunk_length :] = 0
            self._write()

    def _write(self) -> None:
        write_chunk(
            self._storage, self._layout, (self.length - 1) // self._layout.chunk_length, self._open
        )
        self._flushed = self.length
