"""Densification: full codes for sparse rows, whose own bins are mostly empty.

Banding needs a code in every slot. Each slot ranks the bins in a random order of its own, and takes
the code of the first one that the row fills. Two rows then agree in a slot as often as their
resemblance says, just as with full codes.
"""

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.mixing import GOLDEN, Stream, mix, parameters
from streamhash.hashing.encoder import Codes
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.similarity.compare import CodeShape

SLOTS, BITS = 256, 8


@kernel
def _fill_slots(
    indptr: Array, columns: Array, b: int, multipliers: Array, least: Array, codes: Array
) -> None:
    for row in range(len(codes)):
        least[:] = np.uint64(2**64 - 1)
        for column in columns[indptr[row] : indptr[row + 1]]:
            seed = mix(np.uint64(column >> b) + GOLDEN)
            for j in range(len(least)):
                least[j] = min(least[j], seed * multipliers[j] >> 24 << 24 | np.uint64(column))
        for j in range(len(least)):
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
    multipliers = parameters(1, Stream.BANDS, SLOTS) | np.uint64(1)
    _fill_slots(codes.indptr, codes.columns, b, multipliers, np.empty_like(multipliers), full)
    return full
