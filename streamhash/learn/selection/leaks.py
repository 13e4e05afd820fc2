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
_MANY_IDS = 10  # for each class
_UNEXPLAINED_IN_GROUPS = 0.7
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


def leaks_and_groups(
    fields: Sequence[Field], values: Array, bins: Array, labels: Labels
) -> tuple[str, Array] | None:
    """Warn of each column that, all by itself, predicts the label almost perfectly.

    One that has many ids is no leak but a group. Return the name and the values of the column of
    ids whose rows agree most on the label, if they agree much.
    """
    columns = {field.column.name for field in fields}
    if labels.multilabel or labels.rows < _LEAST_ROWS or not 1 < len(columns) <= _MOST_FIELDS:
        return None
    rows = np.arange(labels.rows)[:: -(-labels.rows // _ROWS)]
    labels = labels.take(rows)
    if not labels.is_regression and labels.rows - np.bincount(labels.members).max() < 10:
        return None
    if labels.is_regression:  # ranks, as no bins could follow a long tail
        ranks = np.searchsorted(np.sort(labels.members), labels.members)
        labels = replace(labels, members=ranks.astype(np.float64))
    most = _UNEXPLAINED_RANKS if labels.is_regression else _UNEXPLAINED
    leaking, groups = [], {}
    for place, field in enumerate(fields):
        whole, fine = values[place, rows], bins[place, rows]
        cells, count = numbered(np.where(fine == NO_BIN, whole, fine))
        unexplained = _unexplained(cells, labels)
        is_category = field.edges is None and field.is_used
        if is_category and count >= _MANY_IDS * max(len(labels.classes), 2):
            groups[place] = unexplained
        elif unexplained <= most:
            leaking.append(field.name)
    if leaking:
        warn(
            f"the column {listed(leaking)} gives the label away, all by itself; if it will not be "
            "known at the time of predicting, leave it out with --ignore"
        )
    best = min(groups, key=groups.__getitem__, default=None)
    if best is None or groups[best] > _UNEXPLAINED_IN_GROUPS:
        return None
    return fields[best].name, values[best]
