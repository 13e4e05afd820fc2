"""From a block of delimited text to the cells of its records, with a report on its other lines."""

from collections.abc import Iterator

import numpy as np

from streamhash._support.display import counted, excerpt, only_if
from streamhash._support.jit import Array, Word
from streamhash.errors import InputError
from streamhash.formats.cells import CellTable
from streamhash.formats.characters import BYTE_ORDER_MARK
from streamhash.formats.columns import Request, places_of
from streamhash.formats.delimited.split import (
    OPEN_QUOTE,
    WELL_FORMED,
    Records,
    Syntax,
    split_records,
)
from streamhash.formats.delimited.totals import FOOT_ROWS, rules_out_total, totals_among
from streamhash.formats.parsed import BlockReport, Dialect, RawRecords, TableRecords
from streamhash.sources.blocks import START, Block
from streamhash.sources.progress import EXAMPLES, Outcome, Remark

_NO_QUOTES = "if quotes are plain text here, pass --no-quotes"


class CutInQuotesError(InputError):
    """A span of a file ends within a quoted cell, so the next one did not begin with a record."""


def _line(text: Array, record: Word) -> bytes:
    return text[record["start"] : record["stop"]].tobytes()


def _shown(text: Array, record: Word) -> str:
    return excerpt(text[record["start"] : record["stop"]][:300].tobytes())


def _bare(line: bytes) -> bytes:
    return line.removeprefix(BYTE_ORDER_MARK).rstrip(b"\r\n")


class DelimitedParser:
    """Parses the blocks of one file."""

    def __init__(self, request: Request, dialect: Dialect) -> None:
        self._dialect, self._keeps_empty_rows = dialect, request.keeps_empty_rows
        self._places = np.array(places_of(request.names, dialect.columns), np.int64)
        self._width = len(dialect.columns) + dialect.has_trailing_delimiter
        self._syntax = Syntax.of(dialect, self._width)
        self._drops_totals = request.drops_totals and not dialect.is_cut
        # A single column's name may well be one of its values.
        self.header = _bare(dialect.header) if self._width > 1 else b""

    def after_header(self, block: Block) -> tuple[int, int]:
        """Return where a block's records start, and how many of its lines lie before that."""
        header_left = self._dialect.header_end - (block.fingerprint.length - (block.stop - START))
        start = min(START + max(header_left, 0), block.stop)
        return start, len(block.buffer[START:start].tobytes().splitlines())

    def _is_searched_for_totals(self, block: Block) -> bool:
        return self._drops_totals and (block.is_last or block.has_last_line)

    def may_have_totals(self, block: Block) -> bool:
        """Tell that quickly of a block whose records are one line each."""
        if not self._is_searched_for_totals(block):
            return False
        text = block.buffer[START : block.stop].tobytes().rstrip(b"\r\n")
        delimiter, decimal = self._dialect.delimiter.encode(), self._dialect.decimal
        foot = text.rsplit(b"\n", FOOT_ROWS)[-FOOT_ROWS:]
        first_cells = (line.partition(delimiter)[0] for line in foot)
        return any(b'"' in cell or not rules_out_total(cell, decimal) for cell in first_cells)

    def records(self, block: Block, report: BlockReport) -> Iterator[TableRecords]:
        text = block.buffer
        start, report.lines = self.after_header(block)
        for part in split_records(text, start, block.stop, self._syntax, report.lines):
            report.lines = int(part.found["line"][-1] + part.found["lines"][-1])
            found = self._valid_records(text, part, report)
            cells = self._cells(part, found)
            is_foot = self._is_searched_for_totals(block) and part.found["end"][-1] >= block.stop
            if is_foot and len(totals := totals_among(cells, self._dialect.decimal)):
                cause = "this is taken for a total; if it is a record, pass --no-totals"
                shown = _shown(text, found[totals[0]])
                report.leave_out(found["line"][totals], cause, shown, is_doubtful=True)
                kept = np.delete(np.arange(len(found)), totals)
                found, cells = found[kept], cells.take(kept)
            raw = RawRecords(text, found["start"], found["end"])
            yield TableRecords(cells, self._places, found["line"], raw)

    def _cells(self, part: Records, found: Array) -> CellTable:
        """Return the cells of some of a part's records. Those that a short row lacks are empty."""
        if len(found) == len(part.found) and len(found) * self._width == len(part.starts):
            starts, stops = (each.reshape(-1, self._width) for each in (part.starts, part.stops))
            return CellTable.at(starts, stops, None, part.data)
        columns = np.arange(self._width)
        is_present = columns < found["cells"][:, None]
        places = found["first"][:, None] + columns * is_present
        starts = part.starts[places]
        return CellTable.at(
            starts, np.where(is_present, part.stops[places], starts), None, part.data
        )

    def _repeated_headers(self, text: Array, found: Array) -> Array:
        """Return the records that are the header again, as where files have been joined."""
        if not self.header:
            return np.empty(0, np.int64)
        extra = found["stop"] - found["start"] - len(self.header)
        places = np.flatnonzero((extra == 0) | (extra == len(BYTE_ORDER_MARK)))
        for back, byte in enumerate(self.header[::-1], 1):
            if not len(places := places[text[found["stop"][places] - back] == byte]):
                break
        is_header = (_bare(_line(text, found[place])) == self.header for place in places)
        return places[np.fromiter(is_header, np.bool_)]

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
        if dialect.has_short_rows:
            short = (found["fault"] == WELL_FORMED) & (found["cells"] < self._width) & ~blank
            if count := int(np.count_nonzero(short)):
                cause = "the row is short; if that is a fault, pass --no-short-rows"
                report.remark(
                    Remark(Outcome.FILLED, cause, int(found["line"][short][0]), "", count)
                )
            valid |= short
        if self._keeps_empty_rows and self._width > 1:
            blank &= ~valid
        report.blank_lines += int(np.count_nonzero(blank))
        bad = np.flatnonzero(~valid & ~blank)
        for record in found[bad[:EXAMPLES]]:
            report.reject(int(record["line"]), self._cause(text, record), _shown(text, record))
        report.reject_more(found["line"][bad[EXAMPLES:]])
        valid &= ~blank
        if len(headers := self._repeated_headers(text, found)):
            report.leave_out(
                found["line"][headers], "the header is repeated", "", is_doubtful=False
            )
            valid[headers] = False
        return found if valid.all() else found[valid]

    def _is_several_rows(self, text: Array, record: Word) -> bool:
        """Tell whether each line of a record would be a whole row if quotes were plain text."""
        lines = _line(text, record).splitlines()
        return self._width > 1 and all(
            line.count(self._syntax.delimiter) == self._width - 1 for line in lines
        )

    def _cause(self, text: Array, record: Word) -> str:
        if record["fault"] != WELL_FORMED:
            what = (
                "is never closed"
                if record["fault"] == OPEN_QUOTE
                else "closes in the middle of a cell"
            )
            if b'\\"' in _line(text, record) and not self._dialect.escapes:
                return f"a quotation mark {what}; if a backslash escapes it, pass --escapes"
            return f"a quotation mark {what}; {_NO_QUOTES}"
        if record["cells"] != self._width:
            cells = counted(record["cells"], "cell")
            advice = only_if(record["cells"] < self._width, " (see --short-rows)")
            return f"the row has {cells}, and the table {self._width} columns{advice}"
        if record["lines"] > 1 and self._dialect.quotes_are_guessed:
            return (
                f"quotation marks join {record['lines']} lines that each look like a row; "
                f"{_NO_QUOTES}, and otherwise --quotes"
            )
        return "the row has a cell after the last column"
