"""What a sample's labels say of a column's values. Targets and residuals are (outputs, rows)."""

import math

import numpy as np

from streamhash._support.jit.compiler import Array, kernel
from streamhash._support.mixing import mix_array

PRIOR = 5.0  # rows without an effect, that are added to those of each value
SURE, _LIKELY = 3, 2  # standard deviations
_LEAST_CODES = 20  # fewer distinct values have too few neighbours to judge by
_MOST_CORRELATION = 0.5  # of neighbouring codes' effects, even in the worst likely case


@kernel
def _number_ids(ids: Array, slots: Array, numbers: Array, codes: Array) -> int:
    """Number the distinct ids in the order in which they come, and return how many there are."""
    count, mask = 0, np.uint64(len(slots) - 1)
    for row in range(len(ids)):
        slot = ids[row] & mask
        while numbers[slot] >= 0 and slots[slot] != ids[row]:
            slot = (slot + np.uint64(1)) & mask
        if numbers[slot] < 0:
            slots[slot] = ids[row]
            numbers[slot] = count
            count += 1
        codes[row] = numbers[slot]
    return count


def numbered(ids: Array) -> tuple[Array, int]:
    """Return a number from 0 for each id, the same for equal ones, and how many are used."""
    size = 2 << len(ids).bit_length()
    codes = np.empty(len(ids), np.uint32)
    slots = np.empty(size, np.uint64)
    numbers = np.full(size, -1, np.int32)
    return codes, _number_ids(mix_array(ids), slots, numbers, codes)


def without_bin_means(values: Array, bins: Array) -> Array:
    """Return (outputs, rows) values less the mean of the rows that share their bin."""
    sizes = np.maximum(np.bincount(bins), 1)
    means = np.array([np.bincount(bins, output) / sizes for output in values])
    return np.asarray(values - means.take(bins, axis=1))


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
    return bool(gain > SURE * math.sqrt(max(variance, 0)))


def adds_to(cells: Array, others: Array, targets: Array) -> bool:
    """Tell whether the rows' cells say more of the targets than their `others` do."""
    return _cells_matter(cells, without_bin_means(targets, others.astype(np.intp)))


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


def are_unordered(values: Array, targets: Array, doubt: float = _LIKELY) -> bool:
    """Tell whether whole numbers matter each for itself, and say nothing of their neighbours.

    Neighbours may be alike by up to `doubt` standard errors.
    """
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
    return correlation < doubt * error and correlation + _LIKELY * error < _MOST_CORRELATION
