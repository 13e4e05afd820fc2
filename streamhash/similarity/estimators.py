"""Resemblance from codes: Theorem 1 of Li and König (2010), with its estimator and variance.

`r1` and `r2` are the sets' sizes as shares of the dimension. Their default, 0, is the sparse limit.
It is exact for the `fast` scheme, whose codes are mixed before they are cut to b bits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import whole_number
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.hashing.matching import Numbers, estimate
from streamhash.hashing.packing import MAX_B


class Constants(NamedTuple):
    a1: Numbers
    a2: Numbers
    c1: Numbers
    c2: Numbers


def _share(name: str, value: ArrayLike) -> Array:
    share = np.asarray(value, np.float64)
    if not ((share >= 0) & (share <= 1)).all():
        raise UsageError(f"{name} must lie between 0 and 1")
    return share


def _a(r: Array, b: int) -> Array:
    """`r (1-r)^(2^b - 1) / (1 - (1-r)^(2^b))`, without its cancellation at small r."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_rest = np.log1p(-r)
        exact = r / -np.expm1(2**b * log_rest) * np.exp((2**b - 1) * log_rest)
    return np.where(r > 0, exact, 2.0**-b)[()]


def collision_constants(b: int, r1: ArrayLike = 0.0, r2: ArrayLike = 0.0) -> Constants:
    """Compute the constants of Theorem 1.

    Parameters
    ----------
    b : int
        The bits of a code.
    r1, r2 : array-like, default=0
        The sizes of the two sets as shares of the dimension. The default is the sparse limit.

    Returns
    -------
    a1, a2, c1, c2 : float or ndarray
        The theorem's A1, A2, C1 and C2.

    Raises
    ------
    ValueError
        If an argument is out of range.
    """
    b = whole_number("b", b, 1, MAX_B)
    first, second = _share("r1", r1), _share("r2", r2)
    a1 = _a(first, b)
    a2 = _a(second, b)
    total = first + second
    weight = np.divide(first, total, out=np.full_like(total, 0.5), where=total > 0)
    return Constants(a1, a2, a1 * (1 - weight) + a2 * weight, a1 * weight + a2 * (1 - weight))


def collision_probability(
    resemblance: ArrayLike, b: int, r1: ArrayLike = 0.0, r2: ArrayLike = 0.0
) -> Numbers:
    """Compute the chance that two sets have the same code in one slot.

    Parameters
    ----------
    resemblance : array-like
        The sets' Jaccard resemblance.
    b : int
        The bits of a code.
    r1, r2 : array-like, default=0
        The sizes of the two sets as shares of the dimension. The default is the sparse limit.

    Returns
    -------
    float or ndarray
        The probability.

    Raises
    ------
    ValueError
        If an argument is out of range.
    """
    _, _, c1, c2 = collision_constants(b, r1, r2)
    return c1 + (1 - c2) * _share("resemblance", resemblance)


def resemblance_variance(
    resemblance: ArrayLike, k: int, b: int, r1: ArrayLike = 0.0, r2: ArrayLike = 0.0
) -> Numbers:
    """Compute the variance of the estimate of a resemblance.

    Parameters
    ----------
    resemblance : array-like
        The sets' true Jaccard resemblance.
    k, b : int
        The number of independent codes, and the bits of each.
    r1, r2 : array-like, default=0
        The sizes of the two sets as shares of the dimension. The default is the sparse limit.

    Returns
    -------
    float or ndarray
        The variance.

    Raises
    ------
    ValueError
        If an argument is out of range.
    """
    chance = collision_probability(resemblance, b, r1, r2)
    return (
        chance
        * (1 - chance)
        / (whole_number("k", k, 1) * (1 - collision_constants(b, r1, r2).c2) ** 2)
    )


def from_matches(
    matches: ArrayLike, k: int, b: int, r1: ArrayLike = 0.0, r2: ArrayLike = 0.0
) -> Array:
    """The estimate when `matches` of k codes agree."""
    _, _, c1, c2 = collision_constants(b, r1, r2)
    return np.asarray((np.asarray(matches) / k - c1) / (1 - c2))


def resemblance(
    codes1: ArrayLike, codes2: ArrayLike, b: int, r1: ArrayLike = 0.0, r2: ArrayLike = 0.0
) -> Numbers:
    """Estimate the Jaccard resemblance of rows from their codes.

    An empty row resembles nothing. It is known by codes that are all 0, in at least 32 bits.

    Parameters
    ----------
    codes1, codes2 : array-like of shape (..., k)
        The codes. The leading axes are broadcast.
    b : int
        How many of each code's lowest bits to compare.
    r1, r2 : array-like, default=0
        The sizes of the two sets as shares of the dimension. The default is the sparse limit.

    Returns
    -------
    float or ndarray
        The estimate. It is unbiased, so it can fall a little below 0.

    Raises
    ------
    ValueError
        If the codes are not whole numbers or differ in k, or an argument is out of range.

    Examples
    --------
    >>> first, second = sh.MinHasher(k=1000).hash([range(100), range(40)])
    >>> round(float(sh.resemblance(first, second, b=8)), 1)
    0.4
    """
    _, _, c1, c2 = collision_constants(b, r1, r2)
    return estimate(codes1, codes2, b, c1, c2)
