"""The vector parser: the `id:value` pairs of an ordinary line, 64 bytes at a time.

Stage one turns a window of text into bit masks, a bit for each byte, and checks all its pairs at
once. A mask of markers holds one position in each pair, and adding the mask of digits to it carries
every marker over the digits ahead of it. Each window ends on a gap, so no state crosses windows.
Stage two converts the 15 bytes in front of each colon, eight ids at a time, and then one by one
the front of any longer id and, if they are wanted, the values.

It never finds fault: a line that it cannot prove ordinary goes to the exact parser. It loads
bytes on both sides of the text, within the margins of a block.
"""

from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.simd import (
    Vector,
    aligned_zeros,
    below,
    copy_16_bytes,
    count_bits,
    equal,
    keep_lanes,
    leading_zeros,
    load,
    prefetch,
    repeat,
    reverse_16s,
    store,
    trailing_zeros,
    unzip,
    view,
)
from streamhash.formats.libsvm.characters import (
    COLON,
    CR,
    DOT,
    HASH,
    LF,
    LOWER_E,
    MINUS,
    PLUS,
    SPACE,
    TAB,
    ZERO,
)
from streamhash.formats.libsvm.numbers import SCRATCH_BYTES
from streamhash.formats.libsvm.ordinary import long_id, read_value

NOT_ORDINARY = -1
SPARE_IDS = 16
"""How many entries the parser may write beyond the last id."""

_STAGE_IDS = 256
_AHEAD = 1024  # each window's place depends on the last, so the CPU cannot look ahead by itself
_EVERY_16TH = np.uint64(0x0001000100010001)
_NONE, _ONE, _ALL = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)


class Stage(NamedTuple):
    """Pairs between the two stages: the 16 bytes in front of each colon, and its position."""

    text: Array
    colons: Array
    scratch: Array


def make_stage() -> Stage:
    slots = _STAGE_IDS + 40  # the window that fills it, and the blank lanes after that
    return Stage(
        aligned_zeros(16 * slots, np.uint8),
        np.zeros(slots, np.int64),
        np.empty(SCRATCH_BYTES, np.uint8),
    )


@inline
def _skip_run(markers: Word, run: Word) -> Word:
    return (markers + run) & ~run


@inline
def _skip_one(markers: Word, optional: Word) -> Word:
    return markers + (markers & optional)


@inline
def _after_20(run: Word) -> Word:
    """The positions that follow at least twenty of `run`."""
    for shift in (1, 2, 4, 8, 4):
        run &= run << shift
    return run << 1


@inline
def _check_decimals(window: Vector, starts: Word, digits: Word, gaps: Word) -> tuple[Word, Word]:
    """Check the values at `starts`. Returns a mask of faults and a marker in each zero value."""
    dots = equal(window, DOT)
    faults = _NONE
    ends = _skip_run(_skip_one(_skip_run(starts, digits), dots), digits)
    if ends & ~gaps:
        signs = equal(window, MINUS) | equal(window, PLUS)
        starts = _skip_one(starts, signs)
        ends = _skip_run(_skip_one(_skip_run(starts, digits), dots), digits)
        marks = ends & equal(window | 0x20, LOWER_E)
        exponents = _skip_one(marks << 1, signs)
        # Under 64 digits and a two-digit exponent can neither overflow nor round to zero.
        third_digits = (((exponents << 1) & digits) << 1) & digits
        ends = (ends ^ marks) | _skip_run(exponents, digits)
        faults = (exponents & ~digits) | third_digits | (ends & ~gaps)
    faults |= _skip_one(starts, dots) & ~digits
    return faults, _skip_run(starts, equal(window, ZERO) | dots) & ~digits


@inline
def _stage_ids(text: Array, window: int, colons: Word, stage: Stage, slot: int, ids: int) -> Word:
    """Copy what precedes the first `ids` of a window's colons, and return the other colons."""
    for i in range(ids):
        colon = window + trailing_zeros(colons)
        copy_16_bytes(stage.text, 16 * (slot + i), text, colon - 16)
        stage.colons[np.uint64(slot + i)] = colon
        colons &= colons - _ONE
    return colons


@inline
def _digit_pairs(stage: Array, first: int) -> tuple[Vector, Word]:
    """Four staged ids in base 100, lowest place first, and a mask of the digits that they have."""
    digits = reverse_16s(load(stage, 16 * first)) - ZERO
    others = ~below(digits, 10) | (_EVERY_16TH << 15)
    own = (others - _EVERY_16TH) & ~others
    pairs = (view(keep_lanes(digits, own), np.uint16) * (256 + 10)) >> 8
    return view(pairs, np.uint8), own


@inline
def _convert(staged_text: Array, staged: int, ids: Array, count: int) -> Word:
    """Put the last 15 digits of each id in `ids[count:]`. Returns whether any may have more."""
    blank = repeat(staged_text, 0)  # for the lanes beyond the last id
    store(staged_text, 16 * staged, blank)
    store(staged_text, 16 * staged + 64, blank)
    lengths = _NONE
    for i in range(0, staged, 8):
        front, front_own = _digit_pairs(staged_text, i)
        back, back_own = _digit_pairs(staged_text, i + 4)
        lengths |= front_own | back_own
        twos = view(unzip(front, back)[0], np.uint16)
        fours = view(twos - (twos >> 8) * (256 - 100), np.uint32)
        eights = view((fours & 0x3FFF) + ((fours >> 16) & 0x3FFF) * 10_000, np.uint64)
        store(ids, count + i, (eights & 0xFFFFFFFF) + (eights >> 32) * 100_000_000)
    return lengths & (_EVERY_16TH << 14)


@inline
def _complete_long_ids(text: Array, stage: Stage, staged: int, ids: Array) -> bool:
    """Returns whether all fit 64 bits."""
    for first in range(0, staged, 4):
        digits = below(load(stage.text, 16 * first) - ZERO, 10)
        for i in range(first, min(first + 4, staged)):
            if digits & np.uint64(0xFFFF) == 0xFFFF:
                fits, ids[np.uint64(i)] = long_id(
                    text, stage.colons[np.uint64(i)], ids[np.uint64(i)]
                )
                if not fits:
                    return False
            digits >>= 16
    return True


@inline
def scan_pairs(
    text: Array, position: int, ids: Array, values: Array | None, count: int, stage: Stage
) -> tuple[int, int]:
    """Append the pairs with a non-zero value from `position` to the line's end or its comment.

    Returns where the pairs end, or NOT_ORDINARY, and the new count of `ids`.
    """
    staged = 0
    while True:
        window = load(text, position)
        prefetch(text.ctypes.data + np.uint64(position + _AHEAD))
        gaps = equal(window, SPACE)
        stops = _NONE
        if below(window, HASH + 1) != gaps:
            stops = equal(window, LF) | equal(window, CR) | equal(window, HASH)
            gaps |= equal(window, TAB) | stops
        if stops:
            width = trailing_zeros(stops)
            span = stops ^ (stops - _ONE)
        elif gaps:
            width = 64 - leading_zeros(gaps)
            span = _ALL >> leading_zeros(gaps)
        else:
            return NOT_ORDINARY, count

        digits = below(window - ZERO, 10)
        colons = equal(window, COLON) & span
        tokens = span & ~gaps
        starts = tokens & ~(tokens << 1)
        faults = (starts & ~digits) | (_skip_run(starts, digits) ^ colons)
        value_starts = colons << 1
        if (tokens & ~(digits | colons)) or (value_starts & ~below(window - (ZERO + 1), 9)):
            value_faults, zeros = _check_decimals(window, value_starts, digits, gaps)
            faults |= value_faults
            if zeros:  # their ids never reach stage two, which finds those that are too long
                faults |= colons & _after_20(digits)
            while zeros and not faults:
                colons_before = colons & (zeros ^ (zeros - _ONE))
                colons ^= _ONE << (63 - leading_zeros(colons_before))
                zeros &= zeros - _ONE
        if faults:
            return NOT_ORDINARY, count

        # Copying a fixed number, some of them unused, spares a branch that cannot be predicted.
        slot, staged = staged + 4, staged + count_bits(colons)
        colons = _stage_ids(text, position, colons, stage, slot - 4, 4)
        while colons:
            colons = _stage_ids(text, position, colons, stage, slot, 2)
            slot += 2

        position += width
        if stops or staged >= _STAGE_IDS:
            some_long = _convert(stage.text, staged, ids, count)
            if some_long and not _complete_long_ids(text, stage, staged, ids[count:]):
                return NOT_ORDINARY, count
            if values is not None:
                for i in range(staged):
                    start = stage.colons[np.uint64(i)] + 1
                    values[np.uint64(count + i)] = read_value(text, start, stage.scratch)
            count += staged
            staged = 0
            if stops:
                return position, count
