"""What a solver is given, and where it puts what it finds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamhash._support.jit import Array
from streamhash.learn.features import Features
from streamhash.learn.feeds import Feeds
from streamhash.learn.labels import Labels
from streamhash.learn.settings import Settings
from streamhash.store.view import View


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
        self.weights, self.intercepts = np.empty((outputs, width), precision), np.empty(outputs)
        self.converged = True

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes

    def put(self, outputs: range, weights: Array, intercepts: Array, unit: float = 1.0) -> None:
        places = slice(outputs.start, outputs.stop)
        self.weights[places], self.intercepts[places] = weights, intercepts
        if unit != 1:
            self.weights[places] *= unit
