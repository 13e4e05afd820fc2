"""Loading a view's rows for a solver: all at once from memory maps, or block by block."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from streamhash._support.jit import Array, Word, kernel
from streamhash._support.jit.intrinsics import multiply_high
from streamhash._support.mixing import GOLDEN, Stream, mix, parameters
from streamhash.rows import offsets
from streamhash.store.view import View

ORDER_BYTES = 40  # row numbers and addresses, for each row that is in reach
_RUNS_PER_BLOCK = 128
_PART_ROWS = 1 << 13


class RowLoader(Protocol):
    def blocks(self, wanted: Array, seed: int) -> Iterator[tuple[Array, Array]]:
        """Each wanted row once, as (row numbers, addresses). A block lasts until the next."""


class _MappedLoader:
    def __init__(self, view: View) -> None:
        self._resident = view.in_memory()

    def blocks(self, wanted: Array, seed: int) -> Iterator[tuple[Array, Array]]:
        rows = np.flatnonzero(wanted)
        yield rows, self._resident.addresses[rows]


class _Runs:
    """The view cut into runs of rows of about equal size: run i is `bounds[i]:bounds[i + 1]`."""

    def __init__(self, view: View, block_bytes: int) -> None:
        self.lengths = np.empty(len(view), np.uint32 if view.is_sparse else np.uint8)
        self._width = view.width
        run_bytes = max(block_bytes // _RUNS_PER_BLOCK, 1)
        starts, places, row, place = [], [], 0, 0
        for part in view.parts(_PART_ROWS):
            self.lengths[row : row + len(part)] = lengths = part.spans()[1]
            ends = place + offsets(lengths * view.width + ORDER_BYTES)
            firsts = np.flatnonzero(np.diff(ends // run_bytes))
            starts.append(row + firsts + 1)
            places.append(ends[firsts + 1])
            row, place = row + len(part), int(ends[-1])
        self.bounds = np.unique(np.concatenate([[0], *starts, [row]]))
        self.largest = int(np.diff(np.concatenate([[0], *places, [place]])).max())

    def bytes_for(self, rows: Array) -> int:
        return int(self.lengths[rows].sum()) * self._width + ORDER_BYTES * len(rows)


class _BlockLoader:
    """Block minimisation (Yu, Hsieh, Chang and Lin, 2010) within a fixed buffer.

    A block has a run of rows from each stratum of the store, drawn anew in each pass. So the reads
    are sequential, and yet every block has its share of each class of a file sorted by label.
    """

    def __init__(self, view: View, runs: _Runs, block_bytes: int) -> None:
        self._view, self._runs = view, runs
        self._buffer = np.empty(max(block_bytes, runs.largest), np.uint8)
        self._held, self._addresses = np.empty(0, np.int64), np.empty(0, np.uint64)

    def _partitions(self, seed: int) -> Iterator[Array]:
        """Yield random sets of runs, one from each stratum, that each fit the buffer."""
        count = len(self._runs.bounds) - 1
        partitions = -(-count // (len(self._buffer) // self._runs.largest))
        strata = -(-count // partitions)
        draws = parameters(seed, Stream.ROW_ORDER, strata * partitions).reshape(strata, partitions)
        for partition in (draws.argsort(axis=1) + partitions * np.arange(strata)[:, None]).T:
            yield partition[partition < count]

    def blocks(self, wanted: Array, seed: int) -> Iterator[tuple[Array, Array]]:
        if np.count_nonzero(here := wanted[self._held]) == np.count_nonzero(wanted):
            yield self._held[here], self._addresses[here]
            return
        bounds = self._runs.bounds
        block: list[Array] = []
        filled = 0
        for partition in self._partitions(seed):
            runs = [
                bounds[i] + np.flatnonzero(wanted[bounds[i] : bounds[i + 1]]) for i in partition
            ]
            needed = sum(map(self._runs.bytes_for, runs))
            if filled + needed > len(self._buffer):
                yield self._load(block)
                block, filled = [], 0
            block += runs
            filled += needed
        yield self._load(block)

    def _load(self, runs: list[Array]) -> tuple[Array, Array]:
        self._held = np.concatenate(sorted(filter(len, runs), key=lambda rows: rows[0]))
        self._addresses = np.empty(len(self._held), np.uint64)
        filled = 0
        for start in range(0, len(self._held), _PART_ROWS):
            rows = self._held[start : start + _PART_ROWS]
            copy = self._view.subset(rows).copy(self._buffer[filled:])
            self._addresses[start : start + len(rows)] = copy.addresses
            filled += int(self._runs.lengths[rows].sum()) * self._view.width
        return self._held.copy(), self._addresses.copy()


class RowLoaders:
    """Makes a loader for each solver. Memory maps are shared, but each buffer is private."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._mapped: _MappedLoader | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return RowLoaders, (self._view,)  # addresses mean nothing in another process

    def factory(self, block_bytes: int | None) -> Callable[[], RowLoader]:
        """Return what makes loaders with a buffer of `block_bytes`, or with maps for None."""
        if block_bytes is None:
            self._mapped = loader = self._mapped or _MappedLoader(self._view)
            return lambda: loader
        self._mapped = None
        runs = _Runs(self._view, block_bytes)
        return lambda: _BlockLoader(self._view, runs, block_bytes)


@kernel
def _shuffle(rows: Array, addresses: Array, seed: Word) -> None:
    for i in range(1, len(rows)):
        other = multiply_high(mix(seed + np.uint64(i) * GOLDEN), np.uint64(i + 1))
        rows[i], rows[other] = rows[other], rows[i]
        addresses[i], addresses[other] = addresses[other], addresses[i]


def shuffled(
    loader: RowLoader, wanted: Array, seed: int, number: int
) -> Iterator[tuple[Array, Array]]:
    """The blocks of the pass with this number, each in a random order."""
    word = parameters(seed ^ number << 32, Stream.ROW_ORDER, 1)[0]
    for rows, addresses in loader.blocks(wanted, int(word)):
        _shuffle(rows, addresses, word)
        yield rows, addresses
