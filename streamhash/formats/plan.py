"""A table's plan: each column's kind, the bins of its numbers, and the crosses.

A plan is fixed from a sample, and stores and models remember it. docs/tables.md describes it.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeAlias

from streamhash._support.annotations import check_types
from streamhash._support.checks import one_of, whole_number
from streamhash.errors import UsageError
from streamhash.formats.columns import column_key

KINDS = ("number", "category", "text", "date", "list", "id")
FEATURES = ("plain", "binned")
RULES = ("", "exact", "truth", "codes", "local")
"""How a column's cells may be read, beside the usual way. docs/tables.md describes them."""
DATE_PARTS = ("hour", "weekday", "month", "day")
MOST_BINS = 128
QUARTILES = (0.25, 0.5, 0.75)
_FLAT_SHARE = 0.02  # of the rows, that the commonest values of such a column have at most

Cross: TypeAlias = tuple[str, ...]
"""The names of two or three columns, or of parts of dates such as `when.hour`."""


@dataclass(frozen=True)
class Column:
    """What a plan knows of one column."""

    name: str  # as it was written
    kind: str
    edges: tuple[float, ...] = ()  # the least value of each bin but the first
    repeats: bool = False  # its numbers recur, so that each is also a feature of its own
    are_codes: bool = False  # they also seem to have little order, and so get few bins
    has_bins: bool = True  # or else the labels show that only the values themselves matter
    words: tuple[int, ...] = ()  # checksums of texts, such as "unknown", that recur among numbers
    weight: float = 1.0  # the norm of the features of a text or a list
    unit: str = ""  # that its numbers may be written with, such as "kg"
    unused_parts: tuple[str, ...] = ()  # of a history's dates: "instant", and any that do not recur
    is_marked: bool = False  # a history's ids have the value -1, by which a solver can tell them
    rule: str = ""  # one of RULES
    is_crossed_whole: bool = False  # it has a bin for each of its values, which crosses get too
    # What the sample was like, by which new data is checked:
    filled: float = 1.0  # the share of cells that are not empty
    usual: tuple[int, ...] = ()  # checksums of the commonest categories
    usual_share: float = 0.0  # of the filled cells, that those or the commonest numbers have
    quartiles: tuple[float, ...] = ()  # of its numbers
    moves_on: bool = False  # the input's later rows bring new values, as months and counters do

    @property
    def has_many_ids(self) -> bool:
        """Whether it has so many equally rare values that a sample has few of them twice."""
        has_values = self.kind == "category" or self.repeats
        return bool(has_values and self.filled and self.usual_share < _FLAT_SHARE)


@dataclass(frozen=True)
class Plan:
    """How a table's cells become features."""

    columns: tuple[Column, ...]
    features: str = "binned"
    bins: tuple[int, ...] = ()  # into how many bins each number is cut, all at once
    crosses: tuple[Cross, ...] = ()
    tokens: str | None = None  # of the text columns
    day_first: bool | None = None  # as the sample's dates were, if that mattered
    decimal: str = "."  # as the sample's numbers had it
    row_value: float = 0.0  # of a feature for all of a row's fields at once, which recalls copies

    @property
    def used(self) -> list[Column]:
        return [column for column in self.columns if column.kind != "id"]

    @property
    def format_version(self) -> int:
        """The oldest format of stores and models that can hold this plan."""
        if self.decimal != "." or any(each.rule or each.is_crossed_whole for each in self.columns):
            return 6
        need_4 = (
            each.unused_parts or each.is_marked or each.quartiles or each.moves_on
            for each in self.columns
        )
        return 4 if self.row_value or any(need_4) else 3

    @property
    def has_many_ids(self) -> bool:
        return any(column.has_many_ids for column in self.columns)

    @property
    def has_fixed_terms(self) -> bool:
        """Whether every row has one feature for each of the same terms."""
        return self.features == "binned" and not (self.names("text") or self.names("list"))

    def names(self, kind: str) -> list[str]:
        return [column.name for column in self.columns if column.kind == kind]

    def to_json(self) -> dict[str, Any]:
        return _without_defaults(self) | {"columns": list(map(_without_defaults, self.columns))}


def _without_defaults(record: Column | Plan) -> dict[str, Any]:
    values = ((each, getattr(record, each.name)) for each in fields(record))
    return {
        each.name: value
        for each, value in values
        if each.default is MISSING or value != each.default
    }


def _with_tuples(data: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(each) if isinstance(each, list) else each for name, each in data.items()}


def plan_from_json(data: Mapping[str, Any]) -> Plan:
    """Read a plan, and check what the kernels trust."""
    columns = tuple(Column(**_with_tuples(each)) for each in data["columns"])
    crosses = checked_crosses(data.get("crosses", ()))
    plan = Plan(**_with_tuples({**data, "columns": columns, "crosses": crosses}))
    check_types(plan)
    one_of("features", plan.features, FEATURES)
    one_of("the decimal mark", plan.decimal, (".", ","))
    for bins in plan.bins:
        whole_number("a number of bins", bins, 1, MOST_BINS)
    for column in columns:
        _check_column(column)
    singles = [each.name for each in columns if each.kind in ("number", "category", "date")]
    parts = [f"{name}.{part}" for name in plan.names("date") for part in DATE_PARTS]
    crossed = {column_key(name) for cross in crosses for name in cross}
    if not crossed <= set(map(column_key, [*singles, *parts])) or not math.isfinite(plan.row_value):
        raise ValueError("its crosses do not fit its columns")
    return plan


def _check_column(column: Column) -> None:
    one_of("a column's kind", column.kind, KINDS)
    one_of("a column's rule", column.rule, RULES)
    whole_number("the number of bins", len(column.edges) + 1, 1, MOST_BINS)
    numbers = (*column.edges, *column.quartiles, column.weight, column.filled, column.usual_share)
    is_sound = (
        all(map(math.isfinite, numbers))
        and list(column.edges) == sorted(column.edges)
        and len(column.quartiles) in (0, len(QUARTILES))
        and all(0 <= checksum < 2**32 for checksum in (*column.words, *column.usual))
    )
    if not is_sound:
        raise ValueError(f"the numbers of its column {column.name!r} are not valid")


def checked_kinds(columns: object) -> dict[str, str]:
    """Check the `columns` option, which maps names to kinds."""
    if not isinstance(columns, Mapping):
        raise UsageError(
            f"columns must map names to kinds, like {{'zip': 'category'}}: {columns!r}"
        )
    return {
        str(name): one_of(f"the kind of column {name!r}", kind, KINDS)
        for name, kind in columns.items()
    }


def checked_crosses(crosses: Iterable[Iterable[object]]) -> tuple[Cross, ...]:
    """Check the `crosses` option."""
    checked = []
    for cross in crosses:
        names = (cross,) if isinstance(cross, str) else tuple(map(str, cross))
        if len(names) not in (2, 3) or len(set(names)) < len(names):
            raise UsageError(f"a cross needs two or three different columns, not {cross!r}")
        checked.append(names)
    return tuple(checked)
