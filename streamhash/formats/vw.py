"""Vowpal Wabbit's text format: `label weight base 'tag|namespace:scale feature:value ...`.

A line becomes a record of five cells, the first of which has all that follows its first bar.
"""

import re
from collections.abc import Iterator

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array, kernel
from streamhash.formats.cells import MARGIN, CellTable
from streamhash.formats.characters import COLON, SPACE, skip_byte_order_mark
from streamhash.formats.columns import Request, places_of
from streamhash.formats.delimited.split import split_lines
from streamhash.formats.parsed import BlockReport, Dialect, RawRecords, TableRecords
from streamhash.sources.blocks import START, Block
from streamhash.sources.progress import Outcome, Remark

COLUMNS = FEATURES, LABEL, WEIGHT, TAG = "features", "label", "weight", "tag"
_BASE = len(COLUMNS)  # the place of a cell that is no column
BAR, _APOSTROPHE = b"|'"
_LINE = re.compile(rb"\s*(([-+\d.eE,:]+|shared|ccb \w+)\s+)*('\S*\s*|[^\s|]*)\|[^|]*[^\s|].*")
_KINDS_OF_EXAMPLE = b"shared", b"ccb", b"slates", b"ca"  # which stand where a label would
_UNSUPPORTED = {
    rb"(ccb|slates|ca)\s": "conditional, slate and continuous-action bandits",
    rb"shared\b": "examples of several lines, with shared features",
    rb"(.*\s)?[^\s:]+:[^\s:]+:\S": "contextual bandits (action:cost:probability)",
    rb"(.*\s)?[^\s:']+:": "cost-sensitive labels (class:cost)",
}


def looks_like_vw(lines: list[bytes]) -> bool:
    """Tell whether a file's first lines are VW's, and not those of a table with bars in it."""
    has_label = any(re.match(rb"\s*([-+\d.eE,:]+|shared|ccb)\s", line) for line in lines)
    return has_label and all(map(_LINE.fullmatch, lines[: max(len(lines) - 1, 1)]))


def vw_columns(head: bytes) -> tuple[str, ...]:
    """Return a file's columns. It has tags if any of its first lines does."""
    headers = (line.partition(b"|")[0] for line in head[: 1 << 16].splitlines())
    has_tags = any(re.search(rb"(^|\s)'|\S\Z", header) for header in headers)
    return COLUMNS if has_tags else COLUMNS[:-1]


@kernel
def _split(text: Array, lines: Array, starts: Array, stops: Array, is_valid: Array) -> None:
    for row in range(len(lines)):
        position = skip_byte_order_mark(text, lines[row]["start"])
        stop = lines[row]["stop"]
        place = 1
        while position < stop and text[position] != BAR:
            start, has_colon = position, False
            while text[position] > SPACE and text[position] != BAR:
                has_colon |= text[position] == COLON
                position += 1
            if position == start:
                position += 1
            elif text[start] == _APOSTROPHE or text[position] == BAR:
                starts[row, 3], stops[row, 3] = start + (text[start] == _APOSTROPHE), position
            elif place <= _BASE and not has_colon:
                starts[row, place], stops[row, place] = start, position
                place += 1 + (place == 2)  # the tag's cell lies between the weight's and the base's
            else:
                position = stop
        is_valid[row] = position < stop
        starts[row, 0], stops[row, 0] = position, stop


def _cause(line: bytes) -> str:
    header, bar, _ = line.strip().partition(b"|")
    if not bar:
        return "the line has no |, which comes before the features in Vowpal Wabbit's format"
    found = (what for pattern, what in _UNSUPPORTED.items() if re.match(pattern, header))
    what = next(found, "more than a label, a weight and a base before the tag")
    return (
        f"only classification and regression are read from Vowpal Wabbit's format, and not {what}"
    )


class VwParser:
    """Parses the blocks of one file."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._places = np.array(places_of(request.names, dialect.columns), np.int64)

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        text = block.buffer
        found = split_lines(block.buffer, START, block.stop)
        report.lines = len(found)
        found = found[found["is_blank"] == 0]
        report.blank_lines += report.lines - len(found)
        starts, stops = np.zeros((2, len(found), _BASE + 1), np.int64)
        _split(text, found, starts, stops, valid := np.empty(len(found), np.bool_))
        for row in np.flatnonzero(np.isin(text[starts[:, 1]], list(b"cs"))).tolist():
            valid[row] &= text[starts[row, 1] : stops[row, 1]].tobytes() not in _KINDS_OF_EXAMPLE
        for record in found[~valid]:
            line = text[record["start"] : record["stop"]].tobytes()
            report.reject(int(record["line"]), _cause(line), excerpt(line))
        cells = CellTable.at(starts, stops, None, text[: block.stop + MARGIN]).take(valid)
        found = found[valid]
        if len(based := np.flatnonzero(cells.stops[:, _BASE] > cells.starts[:, _BASE])):
            cause = "the row has a base prediction after its weight"
            first, shown = int(found["line"][based[0]]), excerpt(cells.raw(based[0], _BASE))
            report.remark(Remark(Outcome.UNUSED, cause, first, shown, len(based), is_doubtful=True))
        yield TableRecords(
            cells, self._places, found["line"], RawRecords(text, found["start"], found["end"])
        )
