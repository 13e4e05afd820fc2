"""Writing delimited text: as it was read where the dialects agree, and else cell by cell."""

import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO, TypeAlias

from streamhash.formats.characters import BACKSLASH, QUOTE
from streamhash.formats.columns import ABSENT, places_of
from streamhash.formats.delimited.split import Syntax, split_records
from streamhash.formats.parsed import Dialect, RawRecords
from streamhash.sources.blocks import START, buffer_of
from streamhash.writers.added import Added, as_texts, free_names
from streamhash.writers.lines import MismatchError, RecordWriter

_COPY_ESCAPES = {b"\n": b"n", b"\r": b"r", b"\t": b"t"}


_Cell: TypeAlias = bytes | None  # a database loads "" as a text, and a bare empty cell as null


def _rows_of(text: bytes, dialect: Dialect) -> Iterator[list[_Cell]]:
    """Split records into their cells. A short row has fewer than its table has columns."""
    buffer, syntax = buffer_of(text), Syntax.of(dialect, len(dialect.columns) + 2)
    for part in split_records(buffer, START, START + len(text), syntax):
        is_text = dialect.quotes & (buffer[part.starts - 1] == QUOTE)  # if the cell is empty
        if dialect.escapes and not dialect.quotes:  # COPY writes a null as \N
            is_text = buffer[part.starts] != BACKSLASH
        for record in part.found:
            cells = enumerate(part.cells_of(record), record["first"])
            yield [cell if cell or is_text[place] else None for place, cell in cells]


class Speller:
    """Spells cells in one dialect."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect, self.delimiter = dialect, dialect.delimiter.encode()
        special = b"\r\n" + self.delimiter + b'"' * dialect.quotes + b"\\" * dialect.escapes
        self._special = re.compile(b"[%b]" % re.escape(special))

    def cell(self, text: _Cell) -> bytes:
        dialect = self._dialect
        if text is None:
            return rb"\N" if dialect.escapes and not dialect.quotes else b""
        if text and not self._special.search(text):
            return text
        if dialect.quotes and dialect.escapes:
            return b'"%b"' % text.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
        if dialect.quotes:
            return b'"%b"' % text.replace(b'"', b'""')
        if text and not dialect.escapes:
            raise MismatchError("cells that need quotation marks")
        return self._special.sub(lambda at: b"\\" + _COPY_ESCAPES.get(at[0], at[0]), text)

    def texts(self, texts: list[str]) -> list[bytes]:
        raw = [text.encode() for text in texts]
        is_plain = all(raw) and not self._special.search(b"".join(raw))
        return raw if is_plain else list(map(self.cell, raw))

    def line(self, cells: Iterable[_Cell], end: bytes) -> bytes:
        text = self.delimiter.join(map(self.cell, cells))
        text += self.delimiter * self._dialect.has_trailing_delimiter
        return (text or b'""' * self._dialect.quotes) + end  # a blank line would be no record


def _line_end(dialect: Dialect) -> bytes:
    return b"\n" if dialect.header and not dialect.header.endswith(b"\r\n") else b"\r\n"


def header_line(dialect: Dialect) -> bytes:
    """Spell the names of a dialect's columns."""
    names = (name.encode() or None for name in dialect.columns)
    return Speller(dialect).line(names, _line_end(dialect))


def syntax_of(dialect: Dialect) -> tuple[object, ...]:
    """Return what two dialects must share for the lines of one to be lines of the other."""
    return (
        dialect.columns,
        dialect.delimiter,
        dialect.quotes,
        dialect.escapes,
        dialect.has_trailing_delimiter,
    )


class DelimitedWriter(RecordWriter):
    """Writes rows under the output's header. Added columns come last."""

    def __init__(self, file: BinaryIO, output: Dialect, example: Added) -> None:
        super().__init__(file, output, example)
        self._speller = Speller(output)
        names = self._speller.texts(free_names(example, output.columns))
        header = output.header
        if header and names:
            body = header.rstrip(b"\r\n")
            end = header[len(body) :] or b"\n"
            if len(next(_rows_of(header, output))) > len(output.columns):
                body = body.removesuffix(self._speller.delimiter)
            header = self._speller.delimiter.join([body, *names]) + end
        self._put(header)

    def write(self, raw: RawRecords, dialect: Dialect, added: Added) -> None:
        is_alike = syntax_of(dialect) == syntax_of(self._output) and not dialect.constants
        if is_alike and not added:
            self._put(raw.joined())
            return
        lines = (
            raw.texts() if is_alike and not dialect.has_short_rows else self._respelt(raw, dialect)
        )
        decimal = self._output.decimal
        self._put(
            self._extended(
                lines, [self._speller.texts(as_texts(each, decimal)) for each in added.values()]
            )
        )

    def _respelt(self, raw: RawRecords, dialect: Dialect) -> list[bytes]:
        places, width = places_of(self._output.columns, dialect.all_columns), len(dialect.columns)
        if self._output.columns == dialect.all_columns:  # among which a name may be repeated
            places = list(range(len(places)))
        if sorted(set(places) - {ABSENT}) != list(range(len(dialect.all_columns))):
            raise MismatchError("other columns")
        constants = [value.encode() or None for _, value in dialect.constants]
        end, lines = _line_end(self._output), []
        for row in _rows_of(raw.joined(), dialect):
            cells = [*row[:width], *[None] * (width - len(row)), *constants]
            ordered = (None if place == ABSENT else cells[place] for place in places)
            lines.append(self._speller.line(ordered, end))
        return lines

    def _extended(self, lines: list[bytes], columns: list[list[bytes]]) -> bytes:
        """Join lines, each with its further cells before its end."""
        if not columns:
            return b"".join(lines)
        delimiter, parts = self._speller.delimiter, list[bytes]()
        before, after = delimiter, b""
        if self._output.has_trailing_delimiter:
            before, after = b"", delimiter
        for line, cells in zip(lines, map(delimiter.join, zip(*columns, strict=True)), strict=True):
            body = line.rstrip(b"\r\n")
            parts += (body, before, cells, after, line[len(body) :])
        return b"".join(parts)
