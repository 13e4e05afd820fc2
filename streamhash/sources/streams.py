"""The base class of the streams that lie between a file and its text."""

import io
from typing import Any


class Stream(io.RawIOBase):
    """Something to read from. `readinto` may give less than is asked for, and 0 only at the end."""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        raise NotImplementedError


def read_exactly(stream: Any, count: int) -> bytes:
    """`count` bytes, or fewer only where the stream ends."""
    buffer, filled = memoryview(bytearray(count)), 0
    while filled < count and (received := stream.readinto(buffer[filled:])):
        filled += received
    return bytes(buffer[:filled])
