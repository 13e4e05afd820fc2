"""The record of what `train` chose, and of what it tried."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple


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

    def to_json(self) -> dict[str, Any]:
        trials = [trial._asdict() for trial in self.trials]
        return asdict(self) | {"other_scores": dict(self.other_scores), "trials": trials}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Choice":
        scores, trials = data.pop("other_scores", {}), data.pop("trials", ())
        trials = tuple(Trial(**each) for each in trials)
        return cls(**data, other_scores=tuple(scores.items()), trials=trials)
