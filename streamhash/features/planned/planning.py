"""Making a table's plan from a sample, once its columns' kinds are known."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.display import only_if, printable
from streamhash._support.jit import Array, Word
from streamhash.errors import UsageError
from streamhash.features.planned.categories import EMPTY_KEY, checksums
from streamhash.features.planned.collections import collection_rows
from streamhash.features.planned.fields import (
    EMPTY_NUMBER,
    WORD,
    Spelling,
    are_words,
    fields_of,
    values_as,
    values_of,
)
from streamhash.features.planned.kinds import date_unit, distinct_counts, numbers_and_units, spread
from streamhash.features.sample import Sample
from streamhash.features.values import read_numbers
from streamhash.formats.cells import decoded
from streamhash.formats.columns import ABSENT, listed, places_of
from streamhash.formats.plan import QUARTILES, Column, Cross, Plan

_FINE_BINS = 96
# Coarse and fine bins at once make a fit smooth. Much data needs no such help, and pays for each.
_BINNINGS = ((2, 3, 5, 8, 13, 32, _FINE_BINS), (3, 13, _FINE_BINS))
_FEW_ROWS, _BINS_OF_FEW_ROWS = 5000, (2, 3, 4, 5, 7, 10, 16, 48)
_MOST_BIN_ENTRIES = 40_000_000
_LEAST_WORD_ROWS = 3  # a rarer text among numbers is more likely a fault than a value
_USUAL_CATEGORIES, _MOST_WORDS = 64, 16
_TOKEN_VALUE = 0.5  # of an average text's token, beside 1 for a bin or a category
_ROUGH = 0.25  # from 0 for even counts, to 1 for spikes among values that hardly occur
_TAIL_SHARES = (
    np.array([7, 5, 3.5, 2.5, 1.8, 1.2, 0.8, 0.4, 0.1]) / 1000
)  # beyond the edges of a tail
_LEAST_TAIL_ROWS = 10
_LEAST_LAST_ROWS, _MOVED_SHARE, _MOST_PERIODS = 20, 0.25, 1000
_LEAST_REPEATS = 100
_ROWS_READ = 50_000
_LEAST_NEW_ELEMENTS = 1000


def quantile_edges(distinct: Array, counts: Array, bins: int) -> tuple[float, ...]:
    """Return the edges of about so many bins that hold equally many rows.

    A very common value fills one bin and no more, which leaves the other bins to the rest.
    """
    if len(distinct) > bins:
        for _ in range(4):
            counts = np.minimum(counts, -(-counts.sum() // bins))
        places = (np.cumsum(counts) - counts) * bins // counts.sum()
        distinct = distinct[np.flatnonzero(np.diff(places, prepend=-1))]
    return tuple(distinct[1:].tolist())


def _with_tails(distinct: Array, counts: Array, bins: int) -> tuple[float, ...]:
    """Return the edges of so many bins at most, which get ever finer towards both ends."""
    if len(distinct) <= bins or bins < _FINE_BINS:
        return quantile_edges(distinct, counts, bins)
    ends, total = np.cumsum(counts), int(counts.sum())
    rows = (total * _TAIL_SHARES)[total * _TAIL_SHARES >= _LEAST_TAIL_ROWS]
    tails = distinct[np.searchsorted(ends, np.append(rows, total - rows), "right")]
    body = quantile_edges(distinct, counts, bins - 2 * len(rows))
    return tuple(sorted({*body, *tails[tails > distinct[0]].tolist()}))


def _moves_on(values: Array, is_number: bool) -> bool:
    """Tell whether many of the last rows have values that those before lack, or do not reach."""
    earlier, last = np.split(values, [len(values) * 4 // 5])
    if len(last) < _LEAST_LAST_ROWS:
        return False
    if is_number:
        return bool(np.mean((last > earlier.max()) | (last < earlier.min())) > _MOVED_SHARE)
    return bool(
        np.mean(~np.isin(last, earlier))
        > _MOVED_SHARE + np.mean(~np.isin(values[::5], np.delete(values, slice(None, None, 5))))
    )


def _look_like_codes(distinct: Array, counts: Array) -> bool:
    """Tell whether whole numbers are common or rare regardless of their neighbours.

    Amounts are so only where people round them, or at one value such as 0.
    """
    distinct, counts = (np.delete(each, counts.argmax()) for each in (distinct, counts))
    pairs = counts[1:] + counts[:-1]
    roughness = np.sum(np.diff(counts) ** 2 / pairs - 1) / pairs.sum()
    are_round = counts[np.isin(distinct % 10, (0, 5, 9))].sum() > 0.6 * counts.sum()
    return bool(
        roughness > _ROUGH and not are_round and not (distinct % 1).any() and distinct[0] >= 0
    )


def _numeric_column(column: Column, values: Array, bins: int, share: float) -> Column:
    numbers = values.view(np.float64)
    distinct, counts = distinct_counts(numbers[~np.isnan(numbers)])
    words, word_counts = distinct_counts(values[are_words(values)])
    common = np.argsort(-word_counts, kind="stable")[:_MOST_WORDS]
    filled, is_number = int(counts.sum()), column.kind == "number"
    repeats = bins < len(distinct) <= filled // 2
    if (
        column.kind == "number"
        and 0 < share < 1
        and len(distinct) > bins
        and not (distinct % 1).any()
    ):
        # Ids that recur in the input are seldom twice in a sample.
        repeats |= 2 * (filled - len(distinct)) >= max(share * filled, _LEAST_REPEATS)
    commonest = np.sort(counts)[-_USUAL_CATEGORIES:]
    return replace(
        column,
        edges=(_with_tails if is_number else quantile_edges)(distinct, counts, bins),
        quartiles=tuple(
            distinct[np.searchsorted(np.cumsum(counts), np.array(QUARTILES) * filled)].tolist()
        )
        if is_number and filled
        else (),
        moves_on=is_number and _moves_on(numbers[~np.isnan(numbers)], True),
        repeats=repeats,
        are_codes=repeats and column.kind == "number" and _look_like_codes(distinct, counts),
        words=tuple((words[common][word_counts[common] >= _LEAST_WORD_ROWS] ^ WORD).tolist()),
        filled=_rounded(np.count_nonzero(values != EMPTY_NUMBER), len(values)),
        usual_share=_rounded((commonest - 1).sum(), filled) * repeats,
    )


def _category_column(column: Column, keys: Array) -> Column:
    distinct, counts = distinct_counts(keys[keys != EMPTY_KEY])
    common = np.argsort(-counts, kind="stable")[:_USUAL_CATEGORIES]
    return replace(
        column,
        filled=_rounded(counts.sum(), len(keys)),
        usual=tuple(checksums(distinct[common]).tolist()),
        usual_share=_rounded((counts[common] - 1).sum(), counts.sum()),
        moves_on=len(distinct) <= _MOST_PERIODS and _moves_on(keys, False),
    )


def _rounded(part: Word, whole: Word) -> float:
    return round(float(part / max(whole, 1)), 4)


def _collection_column(column: Column, sample: Sample, tokens: str | None) -> Column:
    cells = sample.cells.take(spread(len(sample), 2000))
    (place,) = sample.places([column.name])
    ids = collection_rows(cells, place, column, tokens).ids
    distinct = len(distinct_counts(ids)[0])
    if column.kind == "list" and distinct > max(_LEAST_NEW_ELEMENTS, len(ids) / 2):
        warn(
            f"the elements of the list {listed([column.name])} hardly recur, so little can be "
            "learned from them; a vector needs a column for each of its numbers"
        )
    size = len(ids) / max(len(cells.starts), 1)
    weight = math.sqrt(max(size, 1)) * (_TOKEN_VALUE if column.kind == "text" else 1)
    filled = np.count_nonzero(cells.stops[:, place] > cells.starts[:, place])
    return replace(
        column, weight=round(max(weight, 1), 2), filled=_rounded(filled, len(cells.starts))
    )


def date_order(source: str, sample: Sample, plan: Plan) -> bool | None:
    """Tell whether a file's dates have the day first. Return None if none is like 3/2/2024.

    Where both orders give dates, a known plan's range of dates or else its order settles it.
    """
    columns = [each for each in plan.columns if each.kind == "date"]
    cells = sample.cells.take(spread(len(sample), _ROWS_READ))
    places = sample.places([each.name for each in columns])
    starts, stops = cells.starts[:, places], cells.stops[:, places]
    first_four = cells.data[starts[stops > starts, None] + np.arange(4)]
    if (first_four - np.uint8(ord("0")) < 10).all():  # the year comes first
        return None
    months, days = (
        values_as("date", cells, places, Spelling(day_first=order)) for order in (False, True)
    )
    differs = np.argwhere(months != days)
    if not len(differs):
        return None
    example = decoded(cells.raw(differs[0, 1], places[differs[0, 0]])).strip()
    lead = int(are_words(months).sum() - are_words(days).sum())
    is_sure = lead != 0
    if not is_sure and plan.day_first is None:
        lead = sum(
            _count_within(by_day, column.edges) - _count_within(by_month, column.edges)
            for column, by_month, by_day in zip(columns, months, days, strict=True)
        )
    usual = "." in example[:3] if plan.day_first is None else plan.day_first
    day_first = bool(lead > 0 if lead else usual)
    how = f"dates like {example!r} are read with the {'day' if day_first else 'month'} first"
    flag = f"--{only_if(day_first, 'no-')}day-first"
    if is_sure or plan.day_first is not None:
        note(f"{source}: {how}; if not, pass {flag}")
    else:
        warn(printable(f"{source}: {how}, but could be either way; if not, pass {flag}"))
    return day_first


def _count_within(values: Array, edges: Sequence[float]) -> int:
    instants = values.view(np.float64)
    return int(np.sum((instants >= edges[0]) & (instants <= edges[-1]))) if edges else 0


def resolved_crosses(columns: Sequence[Column], crosses: Sequence[Cross]) -> tuple[Cross, ...]:
    """Return the crosses with the fields' own names and order, or refuse one that cannot be."""
    names = [field.name for field in fields_of(columns)]
    found = []
    for cross in crosses:
        places = places_of(cross, names)
        if ABSENT in places or len(set(places)) < len(places):
            raise UsageError(
                f"cannot cross {listed(cross)}: a cross takes different numbers, categories or "
                f"dates, and this table has {listed(names)}"
            )
        found.append(tuple(names[place] for place in sorted(places)))
    return tuple(dict.fromkeys(found))


def _binnings(plan: Plan, rows: float) -> tuple[int, ...]:
    numbers = sum(field.edges is not None for field in fields_of(plan.columns))
    choices = (_BINS_OF_FEW_ROWS, *_BINNINGS) if rows < _FEW_ROWS else _BINNINGS
    affordable = (bins for bins in choices if len(bins) * numbers * rows <= _MOST_BIN_ENTRIES)
    return next(affordable, (_FINE_BINS,))


def make_plan(
    source: str,
    sample: Sample,
    kinds: Mapping[str, str],
    rules: Mapping[str, str],
    tokens: str | None,
    day_first: bool | None,
) -> Plan:
    """Return the plan, without crosses, of the sample's columns that have these names and kinds."""
    columns = {name: Column(name, kind, rule=rules.get(name, "")) for name, kind in kinds.items()}
    plan = Plan(tuple(columns.values()), tokens=tokens, decimal=sample.decimal)
    if day_first is None and plan.names("date"):
        day_first = date_order(source, sample, plan)
    spelling = Spelling(sample.decimal, bool(day_first))
    bins = _binnings(plan, sample.total_rows)
    numbers, dates, categories = map(plan.names, ("number", "date", "category"))
    values, units = numbers_and_units(sample.cells, sample.places(numbers), spelling)
    for name, sampled, unit in zip(numbers, values, units, strict=True):
        columns[name] = _numeric_column(
            replace(columns[name], unit=unit), sampled, max(bins), sample.share
        )
    for name, place in zip(dates, sample.places(dates), strict=True):
        as_numbers = read_numbers(sample.cells, np.array([place]), sample.decimal)[0][:, 0]
        if unit := date_unit(sample, place, as_numbers) or "":
            note(f"the numbers of {listed([name])} are dates as {unit}; if not, see --column")
        column = replace(columns[name], unit=unit)
        sampled = values_of([column], sample.cells, np.array([place]), spelling)[0]
        columns[name] = _numeric_column(column, sampled, max(bins), sample.share)
    some = sample.cells.take(spread(len(sample), _ROWS_READ))
    values = values_of(
        [columns[name] for name in categories], some, sample.places(categories), spelling
    )
    for name, sampled in zip(categories, values, strict=True):
        columns[name] = _category_column(columns[name], sampled)
    for name in (*plan.names("text"), *plan.names("list")):
        columns[name] = _collection_column(columns[name], sample, tokens)
    if worded := [name for name, column in columns.items() if column.words and not column.rule]:
        note(
            f"words that recur among the values of {listed(worded)} are categories of their own; "
            "--column NAME=category reads a whole column so"
        )
    return replace(plan, columns=tuple(columns.values()), bins=bins, day_first=day_first)
