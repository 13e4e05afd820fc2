"""Finding where lines end in a buffer. A line ends with LF, CRLF or CR."""

from streamhash._support.jit import Array

SEARCH_BYTES = 32 << 10  # copied at a time, so that bytes' own quick search can be used


def after_first_line_end(buffer: Array, start: int, stop: int) -> int:
    """Return the position after the first line end that begins in `start:stop`, or else 0.

    The LF of a CRLF may lie at `stop`, if the buffer reaches that far.
    """
    for first in range(start, min(stop, len(buffer)), SEARCH_BYTES):
        count = min(SEARCH_BYTES, stop - first)
        piece = buffer[first : first + count + 1].tobytes()
        if places := [at for end in b"\r\n" if (at := piece.find(end, 0, count)) >= 0]:
            return first + min(places) + 1 + piece.startswith(b"\r\n", min(places))
    return 0


def after_last_line_end(buffer: Array, start: int, stop: int, cr_stop: int) -> int:
    """Return the position after the last LF before `stop` or CR before `cr_stop`, or else 0.

    Where more text may follow, `cr_stop` is `stop - 1`, as a last CR may be half of a CRLF.
    """
    for end in range(stop, start, -SEARCH_BYTES):
        first = max(end - SEARCH_BYTES, start)
        piece = buffer[first:end].tobytes()
        if (found := max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, cr_stop - first))) >= 0:
            return first + found + 1
    return 0
