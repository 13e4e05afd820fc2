"""What a table's training rows were like, column by column. A model keeps that to tell drift by.

A column's filled cells fall into groups: a number's bins, or a category's commonest values and one
more for all others.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.annotations import check_types
from streamhash._support.counting import places_in
from streamhash._support.jit.compiler import Array
from streamhash.features.planned.categories import EMPTY_KEY, checksums
from streamhash.features.planned.fields import EMPTY_NUMBER, Spelling, values_of
from streamhash.features.planned.kinds import distinct_counts, spread
from streamhash.formats.cells import TEXT, CellTable, decoded
from streamhash.formats.labels import places_among
from streamhash.formats.plan import Column, Plan

OFFSETS = "with offsets"
IN_UTC = "in UTC"
NO_ZONE = "without a zone"
NO_TIME = "without a time"
_ZONE = re.compile(
    r"[T :]\d[\d:.,]{3,} ?(?:[AP]M ?)?(?:(Z|UTC|GMT)|[-+](\d\d):?(\d\d)?)(?![-+\d])", re.I
)
_CLOCK = re.compile(r"\d[:时時시]|T\d| \d\d\.\d\d")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?$")
_DATES_READ = 200
_STRETCHES, _STRETCH_ROWS = 64, 256  # of neighbouring rows, which show how much a column varies
_STRETCHES_AT_ONCE = 8  # in a long one
_ID_ROWS = 100_000


@dataclass(frozen=True)
class ColumnProfile:
    name: str
    empty: float  # the share of the rows
    shares: tuple[float, ...] = ()  # of the filled cells, in each group
    new: float = 0.0  # the share of filled cells that may be expected to have a new value
    spelling: str = ""  # of its dates
    # How far a short and a long stretch of the rows lay from them all, at most:
    empty_sways: tuple[float, ...] = (0.0, 0.0)
    share_sways: tuple[float, ...] = (0.0, 0.0)


@dataclass(frozen=True)
class Profile:
    columns: tuple[ColumnProfile, ...]  # one for each of the plan's used columns
    rows: int  # that the shares were counted in
    total_rows: float
    is_ordered: bool  # they are a history or the top of an input, so new rows are another stretch

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str, plan: Plan | None) -> "Profile":
        def with_tuples(data: Mapping[str, object]) -> dict[str, Any]:
            return {
                key: tuple(each) if isinstance(each, list) else each for key, each in data.items()
            }

        data = json.loads(text)
        columns = tuple(ColumnProfile(**with_tuples(each)) for each in data["columns"])
        check_types(profile := cls(**data | {"columns": columns}))
        found = [(each.name, len(each.shares)) for each in columns]
        if not plan or found != [(each.name, group_count(each)) for each in plan.used]:
            raise ValueError("its profile does not fit its columns")
        return profile


class ColumnCells(NamedTuple):
    """One column in some rows."""

    is_empty: Array
    values: Array | None  # of a number or a category
    spelling: str = ""


def _spelling_of(table: CellTable, place: int, rows: Array) -> str:
    """Tell how most of some dates are written."""
    counts = Counter[str]()
    for row in rows[spread(len(rows), _DATES_READ)].tolist():
        text = decoded(table.raw(row, place)).strip() if table.forms[row, place] == TEXT else "0"
        zone = _ZONE.search(text)
        if zone and int(zone[2] or 0) + int(zone[3] or 0):
            counts[OFFSETS] += 3  # as some of the places may lie in UTC
        elif zone or text.isdigit():
            counts[IN_UTC] += 1
        elif _CLOCK.search(text) and not _MIDNIGHT.search(text):
            counts[NO_ZONE] += 3  # as some of the times may be midnight
        else:
            counts[NO_TIME] += 1
    return max(counts, key=counts.__getitem__, default="")


def other_cells(column: Column, table: CellTable, place: int) -> ColumnCells:
    """Return what is kept of a column of dates, texts or lists."""
    is_empty = table.starts[:, place] == table.stops[:, place]
    short = np.flatnonzero(~is_empty & (table.stops[:, place] - table.starts[:, place] < 8))
    keys = values_of(
        [Column("", "category")], table.only(place).take(short), np.zeros(1, int), Spelling()
    )
    is_empty[short] = keys[0] == EMPTY_KEY
    if column.kind != "date":
        return ColumnCells(is_empty, None)
    return ColumnCells(is_empty, None, _spelling_of(table, place, np.flatnonzero(~is_empty)))


def field_cells(column: Column, values: Array) -> ColumnCells:
    """Return the same of a number's or a category's values."""
    return ColumnCells(values == (EMPTY_NUMBER if column.kind == "number" else EMPTY_KEY), values)


def group_count(column: Column) -> int:
    counts = {"number": len(column.edges) + 2, "category": len(column.usual) + 1}
    return counts.get(column.kind, 0)


def groups_of(column: Column, values: Array) -> Array:
    """Return the group of each filled value. The last has any rare category, or any word."""
    if column.kind == "number":
        numbers = values.view(np.float64)
        bins = np.searchsorted(column.edges, numbers, "right")
        return np.where(np.isnan(numbers), len(column.edges) + 1, bins)
    if not column.usual:
        return np.zeros(len(values), np.int64)
    return places_among(np.array(column.usual, np.uint64), checksums(values)) % group_count(column)


def distance(column: Column, first: Array, second: Array) -> Array:
    """Return the share of the cells that must move to turn some shares into others.

    Of a number, it is the most that must pass any one value (Kolmogorov and Smirnov).
    """
    if column.kind == "number":
        return np.asarray(np.abs(np.cumsum(first - second, axis=-1)).max(axis=-1))
    return np.asarray(np.abs(first - second).sum(axis=-1) / 2)


def has_ids(column: Column) -> bool:
    """Tell whether each of a column's values is a thing of its own, which may be new."""
    are_ids = column.are_codes or column.is_marked or column.has_many_ids
    return column.kind == "category" or not column.has_bins or (column.repeats and are_ids)


def _new_share(values: Array) -> float:
    """Estimate the share of new values by those that occur once (Good), and by the last rows."""
    earlier, last = np.split(values, [len(values) * 4 // 5])
    if not len(earlier):
        return 1.0
    distinct, counts = distinct_counts(earlier)
    known = places_in(distinct, np.sort(last)) >= 0
    return float(max(np.count_nonzero(counts == 1) / len(earlier), 1 - known.mean()))


def _column_profile(
    column: Column, cells: ColumnCells, order: Array, stretches: Array
) -> ColumnProfile:
    is_empty = cells.is_empty[stretches]
    empty = float(is_empty.mean())
    sways = [
        float(np.abs(is_empty.reshape(-1, each * stretches.shape[1]).mean(axis=1) - empty).max())
        for each in (1, _STRETCHES_AT_ONCE)
    ]
    profile = ColumnProfile(
        column.name, round(empty, 4), spelling=cells.spelling, empty_sways=_rounded(sways)
    )
    if cells.values is None:
        return profile
    size = group_count(column)
    groups = groups_of(column, cells.values[stretches[~is_empty]])
    counts = np.bincount(np.nonzero(~is_empty)[0] * size + groups, minlength=_STRETCHES * size)
    shares = counts.reshape(-1, size).sum(axis=0) / max(len(groups), 1)
    sways = []
    for each in (1, _STRETCHES_AT_ONCE):
        parts = counts.reshape(-1, each, size).sum(axis=1)
        parts = parts[parts.any(axis=1)]
        sways.append(
            distance(column, parts / parts.sum(axis=1, keepdims=True), shares).max(initial=0)
        )
    order = order[spread(len(order), _ID_ROWS)]
    new = _new_share(cells.values[order[~cells.is_empty[order]]]) if has_ids(column) else 0.0
    return replace(profile, shares=_rounded(shares), new=round(new, 4), share_sways=_rounded(sways))


def _rounded(numbers: Iterable[float]) -> tuple[float, ...]:
    return tuple(round(float(each), 4) for each in numbers)


def make_profile(
    plan: Plan, columns: Sequence[ColumnCells], order: Array, total_rows: float, is_ordered: bool
) -> Profile:
    """Return the profile of a sample's used columns. `order` has its rows from first to last."""
    length = min(math.ceil(len(order) / _STRETCHES), _STRETCH_ROWS)
    firsts = np.linspace(0, len(order) - length, _STRETCHES).astype(np.int64)
    stretches = order[firsts[:, None] + np.arange(length)]
    profiles = (
        _column_profile(*each, order, stretches) for each in zip(plan.used, columns, strict=True)
    )
    return Profile(tuple(profiles), min(stretches.size, len(order)), float(total_rows), is_ordered)
