"""The tokeniser in plain Python, on the shipped tables."""

import functools
import re
from collections import Counter
from importlib import resources

import numpy as np

from streamhash.features.tokens import IGNORED, LETTER, MARK, SEPARATOR, SINGLE
from streamhash.formats.reading import parse_ngrams
from tests.reference import GOLDEN, M64, mix


@functools.cache
def tables():
    """Each character's kind, and what those that change are folded to."""
    with np.load(resources.files("streamhash.features") / "unicode.npz") as file:
        pieces = np.split(file["folded"], np.cumsum(file["sizes"], dtype=int)[:-1])
        return file["kinds"], dict(
            zip(file["changed"].tolist(), map(np.ndarray.tolist, pieces), strict=True)
        )


def points(raw):
    """A byte that is not UTF-8 is Windows-1252."""
    for point in map(ord, raw.decode("utf-8", "surrogateescape")):
        if 0xDC80 <= point <= 0xDCFF:
            point = ord(bytes([point - 0xDC00]).decode("cp1252", "ignore") or chr(point - 0xDC00))
        yield point


def polynomial(numbers):
    return functools.reduce(lambda total, number: total * GOLDEN + number & M64, numbers, 0)


SIGNS = re.compile(
    "[#$%&*+/<=>@^|~\xa2-\xa5\xac\xb1\xd7\xf7\u20a0-\u20cf\u2190-\u22ff\u2a00-\u2aff]"
)


def is_sign(character, before, rest, follows_word):
    if character in "()":
        is_written = before.endswith(character)
        beside = before[:-1][::-1] if character == "(" else rest
        return is_written and re.match(" *[*/^]", beside)
    if character not in "-!":
        return SIGNS.match(character)
    before_a_number = character == "-" and re.match(r"[ (.$]*[0-9]", rest)
    return before_a_number or re.match("=" if follows_word else "[=a-zA-Z]", rest)


def units(raw, of_words, keeps_signs):
    (kinds, folds), found, last = tables(), [], SEPARATOR
    text = "".join(map(chr, points(raw)))
    for place, point in (
        (i, each) for i, own in enumerate(map(ord, text)) for each in folds.get(own, [own])
    ):
        kind = kinds[point]
        if keeps_signs and point == 0x2212:
            point, kind = ord("-"), SINGLE
        elif (
            keeps_signs
            and kind == SEPARATOR
            and is_sign(chr(point), text[: place + 1], text[place + 1 :], last == LETTER)
        ):
            kind = SINGLE
        if kind == MARK and last != SEPARATOR:
            found[-1] = found[-1] + mix(point) & M64
        elif of_words and kind == last == LETTER:
            found[-1] = polynomial([found[-1], point])
        elif kind in (LETTER, SINGLE):
            found += [32, point] if found and last == SEPARATOR and not of_words else [point]
        if kind not in (MARK, IGNORED):
            last = kind
    signs = polynomial(point for point in points(raw) if point > 32)
    return found or ([signs] if signs else [])


def tokens(raw, name):
    """The count of each id."""
    of_words, least, most, keeps_signs = parse_ngrams(name)
    found = list(map(mix, units(raw, of_words, keeps_signs)))
    grams = [found[i : i + n] for n in range(least, most + 1) for i in range(len(found) - n + 1)]
    return dict(Counter(mix(polynomial(gram)) | 1 for gram in grams or [found] if gram))
