"""Warnings about new rows that are valid, but unlike those from which a plan was made."""

from collections.abc import Iterator

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.display import counted, printable
from streamhash.features.planned.categories import EMPTY_KEY, checksums
from streamhash.features.planned.fields import Spelling, values_as
from streamhash.features.sample import Sample
from streamhash.formats.cells import DOUBLE
from streamhash.formats.columns import listed
from streamhash.formats.plan import Column, Plan

_ENOUGH = 10  # rows that one would expect, for their absence to be no chance
_MANY_EDGES = 20  # then at most a tenth of the sample lay beyond the first and the last


def _unfamiliar(sample: Sample, columns: list[Column], kind: str) -> Iterator[str]:
    columns = [column for column in columns if column.kind == kind]
    places = sample.places([column.name for column in columns])
    units = [column.unit for column in columns]
    values = values_as(kind, sample.cells, places, Spelling(sample.decimal), units)
    for column, own in zip(columns, values, strict=True):
        if kind == "category":
            keys = own[own != EMPTY_KEY]
            expected = column.usual_share * len(keys)
            found = np.count_nonzero(np.isin(checksums(keys), column.usual))
        elif len(column.edges) >= _MANY_EDGES:
            numbers = own.view(np.float64)
            least, most = column.edges[0], column.edges[-1]
            expected = float(np.count_nonzero(~np.isnan(numbers)))
            found = np.count_nonzero(np.abs(numbers - (least / 2 + most / 2)) <= most - least)
        else:
            continue
        if expected >= _ENOUGH and 2 * found < expected:
            yield column.name


def warn_of_changes(source: str, sample: Sample, plan: Plan) -> None:
    """Warn of columns that have become empty, or whose values are mostly new."""
    columns, cells = plan.used, sample.cells
    places = sample.places([column.name for column in columns])
    is_empty = (values_as("category", cells, places, Spelling()) == EMPTY_KEY).all(axis=1)
    is_empty &= (cells.forms[:, places] != DOUBLE).all(axis=0)
    emptied = [
        column.name
        for column, empty in zip(columns, is_empty, strict=True)
        if empty and column.filled * len(sample) >= _ENOUGH
    ]
    if emptied:
        rows = counted(len(sample), "row" if sample.share == 1 else "sampled row")
        warn(
            printable(f"{source}: the column {listed(emptied)} is empty or absent in all {rows}, ")
            + "but had values in training; the predictions may be far off"
        )
    changed = [*_unfamiliar(sample, columns, "category"), *_unfamiliar(sample, columns, "number")]
    if changed:
        warn(
            printable(f"{source}: most values of the column {listed(changed)} are unlike those ")
            + "seen in training; has its coding or its unit changed?"
        )
