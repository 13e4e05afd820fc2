"""A category's key, which is the same whatever its case, its padding or its spelling as a number.

The key is made of the normalised text's bytes, eight at a time. That of an empty cell is 0.
"""

import numpy as np

from streamhash._support.jit import Array, Word, inline, subroutine
from streamhash._support.jit.simd import word_at
from streamhash._support.mixing import mix, mix_array
from streamhash.features.tokens import IGNORED, Unicode, character_kind, folding_of
from streamhash.features.values import MISSING_WORDS, is_missing, trimmed
from streamhash.formats.cells import character_at
from streamhash.formats.characters import COMMA, DOT, MINUS, PLUS, SPACE, ZERO, is_digit

EMPTY_KEY = np.uint64(0)
_EACH_BYTE = np.uint64(0x0101010101010101)
_TOP_BITS, _LETTER_BITS = _EACH_BYTE * np.uint64(0x80), _EACH_BYTE * np.uint64(0x40)
_ALL, _BYTE = np.uint64(2**64 - 1), np.uint64(0xFF)
NO_KEY = _ALL
_UPPER_A = ord("A")
_MISSING_KEYS = tuple(np.uint64(int.from_bytes(word.encode(), "little")) for word in MISSING_WORDS)
TRUE_KEYS, FALSE_KEYS = (
    tuple(int.from_bytes(word.encode(), "little") for word in words.split())
    for words in ("true t yes y 1", "false f no n 0")
)


def checksums(keys: Array) -> Array:
    """Return 32 bits for each key, from which its text cannot be read."""
    return np.asarray(mix_array(keys) >> np.uint64(32))


@inline
def _at_least(word: Word, byte: int) -> Word:
    """Set the top bit of each of a word's ASCII bytes that reaches `byte`."""
    return (word + _EACH_BYTE * np.uint64(0x80 - byte)) & _TOP_BITS


@inline
def _appended(state: tuple[Word, Word], byte: Word) -> tuple[Word, Word]:
    """Add a byte to a key, which is given with the number of bytes in it."""
    key, count = state
    key = mix(key) if count and not count & np.uint64(7) else key
    return key + (np.uint64(byte) << (count & np.uint64(7)) * np.uint64(8)), count + np.uint64(1)


@inline
def _number_key(data: Array, start: int, stop: int, point: int) -> Word:
    """Return the key of a decimal number without its needless signs and zeros, or else 0."""
    is_negative = data[start] == MINUS
    start += is_negative or data[start] == PLUS
    mark, digits = stop, 0
    for position in range(start, stop):
        if is_digit(data[position]):
            digits += 1
        elif mark < stop or not (data[position] == DOT or data[position] == point == COMMA):
            return EMPTY_KEY
        else:
            mark = position
    while start < mark and data[start] == ZERO:
        start += 1
    while stop > mark and (data[stop - 1] == ZERO or stop - 1 == mark):
        stop -= 1
    state = EMPTY_KEY, EMPTY_KEY
    if is_negative and start < stop:
        state = _appended(state, np.int64(MINUS))
    if start == mark:
        state = _appended(state, np.int64(ZERO))
    for position in range(start, stop):
        state = _appended(state, np.int64(DOT if position == mark else data[position]))
    return state[0] if digits else EMPTY_KEY


@subroutine
def _any_key(data: Array, start: int, stop: int, point: int, tables: Unicode) -> Word:
    position, stop = trimmed(data, start, stop)
    if is_missing(data, position, stop):
        return EMPTY_KEY
    key = _number_key(data, position, stop, point)
    if key:
        return key
    state, follows_space = (EMPTY_KEY, EMPTY_KEY), False
    while position < stop:
        code, position = (
            (np.int64(data[position]), position + 1)
            if data[position] < 128
            else character_at(data, position, stop)
        )
        place: Word = folding_of(tables, code)
        for i in range(max(place & 0xFF, 1)):
            folded = np.int64(tables.folded[(place >> 8) + i] if place else code)
            if folded <= SPACE:
                follows_space = True
            elif folded < 128 or character_kind(tables, folded) != IGNORED:
                if follows_space and state[1]:
                    state = _appended(state, np.int64(SPACE))
                follows_space = False
                while folded >= 128:
                    state = _appended(state, folded & 127 | 128)
                    folded = folded >> 7
                state = _appended(state, folded)
    return state[0]


@inline
def _folded(word: Word, size: Word) -> tuple[Word, Word, Word, Word]:
    """Return the first `size` of 8 bytes in lower case, and three masks of the bytes among them.

    Those are the bytes that are odd, those that a number would be respelt for, and the letters.
    """
    half = np.uint64(32 - 4 * size) & np.uint64(63)  # a single shift by 64 would be undefined
    in_cell = _ALL >> half >> half
    word &= in_cell
    odd = (word | ~_at_least(word, SPACE + 1)) & _TOP_BITS & in_cell
    signs = (~_at_least(word, ZERO) & _TOP_BITS & in_cell) | np.uint64(word & _BYTE == ZERO)
    capitals = _at_least(word, _UPPER_A) & ~_at_least(word, _UPPER_A + 26)
    return word | capitals >> 2, odd, signs, word & _LETTER_BITS


@inline
def short_key(word: Word, size: Word) -> Word:
    """Return the key of a short code that begins a word, or else `NO_KEY`. There is no branch."""
    key, odd, signs, letters = _folded(word, size)
    is_other = (size > 8) | (odd != 0) | ((signs != 0) & (letters == 0) & (size > 1))
    first, second, third, fourth, fifth, sixth = _MISSING_KEYS
    is_other |= (key == first) | (key == second) | (key == third)
    is_other |= (key == fourth) | (key == fifth) | (key == sixth)
    return key | np.uint64(-np.int64(is_other))


@subroutine
def category_key(data: Array, start: int, stop: int, point: int, tables: Unicode) -> Word:
    """Return a text's key. Most are codes: ASCII with no space, and no number to respell."""
    key = odd = signs = letters = EMPTY_KEY
    for position in range(start, stop, 8):
        part = _folded(word_at(data, position), min(stop - position, 8))
        key = (mix(key) if position > start else key) + part[0]
        odd, signs, letters = odd | part[1], signs | part[2], letters | part[3]
    if odd or (signs and not letters) or is_missing(data, start, stop):
        return _any_key(data, start, stop, point, tables)
    return key


@inline
def truth_key(key: Word) -> Word:
    """Return the key of true or of false for any spelling of them, and any other key as it is."""
    if np.int64(key) in TRUE_KEYS:
        return np.uint64(TRUE_KEYS[0])
    if np.int64(key) in FALSE_KEYS:
        return np.uint64(FALSE_KEYS[0])
    return key


@inline
def exact_key(data: Array, start: int, stop: int, key: Word) -> Word:
    """Add to a text's key how it spells its ASCII characters, which no encoding changes."""
    start, stop = trimmed(data, start, stop)
    for position in range(start, stop):
        if data[position] < 128:
            key = mix(key) + np.uint64(data[position])
    return key
