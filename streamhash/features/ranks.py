"""A column's numbers or dates as values that are in their exact order.

A double cannot tell 19-digit numbers or close times apart. So each value is a complex number: a
double near it, and what that leaves out. NumPy orders those by the first part, and then the second.
"""

import re
from decimal import Decimal

import numpy as np

from streamhash._support.display import excerpt
from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.features.planned.fields import Spelling, are_words, values_as
from streamhash.formats.cells import LIST, CellTable, decoded
from streamhash.formats.labels import LONGEST_NUMBER

_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d{1,2})?")
_FRACTION_OF_A_SECOND = re.compile(r"\d\d[:.]\d\d[:.]\d\d[.,](\d+)")


def exact_ranks(table: CellTable, place: int, decimal: str) -> Array:
    """Return the value of each cell of a column, or NaN for an empty one."""
    sizes = table.stops[:, place] - table.starts[:, place]
    if ((table.forms[:, place] == LIST) & (sizes > 0)).any():
        raise InputError("--keep max: needs a number or a date in each record, and one has a list")
    amounts, by_month, by_day = (
        values_as(kind, table, np.array([place]), Spelling(decimal, day_first))[0]
        for kind, day_first in (("number", False), ("date", False), ("date", True))
    )
    values = np.where(are_words(amounts) & (by_month == by_day), by_day, amounts)
    is_unread = are_words(values)
    ranks = np.where(np.isnan(values.view(np.float64)), np.nan, values.view(np.float64)) + 0j
    for row in np.flatnonzero(sizes > LONGEST_NUMBER).tolist():
        text = decoded(table.raw(row, place)).strip()
        if _NUMBER.fullmatch(digits := text.replace(decimal, ".")):
            ranks[row] = complex(float(digits), Decimal(digits) - Decimal(float(digits)))
            is_unread[row] = False
        elif fraction := _FRACTION_OF_A_SECOND.search(text):
            ranks[row] = complex(ranks[row].real, float(f".{fraction[1]}"))
    if is_unread.any():
        text = excerpt(table.raw(int(is_unread.argmax()), place))
        raise InputError(
            f"--keep max: needs numbers, or dates with the year first, and not '{text}'"
        )
    return ranks
