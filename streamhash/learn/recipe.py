"""All that is decided before learning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from streamhash.formats.reading import Reading
from streamhash.hashing.hasher import MinHasher
from streamhash.learn.model.choice import Choice, Trial
from streamhash.learn.model.model import Model
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.aging import Aging
from streamhash.learn.solvers.problem import Result
from streamhash.store.view import View


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How rows are read and hashed, and how they are learned. With weights it makes a Model."""

    reading: Reading
    hasher: MinHasher
    k: int
    b: int
    settings: Settings  # with the task's loss, and with the solver, scale, C, step and passes
    rivals: tuple[tuple[float, float], ...] = ()  # C and the step of all that race, those first
    choice: Choice | None = None  # the record of choosing
    slope: float | None = None  # of the calibration
    cut: float = 0.0
    outputs: int = 0  # of the model that those two were found for
    init: Model | None = None  # to go on from

    @property
    def aging(self) -> Aging:
        choice = self.choice
        return (
            Aging(choice.has_periods, choice.half_life, choice.keeps_level) if choice else Aging()
        )

    @classmethod
    def of(cls, view: View, settings: Settings) -> "Recipe":
        """Return the recipe for rows like a view's. What is left open is as in the paper."""
        settings = replace(
            settings,
            solver=settings.solver or "packed",
            scale=settings.scale or "none",
            C=settings.C or 1.0,
            step=settings.step or 1.0,
        )
        return cls(reading=view.reading, hasher=view.hasher, k=view.k, b=view.b, settings=settings)

    def after_race(self, results: Sequence[Result], rows: int) -> "Recipe":
        """Return the recipe with the winner's settings and calibration, and with its score."""
        if not results or not (choice := self.choice):
            return self
        winner, by = results[0], str(choice.chosen_by)
        choice = replace(choice, C=winner.C, step=winner.step)
        settings = replace(self.settings, C=winner.C, step=winner.step)
        if choice.split != "random":  # as the reserve is, so its score would flatter
            return replace(self, settings=settings, choice=choice)
        scores = dict(winner.metrics)
        if choice.metric in scores and by in scores:
            trials = [
                Trial(
                    f"on all the rows: -C {each.C:g} --step {each.step:g}",
                    by,
                    each.metrics[by],
                    each.rows,
                )
                for each in results
            ]
            choice = replace(
                choice,
                score=scores.pop(str(choice.metric)),
                held_out_rows=winner.rows,
                trained_rows=rows - winner.rows,
                other_scores=tuple(scores.items()),
                trials=(*choice.trials, *trials),
            )
        return replace(self, settings=settings, choice=choice, slope=winner.slope)
