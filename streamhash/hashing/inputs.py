"""Rows as callers hold them, turned into arrays."""

import operator
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Protocol, SupportsFloat, SupportsIndex, TypeAlias, TypeGuard

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.hashing.tokens import features_of, token_id
from streamhash.rows import Batch, Targets, make_sets, offsets, sum_repeats, unsorted_rows

_ROWS_SAMPLED = 1000
_MANY_REPEATS = 0.3


class SparseMatrix(Protocol):
    """Any of SciPy's sparse matrices and arrays."""

    def tocsr(self) -> Any: ...


Rows: TypeAlias = SparseMatrix | Batch | Iterable[Iterable[SupportsIndex | str | bytes]]
"""A sparse matrix, a batch from `read_libsvm`, or an iterable of collections of ids or tokens."""
GivenLabels: TypeAlias = Iterable[SupportsFloat | Iterable[SupportsFloat]]
"""For each row a number (NaN for none) or a collection of numbers."""


def is_sparse(rows: object) -> TypeGuard[SparseMatrix]:
    return hasattr(rows, "tocsr")  # spares the import of SciPy


def canonical_csr(matrix: Any) -> Any:
    """The matrix in CSR form without repeated or zero entries. The caller's is left as it is."""
    if matrix.ndim != 2:
        raise UsageError(f"a sparse matrix must have two dimensions, not {matrix.ndim}")
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format or not matrix.data.all():
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    if not (finite := np.isfinite(matrix.data)).all():
        row = np.searchsorted(matrix.indptr, finite.argmin(), "right") - 1
        raise UsageError(f"row {row} has a value that is not finite")
    return matrix


def _row_ids(number: int, row: Any) -> tuple[Array, bool]:
    """Return a row's ids, and whether it was given as numbers alone."""
    if (
        isinstance(row, np.ndarray)
        and row.ndim == 1
        and row.dtype.kind in "iu"
        and row.min(initial=0) >= 0
    ):
        return row.astype(np.uint64, copy=False), True
    try:
        if isinstance(row, str | bytes):
            raise TypeError("it is one string; split texts first")
        row = list(row) if isinstance(row, Iterator) else row
        with suppress(TypeError):
            return np.fromiter(map(operator.index, row), np.uint64), True
        return np.fromiter(map(operator.index, map(token_id, row)), np.uint64), False
    except (TypeError, OverflowError) as error:
        raise UsageError(
            f"row {number} must be a collection of strings, or of whole numbers from 0 to "
            f"2**64 - 1 ({error}); a dense matrix of values must be made sparse first"
        ) from error


def _row_values(number: int, values: list[Any]) -> Array:
    try:
        array = np.array(values, np.float64).reshape(len(values))
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"row {number} has a value that is not a number ({error})") from error
    if not np.isfinite(array).all():
        raise UsageError(f"row {number} has a value that is not finite")
    return array


def _warn_if_matrix(rows: list[Array], is_array: bool) -> None:
    """Warn if rows of equal length look like a matrix of values, and not like sets of ids."""
    table = np.sort(rows[:_ROWS_SAMPLED], axis=1)
    repeats = np.count_nonzero(table[:, 1:] == table[:, :-1])
    if repeats >= _MANY_REPEATS * table.size or (is_array and table.size > 2 and table.max() <= 1):
        warn(
            "each row is read as a set of ids, but these rows are full of repeats, like a matrix "
            "of values; pass a matrix as scipy.sparse.csr_matrix(X), and ids as sets"
        )


def as_arrays(rows: Rows, with_values: bool = False) -> tuple[Array, Array, Array | None]:
    """`indptr`, `ids` and `values`, with each row's ids ascending and distinct.

    Matrices and mappings have values. In any other collection an id counts once.
    """
    if isinstance(rows, Batch):
        return rows.indptr, rows.ids, rows.values if with_values else None
    if is_sparse(rows):
        matrix = canonical_csr(rows)
        data = matrix.data.astype(np.float64) if with_values else None
        return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint64), data
    if not isinstance(rows, Iterable) or isinstance(rows, str | bytes):
        raise UsageError(
            "rows must be a sparse matrix or an iterable of id collections, "
            f"not {type(rows).__name__}"
        )
    members, row_values, plain = [], [], []
    for number, row in enumerate(rows):
        if isinstance(row, Mapping):
            features = list(features_of(row))
            ids = _row_ids(number, [t for t, _ in features])[0]
            values = [value for _, value in features]
        else:
            ids, all_numbers = _row_ids(number, row)
            plain += [ids] if all_numbers else []
            ids = np.unique(ids) if with_values else ids
            values = [1] * len(ids) if with_values else []
        members.append(ids)
        if with_values:
            row_values.append(_row_values(number, values))
    if len(plain) == len(members) and len({len(row) for row in plain}) == 1 and len(plain[0]):
        _warn_if_matrix(plain, isinstance(rows, np.ndarray))
    indptr = offsets([len(row) for row in members])
    ids = np.concatenate([np.empty(0, np.uint64), *members])
    if with_values:
        return sum_repeats(indptr, ids, np.concatenate([np.empty(0), *row_values]))
    if unsorted_rows(indptr, ids).any():
        indptr, ids = make_sets(indptr, ids)
    return indptr, ids, None


def as_targets(labels: GivenLabels, rows: int | None = None) -> Targets:
    try:
        entries: Any = labels if isinstance(labels, np.ndarray) else list(labels)
        if isinstance(entries, np.ndarray) and entries.ndim != 1:
            raise ValueError(f"they have shape {entries.shape}")
        if any(isinstance(entry, str | bytes) for entry in entries[:1]):
            raise ValueError("they are strings")
        if (isinstance(entries, list) or entries.dtype == object) and any(
            isinstance(entry, Iterable) for entry in entries
        ):
            targets = Targets.from_label_sets(
                [list(entry) if isinstance(entry, Iterable) else [entry] for entry in entries]
            )
        else:
            targets = Targets(np.array(entries, np.float64))
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"labels must be a number, or a collection of numbers, for each row: {error}"
        ) from error
    if rows not in (None, len(targets.labels)):
        raise UsageError(f"there are {rows:,} rows but {len(targets.labels):,} labels")
    if not np.isfinite(targets.memberships()[1]).all():
        raise UsageError("a label is not finite")
    return targets
