"""Judging by a sample's labels which of a number's features are worth having: bins, or values."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.threads import parallel_map
from streamhash.features.planned.fields import Field
from streamhash.formats.plan import Column
from streamhash.learn.data.labels import Labels
from streamhash.learn.selection.crosses import PRIOR, numbered

_MOST_OUTPUTS = 3  # that are looked at
_SURE = 3  # standard deviations
_LEAST_CODES = 20  # fewer distinct values have too few neighbours to judge by
_LIKELY = 2  # standard deviations
_MOST_CORRELATION = 0.5  # of neighbouring codes' effects, even in the worst likely case


def _cells_matter(cells: Array, residuals: Array) -> bool:
    """Tell whether rows of the same cell have alike residuals, by the gain that ranks crosses."""
    shares = 1 / (np.bincount(cells) + PRIOR)
    gain = variance = 0.0
    for output in residuals:
        squared = output * output
        sums, squares, fourths = (
            np.bincount(cells, each) for each in (output, squared, squared * squared)
        )
        gain += shares @ (sums**2 - squares)
        variance += 2 * shares**2 @ (squares**2 - fourths)
    return bool(gain > _SURE * math.sqrt(max(variance, 0)))


def _values_add_to_bins(values: Array, bins: Array, targets: Array) -> bool:
    bins = bins.astype(np.intp)
    sizes = np.maximum(np.bincount(bins), 1)
    residuals = np.array([output - (np.bincount(bins, output) / sizes)[bins] for output in targets])
    return _cells_matter(numbered(values)[0], residuals)


def _neighbours_correlation(ranks: Array, residuals: Array) -> tuple[float, float]:
    """Estimate how the effects of neighbouring values correlate, and give its standard error."""
    counts = np.bincount(ranks)
    shares = 1 / (counts + PRIOR)
    sums = np.array([np.bincount(ranks, output) for output in residuals])
    squares = np.bincount(ranks, np.square(residuals).sum(axis=0))
    # Products of different rows alone count, since a row's noise agrees with itself.
    within = shares**2 @ (np.square(sums).sum(axis=0) - squares)
    variance = within / (shares**2 @ (counts * (counts - 1.0)))
    if variance <= 0:
        return 0.0, math.inf
    effects, weights = sums * shares, counts * shares
    products = (effects[:, 1:] * effects[:, :-1]).sum(axis=0)
    if_equal = variance * (weights[1:] @ weights[:-1])
    return products.sum() / if_equal, math.sqrt(products @ products) / if_equal


def _are_unordered(values: Array, targets: Array) -> bool:
    """Tell whether whole numbers matter each for itself, and say nothing of their neighbours."""
    numbers = values.view(np.float64)
    is_filled = ~np.isnan(numbers)
    if (numbers[is_filled] % 1).any():
        return False
    distinct, ranks = np.unique(numbers[is_filled], return_inverse=True)
    if not _LEAST_CODES <= len(distinct) <= len(ranks) // 2:
        return False
    residuals = targets[:, is_filled] - targets[:, is_filled].mean(axis=1, keepdims=True)
    if not _cells_matter(ranks, residuals):
        return False
    correlation, error = _neighbours_correlation(ranks, residuals)
    return correlation < _LIKELY * error and correlation + _LIKELY * error < _MOST_CORRELATION


def without_idle_features(
    columns: Sequence[Column],
    fields: Sequence[Field],
    values: Array,
    bins: Array,
    labels: Labels,
    *,
    keep_bins: Collection[str],
    is_costly: bool,
    threads: int,
) -> tuple[Column, ...]:
    """Return the columns without the bins of codes, which would only add noise.

    Where every feature `is_costly`, values that add nothing to their bins are left out too.
    """
    outputs = range(min(labels.outputs, _MOST_OUTPUTS))
    targets = labels.target_matrix(outputs).T.astype(np.float64)

    def judged(place: int) -> Column | None:
        field, column = fields[place], fields[place].column
        may_be_codes = column.kind == "number" and field.key not in keep_bins
        may_be_idle = is_costly and field.repeats and not column.are_codes
        if may_be_codes and _are_unordered(values[place], targets):
            return replace(column, has_bins=False)
        if may_be_idle and not _values_add_to_bins(values[place], bins[place], targets):
            return replace(column, repeats=False)
        return None

    changed = {
        each.name: each for each in parallel_map(judged, range(len(fields)), threads) if each
    }
    return tuple(changed.get(column.name, column) for column in columns)
