"""The record of what `train` chose, and of what it tried."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from streamhash.learn.settings import Params

_LATER_FIELDS = (
    "step",
    "has_copies",
    "split",
    "span",
    "has_periods",
    "half_life",
    "keeps_level",
    "gap",
)


class Trial(NamedTuple):
    """Settings that `train` tried, and their held-out score."""

    settings: str
    metric: str
    score: float
    rows: int


@dataclass(frozen=True, kw_only=True)
class Choice:
    """What `train` chose, and how such a choice scored on held-out rows, if it had to try."""

    solver: str
    scale: str
    C: float
    passes: int | None
    metric: str | None = None
    score: float | None = None
    held_out_rows: int = 0
    trained_rows: int = 0  # that the scored models learned from
    chosen_by: str | None = None  # the metric by which the trials were compared
    other_scores: tuple[tuple[str, float], ...] = ()  # on the same rows, by metric
    trials: tuple[Trial, ...] = ()
    step: float = 1.0  # a factor on the online solver's rate
    has_copies: bool = False  # many rows recur, and the score is that of rows which do not
    split: str = "random"  # or "time" or "group": how rows were held out
    span: tuple[str, ...] = ()  # the first and the last time of the latest rows, as they are shown
    gap: str = ""  # that was left before the latest rows, as it was given
    has_periods: bool = False  # that absorb the drift while it learns
    keeps_level: bool = False  # of the latest period, for new rows
    half_life: float = 0.0  # of the copies that learn what has been true of late, in shares of rows

    @property
    def _params(self) -> Params:
        return Params(*(getattr(self, name) for name in Params._fields))

    @property
    def later_fields(self) -> list[str]:
        """Those of the fields that format 3 lacks which do not have their defaults."""
        return [name for name in _LATER_FIELDS if getattr(self, name) != getattr(Choice, name)]

    def to_json(self) -> dict[str, Any]:
        trials = [trial._asdict() for trial in self.trials]
        later = {name: getattr(self, name) for name in self.later_fields}
        first = {name: each for name, each in asdict(self).items() if name not in _LATER_FIELDS}
        return first | later | {"other_scores": dict(self.other_scores), "trials": trials}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Choice":
        scores, trials = data.pop("other_scores", {}), data.pop("trials", ())
        trials = tuple(Trial(**each) for each in trials)
        data["span"] = tuple(data.get("span", ()))
        return cls(**data, other_scores=tuple(scores.items()), trials=trials)
