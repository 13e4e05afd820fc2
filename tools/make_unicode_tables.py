"""Write the tokeniser's tables. Stored codes depend on them, so they are never written again.

They hold Unicode 14.0.0, which is that of Python 3.11. This script records how they were made.
"""

import sys
import unicodedata

import numpy as np

from streamhash.features.tokens import IGNORED, LETTER, MARK, SEPARATOR, SINGLE

# Scripts that are written without spaces: Thai, Lao, Myanmar, Khmer, kana and the ideographs.
_UNSPACED = [
    (0x0E00, 0x0EFF),
    (0x1000, 0x109F),
    (0x1780, 0x17FF),
    (0x2E80, 0x31FF),
    (0x3400, 0x9FFF),
    (0xF900, 0xFAFF),
    (0x20000, 0x3FFFF),
]


def kind_of(point: int) -> int:
    category = unicodedata.category(chr(point))
    if category == "Cf" or 0xFE00 <= point <= 0xFE0F or 0xE0100 <= point <= 0xE01EF:
        return SEPARATOR if point == 0x200B else IGNORED  # the zero-width space parts words
    if category[0] == "M" or 0x1160 <= point <= 0x11FF:  # a Hangul syllable's vowel and end too
        return MARK
    if category[0] in "LN" or category in ("Cn", "Co"):
        return SINGLE if any(low <= point <= high for low, high in _UNSPACED) else LETTER
    return SINGLE if category == "So" else SEPARATOR


def folded(point: int) -> str:
    return unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", chr(point)).casefold())


def main(path: str) -> None:
    if unicodedata.unidata_version != "14.0.0":
        raise SystemExit("the tables are those of Unicode 14.0.0; run this with Python 3.11")
    points = range(sys.maxunicode + 1)
    changed = {point: folded(point) for point in points if folded(point) != chr(point)}
    np.savez_compressed(
        path,
        kinds=np.array(list(map(kind_of, points)), np.uint8),
        changed=np.array(list(changed), np.uint32),
        sizes=np.array(list(map(len, changed.values())), np.uint8),
        folded=np.array(list(map(ord, "".join(changed.values()))), np.uint32),
    )


if __name__ == "__main__":
    main(sys.argv[1])
