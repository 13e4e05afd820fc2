"""Applying a MinHasher to rows on the CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from streamhash._support.checks import whole_number
from streamhash._support.jit import Array
from streamhash._support.threads import Stop, identity
from streamhash.errors import UsageError
from streamhash.hashing import interactions
from streamhash.hashing.entries import Entries
from streamhash.hashing.inputs import GivenLabels, Rows, as_arrays, as_targets
from streamhash.hashing.packing import code_type, pack
from streamhash.hashing.scaling import Scaler
from streamhash.hashing.schemes import SCHEMES, scheme_of
from streamhash.hashing.schemes.scheme import HasherSettings
from streamhash.rows import Batch, RowArrays, Targets, offsets

Codes: TypeAlias = Array | Entries
"""A (rows, k) array, or packed a (rows, bytes) one. A sparse scheme's are `Entries` either way."""

MAX_FEATURES = 100_000_000
_INTERACTION_UNIVERSE = 2**30
_NO_VALUES = np.empty(0)
_PIECE_IDS = 1 << 16
_BATCH_CODES = 2 << 20
_COSTLY_ROWS = 512  # that are much work for little text, and the threads must share it


class Encoder(Protocol):
    """One thread's hashing, on some device."""

    def submit(self, batch: Batch) -> tuple[Callable[[], Codes], Array]:
        """Start on some rows. Returns a call that waits for their packed codes, and their sizes."""


def batch_rows(hasher: HasherSettings) -> int:
    """The most rows that an encoder is given at once."""
    most = (
        _COSTLY_ROWS if hasher.interactions or scheme_of(hasher).is_costly else _BATCH_CODES // 64
    )
    if scheme_of(hasher).is_sparse and not hasher.interactions:  # no more entries than ids
        return most
    return min(max(_BATCH_CODES // hasher.k, 1), most)


def wants_values(hasher: HasherSettings) -> bool:
    """Tell whether the codes depend on the rows' values. With interactions they never do."""
    return scheme_of(hasher).uses_values and not hasher.interactions


def universe(hasher: HasherSettings) -> int:
    """The paper's D, with room for the interactions. 0 for a scheme that has none."""
    if not scheme_of(hasher).needs_dimension:
        return 0
    return max(hasher.dimension or 0, _INTERACTION_UNIVERSE if hasher.interactions else 0)


@functools.lru_cache(maxsize=2)  # a table of permutations may take 1 GiB
def scheme_tables(scheme: str, k: int, seed: int, universe: int) -> Any:
    return SCHEMES[scheme].make_tables(k, seed, universe)


def grouped(hasher: HasherSettings, indptr: Array, ids: Array) -> interactions.Grouped:
    return interactions.group(indptr, ids, hasher.seed, hasher.interactions == "triples")


def rejected_rows(
    hasher: HasherSettings, max_features: int, indptr: Array, ids: Array
) -> dict[int, str]:
    """Return the rows that the hasher cannot take, each with the cause."""
    refused = {}
    if hasher.interactions:
        sizes = grouped(hasher, indptr, ids).sizes
        for row in np.flatnonzero(sizes > max_features).tolist():
            refused[row] = (
                f"its {indptr[row + 1] - indptr[row]:,} features would expand to {sizes[row]:,}, "
                f"past the limit of {max_features:,}; raise max_features (--max-features)"
            )
    if hasher.dimension is not None:
        rows = np.flatnonzero(np.diff(indptr))
        largest = ids[indptr[rows + 1] - 1]
        outside = largest > np.uint64(hasher.dimension - 1)
        for row, feature in zip(rows[outside].tolist(), largest[outside].tolist(), strict=True):
            refused[row] = (
                f"id {feature} is outside dimension {hasher.dimension}, "
                "which must be above every id"
            )
    return refused


def as_batch(
    hasher: HasherSettings,
    rows: Rows,
    labels: GivenLabels | None = None,
    max_features: int = MAX_FEATURES,
    first_row: int = 0,
) -> Batch:
    """Turn a caller's rows and labels into a batch, or raise if the hasher cannot take one."""
    indptr, ids, values = as_arrays(rows, wants_values(hasher))
    if refused := rejected_rows(hasher, whole_number("max_features", max_features, 1), indptr, ids):
        raise UsageError(f"row {first_row + min(refused)}: {refused[min(refused)]}")
    if labels is not None:
        return Batch(indptr, ids, values, as_targets(labels, len(indptr) - 1))
    targets = rows.targets if isinstance(rows, Batch) else Targets(np.full(len(indptr) - 1, np.nan))
    return Batch(indptr, ids, values, targets)


class CpuEncoder:
    def __init__(self, hasher: HasherSettings, stop: Stop | None = None) -> None:
        scheme = scheme_of(hasher)
        tables = scheme_tables(hasher.scheme, hasher.k, hasher.seed, universe(hasher))
        self._hash_rows = functools.partial(scheme.hash_rows, tables, scheme.make_workspace(tables))
        self._hasher = hasher
        self._stop = stop or Stop()
        self._scaler = Scaler(hasher.scaling) if hasher.scaling else None

    def _empty_codes(self, sizes: Array) -> Codes:
        hasher = self._hasher
        if not scheme_of(hasher).is_sparse:
            return np.empty((len(sizes), hasher.k), code_type(hasher.b))
        most = np.minimum(sizes, hasher.k).sum()
        return Entries(np.zeros(len(sizes) + 1, np.int64), np.empty(most, np.uint32))

    def encode(self, batch: Batch) -> tuple[Codes, Array]:
        """The codes and the sizes of rows that `rejected_rows` has passed."""
        hasher = self._hasher
        batch = self._scaler.apply(batch) if self._scaler else batch
        if hasher.interactions:
            rows = grouped(hasher, batch.indptr, batch.ids)
            sizes = rows.sizes
            codes = self._empty_codes(rows.sizes)
            piece_ids = max(_PIECE_IDS, 16 * hasher.k)  # enough to fill every slot in one round
            for first, begun, indptr, ids in interactions.expand(rows, universe(hasher), piece_ids):
                self._stop.check()
                piece = RowArrays(indptr, ids, _NO_VALUES)
                self._hash_rows(piece, hasher.b, begun, _from_row(codes, first))
        else:
            sizes = batch.indptr[1:] - batch.indptr[:-1]
            codes, values = self._empty_codes(sizes), batch.values
            whole = RowArrays(batch.indptr, batch.ids, _NO_VALUES if values is None else values)
            self._hash_rows(whole, hasher.b, False, codes)
        if isinstance(codes, Entries):
            codes = Entries(codes.indptr, codes.entries[: codes.indptr[-1]])
        return codes, sizes

    def submit(self, batch: Batch) -> tuple[Callable[[], Codes], Array]:
        codes, sizes = self.encode(batch)
        packed = codes if isinstance(codes, Entries) else pack(codes, self._hasher.b)
        return functools.partial(identity, packed), sizes


def joined_codes(parts: Sequence[Any]) -> Codes:
    if not isinstance(parts[0], Entries):
        return np.concatenate(parts)
    lengths = np.concatenate([np.diff(part.indptr) for part in parts])
    return Entries(offsets(lengths), np.concatenate([part.entries for part in parts]))


def _from_row(codes: Codes, first: int) -> Codes:
    if isinstance(codes, Entries):
        return Entries(codes.indptr[first:], codes.entries)
    return codes[first:]


def encode_rows(
    hasher: HasherSettings, rows: Rows, max_features: int = MAX_FEATURES
) -> tuple[Codes, Array]:
    return CpuEncoder(hasher).encode(as_batch(hasher, rows, max_features=max_features))


def lone_entries(hasher: HasherSettings, ids: Array) -> Entries:
    """Hash each id by itself, as a row of one entry. The scheme must be a sparse one."""
    rows = Batch(np.arange(len(ids) + 1), np.ascontiguousarray(ids), None, Targets(np.empty(0)))
    entries = CpuEncoder(hasher).encode(rows)[0]
    assert isinstance(entries, Entries)
    return entries
