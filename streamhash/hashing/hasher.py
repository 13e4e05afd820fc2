"""The MinHasher: all that a row's codes depend on, besides the row."""

from dataclasses import asdict, dataclass

from streamhash._support.checks import one_of, seed_value, whole_number
from streamhash._support.jit import Array
from streamhash.errors import UsageError
from streamhash.hashing.encoder import MAX_FEATURES, encode_rows
from streamhash.hashing.inputs import Rows
from streamhash.hashing.packing import MAX_B
from streamhash.hashing.schemes import SCHEMES

MAX_K = 65_536


@dataclass(frozen=True)
class MinHasher:
    """Turns a set of ids into `k` codes of `b` bits. Equal hashers give equal codes for ever.

    `scheme` is "fast", "universal" or "permutation". The last two need `dimension`, a number above
    every id. `interactions` adds all "pairs" of a row's features, or with "triples" also one in 30
    of their triples.
    """

    k: int = 500
    b: int = 8
    seed: int = 0
    scheme: str = "fast"
    dimension: int | None = None
    interactions: str | None = None

    def __post_init__(self) -> None:
        # Stored as plain ints, so that NumPy's compare, print and serialise the same.
        object.__setattr__(self, "k", whole_number("k", self.k, 1, MAX_K))
        object.__setattr__(self, "b", whole_number("b", self.b, 1, MAX_B))
        object.__setattr__(self, "seed", seed_value(self.seed))
        scheme = SCHEMES[one_of("scheme", self.scheme, SCHEMES)]
        one_of("interactions", self.interactions, (None, "pairs", "triples"))
        if self.dimension is not None:
            dimension = whole_number("dimension", self.dimension, 1, scheme.max_dimension)
            object.__setattr__(self, "dimension", dimension)
        elif scheme.needs_dimension:
            raise UsageError(f"the {self.scheme} scheme needs a dimension above the largest id")
        if refusal := scheme.refusal(self):
            raise UsageError(refusal)

    def hash(self, rows: Rows, *, max_features: int = MAX_FEATURES) -> Array:
        """The (rows, k) codes of a sparse matrix or an iterable of id collections.

        They are uint8 up to 8 bits and uint16 above. An empty row's codes are all 0.
        """
        return encode_rows(self, rows, max_features)[0]


def differences(ours: MinHasher, theirs: MinHasher) -> str:
    """Where two hashers differ, as in `k=200, not 500`."""
    expected = asdict(ours)
    return "; ".join(
        f"{name}={value!r}, not {expected[name]!r}"
        for name, value in asdict(theirs).items()
        if value != expected[name]
    )
