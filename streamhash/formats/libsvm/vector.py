"""The vector parser: the `id:value` pairs of an ordinary line, 64 bytes at a time.

Stage one turns a window of text into bit masks, a bit for each byte, and checks all its pairs at
once. A mask of markers holds one position in each pair, and adding the mask of digits to it carries
every marker over the digits ahead of it. Each window ends on a gap, so no state crosses windows.
Stage two, in staging.py, turns the pairs into numbers.

It never finds fault: a line that it cannot prove ordinary goes to the exact parser. It loads
bytes on both sides of the text, within the margins of a block.
"""

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.jit.intrinsics import count_bits, leading_zeros, prefetch, trailing_zeros
from streamhash._support.jit.simd import Vector, below, copy_16_bytes, equal, load
from streamhash.formats.characters import (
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
from streamhash.formats.libsvm.staging import STAGE_IDS, Stage, read_ids, read_values

NOT_ORDINARY = -1
SPARE_IDS = 16
"""How many entries the parser may write beyond the last id."""

_AHEAD = 1024  # each window's place depends on the last, so the CPU cannot look ahead by itself
_NONE, _ONE, _ALL = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)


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
        if stops or staged >= STAGE_IDS:
            if not read_ids(text, stage, staged, ids, count):
                return NOT_ORDINARY, count
            if values is not None:
                read_values(text, stage, staged, values, count)
            count += staged
            staged = 0
            if stops:
                return position, count
