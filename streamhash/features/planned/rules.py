"""Finding the columns that need a rule of their own, or another kind than their cells suggest.

Where cells can be read in two ways, the usual one stands unless the labels tell the other's values
apart. docs/tables.md lists the rules.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from streamhash._support.jit.compiler import Array
from streamhash.features.planned.amounts import SCALED
from streamhash.features.planned.categories import EMPTY_KEY, FALSE_KEYS, TRUE_KEYS
from streamhash.features.planned.dates import LEAST_STAMP
from streamhash.features.planned.evidence import SURE, adds_to, are_unordered, numbered
from streamhash.features.planned.fields import Spelling, are_words, values_of
from streamhash.features.planned.kinds import distinct_counts, spread
from streamhash.features.sample import Sample
from streamhash.formats.cells import DOUBLE, CellTable, decoded
from streamhash.formats.plan import Column

_ROWS_READ = 8000
_MOST_OUTPUTS, _MOST_CLASSES = 3, 20
_MOST_VERSIONS = 200  # numbers that vary more are amounts, however they are spelled
_CODE = re.compile(r"[A-Za-z]{1,3}-?\d[\w.]*|\d+[A-Za-z]{1,2}")
_LEAST_CODES = 3
_ROWS_PER_ID = 4  # on average; a time stamp that is no round one seldom recurs so often


class Rule(NamedTuple):
    """How a column is read after all, and the reason for a note."""

    kind: str
    rule: str = ""
    reason: str = ""


def rough_targets(labels: Array) -> Array:
    """Return a few (outputs, rows) numbers: the commonest classes' marks, or amounts' ranks."""
    _, members, counts = np.unique(labels, return_inverse=True, return_counts=True)
    if len(counts) > _MOST_CLASSES:
        return np.asarray(np.cumsum(counts)[members][None] / len(labels))
    commonest = np.argsort(-counts, kind="stable")[: min(_MOST_OUTPUTS, max(len(counts) - 1, 1))]
    return np.asarray(members == commonest[:, None], np.float64)


class _Cells:
    """One column's cells in some rows."""

    def __init__(self, table: CellTable, place: int, spelling: Spelling) -> None:
        self._table = table
        self._place = place
        self._spelling = spelling

    def values(self, kind: str, rule: str = "", unit: str = "") -> Array:
        """Return the (fields, rows) values that they would have in such a column."""
        column = Column("", kind, rule=rule, unit=unit)
        return values_of([column], self._table, np.array([self._place]), self._spelling)

    def text(self, row: int) -> str:
        return decoded(self._table.raw(row, self._place)).strip()[:40]

    @property
    def are_typed(self) -> bool:
        return bool((self._table.forms[:, self._place] == DOUBLE).any())


def _truth_rule(kind: str, keys: Array) -> Rule | None:
    """A column of flags may later have them in another spelling."""
    distinct = set(distinct_counts(keys[keys != EMPTY_KEY])[0][:3].tolist())
    trues, falses = distinct & set(TRUE_KEYS), distinct & set(FALSE_KEYS)
    if len(trues) == len(falses) == 1 and len(distinct) == 2:
        return Rule(kind, "truth")
    return None


def _exact_rule(cells: _Cells, kind: str, keys: Array, targets: Array) -> Rule | None:
    merged, count = numbered(keys)
    if kind == "number" and count > _MOST_VERSIONS:
        return None
    exact, exact_count = numbered(cells.values("category", "exact")[0])
    if exact_count == count:
        return None
    _, firsts = np.unique(exact, return_index=True)
    has_spellings = np.bincount(merged[firsts]) > 1
    if kind == "number":  # 5.0 beside 5, or NA beside nothing, only tells which tool wrote the row
        has_spellings[merged[~(cells.values(kind)[0].view(np.float64) % 1 > 0)]] = False
    rows = has_spellings[merged]
    if not (rows.any() and adds_to(exact[rows], merged[rows], targets[:, rows])):
        return None
    one, other, *_ = firsts[merged[firsts] == np.bincount(merged[rows]).argmax()]
    reason = f"keeps {cells.text(one)!r} and {cells.text(other)!r} apart, as their labels differ"
    return Rule("category", "exact", reason)


def _codes_rule(cells: _Cells) -> Rule | None:
    """Codes like V70 among numbers like 250.83 are values, however rare each one is."""
    values = cells.values("number")[0]
    if not (rows := np.flatnonzero(are_words(values))).size:
        return None
    rows = rows[are_words(cells.values("number", unit=SCALED)[0][rows])]
    _, firsts = np.unique(values[rows], return_index=True)
    words = [cells.text(row) for row in rows[firsts][:100]]
    codes = list(filter(_CODE.fullmatch, words))
    if len(codes) < max(_LEAST_CODES, len(words) / 2):
        return None
    return Rule("number", "codes", f"has codes like {codes[0]!r} among its numbers, and keeps each")


def _local_rule(cells: _Cells, targets: Array) -> Rule | None:
    (instants, hours, *_), (clocks, local_hours, *_) = (
        cells.values("date", rule) for rule in ("", "local")
    )
    offsets = clocks.view(np.float64) - instants.view(np.float64)
    if len(distinct_counts(offsets[~np.isnan(offsets)])[0]) < 2:
        return None
    if not adds_to(numbered(local_hours)[0], numbered(hours)[0], targets):
        return None
    return Rule("date", "local", "is read by its local clocks, as their hour tells more than UTC's")


def _id_rule(cells: _Cells, targets: Array) -> Rule | None:
    """Long ids may look like time stamps, but say nothing of their neighbours."""
    values = cells.values("number")[0]
    numbers = values.view(np.float64)
    numbers = numbers[numbers > 0]
    if not len(numbers) or np.mean(numbers % 60 == 0) > 0.5 or numbers.min() < LEAST_STAMP:
        return None
    if _ROWS_PER_ID * len(distinct_counts(numbers)[0]) > len(numbers):
        return None
    if not are_unordered(values, targets, doubt=SURE):
        return None
    return Rule("category", "", "is no time, as the labels show no order in its numbers")


def find_rules(
    sample: Sample, kinds: Mapping[str, str], labels: Array, spelling: Spelling
) -> Iterator[tuple[str, Rule]]:
    """Yield the names of those columns that need a rule. `labels` are NaN where there is none."""
    labelled = np.flatnonzero(~np.isnan(labels))
    has_labels = len(labelled) > 0
    every_row = labelled if has_labels else np.arange(len(sample))
    rows = every_row[spread(len(every_row), _ROWS_READ)]
    some, targets = sample.cells.take(rows), rough_targets(labels[rows])
    for (name, kind), place in zip(kinds.items(), sample.places(list(kinds)), strict=True):
        cells, rule = _Cells(some, place, spelling), None
        if kind in ("number", "category"):
            keys = cells.values("category")[0]
            if cells.are_typed:
                keys = _keys_of_flags(cells.values("number")[0])
            rule = _truth_rule(kind, keys)
            if has_labels and not (rule or cells.are_typed):
                rule = _exact_rule(cells, kind, keys, targets)
        if kind == "number" and not rule:
            rule = _codes_rule(cells)
        if kind == "date" and has_labels:
            # An id's rows may be together, and then only neighbours show that it recurs.
            first = labelled[:_ROWS_READ]
            head = _Cells(sample.cells.only(place).take(first), 0, spelling)
            rule = _id_rule(head, rough_targets(labels[first])) or _local_rule(cells, targets)
        if rule:
            yield name, rule


def _keys_of_flags(values: Array) -> Array:
    """Return the keys that the numbers 0 and 1 have as categories, and others for the rest."""
    numbers = values.view(np.float64)
    conditions = [np.isnan(numbers), numbers == 0, numbers == 1]
    return np.select(conditions, [EMPTY_KEY, np.uint64(ord("0")), np.uint64(ord("1"))], values)
