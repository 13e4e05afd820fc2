"""The `sparse` scheme: one permutation, with empty bins left empty and the winners' values kept.

docs/hashing.md defines it. A bin keeps the least `key << 32 | place in the row` that it is offered,
and a bitmap marks the filled bins, so a row costs its own length however large k is.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.simd import aligned_zeros, equal, load, store, trailing_zeros
from streamhash.hashing.entries import LEVELS, MAX_COLUMNS, VALUE_BITS, Entries
from streamhash.hashing.mixing import Stream, mix, parameters
from streamhash.hashing.schemes.scheme import Recipe, RowArrays, Scheme

_PIECE = 1024  # ids at a time: few enough to stay in cache from one step to the next
_NONE, _ONE, _NO_OFFER = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)
_PLACE = np.uint64(2**32 - 1)
_LEAST, _GREATEST = 5e-324, np.finfo(np.float64).max  # repeats may sum to zero, or overflow

# For the first 8 bits of a mantissa, the nearest number of eighths of an octave above 1.
_EIGHTHS = np.array(
    [sum((513 + 2 * m) ** 16 > 512**16 << 2 * i + 1 for i in range(8)) for m in range(256)],
    np.uint8,
)


class Tables(NamedTuple):
    k: int
    offset: Word
    places: Array  # 0, 1, 2 and so on


class Workspace(NamedTuple):
    """The first `used[0]` of `listed` are the bins that the latest row has filled."""

    best: Array
    filled: Array
    listed: Array
    used: Array
    bins: Array
    offers: Array
    winners: Array


def make_tables(k: int, seed: int, universe: int) -> Tables:
    return Tables(k, parameters(seed, Stream.SPARSE, 1)[0], np.arange(_PIECE, dtype=np.uint64))


def make_workspace(tables: Tables) -> Workspace:
    return Workspace(
        best=np.full(tables.k, _NO_OFFER),
        filled=aligned_zeros(-(-tables.k // 4096) * 64, np.uint64),
        listed=np.zeros(tables.k, np.uint32),
        used=np.zeros(1, np.int64),
        bins=aligned_zeros(_PIECE, np.uint64),
        offers=aligned_zeros(_PIECE, np.uint64),
        winners=np.zeros(tables.k),
    )


@inline
def _bin_and_offer(ids: Word, places: Word, tables: Tables) -> tuple[Word, Word]:
    """For one id, or for a vector of them."""
    hashes = mix(ids + tables.offset)
    return ((hashes >> 32) * np.uint32(tables.k)) >> 32, (hashes << 32) | places


@inline
def _offer(ids: Array, first_place: int, tables: Tables, space: Workspace) -> None:
    whole = len(ids) // 8 * 8
    for i in range(0, whole, 8):
        bins, offers = _bin_and_offer(load(ids, i), load(tables.places, i) + first_place, tables)
        store(space.bins, i, bins)
        store(space.offers, i, offers)
    for j in range(np.uint64(whole), np.uint64(len(ids))):
        space.bins[j], space.offers[j] = _bin_and_offer(ids[j], j + np.uint64(first_place), tables)
    for j in range(np.uint64(len(ids))):
        bin_ = space.bins[j]
        space.best[bin_] = min(space.best[bin_], space.offers[j])
        space.filled[bin_ >> 6] |= _ONE << (bin_ & np.uint64(63))


@inline
def _list_filled(space: Workspace) -> int:
    count = 0
    for first in range(0, len(space.filled), 64):
        empty = _NONE
        for i in range(0, 64, 8):
            empty |= equal(load(space.filled, first + i), 0) << i
        words = ~empty
        while words:
            word = first + trailing_zeros(words)
            words &= words - _ONE
            bits = space.filled[np.uint64(word)]
            while bits:
                space.listed[np.uint64(count)] = 64 * word + trailing_zeros(bits)
                bits &= bits - _ONE
                count += 1
    return count


@inline
def _add_values(values: Array, space: Workspace, entries: Array) -> None:
    largest = _LEAST
    for i in range(len(entries)):
        value = values[space.best[space.listed[i]] & _PLACE]
        space.winners[i] = min(abs(value), _GREATEST)
        largest = max(largest, space.winners[i])
        entries[i] |= LEVELS if value < 0 else 0
    for i in range(len(entries)):
        if space.winners[i] != largest:  # which spares binary rows the division
            ratio = np.float64(space.winners[i] / largest).view(np.int64)
            octaves = 1023 - (ratio >> 52)
            entries[i] |= min(8 * octaves - _EIGHTHS[(ratio >> 44) & 0xFF], LEVELS - 1)


@kernel
def hash_rows(
    tables: Tables, space: Workspace, rows: RowArrays, b: int, resume: bool, out: Entries
) -> None:
    mask = np.uint64((1 << b) - 1)
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        if row or not resume:
            for bin_ in space.listed[: space.used[0]]:
                space.best[bin_], space.filled[np.uint64(bin_) >> 6] = _NO_OFFER, _NONE
        for first in range(start, stop, _PIECE):
            _offer(rows.ids[first : min(first + _PIECE, stop)], first - start, tables, space)

        space.used[0] = count = _list_filled(space)
        out.indptr[row + 1] = out.indptr[row] + count
        entries = out.entries[out.indptr[row] : out.indptr[row + 1]]
        for i in range(len(entries)):
            bin_ = space.listed[i]
            entries[i] = (np.uint64(bin_) << b | (space.best[bin_] >> 32) & mask) << VALUE_BITS
        if len(rows.values):
            _add_values(rows.values[start:stop], space, entries)


def _refusal(recipe: Recipe) -> str | None:
    if recipe.k << recipe.b <= MAX_COLUMNS:
        return None
    return (
        f"the sparse scheme has at most 2**24 columns, and k={recipe.k:,} with b={recipe.b} "
        f"would need {recipe.k << recipe.b:,}; lower k or b"
    )


SCHEME = Scheme(
    "sparse",
    make_tables,
    make_workspace,
    hash_rows,
    default_k=4096,
    default_b=lambda k: min((MAX_COLUMNS // k).bit_length() - 1, 12),
    uses_values=True,
    is_sparse=True,
    refusal=_refusal,
)
