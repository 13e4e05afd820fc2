"""Strings and bytes as ids."""

import functools
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any


@functools.lru_cache(maxsize=1 << 18)
def _text_id(token: str | bytes) -> int:
    """Return a token's id, which unlike Python's `hash` is the same in every process."""
    return int.from_bytes(hashlib.blake2b(_as_bytes(token), digest_size=8).digest(), "little")


def _as_bytes(token: object) -> bytes:
    return token if isinstance(token, bytes) else str(token).encode("utf-8", "surrogatepass")


def token_id(token: Any) -> Any:
    return _text_id(token) if isinstance(token, str | bytes) else token


def features_of(row: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """The (id, value) of each item that is present. Text is a category: the token `key=text`."""
    for key, value in row.items():
        texts = value if isinstance(value, list | tuple | set | frozenset) else [value]
        if all(isinstance(text, str | bytes) for text in texts):
            yield from (
                (_text_id(_as_bytes(key) + b"=" + _as_bytes(text)), 1) for text in texts if text
            )
        elif value:
            yield token_id(key), value
