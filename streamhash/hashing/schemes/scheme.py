"""What a scheme needs and what it gives. Nothing outside its own module knows one by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from streamhash._support.jit import Array
from streamhash.hashing.scaling import Scaling
from streamhash.rows import RowArrays

Tables = TypeVar("Tables")
Workspace = TypeVar("Workspace")


class HasherSettings(Protocol):
    """The fields of a MinHasher, for the modules that cannot import that class."""

    @property
    def k(self) -> int: ...
    @property
    def b(self) -> int: ...
    @property
    def seed(self) -> int: ...
    @property
    def scheme(self) -> str: ...
    @property
    def dimension(self) -> int | None: ...
    @property
    def interactions(self) -> str | None: ...
    @property
    def scaling(self) -> Scaling | None: ...


class GpuPlan(NamedTuple):
    """The kernels of kernels.cu to run in turn, each with its own arguments.

    With `salts`, each slot's key is mixed with its salt before it is cut to a code.
    """

    steps: dict[str, tuple[Any, ...]]
    salts: Array | None = None


@dataclass(frozen=True)
class Scheme(Generic[Tables, Workspace]):
    name: str
    make_tables: Callable[[int, int, int], Tables]
    """From k, the seed and the universe, which is 0 unless the scheme `needs_dimension`."""
    make_workspace: Callable[[Tables], Workspace]
    hash_rows: Callable[[Tables, Workspace, RowArrays, int, bool, Any], None]
    """Given rows, b and `resume`, fills in (rows, k) codes, or `Entries` if it `is_sparse`.

    With `resume`, the first row goes on from the minima that the last call left in the workspace.
    """
    format_version: int = 1
    """The oldest format of stores and models that knows the scheme."""
    default_k: int = 500
    default_b: Callable[[int], int] = lambda k: 8
    chooses_settings: bool = False
    """Whether `train` chooses C and the solver for a store, rather than use the paper's own."""
    suits_dense_data: bool = False
    uses_values: bool = False
    takes_scaling: bool = False
    is_costly: bool = False  # even on a short row
    is_sparse: bool = False
    keeps_every_id: bool = False  # each at a column that does not depend on the rest of its row
    needs_dimension: bool = False
    max_dimension: int = 2**64
    check_settings: Callable[[HasherSettings], str | None] = lambda settings: None
    """Why the scheme cannot work with these settings, if so."""
    gpu_plan: Callable[[Tables], GpuPlan] | None = None
