"""What the caller of `train` or `tune` gave, and the parameters that are otherwise chosen."""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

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
from streamhash._support.display import only_if
from streamhash.errors import UsageError
from streamhash.formats.spelling import cell_of
from streamhash.learn.policy import Policy

LOSSES = ("hinge", "squared_hinge", "logistic", "squared", "epsilon_insensitive")
HINGE, SQUARED_HINGE, LOGISTIC, SQUARED, EPSILON_INSENSITIVE = range(5)  # as kernels know them
REGRESSION_LOSSES = LOSSES[SQUARED:]
TASKS = ("multiclass", "multilabel", "regression")
SOLVERS = ("packed", "liblinear", "online")
TARGET_NAMES = ("threshold", "precision", "recall", "positive_rate")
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
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
MAX_COLUMNS = 2**31 - 2  # kernels count columns in int32, and the intercept takes one more

ClassWeight: TypeAlias = Mapping[float, float] | Mapping[str, float] | str | None


class Params(NamedTuple):
    """The hyperparameters of one fit. The defaults are the paper's."""

    solver: str = "packed"
    scale: str = "none"
    C: float = 1.0
    passes: int | None = None  # that are made, or after which an exact solver gives up
    step: float = 1.0  # a factor on the learning rate
    # These are for a history, and `solvers/aging.py` explains them.
    has_periods: bool = False
    half_life: float = 0.0
    keeps_level: bool = False

    def __str__(self) -> str:
        text = f"--solver {self.solver} --scale {self.scale} -C {self.C:g}"
        text += only_if(self.passes, f" --passes {self.passes}")
        text += only_if(self.step != 1, f" --step {self.step:g}")
        text += only_if(self.has_periods, ", with periods")
        text += only_if(self.keeps_level, " and the latest level")
        return text + only_if(self.half_life, f", with a half-life of {self.half_life:.0%}")


class Target(NamedTuple):
    """What is asked of the threshold."""

    name: str  # one of TARGET_NAMES
    value: float

    def __str__(self) -> str:
        return f"--{self.name.replace('_', '-')} {self.value:g}"


def target_among(given: dict[str, Any]) -> Target | None:
    """Take any of the four arguments out of those that are given, and check it."""
    found = [
        Target(name, value) for name in TARGET_NAMES if (value := given.pop(name, None)) is not None
    ]
    if len(found) > 1:
        raise UsageError(f"pass only one of {found[0].name} and {found[1].name}")
    for name, value in found:
        may_be_1 = name in ("precision", "recall")
        if not (isinstance(value, Real) and 0 < float(value) <= 1 and (may_be_1 or value != 1)):
            raise UsageError(f"{name} must be a share between 0 and 1, such as 0.8, not {value!r}")
        return Target(name, float(value))
    return None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked settings, with the defaults filled in."""

    loss: str
    memory: int
    threads: int
    fixed: Mapping[str, Any] = field(default_factory=dict)  # the fields of Params that are given
    hashing: Mapping[str, Any] = field(default_factory=dict)  # and those of MinHasher
    task: str | None = None
    metric: str | None = None
    class_weight: ClassWeight = None
    sample_weight: ArrayLike | None = None
    intercept: bool = True
    epsilon: float = 0.1
    vw_bins: int | None = None
    tol: float = 0.1
    seed: int = 0
    progress: bool = False
    client: Any = None  # of a Dask cluster
    standardize: bool | None = None
    trees: bool | None = None  # by default they are kept where they help
    positive: tuple[str, ...] = ()  # labels that count as one class against all others
    is_history: bool | None = None  # by default it is one if its rows have times
    gap: str | None = None  # between the rows that a history's trials learn from and the latest
    target: Target | None = None  # of the threshold
    policy: Policy = field(default_factory=Policy)
    loss_given: bool = False
    task_given: bool = False  # to go on from a model, whose own is taken otherwise
    memory_given: bool = False


# The arguments that fix a field of Params, and those fields.
_PARAMS = {"solver": "solver", "scale": "scale", "C": "C", "step": "step", "max_passes": "passes"}
_OPTIONAL = {*_PARAMS, *(each.name for each in fields(Settings) if each.default is None)}
SETTING_NAMES = (*_PARAMS, *TARGET_NAMES, *(each.name for each in fields(Settings)))


def gap_length(gap: str) -> tuple[float, bool]:
    """Return the length of a gap like `7d`, and whether that is in seconds or a plain number."""
    if not (found := re.fullmatch(r"(\d+\.?\d*) ?([smhdw]?)", gap)):
        raise UsageError(f"gap must be a duration such as 7d, 12h or 30m, not {gap!r}")
    return float(found[1]) * _SECONDS.get(found[2], 1), bool(found[2])


def checked_gap(gap: object) -> str:
    text = f"{gap.total_seconds():.0f}s" if isinstance(gap, datetime.timedelta) else str(gap)
    gap_length(text)
    return text


def _checked_positive(labels: Any) -> tuple[str, ...]:
    if labels is None:
        return ()
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        labels = [labels]
    return tuple(dict.fromkeys(cell_of(label)[0].decode() for label in labels))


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
    "trees": lambda trees: one_of("trees", trees, (True, False)),
    "epsilon": lambda epsilon: 0.0 if epsilon == 0 else positive_number("epsilon", epsilon),
    "vw_bins": lambda bins: whole_number("vw_bins", bins, 1, MAX_COLUMNS),
    "tol": lambda tol: positive_number("tol", tol),
    "max_passes": lambda passes: whole_number("max_passes", passes, 1),
    "seed": seed_value,
    "gap": checked_gap,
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
    given = {
        name: value for name, value in given.items() if value is not None or name not in _OPTIONAL
    }
    given["target"] = target_among(given)
    for name, check in _CHECKS.items():
        if name in given:
            given[name] = check(given[name])
    if "client" in given:
        check_client(given["client"])
    fixed = {field: given.pop(name) for name, field in _PARAMS.items() if name in given}
    return Settings(
        loss=_checked_loss(loss, given.get("task"), given.get("metric")),
        memory=memory_budget(memory),
        threads=thread_count(threads),
        fixed=fixed,
        loss_given=loss is not None,
        memory_given=memory is not None,
        **given,
    )


def settings_among(arguments: Mapping[str, Any]) -> Settings:
    """Make the settings from those of a call's arguments that `checked_settings` takes."""
    given = {name: arguments[name] for name in SETTING_NAMES if name in arguments}
    return checked_settings(**given)
