import hashlib
import random
import unicodedata
from itertools import pairwise

import numpy as np
import pytest

import streamhash as sh
from streamhash.features.tokens import listed_grams, tokenise
from streamhash.formats.cells import Cells
from streamhash.formats.reading import parse_ngrams
from tests.features import reference

PIECES = [
    *"aAbBzZ09 \t.,-'\n",
    *"éÉñßİıΣςжЖёЁ中文かカｶﬁ²Ａ한글ไทย😀👍🏽\u0301\u0323\u200b\u200d\u00ad\u00a0\ufdfa\U0010ffff",
]
BROKEN = [
    b"\x80",
    b"\x81",
    b"\xc3",
    b"\xe9",
    b"\xe4\xb8",
    b"\xed\xa0\x80",
    b"\xc0\xaf",
    b"\xf5",
    b"\0",
]


def counted(texts, name="words:1-2"):
    indptr, ids, values = tokenise(Cells.of(texts), parse_ngrams(name))
    rows = [
        (ids[start:stop].tolist(), values[start:stop].tolist()) for start, stop in pairwise(indptr)
    ]
    assert all(ids == sorted(set(ids)) for ids, _ in rows)
    return [dict(zip(*row, strict=True)) for row in rows]


def seeded_texts(count, most):
    rng, pieces = random.Random(0), [piece.encode() for piece in PIECES] + BROKEN
    for _ in range(count):
        anything = chr(rng.randrange(0x110000)).encode("utf-8", "surrogatepass")
        yield b"".join(rng.choices([*pieces, anything], k=rng.randrange(most)))


@pytest.mark.parametrize("name", ["words", "words:1-2", "words:3", "chars:5", "chars:1-4"])
def test_the_tokeniser_equals_the_reference(name):
    texts = [
        *seeded_texts(150, 60),
        *seeded_texts(2, 6000),
        *seeded_texts(100, 4),
        "\ufdfa".encode() * 300,
    ]
    assert counted(texts, name) == [reference.tokens(text, name) for text in texts]


@pytest.mark.parametrize("name", ["words:1-2", "chars:3"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Hello, World!", " hello \t world"),
        ("Café CRÈME", unicodedata.normalize("NFD", "café crème")),
        ("café “x”", "café “x”".encode("cp1252")),
        ("ПРИВЕТ, Ёж", "привет ёж"),
        ("Straße ΟΔΟΣ", "STRASSE οδος"),
        ("ﬁne Ａ１ ｶﾞ", "fine a1 ガ"),
        ("co\u00adop", "coop"),
        ("a\u0323\u0301", "a\u0301\u0323"),
    ],
)
def test_spellings_of_one_text(first, second, name):
    one, other = counted([first, second], name)
    assert one == other != {}


@pytest.mark.parametrize(
    ("first", "second"), [("café", "cafe"), ("a b", "b a"), ("か", "が"), ("?", "!"), ("й", "и")]
)
def test_texts_that_differ(first, second):
    one, other = counted([first, second])
    assert one != other


def test_counts_are_the_values_and_unspaced_characters_are_words():
    english, chinese, japanese = counted(["to be or not to be", "我爱我家", "すしがすき"], "words")
    assert sorted(english.values()) == [1, 1, 2, 2]
    assert sorted(chinese.values()) == [1, 1, 2]
    assert sum(japanese.values()) == 5


def test_a_short_text_has_a_feature_and_a_blank_one_none():
    assert list(map(len, counted(["hi", "a b", "?!", "", " \t"], "words:5"))) == [1, 1, 1, 0, 0]


def test_the_tables_and_the_ids_never_change():
    kinds, folds = reference.tables()
    assert (
        hashlib.sha256(kinds.tobytes() + repr(folds).encode()).hexdigest()[:16]
        == "afdc9ff05021a7a2"
    )
    assert list(counted(["Café 中"], "words:1-2")[0]) == [
        9896728908551886289,
        17050293704690942951,
        18269081386293655399,
    ]
    assert list(counted(["Café 中"], "chars:5")[0]) == [10774976091439221487, 15450826097014357645]


@pytest.mark.parametrize("name", ["word", "words:0", "words:3-2", "chars:99", "chars:"])
def test_bad_tokens_are_refused(name):
    with pytest.raises(sh.StreamHashError, match="like words:1-2"):
        parse_ngrams(name)


def test_terms_are_those_of_the_reference():
    draw = random.Random(0)
    pieces = [*"ab1 -!=+()*.$,", "\u2212", "€", "≠", "é", "中", "\uff0d", "\uff08"]
    texts = ["".join(draw.choices(pieces, k=draw.randrange(12))).encode() for _ in range(3000)]
    indptr, ids, counts = tokenise(Cells.of(texts), parse_ngrams("terms:1-2"))
    for text, start, stop in zip(texts, indptr, indptr[1:], strict=False):
        found = dict(zip(ids[start:stop].tolist(), counts[start:stop].tolist(), strict=True))
        assert found == reference.tokens(text, "terms:1-2"), text


@pytest.mark.parametrize("tokens", ["terms:3", "words:1-3", "chars:2-4"])
def test_listed_grams_are_the_counted_ones(tokens):
    draw = random.Random(0)
    texts = ["".join(draw.choices("ab é中+-1 .\ufdfa", k=draw.randrange(40))) for _ in range(300)]
    counted, listed = (
        each(Cells.of(texts), parse_ngrams(tokens)) for each in (tokenise, listed_grams)
    )
    for row in range(len(texts)):
        ids, counts = np.unique(
            listed.ids[slice(*listed.indptr[row : row + 2])], return_counts=True
        )
        expected = slice(*counted.indptr[row : row + 2])
        assert (ids.tolist(), counts.tolist()) == (
            counted.ids[expected].tolist(),
            counted.values[expected].tolist(),
        )
