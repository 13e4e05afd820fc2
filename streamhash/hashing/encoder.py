"""Applying a MinHasher to rows on the CPU."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from streamhash._support.checks import whole_number
from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.errors import UsageError
from streamhash.hashing import interactions
from streamhash.hashing.inputs import GivenLabels, Rows, as_sets, as_targets
from streamhash.hashing.packing import code_type, pack
from streamhash.hashing.schemes import SCHEMES, scheme_of
from streamhash.hashing.schemes.scheme import Recipe
from streamhash.rows import Batch

MAX_FEATURES = 100_000_000
_INTERACTION_UNIVERSE = 2**30
_PIECE_IDS = 1 << 16
_BATCH_CODES = 2 << 20
_INTERACTION_ROWS = 512  # they are much work for little text, and the threads must share it


class Encoder(Protocol):
    """One thread's hashing, on some device."""

    def submit(self, indptr: Array, ids: Array) -> tuple[Callable[[], Array], Array]:
        """Start on some sets. Returns a call that waits for their packed codes, and their sizes."""


def batch_rows(hasher: Recipe) -> int:
    """The most rows that an encoder is given at once."""
    most = _INTERACTION_ROWS if hasher.interactions else _BATCH_CODES // 64
    return min(max(_BATCH_CODES // hasher.k, 1), most)


def universe(hasher: Recipe) -> int:
    """The paper's D, with room for the interactions. 0 for a scheme that has none."""
    if not scheme_of(hasher).needs_dimension:
        return 0
    return max(hasher.dimension or 0, _INTERACTION_UNIVERSE if hasher.interactions else 0)


@functools.lru_cache(maxsize=2)  # a table of permutations may take 1 GiB
def scheme_tables(scheme: str, k: int, seed: int, universe: int) -> Any:
    return SCHEMES[scheme].make_tables(k, seed, universe)


def grouped(hasher: Recipe, indptr: Array, ids: Array) -> interactions.Grouped:
    return interactions.group(indptr, ids, hasher.seed, hasher.interactions == "triples")


def refusals(hasher: Recipe, max_features: int, indptr: Array, ids: Array) -> dict[int, str]:
    """The rows that the hasher cannot take, and why."""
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
    hasher: Recipe,
    rows: Rows,
    labels: GivenLabels | None = None,
    max_features: int = MAX_FEATURES,
    first_row: int = 0,
) -> Batch:
    """A caller's rows and labels, if the hasher can take them all."""
    indptr, ids = as_sets(rows)
    if refused := refusals(hasher, whole_number("max_features", max_features, 1), indptr, ids):
        raise UsageError(f"row {first_row + min(refused)}: {refused[min(refused)]}")
    if isinstance(rows, Batch) and labels is None:
        return rows
    return Batch(indptr, ids, None, as_targets(labels, len(indptr) - 1))


class CpuEncoder:
    def __init__(self, hasher: Recipe, stop: Stop | None = None) -> None:
        scheme = scheme_of(hasher)
        tables = scheme_tables(hasher.scheme, hasher.k, hasher.seed, universe(hasher))
        self._hash_rows = functools.partial(scheme.hash_rows, tables, scheme.make_workspace(tables))
        self._hasher, self._stop = hasher, stop or Stop()

    def encode(self, indptr: Array, ids: Array) -> tuple[Array, Array]:
        """The codes and the sizes of sets that `refusals` has passed."""
        hasher = self._hasher
        codes = np.empty((len(indptr) - 1, hasher.k), code_type(hasher.b))
        if not hasher.interactions:
            self._hash_rows(indptr, ids, hasher.b, False, codes)
            return codes, indptr[1:] - indptr[:-1]
        rows = grouped(hasher, indptr, ids)
        piece_ids = max(_PIECE_IDS, 16 * hasher.k)  # enough to fill every slot in one round
        for first, begun, piece_indptr, piece in interactions.expand(
            rows, universe(hasher), piece_ids
        ):
            self._stop.check()
            self._hash_rows(piece_indptr, piece, hasher.b, begun, codes[first:])
        return codes, rows.sizes

    def submit(self, indptr: Array, ids: Array) -> tuple[Callable[[], Array], Array]:
        codes, sizes = self.encode(indptr, ids)
        packed = pack(codes, self._hasher.b)
        return lambda: packed, sizes


def encode_rows(
    hasher: Recipe, rows: Rows, max_features: int = MAX_FEATURES
) -> tuple[Array, Array]:
    batch = as_batch(hasher, rows, max_features=max_features)
    return CpuEncoder(hasher).encode(batch.indptr, batch.ids)
