"""How much of a source's text has been consumed, and a fingerprint of it for resuming.

A checksum of every byte would slow the job by a sixth and make resuming read everything again. So
it covers the first 32 MiB in full, then 64 KiB in every 16 MiB, and the last bytes. An edit that
changes the length shifts all that follows it, and is always seen.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import google_crc32c

from streamhash._support.files import is_url
from streamhash.sources.source import Source, read_exactly

CHECKED_IN_FULL = 32 << 20
_STRIDE, _SAMPLE = 16 << 20, 64 << 10
_TAIL = 4096
_STEP = 1 << 20


def _samples(start: int, stop: int) -> Iterator[tuple[int, int]]:
    for base in range(start - start % _STRIDE, stop, _STRIDE):
        end = base + (_STRIDE if base < CHECKED_IN_FULL else _SAMPLE)
        if max(base, start) < min(end, stop):
            yield max(base, start), min(end, stop)


class FingerprintSample(NamedTuple):
    """The bytes of a block that a fingerprint covers, and the text's length up to its end."""

    length: int
    samples: bytes
    tail: bytes


def sample_of(offset: int, text: memoryview) -> FingerprintSample:
    spans = _samples(offset, offset + len(text))
    samples = b"".join(text[start - offset : stop - offset] for start, stop in spans)
    return FingerprintSample(offset + len(text), samples, bytes(text[-_TAIL:]))


def _skip(stream: Any, count: int) -> None:
    if stream.seekable():
        stream.seek(count, 1)
        return
    buffer = memoryview(bytearray(min(count, _STEP)))
    while count and (received := stream.readinto(buffer[:count])):
        count -= received


@dataclass(frozen=True)
class Fingerprint:
    """The length and the checksums of the text that has been read from a source."""

    length: int = 0
    checksum: int = 0
    tail_length: int = 0
    tail_checksum: int = 0

    def extended(self, sample: FingerprintSample) -> "Fingerprint":
        if not sample.tail:
            return self
        checksum = google_crc32c.extend(self.checksum, sample.samples)
        return Fingerprint(
            sample.length, checksum, len(sample.tail), google_crc32c.value(sample.tail)
        )

    def is_start_of(self, stream: Any) -> bool:
        """Tell whether a fresh stream starts with this text, and move just past it."""
        tail_start = self.length - self.tail_length
        checksum = position = 0
        for start, stop in _samples(0, tail_start):
            _skip(stream, start - position)
            for offset in range(start, stop, _STEP):
                sample = read_exactly(stream, min(_STEP, stop - offset))
                checksum = google_crc32c.extend(checksum, sample)
            position = stop
        _skip(stream, tail_start - position)
        tail = read_exactly(stream, self.tail_length)
        found = (
            len(tail),
            google_crc32c.value(tail),
            google_crc32c.extend(checksum, sample_of(tail_start, memoryview(tail)).samples),
        )
        return found == (self.tail_length, self.tail_checksum, self.checksum)


def file_checksum(source: Source) -> int | None:
    """Return a number that tells a file from others, whatever its name. A pipe has none.

    It covers the size and both ends. Of an object in a bucket it covers the path and the stamp.
    """
    if source.size is None:
        return None
    parts = [f"{source.size} {source.member} {source.partitions}".encode()]
    if is_url(source.path):
        parts.append(f"{source.path} {source.stamp}".encode())
    else:
        with suppress(OSError), open(source.path, "rb", buffering=0) as file:  # noqa: PTH123
            parts += (
                os.pread(file.fileno(), _TAIL, each) for each in (0, max(source.size - _TAIL, 0))
            )
    return int.from_bytes(hashlib.blake2b(b"".join(parts), digest_size=8).digest())
