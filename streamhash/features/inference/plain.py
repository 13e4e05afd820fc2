"""Telling a table's numeric columns from the others, for the plain features that need no plan."""

import itertools
import re
from dataclasses import replace

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import printable
from streamhash._support.jit.compiler import Array
from streamhash.errors import InputError
from streamhash.features.sample import Sample, SampledBlocks
from streamhash.features.values import MISSING, NUMBER, OTHER, PADDED, distinct_texts, read_numbers
from streamhash.formats.arrow.schema import is_amount
from streamhash.formats.cells import LIST, Cells, decoded
from streamhash.formats.columns import column_key
from streamhash.formats.reading import Reading

_HEAD_ROWS = 2000
_AMOUNT = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}([,.'\s]\d{3}){1,2})([.,]\d{1,2})?")
_PROSE_LENGTH = 40
_MOSTLY = 0.9  # of a column's cells: if so many are numbers, the others are faults


def _are_numeric(kinds: Array) -> Array:
    numbers, others = (np.count_nonzero(kinds == kind, axis=0) for kind in (NUMBER, OTHER))
    return np.asarray(~(kinds == PADDED).any(axis=0) & (numbers >= _MOSTLY * (numbers + others)))


def _refuse_separators(name: str, column: str, cells: Cells) -> None:
    """As categories, such numbers would silently lose their order."""
    texts = [
        text
        for row in range(min(len(cells.starts), _HEAD_ROWS))
        if (text := decoded(cells.raw(row)).strip())
    ]
    amounts = [text for text in texts if _AMOUNT.fullmatch(text)]
    odd = [text for text in amounts if re.search(r"\d\D+\d", text)]
    if odd and len(amounts) >= _MOSTLY * len(texts):
        raise InputError(
            printable(f"{name}: the numbers of column {column!r}, such as {max(odd, key=len)!r}, ")
            + "have thousands separators or another decimal mark; remove the first, "
            "or see --features binned, --decimal and --categorical"
        )


def _warn_of_prose(sample: Sample, columns: list[str]) -> None:
    cells, places = sample.cells, sample.places(columns)
    sizes = (cells.stops - cells.starts)[:, places] * (cells.forms[:, places] != LIST)
    for number in np.flatnonzero(2 * np.count_nonzero(sizes >= _PROSE_LENGTH, axis=0) > len(sizes)):
        if 2 * len(distinct_texts(cells.column(places[number]))[0]) > len(sizes):
            warn(
                printable(f"each cell of the column {columns[number]!r} is read as one category; ")
                + "if it is text, name it with --text or --column NAME=text, and otherwise with "
                "--categorical or --ignore"
            )
            return


def with_plain_kinds(
    name: str, reading: Reading, sample: Sample, free: list[str], sampled: SampledBlocks
) -> Reading:
    """Tell the numeric columns from the others, once, for this file and for all that follow."""
    places = sample.places(free)
    kinds = read_numbers(sample.cells, places, sample.decimal)[1]
    is_numeric = _are_numeric(kinds) & _are_numeric(kinds[:_HEAD_ROWS])
    is_open = (kinds == MISSING).all(axis=0)
    types = {column_key(column): kind for column, kind in sampled.types.items()}
    constants = {column_key(column) for column, _ in sampled.blocks[0][0].constants}
    keys = list(map(column_key, free))
    for number, key in enumerate(keys):
        if key in constants or (key in types and str(types[key]) != "null"):
            is_numeric[number] = key in types and is_amount(types[key])
            is_open[number] = False
    others = [column for column, numeric in zip(free, is_numeric, strict=True) if not numeric]
    last_bytes = sample.cells.data[sample.cells.stops[:_HEAD_ROWS, places] - 1]
    end_in_digits = np.isin(last_bytes, list(b"0123456789")) | (kinds[:_HEAD_ROWS] == MISSING)
    suspects = ~is_numeric & end_in_digits.all(axis=0) & (kinds == OTHER).any(axis=0)
    for column, place in itertools.compress(zip(free, places, strict=True), suspects):
        _refuse_separators(name, column, sample.cells.column(place))
    _warn_of_prose(sample, others)
    return replace(
        reading,
        numeric=tuple(itertools.compress(keys, is_numeric)),
        categorical=(*reading.categorical, *map(column_key, others)),
        open=tuple(itertools.compress(keys, is_open)),
    )
