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


@dataclass(frozen=True, kw_only=True)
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
    *,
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
        loss=one_of("loss", loss, LOSSES),
        class_weight=class_weight,
        intercept=bool(intercept),
        vw_bins=None if vw_bins is None else whole_number("vw_bins", vw_bins, 1, MAX_COLUMNS),
        tol=positive_number("tol", tol),
        max_passes=whole_number("max_passes", max_passes, 1),
        seed=seed_value(seed),
        memory=memory_budget(memory),
        threads=thread_count(threads),
        progress=progress,
    )
