"""The record of what was taken from each source."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from streamhash._support.checks import warn
from streamhash._support.display import only_if
from streamhash.errors import ParseError
from streamhash.sources.finding import Source
from streamhash.sources.fingerprint import Extent

EXAMPLES = 5


@dataclass(frozen=True)
class Census:
    """What some rows are like, and the names among their labels. Older stores have none."""

    empty_rows: int = 0
    unlabelled_rows: int = 0
    weight_like_rows: int = 0  # without a label, and with an id that is small enough to be one
    id_range: tuple[int, int] | None = None
    label_names: tuple[str, ...] = ()

    def __add__(self, other: "Census") -> "Census":
        ids = [*(self.id_range or ()), *(other.id_range or ())]
        return Census(
            self.empty_rows + other.empty_rows,
            self.unlabelled_rows + other.unlabelled_rows,
            self.weight_like_rows + other.weight_like_rows,
            (min(ids), max(ids)) if ids else None,
            tuple(dict.fromkeys(self.label_names + other.label_names)),
        )


@dataclass(frozen=True)
class Tally:
    """What has been taken from one source. A store keeps it, and a resumed job starts from it."""

    name: str
    stamp: str | None = None
    finished: bool = False
    rows: int = 0
    lines: int = 0
    bytes: int = 0
    skipped_lines: int = 0
    skipped_examples: tuple[tuple[int, str, str], ...] = ()  # line, cause, text
    declared_rows: int | None = None
    text: Extent = field(default_factory=Extent)
    census: Census = field(default_factory=Census)


def names_of(tallies: Sequence[Tally | Source]) -> str:
    more = f" and {len(tallies) - EXAMPLES:,} more" if len(tallies) > EXAMPLES else ""
    return ", ".join(tally.name for tally in tallies[:EXAMPLES]) + more


def total_census(tallies: Sequence[Tally]) -> Census:
    return sum((tally.census for tally in tallies), Census())


def joined_tally(pieces: Sequence[Tally]) -> Tally:
    """The tally of a source from those of its consecutive pieces. Several have no fingerprint."""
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
            text=Extent(total.text.length + piece.text.length),
            census=total.census + piece.census,
        )
    return total


def report_lines(tallies: Sequence[Tally]) -> None:
    """Warn of lines that did not become rows, and of rows that a header promised in vain."""
    if skipped := sum(tally.skipped_lines for tally in tallies):
        examples = [
            ParseError(tally.name, *bad) for tally in tallies for bad in tally.skipped_examples
        ]
        warn(
            f"skipped {skipped:,} bad line{only_if(skipped > 1, 's')}, "
            "so row numbers are not line numbers:"
            + "".join(f"\n  {example}" for example in examples[:EXAMPLES])
        )
    for tally in tallies:
        if tally.declared_rows not in (None, tally.rows + tally.skipped_lines):
            warn(
                f"{tally.name}: line 1 was read as a header that declares {tally.declared_rows:,} "
                f"rows, but {tally.rows + tally.skipped_lines:,} follow"
            )
