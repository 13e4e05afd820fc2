"""Densification: full codes for sparse rows, whose own bins are mostly empty.

Banding needs a code in every slot. In each round, every filled bin is offered to one random slot.
A slot takes the code of its best offer in the first round that makes it one. Two rows then agree in
a slot as often as their resemblance says, just as with full codes.
"""

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.mixing import GOLDEN, mix
from streamhash.hashing.encoder import Codes
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.similarity.compare import CodeShape

SLOTS, BITS = 256, 8
_OPEN = np.uint64(2**64 - 1)


@kernel
def _fill_slots(indptr: Array, columns: Array, b: int, least: Array, codes: Array) -> None:
    for row in range(len(codes)):
        row_columns = columns[indptr[row] : indptr[row + 1]]
        round_number = np.uint64(0)
        least[:] = _OPEN
        open_slots = SLOTS if len(row_columns) else 0
        while open_slots:
            round_number += np.uint64(1)
            for column in row_columns:
                word = mix((round_number << 32 | np.uint64(column >> b)) * GOLDEN)
                slot = word % np.uint64(SLOTS)
                # The round, then a random rank, decide. The column only comes along.
                offer = round_number << 48 | word >> 40 << 24 | np.uint64(column)
                open_slots -= least[slot] == _OPEN
                least[slot] = min(least[slot], offer)
        for j in range(SLOTS):
            codes[row, j] = mix(least[j]) & np.uint64(0xFF)


def dense_shape(hasher: MinHasher) -> CodeShape:
    """Return the shape of the codes that `densified` gives for this hasher's rows."""
    k, b = (SLOTS, BITS) if scheme_of(hasher).is_sparse else (hasher.k, hasher.b)
    return CodeShape(False, b, k, b, 0)


def densified(codes: Codes, b: int) -> Array:
    """Return a code for every slot, given unpacked codes or entries of `b` bits."""
    if not isinstance(codes, Entries):
        return codes
    full = np.empty((len(codes.indptr) - 1, SLOTS), np.uint8)
    _fill_slots(codes.indptr, codes.columns, b, np.empty(SLOTS, np.uint64), full)
    return full
