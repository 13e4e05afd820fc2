"""The `fast` scheme: rounds of binning, then a hash function for each slot that is still open.

docs/hashing.md defines it. A slot keeps the smallest 32-bit key that it is offered. The top two
bits of a key are its round, so earlier rounds win, later work can be skipped once no slot is open,
and the parts of a row can be hashed in any order.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import count_bits, trailing_zeros
from streamhash._support.jit.simd import (
    Vector,
    aligned_zeros,
    below,
    load,
    minimum,
    repeat,
    smallest,
    store,
    unzip,
    view,
)
from streamhash._support.mixing import Stream, mix, parameters
from streamhash.hashing.schemes.scheme import GpuPlan, Scheme
from streamhash.rows import RowArrays

ROUNDS = 2
_ROUND = 1 << 30  # what a round adds to a key
_NO_KEY = 2**32 - 1
_LANES = 16
_TILE = 4 * _LANES
_SLOT_OVERHEAD = 150  # what it costs to treat a slot by itself, in ids
_PIECE = 2048  # ids at a time: few enough to stay in cache from one step to the next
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
    hashes: Array
    bins: Array
    offers: Array
    waiting: Array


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
    slots, piece = len(tables.slot_salts), _PIECE + _LANES
    return Workspace(
        keys=aligned_zeros(slots, np.uint32),
        hashes=aligned_zeros(piece, np.uint64),
        bins=aligned_zeros(piece, np.uint32),
        offers=aligned_zeros(piece, np.uint32),
        waiting=np.zeros(slots + 1, np.uint32),
    )


@inline
def _mix_piece(ids: Array, tables: Tables, hashes: Array) -> None:
    """Hash some ids, and pad to whole vectors with the last hash, as a minimum ignores repeats."""
    whole = len(ids) // 8 * 8
    for i in range(0, whole, 8):
        store(hashes, i, mix(load(ids, i) + tables.offset))
    for i in range(whole, len(ids)):
        hashes[np.uint64(i)] = mix(ids[np.uint64(i)] + tables.offset)
    last = repeat(hashes, hashes[len(ids) - 1])
    store(hashes, len(ids), last)
    store(hashes, len(ids) + 8, last)


@inline
def _halves(first: Vector, second: Vector) -> Word:
    """The low and the high 32 bits of sixteen 64-bit lanes."""
    return unzip(view(first, np.uint32), view(second, np.uint32))


@inline
def _offer(space: Workspace, index: int) -> None:
    slot = space.bins[np.uint64(index)]
    space.keys[slot] = min(space.keys[slot], space.offers[np.uint64(index)])


@inline
def _bin(size: int, round_: int, limit: int, tables: Tables, space: Workspace) -> None:
    """Offer each hash to one slot, or at least those whose key is below `limit`."""
    k = np.uint32(tables.k)
    multiplier = tables.round_multipliers[round_]
    for i in range(0, size, _LANES):
        first, second = load(space.hashes, i), load(space.hashes, i + 8)
        if round_:
            first, second = first * multiplier, second * multiplier
        store(space.bins, i, _halves((first >> 32) * k, (second >> 32) * k)[1])
        store(space.offers, i, (_halves(first, second)[0] & (_ROUND - 1)) | (round_ * _ROUND))

    filtered = size // _TILE * _TILE if limit < _ROUND else 0
    for tile in range(0, filtered, _TILE):
        small = np.uint64(0)
        for i in range(0, _TILE, _LANES):
            small |= below(load(space.offers, tile + i), limit) << i
        while small:
            _offer(space, tile + trailing_zeros(small))
            small &= small - _ONE
    for i in range(filtered, size):
        _offer(space, i)


@inline
def _open_slots(keys: Array, first: int, limit: int) -> Word:
    """Which slots of a tile have no key below `limit`."""
    closed = np.uint64(0)
    for i in range(0, _TILE, _LANES):
        closed |= below(load(keys, first + i), limit) << i
    return ~closed


@inline
def _fill_key(product: Word) -> Word:
    return (product >> 2) | (ROUNDS * _ROUND)


@inline
def _fill_all(size: int, multipliers: Array, space: Workspace) -> None:
    """Fill the open slots where most are open, with vectors that run across all the slots."""
    keys = space.keys
    for slot in range(0, len(keys), _TILE):
        a, b = load(multipliers, slot), load(multipliers, slot + 16)
        c, d = load(multipliers, slot + 32), load(multipliers, slot + 48)
        low_a = low_b = low_c = low_d = repeat(keys, _NO_KEY)
        for i in range(size):
            x = space.offers[np.uint64(i)]
            low_a, low_b = minimum(low_a, a * x), minimum(low_b, b * x)
            low_c, low_d = minimum(low_c, c * x), minimum(low_d, d * x)
        store(keys, slot, minimum(load(keys, slot), _fill_key(low_a)))
        store(keys, slot + 16, minimum(load(keys, slot + 16), _fill_key(low_b)))
        store(keys, slot + 32, minimum(load(keys, slot + 32), _fill_key(low_c)))
        store(keys, slot + 48, minimum(load(keys, slot + 48), _fill_key(low_d)))


@inline
def _fill_few(size: int, multipliers: Array, space: Workspace) -> None:
    """Fill the open slots where few are open, two at a time, with vectors across the ids."""
    keys, waiting, count = space.keys, space.waiting, 0
    for tile in range(0, len(keys), _TILE):
        flags = _open_slots(keys, tile, ROUNDS * _ROUND)
        while flags:
            waiting[np.uint64(count)] = tile + trailing_zeros(flags)
            flags &= flags - _ONE
            count += 1
    waiting[count] = waiting[0]
    for pair in range(0, count, 2):
        a, b = waiting[np.uint64(pair)], waiting[np.uint64(pair + 1)]
        low_a = low_b = repeat(keys, _NO_KEY)
        for i in range(0, size, _LANES):
            x = load(space.offers, i)
            low_a, low_b = minimum(low_a, x * multipliers[a]), minimum(low_b, x * multipliers[b])
        keys[a] = min(keys[a], _fill_key(smallest(low_a)))
        keys[b] = min(keys[b], _fill_key(smallest(low_b)))


@inline
def _fill(size: int, open_count: int, tables: Tables, space: Workspace) -> None:
    """Offer every hash to every open slot."""
    for i in range(0, size, _LANES):
        store(space.offers, i, _halves(load(space.hashes, i), load(space.hashes, i + 8))[1])
    if open_count * (size + _SLOT_OVERHEAD) > len(space.keys) * size:
        _fill_all(size, tables.slot_multipliers, space)
    else:
        _fill_few(size, tables.slot_multipliers, space)


@inline
def _lower_keys(ids: Array, tables: Tables, space: Workspace) -> None:
    """Lower the slots' keys by a row's ids.

    Each step runs over the whole row, and the next follows only if some slot is still open.
    """
    # In a long row only small keys can win. If they leave a slot open, try again with more.
    limit = int(_ROUND * tables.enough_ids / len(ids))
    round_, open_count = 0, -1
    while open_count:
        if limit >= _ROUND * _WORTH_SIFTING:
            limit = (round_ + 1) * _ROUND
        for start in range(0, len(ids), _PIECE):
            piece = ids[start : start + _PIECE]
            if not round_ or len(ids) > _PIECE:
                _mix_piece(piece, tables, space.hashes)
            if round_ < ROUNDS:
                _bin(len(piece), round_, limit, tables, space)
            else:
                _fill(len(piece), open_count, tables, space)
        if round_ == ROUNDS:
            break
        open_count = 0
        for tile in range(0, tables.k, _TILE):
            open_count += count_bits(_open_slots(space.keys, tile, limit))
        if limit >= _ROUND:  # every key of this round has been offered
            round_ += 1
        limit = 2 * limit + 1


@inline
def _finish(keys: Array, salts: Array, first: int, mask: int) -> Vector:
    """Mix each key with its slot (MurmurHash3's finaliser), so that collisions are independent."""
    words = load(keys, first) ^ load(salts, first)
    words = (words ^ (words >> 16)) * 0x85EBCA6B
    words = (words ^ (words >> 13)) * 0xC2B2AE35
    return (words ^ (words >> 16)) & mask


@kernel
def hash_rows(
    tables: Tables, space: Workspace, rows: RowArrays, b: int, resume: bool, codes: Array
) -> None:
    indptr, ids = rows.indptr, rows.ids
    k, keys = tables.k, space.keys
    for row in range(len(indptr) - 1):
        members = ids[indptr[row] : indptr[row + 1]]
        if row or not resume:
            for slot in range(k):
                keys[slot] = _NO_KEY
        if len(members):
            _lower_keys(members, tables, space)
        elif row or not resume:
            codes[row, :] = 0
            continue

        if k < _LANES:
            store(space.bins, 0, _finish(keys, tables.slot_salts, 0, (1 << b) - 1))
            for slot in range(k):
                codes[row, slot] = space.bins[slot]
        else:
            for slot in range(0, k, _LANES):
                slot = min(slot, k - _LANES)
                store(codes, row * k + slot, _finish(keys, tables.slot_salts, slot, (1 << b) - 1))


def _gpu_plan(tables: Tables) -> GpuPlan:
    steps = {
        "fast_bin": (tables.offset, tables.round_multipliers),
        "fast_fill": (tables.offset, tables.slot_multipliers),
    }
    return GpuPlan(steps, tables.slot_salts)


SCHEME = Scheme("fast", make_tables, make_workspace, hash_rows, gpu_plan=_gpu_plan)
