"""Finding the totals at the foot of a table, which spreadsheets and reports add."""

import math
import re

import numpy as np

from streamhash._support.jit import Array
from streamhash.formats.cells import CellTable, decoded

FOOT_ROWS = 3  # the last rows, among which totals are sought
_LEAST_PARTS = 10  # whose sum a cell can hardly be by chance
_MOST_COLUMNS = 50  # that are looked at
_TITLE = re.compile(
    r"\W*((grand|sub|overall)\W?)?(totals?|totale|totaal|sum|summe|summa|suma|average|mean"
    r"|gesamt(summe|ergebnis)?|итого|合计|合計|总计|総計)(\W(general|général|geral|result))?"
    r"\W*(\(.*\))?",
    re.IGNORECASE,
)


def _amount(cell: bytes, decimal: str) -> float:
    """Return the value of a number that may have a currency's sign or separators, or NaN."""
    found = re.fullmatch(r"\W*?(-?\d[\d.,' ]*)\W*", decoded(cell[:40]))
    digits = re.sub(rf"[^-\d{decimal}]", "", found[1]) if found else "nan"
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return math.nan


def _is_sum(amount: float, above: CellTable, place: int, decimal: str) -> bool:
    """Tell whether an amount is the sum of a column, and far more than any part of it."""
    total = 0.0
    for row in range(len(above.starts)):
        part = _amount(above.raw(row, place), decimal)
        total += part if part == part else 0.0
        if 2 * abs(part) >= abs(amount) or abs(total) > 2 * abs(amount):
            return False
    return bool(total) and math.isclose(amount, total, rel_tol=1e-6, abs_tol=0.011)


def rules_out_total(first_cell: bytes, decimal: str) -> bool:
    """Tell whether a row's first cell is an amount. A total has a title there, or nothing."""
    return not math.isnan(_amount(first_cell, decimal))


def _is_total(row: list[bytes], above: CellTable, decimal: str) -> bool:
    if rules_out_total(row[0], decimal):
        return False
    amounts = {place: _amount(cell, decimal) for place, cell in enumerate(row)}
    amounts = {place: amount for place, amount in amounts.items() if amount == amount}
    if not amounts:
        return False
    count = len(above.starts)
    first = next(place for place, cell in enumerate(row) if cell.strip())
    if _TITLE.fullmatch(decoded(row[first][:100])):  # unless it recurs, as the oil company would
        return all(above.raw(each, first) != row[first] for each in range(count))
    return count >= _LEAST_PARTS and any(
        _is_sum(amount, above, place, decimal) for place, amount in amounts.items()
    )


def totals_among(cells: CellTable, decimal: str) -> Array:
    """Return those of a file's last rows that say they are totals, or have the rows' sums."""
    count, width = cells.starts.shape
    found = list[int]()
    for row in range(max(count - FOOT_ROWS, 0), count):
        row_cells = [cells.raw(row, place) for place in range(min(width, _MOST_COLUMNS))]
        if _is_total(row_cells, cells.take(slice(found[0] if found else row)), decimal):
            found.append(row)
    return np.array(found, np.int64)
