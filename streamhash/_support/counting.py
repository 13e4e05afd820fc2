"""Counting more keys than fit in memory."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash._support.spill import SpillFile

_BUCKET_BITS = 10
_BUCKET_STARTS = np.arange(1 << _BUCKET_BITS, dtype=np.uint64) << np.uint64(64 - _BUCKET_BITS)
_BYTES_PER_KEY = 64  # while keys are sorted, and some to spare for the job's other work
_AMPLE_KEYS = 1 << 21


class KeyCounts:
    """Counts 64-bit keys. They wait on disk in sorted runs, and are merged a range at a time."""

    def __init__(self, memory: int, stack: ExitStack) -> None:
        self._most_keys = min(max(memory // _BYTES_PER_KEY, 1), _AMPLE_KEYS)
        self._file = stack.enter_context(closing(SpillFile()))
        self._waiting = [np.empty(0, np.uint64)]
        self._waiting_keys = 0
        self._runs = list[
            Array
        ]()  # each one's bounds of its buckets, in keys from the file's start

    def add(self, keys: Array) -> None:
        self._waiting.append(keys)
        self._waiting_keys += len(keys)
        if self._waiting_keys >= self._most_keys:
            self._spill()

    def _spill(self) -> None:
        keys = np.sort(np.concatenate(self._waiting))
        first = self._file.write(keys) // keys.itemsize
        self._runs.append(first + np.append(keys.searchsorted(_BUCKET_STARTS), len(keys)))
        self._waiting = [np.empty(0, np.uint64)]
        self._waiting_keys = 0

    def parts(self) -> Iterator[tuple[Array, Array]]:
        """Yield the distinct keys in ascending order, with their counts."""
        self._spill()
        totals = np.sum([bounds - bounds[0] for bounds in self._runs], axis=0)
        cuts = np.flatnonzero(np.diff(totals // self._most_keys))
        for first, last in itertools.pairwise(sorted({0, *cuts.tolist(), len(_BUCKET_STARTS)})):
            parts = [
                self._file.read_into(
                    np.empty(bounds[last] - bounds[first], np.uint64), 8 * bounds[first]
                )
                for bounds in self._runs
            ]
            yield np.unique(np.concatenate(parts), return_counts=True)


def places_in(keys: Array, wanted: Array) -> Array:
    """Return the place of each wanted key among some ascending ones, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = keys.searchsorted(wanted)
    return np.where(keys.take(places, mode="clip") == wanted, places, -1)
