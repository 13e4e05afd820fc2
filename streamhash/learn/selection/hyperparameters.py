"""Choosing the solver, scale, C and passes that were not given, on held-out rows of a sample."""

import math
from dataclasses import dataclass

from streamhash.learn.data.column_statistics import SCALES
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import has_rare_class
from streamhash.learn.model.model import Choice
from streamhash.learn.selection.holdout import LEAST_ROWS, MOST_OUTPUTS, Candidate, HoldoutSearch
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.online import default_passes
from streamhash.learn.solvers.problem import MANY_OUTPUTS
from streamhash.store.view import View

_COSTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_FIRST_COST = {
    "hinge": 3.0,
    "squared_hinge": 3.0,
    "logistic": 10.0,
    "squared": 3.0,
    "epsilon_insensitive": 3.0,
}
_LONG_ROW = 1000  # such rows, like full codes, want a larger C
_PACKED_ENTRIES = 1_000_000  # up to here the packed solver is quick enough to be a candidate
_MOST_PASSES, _ENOUGH_STEPS = 4, 1_000_000
_DOUBT, _SCALE_DOUBT = 0.08, 0.25


@dataclass(frozen=True)
class GivenParameters:
    """What the caller has settled. The passes are among the settings."""

    solver: str | None
    scale: str | None
    C: float | None


def _neighbours(candidate: Candidate, distance: int) -> list[Candidate]:
    place = _COSTS.index(candidate.C)
    places = [other for other in (place - distance, place + distance) if 0 <= other < len(_COSTS)]
    return [candidate._replace(C=_COSTS[other]) for other in places]


def _best_scale(
    trials: HoldoutSearch, candidate: Candidate, view: View, labels: Labels
) -> Candidate:
    if (
        not view.is_sparse
        or labels.rows >= _ENOUGH_STEPS
        or labels.is_regression
        or has_rare_class(labels)
    ):
        usual = "none"
    else:
        usual = "nb" if labels.outputs == 1 else "idf"
    has_nb = not labels.is_regression and labels.outputs <= MANY_OUTPUTS  # it takes a pass for each
    scales = [scale for scale in SCALES if scale != "nb" or has_nb]
    others = [candidate._replace(scale=scale) for scale in scales if scale != usual]
    return trials.default_unless_beaten(candidate._replace(scale=usual), others, _SCALE_DOUBT)


def _best_cost(trials: HoldoutSearch, candidate: Candidate, look_far: bool) -> Candidate:
    """In steps of ten while that is worth it, and on little data once more to either side.

    Noisy labels want a C so small that the first steps towards it gain nothing.
    """
    if look_far:
        far = [candidate._replace(C=cost) for cost in _COSTS[2:-1:2]]
        candidate = trials.default_unless_beaten(candidate, far, _DOUBT)
    while (
        best := trials.default_unless_beaten(candidate, _neighbours(candidate, 2), _DOUBT)
    ) != candidate:
        candidate = best
    return (
        trials.default_unless_beaten(best, _neighbours(best, 1), _DOUBT / 2)
        if trials.is_small
        else best
    )


def _best_passes(trials: HoldoutSearch, candidate: Candidate, view: View) -> Candidate:
    """Further passes gain a little, often too little for a sample to show.

    They do where columns recur, and most on full codes, whose columns are much alike.
    """
    if view.is_sparse:
        most = min(-(-_ENOUGH_STEPS // len(view)), _MOST_PASSES if trials.is_small else 2)
        usual = min(most, 2) if trials.columns_recur else 1
    else:
        most = usual = min(-(-2 * _ENOUGH_STEPS // len(view)), 2 * _MOST_PASSES)
    options = [candidate._replace(passes=count) for count in range(1, most + 1)]
    trials.best(options[-1:])
    return trials.default_unless_beaten(options[usual - 1], options, _DOUBT)


def choose(view: View, labels: Labels, settings: Settings, wishes: GivenParameters) -> Choice:
    """The scale first, then C, then the passes, and on little data the other solver too."""
    solver, passes = wishes.solver or "online", settings.max_passes
    first = Candidate(
        solver, wishes.scale or "none", wishes.C or _FIRST_COST[settings.loss], passes
    )
    passes_open = solver == "online" and passes is None
    is_settled = wishes.solver and wishes.scale and wishes.C and not passes_open
    # A sample could judge only the commonest of so many labels, whose best C ruins the others.
    if has_too_many := labels.outputs > MOST_OUTPUTS:
        first = first._replace(scale=wishes.scale or ("idf" if view.is_sparse else "none"))
    if len(view) < LEAST_ROWS or is_settled or has_too_many:
        passes = default_passes(len(view)) if passes_open else passes
        return Choice(solver=solver, scale=first.scale, C=first.C, passes=passes)

    trials = HoldoutSearch(view, labels, settings)
    if not wishes.C and (not view.is_sparse or view.code_count() > _LONG_ROW * len(view)):
        first = first._replace(C=_COSTS[_COSTS.index(first.C) + 1])
    if solver == "online":
        first = first._replace(passes=min(passes or (1 if view.is_sparse else 3), _MOST_PASSES))
    best = trials.best([first]) if wishes.scale else _best_scale(trials, first, view, labels)
    if not wishes.C:
        best = _best_cost(trials, best, has_rare_class(labels))
    if not wishes.scale and abs(math.log10(best.C / first.C)) > 1.5:  # it was chosen far from here
        best = _best_scale(trials, best, view, labels)
    if passes_open:
        best = _best_passes(trials, best, view)
    if not wishes.solver and passes_open and view.code_count() * labels.outputs <= _PACKED_ENTRIES:
        better = trials.default_unless_beaten(
            best, [best._replace(solver="packed", passes=None)], _DOUBT
        )
        best = best if better in trials.unconverged else better
    return Choice(
        solver=best.solver,
        scale=best.scale,
        C=best.C,
        passes=passes or best.passes,
        metric=settings.metric,
        score=trials.unbiased_score(list(trials.verdicts)),
        held_out_rows=trials.judges.rows,
        trained_rows=trials.trained_rows,
    )
