"""The `fast` scheme: rounds of binning, then a hash function for each slot that is still open.

docs/hashing.md defines it. A slot keeps the smallest 32-bit key that it is offered. The top two
bits of a key are its round, so earlier rounds win, later work can be skipped once no slot is open,
and the parts of a row can be hashed in any order.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._jit import Array, Word, inline, kernel
from streamhash._simd import (
    Vector,
    below,
    count_bits,
    load,
    minimum,
    smallest,
    store,
    trailing_zeros,
    unzip,
    view,
)
from streamhash.hashing.mixing import Stream, mix, parameters

ROUNDS = 2
_ROUND = 1 << 30  # what a round adds to a key
_LANES = 16
_TILE = 4 * _LANES
_PIECE = 512  # ids mixed at a time: with the keys, they stay in the first-level cache
_WORTH_SIFTING = 0.4  # the share of ids below which picking them out beats offering all
_ONE = np.uint64(1)


class Tables(NamedTuple):
    """The scheme's parameters. Those of the slots are padded to whole tiles."""

    k: int
    enough_ids: float  # to fill every slot, about twelve times in thirteen
    offset: Word
    round_multipliers: Array
    slot_multipliers: Array
    slot_salts: Array


class Workspace(NamedTuple):
    keys: Array
    bins: Array
    offers: Array
    short_row: Array


def make_tables(k: int, seed: int, universe: int) -> Tables:
    rounds = parameters(seed, Stream.FAST_ROUNDS, ROUNDS)
    slots = parameters(seed, Stream.FAST_SLOTS, -(-k // _TILE) * _TILE)
    multipliers = np.append(np.uint64(1), rounds[1:] | 1)
    return Tables(
        k,
        k * (math.log(k) + 2.5),
        rounds[0],
        multipliers,
        slots.astype(np.uint32) | 1,
        (slots >> 32).astype(np.uint32),
    )


def make_workspace(tables: Tables) -> Workspace:
    return Workspace(
        np.zeros(len(tables.slot_salts), np.uint32),
        np.zeros(_PIECE, np.uint32),
        np.zeros(_PIECE, np.uint32),
        np.zeros(_LANES, np.uint64),
    )


@inline
def _mixed(ids: Array, index: int, offset: Word) -> tuple[Vector, Vector]:
    return mix(load(ids, index) + offset), mix(load(ids, index + 8) + offset)


@inline
def _halves(first: Vector, second: Vector) -> Word:
    """The low and the high 32 bits of sixteen 64-bit lanes."""
    return unzip(view(first, np.uint32), view(second, np.uint32))


@inline
def _offer(space: Workspace, index: int) -> None:
    slot = space.bins[np.uint64(index)]
    space.keys[slot] = min(space.keys[slot], space.offers[np.uint64(index)])


@inline
def _bin(ids: Array, count: int, round_: int, limit: int, tables: Tables, space: Workspace) -> None:
    """Offer each id to one slot, or at least those whose key is below `limit`.

    `ids` has at least sixteen entries, of which `count` are new.
    """
    k = np.uint32(tables.k)
    for piece in range(0, count, _PIECE):
        start = min(piece, len(ids) - _LANES)
        size = min(count - start, _PIECE)
        for i in range(0, size, _LANES):
            i = min(i, max(size - _LANES, 0))  # the last vector overlaps: a minimum ignores repeats
            first, second = _mixed(ids, start + i, tables.offset)
            if round_:
                first = first * tables.round_multipliers[round_]
                second = second * tables.round_multipliers[round_]
            store(space.bins, i, _halves((first >> 32) * k, (second >> 32) * k)[1])
            values = _halves(first, second)[0] & (_ROUND - 1)
            store(space.offers, i, values | (round_ * _ROUND))

        sifted = size // _TILE * _TILE if limit < _ROUND else 0
        for tile in range(0, sifted, _TILE):
            small = np.uint64(0)
            for i in range(0, _TILE, _LANES):
                small |= below(load(space.offers, tile + i), limit) << i
            while small:
                _offer(space, tile + trailing_zeros(small))
                small &= small - _ONE
        for i in range(sifted, size):
            _offer(space, i)


@inline
def _open_slots(keys: Array, first: int, limit: int) -> Word:
    """Which of sixteen slots have no key below `limit`."""
    return below(load(keys, first), limit) ^ np.uint64(0xFFFF)


@inline
def _lower(keys: Array, first: int, products: Vector) -> None:
    store(keys, first, minimum(load(keys, first), (products >> 2) | (ROUNDS * _ROUND)))


@inline
def _fill(ids: Array, count: int, open_count: int, tables: Tables, space: Workspace) -> None:
    """Offer every id to every open slot."""
    keys, prints, multipliers = space.keys, space.offers, tables.slot_multipliers
    for piece in range(0, count, _PIECE):
        start = min(piece, len(ids) - _LANES)
        size = min(count - start, _PIECE)
        for i in range(0, size, _LANES):
            first, second = _mixed(ids, min(start + i, len(ids) - _LANES), tables.offset)
            store(prints, min(i, max(size - _LANES, 0)), _halves(first, second)[1])

        if open_count * (size + 120) > len(keys) * size:  # vectors across slots, open or not
            for slot in range(0, len(keys), _TILE):
                a, b = load(multipliers, slot), load(multipliers, slot + 16)
                c, d = load(multipliers, slot + 32), load(multipliers, slot + 48)
                low_a = low_b = low_c = low_d = a | -1
                for i in range(size):
                    x = prints[np.uint64(i)]
                    low_a, low_b = minimum(low_a, a * x), minimum(low_b, b * x)
                    low_c, low_d = minimum(low_c, c * x), minimum(low_d, d * x)
                _lower(keys, slot, low_a)
                _lower(keys, slot + 16, low_b)
                _lower(keys, slot + 32, low_c)
                _lower(keys, slot + 48, low_d)
        else:  # vectors across ids, for one open slot at a time
            for first_slot in range(0, len(keys), _LANES):
                waiting = _open_slots(keys, first_slot, ROUNDS * _ROUND)
                while waiting:
                    j = np.uint64(first_slot + trailing_zeros(waiting))
                    waiting &= waiting - _ONE
                    low = load(prints, max(size - _LANES, 0)) * multipliers[j]
                    for i in range(0, size - _LANES, _LANES):
                        low = minimum(low, load(prints, i) * multipliers[j])
                    keys[j] = min(keys[j], (smallest(low) >> 2) | (ROUNDS * _ROUND))


@inline
def _finish(keys: Array, salts: Array, first: int, mask: int) -> Vector:
    """Mix each key with its slot (MurmurHash3's finaliser), so that collisions are independent."""
    words = load(keys, first) ^ load(salts, first)
    words = (words ^ (words >> 16)) * 0x85EBCA6B
    words = (words ^ (words >> 13)) * 0xC2B2AE35
    return (words ^ (words >> 16)) & mask


@kernel
def hash_rows(
    tables: Tables, space: Workspace, indptr: Array, ids: Array, b: int, resume: bool, codes: Array
) -> None:
    k, keys = tables.k, space.keys
    for row in range(len(indptr) - 1):
        members = ids[indptr[row] : indptr[row + 1]]
        count = len(members)
        if row or not resume:
            for slot in range(k):
                keys[slot] = 2**32 - 1
            if not count:
                codes[row, :] = 0
                continue
        if 0 < count < _LANES:
            for i in range(_LANES):
                space.short_row[i] = members[min(i, count - 1)]
            members = space.short_row

        # In a long row only small keys can win. If they leave a slot open, try again with more.
        round_, limit = 0, np.int64(_ROUND * tables.enough_ids / max(count, 1))
        while True:
            limit = limit if limit < _ROUND * _WORTH_SIFTING else (round_ + 1) * _ROUND
            _bin(members, count, round_, limit, tables, space)
            open_count = 0
            for slot in range(0, k, _LANES):
                open_count += count_bits(_open_slots(keys, slot, limit))
            if not open_count or limit == ROUNDS * _ROUND:
                break
            round_ += limit >= _ROUND
            limit = 2 * limit + 1
        if open_count:
            _fill(members, count, open_count, tables, space)

        if k < _LANES:
            store(space.bins, 0, _finish(keys, tables.slot_salts, 0, (1 << b) - 1))
            for slot in range(k):
                codes[row, slot] = space.bins[slot]
        else:
            for slot in range(0, k, _LANES):
                slot = min(slot, k - _LANES)
                store(codes, row * k + slot, _finish(keys, tables.slot_salts, slot, (1 << b) - 1))
