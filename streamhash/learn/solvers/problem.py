"""What a solver is given, how its memory is shared out, and where it puts what it finds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.checks import warn
from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash._support.threads import Stop
from streamhash.errors import ModelError
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import Expansion, RowBlock
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import Rows, StoredRows
from streamhash.learn.model.pruning import PrunedWeights, by_column, prune
from streamhash.learn.passes import RaceResult
from streamhash.learn.settings import MAX_COLUMNS, Params, Settings
from streamhash.learn.solvers.aging import Aging
from streamhash.store.chunks import PART_BYTES
from streamhash.store.loaders import ORDER_BYTES, RowLoader
from streamhash.store.view import View

SMALL_MODEL_BYTES = 16 << 20
SMALLER_MODEL = "use fewer codes or bits (-k, -b), or fold the columns (--vw-bins)"
_PRUNED_BYTES = 16  # a column or an output and a value, by output and then again by column
STREAM_BYTES = 256 << 20
"""The most of a store that is held by those who read each row only once in a pass."""
_MIN_BLOCK_ROWS = 256
_FREE_INDEX_BYTES = 4 << 20  # of 2**24 columns, which count with the interpreter's own memory


class Start(NamedTuple):
    """An earlier model's weights to go on from, in a problem's own columns, outputs and unit."""

    columns: Array
    outputs: Array
    weights: Array
    intercepts: Array
    learned: Array  # the columns that its rows are thought to have had often
    squares: Array  # of their gradients and then the intercept's, which slow the first steps

    def of_outputs(self, outputs: range) -> "Start":
        """Return the start of some outputs, which are then numbered from 0."""
        kept = (self.outputs >= outputs.start) & (self.outputs < outputs.stop)
        return self._replace(
            columns=self.columns[kept],
            outputs=self.outputs[kept] - outputs.start,
            weights=self.weights[kept],
            intercepts=self.intercepts[outputs.start : outputs.stop],
        )

    def renumbered(self, numbers_of: Callable[[Array], Array]) -> "Start":
        return self._replace(columns=numbers_of(self.columns), learned=numbers_of(self.learned))


R = TypeVar("R", bound=Rows, covariant=True)


@dataclass(frozen=True)
class Problem(Generic[R]):
    """All that a solver needs: the rows, the settings, and any weights to start from."""

    rows: R
    settings: Settings
    params: Params = field(default_factory=Params)
    rivals: tuple[Params, ...] = ()  # that race, of which `params` are the first
    start: Start | None = None
    now: float = 0.0  # the age of the latest row that is learned from

    @property
    def aging(self) -> Aging:
        return Aging(self.params, self.now)

    @property
    def has_many_outputs(self) -> bool:
        return self.labels.outputs > self.settings.policy.many_outputs

    @property
    def labels(self) -> Labels:
        return self.rows.labels

    @property
    def expansion(self) -> Expansion:
        return self.rows.expansion

    @cached_property
    def factors(self) -> Array:
        """For each output, what multiplies C on its negative and on its positive rows."""
        return self.labels.costs(self.settings.class_weight)


StoredProblem: TypeAlias = Problem[StoredRows]


class Fold(NamedTuple):
    """One division of the rows. The problem's column scales come from its training rows alone."""

    problem: StoredProblem
    training: Array  # a mask
    held_out: Array  # a mask
    expanded: Callable[[], list[tuple[Array, RowBlock]]] | None = None  # the rows of a sample


class Fitted(NamedTuple):
    scores: Callable[[], Array]  # gives the (held-out rows, outputs) scores, until the next fit
    converged: bool = True


class FoldFitter(Protocol):
    """A solver's way to fit without one fold. Several threads may use it at once."""

    def fits(
        self, path: Sequence[Params], outputs: range, loader: RowLoader, stop: Stop
    ) -> Iterator[Fitted]:
        """Fit each of some Params in turn, going on from the fit before where that is possible."""


class Solution:
    """The weights of the expansion for `outputs`. Each solver puts in what it has finished."""

    def __init__(self, outputs: range, width: int, precision: DTypeLike) -> None:
        self.outputs = outputs
        self.intercepts = np.empty(len(outputs))
        self.converged = True
        self.columns: ColumnSet | None = None  # those that have weights, unless all have
        self.race: RaceResult | None = None  # of a race
        self.scales: Array | None = None
        self.labels: Labels | None = None  # if the solver has found classes of its own
        self._weights = np.empty((len(outputs), width), precision)

    @property
    def nbytes(self) -> int:
        return self._weights.nbytes

    def _slice(self, outputs: range) -> slice:
        return slice(outputs.start - self.outputs.start, outputs.stop - self.outputs.start)

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        own = self._slice(outputs)
        self._weights[own] = weights
        self.intercepts[own] = intercepts
        if unit != 1:
            self._weights[own] *= unit

    def part_factory(self, outputs: range) -> Callable[[], "Solution"]:
        """Return what makes a solution for some outputs on a worker, to `merge` later."""
        return partial(Solution, outputs, self._weights.shape[1], self._weights.dtype)

    def merge(self, part: Self) -> None:
        own = self._slice(part.outputs)
        self._weights[own] = part._weights
        self.intercepts[own] = part.intercepts
        self.converged &= part.converged

    def weights(self) -> Array | PrunedWeights:
        return self._weights


class PrunedSolution(Solution):
    """A solution that prunes each output as it comes, to at most `most` weights."""

    def __init__(self, outputs: range, width: int, most: int) -> None:
        super().__init__(outputs, 0, np.float32)
        self._width = width
        self._most = most
        self._truncated = 0
        self._pruned = [(np.empty(0, np.uint32), np.empty(0, np.float32))] * len(outputs)

    @classmethod
    def within(cls, outputs: range, width: int, memory: int) -> Self:
        return cls(outputs, width, min(max(memory // (_PRUNED_BYTES * len(outputs)), 1), width))

    @property
    def nbytes(self) -> int:
        return self._most * _PRUNED_BYTES * len(self._pruned)

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        self.intercepts[self._slice(outputs)] = intercepts
        for output, row in zip(outputs, np.ascontiguousarray(weights), strict=True):
            columns, values, truncated = prune(row, self._most)
            self._pruned[output - self.outputs.start] = columns, values * np.float32(unit)
            self._truncated += truncated

    def put_pruned(self, output: int, columns: Array, values: Array, intercept: float) -> None:
        """Put in one output whose weights are pruned already."""
        if len(values) > self._most:
            largest = np.argsort(-np.abs(values), kind="stable")[: self._most]
            columns, values = columns[largest], values[largest]
            self._truncated += 1
        self._pruned[output - self.outputs.start] = columns, values
        self.intercepts[output - self.outputs.start] = intercept

    def part_factory(self, outputs: range) -> Callable[[], Solution]:
        return partial(PrunedSolution, outputs, self._width, self._most)

    def merge(self, part: Self) -> None:
        super().merge(part)
        self._pruned[self._slice(part.outputs)] = part._pruned
        self._truncated += part._truncated

    def pruned_weights(self) -> PrunedWeights:
        return by_column(self._pruned, self._width)

    def weights(self) -> PrunedWeights:
        if self._truncated:
            warn(
                f"to fit the memory, {self._truncated:,} classes keep only their {self._most:,} "
                "largest weights; allow more (--memory)"
            )
        return self.pruned_weights()


def empty_solution(labels: Labels, width: int, settings: Settings, exact: bool = False) -> Solution:
    """Return room for the weights, or raise unless they and one working copy fit the memory."""
    outputs, memory = labels.outputs, settings.memory
    is_small_and_exact = exact and 8 * outputs * width <= SMALL_MODEL_BYTES
    is_pruned = outputs > settings.policy.pruned_outputs and not is_small_and_exact
    precision = np.dtype(np.float64 if exact or labels.is_regression else np.float32)
    needed = 8 * width
    if not is_pruned:
        needed += precision.itemsize * outputs * width
    if needed > memory:
        raise ModelError(
            f"the model's {outputs:,} x {width:,} weights need {format_size(needed)} of memory "
            f"to train, and there is {format_size(memory)}; {SMALLER_MODEL}, "
            "or allow more (--memory)"
        )
    if is_pruned:
        return PrunedSolution.within(range(outputs), width, memory // 3)
    return Solution(range(outputs), width, precision)


def check_columns(expansion: Expansion) -> None:
    if expansion.columns > MAX_COLUMNS:
        raise ModelError(
            f"the model would have {expansion.columns:,} columns, more than int32 can count; "
            f"{SMALLER_MODEL}"
        )


def shared_bytes(problem: StoredProblem) -> int:
    """What a problem holds however many solvers work on it."""
    labels, expansion = problem.labels, problem.expansion
    arrays = (
        problem.rows.view.rows,
        labels.members,
        labels.member_rows,
        labels.weights,
        expansion.scales,
    )
    index_bytes = max(expansion.known.nbytes - _FREE_INDEX_BYTES, 0)
    return sum(getattr(array, "nbytes", 0) for array in arrays) + index_bytes + labels.rows


@dataclass(frozen=True)
class MemoryPlan:
    """How many solvers work at once, and how much of the store each may hold (None: all)."""

    solvers: int
    block_bytes: int | None


def make_plan(
    view: View, budget: int, shared: int, each: int, most_solvers: int, most_held: int | None = None
) -> MemoryPlan:
    """Plan the solvers within the budget, or raise if not even one fits.

    Besides the rows, they need `shared` bytes together, and `each` bytes apiece.
    """
    rows = len(view)
    layout = view.code_array.layout
    most_held = most_held or budget
    elements = view.code_count() if view.is_sparse else rows
    # A scattered view brings in the pages of the rows between its own.
    mapped = (elements if isinstance(view.rows, range) else layout.length) * layout.row_bytes
    solvers = (budget - shared - mapped - 8 * rows) // (each + rows * ORDER_BYTES)
    if solvers >= 1 and mapped + rows * ORDER_BYTES <= most_held:
        return MemoryPlan(min(solvers, most_solvers), None)

    if view.is_sparse:
        shared += 4 * rows  # their lengths
    each += 3 * PART_BYTES  # what is being read
    least_block = _MIN_BLOCK_ROWS * (elements * view.width // rows + ORDER_BYTES)
    if shared + each + least_block > budget:
        raise ModelError(
            f"training on {rows:,} rows needs at least {format_size(shared + each + least_block)} "
            f"of memory, and there is {format_size(budget)}; allow more (--memory), "
            f"or {SMALLER_MODEL}"
        )
    solvers = min(max((budget - shared) // (4 * (each + least_block)), 1), most_solvers)
    spare = ((budget - shared) // solvers - each) * 7 // 8  # the allocator keeps some for itself
    return MemoryPlan(solvers, max(min(spare, most_held // 2), least_block))
