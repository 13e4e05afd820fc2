"""The names of columns: how they are matched, and which of them a job asks a parser for."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from streamhash._support.display import only_if, printable
from streamhash.errors import InputError
from streamhash.formats.cells import composed

ABSENT = -1
"""The place of a column that a file does not have."""
_COLUMNS_SHOWN = 30


def column_key(name: object) -> str:
    """Return the form in which names are compared, which ignores case and padding."""
    return _key_of(str(name))


@lru_cache(1 << 14)  # as each of many shards has the same names
def _key_of(name: str) -> str:
    return " ".join(composed(name).replace("\ufeff", "").split()).casefold()


def is_saved_index(name: str) -> bool:
    """Tell whether a column is a data frame's unnamed index, as pandas saves it in Parquet."""
    return re.fullmatch(r"__index_level_\d+__", name) is not None


def places_of(wanted: Sequence[str], present: Sequence[str]) -> list[int]:
    """Find each wanted column among those present. An exact name wins over a similar one."""
    return list(_places_of(tuple(wanted), tuple(present)))


@lru_cache(16)
def _places_of(wanted: tuple[str, ...], present: tuple[str, ...]) -> list[int]:
    exact = {name: place for place, name in enumerate(present)}
    needs_keys = not exact.keys() >= set(wanted)
    similar = {column_key(name): place for place, name in enumerate(present) if needs_keys}
    return [
        exact[name] if name in exact else similar.get(column_key(name), ABSENT) for name in wanted
    ]


def repeated_keys(names: Iterable[str]) -> list[str]:
    """Return the keys that several of these names have."""
    return [key for key, count in Counter(map(column_key, names)).items() if key and count > 1]


def refuse_repeated(source: str, names: Iterable[str]) -> None:
    """Refuse columns of typed data that have exactly the same name, as neither can be picked."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} has two columns called {listed(repeated[:1])}; rename one")


def enclosing_keys(name: str) -> list[str]:
    """Return the keys of a nested column's parents and its own: a, a.b and a.b.c for a.b.c."""
    parts = column_key(name).split(".")
    return [".".join(parts[: count + 1]) for count in range(len(parts))]


def parent_keys(names: Iterable[str]) -> set[str]:
    """Return the keys of the objects in which these columns lie: a and a.b for a.b.c."""
    return {key for name in names for key in enclosing_keys(name)[:-1]}


def as_spelled(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return some columns' names as a file with these columns spells them."""
    pairs = zip(names, places_of(names, columns), strict=True)
    return [name if place == ABSENT else columns[place].strip() for name, place in pairs]


def listed(names: Sequence[str], most: int = _COLUMNS_SHOWN) -> str:
    """List the first few columns for a message."""
    shown = ", ".join(repr(name.strip(" \ufeff")[:40]) for name in names[:most]) or "none"
    return printable(shown + (f" and {len(names) - most:,} more" if len(names) > most else ""))


def require_columns(source: str, wanted: Sequence[str], present: Sequence[str]) -> None:
    for name, place in zip(wanted, places_of(wanted, present), strict=True):
        if place == ABSENT:
            advice = only_if(len(present) == 1, "; if those are several, see --delimiter")
            raise InputError(
                f"{source} has no column {listed([name])}; it has {listed(present)}{advice}"
            )


@dataclass(frozen=True)
class Request:
    """The columns that a parser is to deliver, and how it is to treat values that have a type."""

    names: tuple[str, ...]
    numbers: frozenset[str] = frozenset()  # their numbers are wanted as values, in any spelling
    verbatim: frozenset[str] = frozenset()  # their numbers are wanted as they are written
    texts: frozenset[str] = frozenset()  # a record without one of these is a bad one
    unused: frozenset[str] | None = None  # keys; if given, any further column makes a bad record
    optional: str | None = None  # the id, which is delivered only if the file is seen to have it
    keeps_empty_rows: bool = True
    drops_totals: bool = False
    revision: int = 1  # of the rules for typed values: see `formats.reading`
    exact_bytes: bool = False  # binary values are compared as they are, and not as text
    fields: Mapping[str, str] = field(
        default_factory=dict
    )  # the kinds of those that may stay typed

    def is_unused(self, name: str) -> bool:
        """Tell whether a column that is not requested may be passed over."""
        return self.unused is None or not self.unused.isdisjoint(enclosing_keys(name))
