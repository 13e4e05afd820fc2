"""Comparing two rows: codes a vector at a time, or entries against a table of one row's bins."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.jit.intrinsics import array_at
from streamhash._support.jit.simd import VECTOR_BYTES, aligned_zeros, equal_lanes
from streamhash.hashing.entries import VALUE_BITS
from streamhash.hashing.packing import code_type, row_bytes, unpack_row
from streamhash.store.addresses import entry_count, place_of
from streamhash.store.view import View

_NO_BIN = np.uint64(2**64 - 1)


class CodeShape(NamedTuple):
    is_sparse: bool
    stored_b: int
    k: int
    b: int
    row_bytes: int


def shape_of(view: View) -> CodeShape:
    return CodeShape(
        view.is_sparse, view.hasher.b, view.k, view.b, row_bytes(view.k, view.hasher.b)
    )


def padded_rows(shape: CodeShape, rows: int) -> Array:
    """Zeros with room for the codes of some rows, each a whole number of aligned vectors."""
    started = VECTOR_BYTES // np.dtype(code_type(shape.b)).itemsize
    width = -(-shape.k // started) * started
    return aligned_zeros(rows * width, code_type(shape.b)).reshape(rows, width)


@inline
def load_codes(shape: CodeShape, address: Word, padded: Array) -> None:
    unpack_row(
        array_at(address, shape.row_bytes, np.uint8), shape.stored_b, shape.b, padded[: shape.k]
    )


@inline
def count_matches(shape: CodeShape, first: Array, second: Array) -> int:
    return equal_lanes(first, second) - (len(first) - shape.k)  # the padding always matches


def bin_table(shape: CodeShape) -> Array:
    """Return a table for one sparse row's codes, plus 1. A last bin takes unselected entries."""
    return np.zeros(shape.k + 1 if shape.is_sparse else 0, np.uint32)


@inline
def _bin_and_code(shape: CodeShape, entry: Word) -> tuple[Word, Word]:
    column = np.uint64(entry) >> VALUE_BITS
    return min(column >> shape.stored_b, np.uint64(shape.k)), column & np.uint64(2**shape.b - 1)


@inline
def load_bins(shape: CodeShape, address: Word, table: Array, present: Word) -> int:
    """Enter a row in the table, or take it out again. Returns how many bins it fills."""
    filled: Word = 0
    last_bin = _NO_BIN
    for entry in array_at(place_of(address), entry_count(address), np.uint32):
        bin_, code = _bin_and_code(shape, entry)
        if bin_ == last_bin:  # its first entry stands for it
            continue
        last_bin = bin_
        table[bin_] = np.int64(code) + 1 if present else 0
        filled += bin_ < shape.k
    table[shape.k] = 0
    return int(filled)


@inline
def bin_resemblance(shape: CodeShape, table: Array, filled: Word, address: Word) -> float:
    """Estimate the resemblance of the row in the table, with `filled` bins, and another."""
    both: Word = 0
    matches: Word = 0
    last_bin = _NO_BIN
    for entry in array_at(place_of(address), entry_count(address), np.uint32):
        bin_, code = _bin_and_code(shape, entry)
        if bin_ == last_bin:
            continue
        last_bin = bin_
        filled += bin_ < shape.k
        both += table[bin_] > 0
        matches += table[bin_] == np.int64(code) + 1
    chance = 1 / (1 << shape.b)
    return float((matches - chance * both) / (1 - chance) / max(filled - both, 1))
