"""The rows' sketches and records on one machine, where they wait in temporary files."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, closing

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash._support.spill import SpillFile
from streamhash._support.threads import parallel_map
from streamhash.rows import RowArrays, offsets
from streamhash.similarity.dedupe.candidates import Candidates
from streamhash.similarity.dedupe.resemblance import resemblances
from streamhash.similarity.dedupe.sketches import MARK, Comparison, Features, Seen, Sketch

_AMPLE_BYTES = 1 << 30  # more memory would not make comparing quicker
_FEW_PAIRS = 50_000  # whose rows are read one by one, as a mapping would bring in far more
_PAIRS_AT_ONCE = 1000
_RANKS_AT_ONCE = 1 << 17


class LocalRows:
    """Takes the rows' sketches in their order, and is then the `SketchedRows` of them all."""

    ranks_at_once = _RANKS_AT_ONCE

    def __init__(self, comparison: Comparison, stack: ExitStack, memory: int, threads: int) -> None:
        self._comparison = comparison
        self._memory = min(memory, _AMPLE_BYTES)
        self._threads = threads
        files = (stack.enter_context(closing(SpillFile())) for _ in range(6))
        self._marks = stack.enter_context(closing(SpillFile()))
        self._keys, self._priorities, self._ends, self._ids, self._values, self._codes = files
        self._counts = list[int]()
        self.seen = Seen()
        self._no_codes = np.empty((0, 0))
        self._ends.write(np.zeros(1, np.int64))

    def __len__(self) -> int:
        return self._priorities.size // np.dtype(self._comparison.priority_type).itemsize

    def add(self, sketch: Sketch) -> None:
        (indptr, ids, values), codes = sketch.features
        self._counts.append(len(codes))
        self.seen = self.seen.joined(sketch.seen)
        self._no_codes = np.empty_like(codes[:0])
        self._marks.write(sketch.marks.view(np.uint8))
        self._ends.write(indptr[1:] + self._ids.size // 8)
        for file, array in zip(
            (self._keys, self._priorities, self._ids, self._values, self._codes),
            (sketch.keys, sketch.priorities, ids, values, codes),
            strict=True,
        ):
            file.write(array.ravel())

    def priorities(self) -> Array:
        return self._priorities.read_into(np.empty(len(self), self._comparison.priority_type), 0)

    def marks(self) -> Iterator[Array]:
        for start in range(0, len(self), _RANKS_AT_ONCE):
            marks = np.empty(min(len(self) - start, _RANKS_AT_ONCE), MARK)
            yield self._marks.read_into(marks, start * MARK.itemsize)

    def find_candidates(self, order: Array, fixed: int) -> Candidates:
        candidates = Candidates(len(order), fixed)
        bands = self._comparison.bands.count + 1
        keys = np.empty(len(self), np.uint64)
        bounds = offsets(self._counts).tolist()
        is_in_order = len(order) == len(self) and not (order[1:] < order[:-1]).any()
        for band in range(bands):
            for start, stop in itertools.pairwise(bounds):
                self._keys.read_into(keys[start:stop], 8 * (start * bands + band * (stop - start)))
            candidates.offer(keys if is_in_order else keys[order], is_whole=band == bands - 1)
        return candidates

    def _parts(self, rows: Array, others: Array) -> list[Array]:
        """Cut pairs into parts whose rows fit a share of the memory."""
        size = self._ends.size + self._ids.size + self._values.size + self._codes.size
        regions = -(-8 * size * self._threads // self._memory)
        if regions <= 2:
            return np.array_split(np.arange(len(rows)), self._threads)
        cells = (rows * regions // len(self)) * regions + others * regions // len(self)
        order = cells.argsort()
        return np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)

    def _read(self, rows: Array) -> Features:
        bounds = np.empty((len(rows), 2), np.int64)
        for row, pair in zip(rows.tolist(), bounds, strict=True):
            self._ends.read_into(pair, 8 * row)
        indptr = offsets(bounds[:, 1] - bounds[:, 0])
        ids, values = (
            np.empty(indptr[-1], np.uint64),
            np.empty(indptr[-1] * bool(self._values.size)),
        )
        codes = np.empty_like(self._no_codes, shape=(len(rows), self._no_codes.shape[1]))
        places = zip(
            rows.tolist(), bounds[:, 0].tolist(), itertools.pairwise(indptr.tolist()), strict=True
        )
        for number, (row, start, (first, last)) in enumerate(places):
            self._ids.read_into(ids[first:last], 8 * start)
            if len(values):
                self._values.read_into(values[first:last], 8 * start)
            if codes.size:
                self._codes.read_into(codes[number], row * codes[number].nbytes)
        return Features(RowArrays(indptr, ids, values), codes)

    def resemblances(self, rows: Array, others: Array) -> Array:
        found = np.empty(len(rows))
        if len(rows) <= _FEW_PAIRS:
            for start in range(0, len(rows), _PAIRS_AT_ONCE):
                part = slice(start, start + _PAIRS_AT_ONCE)
                ours, theirs, places = (
                    self._read(rows[part]),
                    self._read(others[part]),
                    np.arange(len(rows[part])),
                )
                found[part] = resemblances(self._comparison, ours, places, theirs, places)
            return found

        def compare(part: Array) -> None:
            with (
                self._ends.mapped(np.int64) as indptr,
                self._ids.mapped(np.uint64) as ids,
                self._values.mapped(np.float64) as values,
                self._codes.mapped(self._no_codes.dtype) as codes,
            ):
                shape = len(self), self._no_codes.shape[1]
                features = Features(RowArrays(indptr, ids, values), codes.reshape(shape))
                found[part] = resemblances(
                    self._comparison, features, rows[part], features, others[part]
                )

        parallel_map(compare, self._parts(rows, others), self._threads)
        return found
