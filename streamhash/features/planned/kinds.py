"""Finding each column's kind from a sample, without a look at its name or at the labels."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from streamhash._support.checks import note
from streamhash._support.jit import Array
from streamhash.features.planned.amounts import usual_unit
from streamhash.features.planned.categories import EMPTY_KEY
from streamhash.features.planned.collections import ELEMENT_BREAK, list_elements
from streamhash.features.planned.dates import DAY, LEAST_STAMP, SHORT_DATES
from streamhash.features.planned.fields import EMPTY_NUMBER, WORD, Spelling, are_words, values_as
from streamhash.features.sample import Sample
from streamhash.features.tokens import tokenise
from streamhash.features.values import PADDED, read_numbers
from streamhash.formats.cells import LIST, CellTable, decoded
from streamhash.formats.columns import is_saved_index, listed
from streamhash.formats.reading import Reading, parse_ngrams

_MOSTLY = 0.9  # of a column's filled cells: if so many are numbers or dates, so is the column
_SURELY_WORDS = 0.2  # of a few of its cells: with so many rarer words, a column holds no numbers
_ROWS_READ, _TEXTS_READ = 20_000, 300  # for the tests that are quick, and for those in Python
_WORDS_READ = 1000  # rows that may hold words, which are slow to read as numbers or dates
_LEAST_ID_ROWS = 30  # among fewer, values often differ by chance
_SHORT_PROSE, _LONG_PROSE = 2.5, 6  # words in a cell, on average
_FEW_TEXTS, _UNIT_ROWS = 20, 50
_MANY_VALUES, _FEW_WORDS = 50, 4  # beside so many numbers, so many words are codes for a gap
_LEAST_DATE, _LEAST_SHORT_DATES = 1900_00_00, 6
_OUR_TIMES = 631_152_000, 2_208_988_800  # from 1990 to 2040
_NAMES_SHOWN = 12
_TITLES = {
    "number": "numbers",
    "code": "codes, as the labels show no order in their numbers",
    "category": "categories",
    "text": "texts",
    "date": "dates",
    "list": "lists",
    "id": "left out",
}
KIND_ADVICE = "--column NAME=KIND changes a kind"


def spread(count: int, most: int) -> slice:
    """Return a slice of at most so many of `count` things, at even distances."""
    return slice(None, None, max(-(-count // most), 1))


def distinct_counts(values: Array) -> tuple[Array, Array]:
    """Do what `np.unique` does with `return_counts`, but by NumPy's much quicker plain sort."""
    ordered = np.sort(values)
    firsts = np.flatnonzero(np.append(len(ordered) > 0, ordered[1:] != ordered[:-1]))
    return ordered[firsts], np.diff(np.append(firsts, len(ordered)))


def _other_words(values: Array) -> int:
    """Count a column's words, but for the few commonest, which may be codes for a gap."""
    return int(np.sort(distinct_counts(values[are_words(values)])[1])[:-_FEW_WORDS].sum())


def _are_mostly_read(values: Array) -> Array:
    """Tell for each column whether its values are numbers, but for stray or recurring words."""
    filled = np.count_nonzero(values != EMPTY_NUMBER, axis=1)
    read = filled - np.count_nonzero(are_words(values), axis=1)
    are_read = np.asarray((read > 0) & (read >= _MOSTLY * filled))
    for column in np.flatnonzero(~are_read & (read > _MANY_VALUES)):
        is_varied = np.count_nonzero(~are_words(distinct_counts(values[column])[0])) > _MANY_VALUES
        are_read[column] = is_varied and _other_words(values[column]) <= 0.01 * filled[column]
    return are_read


def _texts_of(table: CellTable, place: int) -> list[str]:
    filled = np.flatnonzero(table.stops[:, place] > table.starts[:, place])
    rows = filled[spread(len(filled), _TEXTS_READ)]
    return [decoded(table.raw(row, place)[:2000]).strip() for row in rows]


def numbers_and_units(
    table: CellTable, places: Array, spelling: Spelling
) -> tuple[Array, list[str]]:
    """Return the (places, rows) values of some columns as numbers, and the unit of each."""
    values = values_as("number", table, places, spelling)
    units = [""] * len(places)
    are_wordy = np.count_nonzero(are_words(values), axis=1) > (1 - _MOSTLY) * values.shape[1]
    few = table.take(spread(len(table.starts), _UNIT_ROWS))
    for column in np.flatnonzero(are_wordy):
        units[column] = usual_unit(_texts_of(few, places[column]))
    if len(columns := np.flatnonzero(units)):
        their_units = [units[column] for column in columns]
        values[columns] = values_as("number", table, places[columns], spelling, their_units)
    return values, units


def _is_running_number(numbers: Array, total_rows: float, are_dates: bool) -> bool:
    """Tell whether numbers count the rows: none repeats, and they have even steps or an order.

    Time stamps may have both, so those that `are_dates` must be dense.
    """
    if np.isnan(numbers).any() or (np.floor(numbers) != numbers).any():
        return False
    if len(numbers) < _LEAST_ID_ROWS:
        return len(numbers) >= _LEAST_ID_ROWS // 3 and bool((np.diff(numbers) == 1).all())
    rises = np.mean(np.diff(numbers) > 0)
    step = np.diff(np.sort(numbers)).min()
    is_dense = np.ptp(numbers) <= 2 * total_rows * (1 if are_dates else step)
    return bool(step and (is_dense or (not are_dates and max(rises, 1 - rises) >= 0.99)))


def _kinds_of_numbers(sample: Sample, places: Array, numbers: Array) -> list[str]:
    """Return the kinds of columns of numbers, which may be time stamps or ids."""
    kinds = []
    for place, column_values in zip(places, numbers, strict=True):
        are_dates = date_unit(sample, place, column_values) is not None
        is_id = _is_running_number(column_values, sample.total_rows, are_dates)
        if is_id or are_dates:
            kinds.append("id" if is_id else "date")
        else:
            kinds.append("category" if _are_long_ids(sample, place, column_values) else "number")
    return kinds


def _are_long_ids(sample: Sample, place: int, numbers: Array) -> bool:
    """Tell whether a column has whole numbers with more digits than a double can tell apart."""
    if not (are_long := np.abs(numbers) > 2**53).any():
        return False
    cells = sample.cells.only(place).take(np.flatnonzero(are_long)[:_UNIT_ROWS])
    return all(text.lstrip("-").isdigit() for text in _texts_of(cells, 0))


def date_unit(sample: Sample, place: int, numbers: Array) -> str | None:
    """Tell how a column's numbers are dates, or return None if they are none.

    They may be like 20240302 or stamps of our own times, which need no unit, or `SHORT_DATES`.
    """
    is_filled = ~np.isnan(numbers) & (numbers != 0)
    numbers = numbers[is_filled]
    if not len(numbers) or not numbers.max() < 4 * numbers.min():
        return None
    hours, months = SHORT_DATES
    units = {"": numbers.max() > _LEAST_DATE, hours: 1e7 <= numbers.min() <= numbers.max() < 1e8}
    units[months] = 1900_00 < numbers.min() <= numbers.max() < 2100_00
    for unit in itertools.compress(units, units.values()):
        values = values_as(
            "date", sample.cells, np.array([place]), Spelling(sample.decimal), [unit]
        )
        instants = values[0].view(np.float64)[is_filled]
        least = -np.inf if numbers.max() < LEAST_STAMP else _OUR_TIMES[0]
        are_plausible = ((instants >= least) & (instants < _OUR_TIMES[1])).all()
        is_varied = not unit or len(distinct_counts(numbers)[0]) >= _LEAST_SHORT_DATES
        if are_plausible and is_varied and np.ptp(instants) >= DAY:
            return unit
    return None


def _is_written_list(table: CellTable, place: int, texts: list[str], distinct: int) -> bool:
    """Tell whether cells are like `['a', 'b']`, or like `a|b` with elements that recur."""
    if np.mean([text.startswith("[") and text.endswith("]") for text in texts]) >= _MOSTLY:
        return True
    elements = [ELEMENT_BREAK.split(text) for text in texts]
    words = np.mean([len(each.split()) for cell in elements for each in cell])
    if np.mean([len(each) > 1 for each in elements]) < 0.25 or words > _SHORT_PROSE:
        return False
    return 2 * len(distinct_counts(list_elements(table, place).ids)[0]) <= distinct


def _kind_of_words(sample: Sample, some: CellTable, place: int, keys: Array) -> str:
    """Return the kind of a column that holds neither numbers nor dates."""
    filled = np.flatnonzero(keys != EMPTY_KEY)
    distinct = len(distinct_counts(keys[filled])[0])
    if not distinct or (distinct <= 2 and len(filled) > 2 * distinct):
        return "category"
    shown = some.only(place).take(filled[spread(len(filled), _TEXTS_READ)])
    texts = _texts_of(shown, 0)
    if not "".join(texts).isalnum() and _is_written_list(some, place, texts, distinct):
        return "list"
    is_one_word = all(text.isascii() and " " not in text for text in texts)
    words = (
        1
        if is_one_word
        else tokenise(shown.column(0), parse_ngrams("words")).values.sum() / len(texts)
    )
    is_varied = 2 * distinct > len(filled)
    if (words >= _SHORT_PROSE and is_varied) or (words >= _LONG_PROSE and distinct > _FEW_TEXTS):
        return "text"
    if distinct == len(filled) >= _LEAST_ID_ROWS:
        keys = values_as("category", sample.cells, np.array([place]), Spelling())[0]
        if distinct_counts(keys[keys != EMPTY_KEY])[1].max() == 1:
            return "id"
    return "category"


def find_kinds(sample: Sample, names: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    """Return the kind of each of these columns. Some are `given`."""
    rows = len(sample.cells.starts)
    spelling = Spelling(sample.decimal)
    some = sample.cells.take(spread(rows, _ROWS_READ))
    given = {name: "id" for name in names if is_saved_index(name)} | dict(given)
    free = [name for name in names if name not in given]
    places = sample.places(free)
    few = some.take(spread(len(some.starts), _WORDS_READ))
    values, units = numbers_and_units(few, places, spelling)
    is_number = np.array([_other_words(each) < _SURELY_WORDS * len(each) for each in values], bool)
    if len(few.starts) < len(some.starts):  # words are slow to read as numbers, so only the others
        values = np.full((len(places), len(some.starts)), WORD)
        their_units = list(itertools.compress(units, is_number))
        values[is_number] = values_as("number", some, places[is_number], spelling, their_units)
    is_number = _are_mostly_read(values)
    for column in np.flatnonzero(units):  # a few values, such as sizes, do as well as categories
        is_number[column] &= len(distinct_counts(values[column])[0]) > _FEW_TEXTS
    is_padded = is_number & (read_numbers(some, places, sample.decimal)[1] == PADDED).any(axis=0)
    is_number &= ~is_padded
    own_units = list(itertools.compress(units, is_number))
    numbers = values_as("number", sample.cells, places[is_number], spelling, own_units)
    found = _kinds_of_numbers(sample, places[is_number], numbers.view(np.float64))
    kinds = {**given, **dict(zip(itertools.compress(free, is_number), found, strict=True))}

    others = places[~is_number]
    is_date = _are_mostly_read(values_as("date", few, others, spelling))
    is_date |= _are_mostly_read(values_as("date", few, others, spelling._replace(day_first=True)))
    is_date &= ~is_padded[~is_number]
    keys = values_as("category", some, others, spelling)
    for i, place in enumerate(np.flatnonzero(~is_number)):
        if (sample.cells.forms[:, others[i]] == LIST).any():
            kinds[free[place]] = "list"
        else:
            kinds[free[place]] = (
                "date" if is_date[i] else _kind_of_words(sample, some, others[i], keys[i])
            )
    if all(kind == "id" for kind in kinds.values()):  # then they are all that there is to go by
        pairs = zip(free, is_number, strict=True)
        kinds |= {name: "number" if numeric else "category" for name, numeric in pairs}
    return {name: kinds[name] for name in names}


def describe_kinds(reading: Reading) -> list[str]:
    """List a reading's columns briefly, with a line for each kind."""
    kinds = reading.kinds
    if reading.plan and reading.plan.features == "binned":
        kinds |= {column.name: "code" for column in reading.plan.columns if not column.has_bins}
    lines = []
    for kind, title in _TITLES.items():
        if names := [name for name in kinds if kinds[name] == kind]:
            lines.append(f"{title}: {listed(names, _NAMES_SHOWN)}")
    return lines


def note_kinds(reading: Reading) -> None:
    """Tell of the columns' kinds, once nothing will change them any more."""
    if kinds := describe_kinds(reading):
        note("; ".join([*kinds, KIND_ADVICE]))
