"""Choosing the solver, scale, C and passes that were not given, on held-out rows of a sample.

Each starts from a default, which gives way only to a value that is clearly better.
"""

import math
from dataclasses import dataclass

from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import has_rare_class
from streamhash.learn.model.model import Choice
from streamhash.learn.selection.folds import Candidate
from streamhash.learn.selection.holdout import LEAST_ROWS, MOST_OUTPUTS, HoldoutSearch
from streamhash.learn.settings import SCALES, Settings
from streamhash.learn.solvers.online import default_passes
from streamhash.learn.solvers.problem import MANY_OUTPUTS
from streamhash.store.view import View

# Half a decade apart, as held-out rows seldom tell closer values of C apart.
_COSTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_DECADE = 2  # places in that list
_DECADES = _COSTS[2:-1:_DECADE]  # from 0.01 to 100
# Where the search starts, for rows of unit norm. The logistic loss has smaller gradients.
_FIRST_COST, _FIRST_LOGISTIC_COST = 3.0, 10.0
_LONG_ROW = 1000  # entries; such rows, like full codes, have small values and want a larger C
_FAR_DECADES = 1.5  # a scale that was chosen this far from the final C is chosen again
_PACKED_ENTRIES = 1_000_000  # up to here the packed solver is quick enough to be a candidate
_ENOUGH_STEPS = 1_000_000  # rows times passes, after which further passes or scales gain little
_MOST_PASSES = 4  # on little sparse data; every trial pays for each of them
_MOST_PASSES_ON_MUCH_DATA = 2  # a sample cannot show what a third would gain on all the rows
_FULL_CODE_EFFORT = 2  # full codes have columns that are much alike, and take twice the passes
_FULL_CODE_TRIAL_PASSES = 3  # for the same reason one pass would rank their settings wrongly
# The standard deviation, on one held-out row, of one candidate's lead over another. Models with
# different scales disagree on more rows than those that differ only in C or passes.
_NOISE, _SCALE_NOISE = 0.08, 0.25
_HALF_STEP_NOISE = _NOISE / 2  # between neighbouring values of C


@dataclass(frozen=True)
class GivenParameters:
    """The hyperparameters that the caller gave. None is one to choose."""

    solver: str | None
    scale: str | None
    C: float | None


def _neighbours(candidate: Candidate, distance: int) -> list[Candidate]:
    place = _COSTS.index(candidate.C)
    places = [other for other in (place - distance, place + distance) if 0 <= other < len(_COSTS)]
    return [candidate._replace(C=_COSTS[other]) for other in places]


def _default_scale(view: View, labels: Labels) -> str:
    """Scales help most on a moderate amount of text, with classes of similar size."""
    if (
        not view.is_sparse
        or labels.rows >= _ENOUGH_STEPS
        or labels.is_regression
        or has_rare_class(labels)
    ):
        return "none"
    return "nb" if labels.outputs == 1 else "idf"


def _best_scale(
    search: HoldoutSearch, candidate: Candidate, view: View, labels: Labels
) -> Candidate:
    default = _default_scale(view, labels)
    has_nb = not labels.is_regression and labels.outputs <= MANY_OUTPUTS  # it takes a pass for each
    scales = [scale for scale in SCALES if scale != "nb" or has_nb]
    others = [candidate._replace(scale=scale) for scale in scales if scale != default]
    return search.default_unless_beaten(candidate._replace(scale=default), others, _SCALE_NOISE)


def _best_cost(search: HoldoutSearch, candidate: Candidate, try_all_decades: bool) -> Candidate:
    """Move C a decade at a time while that helps, and on little data half a decade more.

    Noisy labels want a C so small that the first steps towards it gain nothing, so for them every
    decade is tried first.
    """
    if try_all_decades:
        decades = [candidate._replace(C=cost) for cost in _DECADES]
        candidate = search.default_unless_beaten(candidate, decades, _NOISE)
    while True:
        best = search.default_unless_beaten(candidate, _neighbours(candidate, _DECADE), _NOISE)
        if best == candidate:
            break
        candidate = best
    if not search.is_small:
        return best
    return search.default_unless_beaten(best, _neighbours(best, 1), _HALF_STEP_NOISE)


def _best_passes(search: HoldoutSearch, candidate: Candidate, view: View) -> Candidate:
    """Choose the online solver's passes.

    Further passes gain a little, often too little for a sample to show. So the default is several
    wherever they are known to help: where columns recur, and most of all on full codes.
    """
    if view.is_sparse:
        limit = _MOST_PASSES if search.is_small else _MOST_PASSES_ON_MUCH_DATA
        most = min(math.ceil(_ENOUGH_STEPS / len(view)), limit)
        default = min(most, _MOST_PASSES_ON_MUCH_DATA) if search.columns_recur else 1
    else:
        enough = math.ceil(_FULL_CODE_EFFORT * _ENOUGH_STEPS / len(view))
        most = default = min(enough, _FULL_CODE_EFFORT * _MOST_PASSES)
    options = [candidate._replace(passes=count) for count in range(1, most + 1)]
    search.best(options[-1:])  # which scores all the earlier passes on its way
    return search.default_unless_beaten(options[default - 1], options, _NOISE)


def _first_trial(default: Candidate, view: View, given: GivenParameters) -> Candidate:
    if not given.C and (not view.is_sparse or view.code_count() > _LONG_ROW * len(view)):
        default = default._replace(C=_COSTS[_COSTS.index(default.C) + 1])
    if default.solver != "online":
        return default
    passes = default.passes or (1 if view.is_sparse else _FULL_CODE_TRIAL_PASSES)
    return default._replace(passes=min(passes, _MOST_PASSES))


def choose(view: View, labels: Labels, settings: Settings, given: GivenParameters) -> Choice:
    """Choose the scale, then C, then the passes, and on little data the solver."""
    solver, passes = given.solver or "online", settings.max_passes
    cost = given.C or (_FIRST_LOGISTIC_COST if settings.loss == "logistic" else _FIRST_COST)
    default = Candidate(solver, given.scale or "none", cost, passes)
    chooses_passes = solver == "online" and passes is None
    all_given = given.solver and given.scale and given.C and not chooses_passes
    # A sample could score only the commonest of so many labels, whose best C ruins the others.
    if has_too_many := labels.outputs > MOST_OUTPUTS:
        default = default._replace(scale=given.scale or ("idf" if view.is_sparse else "none"))
    if len(view) < LEAST_ROWS or all_given or has_too_many:
        passes = default_passes(len(view)) if chooses_passes else passes
        return Choice(solver=solver, scale=default.scale, C=default.C, passes=passes)

    search, first = HoldoutSearch(view, labels, settings), _first_trial(default, view, given)
    best = search.best([first]) if given.scale else _best_scale(search, first, view, labels)
    if not given.C:
        best = _best_cost(search, best, try_all_decades=has_rare_class(labels))
    if not given.scale and abs(math.log10(best.C / first.C)) > _FAR_DECADES:
        best = _best_scale(search, best, view, labels)
    if chooses_passes:
        best = _best_passes(search, best, view)
    if (
        not given.solver
        and chooses_passes
        and view.code_count() * labels.outputs <= _PACKED_ENTRIES
    ):
        packed = best._replace(solver="packed", passes=None)
        better = search.default_unless_beaten(best, [packed], _NOISE)
        best = best if better in search.unconverged else better
    return Choice(
        solver=best.solver,
        scale=best.scale,
        C=best.C,
        passes=passes or best.passes,
        metric=settings.metric,
        score=search.unbiased_score(),
        held_out_rows=search.held_out.rows,
        trained_rows=search.trained_rows,
    )
