"""The MinHasher: all that a row's codes depend on, besides the row."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamhash._support.checks import one_of, seed_value, whole_number
from streamhash._support.jit import Array
from streamhash._support.moved import old_names_of
from streamhash.errors import UsageError
from streamhash.hashing.encoder import MAX_FEATURES, encode_rows
from streamhash.hashing.entries import Entries
from streamhash.hashing.inputs import Rows, as_arrays
from streamhash.hashing.matching import Numbers, estimate
from streamhash.hashing.packing import MAX_B
from streamhash.hashing.scaling import Scaling, checked_scaling, learn_scaling
from streamhash.hashing.schemes import SCHEMES

MAX_K = 65_536

__getattr__ = old_names_of(__name__)


@dataclass(frozen=True, init=False)
class MinHasher:
    """Turns a row into `k` codes of `b` bits. Equal hashers give equal codes for ever.

    Parameters
    ----------
    k : int, optional
        The number of codes, up to 65,536. The default is 500, or 4,096 for the sparse scheme.
    b : int, optional
        The bits of each code, up to 16. The default is 8, or up to 12 for the sparse scheme.
    seed : int, default=0
        Picks the hash functions.
    scheme : str, default="fast"
        "fast" hashes a row as a set. "sparse" keeps only the bins that a row fills, with their
        values, and "direct" keeps every id in them. "weighted" samples in proportion to the
        values. "universal" and "permutation" are the paper's own, and need a `dimension`.
    dimension : int, optional
        A number above every id.
    interactions : {"pairs", "triples"}, optional
        Add all pairs of a row's features, or those and one in 30 of their triples.
    scaling : tuple, optional
        An (id, centre, unit) for each column, for the weighted scheme: see `standardized`.

    Raises
    ------
    ValueError
        If a setting is out of range, or does not suit the scheme.

    Examples
    --------
    >>> hasher = sh.MinHasher(k=1000, b=8)
    >>> first, second = hasher.hash([{1, 2, 3}, {2, 3, 4}])
    >>> round(float(hasher.resemblance(first, second)), 1)
    0.5
    """

    k: int = 500
    b: int = 8
    seed: int = 0
    scheme: str = "fast"
    dimension: int | None = None
    interactions: str | None = None
    scaling: Scaling | None = field(default=None, repr=False)

    def __init__(
        self,
        k: int | None = None,
        b: int | None = None,
        seed: int = 0,
        scheme: str = "fast",
        dimension: int | None = None,
        interactions: str | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        rules = SCHEMES[one_of("scheme", scheme, SCHEMES)]
        # The checks return plain ints, so that NumPy's compare, print and serialise the same.
        k = whole_number("k", rules.default_k if k is None else k, 1, MAX_K)
        b = whole_number("b", rules.default_b(k) if b is None else b, 1, MAX_B)
        if dimension is not None:
            dimension = whole_number("dimension", dimension, 1, rules.max_dimension)
        elif rules.needs_dimension:
            raise UsageError(f"the {scheme} scheme needs a dimension above the largest id")
        if scaling is not None and not rules.takes_scaling:
            raise UsageError(f"the {scheme} scheme does not standardise; 'weighted' does")
        vars(self).update(  # as the class is frozen
            k=k,
            b=b,
            seed=seed_value(seed),
            scheme=scheme,
            dimension=dimension,
            interactions=one_of("interactions", interactions, (None, "pairs", "triples")),
            scaling=None if scaling is None else checked_scaling(scaling),
        )
        if problem := rules.check_settings(self):
            raise UsageError(problem)

    def hash(self, rows: Rows, *, max_features: int = MAX_FEATURES) -> Array:
        """Compute the codes of some rows.

        Parameters
        ----------
        rows : sparse matrix, Batch or iterable of collections
            Each collection has whole-number ids, or string or bytes tokens. A mapping has values
            too.
        max_features : int, default=100_000_000
            The most features that interactions may give one row.

        Returns
        -------
        ndarray of shape (rows, k)
            They are uint8 up to 8 bits and uint16 above, and all 0 for an empty row. Those of the
            sparse scheme are int32, with -1 in an empty bin.

        Raises
        ------
        ValueError
            If a row is no such collection, has an id beyond `dimension`, or has too many features.
        """
        codes = encode_rows(self, rows, max_features)[0]
        return codes.codes(self.k, self.b) if isinstance(codes, Entries) else codes

    def standardized(self, rows: Rows) -> "MinHasher":
        """Learn a `scaling` that brings the columns of a table to one scale.

        Parameters
        ----------
        rows : sparse matrix, Batch or iterable of mappings
            A sample of the table.

        Returns
        -------
        MinHasher
            This hasher, with that scaling.

        Raises
        ------
        ValueError
            If the scheme is not "weighted", or the rows have more than 10,000 columns.
        """
        indptr, ids, values = as_arrays(rows, with_values=True)
        values = np.ones(len(ids)) if values is None else values
        return replace(self, scaling=learn_scaling(len(indptr) - 1, ids, values))

    def resemblance(self, codes1: ArrayLike, codes2: ArrayLike) -> Numbers:
        """Estimate, without bias, how alike the rows with these codes are.

        Parameters
        ----------
        codes1, codes2 : array-like of shape (..., k)
            Codes from this hasher. The leading axes are broadcast.

        Returns
        -------
        float or ndarray
            The Jaccard index, or for the weighted scheme the min-max similarity.

        Raises
        ------
        ValueError
            If the codes are not whole numbers, or differ in k.
        """
        return estimate(codes1, codes2, self.b, 2.0**-self.b, 2.0**-self.b)


def settings_of(hasher: MinHasher) -> dict[str, Any]:
    """Return a hasher's settings as files and reports have them, without an empty `scaling`."""
    settings = {each.name: getattr(hasher, each.name) for each in fields(hasher)}
    if hasher.scaling is None:
        del settings["scaling"]
    return settings


def differences(ours: MinHasher, theirs: MinHasher) -> str:
    """Where two hashers differ, as in `k=200, not 500`."""
    expected = settings_of(ours)
    found = [
        f"{name}={value!r}, not {expected[name]!r}"
        for name, value in settings_of(theirs).items()
        if name != "scaling" and value != expected[name]
    ]
    return "; ".join(
        found if ours.scaling == theirs.scaling else [*found, "another scaling of the columns"]
    )
