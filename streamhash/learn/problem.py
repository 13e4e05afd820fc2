"""What a solver is given, and where it puts what it finds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamhash._support.checks import warn
from streamhash._support.jit import Array
from streamhash.learn.features import Features
from streamhash.learn.feeds import Feeds
from streamhash.learn.labels import Labels
from streamhash.learn.pruning import PrunedWeights, by_column, prune
from streamhash.learn.settings import Settings
from streamhash.store.view import View

MANY_OUTPUTS = 32
"""Beyond this, most rows are negative for most outputs, and most weights are of no use."""
_PRUNED_BYTES = 16  # a column or an output and a value, by output and then again by column


@dataclass(frozen=True)
class Problem:
    view: View
    feeds: Feeds
    labels: Labels
    features: Features
    settings: Settings
    row_length: float  # the mean number of codes or entries
    C: float = 1.0

    @cached_property
    def factors(self) -> Array:
        """For each output, what multiplies C on its negative and on its positive rows."""
        return self.labels.costs(self.settings.class_weight)


class Solution:
    """The weights of the expansion. Each solver puts in the outputs that it has finished."""

    def __init__(self, outputs: int, width: int, precision: type[np.floating]) -> None:
        self.intercepts, self.converged = np.empty(outputs), True
        self._weights = np.empty((outputs, width), precision)

    @property
    def nbytes(self) -> int:
        return self._weights.nbytes

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        places = slice(outputs.start, outputs.stop)
        self._weights[places], self.intercepts[places] = weights, intercepts
        if unit != 1:
            self._weights[places] *= unit

    def weights(self) -> Array | PrunedWeights:
        return self._weights


class PrunedSolution(Solution):
    """Prunes each output as it comes, so that there is never a table of them all."""

    def __init__(self, outputs: int, width: int, room: int) -> None:
        super().__init__(outputs, 0, np.float32)
        self._width, self._most = width, min(max(room // (_PRUNED_BYTES * outputs), 1), width)
        self._pruned = [(np.empty(0, np.uint32), np.empty(0, np.float32))] * outputs
        self._squeezed = 0

    @property
    def nbytes(self) -> int:
        return self._most * _PRUNED_BYTES * len(self._pruned)

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        self.intercepts[outputs.start : outputs.stop] = intercepts
        for output, own in zip(outputs, np.ascontiguousarray(weights), strict=True):
            columns, values, squeezed = prune(own, self._most)
            self._pruned[output] = columns, values * np.float32(unit)
            self._squeezed += squeezed

    def weights(self) -> Array | PrunedWeights:
        if self._squeezed:
            warn(
                f"to fit the memory, {self._squeezed:,} classes keep only their {self._most:,} "
                "largest weights; allow more (--memory)"
            )
        return by_column(self._pruned, self._width)
