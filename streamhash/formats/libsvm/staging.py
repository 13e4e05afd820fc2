"""The vector parser's second stage: ids and values of proved pairs, eight at a time."""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash._support.jit.intrinsics import trailing_zeros
from streamhash._support.jit.simd import (
    Vector,
    aligned_zeros,
    below,
    copy_16_bytes,
    keep_lanes,
    load,
    repeat,
    reverse_16s,
    store,
    unzip,
    view,
)
from streamhash.formats.characters import DOT, HASH, MINUS, ZERO, byte_at
from streamhash.formats.libsvm.fast_numbers import long_id, read_value
from streamhash.formats.libsvm.numbers import SCRATCH_BYTES

STAGE_IDS = 256
_EVERY_16TH = np.uint64(0x0001000100010001)
_NONE = np.uint64(0)
_BITS_OF_2_TO_52 = np.uint64((1023 + 52) << 52)
_DIGITS = np.arange(16.0)


class Stage(NamedTuple):
    """Pairs between the two stages: the 16 bytes in front of each colon, and its position."""

    text: Array
    colons: Array
    scratch: Array


def make_stage() -> Stage:
    slots = STAGE_IDS + 40  # the window that fills it, and the blank lanes after that
    return Stage(
        aligned_zeros(16 * slots, np.uint8),
        np.zeros(slots, np.int64),
        np.empty(SCRATCH_BYTES, np.uint8),
    )


@inline
def _leading_run(digits: Vector) -> Word:
    """In each group of 16 lanes, a mask of the digits before any other byte: 15 at most."""
    others = ~below(digits, 10) | (_EVERY_16TH << 15)
    return (others - _EVERY_16TH) & ~others


@inline
def _numbers(front: Vector, back: Vector) -> Vector:
    """Eight numbers from groups of 16 digits, each with its lowest place first."""
    front = view((view(front, np.uint16) * (256 + 10)) >> 8, np.uint8)
    back = view((view(back, np.uint16) * (256 + 10)) >> 8, np.uint8)
    twos = view(unzip(front, back)[0], np.uint16)
    fours = view(twos - (twos >> 8) * (256 - 100), np.uint32)
    eights = view((fours & 0x3FFF) + ((fours >> 16) & 0x3FFF) * 10_000, np.uint64)
    return (eights & 0xFFFFFFFF) + (eights >> 32) * 100_000_000


@inline
def _id_digits(staged_text: Array, first: int) -> tuple[Vector, Word]:
    digits = reverse_16s(load(staged_text, 16 * first)) - ZERO
    run = _leading_run(digits)
    return keep_lanes(digits, run), run


@inline
def _complete_long_ids(text: Array, stage: Stage, staged: int, ids: Array) -> bool:
    for first in range(0, staged, 4):
        digits = below(load(stage.text, 16 * first) - ZERO, 10)
        for i in range(np.uint64(first), np.uint64(min(first + 4, staged))):
            if digits & np.uint64(0xFFFF) == 0xFFFF:
                fits, ids[i] = long_id(text, stage.colons[i], ids[i])
                if not fits:
                    return False
            digits >>= 16
    return True


@inline
def read_ids(text: Array, stage: Stage, staged: int, ids: Array, count: int) -> bool:
    """Convert the staged ids into `ids[count:]`. Return whether all of them fit 64 bits."""
    blank = repeat(stage.text, 0)  # for the lanes beyond the last id
    store(stage.text, 16 * staged, blank)
    store(stage.text, 16 * staged + 64, blank)
    lengths = _NONE
    for i in range(0, staged, 8):
        front, front_own = _id_digits(stage.text, i)
        back, back_own = _id_digits(stage.text, i + 4)
        lengths |= front_own | back_own
        store(ids, count + i, _numbers(front, back))
    return not lengths & (_EVERY_16TH << 14) or _complete_long_ids(text, stage, staged, ids[count:])


@inline
def _value_digits(staged_text: Array, first: int) -> tuple[Vector, Word]:
    """Four values' digits, and a mask with a bit among the 16 of each that has another form."""
    staged = load(staged_text, 16 * first)
    run = _leading_run(staged - ZERO)
    unusual = ((run + _EVERY_16TH) & ~below(staged, HASH + 1)) | (~run & (_EVERY_16TH << 1))
    return reverse_16s(keep_lanes(staged - ZERO, run)), unusual


@subroutine
def _read_decimals(text: Array, stage: Stage, staged: int, values: Array) -> None:
    """Convert the staged values, eight at a time where they are `d.ddd` with up to 13 places.

    Staged as `0dddd` and padded with zeros, such a value is 10**14 times too large. A double holds
    both numbers exactly, so one division rounds correctly. Other values are read one by one.
    """
    colons, any_negative = stage.colons[:staged], False
    for i in range(len(colons)):
        negative = byte_at(text, colons[i] + 1) == MINUS
        start = colons[i] + 1 + negative
        copy_16_bytes(stage.text, 16 * i, text, start)
        stage.text[16 * i] = byte_at(text, start + 1) ^ np.uint8(DOT ^ ZERO)
        stage.text[16 * i + 1] = byte_at(text, start)
        any_negative |= negative
    for i in range(0, staged, 8):
        front, front_unusual = _value_digits(stage.text, i)
        back, back_unusual = _value_digits(stage.text, i + 4)
        wholes = view(_numbers(front, back) | _BITS_OF_2_TO_52, np.float64) - 2.0**52
        store(values, i, wholes / 1e14)
        for first, unusual in ((i, front_unusual), (i + 4, back_unusual)):
            while unusual:
                group = trailing_zeros(unusual) >> 4
                if first + group >= staged:
                    break
                values[first + group] = abs(
                    read_value(text, colons[first + group] + 1, stage.scratch)
                )
                unusual &= ~(np.uint64(0xFFFF) << 16 * group)
    if any_negative:
        for i in range(len(colons)):
            values[i] = -values[i] if byte_at(text, colons[i] + 1) == MINUS else values[i]


@inline
def read_values(text: Array, stage: Stage, staged: int, values: Array, count: int) -> None:
    """Convert the staged values into `values[count:]`, once their ids have been read.

    Single digits, of which many files have nothing else, take a shorter way.
    """
    for i in range(staged):
        colon = stage.colons[np.uint64(i)]
        if byte_at(text, colon + 2) > HASH:
            _read_decimals(text, stage, staged, values[count:])
            return
        values[np.uint64(count + i)] = _DIGITS[byte_at(text, colon + 1) & np.uint8(15)]
