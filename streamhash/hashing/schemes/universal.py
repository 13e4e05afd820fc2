"""The `universal` scheme: the paper's `((c1 + c2 t) mod p) mod D`, exactly, k times."""

import itertools
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import multiply_high
from streamhash._support.jit.simd import load, minimum, repeat, store
from streamhash._support.mixing import Stream, parameters
from streamhash.hashing.schemes.scheme import GpuPlan, Scheme
from streamhash.rows import RowArrays

_TILE = 16
_PIECE = 2048
_MAX = np.uint64(2**64 - 1)
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)  # decide every number below 2**64


class Tables(NamedTuple):
    """The parameters, padded to whole tiles. A fraction is `c / p` in 64-bit fixed point."""

    k: int
    prime: Word
    universe: Word
    c1: Array
    c2: Array
    c1_fractions: Array
    c2_fractions: Array


class Workspace(NamedTuple):
    keys: Array
    lows: Array
    wrapped_lows: Array


def _is_prime(number: int) -> bool:
    if any(number % witness == 0 for witness in _WITNESSES):
        return number in _WITNESSES
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    odd = (number - 1) >> twos
    return all(
        pow(witness, odd, number) == 1
        or any(pow(witness, odd << i, number) == number - 1 for i in range(twos))
        for witness in _WITNESSES
    )


def make_tables(k: int, seed: int, universe: int) -> Tables:
    prime = next(filter(_is_prime, itertools.count(universe + 1)))
    words = parameters(seed, Stream.UNIVERSAL, 4 * -(-k // _TILE) * _TILE).tolist()
    wide = [high << 64 | low for high, low in zip(words[::2], words[1::2], strict=True)]
    c1 = [number % prime for number in wide[::2]]
    c2 = [1 + number % (prime - 1) for number in wide[1::2]]
    fractions = ([-((-c << 64) // prime) for c in column] for column in (c1, c2))
    columns = (np.array(column, np.uint64) for column in (c1, c2, *fractions))
    return Tables(k, np.uint64(prime), np.uint64(universe), *columns)


def make_workspace(tables: Tables) -> Workspace:
    return Workspace(*np.zeros((3, len(tables.c1)), np.uint64))


@inline
def _lower_narrow(ids: Array, tables: Tables, space: Workspace) -> None:
    """Lower the slots' minima by a row's ids.

    For p below 2**31, with one multiplication and no division.

    The fractional part of `(c1 + c2 t) / p` orders the ids as their residues do, and is exact
    enough to give the residue back (Lemire, Kaser and Kurz, 2019). Residues from D up wrap round to
    small values, so a second minimum is kept of the fraction less D / p.
    """
    gap = tables.prime - tables.universe
    shift = gap * (_MAX // tables.prime + np.uint64(1))
    for j in range(0, tables.k, _TILE):
        a, b = load(tables.c2_fractions, j), load(tables.c2_fractions, j + 8)
        c, d = load(tables.c1_fractions, j), load(tables.c1_fractions, j + 8)
        low_a = low_b = wrapped_a = wrapped_b = repeat(space.lows, _MAX)
        for t in ids:
            x, y = a * t + c, b * t + d
            low_a, wrapped_a = minimum(low_a, x), minimum(wrapped_a, x + shift)
            low_b, wrapped_b = minimum(low_b, y), minimum(wrapped_b, y + shift)
        store(space.lows, j, low_a)
        store(space.lows, j + 8, low_b)
        store(space.wrapped_lows, j, wrapped_a)
        store(space.wrapped_lows, j + 8, wrapped_b)
    for j in range(tables.k):
        low = multiply_high(space.lows[j], tables.prime)
        wrapped = multiply_high(space.wrapped_lows[j], tables.prime)
        space.keys[j] = min(space.keys[j], low, wrapped if wrapped < gap else low)


@inline
def _lower_wide(ids: Array, tables: Tables, space: Workspace) -> None:
    """Lower the slots' minima by a row's ids.

    For any p below 2**63: the fraction gives the quotient, or one more.
    """
    p = tables.prime
    for j in range(tables.k):
        low = space.keys[j]
        for t in ids:
            value = tables.c2[j] * t - multiply_high(tables.c2_fractions[j], t) * p
            value = min(value, value + p) + tables.c1[j]
            value = min(value, value - p)
            low = min(low, value, value - tables.universe)
        space.keys[j] = low


@kernel
def hash_rows(
    tables: Tables, space: Workspace, rows: RowArrays, b: int, resume: bool, codes: Array
) -> None:
    indptr, ids = rows.indptr, rows.ids
    for row in range(len(indptr) - 1):
        start, stop = indptr[row], indptr[row + 1]
        if row or not resume:
            space.keys[:] = _MAX if start < stop else np.uint64(0)
        for first in range(start, stop, _PIECE):
            piece = ids[first : min(first + _PIECE, stop)]
            if tables.prime < 2**31:
                _lower_narrow(piece, tables, space)
            else:
                _lower_wide(piece, tables, space)
        for j in range(tables.k):
            codes[row, j] = space.keys[j] & np.uint64((1 << b) - 1)


def _gpu_plan(tables: Tables) -> GpuPlan:
    arguments = tables.prime, tables.universe, tables.c1, tables.c2, tables.c2_fractions
    return GpuPlan({"universal_slots": arguments})


SCHEME = Scheme(
    "universal",
    make_tables,
    make_workspace,
    hash_rows,
    needs_dimension=True,
    max_dimension=2**62,
    gpu_plan=_gpu_plan,
)
