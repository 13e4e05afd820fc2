"""Counting the codes that two rows share, a vector at a time."""

from typing import NamedTuple

import numpy as np

from streamhash._jit import Array, Word, inline
from streamhash._simd import VECTOR_BYTES, bytes_at, count_bits, equal, load
from streamhash.hashing.packing import code_type, row_bytes, unpack_row
from streamhash.store.view import View


class Shape(NamedTuple):
    stored_b: int
    k: int
    b: int
    row_bytes: int


def shape_of(view: View) -> Shape:
    return Shape(view.hasher.b, view.k, view.b, row_bytes(view.k, view.hasher.b))


def padded_rows(shape: Shape, rows: int) -> Array:
    """Zeros with room for the codes of some rows, each a whole number of aligned vectors."""
    dtype = np.dtype(code_type(shape.b))
    width = -(-shape.k * dtype.itemsize // VECTOR_BYTES) * VECTOR_BYTES
    raw = np.zeros(rows * width + VECTOR_BYTES, np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + rows * width].view(dtype).reshape(rows, width // dtype.itemsize)


@inline
def load_codes(shape: Shape, address: Word, padded: Array) -> None:
    unpack_row(bytes_at(address, shape.row_bytes), shape.stored_b, shape.b, padded[: shape.k])


@inline
def count_matches(shape: Shape, first: Array, second: Array) -> int:
    matches = shape.k - len(first)  # the padding always matches
    for j in range(0, len(first), VECTOR_BYTES // first.itemsize):
        matches += count_bits(equal(load(first, j), load(second, j)))
    return matches
