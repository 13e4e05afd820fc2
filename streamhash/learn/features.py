"""The expansion of a packed row, used without ever being built.

Kernels find a row by its address, so that one call can reach any number of mapped chunks. Address
0 stands for an empty row. Their weights are scaled by 1/sqrt(k), which makes a score a plain sum.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.simd import bytes_at, prefetch
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.mixing import Stream, mix, mix_array, parameters
from streamhash.hashing.packing import row_bytes, unpack_row
from streamhash.store.dataset import Dataset
from streamhash.store.view import View

MAX_COLUMNS = 2**31 - 2


class Features(NamedTuple):
    """With `bins`, the columns are folded into that many by VW's signed hashing."""

    stored_b: int
    k: int
    b: int
    bins: int
    salt: Word
    row_bytes: int  # that hold the first k codes

    @property
    def columns(self) -> int:
        return self.bins or self.k << self.b


class Row(NamedTuple):
    """Room for one row's columns, and their signs if they are folded."""

    columns: Array
    signs: Array


def make_features(hasher: MinHasher, k: int, b: int, bins: int | None) -> Features:
    salt = parameters(hasher.seed, Stream.FOLDING, 1)[0]
    return Features(hasher.b, k, b, bins or 0, salt, row_bytes(k, hasher.b))


def make_row(features: Features) -> Row:
    return Row(np.zeros(features.k, np.uint32), np.ones(features.k, np.float32))


@inline
def prefetch_row(features: Features, address: Word) -> None:
    for offset in range(0, min(features.row_bytes, 1024) + 63, 64):
        prefetch(address + np.uint64(offset))


@inline
def load_row(features: Features, address: Word, row: Row) -> None:
    columns, b = row.columns, np.uint32(features.b)
    unpack_row(bytes_at(address, features.row_bytes), features.stored_b, features.b, columns)
    for j in range(len(columns)):
        columns[j] += np.uint32(j) << b
    if features.bins:
        for j in range(len(columns)):
            word = mix(np.uint64(columns[j]) + features.salt)
            columns[j] = ((word >> 32) * np.uint32(features.bins)) >> 32
            row.signs[j] = 1 - 2 * np.int32(word & np.uint64(1))


@inline
def dot(features: Features, weights: Array, row: Row) -> float:
    columns = row.columns
    first = second = third = fourth = weights.dtype.type(0)
    whole = 0 if features.bins else len(columns) // 4
    for i in range(whole):  # four sums, so that no addition waits for the one before
        first += weights[columns[4 * i]]
        second += weights[columns[4 * i + 1]]
        third += weights[columns[4 * i + 2]]
        fourth += weights[columns[4 * i + 3]]
    for j in range(4 * whole, len(columns)):
        first += weights[columns[j]] * row.signs[j]
    return float((first + second) + (third + fourth))


@inline
def add(features: Features, weights: Array, row: Row, amount: float) -> None:
    """Add `amount` times the row to the weights."""
    step = weights.dtype.type(amount / features.k)
    if features.bins:
        for j in range(len(row.columns)):
            weights[row.columns[j]] += step * row.signs[j]
    else:
        for column in row.columns:
            weights[column] += step


@inline
def folded_norm(features: Features, row: Row, zeros: Array) -> float:
    """The squared norm. `zeros` has an entry for each bin, and is left as it was found."""
    total = 0.0
    for j in range(len(row.columns)):
        total += 2 * row.signs[j] * zeros[row.columns[j]] + 1
        zeros[row.columns[j]] += row.signs[j]
    for column in row.columns:
        zeros[column] = 0
    return total / features.k


@kernel
def _sums(features: Features, addresses: Array, weights: Array, row: Row, sums: Array) -> None:
    for output in range(len(weights)):  # outermost, so that one output's weights stay in cache
        for i in range(len(addresses)):
            if addresses[i]:
                load_row(features, addresses[i], row)
                sums[i, output] = dot(features, weights[output], row)


def weight_sums(features: Features, addresses: Array, weights: Array) -> Array:
    """For each row and each row of `weights`, the sum of the weights that it picks."""
    sums = np.zeros((len(addresses), len(weights)))
    _sums(features, addresses, weights, make_row(features), sums)
    return sums


def products(features: Features, view: View, weights: Array) -> Array:
    """The expansion of the view times the transpose of `weights`."""
    resident = view.resident()
    return weight_sums(features, resident.addresses * (view.sizes > 0), weights) / math.sqrt(
        features.k
    )


def explicit_matrix(features: Features, view: View) -> Any:
    """The expansion, folded if need be, as a CSR matrix."""
    matrix = Dataset(view).to_csr()
    if features.bins:
        words = mix_array(matrix.indices.astype(np.uint64) + features.salt)
        values = np.where(words & 1, -matrix.data, matrix.data)
        columns = ((words >> 32) * features.bins >> 32).astype(matrix.indices.dtype)
        matrix = type(matrix)((values, columns, matrix.indptr), shape=(len(view), features.bins))
        matrix.sum_duplicates()
    return matrix
