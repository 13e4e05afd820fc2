"""The `permutation` scheme: k stored permutations of all the ids."""

import numpy as np

from streamhash._support.jit import Array, kernel
from streamhash._support.jit.intrinsics import multiply_high
from streamhash._support.mixing import GOLDEN, Stream, mix, parameters
from streamhash.hashing.schemes.scheme import HasherSettings, Scheme
from streamhash.rows import RowArrays

_MAX_ENTRIES = 2**28


@kernel
def _shuffle_columns(table: Array, starts: Array) -> None:
    """Fisher and Yates's shuffle, inside out, with a SplitMix64 sequence for each column."""
    for t in range(len(table)):
        count = np.uint64(t + 1)
        for j in range(len(starts)):
            other = multiply_high(mix(starts[j] + count * GOLDEN), count)
            table[t, j] = table[other, j]
            table[other, j] = t


def make_tables(k: int, seed: int, universe: int) -> Array:
    """`table[t, j]` is where permutation j sends id t."""
    table = np.zeros((universe, k), np.uint32)
    _shuffle_columns(table, parameters(seed, Stream.PERMUTATION, k))
    return table


def make_workspace(table: Array) -> Array:
    return np.empty(table.shape[1], np.uint32)


@kernel
def hash_rows(
    table: Array, keys: Array, rows: RowArrays, b: int, resume: bool, codes: Array
) -> None:
    indptr, ids = rows.indptr, rows.ids
    for row in range(len(indptr) - 1):
        members = ids[indptr[row] : indptr[row + 1]]
        if row or not resume:
            keys[:] = 2**32 - 1 if len(members) else 0
        for t in members:
            places = table[t]
            for j in range(len(keys)):
                keys[j] = min(keys[j], places[j])
        for j in range(len(keys)):
            codes[row, j] = keys[j] & ((1 << b) - 1)


def _check_settings(settings: HasherSettings) -> str | None:
    advice = "use 'fast' or 'universal'"
    if settings.interactions:
        return f"permutations of all interactions cannot be stored; {advice}"
    if settings.k * (settings.dimension or 0) > _MAX_ENTRIES:
        return (
            f"{settings.k:,} permutations of {settings.dimension:,} ids are too large to store: "
            f"k times dimension may be at most {_MAX_ENTRIES:,}; {advice}"
        )
    return None


SCHEME = Scheme(
    "permutation",
    make_tables,
    make_workspace,
    hash_rows,
    needs_dimension=True,
    check_settings=_check_settings,
)
