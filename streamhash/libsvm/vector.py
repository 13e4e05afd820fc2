"""The vector parser: the `id:value` pairs of an ordinary line, 64 bytes at a time.

Stage one turns a window of text into bit masks, a bit for each byte, and checks all its pairs at
once. A mask of markers holds one position in each pair, and adding the mask of digits to it carries
every marker over the digits ahead of it. Each window ends on a gap, so no state crosses windows.
Stage two converts the 16 bytes in front of each colon, eight ids at a time.

It never finds fault: a line that it cannot prove ordinary goes to the exact parser.
"""

import numpy as np

from streamhash._jit import Array, Word, inline
from streamhash._simd import (
    Vector,
    below,
    copy_16_bytes,
    count_bits,
    equal,
    leading_zeros,
    load,
    reverse_bytes,
    store,
    trailing_zeros,
    unzip,
    view,
)
from streamhash.libsvm.characters import (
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
READS_BEFORE = 16
"""How many bytes the parser may load in front of the text."""
READS_AFTER = 80
SPARE_IDS = 16
"""How many entries it may write beyond the last id."""

_STAGE_IDS = 256
STAGE_WORDS = 2 * (_STAGE_IDS + 32)
_UNROLL = 6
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
def _eight_digits(words: Vector) -> tuple[Vector, Vector]:
    """The number that ends each 8-byte word, and a lane of zero where all eight are digits."""
    words = reverse_bytes(words)
    others = ((words >> 4) & 0x0101010101010101) ^ 0x0101010101010101  # only digits have bit 4
    digits = view(words & 0x0F0F0F0F0F0F0F0F & (others - 1) & (others ^ -1), np.uint16)
    twos = view(digits - (digits >> 8) * (256 - 10), np.uint32)
    fours = view((twos & 0x7F) + ((twos >> 16) & 0x7F) * 100, np.uint64)
    return (fours & 0xFFFFFFFF) + (fours >> 32) * 10_000, others


@inline
def _convert(stage: Array, staged: int, ids: Array, count: int) -> bool:
    """Turn staged text into `ids[count:]`. Fails if an id may have more than 15 digits."""
    too_long = _NONE
    for i in range(0, staged, 8):
        front, back = unzip(load(stage, 2 * i), load(stage, 2 * i + 8))
        low, low_others = _eight_digits(back)
        # Where the back word holds a whole id, its sign bit is set here and blanks the front.
        continues = ((low_others | (low_others * -1)) >> 63) - 1
        high, high_others = _eight_digits(front & continues)
        store(ids, count + i, (high & 0xFFFFFFFF) * 100_000_000 + low)
        too_long |= equal(high_others, 0) & ~(_ALL << min(staged - i, 8))
    return bool(too_long == _NONE)


@inline
def scan_pairs(text: Array, position: int, ids: Array, count: int, stage: Array) -> tuple[int, int]:
    """Append the ids with a non-zero value from `position` to the line's end or its comment.

    Returns where the pairs end, or NOT_ORDINARY, and the new count of `ids`.
    """
    staged = 0
    while True:
        window = load(text, position)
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
        if (tokens & ~(digits | colons)) | (values & ~below(window - (ZERO + 1), 9)):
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
        slot = staged
        staged += count_bits(colons)
        while colons:
            for _ in range(_UNROLL):
                copy_16_bytes(stage, 2 * slot, text, position - 16 + trailing_zeros(colons))
                colons &= colons - _ONE
                slot += 1

        position += width
        if stops or staged >= _STAGE_IDS:
            if not _convert(stage, staged, ids, count):
                return NOT_ORDINARY, count
            count += staged
            staged = 0
            if stops:
                return position, count
