"""Plain text: a document on each line, after any of fastText's `__label__` prefixes."""

import re
from collections.abc import Iterator

import numpy as np

from streamhash._support.jit import Array
from streamhash.formats.cells import Cells, decoded
from streamhash.formats.detection import BYTE_ORDER_MARK, LABEL_PREFIX
from streamhash.formats.labels import named_targets
from streamhash.formats.parsed import BlockReport, RawRecords, TextRecords
from streamhash.formats.records import find_records
from streamhash.rows import Targets
from streamhash.sources.blocks import START, Block

_PREFIXES = re.compile(rb"(?:[ \t]*" + LABEL_PREFIX + rb"\S+)+")


def after_mark(buffer: Array) -> int:
    return START + 3 if buffer[START : START + 3].tobytes() == BYTE_ORDER_MARK else START


def text_start(block: Block) -> int:
    return after_mark(block.buffer) if block.opens_file else START


def lines_of(block: Block) -> RawRecords:
    found = find_records(block.buffer, text_start(block), block.stop, blanks=True).found
    return RawRecords(block.buffer, found["start"], found["end"])


def text_records(block: Block, report: BlockReport) -> Iterator[TextRecords]:
    """A blank line is an empty document, so that rows and lines keep the same numbers."""
    text = block.buffer
    found, report.lines, _ = find_records(text, text_start(block), block.stop, blanks=True)
    starts, targets = found["start"].copy(), Targets(np.full(len(found), np.nan))
    if re.search(LABEL_PREFIX, text.data[START : block.stop]):
        label_sets = []
        for row, (start, stop) in enumerate(
            zip(starts.tolist(), found["stop"].tolist(), strict=True)
        ):
            prefixes = _PREFIXES.match(text.data, start, stop)
            starts[row] = end = prefixes.end() if prefixes else start
            label_sets.append(
                [decoded(word[len(LABEL_PREFIX) :]) for word in bytes(text.data[start:end]).split()]
            )
        targets = named_targets(label_sets)
    raw = RawRecords(text, found["start"], found["end"])
    yield TextRecords(Cells.at(starts, found["stop"], text), targets, found["line"], raw)
