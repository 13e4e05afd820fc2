"""Rows as LibSVM text."""

from typing import BinaryIO

import numpy as np

from streamhash._support.display import format_number
from streamhash._support.jit import Array, kernel
from streamhash.formats.libsvm.characters import SPACE, ZERO
from streamhash.rows import NO_QID, Targets

_MAX_DIGITS = 20
_TEN = np.uint64(10)


@kernel
def _format_pairs(indptr: Array, ids: Array, suffix: Array, text: Array, ends: Array) -> None:
    position = 0
    for row in range(len(ends)):
        for feature in ids[indptr[row] : indptr[row + 1]]:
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
            for byte in suffix:
                text[position] = byte
                position += 1
        ends[row] = position


def format_labels(labels: tuple[float, ...]) -> str:
    return ",".join(map(format_number, labels))


def write_rows(file: BinaryIO, targets: Targets, indptr: Array, ids: Array, value: float) -> None:
    """Write rows in which every id has the same value."""
    suffix = np.frombuffer(bytearray(f":{format_number(value)}".encode()), np.uint8)
    text = np.empty(len(ids) * (1 + _MAX_DIGITS + len(suffix)), np.uint8)
    ends = np.empty(len(indptr) - 1, np.int64)
    _format_pairs(indptr, ids, suffix, text, ends)
    qids = [NO_QID] * len(ends) if targets.qids is None else targets.qids.tolist()
    start = 0
    for labels, qid, end in zip(targets.label_sets(), qids, ends.tolist(), strict=True):
        head = format_labels(labels) + ("" if qid == NO_QID else f" qid:{qid}")
        # A row with nothing at all would be a blank line, which is no row.
        file.writelines(
            [(head or (" 1:0" if start == end else "")).encode(), text[start:end].data, b"\n"]
        )
        start = end
