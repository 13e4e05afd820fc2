"""What the caller of `train` or `tune` gave, checked and with the defaults filled in."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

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
from streamhash.formats.spelling import cell_of
from streamhash.learn.losses import LOSSES, REGRESSION_LOSSES
from streamhash.learn.policy import Policy

TASKS = ("multiclass", "multilabel", "regression")
SOLVERS = ("packed", "liblinear", "online")
SCALES = ("none", "idf", "nb")
METRICS = (
    "accuracy",
    "balanced_accuracy",
    "f1",
    "auc",
    "average_precision",
    "log_loss",
    "precision_at_1",
    "precision_at_5",
    "r2",
    "rmse",
    "mae",
)
MAX_COLUMNS = 2**31 - 2  # kernels count columns in int32, and the intercept takes one more

ClassWeight: TypeAlias = Mapping[float, float] | Mapping[str, float] | str | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked settings. The solver, scale, C, step and passes are left open where they are None."""

    loss: str
    memory: int
    threads: int
    solver: str | None = None
    scale: str | None = None
    C: float | None = None
    step: float | None = None
    task: str | None = None
    metric: str | None = None
    class_weight: ClassWeight = None
    sample_weight: ArrayLike | None = None
    intercept: bool = True
    epsilon: float = 0.1
    vw_bins: int | None = None
    tol: float = 0.1
    max_passes: int | None = None
    seed: int = 0
    progress: bool = False
    client: Any = None  # of a Dask cluster
    hashing: Mapping[str, Any] = field(default_factory=dict)  # those of MinHasher's that are given
    standardize: bool | None = None
    positive: tuple[str, ...] = ()  # labels that count as one class against all others
    is_history: bool | None = None  # by default it is one if its rows have times
    policy: Policy = field(default_factory=Policy)
    loss_given: bool = False
    memory_given: bool = False


_OPTIONAL = {each.name for each in fields(Settings) if each.default is None}
SETTING_NAMES = tuple(each.name for each in fields(Settings) if not each.name.endswith("_given"))


def _checked_positive(labels: Any) -> tuple[str, ...]:
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    listed = labels if several else [labels] * (labels is not None)
    return tuple(dict.fromkeys(cell_of(label)[0].decode() for label in listed))


# What checks a setting that is given, and gives it its plain form.
_CHECKS: dict[str, Any] = {
    "solver": lambda solver: one_of("solver", solver, SOLVERS),
    "scale": lambda scale: one_of("scale", scale, SCALES),
    "C": lambda cost: positive_number("C", cost),
    "step": lambda step: positive_number("step", step),
    "task": lambda task: one_of("task", task, TASKS),
    "metric": lambda metric: one_of("metric", metric, METRICS),
    "positive": _checked_positive,
    "intercept": bool,
    "epsilon": lambda epsilon: 0.0 if epsilon == 0 else positive_number("epsilon", epsilon),
    "vw_bins": lambda bins: whole_number("vw_bins", bins, 1, MAX_COLUMNS),
    "tol": lambda tol: positive_number("tol", tol),
    "max_passes": lambda passes: whole_number("max_passes", passes, 1),
    "seed": seed_value,
}


def _checked_loss(loss: str | None, task: str | None, metric: str | None) -> str:
    if loss is None:
        if task == "regression" or (task is None and metric in ("r2", "rmse", "mae")):
            return "squared"
        return "logistic" if metric == "log_loss" else "squared_hinge"
    one_of("loss", loss, LOSSES)
    if task and (loss in REGRESSION_LOSSES) != (task == "regression"):
        raise UsageError(f"loss={loss!r} does not suit task={task!r}")
    return loss


def checked_settings(
    loss: str | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    **given: Any,
) -> Settings:
    """Check the settings that are given, and fill in those that are left out."""
    for name, check in _CHECKS.items():
        if name in given and not (given[name] is None and name in _OPTIONAL):
            given[name] = check(given[name])
    if given.get("client") is not None:
        check_client(given["client"])
        if given.get("solver") == "liblinear":
            raise UsageError("LIBLINEAR runs on one machine; on a cluster use the packed solver")
    return Settings(
        loss=_checked_loss(loss, given.get("task"), given.get("metric")),
        memory=memory_budget(memory),
        threads=thread_count(threads),
        loss_given=loss is not None,
        memory_given=memory is not None,
        **given,
    )
