"""From raw text to counted n-grams of words or of characters. docs/text.md defines them."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.intrinsics import leading_zeros
from streamhash._support.mixing import GOLDEN, mix
from streamhash.formats.cells import Cells, character_at
from streamhash.formats.characters import DOT, MINUS, SPACE, is_digit
from streamhash.formats.reading import NGrams
from streamhash.rows import RowArrays, offsets

SEPARATOR, LETTER, MARK, SINGLE, IGNORED = range(5)
"""A mark joins the character before it, and a single character is a word by itself."""

MOST_UNITS = 6  # for each byte: U+FDFA has three bytes and stands for 18 characters
_NONE, _ONE, _SPACE = np.uint64(0), np.uint64(1), np.uint64(32)
_NOT_PLAIN = 255
_PAGE, _KIND_BITS = np.uint64(128), 3
_SIGNS = b"#$%&*+/<=>@^|~"
_SIGN_RANGES = np.array(
    [
        *((sign, sign) for sign in [*_SIGNS, 0xAC, 0xB1, 0xD7, 0xF7]),
        *((0xA2, 0xA5), (0x20A0, 0x20CF), (0x2190, 0x22FF), (0x2A00, 0x2AFF)),  # money, mathematics
    ]
)
_NOT, _EQUALS, _OPEN, _CLOSE, _DOLLAR = b"!=()$"
_BINDING = tuple(b"*/^")  # operators beside which a bracket changes a sum
_MINUS_SIGN = 0x2212


class Unicode(NamedTuple):
    """The tables of character kinds and of case folding, in pages of which alike ones are shared.

    A character's entry is its kind, and above that 0 or `start << 8 | size` of what it folds to in
    `folded`.
    """

    pages: Array  # where each page's entries begin
    entries: Array
    folded: Array
    # By whether signs are kept: each ASCII letter and digit folded, 0 for a separator, and
    # `_NOT_PLAIN` for any other byte.
    ascii: Array


@inline
def _entry_of(tables: Unicode, point: Word) -> Word:
    first = tables.pages[np.uint64(point) // _PAGE]
    return np.int64(tables.entries[first + np.uint64(point) % _PAGE])


@inline
def character_kind(tables: Unicode, point: Word) -> Word:
    return _entry_of(tables, point) & (1 << _KIND_BITS) - 1


@inline
def folding_of(tables: Unicode, point: Word) -> Word:
    return _entry_of(tables, point) >> _KIND_BITS


@functools.cache
def unicode_tables() -> Unicode:
    with (
        resources.files(__package__).joinpath("unicode.npz").open("rb") as file,
        np.load(file) as tables,
    ):
        kinds, changed, sizes, folded = (
            tables[name] for name in ("kinds", "changed", "sizes", "folded")
        )
    by_page = kinds.reshape(-1, _PAGE)
    is_own = (by_page != by_page[:, :1]).any(axis=1)
    is_own[changed // _PAGE] = True
    # The first pages have one kind each, and serve all that are not their own.
    numbers = np.where(is_own, IGNORED + np.cumsum(is_own), by_page[:, 0])
    pages = (numbers * int(_PAGE)).astype(np.uint32)
    uniform = np.repeat(np.arange(IGNORED + 1), int(_PAGE))
    entries = np.append(uniform, by_page[is_own]).astype(np.uint32)
    foldings = (offsets(sizes)[:-1] << 8 | sizes).astype(np.uint32)
    entries[pages[changed // _PAGE] + changed % _PAGE] |= foldings << _KIND_BITS
    lower = np.frombuffer(bytes(range(128)).lower(), np.uint8)
    plain = np.full((2, 256), _NOT_PLAIN, np.uint8)
    plain[:, :128] = lower * (kinds[:128] == LETTER)
    plain[1, list(_SIGNS + b"-!()")] = _NOT_PLAIN
    return Unicode(pages, entries, folded, plain)


@inline
def _is_beside_operator(text: Array, position: int, step: int) -> bool:
    while 0 <= position < len(text) and text[position] == SPACE:
        position += step
    return 0 <= position < len(text) and text[position] in _BINDING


@inline
def _is_sign(point: Word, text: Array, position: int, follows_word: bool) -> bool:
    """Tell whether a character, which ends at `position`, is an operator, a sign or a currency.

    A hyphen is one before a number, and like `!` before `=` or at the start of a word.
    """
    if point in (_OPEN, _CLOSE):
        step = 1 if point == _CLOSE else -1
        return text[position - 1] == point and _is_beside_operator(text, position - 1 + step, step)
    if point not in (MINUS, _NOT):
        found = False
        for i in range(len(_SIGN_RANGES)):
            found |= _SIGN_RANGES[i, 0] <= point <= _SIGN_RANGES[i, 1]
        return found
    following = text[position] if position < len(text) else SPACE
    if following == _EQUALS or (not follows_word and 97 <= following | 0x20 <= 122):
        return True
    while position < len(text) and text[position] in (SPACE, _OPEN, DOT, _DOLLAR):
        position += 1
    return bool(point == MINUS and position < len(text) and is_digit(text[position]))


@inline
def _add_to_word(units: Array, count: int, last: Word, kind: Word, point: Word) -> tuple[int, Word]:
    """Add a folded character to the words. `last` is the kind of the one before, marks aside."""
    if kind == MARK and last != SEPARATOR:
        units[count - 1] += mix(point)  # a sum, so that the order of the marks cannot matter
    elif kind == LETTER and last == LETTER:
        units[count - 1] = units[count - 1] * GOLDEN + point
    elif kind in (LETTER, SINGLE):
        units[count] = point
        count += 1
    return count, last if kind in (MARK, IGNORED) else kind


@inline
def _add_character(
    units: Array, count: int, last: Word, kind: Word, point: Word
) -> tuple[int, Word]:
    """Add a folded character to the units, with one space for whatever separates two."""
    if kind == MARK and last != SEPARATOR:
        units[count - 1] += mix(point)
    elif kind in (LETTER, SINGLE):
        if count and last == SEPARATOR:
            units[count] = _SPACE
            count += 1
        units[count] = point
        count += 1
    return count, last if kind in (MARK, IGNORED) else kind


@inline
def _add_ascii_words(
    letters: Array, text: Array, start: int, units: Array, count: Word, last: Word
) -> tuple[int, int, Word]:
    """`_add_to_word` for a run of ASCII, with no branch, as words end where no CPU can guess."""
    within = np.uint64(last == LETTER)
    position = np.uint64(start)
    place = np.uint64(count) - within
    word = units[place] if within else _NONE
    while position < np.uint64(len(text)) and letters[text[position]] != _NOT_PLAIN:
        letter = np.uint64(letters[text[position]])
        is_letter = np.uint64(letter > 0)
        place += within & ~is_letter
        word = (word * GOLDEN + letter) & (_NONE - is_letter)
        units[place], within, position = word, is_letter, position + _ONE
    return (
        int(np.int64(position)),
        int(np.int64(place + within)),
        np.int64(LETTER if within else SEPARATOR),
    )


@inline
def _find_units(tables: Unicode, grams: NGrams, text: Array, units: Array) -> int:
    """Fill `units` with the text's words or characters, and return how many there are."""
    position = 0
    of_words = grams.of_words
    letters = tables.ascii[int(grams.keeps_signs)]
    count: Word = 0
    last = np.int64(SEPARATOR)
    while position < len(text):
        byte = text[np.uint64(position)]
        if letters[byte] != _NOT_PLAIN and of_words:
            position, count, last = _add_ascii_words(letters, text, position, units, count, last)
            continue
        point, position = (
            (np.int64(byte), position + 1)
            if byte < 128
            else character_at(text, position, len(text))
        )
        place: Word = folding_of(tables, point)
        for i in range(max(place & 0xFF, 1)):
            folded = np.uint64(tables.folded[(place >> 8) + i] if place else point)
            kind = character_kind(tables, folded)
            if grams.keeps_signs and (kind == SEPARATOR or folded == _MINUS_SIGN):
                is_minus = folded == _MINUS_SIGN
                folded = np.uint64(MINUS) if is_minus else folded
                is_sign = is_minus or _is_sign(np.int64(folded), text, position, last == LETTER)
                kind = np.int64(SINGLE if is_sign else SEPARATOR)
            if of_words:
                count, last = _add_to_word(units, count, last, kind, folded)
            else:
                count, last = _add_character(units, count, last, kind, folded)
    return int(count)


@inline
def _signs_as_a_unit(text: Array, units: Array) -> int:
    """Make one unit of a text that has no word, such as `?!`. Return 1, or 0 if it is blank."""
    position, units[0] = 0, _NONE
    while position < len(text):
        byte = text[position]
        point, position = (
            (np.int64(byte), position + 1)
            if byte < 128
            else character_at(text, position, len(text))
        )
        if point > 32:
            units[0] = units[0] * GOLDEN + np.uint64(point)
    return int(units[0] != 0)


@inline
def _count(gram: Word, shift: int, slots: Array, counts: Array) -> None:
    """Count a gram in a hash table that stays in the order of its ids, which spares a sort."""
    feature, count = mix(gram) | _ONE, np.uint32(1)
    slot = feature >> shift
    while slots[slot] and slots[slot] < feature:
        slot += _ONE
    if slots[slot] == feature:
        counts[slot] += 1
        return
    while feature:
        feature, slots[slot] = slots[slot], feature
        count, counts[slot] = counts[slot], count
        slot += _ONE


class TokenSpace(NamedTuple):
    units: Array
    slots: Array
    counts: Array


@kernel
def count_grams(
    tables: Unicode,
    grams: NGrams,
    cells: Cells,
    first: int,
    space: TokenSpace,
    indptr: Array,
    ids: Array,
    values: Array,
) -> tuple[int, int]:
    """Go on from the row `first`. Returns the row that does not fit, if any, and its grams."""
    units, slots, counts = space
    for row in range(first, len(cells.starts)):
        text = cells.data[cells.starts[row] : cells.stops[row]]
        size = _find_units(tables, grams, text, units) or _signs_as_a_unit(text, units)
        most, filled = size * (grams.most - grams.least + 1), indptr[row]
        if filled + most >= len(ids) or 5 * most + 2 > len(slots):
            return row, most
        shift = min(leading_zeros(np.uint64(2 * most)), 63)
        for i in range(size):
            units[i] = mix(units[i])
        for i in range(size):
            gram = _NONE
            for n in range(1, min(grams.most, size - i) + 1):
                gram = gram * GOLDEN + units[np.uint64(i + n - 1)]
                if n >= grams.least or n == size:  # a short text is one gram
                    _count(gram, shift, slots, counts)
        slot, end = _NONE, _ONE << (64 - shift)
        while slot < end or slots[slot]:
            ids[np.uint64(filled)], values[np.uint64(filled)] = slots[slot], counts[slot]
            filled += slots[slot] != 0
            slots[slot] = 0
            slot += _ONE
        indptr[row + 1] = filled
    return len(cells.starts), 0


@kernel
def _list_grams(
    tables: Unicode, grams: NGrams, cells: Cells, units: Array, indptr: Array, ids: Array
) -> None:
    """Fill in the ids that `count_grams` would count, in the order of the text. `ids` has room."""
    for row in range(len(cells.starts)):
        text = cells.data[cells.starts[row] : cells.stops[row]]
        size = _find_units(tables, grams, text, units) or _signs_as_a_unit(text, units)
        filled = indptr[row]
        for i in range(size):
            units[i] = mix(units[i])
        for n in range(min(grams.least, size), min(grams.most, size) + 1):
            found = ids[filled : filled + size - n + 1 if n else filled]
            found[:] = 0
            for place in range(n):  # a column at a time, of which the compiler makes vectors
                later = units[place:]
                for i in range(len(found)):
                    found[i] = found[i] * GOLDEN + later[i]
            for i in range(len(found)):
                found[i] = mix(found[i]) | _ONE
            filled += len(found)
        indptr[row + 1] = filled


def listed_grams(cells: Cells, grams: NGrams) -> RowArrays:
    """Return the ids of `tokenise` unsorted and with their repeats, in a third of its time."""
    sizes = cells.stops - cells.starts
    units = np.empty(MOST_UNITS * int(sizes.max(initial=0)) + 1, np.uint64)
    most = (MOST_UNITS * int(sizes.sum()) + len(sizes)) * (grams.most - grams.least + 1)
    indptr, ids = np.zeros(len(sizes) + 1, np.int64), np.empty(most, np.uint64)
    _list_grams(unicode_tables(), grams, cells, units, indptr, ids)
    return RowArrays(indptr, ids[: indptr[-1]].copy(), np.empty(0))


def _grown(array: Array, capacity: int) -> Array:
    grown = np.empty(capacity, array.dtype)
    grown[: len(array)] = array
    return grown


def tokenise(cells: Cells, grams: NGrams) -> RowArrays:
    """Return the texts' n-grams in CSR form: `indptr`, `ids`, and their counts as the values."""
    sizes = cells.stops - cells.starts
    units = np.empty(MOST_UNITS * int(sizes.max(initial=0)) + 1, np.uint64)
    indptr = np.zeros(len(sizes) + 1, np.int64)
    capacity = int(sizes.sum()) // 2 + 1
    ids, values = np.empty(capacity, np.uint64), np.empty(capacity)
    row, wanted = 0, 4096
    while row < len(sizes):
        filled, slots = int(indptr[row]), 10 * wanted + 2
        if filled + wanted >= len(ids):
            capacity = 2 * (filled + wanted)
            ids, values = _grown(ids[:filled], capacity), _grown(values[:filled], capacity)
        space = TokenSpace(units, np.zeros(slots, np.uint64), np.empty(slots, np.uint32))
        row, wanted = count_grams(unicode_tables(), grams, cells, row, space, indptr, ids, values)
    return RowArrays(indptr, ids[: indptr[-1]], values[: indptr[-1]])
