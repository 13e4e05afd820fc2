"""The MinHasher: all that a row's codes depend on, besides the row."""

from dataclasses import asdict, dataclass

from numpy.typing import ArrayLike

from streamhash._support.checks import one_of, seed_value, whole_number
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.hashing.encoder import MAX_FEATURES, encode_rows
from streamhash.hashing.entries import Entries
from streamhash.hashing.inputs import Rows
from streamhash.hashing.matching import Numbers, estimate
from streamhash.hashing.packing import MAX_B
from streamhash.hashing.schemes import SCHEMES

MAX_K = 65_536


class Unset(int):
    """A default that reads as the `fast` scheme's number, and gives way to the scheme's own."""

    def __call__(self, schemes_own: int) -> int:
        return schemes_own


DEFAULT_K, DEFAULT_B = Unset(500), Unset(8)


def _resolved(given: int, schemes_own: int) -> int:
    return given(schemes_own) if isinstance(given, Unset) else given


@dataclass(frozen=True)
class MinHasher:
    """Turns a row into `k` codes of `b` bits. Equal hashers give equal codes for ever.

    `scheme` is "fast", "sparse", "universal" or "permutation". "sparse" keeps only the bins that a
    row fills, with their values, and has k=4096 and b=12 unless they are given. The last two need
    `dimension`, a number above every id. `interactions` adds all "pairs" of a row's features, or
    with "triples" also one in 30 of their triples.
    """

    k: int = DEFAULT_K
    b: int = DEFAULT_B
    seed: int = 0
    scheme: str = "fast"
    dimension: int | None = None
    interactions: str | None = None

    def __post_init__(self) -> None:
        scheme = SCHEMES[one_of("scheme", self.scheme, SCHEMES)]
        k = whole_number("k", _resolved(self.k, scheme.default_k), 1, MAX_K)
        b = whole_number("b", _resolved(self.b, scheme.default_b(k)), 1, MAX_B)
        # Stored as plain ints, so that NumPy's compare, print and serialise the same.
        vars(self).update(k=k, b=b, seed=seed_value(self.seed))
        one_of("interactions", self.interactions, (None, "pairs", "triples"))
        if self.dimension is not None:
            dimension = whole_number("dimension", self.dimension, 1, scheme.max_dimension)
            vars(self).update(dimension=dimension)
        elif scheme.needs_dimension:
            raise UsageError(f"the {self.scheme} scheme needs a dimension above the largest id")
        if refusal := scheme.refusal(self):
            raise UsageError(refusal)

    def hash(self, rows: Rows, *, max_features: int = MAX_FEATURES) -> Array:
        """The (rows, k) codes of a sparse matrix or an iterable of id collections.

        They are uint8 up to 8 bits and uint16 above, and all 0 for an empty row. Those of the
        sparse scheme are int32, with -1 in an empty bin.
        """
        codes = encode_rows(self, rows, max_features)[0]
        return codes.codes(self.k, self.b) if isinstance(codes, Entries) else codes

    def resemblance(self, codes1: ArrayLike, codes2: ArrayLike) -> Numbers:
        """Estimate, without bias, how alike the rows with these codes are, along the last axis."""
        return estimate(codes1, codes2, self.b, 2.0**-self.b, 2.0**-self.b)


def differences(ours: MinHasher, theirs: MinHasher) -> str:
    """Where two hashers differ, as in `k=200, not 500`."""
    expected = asdict(ours)
    return "; ".join(
        f"{name}={value!r}, not {expected[name]!r}"
        for name, value in asdict(theirs).items()
        if value != expected[name]
    )
