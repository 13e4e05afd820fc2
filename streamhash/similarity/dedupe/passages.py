"""Finding short texts, the queries, inside long ones. docs/dedupe.md has the rules.

A text is reduced to its bare letters and digits, so case, spacing and punctuation cannot matter.
A shingle is 16 bytes of that. The queries' shingles are indexed, and the corpus streams past them.
"""

import html
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.jit.simd import word_at
from streamhash._support.mixing import GOLDEN, mix
from streamhash.features.tokens import (
    LETTER,
    MARK,
    SINGLE,
    Unicode,
    character_kind,
    folding_of,
    unicode_tables,
)
from streamhash.formats.cells import TEXT, Cells, CellTable, character_at
from streamhash.rows import offsets, spans

NO_QUERY = -1
LEAST_LETTERS = 20  # of a query, or about five words. A shorter one could stand in any text.
BYTES_PER_LETTER = 70  # of the queries, at the peak of building their index
_SHINGLE = 16
_LEAST_TELLING = 32  # shingles. A query with fewer must match whole.
_MOST_SHARING = 8  # queries, for a shingle to tell one from another
_MOST_BYTES = 18  # for each byte of a text: U+FDFA has three and stands for 18 characters
_COUNTED = -1
_FIRST_SPELLING_MARK = 0x900  # earlier ones are accents and vowel marks, which writers leave out
_DOTLESS_I = np.uint64(0x131)
_I = np.uint64(ord("i"))
_TATWEEL = np.uint64(0x640)
_AMPERSAND = ord("&")
_ENTITY = re.compile(rb"&(?:amp;)*(#?\w{1,32};)")  # which may have been escaped again
_ROUNDING = 1e-12  # so that 4 of 5 reaches a threshold of 0.8
_ONE, _BIT = np.uint64(1), np.uint64(63)


@inline
def _add_character(tables: Unicode, point: Word, letters: Array, size: Word) -> Word:
    """Append a character beyond ASCII: a byte for a letter, and three for one that is a word."""
    place: Word = folding_of(tables, point)
    for i in range(max(place & 0xFF, 1)):
        folded = np.uint64(tables.folded[(place >> 8) + i] if place else point)
        kind = character_kind(tables, folded)
        if folded == _DOTLESS_I:  # whose capital is I
            folded = _I
        if kind == MARK and size and folded >= _FIRST_SPELLING_MARK:
            letters[size - _ONE] += np.uint8(mix(folded) | _ONE)  # a sum, in any order
        elif kind == LETTER and folded != _TATWEEL:
            letters[size] = folded if folded < 128 else folded | np.uint64(128)
            size += _ONE
        elif kind == SINGLE:
            for shift in range(0, 24, 8):
                letters[size] = folded >> np.uint64(shift)
                size += _ONE
    return size


@inline
def _find_letters(tables: Unicode, text: Array, letters: Array) -> Word:
    """Fill `letters` with a text's own, and return how many bytes they take."""
    plain, stop = tables.ascii[0], np.uint64(len(text))
    position = size = np.uint64(0)
    while position < stop:
        if text[position] < 128:  # with no branch on the letter, which no CPU could guess
            letters[size] = letter = plain[text[position]]
            size, position = size + np.uint64(letter > 0), position + _ONE
            continue
        point, following = character_at(text, int(np.int64(position)), len(text))
        size, position = _add_character(tables, point, letters, size), np.uint64(following)
    return size


@inline
def _shingle_at(letters: Array, place: Word) -> Word:
    first = word_at(letters, place) * GOLDEN
    return ((first ^ first >> np.uint64(32)) + word_at(letters, place + 8)) * GOLDEN


@inline
def _filter_bits(key: Word) -> Word:
    """Return the three bits that a key sets in its word of the Bloom filter."""
    bits = _ONE << (key >> np.uint64(20) & _BIT) | _ONE << (key >> np.uint64(26) & _BIT)
    return bits | _ONE << (key >> np.uint64(32) & _BIT)


@kernel
def _reduce(tables: Unicode, texts: Cells, letters: Array, bounds: Array) -> None:
    for row in range(len(texts.starts)):
        text = texts.data[texts.starts[row] : texts.stops[row]]
        bounds[row + 1] = bounds[row] + np.int64(
            _find_letters(tables, text, letters[bounds[row] :])
        )


@kernel
def _shingles(letters: Array, places: Array, keys: Array) -> None:
    for i in range(len(keys)):
        keys[i] = _shingle_at(letters, places[i])


@kernel
def _fill_filter(keys: Array, shift: Word, words: Array) -> None:
    for key in keys:
        words[key >> shift] |= _filter_bits(key)


@lru_cache(1 << 12)
def _character_of(entity: bytes) -> bytes:
    return html.unescape("&" + entity.decode()).encode()


@kernel
def _mark_ampersands(texts: Cells, marks: Array) -> None:
    for row in range(len(marks)):
        text = texts.data[texts.starts[row] : texts.stops[row]]
        ampersands = 0
        for position in range(len(text)):
            ampersands += text[position] == _AMPERSAND
        marks[row] = ampersands > 0


def _without_entities(texts: Cells) -> Cells:
    """Return texts that have characters in the place of any entities of HTML."""
    _mark_ampersands(texts, marks := np.empty(len(texts.starts), np.bool_))
    rows = [row for row in np.flatnonzero(marks).tolist() if _ENTITY.search(texts.raw(row))]
    if not rows:
        return texts
    plain = (_ENTITY.sub(lambda found: _character_of(found[1]), texts.raw(row)) for row in rows)
    others = CellTable.of([(text, TEXT) for text in plain], len(rows), 1)
    table = CellTable.at(texts.starts[:, None], texts.stops[:, None], None, texts.data)
    return table.replaced(rows, others).column(0)


def letters_of(texts: Cells) -> list[bytes]:
    """Return each text without its case, accents, spaces and punctuation."""
    texts = _without_entities(texts)
    letters = np.empty(_MOST_BYTES * int((texts.stops - texts.starts).sum()) + 1, np.uint8)
    _reduce(unicode_tables(), texts, letters, bounds := np.zeros(len(texts.starts) + 1, np.int64))
    return [letters[bounds[row] : bounds[row + 1]].tobytes() for row in range(len(texts.starts))]


class PassageIndex(NamedTuple):
    """The queries, and an entry for each shingle by which one of them is found."""

    letters: Array  # of all the queries, one after another
    bounds: Array  # (queries + 1,) of each one's letters
    totals: Array  # (queries,) how many of its shingles are counted
    # The entries, in the order of their keys:
    keys: Array
    queries: Array
    anchors: Array  # the shingle's place in a query that must match whole, or else _COUNTED
    # By `key >> shift`:
    shift: Word
    filter: Array  # a Bloom filter of the keys, which spares nearly every look-up
    firsts: Array  # the first entry


def index_passages(queries: Sequence[bytes]) -> PassageIndex:
    """Index some distinct results of `letters_of`, none of which is too short."""
    sizes = np.array(list(map(len, queries)), np.int64)
    letters, bounds = np.frombuffer(b"".join(queries), np.uint8).copy(), offsets(sizes)
    counts = sizes - _SHINGLE + 1
    places = spans(bounds[:-1], counts)
    _shingles(letters, places, keys := np.empty(len(places), np.uint64))
    order = keys.argsort(kind="stable")
    keys, owners = keys[order], np.repeat(np.arange(len(sizes), dtype=np.int32), counts)[order]
    is_first = np.append(True, (keys[1:] != keys[:-1]) | (owners[1:] != owners[:-1]))
    keys, owners, places = keys[is_first], owners[is_first], places[order[is_first]]

    runs = np.diff(np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]])))
    sharing = np.repeat(runs, runs)
    is_telling = sharing <= np.clip(len(sizes) // 2, 1, _MOST_SHARING)
    totals = np.bincount(owners[is_telling], minlength=len(sizes))
    is_whole = (totals < _LEAST_TELLING)[owners]
    # A query that must match whole is looked for where its rarest shingle stands.
    by_rarity = np.flatnonzero(is_whole)[sharing[is_whole].argsort(kind="stable")]
    is_entry = is_telling & ~is_whole
    is_entry[by_rarity[np.unique(owners[by_rarity], return_index=True)[1]]] = True
    anchors = np.where(is_whole, places - bounds[owners], _COUNTED)[is_entry].astype(np.int32)
    keys = keys[is_entry]

    bits = max(len(keys) // 4, 1).bit_length()
    shift, words = np.uint64(64 - bits), np.zeros(1 << bits, np.uint64)
    _fill_filter(keys, shift, words)
    firsts = offsets(np.bincount((keys >> shift).astype(np.int64), minlength=1 << bits))
    return PassageIndex(
        letters, bounds, totals, keys, owners[is_entry], anchors, shift, words, firsts
    )


class _Counts(NamedTuple):
    """What has been found in the present text. A mark is the number of the text that it is for."""

    entry_marks: Array
    query_marks: Array
    found: Array  # (queries,) distinct shingles
    best_shares: Array  # (queries,) in any of the texts


@inline
def _stands_at(index: PassageIndex, query: Word, letters: Array, start: Word) -> bool:
    first, size = index.bounds[query], index.bounds[query + 1] - index.bounds[query]
    if start < 0 or start + size > len(letters):
        return False
    same = 0
    while same < size and letters[start + same] == index.letters[first + same]:
        same += 1
    return bool(same == size)


@inline
def _share_after(
    index: PassageIndex, counts: _Counts, mark: Word, entry: Word, letters: Array, place: Word
) -> float:
    """Take note of an entry's shingle at this place, and return its query's share so far."""
    query = index.queries[entry]
    if index.anchors[entry] != _COUNTED:
        return 1.0 if _stands_at(index, query, letters, place - index.anchors[entry]) else 0.0
    if counts.query_marks[query] != mark:
        counts.query_marks[query], counts.found[query] = mark, 0
    counts.found[query] += counts.entry_marks[entry] != mark
    counts.entry_marks[entry] = mark
    return float(counts.found[query] / index.totals[query])


@kernel
def _search(
    tables: Unicode,
    index: PassageIndex,
    texts: Cells,
    first_mark: int,
    counts: _Counts,
    room: Array,
    best: Array,
    shares: Array,
) -> None:
    """Fill in each text's greatest share of a query, and the first query of which it has that."""
    words, shift = index.filter, index.shift
    for row in range(len(best)):
        size = np.int64(
            _find_letters(tables, texts.data[texts.starts[row] : texts.stops[row]], room)
        )
        letters = room[:size]
        for place in range(size - _SHINGLE + 1):
            key = _shingle_at(letters, place)
            if _filter_bits(key) & ~words[key >> shift]:
                continue
            for entry in range(index.firsts[key >> shift], index.firsts[(key >> shift) + _ONE]):
                if index.keys[entry] == key:
                    share = _share_after(index, counts, first_mark + row, entry, letters, place)
                    query = index.queries[entry]
                    counts.best_shares[query] = max(counts.best_shares[query], share)
                    is_earlier = share == shares[row] and query < best[row]
                    if share > shares[row] or is_earlier:
                        best[row], shares[row] = query, share


class PassageFinder:
    """One thread's search."""

    def __init__(self, index: PassageIndex, threshold: float) -> None:
        self._index, self._threshold, self._texts = index, threshold, 0
        sizes = len(index.keys), len(index.totals), len(index.totals)
        marks, query_marks, found = (np.zeros(size, np.int32) for size in sizes)
        self._counts = _Counts(marks, query_marks, found, np.zeros(len(index.totals)))

    def take_found(self) -> Array:
        """Return the queries that any text has contained since the last call."""
        found = np.flatnonzero(self._counts.best_shares >= self._threshold - _ROUNDING)
        self._counts.best_shares[found] = 0
        return found

    def find(self, texts: Cells) -> tuple[Array, Array]:
        """Return the query that each text contains, or NO_QUERY, and its share of that."""
        texts = _without_entities(texts)
        sizes = texts.stops - texts.starts
        room = np.empty(_MOST_BYTES * int(sizes.max(initial=0)) + 1, np.uint8)
        best, shares = np.full(len(sizes), NO_QUERY, np.int32), np.zeros(len(sizes))
        _search(
            unicode_tables(), self._index, texts, self._texts + 1, self._counts, room, best, shares
        )
        self._texts += len(sizes)
        best[shares < self._threshold - _ROUNDING] = NO_QUERY
        return best, shares
