"""All that is decided before learning."""

from dataclasses import dataclass, replace

from streamhash.formats.reading import Reading
from streamhash.hashing.hasher import MinHasher
from streamhash.learn.data.rows import Sample
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.model import Model
from streamhash.learn.settings import Settings
from streamhash.store.view import View


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How rows are read and hashed, and how they are learned. With weights it makes a Model."""

    reading: Reading
    hasher: MinHasher
    k: int
    b: int
    settings: Settings  # with the task's loss, and with the solver, scale, C and passes to use
    step: float = 1.0  # a factor on the online solver's rate
    choice: Choice | None = None  # the record of choosing
    slope: float | None = None  # of the calibration
    cut: float = 0.0
    outputs: int = 0  # of the model that those two were found for
    init: Model | None = None  # to go on from

    @classmethod
    def of(cls, view: View, settings: Settings) -> "Recipe":
        """Return the recipe for rows like a view's. What is left open is as in the paper."""
        settings = replace(
            settings,
            solver=settings.solver or "packed",
            scale=settings.scale or "none",
            C=settings.C or 1.0,
        )
        return cls(reading=view.reading, hasher=view.hasher, k=view.k, b=view.b, settings=settings)


def usual_step(sample: Sample) -> float:
    """So many rows of a table leave time for smaller steps, which are less noisy."""
    return 0.5 if sample.view.reading.is_table and not sample.is_whole else 1.0
