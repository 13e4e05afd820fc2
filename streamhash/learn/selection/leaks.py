"""Finding a column that gives the label away, such as one that is filled in after the outcome."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit import Array
from streamhash.features.planned.fields import Field
from streamhash.features.planned.terms import NO_BIN
from streamhash.formats.columns import listed
from streamhash.learn.data.labels import Labels
from streamhash.learn.selection.crosses import numbered

_ROWS, _LEAST_ROWS, _MOST_FIELDS = 5000, 50, 1000
_UNEXPLAINED = 0.02  # of the classes' variance, at most
_UNEXPLAINED_RANKS = 0.01  # an honest column often explains more of an amount


def _unexplained(cells: Array, labels: Labels) -> float:
    """Return the share of the labels' variance that is left within the cells.

    A row that is alone in its cell counts as unexplained, or every id would seem to explain all.
    """
    sizes = np.bincount(cells)
    if labels.is_regression:
        variance = float(np.var(labels.members))
        squares = (
            np.bincount(cells, labels.members**2) - np.bincount(cells, labels.members) ** 2 / sizes
        )
    else:
        variance = 1 - float(np.sum((np.bincount(labels.members) / labels.rows) ** 2))
        pairs = numbered(
            cells.astype(np.uint64) << np.uint64(32) | labels.members.astype(np.uint64)
        )[0]
        squares = sizes - np.bincount(cells, np.bincount(pairs)[pairs]) / sizes
    left = np.where(sizes > 1, squares * sizes / np.maximum(sizes - 1, 1), variance).sum()
    return float(left / labels.rows / variance) if variance else 1.0


def warn_of_leaks(fields: Sequence[Field], values: Array, bins: Array, labels: Labels) -> None:
    """Warn of each column that, all by itself, predicts the label almost perfectly."""
    columns = {field.column.name for field in fields}
    if labels.multilabel or labels.rows < _LEAST_ROWS or not 1 < len(columns) <= _MOST_FIELDS:
        return
    rows = np.arange(labels.rows)[:: -(-labels.rows // _ROWS)]
    labels = labels.take(rows)
    if not labels.is_regression and labels.rows - np.bincount(labels.members).max() < 10:
        return
    if labels.is_regression:  # ranks, as no bins could follow a long tail
        ranks = np.searchsorted(np.sort(labels.members), labels.members)
        labels = replace(labels, members=ranks.astype(np.float64))
    most = _UNEXPLAINED_RANKS if labels.is_regression else _UNEXPLAINED
    leaking = []
    for field, whole, fine in zip(fields, values[:, rows], bins[:, rows], strict=True):
        cells = numbered(np.where(fine == NO_BIN, whole, fine))[0]
        if _unexplained(cells, labels) <= most:
            leaking.append(field.name)
    if leaking:
        warn(
            f"the column {listed(leaking)} gives the label away, all by itself; if it will not be "
            "known at the time of predicting, leave it out with --ignore"
        )
