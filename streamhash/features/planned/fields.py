"""From cells to the values of a table's fields.

A field has one value in each row. A number or a category is a field, and a date is five: its
instant and its parts. A value is 64 bits: a category's key, or a double. An empty number is a NaN,
and so is a word among numbers, whose checksum is then in the NaN's lower half.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhash._support.jit import Array, Word, inline, kernel, subroutine
from streamhash._support.jit.intrinsics import array_at
from streamhash._support.jit.simd import word_at
from streamhash._support.mixing import mix
from streamhash.features.planned.amounts import CLOCK, SCALED_KEY, read_amount, unit_key
from streamhash.features.planned.categories import (
    FALSE_KEYS,
    NO_KEY,
    TRUE_KEYS,
    category_key,
    exact_key,
    short_key,
    truth_key,
)
from streamhash.features.planned.dates import date_parts, number_as_date, read_date, read_hours
from streamhash.features.planned.rare_dates import read_rare_date
from streamhash.features.tokens import Unicode, unicode_tables
from streamhash.features.values import OTHER, NumberReader, cell_number, trimmed
from streamhash.formats.cells import DOUBLE, TEXT, CellTable
from streamhash.formats.columns import column_key
from streamhash.formats.libsvm.fast_numbers import short_whole
from streamhash.formats.parsed import CodedColumn, TypedColumn
from streamhash.formats.plan import DATE_PARTS, RULES, Column
from streamhash.formats.reading import Reading

EMPTY_NUMBER, WORD = np.uint64(0x7FF8 << 48), np.uint64(0x7FF9 << 48)
SOUND = -1
FIELD_KINDS = ("number", "category", "date")
_NUMBER, _CATEGORY, _DATE = range(3)
_, _EXACT, _TRUTH, _CODES, _LOCAL = range(len(RULES))
_PART_RANGES = {"hour": (0, 23), "weekday": (1, 7), "month": (1, 12), "day": (1, 31)}
_CLOCK = np.uint64(unit_key(CLOCK))
_ONLY_PLACE = np.zeros(1, np.int64)
_LONG = 16  # bytes, which no word holds. Any form but TEXT, which is 0, adds so many.
_TILE_ROWS = 64  # whose cells stay in the cache while one column after another is read


class Field(NamedTuple):
    name: str
    column: Column
    edges: tuple[float, ...] | None  # None for a category, or a number that has no bins
    repeats: bool = False

    @property
    def key(self) -> str:
        return column_key(self.name)

    @property
    def is_used(self) -> bool:
        part = self.name.removeprefix(self.column.name).lstrip(".") or "instant"
        return part not in self.column.unused_parts


def fields_of(columns: Sequence[Column]) -> list[Field]:
    """List the fields of some columns, in their order."""
    found = []
    for column in columns:
        if column.kind in FIELD_KINDS:
            edges = column.edges if column.has_bins and column.kind != "category" else None
            found.append(Field(column.name, column, edges, column.repeats))
        for part in DATE_PARTS if column.kind == "date" else ():
            least, most = _PART_RANGES[part]
            found.append(Field(f"{column.name}.{part}", column, tuple(range(least + 1, most + 1))))
    return found


class Spelling(NamedTuple):
    """How one file writes its numbers and dates."""

    decimal: str = "."  # any second mark is for the numbers that cannot have the first
    day_first: bool = False

    @classmethod
    def in_memory(cls, reading: Reading) -> "Spelling":
        """Return the spelling of texts that a program gives a model: that of its training rows."""
        if not reading.plan:
            return cls()
        has_comma = "," in (reading.plan.decimal, reading.decimal)
        return cls(",." if has_comma else ".", bool(reading.plan.day_first))


class ValueReader(NamedTuple):
    kinds: Array
    rules: Array  # each column's place in RULES
    units: Array  # each column's `unit_key`
    words: Array  # each is `column << 32 | checksum`
    day_first: bool
    sizes: Array  # room for those of a tile's cells
    numbers: NumberReader
    unicode: Unicode


@inline
def _is_known(value: Word, column: int, words: Array) -> bool:
    found = False
    for word in words:
        found |= word == np.uint64(column) << 32 | (value ^ WORD)
    return found


@inline
def _amount(data: Array, start: int, stop: int, reader: NumberReader, unit: Word) -> float:
    number = read_amount(data, start, stop, reader, unit)
    if number == number or reader.other_point == reader.point:
        return number
    other = NumberReader(reader.other_point, reader.other_point, reader.copy, reader.scratch)
    return read_amount(data, start, stop, other, unit)


@subroutine
def _written_value(
    table: CellTable, row: Word, place: Word, column: int, reader: ValueReader
) -> Word:
    """Return the value of a cell that is no plain number: an amount, a date, or else a word."""
    start, stop = trimmed(table.data, table.starts[row, place], table.stops[row, place])
    if table.forms[row, place] != TEXT:
        return WORD
    is_local = reader.rules[column] == _LOCAL
    if reader.kinds[column] == _DATE:
        number = read_date(table.data, start, stop, reader.day_first, is_local)
    elif reader.units[column] == _CLOCK:
        number = read_hours(table.data, start, stop)
    else:
        number = _amount(table.data, start, stop, reader.numbers, reader.units[column])
    if number == number:
        return np.float64(number).view(np.uint64)
    key = category_key(table.data, start, stop, reader.numbers.point, reader.unicode)
    if not key:
        return EMPTY_NUMBER
    word = WORD | mix(key) >> 32
    if reader.rules[column] == _TRUTH and np.int64(truth_key(key)) in (TRUE_KEYS[0], FALSE_KEYS[0]):
        number = np.float64(np.int64(truth_key(key)) == TRUE_KEYS[0])
    # An older plan may know a date in such a spelling as a word, and must keep its codes.
    elif reader.kinds[column] == _DATE and not _is_known(word, column, reader.words):
        number = read_rare_date(table.data, start, stop, reader.day_first, is_local)
    return np.float64(number).view(np.uint64) if number == number else word


@inline
def is_word(value: Word) -> Word:
    return value >> 48 == WORD >> 48


@inline
def _put_date_parts(values: Array, field: Word, row: Word) -> None:
    instant = np.uint64(values[field, row]).view(np.float64)
    parts = date_parts(instant if instant == instant else 0.0)
    for i in range(len(parts)):
        part = np.float64(parts[i]).view(np.uint64)
        values[field + np.uint64(i + 1), row] = part if instant == instant else EMPTY_NUMBER


@subroutine
def _any_value(table: CellTable, row: Word, place: Word, column: int, reader: ValueReader) -> Word:
    kind = reader.kinds[column]
    if kind == _CATEGORY:
        start: Word = table.starts[row, place]
        stop: Word = table.stops[row, place]
        key = category_key(table.data, start, stop, reader.numbers.point, reader.unicode)
        if reader.rules[column] == _EXACT:
            return exact_key(table.data, start, stop, key)
        return truth_key(key) if reader.rules[column] == _TRUTH else key
    form, number = cell_number(table, row, place, reader.numbers)
    if form == OTHER:
        return _written_value(table, row, place, column, reader)
    if kind == _DATE and number == number:
        instant = number_as_date(number, reader.units[column])
        if instant != instant:  # a word, by its value so that the format does not matter
            return WORD | mix(np.float64(number).view(np.uint64)) >> 32
        number = instant
    return np.float64(number).view(np.uint64) if number == number else EMPTY_NUMBER


@inline
def _short_values(
    table: CellTable, first: Word, place: Word, kind: int, sizes: Array, values: Array
) -> bool:
    """Fill in the values of short codes and counts, and `NO_KEY` for all others. Tell if any is.

    The cells are gathered first, so that the compiler can make vectors of the rest.
    """
    starts = array_at(table.starts.ctypes.data, table.starts.size, np.int64)
    stops = array_at(table.stops.ctypes.data, table.starts.size, np.int64)
    forms = array_at(table.forms.ctypes.data, table.starts.size, np.uint8)
    width = np.uint64(table.starts.shape[1])
    cell = first * width + place
    for i in range(np.uint64(len(values))):
        values[i] = word_at(table.data, np.uint64(starts[cell]))
        sizes[i] = (stops[cell] - starts[cell]) | np.int64(forms[cell]) * _LONG
        cell += width
    if kind == _CATEGORY:
        for j in range(len(values)):
            values[j] = short_key(values[j], sizes[j])
    else:
        for j in range(len(values)):
            whole = short_whole(values[j], sizes[j]) | -np.int64(kind == _DATE)
            value = np.float64(np.int32(whole)).view(np.uint64) if sizes[j] else EMPTY_NUMBER
            values[j] = value if whole >= 0 else NO_KEY
    others = 0
    for j in range(len(values)):
        others += values[j] == NO_KEY
    return others > 0


@inline
def _finite_double(table: CellTable, row: Word, place: Word) -> Word:
    """Return the value of a cell that is a finite double, or else `NO_KEY`."""
    number = np.uint64(word_at(table.data, np.uint64(table.starts[row, place]))).view(np.float64)
    is_finite = table.forms[row, place] == DOUBLE and abs(number) < np.inf
    return np.float64(number + 0.0).view(np.uint64) if is_finite else NO_KEY


@inline
def _repeats_above(table: CellTable, row: Word, place: Word) -> bool:
    """Tell whether a cell is the one above it again, as a log's dates mostly are."""
    above = row - np.uint64(1)
    start, other = table.starts[row, place], table.starts[above, place]
    size = table.stops[row, place] - start
    if size != table.stops[above, place] - other:
        return False
    while size and table.data[start + size - 1] == table.data[other + size - 1]:
        size -= 1
    return bool(size == 0 and table.forms[row, place] == table.forms[above, place])


@kernel
def read_values(
    table: CellTable, places: Array, reader: ValueReader, values: Array, faults: Array
) -> None:
    """Fill in the (fields, rows) values. A row with an odd cell gets its column in `faults`."""
    for first in range(0, len(faults), _TILE_ROWS):
        field, stop = 0, min(first + _TILE_ROWS, len(faults))
        for column in range(len(places)):
            place = np.uint64(places[column])
            kind = reader.kinds[column]
            found = values[field]
            rule, part = reader.rules[column], found[first:stop]
            has_others = kind == _CATEGORY and rule != 0
            if has_others:
                part[:] = NO_KEY
            if has_others or _short_values(
                table, np.uint64(first), place, kind, reader.sizes, part
            ):
                for row in range(np.uint64(first), np.uint64(stop)):
                    if found[row] == NO_KEY and kind == _NUMBER:
                        found[row] = _finite_double(table, row, place)
                    if found[row] == NO_KEY:
                        if kind == _DATE and row and _repeats_above(table, row, place):
                            found[row] = value = found[row - np.uint64(1)]
                        else:
                            found[row] = value = _any_value(table, row, place, column, reader)
                        if (
                            kind != _CATEGORY
                            and rule != _CODES
                            and is_word(value)
                            and not _is_known(value, column, reader.words)
                        ):
                            faults[row] = column
                    if kind == _DATE:
                        _put_date_parts(values, np.uint64(field), row)
            field += 1 + len(DATE_PARTS) * (kind == _DATE)


@subroutine
def mend_odd_values(table: CellTable, places: Array, reader: ValueReader, values: Array) -> int:
    """Make each odd cell of one row missing, or read it if it is like `12.5K`. Count them."""
    field = odd = 0
    for column in range(len(places)):
        kind, value = reader.kinds[column], values[field, 0]
        may_be_odd = kind != _CATEGORY and reader.rules[column] != _CODES
        if may_be_odd and is_word(value) and not _is_known(value, column, reader.words):
            odd += 1
            number = np.nan
            if kind == _NUMBER and not reader.units[column]:
                place = places[column]
                start, stop = trimmed(table.data, table.starts[0, place], table.stops[0, place])
                number = _amount(table.data, start, stop, reader.numbers, SCALED_KEY) + 0.0
            values[field, 0] = (
                np.float64(number).view(np.uint64) if number == number else EMPTY_NUMBER
            )
        field += 1 + len(DATE_PARTS) * (kind == _DATE)
    return odd


@kernel
def _put_numbers(numbers: Array, is_date: bool, values: Array) -> bool:
    """Fill in the (fields, rows) values of some amounts or instants. Tell if all are finite."""
    first, infinite = values[0], 0
    for row in range(len(numbers)):
        number = numbers[row] + 0.0
        first[row] = np.float64(number).view(np.uint64) if number == number else EMPTY_NUMBER
        infinite += abs(number) == np.inf
    for row in range(np.uint64(len(numbers) if is_date else 0)):
        _put_date_parts(values, np.uint64(0), row)
    return not infinite


class FieldReader:
    """One thread's way from the cells of some numbers, categories and dates to their values."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._kinds = np.array([FIELD_KINDS.index(each.kind) for each in columns], np.uint8)
        self._rules = np.array([RULES.index(each.rule) for each in columns], np.uint8)
        self._units = np.array([unit_key(each.unit) for each in columns], np.uint64)
        words = [i << 32 | word for i, each in enumerate(columns) for word in each.words]
        self._words = np.array(words, np.uint64)
        self._count = len(columns) + len(DATE_PARTS) * int(np.sum(self._kinds == _DATE))
        self._readers: dict[Spelling, ValueReader] = {}
        self._columns = columns

    @cached_property
    def _each(self) -> list["FieldReader"]:
        return [FieldReader([column]) for column in self._columns]

    def typed_values(
        self, columns: Sequence[TypedColumn], rows: int, spelling: Spelling
    ) -> Array | None:
        """Return what `values` would of the columns' cells, or None if any is at fault."""
        values, first = np.empty((self._count, rows), np.uint64), 0
        for column, reader in zip(columns, self._each, strict=True):
            fields = values[first : (first := first + reader._count)]
            if not isinstance(column, CodedColumn):
                numbers = np.require(column, requirements=["C", "A", "W"])  # the kernel's one form
                if not _put_numbers(numbers, len(fields) > 1, fields):
                    return None
                continue
            cells, picks = column
            found, faults = reader.values(
                cells, _ONLY_PLACE, spelling, fields if picks is None else None
            )
            is_odd = faults != SOUND
            if is_odd.any() and (picks is None or is_odd[picks].any()):
                return None
            if picks is not None:
                found.take(picks, axis=1, out=fields, mode="clip")
        return values

    def values(
        self, table: CellTable, places: Array, spelling: Spelling, out: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the (fields, rows) values, and for each row a column at fault or `SOUND`."""
        rows = len(table.starts)
        values = np.empty((self._count, rows), np.uint64) if out is None else out
        faults = np.full(rows, SOUND)
        read_values(table, places, self.for_spelling(spelling), values, faults)
        return values, faults

    def for_spelling(self, spelling: Spelling) -> ValueReader:
        if spelling not in self._readers:
            numbers = NumberReader.with_mark(spelling.decimal)
            self._readers[spelling] = ValueReader(
                self._kinds,
                self._rules,
                self._units,
                self._words,
                spelling.day_first,
                np.empty(_TILE_ROWS, np.int64),
                numbers,
                unicode_tables(),
            )
        return self._readers[spelling]


def values_of(
    columns: Sequence[Column], table: CellTable, places: Array, spelling: Spelling
) -> Array:
    """Return the (fields, rows) values of some columns, whose cells are at `places`."""
    return FieldReader(columns).values(table, np.array(places, np.int64), spelling)[0]


def values_as(
    kind: str, table: CellTable, places: Array, spelling: Spelling, units: Sequence[str] = ()
) -> Array:
    """Return the (places, rows) values that some columns would have if they were of one kind."""
    columns = [Column("", kind, unit=unit) for unit in units or [""] * len(places)]
    values = values_of(columns, table, places, spelling)
    return values[:: 1 + len(DATE_PARTS)] if kind == "date" else values


def are_words(values: Array) -> Array:
    return np.asarray(values >> np.uint64(48) == WORD >> np.uint64(48))
