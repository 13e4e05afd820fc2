"""The sketches that the paper compares with: VW, Count-Min and random projections.

They estimate inner products of real-valued rows. `transform` takes a batch from `read_libsvm`, a
sparse matrix or id collections; rows without values count as ones. What an id is sent to is worked
out from the id and the seed, so batches are independent and no D x k matrix is stored.
"""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from streamhash._support.checks import positive_number, seed_value, whole_number
from streamhash._support.jit import Array, Word, inline, kernel
from streamhash._support.mixing import GOLDEN, Stream, mix, mix_array, parameters
from streamhash.errors import UsageError
from streamhash.hashing.inputs import Rows, SparseMatrix, as_arrays, canonical_csr, is_sparse
from streamhash.hashing.matching import Numbers
from streamhash.rows import Batch

__all__ = ["VW", "CountMin", "RandomProjection"]

Sketch: TypeAlias = SparseMatrix | ArrayLike

_MAX_K = 2**31 - 1


def _valued(rows: Rows) -> tuple[Array, Array, Array]:
    indptr, ids, values = as_arrays(rows, isinstance(rows, Batch) or is_sparse(rows))
    return indptr, ids, np.ones(len(ids)) if values is None else values


def _inner(first: Any, second: Any) -> Numbers:
    if sparse.issparse(first):
        return np.asarray(first.multiply(second).sum(axis=-1)).reshape(-1)
    inner: Numbers = (np.asarray(first, np.float64) * second).sum(axis=-1)
    return inner


def _moments(u1: ArrayLike, u2: ArrayLike) -> tuple[Numbers, Numbers]:
    """The two sums in every variance: `|u1|^2 |u2|^2 + <u1, u2>^2`, and that of `u1^2 u2^2`."""
    products = np.multiply(u1, u2, dtype=np.float64)
    return _inner(u1, u1) * _inner(u2, u2) + _inner(u1, u2) ** 2, _inner(products, products)


def _check(k: int, seed: int, s: float | None) -> None:
    whole_number("k", k, 1, _MAX_K)
    seed_value(seed)
    if s is not None and positive_number("s", s) < 1:
        raise UsageError(f"s must be at least 1, not {s!r}")


def _sparse_entries(words: Word, s: float) -> Word:
    """From bits 0 to 31: `sqrt(s)` or its negative with chance 1/(2s) each, and otherwise 0."""
    kept = ((words >> 1) & np.uint64(2**31 - 1)) < 2**31 / s
    return kept * (1.0 - 2.0 * (words & np.uint64(1))) * math.sqrt(s)


_sparse_entry = inline(_sparse_entries)


def _bucket_sums(rows: Rows, k: int, seed: int, s: float | None) -> sparse.csr_matrix:
    indptr, ids, values = _valued(rows)
    words = mix_array(ids + parameters(seed, Stream.BASELINES, 1))
    entries = values.copy() if s is None else values * _sparse_entries(words, s)
    buckets = ((words >> 32) * np.uint64(k) >> 32).astype(np.int64)
    return canonical_csr(sparse.csr_matrix((entries, buckets, indptr.copy()), (len(indptr) - 1, k)))


@dataclass(frozen=True)
class VW:
    """Signed feature hashing (Weinberger et al., 2009).

    Parameters
    ----------
    k : int
        The number of bins.
    s : float, default=1
        The sparsity of the signs: one id in `s` counts. At 1 they are the usual signs.
    seed : int, default=0
        Picks the hash function.

    Raises
    ------
    ValueError
        If an argument is out of range.
    """

    k: int
    s: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        _check(self.k, self.seed, self.s)

    def transform(self, rows: Rows) -> sparse.csr_matrix:
        """Sketch some rows.

        Parameters
        ----------
        rows : sparse matrix, Batch or iterable of collections
            The rows. Those without values count as ones.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (rows, k)
            The sketches.

        Raises
        ------
        ValueError
            If the rows are of none of these kinds, or have a value that is not finite.
        """
        return _bucket_sums(rows, self.k, self.seed, self.s)

    def estimate(self, sketch1: Sketch, sketch2: Sketch) -> Numbers:
        """Estimate the inner products of rows from their sketches, without bias.

        Parameters
        ----------
        sketch1, sketch2 : array-like or sparse matrix
            Sketches from `transform`, of the same shape.

        Returns
        -------
        float or ndarray
            An estimate for each pair of rows.
        """
        return _inner(sketch1, sketch2)

    def variance(self, u1: ArrayLike, u2: ArrayLike) -> Numbers:
        """Compute the variance of the estimate of an inner product.

        Parameters
        ----------
        u1, u2 : array-like
            Two dense vectors, or arrays of them along the last axis.

        Returns
        -------
        float or ndarray
            One value for each pair of vectors.
        """
        spread, shared = _moments(u1, u2)
        return (self.s - 1) * shared + (spread - 2 * shared) / self.k


@dataclass(frozen=True)
class CountMin:
    """One row of a Count-Min sketch (Cormode and Muthukrishnan, 2005): VW without the signs.

    Parameters
    ----------
    k : int
        The number of bins.
    seed : int, default=0
        Picks the hash function.

    Raises
    ------
    ValueError
        If an argument is out of range.
    """

    k: int
    seed: int = 0

    def __post_init__(self) -> None:
        _check(self.k, self.seed, None)

    def transform(self, rows: Rows) -> sparse.csr_matrix:
        """Sketch some rows.

        Parameters
        ----------
        rows : sparse matrix, Batch or iterable of collections
            The rows. Those without values count as ones.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (rows, k)
            The sketches.

        Raises
        ------
        ValueError
            If the rows are of none of these kinds, or have a value that is not finite.
        """
        return _bucket_sums(rows, self.k, self.seed, None)

    def estimate(self, sketch1: Sketch, sketch2: Sketch) -> Numbers:
        """Estimate the inner products of rows from their sketches, with a `bias`.

        Parameters
        ----------
        sketch1, sketch2 : array-like or sparse matrix
            Sketches from `transform`, of the same shape.

        Returns
        -------
        float or ndarray
            An estimate for each pair of rows.
        """
        return _inner(sketch1, sketch2)

    def bias(self, u1: ArrayLike, u2: ArrayLike) -> Numbers:
        """Compute by how much the estimate of an inner product is too large on average.

        Parameters
        ----------
        u1, u2 : array-like
            Two dense vectors, or arrays of them along the last axis.

        Returns
        -------
        float or ndarray
            One value for each pair of vectors.
        """
        all_pairs: Numbers = np.sum(u1, axis=-1) * np.sum(u2, axis=-1)
        return (all_pairs - _inner(u1, u2)) / self.k

    def variance(self, u1: ArrayLike, u2: ArrayLike) -> Numbers:
        """Compute the variance of the estimate of an inner product.

        Parameters
        ----------
        u1, u2 : array-like
            Two dense vectors, or arrays of them along the last axis.

        Returns
        -------
        float or ndarray
            One value for each pair of vectors.
        """
        spread, shared = _moments(u1, u2)
        return (1 - 1 / self.k) * (spread - 2 * shared) / self.k


@inline
def _normal_entry(word: Word) -> float:
    """Box and Muller's transform of the two halves of a word."""
    radius = math.sqrt(-2 * math.log(((word >> 32) + 0.5) / 2**32))
    return radius * math.cos(2 * math.pi / 2**32 * (word & np.uint64(2**32 - 1)))


@kernel
def _project(indptr: Array, starts: Array, values: Array, s: float, sketches: Array) -> None:
    for row in range(len(sketches)):
        sketch = sketches[row]
        for i in range(indptr[row], indptr[row + 1]):
            start, value = starts[i], values[i]
            if s:
                for j in range(len(sketch)):
                    sketch[j] += value * _sparse_entry(mix(start + np.uint64(j) * GOLDEN), s)
            else:
                for j in range(len(sketch)):
                    sketch[j] += value * _normal_entry(mix(start + np.uint64(j) * GOLDEN))


@dataclass(frozen=True)
class RandomProjection:
    """Random projections, either normal or sparse (Li, Hastie and Church, 2006).

    Parameters
    ----------
    k : int
        The number of projections.
    s : float, optional
        Make one entry in `s` non-zero. By default the entries are normal.
    seed : int, default=0
        Picks the projections.

    Raises
    ------
    ValueError
        If an argument is out of range.
    """

    k: int
    s: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        _check(self.k, self.seed, self.s)

    def transform(self, rows: Rows) -> Array:
        """Sketch some rows.

        Parameters
        ----------
        rows : sparse matrix, Batch or iterable of collections
            The rows. Those without values count as ones.

        Returns
        -------
        ndarray of shape (rows, k)
            The sketches.

        Raises
        ------
        ValueError
            If the rows are of none of these kinds, or have a value that is not finite.
        """
        indptr, ids, values = _valued(rows)
        sketches = np.zeros((len(indptr) - 1, self.k))
        starts = mix_array(ids + parameters(self.seed, Stream.BASELINES, 1))
        _project(indptr, starts, values, float(self.s or 0), sketches)
        return sketches

    def estimate(self, sketch1: Sketch, sketch2: Sketch) -> Numbers:
        """Estimate the inner products of rows from their sketches, without bias.

        Parameters
        ----------
        sketch1, sketch2 : array-like or sparse matrix
            Sketches from `transform`, of the same shape.

        Returns
        -------
        float or ndarray
            An estimate for each pair of rows.
        """
        return _inner(sketch1, sketch2) / self.k

    def variance(self, u1: ArrayLike, u2: ArrayLike) -> Numbers:
        """Compute the variance of the estimate of an inner product.

        Parameters
        ----------
        u1, u2 : array-like
            Two dense vectors, or arrays of them along the last axis.

        Returns
        -------
        float or ndarray
            One value for each pair of vectors.
        """
        spread, shared = _moments(u1, u2)
        return (spread + ((self.s or 3) - 3) * shared) / self.k
