"""Holding a file's columns against those that a job reads."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from streamhash.errors import InputError, ParseError
from streamhash.formats.arrow.schema import find_leaves
from streamhash.formats.columns import (
    ABSENT,
    Request,
    as_spelled,
    column_key,
    is_saved_index,
    listed,
    parent_keys,
    places_of,
    require_columns,
)
from streamhash.formats.parsed import Dialect
from streamhash.formats.reading import LINE_ID, Reading, feature_columns


class Findings(NamedTuple):
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


@contextmanager
def telling_guesses(name: str, dialect: Dialect) -> Iterator[None]:
    """Add to an error about a file's columns what was guessed of it, which may be the cause."""
    try:
        yield
    except InputError as error:
        if isinstance(error, ParseError) or not dialect.notes:
            raise
        guesses = (f"{name}: {guess}" for guess in dialect.notes)
        raise InputError("\n".join([str(error), *guesses])) from None


def absent_columns(wanted: Sequence[str], dialect: Dialect) -> list[str]:
    """Return the wanted columns that a file lacks. A map may have any key."""
    pairs = zip(wanted, places_of(wanted, dialect.all_columns), strict=True)
    absent = [name for name, place in pairs if place == ABSENT]
    if dialect.schema is None or not absent:
        return absent
    leaves = find_leaves(absent, dialect.schema)
    return [name for name, leaf in zip(absent, leaves, strict=True) if not leaf]


def check_columns(
    name: str,
    dialect: Dialect,
    reading: Reading,
    request: Request,
    required: Sequence[str],
    may_lack: Collection[str],
) -> Findings:
    """Refuse a file that lacks a column, and tell of those that are empty or unused.

    `required` are wanted besides the features. Of those a JSON record may lack any but the text,
    and another file up to half, if they are among those that it `may_lack`.
    """
    is_json = dialect.format in ("jsonl", "json")
    if dialect.format in ("libsvm", "text") or (is_json and not dialect.columns):
        return Findings()
    if reading.tokens and not reading.text:
        raise InputError(f"{name} has columns; name the one with the text with --text")
    notes, features = [], feature_columns(reading)
    if not is_json:  # whose parser checks each record
        lacking = absent_columns(features, dialect)
        is_allowed = set(lacking) <= set(may_lack) and 2 * len(lacking) <= len(features)
        lacking = as_spelled(lacking, list(reading.kinds))
        others = absent_columns([each for each in required if each != LINE_ID], dialect)
        require_columns(name, others if is_allowed else [*lacking, *others], dialect.all_columns)
        if lacking:
            notes.append(f"other files have the column {listed(lacking)}, which is empty here")
    known = Request((), unused=frozenset(map(column_key, ["", *request.names, *reading.unused])))
    parents = parent_keys(request.names) if is_json or dialect.schema is not None else set()
    new = [
        each
        for each in (dialect.columns if reading.is_table else ())
        if not (known.is_unused(each) or column_key(each) in parents or is_saved_index(each))
    ]
    if new and request.unused is None:
        notes.append(f"the training data had no column {listed(new)}, so that is not used")
    elif new and not is_json:
        if may_lack and not reading.whole_lists:
            doubt = f"the sampled files had no column {listed(new)}, so that is not used"
            return Findings(tuple(notes), (doubt,))
        raise InputError(
            f"{name} has the column {listed(new[:1])}, which the first file had not; --ignore "
            "leaves it out"
        )
    return Findings(tuple(notes))
