"""A sheet of an Excel workbook as CSV text, so that it is read like any other table."""

import csv
import datetime
import io
import zipfile
from functools import lru_cache
from typing import Any, NamedTuple

from streamhash._support.checks import import_extra
from streamhash._support.display import format_number, printable, reason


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


def _cell(value: object) -> object:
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
        if wanted is None:
            shown = calamine.SheetVisibleEnum.Visible
            visible = [each.name for each in book.sheets_metadata if each.visible == shown]
            tables = (
                name
                for name in visible
                if book.get_sheet_by_name(name, load_merged_cells=False).height > 1
            )
            name = next(tables, names[0])
        elif not (name := {each.casefold(): each for each in names}.get(wanted.casefold())):
            raise OSError(f"the workbook has no such sheet; it has {listing}")
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    except calamine.CalamineError as error:
        raise OSError(f"the workbook is damaged ({reason(error)})") from error
    text = io.StringIO()
    text.write("\r\n" * (sheet.start[0] if sheet.start else 0))
    csv.writer(text).writerows(map(_cell, row) for row in sheet.to_python())
    guess = f"of the sheets {listing}, {name!r} is read; --sheet names another"
    return Sheet(text.getvalue().encode(), (guess,) if wanted is None and len(names) > 1 else ())
