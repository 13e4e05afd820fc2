"""Plain text: a document on each line with any of fastText's labels, or one in each file."""

import re
from collections.abc import Iterator

import numpy as np

from streamhash.formats.cells import MARGIN, Cells, CellTable, decoded
from streamhash.formats.characters import BYTE_ORDER_MARK, SPACE
from streamhash.formats.columns import Request, places_of
from streamhash.formats.delimited.split import split_lines
from streamhash.formats.labels import named_targets
from streamhash.formats.parsed import BlockReport, Dialect, RawRecords, TableRecords, TextRecords
from streamhash.rows import Targets
from streamhash.sources.blocks import START, Block

LABEL_PREFIX = b"__label__"
# It begins a word, or follows another label or a byte-order mark. A comma after it is no part of
# it.
_LABEL = re.compile(rb"__label__(?<![^\s,\xbf]__label__)(\S+?)(?:,(?=__label__)|,?(?!\S))")


def _text_start(block: Block) -> int:
    has_mark = block.opens_file and block.buffer[START : START + 3].tobytes() == BYTE_ORDER_MARK
    return START + 3 * has_mark


def lines_of(block: Block) -> RawRecords:
    found = split_lines(block.buffer, _text_start(block), block.stop)
    return RawRecords(block.buffer, found["start"], found["end"])


def without_labels(line: bytes) -> bytes:
    return _LABEL.sub(b"", line)


def labels_in(block: Block) -> list[str]:
    return [decoded(label) for label in _LABEL.findall(block.buffer.data[START : block.stop])]


def text_records(block: Block, report: BlockReport, named_labels: bool) -> TextRecords:
    """Split a block into documents. A blank line is one too, so that rows match lines."""
    text = block.buffer
    found = split_lines(block.buffer, _text_start(block), block.stop)
    report.lines = len(found)
    targets = Targets(np.full(len(found), np.nan))
    if labels := list(_LABEL.finditer(text.data[START : block.stop])):
        text = text[: block.stop].copy()
        label_sets = [list[str]() for _ in found]
        rows = found["end"].searchsorted([START + label.start() for label in labels], "right")
        for row, label in zip(rows.tolist(), labels, strict=True):
            label_sets[row].append(decoded(label[1]))
            text[START + label.start() : START + label.end()] = SPACE
        targets = named_targets(label_sets, named_labels)
    raw = RawRecords(block.buffer, found["start"], found["end"])
    return TextRecords(Cells.at(found["start"], found["stop"], text), targets, found["line"], raw)


class DocumentParser:
    """Makes one record of a block that is a whole file."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._places = np.array(places_of(request.names, dialect.columns), np.int64)

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        report.lines, text = 1, block.buffer
        if not text[START : min(START + 200, block.stop)].all():
            report.reject(0, "the file is not text, or is UTF-16 without a byte-order mark")
            return
        starts, stops = np.array([_text_start(block)]), np.array([block.stop])
        cells = CellTable.at(starts[:, None], stops[:, None], None, text[: block.stop + MARGIN])
        yield TableRecords(
            cells, self._places, np.zeros(1, np.int64), RawRecords(text, starts, stops)
        )
