"""The vector parser: the `id:value` pairs of an ordinary line, 64 bytes at a time.

Stage one turns a window of text into bit masks, a bit for each byte, and checks all its pairs at
once. A mask of markers holds one position in each pair, and adding the mask of digits to it carries
every marker over the digits ahead of it. Each window ends on a gap, so no state crosses windows.
Stage two converts the 16 bytes in front of each colon, eight ids at a time.

It never finds fault: a line that it cannot prove ordinary goes to the exact parser. It loads
bytes on both sides of the text, within the margins of a block.
"""

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash._support.simd import (
    Vector,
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

NOT_ORDINARY = -1
SPARE_IDS = 16
"""How many entries the parser may write beyond the last id."""

_STAGE_IDS = 256
STAGE_BYTES = 16 * (_STAGE_IDS + 32)
_AHEAD = 1024  # each window's place depends on the last, so the CPU cannot look ahead by itself
_EVERY_16TH = np.uint64(0x0001000100010001)
_NONE, _ONE, _ALL = np.uint64(0), np.uint64(1), np.uint64(2**64 - 1)


@inline
def _skip_run(markers: Word, run: Word) -> Word:
    return (markers + run) & ~run


@inline
def _skip_one(markers: Word, optional: Word) -> Word:
    return markers + (markers & optional)


@inline
def _after_16(run: Word) -> Word:
    """The positions that follow at least sixteen of `run`."""
    for shift in (1, 2, 4, 8):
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
def _stage_ids(text: Array, window: int, colons: Word, stage: Array, slot: int, ids: int) -> Word:
    """Copy what precedes the first `ids` of a window's colons, and return the other colons."""
    for i in range(ids):
        copy_16_bytes(stage, 16 * (slot + i), text, window - 16 + trailing_zeros(colons))
        colons &= colons - _ONE
    return colons


@inline
def _digit_pairs(stage: Array, first: int) -> tuple[Vector, Word]:
    """Four staged ids in base 100, lowest place first, and a mask of the digits that they have."""
    digits = reverse_16s(load(stage, 16 * first)) - ZERO
    others = ~below(digits, 10)
    own = (others - _EVERY_16TH) & ~others
    pairs = (view(keep_lanes(digits, own), np.uint16) * (256 + 10)) >> 8
    return view(pairs, np.uint8), own


@inline
def _convert(stage: Array, staged: int, ids: Array, count: int) -> bool:
    """Turn staged text into `ids[count:]`. Fails if an id may have more than 15 digits."""
    store(stage, 16 * staged, repeat(stage, 0))  # blank out the lanes beyond the last id
    store(stage, 16 * staged + 64, repeat(stage, 0))
    lengths = _NONE
    for i in range(0, staged, 8):
        (front, front_own), (back, back_own) = _digit_pairs(stage, i), _digit_pairs(stage, i + 4)
        lengths |= front_own | back_own
        twos = view(unzip(front, back)[0], np.uint16)
        fours = view(twos - (twos >> 8) * (256 - 100), np.uint32)
        eights = view((fours & 0x3FFF) + ((fours >> 16) & 0x3FFF) * 10_000, np.uint64)
        store(ids, count + i, (eights & 0xFFFFFFFF) + (eights >> 32) * 100_000_000)
    return not lengths & (_EVERY_16TH << 15)


@inline
def scan_pairs(text: Array, position: int, ids: Array, count: int, stage: Array) -> tuple[int, int]:
    """Append the ids with a non-zero value from `position` to the line's end or its comment.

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
        values = colons << 1
        if (tokens & ~(digits | colons)) or (values & ~below(window - (ZERO + 1), 9)):
            value_faults, zeros = _check_decimals(window, values, digits, gaps)
            faults |= value_faults
            if zeros:  # their ids never reach stage two, which finds those that are too long
                faults |= colons & _after_16(digits)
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
            if not _convert(stage, staged, ids, count):
                return NOT_ORDINARY, count
            count += staged
            staged = 0
            if stops:
                return position, count
