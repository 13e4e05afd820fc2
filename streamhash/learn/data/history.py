"""A history's rows by their age, which is the share of the rows that came later."""

from dataclasses import dataclass

import numpy as np

from streamhash._support.display import format_number
from streamhash._support.jit import Array
from streamhash.errors import ModelError

_MOST_TIMES = 1 << 17  # that stand for all


@dataclass(frozen=True)
class Timeline:
    """A fair sample of a history's times, in order."""

    times: Array

    @classmethod
    def of(cls, name: str, times: Array) -> "Timeline":
        some = times[:: -(-len(times) // _MOST_TIMES)]
        some = np.sort(some[~np.isnan(some)])
        if not len(some):
            raise ModelError(f"no row of {name} has a time; pass --no-time")
        return cls(some)

    def ages(self, times: Array) -> Array:
        """Return each time's age, from 0 for the latest. An unknown one counts as the oldest."""
        ages = np.empty(len(times), np.float32)
        for first in range(0, len(times), _MOST_TIMES):
            part = np.nan_to_num(times[first : first + _MOST_TIMES], nan=-np.inf)
            ages[first : first + len(part)] = 1 - self.times.searchsorted(part, "right") / len(
                self.times
            )
        return ages

    def time_at(self, age: float) -> float:
        return float(self.times[min(round((1 - age) * len(self.times)), len(self.times)) - 1])


def format_time(time: float, is_date: bool) -> str:
    if not is_date:
        return format_number(time)
    return str(np.datetime64(int(time), "s")).replace("T", " ").removesuffix(" 00:00:00")
