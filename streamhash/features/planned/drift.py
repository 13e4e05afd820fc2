"""Comparing new rows with the profile of a model's training rows.

A change counts only if it concerns a tenth of the rows, is far beyond chance, and where rows come
in stretches is more than the training rows swayed by.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import only_if, printable
from streamhash._support.jit.compiler import Array
from streamhash.features.planned.checks import KnownIds, unit_factor, warn_of_changes
from streamhash.features.planned.fields import Spelling, values_of
from streamhash.features.planned.kinds import distinct_counts
from streamhash.features.planned.profile import (
    IN_UTC,
    NO_TIME,
    NO_ZONE,
    OFFSETS,
    ColumnCells,
    ColumnProfile,
    Profile,
    distance,
    field_cells,
    group_count,
    groups_of,
    has_ids,
    other_cells,
)
from streamhash.features.planned.terms import category_ids
from streamhash.features.sample import Sample
from streamhash.features.values import cell_text
from streamhash.formats.columns import listed
from streamhash.formats.plan import Column, Plan

LEAST_ROWS = 10
_LEAST_CHANGE, _LEAST_CATEGORY_CHANGE = 0.1, 0.2
_ERRORS = 5  # standard ones, which chance gives to about one column in a million
_BEYOND_SWAY = 1.25
_LONG_STRETCH = 1 / 16  # of the training rows
_ALL_KNOWN = 0.98  # of the cells: where the commonest values have so many, all others are new
_VALUES_SHOWN, _MOST_WARNINGS = 5, 5
# The changes of spelling that move a time, or lose it.
_HARMFUL = {(OFFSETS, NO_ZONE), (NO_ZONE, OFFSETS), (OFFSETS, NO_TIME), (NO_ZONE, NO_TIME)}


class Drift(NamedTuple):
    """One change of one column. docs/serving.md says what each kind's two figures are."""

    column: str
    kind: str  # "empty", "unseen", "shifted" or "spelling"
    training: float | str
    now: float | str
    words: str  # that follow the column's name in a warning

    def to_json(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("column", "kind", "training", "now")}


@dataclass(frozen=True)
class _Comparison:
    """One column of a sample, beside its profile."""

    column: Column
    before: ColumnProfile
    cells: ColumnCells
    sample: Sample
    profile_rows: int
    stretch: int | None  # which of the sways applies, if any
    knows: KnownIds | None

    def _drift(self, kind: str, training: float | str, now: float | str, words: str) -> Drift:
        return Drift(self.column.name, kind, training, now, words)

    def _sway(self, sways: tuple[float, ...]) -> float:
        return 0.0 if self.stretch is None else _BEYOND_SWAY * sways[self.stretch]

    def _error(self, variance: float, rows: int, share: float = 1.0) -> float:
        """Return the standard error of a change, given so many rows and a `share` of the others."""
        return math.sqrt(variance * (1 / rows + 1 / max(share * self.profile_rows, 1)))

    def _is_beyond_chance(self, before: float, now: float, rows: int) -> bool:
        # A few rows may all be odd by chance, however rare that was.
        chance = min(max(before, 1 / rows), 1 - 1 / rows)
        return abs(now - before) > _ERRORS * self._error(chance * (1 - chance), rows)

    def _emptiness(self) -> Drift | None:
        before, now = self.before.empty, float(self.cells.is_empty.mean())
        is_large = abs(now - before) > max(_LEAST_CHANGE, self._sway(self.before.empty_sways))
        if not (is_large and self._is_beyond_chance(before, now, len(self.sample))):
            return None
        rows = f"{now:.0%} of the rows"
        if now == 1 and self.sample.share == 1:
            rows = f"all {len(self.sample):,} rows"
        words = f"is empty or absent in {rows}, and was in {before:.0%}"
        return self._drift("empty", before, round(now, 4), words)

    def _spelling(self) -> Drift | None:
        change = self.before.spelling, self.cells.spelling
        if change in _HARMFUL or (self.column.rule == "local" and change == (OFFSETS, IN_UTC)):
            return self._drift(
                "spelling", *change, "has dates {1}, and had them {0}".format(*change)
            )
        return None

    def _commonest(self, values: Array, rows: Array) -> str:
        _, firsts, counts = np.unique(values, return_index=True, return_counts=True)
        (place,) = self.sample.places([self.column.name])
        shown = rows[firsts[np.argsort(-counts, kind="stable")]][: _VALUES_SHOWN + 1]
        texts = [cell_text(self.sample.cells, row, place)[:40] for row in shown]
        return listed(texts[:_VALUES_SHOWN]) + only_if(len(texts) > _VALUES_SHOWN, " and others")

    def _unseen(self, values: Array, groups: Array) -> Drift | None:
        column, before = self.column, self.before.new
        is_new = np.ones(len(values), np.bool_)
        if column.kind == "category":
            is_new = groups == len(column.usual)
        if self.knows:
            is_new[is_new] = ~self.knows(category_ids(column, values[is_new]))
        elif column.kind == "number" or column.usual_share < _ALL_KNOWN:
            return None
        now = float(is_new.mean())
        # The further ahead the rows are, the more of their ids are new.
        least = before + _LEAST_CHANGE + before / 2 * (self.stretch is not None)
        if not (now > least and self._is_beyond_chance(before, now, len(values))):
            return None
        shown = self._commonest(values[is_new], np.flatnonzero(~self.cells.is_empty)[is_new])
        if len(column.usual) == len(distinct_counts(values)[0]) == 2 and is_new.all():
            words = f"has the values {shown}, and had two others; is it spelled anew?"
            return self._drift("spelling", "two other values", shown, words)
        words = (
            f"has values that training had not: {shown}. They fill {now:.0%} of the rows, where "
            f"{before:.0%} is usual; have they been renamed?"
        )
        return self._drift("unseen", before, round(now, 4), words)

    def _shift(self, values: Array, groups: Array) -> Drift | None:
        column, before = self.column, np.array(self.before.shares)
        now = np.bincount(groups, minlength=group_count(column)) / len(groups)
        error = self._error(1, len(groups), 1 - self.before.empty)
        least, by_chance = _LEAST_CHANGE, _ERRORS / 2 * error
        if column.kind == "category":  # each value adds to the distance by chance
            least = _LEAST_CATEGORY_CHANGE
            by_chance += np.sqrt(before).sum() * error / 2
        if distance(column, before, now) <= max(
            least, by_chance, self._sway(self.before.share_sways)
        ):
            return None
        numbers = values.view(np.float64)[groups <= len(column.edges)]
        if column.kind == "number" and column.quartiles and len(numbers):
            _, median, _ = column.quartiles
            median_now = float(np.median(numbers))
            words = f"has moved: its median is {median_now:.4g}, and was {median:.4g}"
            if factor := unit_factor(column, numbers):
                words += f". The values of {listed([column.name])} are about {factor:.2g} times "
                words += "those in training; has its unit changed?"
            return self._drift("shifted", median, median_now, words)
        moved = int((now - before).argmax())
        rows = np.flatnonzero(~self.cells.is_empty)[groups == moved]
        shown = self._commonest(values[groups == moved], rows)
        words = f"has {shown} in {now[moved]:.0%} of the rows, and had so in {before[moved]:.0%}"
        return self._drift("shifted", float(before[moved]), round(float(now[moved]), 4), words)

    def drifts(self) -> Iterator[Drift | None]:
        yield self._emptiness()
        yield self._spelling()
        column, cells = self.column, self.cells
        if cells.values is None or not any(self.before.shares):
            return
        values = cells.values[~cells.is_empty]
        if len(values) < LEAST_ROWS or column.moves_on:  # as months and counters do
            return
        groups = groups_of(column, values)
        unseen = self._unseen(values, groups) if has_ids(column) else None
        if unseen or not column.unused_parts:
            yield unseen or self._shift(values, groups)


def _sampled_cells(sample: Sample, columns: list[Column]) -> list[ColumnCells]:
    fields = [each for each in columns if each.kind in ("number", "category")]
    places = sample.places([each.name for each in fields])
    values = values_of(fields, sample.cells, places, Spelling(sample.decimal))
    found = {each.name: field_cells(each, own) for each, own in zip(fields, values, strict=True)}
    return [
        found.get(each.name) or other_cells(each, sample.cells, sample.places([each.name])[0])
        for each in columns
    ]


@dataclass(frozen=True)
class Monitor:
    """Checks new rows for a model, and gathers their `drift`.

    Without a profile it can only warn, by what a plan knows.
    """

    profile: Profile | None = None
    knows: KnownIds | None = None
    warns: bool = True
    drift: list[Drift] = field(default_factory=list)

    def check(self, source: str, sample: Sample, plan: Plan) -> None:
        profile = self.profile
        if profile is None:
            warn_of_changes(source, sample, plan, self.knows)
            return
        if len(sample) < LEAST_ROWS:
            return
        stretch = None
        if profile.is_ordered or sample.is_top:
            rows = len(sample) if sample.is_top else sample.total_rows
            stretch = int(rows >= _LONG_STRETCH * profile.total_rows)
        found = list[Drift]()
        columns = zip(plan.used, profile.columns, _sampled_cells(sample, plan.used), strict=True)
        for column, before, cells in columns:
            comparison = _Comparison(
                column, before, cells, sample, profile.rows, stretch, self.knows
            )
            found += filter(None, comparison.drifts())
        self.drift.extend(found)
        if not self.warns:
            return
        for drift in found[:_MOST_WARNINGS]:
            warn(printable(f"{source}: the column {listed([drift.column])} {drift.words}"))
        if len(found) > _MOST_WARNINGS:
            warn(printable(f"{source}: there are {len(found) - _MOST_WARNINGS:,} more changes"))
