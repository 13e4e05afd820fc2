"""Lines that were read in an unusual way, counted so that each kind is told of just once."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from streamhash._support.display import only_if

ODD_CELL_FLAGS = "see --column, --categorical, --decimal, --day-first and --skip-bad-lines"
MOST_ODD_CELLS = 0.05  # of a column; more suggest that it is of another kind, or misread


class Outcome(StrEnum):
    """What became of such lines or cells. Stores keep these values."""

    LEFT_OUT = "left out"
    FILLED = "filled with empty cells"
    EMPTY = "read as empty"
    MISSING = "taken as missing"
    AMOUNT = "read as the amount that is meant"
    UNUSED = "read without it"


_OF_CELLS = (Outcome.MISSING, Outcome.AMOUNT)


class Remark(NamedTuple):
    """How often one thing was met, and where it was first."""

    outcome: Outcome
    cause: str
    line: int
    text: str = ""
    times: int = 1
    is_doubtful: bool = False  # then it is a warning, and else a note


def merged(
    earlier: Iterable[Remark], later: Iterable[Remark], lines: int = 0
) -> tuple[Remark, ...]:
    """Add up remarks. The later ones count their lines from after so many."""
    found = {each[:2]: each for each in earlier}
    for each in later:
        first = found.get(each[:2], each._replace(line=each.line + lines, times=0))
        found[each[:2]] = first._replace(times=first.times + each.times)
    return tuple(found.values())


def too_many(remark: Remark, rows: int) -> str | None:
    """Return the cause of an error if a column has too many odd cells for so many rows."""
    if remark.outcome not in _OF_CELLS or remark.times <= MOST_ODD_CELLS * rows:
        return None
    more = only_if(remark.times > 1, f", nor are {remark.times - 1:,} more")
    return f"{remark.cause}{more} ({ODD_CELL_FLAGS})"


def outcome_of(remark: Remark) -> str:
    unit = "cell" if remark.outcome in _OF_CELLS else "row"
    amount = f"1 such {unit} is" if remark.times == 1 else f"{remark.times:,} such {unit}s are"
    return f"{amount} {remark.outcome}"
