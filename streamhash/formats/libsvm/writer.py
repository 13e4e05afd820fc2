"""Rows as LibSVM text."""

from typing import BinaryIO

import numpy as np

from streamhash._support.display import format_number
from streamhash._support.jit import Array, kernel
from streamhash.formats.characters import SPACE, ZERO
from streamhash.rows import NO_QID, Targets

_MAX_DIGITS = 20
_TEN = np.uint64(10)


@kernel
def _format_pairs(
    indptr: Array, ids: Array, suffixes: Array, chosen: Array, text: Array, ends: Array
) -> None:
    """Write each row's pairs. Id i is followed by `suffixes[chosen[i]]`, less its padding."""
    position = 0
    for row in range(len(ends)):
        for i in range(indptr[row], indptr[row + 1]):
            feature = ids[i]
            text[position] = SPACE
            rest = feature // _TEN
            position += 2
            while rest:
                rest //= _TEN
                position += 1
            place = position - 1
            while True:
                text[place] = ZERO + np.int64(feature % _TEN)
                feature //= _TEN
                if not feature:
                    break
                place -= 1
            for byte in suffixes[chosen[i]]:
                text[position] = byte
                position += byte > 0
        ends[row] = position


def format_labels(labels: tuple[float, ...]) -> str:
    return ",".join(map(format_number, labels))


def write_rows(
    file: BinaryIO, targets: Targets, indptr: Array, ids: Array, values: Array | float
) -> None:
    """Write rows as LibSVM text.

    Each distinct value is formatted once, in the fewest digits that read back as it.
    """
    if isinstance(values, np.ndarray):
        distinct, chosen = np.unique(values, return_inverse=True)
    else:
        distinct = np.array([values])
        chosen = np.zeros(len(ids), np.int64)
    texts = np.array([f":{format_number(value)}" for value in distinct.tolist()], np.bytes_)
    suffixes = texts.view(np.uint8).reshape(-1, texts.itemsize)
    text = np.empty(len(ids) * (1 + _MAX_DIGITS + texts.itemsize), np.uint8)
    ends = np.empty(len(indptr) - 1, np.int64)
    _format_pairs(indptr, ids, suffixes, chosen, text, ends)
    qids = [NO_QID] * len(ends) if targets.qids is None else targets.qids.tolist()
    start = 0
    for labels, qid, end in zip(targets.label_sets(), qids, ends.tolist(), strict=True):
        head = format_labels(labels) + ("" if qid == NO_QID else f" qid:{qid}")
        # A row with nothing at all would be a blank line, which is no row.
        file.writelines(
            [(head or (" 1:0" if start == end else "")).encode(), text[start:end].data, b"\n"]
        )
        start = end
