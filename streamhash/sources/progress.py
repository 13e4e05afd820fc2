"""How far each source has been read, and what its rows were like."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from streamhash._support.checks import note, warn
from streamhash._support.display import only_if
from streamhash.errors import ParseError
from streamhash.sources.fingerprint import Fingerprint
from streamhash.sources.source import Source

ODD_CELL_FLAGS = "see --column, --categorical, --decimal, --day-first and --skip-bad-lines"
MOST_ODD_CELLS = 0.05  # of a column; more suggest that it is of another kind, or misread
EXAMPLES = 5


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


@dataclass(frozen=True)
class RowStats:
    """Counts that describe some rows, and the names among their labels. Older stores have none."""

    empty_rows: int = 0
    unlabelled_rows: int = 0
    weight_like_rows: int = 0  # without a label, and with an id that is small enough to be one
    id_range: tuple[int, int] | None = None
    label_names: tuple[str, ...] = ()

    def __add__(self, other: "RowStats") -> "RowStats":
        ids = [*(self.id_range or ()), *(other.id_range or ())]
        return RowStats(
            self.empty_rows + other.empty_rows,
            self.unlabelled_rows + other.unlabelled_rows,
            self.weight_like_rows + other.weight_like_rows,
            (min(ids), max(ids)) if ids else None,
            tuple(dict.fromkeys(self.label_names + other.label_names)),
        )


@dataclass(frozen=True)
class SourceProgress:
    """How much of one source is hashed. A store keeps it, and a resumed job starts from it."""

    name: str
    stamp: str | None = None
    finished: bool = False
    rows: int = 0
    lines: int = 0
    bytes: int = 0
    skipped_lines: int = 0
    skipped_examples: tuple[tuple[int, str, str], ...] = ()  # line, cause, text
    declared_rows: int | None = None
    text: Fingerprint = field(default_factory=Fingerprint)
    stats: RowStats = field(default_factory=RowStats)
    remarks: tuple[Remark, ...] = ()


def names_of(source_progress: Sequence[SourceProgress | Source]) -> str:
    """List the first few sources by name, for a message."""
    more = (
        f" and {len(source_progress) - EXAMPLES:,} more" if len(source_progress) > EXAMPLES else ""
    )
    return ", ".join(progress.name for progress in source_progress[:EXAMPLES]) + more


def total_stats(source_progress: Sequence[SourceProgress]) -> RowStats:
    return sum((progress.stats for progress in source_progress), RowStats())


def joined_progress(pieces: Sequence[SourceProgress]) -> SourceProgress:
    """Add up the progress of a source's consecutive pieces. The sum has no fingerprint."""
    total = pieces[0]
    for piece in pieces[1:]:
        examples = [
            (total.lines + line, cause, text) for line, cause, text in piece.skipped_examples
        ]
        total = replace(
            total,
            rows=total.rows + piece.rows,
            lines=total.lines + piece.lines,
            bytes=total.bytes + piece.bytes,
            skipped_lines=total.skipped_lines + piece.skipped_lines,
            skipped_examples=(*total.skipped_examples, *examples)[:EXAMPLES],
            text=Fingerprint(total.text.length + piece.text.length),
            stats=total.stats + piece.stats,
            remarks=merged(total.remarks, piece.remarks, total.lines),
        )
    return total


def tell_of_remarks(source_progress: Sequence[SourceProgress]) -> None:
    """Tell of each kind of remark once, or raise if a column has too many odd cells."""
    rows = sum(progress.rows for progress in source_progress)
    names = {each[:2]: source.name for source in source_progress[::-1] for each in source.remarks}
    for remark in merged((), (each for source in source_progress for each in source.remarks)):
        name = names[remark[:2]]
        if fault := too_many(remark, rows):
            raise ParseError(name, remark.line, fault, remark.text)
        first = ParseError(name, remark.line, remark.cause, remark.text)
        (warn if remark.is_doubtful else note)(f"{first}; {outcome_of(remark)}")


def tell_of_lines(source_progress: Sequence[SourceProgress]) -> None:
    """Tell of lines that were skipped or unusual, and of rows that a header promised in vain."""
    tell_of_remarks(source_progress)
    if skipped := sum(progress.skipped_lines for progress in source_progress):
        examples = [
            ParseError(progress.name, *bad)
            for progress in source_progress
            for bad in progress.skipped_examples
        ]
        warn(
            f"skipped {skipped:,} bad line{only_if(skipped > 1, 's')}, "
            "so row numbers are not line numbers:"
            + "".join(f"\n  {example}" for example in examples[:EXAMPLES])
        )
    for progress in source_progress:
        if progress.declared_rows not in (None, progress.rows + progress.skipped_lines):
            warn(
                f"{progress.name}: line 1 was read as a header that declares "
                f"{progress.declared_rows:,} "
                f"rows, but {progress.rows + progress.skipped_lines:,} follow"
            )
