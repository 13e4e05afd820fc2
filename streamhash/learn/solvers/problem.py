"""What a solver is given, and where it puts what it finds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from streamhash._support.checks import warn
from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash.errors import ModelError
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import Expansion
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import Rows, StoredRows
from streamhash.learn.model.pruning import PrunedWeights, by_column, prune
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.aging import Aging

MANY_OUTPUTS = 32
"""Beyond this, most rows are negative for most outputs, and most weights are of no use."""
SMALL_MODEL_BYTES = 16 << 20
SMALLER_MODEL = "use fewer codes or bits (-k, -b), or fold the columns (--vw-bins)"
_PRUNED_BYTES = 16  # a column or an output and a value, by output and then again by column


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


class Result(NamedTuple):
    """How some settings did on the reserve."""

    C: float
    step: float
    slope: float | None
    metrics: dict[str, float]
    rows: int


_TIMELESS = Aging()
R = TypeVar("R", bound=Rows, covariant=True)


@dataclass(frozen=True)
class Problem(Generic[R]):
    """All that a solver needs: the rows, the settings, and any weights to start from."""

    rows: R
    settings: Settings
    C: float = 1.0
    step: float = 1.0  # a factor on the online solver's rate
    start: Start | None = None
    rivals: tuple[tuple[float, float], ...] = ()  # C and the step of each that races, these first
    aging: Aging = _TIMELESS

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


class Solution:
    """The weights of the expansion for `outputs`. Each solver puts in what it has finished."""

    def __init__(self, outputs: range, width: int, precision: DTypeLike) -> None:
        self.outputs = outputs
        self.intercepts = np.empty(len(outputs))
        self.converged = True
        self.columns: ColumnSet | None = None  # those that have weights, unless all have
        self.results = list[Result]()  # of a race, the winner's first
        self.scales: Array | None = None
        self.labels: Labels | None = None  # if the solver has found classes of its own
        self._weights = np.empty((len(outputs), width), precision)

    @property
    def nbytes(self) -> int:
        return self._weights.nbytes

    def _places(self, outputs: range) -> slice:
        return slice(outputs.start - self.outputs.start, outputs.stop - self.outputs.start)

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        places = self._places(outputs)
        self._weights[places], self.intercepts[places] = weights, intercepts
        if unit != 1:
            self._weights[places] *= unit

    def part_factory(self, outputs: range) -> Callable[[], "Solution"]:
        """Return what makes a solution for some outputs on a worker, to `merge` later."""
        return partial(Solution, outputs, self._weights.shape[1], self._weights.dtype)

    def merge(self, part: Self) -> None:
        places = self._places(part.outputs)
        self._weights[places], self.intercepts[places] = part._weights, part.intercepts
        self.converged &= part.converged

    def weights(self) -> Array | PrunedWeights:
        return self._weights


class PrunedSolution(Solution):
    """A solution that prunes each output as it comes, to at most `most` weights."""

    def __init__(self, outputs: range, width: int, most: int) -> None:
        super().__init__(outputs, 0, np.float32)
        self._width, self._most, self._truncated = width, most, 0
        self._pruned = [(np.empty(0, np.uint32), np.empty(0, np.float32))] * len(outputs)

    @classmethod
    def within(cls, outputs: range, width: int, memory: int) -> Self:
        return cls(outputs, width, min(max(memory // (_PRUNED_BYTES * len(outputs)), 1), width))

    @property
    def nbytes(self) -> int:
        return self._most * _PRUNED_BYTES * len(self._pruned)

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        self.intercepts[self._places(outputs)] = intercepts
        for output, row in zip(outputs, np.ascontiguousarray(weights), strict=True):
            columns, values, truncated = prune(row, self._most)
            self._pruned[output - self.outputs.start] = columns, values * np.float32(unit)
            self._truncated += truncated

    def put_pruned(self, output: int, columns: Array, values: Array, intercept: float) -> None:
        """Put in one output whose weights are pruned already."""
        if len(values) > self._most:
            places = np.argsort(-np.abs(values), kind="stable")[: self._most]
            columns, values, self._truncated = columns[places], values[places], self._truncated + 1
        self._pruned[output - self.outputs.start] = columns, values
        self.intercepts[output - self.outputs.start] = intercept

    def part_factory(self, outputs: range) -> Callable[[], Solution]:
        return partial(PrunedSolution, outputs, self._width, self._most)

    def merge(self, part: Self) -> None:
        super().merge(part)
        self._pruned[self._places(part.outputs)] = part._pruned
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


def empty_solution(labels: Labels, width: int, memory: int, exact: bool = False) -> Solution:
    """Return room for the weights, or raise unless they and one working copy fit the memory."""
    outputs = labels.outputs
    is_pruned = outputs > MANY_OUTPUTS and not (exact and 8 * outputs * width <= SMALL_MODEL_BYTES)
    precision = np.dtype(np.float64 if exact or labels.is_regression else np.float32)
    if (needed := (8 if is_pruned else 8 + precision.itemsize * outputs) * width) > memory:
        raise ModelError(
            f"the model's {outputs:,} x {width:,} weights need {format_size(needed)} of memory "
            f"to train, and there is {format_size(memory)}; {SMALLER_MODEL}, "
            "or allow more (--memory)"
        )
    if is_pruned:
        return PrunedSolution.within(range(outputs), width, memory // 3)
    return Solution(range(outputs), width, precision)
