"""Dual coordinate descent on plain rows, with each row's codes divided among threads.

The codes fall into parts, each with its own weights. For a small batch of rows, every part scores
the rows and counts the codes that each pair of them shares. Those counts tell just how a step on
one row changes the scores of the next, so the leading thread can take the same steps as if it had
gone row by row.

A part is done by whichever thread claims it first, and the sums do not depend on which that was. So
the result is the same on any number of threads, and one that gets no core holds nobody up.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.atomics import await_change, observe, publish, replace_if
from streamhash._support.jit.intrinsics import array_at, prefetch
from streamhash._support.jit.simd import aligned_zeros, equal_lanes
from streamhash.hashing.packing import code_type, unpack_row
from streamhash.learn.data.expansion import Expansion
from streamhash.learn.solvers.dual import State, prefetch_dual, step

_PART_CODES, _MOST_PARTS = 200, 8
_BATCH_ROWS = 12
_HELPED_ROWS = 1000  # fewer are done before a helper has woken
_SPIN_LIMIT = 10_000  # looks
# Cells that different threads write lie in different cache lines. The steps follow the posted turn.
_POSTED, _CLAIMED, _DONE, _PART_CELLS = 0, 48, 64, 32
_OVER = -1


class _Shared(NamedTuple):
    """What the threads share."""

    codes: Array  # (parts, rows, codes)
    sums: Array  # (parts, rows, rows): scores on the diagonal, and shared codes below it
    steps: Array  # what each row of the last turn adds to its weights
    own_steps: Array  # the leader's, while it finds them
    cells: Array  # the turn that is posted, and for each part the ones that are claimed and done


@subroutine
def _score(weights: Array, codes: Array, b: Word) -> Word:
    """Sum the weights of a row's codes, in four sums so that no addition waits for another."""
    first = second = third = fourth = weights.dtype.type(0)
    stride, place = np.uint64(1) << b, np.uint64(0)
    for i in range(len(codes) // 4):
        first += weights[place + codes[4 * i]]
        second += weights[place + stride + codes[4 * i + 1]]
        third += weights[place + (stride << 1) + codes[4 * i + 2]]
        fourth += weights[place + (stride << 1) + stride + codes[4 * i + 3]]
        place += stride << 2
    for j in range(len(codes) // 4 * 4, len(codes)):
        first += weights[place + codes[j]]
        place += stride
    return (first + second) + (third + fourth)


@inline
def _add(weights: Array, codes: Array, b: Word, amount: Word) -> None:
    stride, place = np.uint64(1) << b, np.uint64(0)
    for code in codes:
        weights[place + code] += amount
        place += stride


@inline
def _do_part(
    expansion: Expansion,
    weights: Array,
    shared: _Shared,
    part: int,
    addresses: Array,
    first_row: int,
) -> None:
    """Take the last batch's steps in one part, then load and score its rows from `first_row` on."""
    codes = shared.codes[part]
    sums = shared.sums[part]
    b = np.uint64(expansion.b)
    batch_rows, width = codes.shape
    first = part * width
    count = min(width, expansion.k - first)
    part_weights = weights[first << expansion.b :]
    offset = np.uint64(first * expansion.stored_b >> 3)
    size = (count * expansion.stored_b + 7) >> 3
    for row in range(batch_rows):
        if shared.steps[row]:
            _add(part_weights, codes[row][:count], b, shared.steps[row])
    for row in range(min(batch_rows, len(addresses) - first_row)):
        address, later = addresses[first_row + row], first_row + row + _BATCH_ROWS
        if later < len(addresses):
            for line in range(0, min(size, 1024) + 63, 64):
                prefetch(addresses[later] + offset + np.uint64(line))
        if not address:
            continue
        row_codes = codes[row][:count]
        unpack_row(
            array_at(address + offset, size, np.uint8), expansion.stored_b, expansion.b, row_codes
        )
        sums[row, row] = _score(part_weights, row_codes, b)
        for other in range(row):  # the padding always matches
            sums[row, other] = equal_lanes(codes[row], codes[other]) - (width - count)


@inline
def _take_steps(
    expansion: Expansion, state: State, shared: _Shared, rows: Array, addresses: Array
) -> None:
    """Find the batch's steps, and post them at once, as other threads watch their cache line."""
    sums, steps = shared.sums, shared.own_steps
    for offset in range(0, sums.size * sums.itemsize, 64):
        prefetch(sums.ctypes.data + np.uint64(offset))
    for row in range(len(rows)):
        score, filled = 0.0, addresses[row] != 0
        for part in range(len(sums) if filled else 0):
            score += sums[part, row, row]
            for other in range(row):
                score += steps[other] * sums[part, row, other]
        steps[row] = step(state, rows[row], score, np.float64(filled)) * filled / expansion.k
    for row in range(len(steps)):
        shared.steps[row] = steps[row] if row < len(rows) else 0


@inline
def _claim(cells: Array, part: int, batch: int) -> Word:
    cell = _CLAIMED + _PART_CELLS * part
    return observe(cells, cell) < batch and replace_if(cells, cell, batch - 1, batch)


@inline
def _finishes_soon(cells: Array, done: int, batch: int) -> bool:
    """Wait briefly for another thread to finish a part, and tell whether it did.

    Trying to claim the part at once would take the cache line away from that thread.
    """
    for _ in range(_SPIN_LIMIT):  # noqa: SIM110
        if observe(cells, done) == batch:
            return True
    return False


@kernel
def _run_thread(
    expansion: Expansion,
    state: State,
    rows: Array,
    addresses: Array,
    shared: _Shared,
    thread: int,
    thread_count: int,
) -> None:
    """Run one thread. Thread 0 leads: it posts the batches, and does any unclaimed part."""
    parts, batch_rows, _ = shared.codes.shape
    first_part, stop_part = thread * parts // thread_count, (thread + 1) * parts // thread_count
    cells = shared.cells
    batch = 0
    leads = thread == 0
    is_helped = False
    while True:
        batch = batch + 1 if leads else await_change(cells, _POSTED, batch)
        if batch == _OVER:
            return
        first, last = (batch - 1) * batch_rows, batch * batch_rows
        if leads:
            publish(cells, _POSTED, batch)
            for row in rows[last : last + batch_rows]:
                prefetch_dual(state, row)
        for part in range(first_part, parts if leads else stop_part):
            done = _DONE + _PART_CELLS * part
            is_own = part < stop_part
            if not is_own and is_helped and _finishes_soon(cells, done, batch):
                continue
            claimed = _claim(cells, part, batch)
            is_helped = is_helped if is_own else not claimed
            if claimed:
                _do_part(expansion, state.weights, shared, part, addresses, first)
                publish(cells, done, batch)
            elif leads:
                await_change(cells, done, batch - 1)
        if leads:
            if first >= len(rows):
                return
            _take_steps(expansion, state, shared, rows[first:last], addresses[first:last])


class ParallelSweep:
    """Sweeps over plain rows on several threads.

    Without `threads` it has one part and goes row by row, which is quickest for one thread.
    """

    def __init__(self, expansion: Expansion, state: State, threads: int | None) -> None:
        wanted = min(max(expansion.k // _PART_CODES, 1), _MOST_PARTS) if threads else 1
        width = -(-expansion.k // (64 * wanted)) * 64
        parts, precision = -(-expansion.k // width), state.weights.dtype
        rows = _BATCH_ROWS if parts > 1 else 1
        self._expansion = expansion
        self._state = state
        self._thread_count = min(threads or 1, parts)
        cells = aligned_zeros(_CLAIMED + _PART_CELLS * parts, np.int64)
        self._shared = _Shared(
            aligned_zeros(parts * rows * width, code_type(expansion.b)).reshape(parts, rows, width),
            aligned_zeros(parts * rows * rows, precision).reshape(parts, rows, rows),
            cells[_POSTED + 1 :].view(precision)[:rows],
            aligned_zeros(rows, precision),
            cells,
        )

    def sweep(self, rows: Array, addresses: Array) -> None:
        """Minimise over the dual variable of each of `rows` in turn."""
        thread_count = self._thread_count if len(rows) >= _HELPED_ROWS else 1
        job, shared = (self._expansion, self._state, rows, addresses), self._shared
        shared.cells[:] = 0
        with ThreadPoolExecutor(thread_count, "streamhash-worker") as pool:
            try:
                for thread in range(1, thread_count):
                    pool.submit(_run_thread, *job, shared, thread, thread_count)
                _run_thread(*job, shared, 0, thread_count)
            finally:
                shared.cells[_POSTED] = _OVER
