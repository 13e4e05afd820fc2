"""The bytes that mean something to the parsers, and small tests on them for kernels."""

import numpy as np

from streamhash._support.jit import Array, Word, inline

TAB, LF, VT, FF, CR, CTRL_Z, SPACE = b"\t\n\v\f\r\x1a "
HASH, PLUS, COMMA, MINUS, DOT, ZERO, NINE, COLON, LOWER_E = b"#+,-.09:e"
QUOTE, BACKSLASH = b'"\\'
BYTE_ORDER_MARK = b"\xef\xbb\xbf"


@inline
def byte_at(text: Array, position: int) -> Word:
    """Return `text[position]`, without the check for a negative index that slows hot loops."""
    return text[np.uint64(position)]


@inline
def is_digit(byte: Word) -> Word:
    return ZERO <= byte <= NINE


@inline
def is_blank(byte: Word) -> Word:
    return (byte == SPACE) | (byte == TAB) | (byte == VT) | (byte == FF)


@inline
def is_stop(byte: Word) -> Word:
    """Whether the data of a line ends here."""
    return (byte == LF) | (byte == CR) | (byte == HASH)


@inline
def ends_token(byte: Word) -> Word:
    return is_blank(byte) or is_stop(byte)


@inline
def skip_blanks(text: Array, position: int) -> int:
    while is_blank(byte_at(text, position)):
        position += 1
    return position


@inline
def skip_line_end(text: Array, position: int, stop: int) -> int:
    """Return the position after the LF, CR or CRLF at `position`, in text that ends at `stop`."""
    is_pair = text[position] == CR and text[position + 1] == LF and position + 1 < stop
    return position + (2 if is_pair else 1)


@inline
def skip_byte_order_mark(text: Array, position: int) -> int:
    """Pass the marks that begin a file, and that `cat` carries to the start of any line."""
    while text[position] == 0xEF and text[position + 1] == 0xBB and text[position + 2] == 0xBF:
        position += 3
    return position
