"""Counting the codes that two rows share, a vector at a time."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.simd import (
    VECTOR_BYTES,
    aligned_zeros,
    bytes_at,
    count_bits,
    equal,
    lanes_of,
    load,
)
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
    lanes = VECTOR_BYTES // np.dtype(code_type(shape.b)).itemsize
    width = -(-shape.k // lanes) * lanes
    return aligned_zeros(rows * width, code_type(shape.b)).reshape(rows, width)


@inline
def load_codes(shape: Shape, address: Word, padded: Array) -> None:
    unpack_row(bytes_at(address, shape.row_bytes), shape.stored_b, shape.b, padded[: shape.k])


@inline
def count_matches(shape: Shape, first: Array, second: Array) -> int:
    matches = shape.k - len(first)  # the padding always matches
    for j in range(0, len(first), lanes_of(first)):
        matches += count_bits(equal(load(first, j), load(second, j)))
    return matches
