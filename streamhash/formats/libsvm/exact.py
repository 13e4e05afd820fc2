"""The exact parser: every form of line that we accept, a byte at a time.

Each function returns a position and a status. With a status other than OK the position is the
start of the token at fault.
"""

import math

import numpy as np

from streamhash._support.jit import Array, Word, inline
from streamhash.formats.characters import (
    COLON,
    COMMA,
    CR,
    CTRL_Z,
    LF,
    MINUS,
    PLUS,
    ends_token,
    is_blank,
    is_stop,
    skip_blanks,
    skip_byte_order_mark,
    skip_line_end,
)
from streamhash.formats.libsvm.numbers import read_decimal, read_whole
from streamhash.rows import NO_QID

OK, BAD_LABEL, BAD_QID, BAD_PAIR, BARE_LIST, BAD_WEIGHT = range(6)

_Q, _I, _D = b"qid"
_MAX_QID = np.uint64(2**63 - 1)


@inline
def find_data(text: Array, position: int) -> int:
    """Pass what may lead a line: blanks, and the marks that `cat` carries in from each file."""
    while text[position] == CTRL_Z:
        position += 1
    return skip_blanks(text, skip_byte_order_mark(text, position))


@inline
def next_line(text: Array, position: int) -> int:
    while text[position] != LF and text[position] != CR:
        position += 1
    return skip_line_end(text, position, len(text))


@inline
def read_labels(
    text: Array, position: int, labels: Array, first: int, weighted: bool, scratch: Array
) -> tuple[int, int, int]:
    """Write a line's labels, if it has any, to `labels[first:]`. Also returns how many.

    If they may be `weighted`, a colon ends them. Otherwise it shows that the token is a pair.
    """
    cursor = position
    while not ends_token(text[cursor]):
        if text[cursor] == COLON and (not weighted or text[position] == _Q):
            return position, OK, 0
        cursor += 1
    count = 0
    while True:
        end, label = read_decimal(text, position, scratch, np.bool_(True))
        if end < 0 or math.isinf(label):
            return position, BAD_LABEL, 0
        labels[first + count] = label
        count += 1
        if weighted and text[end] == COLON:
            return end, OK, count
        if not (ends_token(text[end]) or text[end] == COMMA):
            return position, BAD_LABEL, 0
        following = skip_blanks(text, end)
        if text[following] != COMMA:
            return following, OK, count
        position = skip_blanks(text, following + 1)


@inline
def read_weight(text: Array, position: int, scratch: Array) -> tuple[int, int, float]:
    """Read the weight after a label's colon, or 1. Return the position, status and weight."""
    if text[position] != COLON or is_blank(text[position - 1]):
        return position, OK, 1.0
    end, weight = read_decimal(text, position + 1, scratch, np.bool_(True))
    if end < 0 or math.isinf(weight) or weight < 0 or not ends_token(text[end]):
        return position, BAD_WEIGHT, 1.0
    return skip_blanks(text, end), OK, weight


@inline
def could_be_classes(labels: Array, first: int, count: int) -> bool:
    """Tell whether a list that stands alone on its line can be a label set, and not CSV."""
    for i in range(first, first + count):
        if labels[i] != np.floor(labels[i]):
            return False
        for j in range(max(first, i - 64), i):
            if labels[i] == labels[j]:
                return False
    return True


@inline
def read_qid(text: Array, position: int) -> tuple[int, int, Word]:
    """Read any `qid:` token. Return the position, the status and the id or NO_QID."""
    if not (text[position] == _Q and text[position + 1] == _I and text[position + 2] == _D):
        return position, OK, NO_QID
    if text[position + 3] != COLON:
        return position, BAD_QID, NO_QID
    start = skip_blanks(text, position + 4)
    negative = text[start] == MINUS
    end, qid = read_whole(text, start + (negative or text[start] == PLUS))
    if end < 0 or qid > _MAX_QID or not ends_token(text[end]):
        return position, BAD_QID, NO_QID
    return end, OK, -np.int64(qid) if negative else np.int64(qid)


@inline
def read_pairs(
    text: Array, position: int, ids: Array, values: Array | None, count: int, scratch: Array
) -> tuple[int, int, int]:
    """Append the pairs with a non-zero value. Also returns the new count."""
    with_values = np.bool_(values is not None)
    while True:
        position = skip_blanks(text, position)
        if is_stop(text[position]):
            return position, OK, count
        colon, feature = read_whole(text, position + (text[position] == PLUS))
        if colon < 0 or text[colon] != COLON:
            return position, BAD_PAIR, count
        end, value = read_decimal(text, skip_blanks(text, colon + 1), scratch, with_values)
        if end < 0 or math.isinf(value) or not ends_token(text[end]):
            return position, BAD_PAIR, count
        if value != 0:
            ids[count] = feature
            if values is not None:
                values[count] = value
            count += 1
        position = end
