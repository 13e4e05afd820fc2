"""The choices that `train` and `tune` share, checked once."""

from dataclasses import dataclass

from streamhash._support.checks import (
    one_of,
    positive_number,
    seed_value,
    thread_count,
    whole_number,
)
from streamhash._support.display import parse_size
from streamhash._support.machine import available_memory
from streamhash.learn.features import MAX_COLUMNS
from streamhash.learn.labels import ClassWeight
from streamhash.learn.losses import LOSSES


@dataclass(frozen=True, kw_only=True)
class Settings:
    loss: str
    class_weight: ClassWeight
    intercept: bool
    vw_bins: int | None
    tol: float
    max_passes: int | None
    seed: int
    memory: int
    threads: int
    progress: bool


def checked_settings(
    *,
    loss: str = "squared_hinge",
    class_weight: ClassWeight = None,
    intercept: bool = True,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Settings:
    return Settings(
        loss=one_of("loss", loss, LOSSES),
        class_weight=class_weight,
        intercept=bool(intercept),
        vw_bins=None if vw_bins is None else whole_number("vw_bins", vw_bins, 1, MAX_COLUMNS),
        tol=positive_number("tol", tol),
        max_passes=None if max_passes is None else whole_number("max_passes", max_passes, 1),
        seed=seed_value(seed),
        memory=available_memory() * 3 // 4 if memory is None else parse_size("memory", memory),
        threads=thread_count(threads),
        progress=progress,
    )
