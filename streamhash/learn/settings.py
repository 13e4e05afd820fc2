"""The choices that `train` and `tune` share, checked once."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from streamhash._support.checks import (
    memory_budget,
    one_of,
    positive_number,
    seed_value,
    thread_count,
    whole_number,
)
from streamhash._support.dask_tasks import check_client
from streamhash.errors import UsageError
from streamhash.learn.data.expansion import MAX_COLUMNS
from streamhash.learn.data.labels import ClassWeight
from streamhash.learn.losses import LOSSES, REGRESSION_LOSSES
from streamhash.learn.model.metrics import METRICS

TASKS = ("multiclass", "multilabel", "regression")


@dataclass(frozen=True, kw_only=True)
class Settings:
    loss: str
    loss_given: bool
    task: str | None
    metric: str | None
    class_weight: ClassWeight
    sample_weight: ArrayLike | None
    intercept: bool
    epsilon: float
    vw_bins: int | None
    tol: float
    max_passes: int | None
    seed: int
    memory: int
    memory_given: bool
    threads: int
    progress: bool
    client: Any  # of a Dask cluster, or None


def _loss(loss: str | None, task: str | None, metric: str | None) -> str:
    if loss is None:
        regresses = task == "regression" or (task is None and metric in ("r2", "rmse"))
        return "squared" if regresses else "logistic" if metric == "log_loss" else "squared_hinge"
    if task and (one_of("loss", loss, LOSSES) in REGRESSION_LOSSES) != (task == "regression"):
        raise UsageError(f"loss={loss!r} does not suit task={task!r}")
    return one_of("loss", loss, LOSSES)


def checked_settings(
    *,
    loss: str | None = None,
    task: str | None = None,
    metric: str | None = None,
    class_weight: ClassWeight = None,
    sample_weight: ArrayLike | None = None,
    intercept: bool = True,
    epsilon: float = 0.1,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: Any = None,
) -> Settings:
    if client is not None:
        check_client(client)
    return Settings(
        loss=_loss(loss, task, metric),
        loss_given=loss is not None,
        task=one_of("task", task, (None, *TASKS)),
        metric=one_of("metric", metric, (None, *METRICS)),
        class_weight=class_weight,
        sample_weight=sample_weight,
        intercept=bool(intercept),
        epsilon=0.0 if epsilon == 0 else positive_number("epsilon", epsilon),
        vw_bins=None if vw_bins is None else whole_number("vw_bins", vw_bins, 1, MAX_COLUMNS),
        tol=positive_number("tol", tol),
        max_passes=None if max_passes is None else whole_number("max_passes", max_passes, 1),
        seed=seed_value(seed),
        memory=memory_budget(memory),
        memory_given=memory is not None,
        threads=thread_count(threads),
        progress=progress,
        client=client,
    )
