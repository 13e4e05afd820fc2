"""Whole runs of rows: their scores, and their expansion where it has to be built."""

from collections.abc import Generator, Iterator
from functools import cached_property, partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.jit import Array, kernel
from streamhash._support.threads import map_ahead
from streamhash.learn.data.expansion import (
    SPARE,
    Features,
    Row,
    dot,
    load_row,
    make_row,
    prefetch_row,
)
from streamhash.rows import offsets
from streamhash.store.addresses import entry_counts
from streamhash.store.view import View

PIECE_ENTRIES = 1 << 18
_MOST_THREADS = 4  # that one solver can keep up with
_AHEAD, _CUT_ROWS = 8, 1 << 16
_MEAN_ENTRIES = 8  # of the shortest rows for which a piece has room enough


class Piece(NamedTuple):
    """Expanded rows in CSR form. `columns` and `values` are longer than the rows need."""

    indptr: Array
    columns: Array
    values: Array


def make_piece(features: Features, entries: int, precision: DTypeLike = np.float32) -> Piece:
    room = entries + features.k + SPARE
    indptr = np.zeros(entries // _MEAN_ENTRIES + 2, np.int64)
    return Piece(indptr, np.empty(room, np.uint32), np.empty(room, precision))


@kernel
def _expand(features: Features, addresses: Array, piece: Piece) -> None:
    for i in range(len(addresses)):
        if i + _AHEAD < len(addresses):
            prefetch_row(features, addresses[i + _AHEAD])
        filled = piece.indptr[i]
        row = Row(piece.columns[filled:], piece.values[filled:])
        piece.indptr[i + 1] = filled + load_row(features, addresses[i], row, np.bool_(True))


class Expander:
    """Expands rows into pieces, on `threads` threads ahead of their use if that is more than 1."""

    def __init__(
        self, features: Features, entries: int, threads: int = 1, precision: DTypeLike = np.float32
    ) -> None:
        self._features, self._entries, self._threads = (
            features,
            entries,
            min(threads, _MOST_THREADS),
        )
        self._make_room = partial(make_piece, features, entries, precision)

    @cached_property
    def _rooms(self) -> list[Piece]:
        return [self._make_room() for _ in range(_rooms_for(self._threads))]

    def _cuts(self, addresses: Array) -> Iterator[slice]:
        """Runs of rows that are sure to fit a piece."""
        features, most_rows = self._features, self._entries // _MEAN_ENTRIES + 1
        for first in range(0, len(addresses), _CUT_ROWS):
            some = addresses[first : first + _CUT_ROWS]
            counts = entry_counts(some) if features.is_sparse else np.full(len(some), features.k)
            ends, start = offsets(np.minimum(counts, features.k)), 0
            while start < len(some):
                fitting = int(ends.searchsorted(ends[start] + self._entries, "right"))
                stop = min(fitting, start + most_rows, len(some))
                yield slice(first + start, first + stop)
                start = stop

    def _filled(self, addresses: Array, places: slice, room: Piece) -> tuple[slice, Piece]:
        _expand(self._features, addresses[places], room)
        return places, room._replace(indptr=room.indptr[: places.stop - places.start + 1])

    def lasting_pieces(self, addresses: Array) -> list[tuple[slice, Piece]]:
        return [self._filled(addresses, cut, self._make_room()) for cut in self._cuts(addresses)]

    def pieces(self, addresses: Array) -> Generator[tuple[slice, Piece]]:
        """The rows in their order, and which of them each piece has. It lasts until the next."""
        jobs = zip(self._cuts(addresses), cycle(self._rooms))
        return map_ahead(
            lambda job: self._filled(addresses, *job), jobs, self._threads, len(self._rooms) - 1
        )


def _rooms_for(threads: int) -> int:
    return 1 if threads == 1 else min(threads, _MOST_THREADS) + 3


def piece_entries(memory: int) -> int:
    return min(PIECE_ENTRIES, memory >> 10)


def expander_bytes(features: Features, memory: int, threads: int, value_bytes: int = 4) -> int:
    return _rooms_for(threads) * (piece_entries(memory) + features.k) * (6 + value_bytes)


@kernel
def _sums(features: Features, addresses: Array, weights: Array, row: Row, sums: Array) -> None:
    for i in range(len(addresses)):
        count = load_row(features, addresses[i], row, not features.plain)
        for output in range(len(weights)):
            sums[i, output] = dot(features.plain, weights[output], row, count)


def weight_sums(features: Features, addresses: Array, weights: Array) -> Array:
    """The (rows, outputs) products with weights as the packed solver holds them."""
    row, sums = make_row(features, np.float64), np.zeros((len(addresses), len(weights)))
    if not features.plain:
        _sums(features, addresses, weights, row, sums)
        return sums
    for output in range(len(weights)):  # plain rows load quickly, and the weights stay in cache
        column = np.zeros((len(addresses), 1))
        _sums(features, addresses, weights[output : output + 1], row, column)
        sums[:, output : output + 1] = column
    return sums


def products(features: Features, addresses: Array, weights: Array) -> Array:
    """The expanded rows times the transpose of `weights`."""
    return weight_sums(features, addresses, weights) / features.weight_unit


def explicit_matrix(features: Features, view: View) -> Any:
    """The expansion, after all the steps of `features`, as a CSR matrix."""
    from scipy.sparse import csr_matrix

    resident, most = view.resident(), view.code_count()
    room = make_piece(features, most, np.float64)._replace(indptr=np.zeros(len(view) + 1, np.int64))
    _expand(features, resident.addresses, room)
    used = slice(room.indptr[-1])
    arrays = room.values[used], room.columns[used].view(np.int32), room.indptr
    matrix = csr_matrix(arrays, shape=(len(view), features.width))
    matrix.sum_duplicates()
    return matrix
