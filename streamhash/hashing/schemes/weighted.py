"""The `weighted` scheme: consistent weighted sampling by throwing darts.

docs/hashing.md defines it. Each octave of each id's values has its own stream of darts, which come
at a rate in proportion to its width. A slot keeps the earliest dart that lies below the row's
value. All is whole numbers: time is in units of 2**-32, over the width of the row's top octave.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import leading_zeros, multiply_high, trailing_zeros
from streamhash._support.jit.simd import below, load, repeat
from streamhash._support.mixing import GOLDEN, Stream, mix, parameters
from streamhash.hashing.schemes.scheme import HasherSettings, Scheme
from streamhash.rows import RowArrays

OCTAVES = 16  # of each value, from its own down: the rest holds 1 in 30,000 of its weight
KNOTS = 4096
_NEVER = np.uint64(2**64 - 1)
_NONE, _ONE = np.uint64(0), np.uint64(1)
_MAGNITUDE, _GREATEST = np.uint64(2**63 - 1), np.uint64((2047 << 52) - 1)
_BITS_OF_1 = np.uint64(1023 << 52)
_WHOLE_OCTAVE = np.uint64(1 << 24)
_SCRAMBLE = np.uint64(0xE7037ED1A0B428DB)
_HALVES = 0.5 ** np.arange(64)


def _exponential_knots() -> Array:
    """`-log(1 - i / KNOTS)` by a series in plain arithmetic, as libm differs between machines."""
    odd = 1 / (2 * np.arange(KNOTS, 1, -1) - 1.0)
    steps = sum(2 * np.multiply.reduce([odd] * power) / power for power in range(39, 0, -2))
    knots = np.concatenate([[0], np.cumsum(steps)])
    return np.asarray(np.ceil(np.append(knots, knots[-1] + 2) * 2**32), np.uint64)


class Tables(NamedTuple):
    k: int
    enough_darts: float  # to fill every slot, about eleven times in twelve
    offsets: Array  # for positive and for negative values
    knots: Array
    gaps: Array  # the middles between the knots, in units of 2**-28
    lanes: Array  # 0, 1, 2 and so on


def make_tables(k: int, seed: int, universe: int) -> Tables:
    knots = _exponential_knots()
    return Tables(
        k=k,
        enough_darts=k * (math.log(k) + 2.5),
        offsets=parameters(seed, Stream.WEIGHTED, 2),
        knots=knots,
        gaps=((knots[:-1] + knots[1:]) >> 5).astype(np.uint32),
        lanes=np.arange(OCTAVES, dtype=np.uint32),
    )


def make_workspace(tables: Tables) -> Array:
    return np.empty(tables.k, np.uint64)


@inline
def _split(bits: Word) -> tuple[int, Word]:
    """A value's octave, and how far into it the value lies, in 24 bits."""
    magnitude = min(max(bits & _MAGNITUDE, _ONE), _GREATEST)  # repeats may sum to 0 or infinity
    shift = max(leading_zeros(magnitude) - 11, 0)  # of a subnormal number
    octave = np.int64((magnitude << shift) >> 52) - shift + 64
    return int(octave), ((magnitude << shift) >> 28) & (_WHOLE_OCTAVE - _ONE)


@inline
def _first_draws(seed: Word, octaves: Word) -> Word:
    """32 bits for an octave, or for a vector of them. They give the time of its first dart."""
    low = np.uint32(2**32 - 1)
    words = (octaves * np.uint32(0x9E3779B9) + np.uint32(seed)) & low
    words = ((words ^ (words >> 16)) * np.uint32(0x85EBCA6B) ^ np.uint32(seed >> 32)) & low
    words = ((words ^ (words >> 13)) * np.uint32(0xC2B2AE35)) & low
    return words ^ (words >> 16)


@inline
def _throw(
    tables: Tables, earliest: Array, seed: Word, octave: int, height: Word, shift: int, limit: Word
) -> None:
    """An octave's darts until `limit`. It is `shift` octaves below the top, and so much slower."""
    draw = _first_draws(seed, np.uint64(octave))
    knot, next_knot = tables.knots[draw >> 20], tables.knots[(draw >> 20) + _ONE]
    time = knot + ((next_knot - knot) * (draw & np.uint64(2**20 - 1)) >> 20) + _ONE
    state = mix(seed + np.uint64(octave))
    own_limit = limit >> shift
    k = np.uint64(tables.k)
    while time <= own_limit:
        state += GOLDEN
        word = multiply_high(state, state ^ _SCRAMBLE) ^ state * (state ^ _SCRAMBLE)
        slot = (word & np.uint64(2**28 - 1)) * k >> 28
        earliest[slot] = min(earliest[slot], time << shift if word >> 40 < height else _NEVER)
        time += np.uint64(tables.gaps[(word >> 28) & np.uint64(KNOTS - 1)]) << 4


@inline
def _throw_all(
    tables: Tables, earliest: Array, feature: Word, bits: Word, top: int, limit: Word
) -> None:
    octave, height = _split(bits)
    shift = top - octave
    if shift >= 63:
        return
    seed = mix(feature + tables.offsets[bits >> 63])
    own_limit = limit >> shift
    # The first octaves may be due a dart for certain. Of the others, a vector finds those that are.
    certain = min(max(32 - leading_zeros(own_limit), 0), OCTAVES)
    lanes = load(tables.lanes, 0)
    draws = _first_draws(seed, repeat(tables.lanes, octave - certain) - lanes)
    due = below(draws, repeat(tables.lanes, own_limit >> certain) >> lanes)
    due = ((due + _ONE << certain) - _ONE) & np.uint64(2**OCTAVES - 1)
    while due:
        depth = trailing_zeros(due)
        due &= due - _ONE
        if shift + depth < 63:
            own_height = _WHOLE_OCTAVE if depth else height
            _throw(tables, earliest, seed, octave - depth, own_height, shift + depth, limit)


@inline
def _top_and_weight(bits: Array, count: int) -> tuple[int, float]:
    """The highest octave, and the sum of the values in units of its width."""
    largest = _ONE
    for value in bits:
        largest = max(largest, value & _MAGNITUDE)
    top = _split(largest if len(bits) else _BITS_OF_1)[0]
    weight = float(count - len(bits))
    for value in bits:
        octave, height = _split(value)
        weight += (1 + np.int64(height) * 2.0**-24) * _HALVES[np.uint64(min(top - octave, 63))]
    return top, weight


@kernel
def hash_rows(
    tables: Tables, earliest: Array, rows: RowArrays, b: int, resume: bool, codes: Array
) -> None:
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        ids = rows.ids[start:stop]
        bits = rows.values[start:stop].view(np.uint64)
        if not len(ids):
            codes[row, :] = 0
            continue
        top, weight = _top_and_weight(bits, len(ids))
        limit = np.uint64(tables.enough_darts * 2.0**32 / weight) + _ONE
        latest = _NEVER
        earliest[:] = _NEVER
        while latest == _NEVER:  # any limit that leaves no slot empty gives the same codes
            for i in range(len(ids)):
                _throw_all(
                    tables, earliest, ids[i], bits[i] if len(bits) else _BITS_OF_1, top, limit
                )
            latest = _NONE
            for time in earliest:
                latest = max(latest, time)
            limit += (limit >> 1) + _ONE
        # A dart is known by its time, in a unit that all rows share.
        for slot in range(len(earliest)):
            zeros = trailing_zeros(earliest[slot])
            name = (earliest[slot] >> zeros) * GOLDEN + np.uint64((top - zeros + 64) << 16 | slot)
            codes[row, slot] = mix(name) & np.uint64((1 << b) - 1)


def _check_settings(settings: HasherSettings) -> str | None:
    return "the weighted scheme takes no interactions" if settings.interactions else None


SCHEME = Scheme(
    "weighted",
    make_tables,
    make_workspace,
    hash_rows,
    format_version=2,
    chooses_settings=True,
    suits_dense_data=True,
    uses_values=True,
    takes_scaling=True,
    is_costly=True,
    check_settings=_check_settings,
)
