"""A sheet of an Excel workbook as CSV text, so that it is read like any other table."""

import csv
import datetime
import io
import posixpath
import re
import zipfile
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree import ElementTree

from streamhash._support.checks import import_extra
from streamhash._support.display import counted, format_number, printable, reason

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')
_HARMLESS_AREA = 200_000  # cells
_MOST_AREA_PER_CELL = 100


class Sheet(NamedTuple):
    text: bytes  # with a line for each row from the sheet's first, unless a cell has line breaks
    notes: tuple[str, ...]


def is_workbook(archive: Any) -> bool:
    """Tell whether a zip archive is a workbook. One that cannot be read is left to others."""
    if not archive.seekable():
        return False
    buffered = io.BufferedReader(archive)
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(buffered).namelist()
    except zipfile.BadZipFile:
        return False
    finally:
        buffered.detach().seek(0)


def _sheet_part(book: zipfile.ZipFile, name: str) -> str:
    """Return the path of a sheet's XML within the workbook."""
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.join("/xl", target).lstrip("/")


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1]))


def _refuse_far_cell(workbook: bytes, name: str) -> None:
    """Refuse a sheet that is nearly all empty, as calamine would take room for each empty cell."""
    count = 0
    lowest = rightmost = (b"A", b"1")
    with zipfile.ZipFile(io.BytesIO(workbook)) as book, book.open(_sheet_part(book, name)) as part:
        rest = b""
        while chunk := part.read(1 << 20):
            text, _, rest = (rest + chunk).rpartition(b"</")
            if cells := _FILLED_CELL.findall(text + b"</"):
                count += len(cells)
                lowest = cells[-1]  # as rows are in order
                rightmost = max([rightmost, *cells], key=lambda cell: (len(cell[0]), cell[0]))
    rows, columns = int(lowest[1]), _column_number(rightmost[0])
    if rows * columns > max(_HARMLESS_AREA, _MOST_AREA_PER_CELL * count):
        far = lowest if rows > count else rightmost
        raise OSError(
            f"the sheet {name!r} has {counted(count, 'cell')}, yet reaches as far as "
            f"{b''.join(far).decode()}; delete that cell, or save the table as CSV"
        )


def _cell(value: Any) -> object:
    value = getattr(value, "value", value)  # of an error, such as #DIV/0!
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, bool):
        return str(value).lower()
    return format_number(value) if isinstance(value, float) else value


@lru_cache(1)  # a job opens its file several times
def sheet_of(workbook: bytes, wanted: str | None) -> Sheet:
    """Return the wanted sheet, or else the first that is visible and has several rows."""
    calamine = import_extra("python_calamine", "sheets", "reading a workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(workbook))
        names = book.sheet_names
        listing = printable(", ".join(map(repr, names)))

        @lru_cache(1)
        def loaded(name: str) -> Any:
            _refuse_far_cell(workbook, name)
            return book.get_sheet_by_name(name, load_merged_cells=False)

        if wanted is None:
            shown = calamine.SheetVisibleEnum.Visible
            visible = [each.name for each in book.sheets_metadata if each.visible == shown]
            name = next((name for name in visible if loaded(name).height > 1), names[0])
        elif not (name := {each.casefold(): each for each in names}.get(wanted.casefold())):
            raise OSError(f"the workbook has no such sheet; it has {listing}")
        sheet = loaded(name)
    except (calamine.CalamineError, ElementTree.ParseError, KeyError, StopIteration) as error:
        raise OSError(f"the workbook is damaged ({reason(error)})") from error
    text = io.StringIO()
    text.write("\r\n" * (sheet.start[0] if sheet.start else 0))
    csv.writer(text).writerows(map(_cell, row) for row in sheet.to_python(preserve_errors=True))
    guess = f"of the sheets {listing}, {name!r} is read; --sheet names another"
    return Sheet(text.getvalue().encode(), (guess,) if wanted is None and len(names) > 1 else ())
