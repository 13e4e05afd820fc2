"""Many short texts in one buffer, and the characters in them.

A byte that is not part of a UTF-8 character is read as Windows-1252, wherever it stands.
"""

import codecs
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash.rows import offsets

_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
_WINDOWS_POINTS = np.array(list(map(ord, _WINDOWS)), np.uint32)
_FALLBACK = "streamhash-cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error(_FALLBACK, _as_windows)


def decoded(raw: bytes) -> str:
    return raw.decode("utf-8", _FALLBACK)


def composed(text: str) -> str:
    """The same however its accents are encoded. Unicode promises that this form never changes."""
    return unicodedata.normalize("NFC", text)


class Cells(NamedTuple):
    """Text i is `data[starts[i]:stops[i]]`."""

    starts: Array
    stops: Array
    data: Array

    @classmethod
    def at(cls, starts: Array, stops: Array, data: Array) -> "Cells":
        """In the one form that kernels are compiled for."""
        data = data.view()
        data.flags.writeable = False
        return cls(np.array(starts, np.int64), np.array(stops, np.int64), data)

    @classmethod
    def of(cls, texts: Iterable[str | bytes]) -> "Cells":
        raw = [text.encode("utf-8", "replace") if isinstance(text, str) else text for text in texts]
        bounds = offsets(list(map(len, raw)))
        return cls.at(bounds[:-1], bounds[1:], np.frombuffer(b"".join(raw), np.uint8))

    def raw(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.stops[row]].tobytes()


@inline
def character_at(data: Array, position: int, stop: int) -> tuple[Word, int]:
    """The code point at a byte of 128 or more, and where the next one begins."""
    lead = np.int64(data[position])
    size = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    point, valid = lead & (0x7F >> size), 0xC2 <= lead <= 0xF4 and position + size <= stop
    if valid:
        for i in range(position + 1, position + size):
            valid &= data[i] >> 6 == 2
            point = point << 6 | np.int64(data[i] & 0x3F)
    least = 0x80 if size == 2 else 0x800 if size == 3 else 0x10000
    if valid and least <= point <= 0x10FFFF and not 0xD800 <= point <= 0xDFFF:
        return point, position + size
    return np.int64(_WINDOWS_POINTS[lead]), position + 1
