"""The columns that say when a row was, whose it is and what it weighs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.checks import note
from streamhash._support.display import excerpt
from streamhash._support.jit import Array
from streamhash.errors import InputError
from streamhash.features.planned.dates import DAY
from streamhash.features.planned.fields import EMPTY_NUMBER, Spelling, are_words, values_as
from streamhash.features.planned.kinds import spread
from streamhash.features.sample import Sample
from streamhash.features.table import Faults
from streamhash.features.time_order import (
    CALENDAR,
    IN_ORDER,
    guessed_date,
    guessed_parts,
    instants_of_parts,
    rank_correlation,
)
from streamhash.formats.cells import CellTable
from streamhash.formats.columns import ABSENT, as_spelled, column_key, listed
from streamhash.formats.plan import Plan
from streamhash.formats.reading import Reading
from streamhash.rows import Targets

_ROWS_READ = 20_000
# A part of a date can be learned once the rows span so many days, and it has come round again.
_RECURS_AFTER = {"hour": 2, "weekday": 14, "day": 365, "month": 730}


def _numbers(cells: CellTable, place: int, kind: str, spelling: Spelling, unit: str = "") -> Array:
    return np.asarray(values_as(kind, cells, np.array([place]), spelling, [unit])[0])


def _date_unit(reading: Reading, name: str) -> str:
    columns = reading.plan.columns if reading.plan else ()
    dates = (each for each in columns if each.kind == "date")
    return next((each.unit for each in dates if column_key(each.name) == column_key(name)), "")


def planned_time(reading: Reading) -> str | None:
    """Return the time's column if it is one of a table's dates, and so is read anyway."""
    plan = reading.plan if reading.is_table and reading.time_is_date else None
    columns = plan.columns if plan else ()
    dates = [column_key(each.name) for each in columns if each.kind == "date" and not each.rule]
    return reading.time_column if reading.time_column in dates else None


def with_roles(
    targets: Targets,
    cells: CellTable,
    places: dict[str, int],
    reading: Reading,
    spelling: Spelling,
    faults: Faults,
    written: Sequence[str] = (),
) -> Targets:
    """Add the times, groups and weights that the cells have, and enter invalid ones in `faults`.

    `places` are those of the reading's `role_columns`, which a file has `written` so.
    """
    if not places:
        return targets
    names = dict(zip(places, as_spelled(list(places), written), strict=True))
    place = places.get(reading.time_column or "", ABSENT)
    if reading.time_parts:
        parts = [place, *(places.get(name, ABSENT) for name in reading.time_parts)]
        if ABSENT not in parts:
            numbers = values_as("number", cells, np.array(parts), spelling).view(np.float64)
            targets = replace(targets, times=instants_of_parts(numbers))
    elif place != ABSENT and targets.times is None:
        time, kind = str(reading.time), "date" if reading.time_is_date else "number"
        values = _numbers(cells, place, kind, spelling, _date_unit(reading, time))
        if column_key(time) not in (*reading.numeric, *reading.categorical):
            for row in np.flatnonzero(are_words(values)).tolist():
                faults[row] = (
                    f"column {names[time]!r} holds the time, and this is none",
                    excerpt(cells.raw(row, place)),
                )
        targets = replace(targets, times=values.view(np.float64))
    if (place := places.get(reading.group or "", ABSENT)) != ABSENT:
        kind = "number" if reading.group in reading.numeric else "category"
        targets = replace(
            targets, groups=values_as(kind, cells, np.array([place]), spelling)[0].view(np.int64)
        )
    if (place := places.get(reading.weight_column or "", ABSENT)) != ABSENT:
        weights = _numbers(cells, place, "number", spelling).view(np.float64)
        is_sound = np.isfinite(weights) & (weights >= 0)
        # A row that has no label is only scored or left out, and neither needs a weight.
        is_idle = (weights.view(np.uint64) == EMPTY_NUMBER) & ~targets.are_labelled
        weights[is_idle] = 1
        for row in np.flatnonzero(~(is_sound | is_idle)).tolist():
            name = names[str(reading.weight_column)]
            cause = f"column {name!r} holds weights, and this is no number from 0 up"
            faults[row] = cause, excerpt(cells.raw(row, place))
        targets = replace(targets, weights=weights)
    return targets


def _unrepeated_parts(instants: Array) -> list[str]:
    """Return those parts of a history's dates that later rows will not share."""
    days = (np.nanmax(instants) - np.nanmin(instants)) / DAY
    return [part for part, least in _RECURS_AFTER.items() if days < least]


def _note_guess(columns: list[str]) -> None:
    note(
        f"the rows are in the order of {listed(columns)}, so the model is judged on the latest "
        "ones; --no-time is for one that will score rows of the same period"
    )


def _with_parts(
    reading: Reading, plan: Plan, parts: list[str], sample: Sample, spelling: Spelling
) -> Reading:
    """Return the reading of a history whose date has a column for each of its parts."""
    numbers = values_as("number", sample.cells, sample.places(parts), spelling).view(np.float64)
    unused = {"year", *_unrepeated_parts(instants_of_parts(numbers))}
    idle = [name for name, part in zip(parts, CALENDAR, strict=False) if part in unused]
    if len(idle) == len(plan.used):  # which would leave nothing to go by
        idle = []
    columns = tuple(
        replace(each, unused_parts=("instant",)) if each.name in idle else each
        for each in plan.columns
    )
    year, *others = map(column_key, parts)
    plan = replace(plan, columns=columns)
    return replace(reading, plan=plan, time=year, time_parts=tuple(others), time_is_date=True)


def with_time(name: str, reading: Reading, sample: Sample, guesses: bool) -> Reading:
    """Settle which column is the time, if any, and how it is read."""
    plan = reading.plan if reading.plan and reading.is_table else Plan(())
    spelling = Spelling(sample.decimal, bool(plan.day_first or reading.day_first))

    cells = sample.cells.take(spread(len(sample), _ROWS_READ))

    def column_as(column: str, is_date: bool) -> Array:
        kind, unit = "date" if is_date else "number", _date_unit(reading, column)
        return _numbers(cells, sample.places([column])[0], kind, spelling, unit)

    dates = {each: column_as(each, True).view(np.float64) for each in plan.names("date")}
    if guesses and reading.time is None:
        if guess := guessed_date(dates, sample, plan, spelling):
            _note_guess([guess])
            reading = replace(reading, time=column_key(guess))
        elif parts := guessed_parts(sample, plan, spelling):
            _note_guess(parts)
            return _with_parts(reading, plan, parts, sample, spelling)
    if not (time := reading.time_column):
        return reading
    kinds = {column_key(each.name): each.kind for each in plan.columns}
    as_dates, as_numbers = column_as(time, True), column_as(time, False)
    is_date = kinds.get(time) == "date" or are_words(as_dates).sum() <= are_words(as_numbers).sum()
    times = (as_dates if is_date else as_numbers).view(np.float64)
    if np.isnan(times).mean() > 0.5:
        raise InputError(
            f"{name}: --time needs dates or numbers, which the column {time!r} has not"
        )
    columns = tuple(
        replace(each, unused_parts=("instant", *_unrepeated_parts(dates[each.name])))
        if each.name in dates and rank_correlation(dates[each.name], times) >= IN_ORDER
        else each
        for each in plan.columns
    )
    reading = replace(reading, time_is_date=bool(is_date))
    return replace(reading, plan=replace(plan, columns=columns)) if columns else reading
