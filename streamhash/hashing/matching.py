"""Resemblance from the share of two rows' codes that agree."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhash._support.checks import whole_number
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.hashing.entries import EMPTY_BIN
from streamhash.hashing.packing import MAX_B

Numbers: TypeAlias = float | NDArray[np.float64]
"""One number, or an array of them where the arguments were arrays."""

_TELLING_BITS = 32  # from here on, a row that is not empty is never seen to have only zero codes


def _checked(codes1: ArrayLike, codes2: ArrayLike) -> tuple[Array, Array]:
    first, second = np.asarray(codes1), np.asarray(codes2)
    if first.dtype.kind not in "iu" or second.dtype.kind not in "iu":
        raise UsageError("codes must be arrays of whole numbers")
    if first.shape[-1:] != second.shape[-1:] or first.shape[-1:] in ((), (0,)):
        raise UsageError(f"codes of shapes {first.shape} and {second.shape} do not have the same k")
    return first, second


def _bin_estimate(first: Array, second: Array, b: int) -> Numbers:
    """Matches, less those expected by chance, over the bins that either row fills."""
    both = (first != EMPTY_BIN) & (second != EMPTY_BIN)
    either = ((first != EMPTY_BIN) | (second != EMPTY_BIN)).sum(axis=-1)
    mask, chance = np.uint16((1 << b) - 1), 2.0**-b
    matches = (both & ((first.astype(np.uint16) ^ second.astype(np.uint16)) & mask == 0)).sum(
        axis=-1
    )
    estimates: Numbers = (
        (matches - chance * both.sum(axis=-1)) / (1 - chance) / np.maximum(either, 1)
    )
    return estimates


def estimate(codes1: ArrayLike, codes2: ArrayLike, b: int, c1: Numbers, c2: Numbers) -> Numbers:
    """Theorem 1's estimator along the last axis. In the sparse limit C1 and C2 are `2**-b`.

    Codes with empty bins get the sparse scheme's estimator, which is the same where there is none.
    """
    first, second = _checked(codes1, codes2)
    b = whole_number("b", b, 1, MAX_B)
    if any(codes.dtype.itemsize > 2 and (codes == EMPTY_BIN).any() for codes in (first, second)):
        return _bin_estimate(first, second, b)
    k, mask = first.shape[-1], np.uint16((1 << b) - 1)
    first, second = first.astype(np.uint16) & mask, second.astype(np.uint16) & mask
    estimates: Array = ((first == second).sum(axis=-1) / k - c1) / (1 - c2)
    if k * b >= _TELLING_BITS:
        estimates = np.where(first.any(axis=-1) & second.any(axis=-1), estimates, 0.0)
    return estimates[()]
