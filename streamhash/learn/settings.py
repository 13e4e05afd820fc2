"""The choices that `train` and `tune` share, checked once."""

from dataclasses import dataclass

from streamhash._support.checks import (
    one_of,
    positive_number,
    seed_value,
    thread_count,
    whole_number,
)
from streamhash.learn.budget import memory_budget
from streamhash.learn.dual import LOSSES
from streamhash.learn.features import MAX_COLUMNS
from streamhash.learn.labels import ClassWeight


@dataclass(frozen=True)
class Settings:
    loss: str
    class_weight: ClassWeight
    intercept: bool
    vw_bins: int | None
    tol: float
    max_passes: int
    seed: int
    memory: int
    threads: int
    progress: bool


def checked_settings(
    loss: str,
    class_weight: ClassWeight,
    intercept: bool,
    vw_bins: int | None,
    tol: float,
    max_passes: int,
    seed: int,
    memory: int | str | None,
    threads: int | None,
    progress: bool,
) -> Settings:
    return Settings(
        one_of("loss", loss, LOSSES),
        class_weight,
        bool(intercept),
        None if vw_bins is None else whole_number("vw_bins", vw_bins, 1, MAX_COLUMNS),
        positive_number("tol", tol),
        whole_number("max_passes", max_passes, 1),
        seed_value(seed),
        memory_budget(memory),
        thread_count(threads),
        progress,
    )
