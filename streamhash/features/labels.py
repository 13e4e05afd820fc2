"""A column's cells as labels."""

from dataclasses import replace

import numpy as np

from streamhash.features.values import MISSING, NUMBER, distinct_texts, read_numbers
from streamhash.formats.cells import SEPARATOR, Cells, CellTable
from streamhash.formats.labels import LONGEST_NUMBER, named_targets
from streamhash.rows import Targets


def read_targets(
    table: CellTable, place: int, decimal: str, are_names: bool, commas_split: bool = False
) -> Targets:
    """Read a column of labels, which `are_names` if even `NA` and `3.10` are to stand as written.

    A cell that is a list has several labels, and so has one with commas if `commas_split`.
    """
    cells, (numbers, kinds) = table.column(place), read_numbers(table, np.array([place]), decimal)
    numbers, kinds, sizes = numbers[:, 0], kinds[:, 0], cells.stops - cells.starts
    is_long = (sizes > LONGEST_NUMBER) & (numbers % 1 == 0)
    rows = np.flatnonzero(
        sizes if are_names else (kinds != MISSING) & ((kinds != NUMBER) | is_long)
    )
    if not len(rows):
        return Targets(numbers)
    texts, places = distinct_texts(Cells.at(cells.starts[rows], cells.stops[rows], cells.data))
    texts = [text.replace(",", chr(SEPARATOR)) for text in texts] if commas_split else texts
    label_sets = [list(filter(None, map(str.strip, text.split(chr(SEPARATOR))))) for text in texts]
    named = named_targets(label_sets, are_names).take(places)
    numbers[rows] = named.labels
    if named.label_set_sizes is None:
        return Targets(numbers, names=named.names)
    set_sizes = np.zeros(len(numbers), np.int64)
    set_sizes[rows] = named.label_set_sizes
    return replace(named, labels=numbers, label_set_sizes=set_sizes)
