"""The names of tokens, such as `words:1-2`, as a reading stores them."""

import re
from typing import NamedTuple

from streamhash.errors import UsageError

_MAX_N = 32


class NGrams(NamedTuple):
    of_words: bool
    least: int
    most: int

    def __str__(self) -> str:
        sizes = dict.fromkeys([self.least, self.most])
        return f"{'words' if self.of_words else 'chars'}:{'-'.join(map(str, sizes))}"


def parse_ngrams(tokens: object) -> NGrams:
    if found := re.fullmatch(r"(words|chars)(?::(\d+)(?:-(\d+))?)?", str(tokens)):
        least = int(found[2] or 1)
        if 1 <= least <= (most := int(found[3] or least)) <= _MAX_N:
            return NGrams(found[1] == "words", least, most)
    raise UsageError(f"tokens must be like words:1-2 or chars:5, up to {_MAX_N}, not {tokens!r}")
