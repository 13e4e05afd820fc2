"""From a block of delimited text to the cells of its records, with a report on its other lines."""

from collections.abc import Iterator

import numpy as np

from streamhash._support.display import counted, excerpt
from streamhash._support.jit import Array, Word
from streamhash.errors import InputError
from streamhash.formats.cells import CellTable
from streamhash.formats.columns import Request, places_of
from streamhash.formats.delimited.split import (
    OPEN_QUOTE,
    WELL_FORMED,
    Records,
    Syntax,
    split_records,
)
from streamhash.formats.parsed import BlockReport, Dialect, RawRecords, TableRecords
from streamhash.sources.blocks import START, Block
from streamhash.sources.progress import EXAMPLES

_NO_QUOTES = "if quotes are plain text here, pass --no-quotes"


class CutInQuotesError(InputError):
    """A span of a file ends within a quoted cell, so the next one did not begin with a record."""


class DelimitedParser:
    """Parses the blocks of one file."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._dialect, self._keeps_empty_rows = dialect, request.keeps_empty_rows
        self._places = np.array(places_of(request.names, dialect.columns), np.int64)
        self._width = len(dialect.columns) + dialect.has_trailing_delimiter
        self._syntax = Syntax(ord(dialect.delimiter), dialect.quotes, self._width)

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        text = block.buffer
        header_left = self._dialect.header_end - (block.fingerprint.length - (block.stop - START))
        start = int(np.clip(START + header_left, START, block.stop))
        report.lines = len(text[START:start].tobytes().splitlines())
        for part in split_records(text, start, block.stop, self._syntax, report.lines):
            report.lines = int(part.found["line"][-1] + part.found["lines"][-1])
            found = self._valid_records(text, part, report)
            if len(found) * self._width == len(part.starts):
                starts, stops = (
                    each.reshape(-1, self._width) for each in (part.starts, part.stops)
                )
            else:
                places = found["first"][:, None] + np.arange(self._width)
                starts, stops = part.starts[places], part.stops[places]
            raw = RawRecords(text, found["start"], found["end"])
            yield TableRecords(
                CellTable.at(starts, stops, None, part.data), self._places, found["line"], raw
            )

    def _valid_records(self, text: Array, part: Records, report: BlockReport) -> Array:
        found, dialect = part.found, self._dialect
        if dialect.is_cut and (found["fault"] == OPEN_QUOTE).any():
            raise CutInQuotesError("a piece of the file ends within a quoted cell")
        valid = (found["fault"] == WELL_FORMED) & (found["cells"] == self._width)
        if dialect.has_trailing_delimiter:
            last = found["first"][valid] + self._width - 1
            valid[valid] = part.starts[last] == part.stops[last]
        if dialect.quotes_are_guessed:
            for place in np.flatnonzero(valid & (found["lines"] > 1)):
                valid[place] = not self._is_several_rows(text, found[place])
        blank = found["is_blank"] > 0
        if self._keeps_empty_rows and self._width > 1:
            blank &= ~valid
        report.blank_lines += int(np.count_nonzero(blank))
        bad = np.flatnonzero(~valid & ~blank)
        for record in found[bad[:EXAMPLES]]:
            shown = excerpt(text[record["start"] : record["stop"]][:300].tobytes())
            report.reject(int(record["line"]), self._cause(record), shown)
        report.reject_more(found["line"][bad[EXAMPLES:]])
        valid &= ~blank
        return found if valid.all() else found[valid]

    def _is_several_rows(self, text: Array, record: Word) -> bool:
        """Tell whether each line of a record would be a whole row if quotes were plain text."""
        lines = text[record["start"] : record["stop"]].tobytes().splitlines()
        return self._width > 1 and all(
            line.count(self._syntax.delimiter) == self._width - 1 for line in lines
        )

    def _cause(self, record: Word) -> str:
        if record["fault"] != WELL_FORMED:
            what = (
                "is never closed"
                if record["fault"] == OPEN_QUOTE
                else "closes in the middle of a cell"
            )
            return f"a quotation mark {what}; {_NO_QUOTES}"
        if record["cells"] != self._width:
            cells = counted(record["cells"], "cell")
            return f"the row has {cells}, and the table {self._width} columns"
        if record["lines"] > 1 and self._dialect.quotes_are_guessed:
            return (
                f"quotation marks join {record['lines']} lines that each look like a row; "
                f"{_NO_QUOTES}, and otherwise --quotes"
            )
        return "the row has a cell after the last column"
