"""Whole runs of rows: their scores, and their expansion where it has to be built."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash.learn.features import SPARE, Features, Row, dot, load_row, make_row, prefetch_row
from streamhash.store.view import View

_AHEAD = 8
_MEAN_ENTRIES = 8  # of the shortest rows for which a piece has room enough


class Piece(NamedTuple):
    """Expanded rows in CSR form. `columns` and `values` are longer than the rows need."""

    indptr: Array
    columns: Array
    values: Array


def make_piece(
    features: Features, entries: int, precision: type[np.floating] = np.float32
) -> Piece:
    room = entries + features.k + SPARE
    indptr = np.zeros(entries // _MEAN_ENTRIES + 2, np.int64)
    return Piece(indptr, np.empty(room, np.uint32), np.empty(room, precision))


@kernel
def _expand(features: Features, addresses: Array, piece: Piece) -> int:
    """Go on until the piece might overflow. Returns how many rows it has."""
    rows = filled = 0
    most = min(len(addresses), len(piece.indptr) - 1)
    while rows < most and filled + features.k + SPARE <= len(piece.columns):
        if rows + _AHEAD < len(addresses):
            prefetch_row(features, addresses[rows + _AHEAD])
        row = Row(piece.columns[filled:], piece.values[filled:])
        filled += load_row(features, addresses[rows], row, np.bool_(True))
        rows += 1
        piece.indptr[rows] = filled
    return rows


def pieces(
    features: Features, addresses: Array, rooms: Iterator[Piece]
) -> Iterator[tuple[slice, Piece]]:
    """The rows in their order, each piece in the next of `rooms`, and which of them it has."""
    done = 0
    while done < len(addresses):
        room = next(rooms)
        count = _expand(features, addresses[done:], room)
        yield slice(done, done + count), room._replace(indptr=room.indptr[: count + 1])
        done += count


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
