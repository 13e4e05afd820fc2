"""Choosing the solver, scale, C and passes that were not given, on held-out rows of a sample.

Each starts from a default, which gives way only to a value that is clearly better.
"""

import math
from dataclasses import replace

from streamhash._support.checks import note
from streamhash.learn.data.history import format_time
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import Sample
from streamhash.learn.data.task import has_rare_class, timeline_of, usual_metric, with_default_loss
from streamhash.learn.losses import REGRESSION_LOSSES
from streamhash.learn.model.choice import Choice, Trial
from streamhash.learn.model.metrics import check_metric
from streamhash.learn.recipe import Recipe
from streamhash.learn.selection.copies import are_copies_common
from streamhash.learn.selection.folds import Candidate
from streamhash.learn.selection.holdout import (
    JUDGING_FOLDS,
    LEAST_ROWS,
    HoldoutSearch,
    sample_of,
)
from streamhash.learn.selection.splits import FOLDS, split_of
from streamhash.learn.settings import SCALES, Settings
from streamhash.learn.solvers import racing, shortlist
from streamhash.learn.solvers.online import default_passes
from streamhash.learn.solvers.problem import MANY_OUTPUTS
from streamhash.store.view import View

# Half a decade apart, as held-out rows seldom tell closer values of C apart.
_COSTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_DECADE = 2  # places in that list
# Where the search starts, for rows of unit norm. The logistic loss has smaller gradients.
_FIRST_COST, _FIRST_LOGISTIC_COST = 3.0, 10.0
_LONG_ROW = 1000  # entries; such rows, like full codes, have small values and want a larger C
_SHORT_ROW = 40  # entries; on such rows a further rival costs little
_HISTORY_PASSES = 3
_BLIND = 8  # times the sample's rows, from which ids may recur in the whole and not in the sample
_LEAST_STEP, _MOST_STEP = 1 / 16, 16
_FAR_DECADES = 1.5  # a scale that was chosen this far from the final C is chosen again
_PACKED_ENTRIES = 1_000_000  # up to here the packed solver is a candidate; it gains most on bins
_EXACT_PASSES = 64  # a larger number that is given is taken for a limit
_MOST_PASSES = 4  # on little sparse data; every trial pays for each of them
_MOST_PASSES_ON_MUCH_DATA = 2  # a sample cannot show what a third would gain on all the rows
_ALIKE_EFFORT = 2  # full codes and bins have columns that are much alike, and take twice the passes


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
    helps = view.is_sparse and rows < search.settings.policy.enough_steps and not _is_binned(view)
    helps &= not (labels.is_regression or has_rare_class(labels))
    default = "none"
    if helps:
        default = "nb" if labels.outputs == 1 else "idf"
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
    view, steps = search.sample, search.settings.policy.enough_steps
    if _has_shortlists(search):  # a label has few rows, and further passes over them cost little
        return _MOST_PASSES
    if not view.is_sparse or _is_binned(view):
        enough = math.ceil((1 if view.is_sparse else _ALIKE_EFFORT) * steps / rows)
        if search.telling_share < 1:  # a rare class has far fewer steps than there are rows
            enough = max(
                enough, min(math.ceil(steps / (rows * search.telling_share)), _MOST_PASSES)
            )
        return min(enough, _ALIKE_EFFORT * _MOST_PASSES)
    is_all = search.is_small and len(view) == rows
    return min(
        math.ceil(steps / rows),
        _MOST_PASSES if is_all else _MOST_PASSES_ON_MUCH_DATA,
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
    is_clear = search.leads(
        search.results[best], search.results[usual], search.settings.policy.fewer_passes_gain
    )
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


def _usual_candidate(settings: Settings) -> Candidate:
    cost = _FIRST_LOGISTIC_COST if settings.loss == "logistic" else _FIRST_COST
    solver, scale = settings.solver or "online", settings.scale or "none"
    return Candidate(solver, scale, settings.C or cost, settings.max_passes, settings.step or 1.0)


def first_trial(search: HoldoutSearch, settings: Settings, rows: float) -> Candidate:
    """Return the candidate that a search starts from, which has whatever the settings give."""
    view, usual = search.sample, _usual_candidate(settings)
    if not settings.C and (not view.is_sparse or view.code_count() > _LONG_ROW * len(view)):
        usual = usual._replace(C=_COSTS[_COSTS.index(usual.C) + 1])
    if usual.solver != "online":
        return usual
    passes = 1
    if not view.is_sparse or _is_binned(view) or _has_shortlists(search):
        passes = min(settings.policy.alike_trial_passes, _most_passes(search, rows))
    if search.labels.ages is not None:
        passes = min(
            math.ceil(_HISTORY_PASSES * settings.policy.enough_steps / rows), _HISTORY_PASSES
        )
        passes *= 2 if rows <= settings.policy.sample_rows.least else 1
    return usual._replace(passes=min(usual.passes, _MOST_PASSES) if usual.passes else passes)


def _best_aging(search: HoldoutSearch, candidate: Candidate) -> Candidate:
    """Try a history's periods, recent copies and latest level, whichever of them it had."""
    best = candidate._replace(has_periods=False, half_life=0.0, keeps_level=False)
    if search.labels.ages is None or best.solver != "online" or _has_shortlists(search):
        return best
    best = search.best([best, best._replace(has_periods=True)])
    plan = search.sample.reading.plan
    if plan and plan.features == "binned" and any(each.is_marked for each in plan.columns):
        others = [best._replace(half_life=each) for each in search.settings.policy.half_lives]
        best = search.default_unless_beaten(best, others)
    at_level = best._replace(has_periods=True, keeps_level=True)
    return at_level if search.leads_as_it_is(at_level, best) else best


def _best_step(search: HoldoutSearch, candidate: Candidate) -> Candidate:
    """Double or halve the step while that helps."""
    while True:
        steps = (candidate.step * factor for factor in (0.5, 2))
        others = [
            candidate._replace(step=step) for step in steps if _LEAST_STEP <= step <= _MOST_STEP
        ]
        if (best := search.default_unless_beaten(candidate, others)) == candidate:
            return best
        candidate = best


def _best_for_history(
    search: HoldoutSearch, best: Candidate, given: Settings, rows: float
) -> Candidate:
    """Choose the aging, and then C and the step again, as those suit each other."""
    best = _best_aging(search, best)
    best = best if given.C else best_cost(search, best)
    best = best if given.step else _best_step(search, best)
    if given.max_passes:
        best = best._replace(passes=min(given.max_passes, _EXACT_PASSES))
    return _best_aging(search, best)


def _best_candidate(
    search: HoldoutSearch, given: Settings, rows: float
) -> tuple[Candidate, int | None]:
    """Choose the scale, then C, then the passes, and on little data the solver.

    Return the best trial, and the passes to make: more than it had, if a high limit stands.
    """
    first = first_trial(search, given, rows)
    best = search.best([first]) if given.scale else _best_scale(search, first, rows)
    if not given.C:
        best = best_cost(search, best, is_fine=not _has_shortlists(search))
    if not given.scale and abs(math.log10(best.C / first.C)) > _FAR_DECADES:
        best = _best_scale(search, best, rows)
    if best.solver != "online":
        return best, given.max_passes
    if search.labels.ages is not None:
        best = _best_for_history(search, best, given, rows)
        return best, given.max_passes or best.passes
    if given.max_passes and given.max_passes > _EXACT_PASSES:
        return _enough_passes(search, best, given.max_passes)
    if given.max_passes:
        return search.best([best._replace(passes=given.max_passes)]), given.max_passes
    best, view = _best_passes(search, best, rows), search.sample
    work = view.code_count() * rows / len(view) * search.labels.outputs
    if not given.solver and work <= _PACKED_ENTRIES * (5 if _is_binned(view) else 1):
        exact = search.default_unless_beaten(best, [best._replace(solver="packed", passes=None)])
        best = best if exact in search.unconverged else exact
    return best, best.passes


def _with_loss(settings: Settings, labels: Labels, view: View) -> Settings:
    """Return the settings with a loss for these labels, and tell of a task that was guessed."""
    are_numbered = not (labels.multilabel or view.label_names or view.reading.is_libsvm)
    if labels.is_regression and settings.loss not in REGRESSION_LOSSES:
        note(
            "the labels are amounts, so this is a regression; if they are classes, pass --task "
            "multiclass"
        )
    elif are_numbered and len(labels.classes) > 4 and not settings.task:
        note("the labels are taken for classes; if they are amounts, pass --task regression")
    settings = with_default_loss(settings, labels, view.reading)
    if settings.metric:
        check_metric(settings.metric, len(labels.classes), labels.multilabel, settings.loss, True)
    return settings


def _recipe(sample: Sample, settings: Settings, choice: Choice) -> Recipe:
    chosen = replace(
        settings,
        solver=choice.solver,
        scale=choice.scale,
        C=choice.C,
        step=choice.step,
        max_passes=choice.passes,
    )
    recipe = Recipe.of(sample.view, chosen)
    return replace(recipe, choice=choice, outputs=sample.labels.outputs)


def _is_judged_on_reserve(sample: Sample, recipe: Recipe, trial_rows: int) -> bool:
    """Tell whether a table is so much larger than its sample that the real model should be judged.

    A reserve is random and may have copies of other rows, and scales are learned from all of them.
    """
    settings, labels, choice = recipe.settings, sample.labels, recipe.choice
    is_large = not sample.is_whole or sample.total_rows >= 2 * settings.policy.sample_rows.least
    is_plain = (settings.solver, settings.scale, settings.client) == ("online", "none", None)
    has_few_outputs = labels.outputs <= racing.MOST_OUTPUTS and not labels.multilabel
    is_fair = bool(choice and choice.split == "random" and not choice.has_copies)
    if choice and choice.split == "time" and (plan := recipe.reading.plan):
        # Random rows flatter a history, but nothing else can tell how fast to learn such ids.
        is_fair = (
            plan.has_many_ids and sample.total_rows > _BLIND * trial_rows and not choice.half_life
        )
    return is_large and is_plain and has_few_outputs and _is_binned(sample.view) and is_fair


def _rivals(sample: Sample, given: Settings, choice: Choice) -> tuple[tuple[float, float], ...]:
    """List C and the step of the sample's choice, and of rivals where it could not judge."""
    view, plan, cost, step = sample.view, sample.view.reading.plan, choice.C, choice.step
    rivals = [(cost, step)]
    if plan and (plan.has_many_ids or has_rare_class(sample.labels)):
        costs = [cost] if given.C else [nearest_cost(math.sqrt(cost * _COSTS[-1])), _COSTS[-1]]
        rivals += ((each, step) for each in costs)
        if not given.step and view.code_count() <= _SHORT_ROW * len(view):
            rivals += [(costs[0], 2.0), (costs[-1], 0.5)]
    return tuple(dict.fromkeys(rivals))


def _span(view: View, settings: Settings, search: HoldoutSearch) -> tuple[str, ...]:
    """Return the first and the last time of the held-out rows, as they are shown."""
    if (ages := search.held_out.ages) is None or not (timeline := timeline_of(view, settings)):
        return ()
    times = [timeline.time_at(age) for age in (ages.max(), 0)]
    return tuple(format_time(time, bool(view.reading.time_is_date)) for time in times)


def choose(sample: Sample, settings: Settings, trials: list[Trial]) -> Recipe:
    """Return the recipe that has whatever the settings give, and a choice of all else."""
    view, labels, rows, _ = sample
    settings = _with_loss(settings, labels, view)
    if not sample.is_whole:  # such rows are parsed as they are learned, and once as a rule
        settings = replace(settings, solver="online", scale="none")
        rows = max(rows, settings.policy.enough_steps)
    usual = _usual_candidate(settings)
    has_open_passes = usual.solver == "online" and not 0 < (usual.passes or 0) <= _EXACT_PASSES
    if len(view) < LEAST_ROWS:
        passes = usual.passes or (default_passes(len(view)) if has_open_passes else None)
        return _recipe(sample, settings, Choice(**usual._replace(passes=passes)._asdict()))

    trial_view, trial_labels = sample_of(view, labels, settings)
    most_folds = JUDGING_FOLDS if view.reading.plan and view.reading.plan.crosses else FOLDS
    most_folds = most_folds if len(trial_view) == rows else 1
    search = HoldoutSearch(trial_view, trial_labels, settings, trials, most_folds=most_folds)
    if settings.solver and settings.scale and settings.C and not has_open_passes:
        # There is nothing to choose, but the flags of a choice must repeat its calibration too.
        best = _best_aging(search, usual)
        choice = Choice(**best._asdict())
    else:
        best, passes = _best_candidate(search, settings, rows)
        metric, scores = settings.metric or usual_metric(labels), search.unbiased_metrics(best)
        choice = Choice(
            **best._replace(passes=passes)._asdict(),
            metric=metric,
            score=scores.pop(metric, None),
            held_out_rows=search.held_out.rows,
            trained_rows=search.trained_rows,
            chosen_by=search.metric,
            other_scores=tuple(scores.items()),
            trials=tuple(trials),
        )
    has_copies = are_copies_common(
        search.copies, len(trial_view), sample.total_rows, settings.policy
    )
    choice = replace(
        choice, has_copies=has_copies, split=split_of(labels), span=_span(view, settings, search)
    )
    recipe = _recipe(sample, settings, choice)
    if _is_judged_on_reserve(sample, recipe, len(trial_view)):
        recipe = replace(recipe, rivals=_rivals(sample, settings, choice))
    if labels.is_regression:
        return recipe
    slope, cut = search.calibration(search.best([best]))
    is_small_share = 2 * len(trial_view) < rows and choice.split == "random"
    if search.is_logistic and labels.outputs == 1 and is_small_share:
        slope = 1.0  # a sample's model is less sure of itself than the final one has reason to be
    return replace(recipe, slope=slope, cut=cut)
