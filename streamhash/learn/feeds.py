"""Bringing rows within a solver's reach: all at once from the maps, or block by block."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from streamhash._support.jit import Array
from streamhash.hashing.mixing import random_order
from streamhash.learn.features import Features
from streamhash.store.chunks import PART_BYTES
from streamhash.store.view import View, addresses_of

_RUNS_PER_BLOCK = 64


class Feed(Protocol):
    def blocks(self, wanted: Array, seed: int) -> Iterator[tuple[Array, Array]]:
        """Each wanted row once, as (row numbers, addresses). A block lasts until the next."""


class _MappedFeed:
    def __init__(self, view: View, present: Array) -> None:
        self._resident = view.resident()
        self._resident.addresses[~present] = 0

    def blocks(self, wanted: Array, seed: int) -> Iterator[tuple[Array, Array]]:
        rows = np.flatnonzero(wanted)
        yield rows, self._resident.addresses[rows]


class _BlockFeed:
    """Block minimisation (Yu, Hsieh, Chang and Lin, 2010) within a fixed buffer.

    A block is made of runs of rows from all over the store, dealt anew in each pass. So the reads
    are sequential, and yet every block has all the classes of a file that is sorted by label.
    """

    def __init__(self, view: View, present: Array, features: Features, block_rows: int) -> None:
        self._view, self._present = view, present
        self._buffer = np.empty((min(block_rows, len(view)), features.row_bytes), np.uint8)
        self._run_rows = max(len(self._buffer) // _RUNS_PER_BLOCK, 1)
        self._held = np.empty(0, np.int64)

    def blocks(self, wanted: Array, seed: int) -> Iterator[tuple[Array, Array]]:
        if np.count_nonzero(wanted[self._held]) == np.count_nonzero(wanted):  # all are here already
            yield self._block(np.flatnonzero(wanted[self._held]))
            return
        runs: list[Array] = []
        filled = 0
        for start in random_order(seed, -(-len(wanted) // self._run_rows)) * self._run_rows:
            rows = start + np.flatnonzero(wanted[start : start + self._run_rows])
            if filled + len(rows) > len(self._buffer):
                yield self._load(runs)
                runs, filled = [], 0
            runs.append(rows)
            filled += len(rows)
        yield self._load(runs)

    def _load(self, runs: list[Array]) -> tuple[Array, Array]:
        runs = sorted(filter(len, runs), key=lambda rows: rows[0])
        self._held = np.concatenate(runs)
        codes, width = self._view.arrays["codes"], self._buffer.shape[1]
        part_rows = max(PART_BYTES // codes.layout.row_bytes, 1)
        filled = 0
        for rows in runs:
            target = self._buffer[filled : filled + len(rows)]
            for index, places, within in codes.locate(self._view.subset(rows).rows):
                places, within = np.asarray(places), np.asarray(within)
                for piece in np.unique(within // part_rows):
                    chosen = within // part_rows == piece
                    first = within[chosen].min()
                    part = codes.part(index, first, within[chosen].max() + 1)
                    target[places[chosen]] = part[within[chosen] - first, :width]
            filled += len(rows)
        return self._block(np.arange(filled))

    def _block(self, places: Array) -> tuple[Array, Array]:
        rows = self._held[places]
        return rows, addresses_of(self._buffer, places) * self._present[rows]


def feed_maker(view: View, features: Features, block_rows: int | None) -> Callable[[], Feed]:
    """What gives each solver its feed. The maps are shared, and a buffer is a solver's own."""
    present = np.concatenate([part.sizes > 0 for part in view.parts(1 << 16)])
    if block_rows is None:
        feed = _MappedFeed(view, present)
        return lambda: feed
    return lambda: _BlockFeed(view, present, features, block_rows)
