"""Choosing the solver, scale, C and passes that were not given, on held-out rows of a sample.

Each starts from a default, which gives way only to a value that is clearly better.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from streamhash._support.checks import note
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import has_rare_class, usual_metric
from streamhash.learn.model.choice import Choice, Trial
from streamhash.learn.selection.folds import Candidate
from streamhash.learn.selection.holdout import (
    FOLDS,
    JUDGING_FOLDS,
    LEAST_ROWS,
    HoldoutSearch,
    sample_of,
)
from streamhash.learn.settings import SCALES, Settings
from streamhash.learn.solvers import shortlist
from streamhash.learn.solvers.online import default_passes
from streamhash.learn.solvers.problem import MANY_OUTPUTS
from streamhash.store.view import View

# Half a decade apart, as held-out rows seldom tell closer values of C apart.
_COSTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_DECADE = 2  # places in that list
# Where the search starts, for rows of unit norm. The logistic loss has smaller gradients.
_FIRST_COST, _FIRST_LOGISTIC_COST = 3.0, 10.0
_LONG_ROW = 1000  # entries; such rows, like full codes, have small values and want a larger C
_FAR_DECADES = 1.5  # a scale that was chosen this far from the final C is chosen again
_PACKED_ENTRIES = 1_000_000  # up to here the packed solver is a candidate; it gains most on bins
_ENOUGH_STEPS = 1_000_000  # rows times passes, after which further passes or scales gain little
_EXACT_PASSES = 64  # a larger number that is given is taken for a limit
_MOST_PASSES = 4  # on little sparse data; every trial pays for each of them
_FEWER_PASSES_GAIN = 0.01  # of the loss, which fewer passes than usual must save
_MOST_PASSES_ON_MUCH_DATA = 2  # a sample cannot show what a third would gain on all the rows
_ALIKE_EFFORT = 2  # full codes and bins have columns that are much alike, and take twice the passes
_ALIKE_TRIAL_PASSES = 4  # for the same reason one pass would rank their settings wrongly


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


def _is_binned(view: View) -> bool:
    return bool(view.is_sparse and view.reading.is_table and view.reading.plan)


def _best_scale(search: HoldoutSearch, candidate: Candidate, rows: float) -> Candidate:
    """Scales help most on a moderate amount of text, with classes of similar size."""
    view, labels = search.sample, search.labels
    if _is_binned(view) and "text" not in view.reading.kinds.values():
        return search.best([candidate])
    if _has_shortlists(search):  # whose lists need rare words
        return search.best([candidate._replace(scale="idf")])
    helps = view.is_sparse and rows < _ENOUGH_STEPS and not _is_binned(view)
    helps &= not (labels.is_regression or has_rare_class(labels))
    default = "none" if not helps else "nb" if labels.outputs == 1 else "idf"
    has_nb = not labels.is_regression and labels.outputs <= MANY_OUTPUTS  # it takes a pass for each
    others = [candidate._replace(scale=scale) for scale in SCALES if scale != "nb" or has_nb]
    return search.default_unless_beaten(candidate._replace(scale=default), others)


def best_cost(search: HoldoutSearch, candidate: Candidate, is_fine: bool = True) -> Candidate:
    """Move C a decade at a time while that helps, and if it `is_fine` half a decade more."""
    while (
        best := search.default_unless_beaten(candidate, _neighbours(candidate, _DECADE))
    ) != candidate:
        candidate = best
    return search.default_unless_beaten(best, _neighbours(best, 1)) if is_fine else best


def nearest_cost(cost: float) -> float:
    return min(_COSTS, key=lambda each: abs(math.log(each / cost)))


def _has_shortlists(search: HoldoutSearch) -> bool:
    return search.labels.outputs >= shortlist.LEAST_OUTPUTS and search.sample.is_sparse


def _most_passes(search: HoldoutSearch, rows: float) -> int:
    view = search.sample
    if _has_shortlists(search):  # a label has few rows, and further passes over them cost little
        return _MOST_PASSES
    if not view.is_sparse or _is_binned(view):
        enough = math.ceil((1 if view.is_sparse else _ALIKE_EFFORT) * _ENOUGH_STEPS / rows)
        return min(enough, _ALIKE_EFFORT * _MOST_PASSES)
    is_all = search.is_small and len(view) == rows
    return min(
        math.ceil(_ENOUGH_STEPS / rows), _MOST_PASSES if is_all else _MOST_PASSES_ON_MUCH_DATA
    )


def _best_passes(search: HoldoutSearch, candidate: Candidate, rows: float) -> Candidate:
    """Choose the online solver's passes.

    Further passes gain a little, often too little for a sample to show. So the default is several
    wherever they are known to help: where columns recur, and most of all where they are much alike.
    """
    default = most = _most_passes(search, rows)
    if search.sample.is_sparse and not (_is_binned(search.sample) or _has_shortlists(search)):
        default = min(most, _MOST_PASSES_ON_MUCH_DATA) if search.columns_recur else 1
    if most > (candidate.passes or 1):
        search.best([candidate._replace(passes=most)], with_earlier_passes=True)
    tried = [
        each
        for each in search.results
        if each._replace(passes=None) == candidate._replace(passes=None)
    ]
    usual = search.best([candidate._replace(passes=default)])
    best = search.default_unless_beaten(usual, tried)
    is_clear = search.leads(search.results[best], search.results[usual], _FEWER_PASSES_GAIN)
    return best if is_clear or (best.passes or 1) > default else usual


def _enough_passes(
    search: HoldoutSearch, candidate: Candidate, limit: int
) -> tuple[Candidate, int]:
    """Double the passes while that helps. If it still does at the last, the limit stands."""
    while (passes := candidate.passes or 1) < _EXACT_PASSES:
        if (
            search.default_unless_beaten(candidate, [candidate._replace(passes=2 * passes)])
            == candidate
        ):
            note(
                f"{passes} of the {limit:,} passes are made, as more did not help on held-out rows"
            )
            return candidate, passes
        candidate = candidate._replace(passes=2 * passes)
    return candidate, limit


def first_trial(
    search: HoldoutSearch, default: Candidate, has_cost: bool, rows: float
) -> Candidate:
    view = search.sample
    if not has_cost and (not view.is_sparse or view.code_count() > _LONG_ROW * len(view)):
        default = default._replace(C=_COSTS[_COSTS.index(default.C) + 1])
    if default.solver != "online":
        return default
    are_alike = not view.is_sparse or _is_binned(view) or _has_shortlists(search)
    passes = default.passes or (
        min(_ALIKE_TRIAL_PASSES, _most_passes(search, rows)) if are_alike else 1
    )
    return default._replace(passes=min(passes, _MOST_PASSES))


def default_candidate(settings: Settings, given: GivenParameters) -> Candidate:
    cost = given.C or (_FIRST_LOGISTIC_COST if settings.loss == "logistic" else _FIRST_COST)
    return Candidate(given.solver or "online", given.scale or "none", cost, settings.max_passes)


class Chosen(NamedTuple):
    choice: Choice
    slope: float | None = None
    cut: float = 0.0


def choose(
    view: View,
    labels: Labels,
    settings: Settings,
    given: GivenParameters,
    trials: list[Trial],
    rows: float,
) -> Chosen:
    """Choose the scale, then C, then the passes, and on little data the solver.

    The view has all the `rows` that will be learned from, or a sample of them.
    """
    default = default_candidate(settings, given)
    passes = settings.max_passes
    chooses_passes = default.solver == "online" and passes is None
    if len(view) < LEAST_ROWS:
        passes = default_passes(len(view)) if chooses_passes else passes
        return Chosen(
            Choice(solver=default.solver, scale=default.scale, C=default.C, passes=passes)
        )

    has_crosses = view.reading.plan and view.reading.plan.crosses
    sample, own = sample_of(view, labels, settings)
    most_folds = 1 if len(sample) < rows else JUDGING_FOLDS if has_crosses else FOLDS
    search = HoldoutSearch(sample, own, settings, trials, most_folds=most_folds)
    has_limit = default.solver == "online" and (passes or 0) > _EXACT_PASSES
    if given.solver and given.scale and given.C and not chooses_passes and not has_limit:
        # There is nothing to choose, but the flags of a choice must repeat its calibration too.
        choice = Choice(solver=default.solver, scale=default.scale, C=default.C, passes=passes)
        return _calibrated(choice, search, default, rows)
    first = first_trial(search, default, bool(given.C), rows)
    best = search.best([first]) if given.scale else _best_scale(search, first, rows)
    if not given.C:
        best = best_cost(search, best, is_fine=not _has_shortlists(search))
    if not given.scale and abs(math.log10(best.C / first.C)) > _FAR_DECADES:
        best = _best_scale(search, best, rows)
    if chooses_passes:
        best = _best_passes(search, best, rows)
    elif has_limit:
        best, passes = _enough_passes(search, best, passes or 0)
    elif passes:
        best = search.best([best._replace(passes=passes)])
    entries = view.code_count() * rows / len(view)
    if (
        not given.solver
        and chooses_passes
        and entries * labels.outputs <= _PACKED_ENTRIES * (5 if _is_binned(view) else 1)
    ):
        better = search.default_unless_beaten(best, [best._replace(solver="packed", passes=None)])
        best = best if better in search.unconverged else better
    metric = settings.metric or usual_metric(labels)
    scores = search.unbiased_metrics()
    choice = Choice(
        solver=best.solver,
        scale=best.scale,
        C=best.C,
        passes=passes or best.passes,
        metric=metric,
        score=scores.pop(metric, None),
        held_out_rows=search.held_out.rows,
        trained_rows=search.trained_rows,
        chosen_by=search.metric,
        other_scores=tuple(scores.items()),
        trials=tuple(trials),
    )
    return _calibrated(choice, search, best, rows)


def _calibrated(choice: Choice, search: HoldoutSearch, best: Candidate, rows: float) -> Chosen:
    labels = search.labels
    if labels.is_regression:
        return Chosen(choice)
    # A sample's logistic model is less sure of itself than the final one has reason to be.
    is_own = search.is_logistic and labels.outputs == 1 and 2 * len(search.sample) < rows
    return (
        Chosen(choice, 1.0) if is_own else Chosen(choice, *search.calibration(search.best([best])))
    )
