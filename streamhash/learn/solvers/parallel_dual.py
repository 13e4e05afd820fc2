"""Dual coordinate descent on plain rows, with each row's codes shared out among threads.

The codes fall into parts, each with its own weights. In a turn, every part scores a few rows and
counts the codes that each pair of them shares. Those counts tell just how a step on one row changes
the scores of the next, so the leader can take the same steps as if it had gone row by row.

A part is done by whoever claims it first, and the sums do not depend on who that was. So the result
is the same on any number of threads, and a helper that gets no core holds nobody up.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.atomics import await_change, observe, publish, replace_if
from streamhash._support.jit.intrinsics import array_at, prefetch
from streamhash._support.jit.simd import aligned_zeros, equal_lanes
from streamhash.hashing.packing import code_type, unpack_row
from streamhash.learn.data.expansion import Features
from streamhash.learn.solvers.dual import State, prefetch_dual, step

_PART_CODES, _MOST_PARTS = 200, 8
_TURN_ROWS = 12
_HELPED_ROWS = 1000  # fewer are done before a helper has woken
_PATIENCE = 10_000  # looks
# Cells that different threads write lie in different cache lines. The steps follow the posted turn.
_POSTED, _CLAIMED, _DONE, _PART_CELLS = 0, 48, 64, 32
_OVER = -1


class _Table(NamedTuple):
    """What the threads share."""

    codes: Array  # (parts, rows, codes)
    sums: Array  # (parts, rows, rows): scores on the diagonal, and shared codes below it
    steps: Array  # what each row of the last turn adds to its weights
    own_steps: Array  # the leader's, while it finds them
    cells: Array  # the turn that is posted, and for each part the ones that are claimed and done


@subroutine
def _score(weights: Array, codes: Array, b: Word) -> Word:
    """Four sums, so that no addition waits for the one before."""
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
    features: Features, weights: Array, table: _Table, part: int, addresses: Array, first_row: int
) -> None:
    """Take the last turn's steps, and then load and score the rows from `first_row` on."""
    codes, sums, b = table.codes[part], table.sums[part], np.uint64(features.b)
    turn_rows, width = codes.shape
    first = part * width
    count, own_weights = min(width, features.k - first), weights[first << features.b :]
    offset, size = np.uint64(first * features.stored_b >> 3), (count * features.stored_b + 7) >> 3
    for row in range(turn_rows):
        if table.steps[row]:
            _add(own_weights, codes[row][:count], b, table.steps[row])
    for row in range(min(turn_rows, len(addresses) - first_row)):
        address, later = addresses[first_row + row], first_row + row + _TURN_ROWS
        if later < len(addresses):
            for line in range(0, min(size, 1024) + 63, 64):
                prefetch(addresses[later] + offset + np.uint64(line))
        if not address:
            continue
        own = codes[row][:count]
        unpack_row(array_at(address + offset, size, np.uint8), features.stored_b, features.b, own)
        sums[row, row] = _score(own_weights, own, b)
        for other in range(row):  # the padding always matches
            sums[row, other] = equal_lanes(codes[row], codes[other]) - (width - count)


@inline
def _take_steps(
    features: Features, state: State, table: _Table, rows: Array, addresses: Array
) -> None:
    """The steps are posted all at once, since the helpers are watching their cache line."""
    sums, steps = table.sums, table.own_steps
    for offset in range(0, sums.size * sums.itemsize, 64):
        prefetch(sums.ctypes.data + np.uint64(offset))
    for row in range(len(rows)):
        score, filled = 0.0, addresses[row] != 0
        for part in range(len(sums) if filled else 0):
            score += sums[part, row, row]
            for other in range(row):
                score += steps[other] * sums[part, row, other]
        steps[row] = step(state, rows[row], score, np.float64(filled)) * filled / features.k
    for row in range(len(steps)):
        table.steps[row] = steps[row] if row < len(rows) else 0


@inline
def _claim(cells: Array, part: int, turn: int) -> Word:
    cell = _CLAIMED + _PART_CELLS * part
    return observe(cells, cell) < turn and replace_if(cells, cell, turn - 1, turn)


@inline
def _comes_soon(cells: Array, done: int, turn: int) -> bool:
    """Looking at a helper's claim would take the line from its cache, so that comes last."""
    for _ in range(_PATIENCE):  # noqa: SIM110
        if observe(cells, done) == turn:
            return True
    return False


@kernel
def _take_part(
    features: Features,
    state: State,
    rows: Array,
    addresses: Array,
    table: _Table,
    member: int,
    members: int,
) -> None:
    """Member 0 leads: it posts the turns, and does any part that nobody else has claimed."""
    parts, turn_rows, _ = table.codes.shape
    own, others = member * parts // members, (member + 1) * parts // members
    cells, turn, leads, is_helped = table.cells, 0, member == 0, False
    while True:
        turn = turn + 1 if leads else await_change(cells, _POSTED, turn)
        if turn == _OVER:
            return
        first, last = (turn - 1) * turn_rows, turn * turn_rows
        if leads:
            publish(cells, _POSTED, turn)
            for row in rows[last : last + turn_rows]:
                prefetch_dual(state, row)
        for part in range(own, parts if leads else others):
            done, is_own = _DONE + _PART_CELLS * part, part < others
            if not is_own and is_helped and _comes_soon(cells, done, turn):
                continue
            claimed = _claim(cells, part, turn)
            is_helped = is_helped if is_own else not claimed
            if claimed:
                _do_part(features, state.weights, table, part, addresses, first)
                publish(cells, done, turn)
            elif leads:
                await_change(cells, done, turn - 1)
        if leads:
            if first >= len(rows):
                return
            _take_steps(features, state, table, rows[first:last], addresses[first:last])


class Team:
    """Without `threads` it has one part and goes row by row, which is quickest for one thread."""

    def __init__(self, features: Features, state: State, threads: int | None) -> None:
        wanted = min(max(features.k // _PART_CODES, 1), _MOST_PARTS) if threads else 1
        width = -(-features.k // (64 * wanted)) * 64
        parts, precision = -(-features.k // width), state.weights.dtype
        rows = _TURN_ROWS if parts > 1 else 1
        self._features, self._state, self._members = features, state, min(threads or 1, parts)
        cells = aligned_zeros(_CLAIMED + _PART_CELLS * parts, np.int64)
        self._table = _Table(
            aligned_zeros(parts * rows * width, code_type(features.b)).reshape(parts, rows, width),
            aligned_zeros(parts * rows * rows, precision).reshape(parts, rows, rows),
            cells[_POSTED + 1 :].view(precision)[:rows],
            aligned_zeros(rows, precision),
            cells,
        )

    def sweep(self, rows: Array, addresses: Array) -> None:
        """Minimise over the dual variable of each of `rows` in turn."""
        members = self._members if len(rows) >= _HELPED_ROWS else 1
        job, table = (self._features, self._state, rows, addresses), self._table
        table.cells[:] = 0
        with ThreadPoolExecutor(members, "streamhash-worker") as pool:
            try:
                for member in range(1, members):
                    pool.submit(_take_part, *job, table, member, members)
                _take_part(*job, table, 0, members)
            finally:
                table.cells[_POSTED] = _OVER
