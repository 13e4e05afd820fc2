"""Choosing the Params that were not given, on held-out rows of a sample.

Each starts from a default, which gives way only to a value that is clearly better.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.display import only_if
from streamhash.errors import UsageError
from streamhash.learn.data.amounts import warn_of_sentinel
from streamhash.learn.data.copies import are_copies_common
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.rows import LabelledSample
from streamhash.learn.data.splits import FOLDS, describe_split
from streamhash.learn.data.task import has_rare_class, timeline_of, usual_metric, with_default_loss
from streamhash.learn.fitting import Recipe
from streamhash.learn.held_out import Judgement
from streamhash.learn.model.calibration import best_cut
from streamhash.learn.model.choice import Choice, Trial
from streamhash.learn.model.metrics import check_metric
from streamhash.learn.policy import Policy
from streamhash.learn.selection.blending import blend_trees, wants_trees
from streamhash.learn.selection.search import JUDGING_FOLDS, LEAST_ROWS, Search, Variant, sample_of
from streamhash.learn.selection.tree_inputs import TreeFields
from streamhash.learn.settings import REGRESSION_LOSSES, SCALES, Params, Settings
from streamhash.learn.solvers import EXACT_SOLVER, INCREMENTAL_SOLVER, is_incremental
from streamhash.learn.solvers.online import passes_of
from streamhash.store.view import View

# Half a decade apart, as held-out rows seldom tell closer values of C apart.
_COSTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# Where the search starts, for rows of unit norm. The logistic loss has smaller gradients.
_FIRST_COST, _FIRST_LOGISTIC_COST = 3.0, 10.0
_LEAST_STEP, _MOST_STEP = 1 / 16, 16


def nearest_cost(cost: float) -> float:
    return min(_COSTS, key=lambda each: abs(math.log(each / cost)))


def _neighbours(variant: Variant, distance: int) -> list[Variant]:
    index = _COSTS.index(variant.params.C)
    others = (index - distance, index + distance)
    return [variant.but(C=_COSTS[other]) for other in others if 0 <= other < len(_COSTS)]


def choose_cost(search: Search, is_fine: bool = True) -> None:
    """Move C a decade at a time while that helps, and if it `is_fine` half a decade more."""
    while search.keep_if_better(*_neighbours(search.best, 2)):
        pass
    if is_fine:
        search.keep_if_better(*_neighbours(search.best, 1))


def _is_binned(view: View) -> bool:
    return bool(view.is_sparse and view.reading.is_table and view.reading.plan)


def _has_very_many_labels(search: Search) -> bool:
    """Tell whether each label has only a few of the rows, and a trial is costly."""
    return search.view.is_sparse and search.labels.outputs > search.policy.shortlisted_outputs


def _wants_passes(search: Search) -> bool:
    """Tell whether further passes are known to help."""
    return not search.view.is_sparse or _is_binned(search.view) or _has_very_many_labels(search)


def _choose_scale(search: Search, rows: float) -> None:
    """Scales help most on a moderate amount of text, with classes of similar size."""
    view, labels = search.view, search.labels
    if _is_binned(view) and "text" not in view.reading.kinds.values():
        return
    if _has_very_many_labels(search):  # which rare words tell apart
        search.best = search.best.but(scale="idf")
        return
    is_text = view.is_sparse and not _is_binned(view)
    has_like_classes = not (labels.is_regression or has_rare_class(labels))
    default = "none"
    if is_text and has_like_classes and rows < search.policy.enough_steps:
        default = "nb" if labels.outputs == 1 else "idf"
    scales = list(SCALES)
    if labels.is_regression or labels.outputs > search.policy.many_outputs:
        scales.remove("nb")  # which takes a pass for each class
    search.best = search.best.but(scale=default)
    search.keep_if_better(*(search.best.but(scale=scale) for scale in scales))


def _most_passes(search: Search, rows: float) -> int:
    policy = search.policy
    enough = policy.enough_steps / rows
    if _has_very_many_labels(search):  # further passes over a label's few rows cost little
        return policy.most_passes
    if not _wants_passes(search):
        if search.is_small and len(search.view) == rows:
            return min(math.ceil(enough), policy.most_passes)
        return min(math.ceil(enough), policy.passes_on_much_data)
    effort = 1 if search.view.is_sparse else policy.alike_effort
    passes = math.ceil(effort * enough)
    if search.telling_share < 1:  # a rare class has far fewer steps than there are rows
        passes = max(passes, min(math.ceil(enough / search.telling_share), policy.most_passes))
    return min(passes, policy.alike_effort * policy.most_passes)


def _choose_passes(search: Search, rows: float) -> None:
    """Further passes gain a little, often too little for a sample to show.

    So the default is several wherever they are known to help: where columns recur, and most of all
    where they are much alike.
    """
    features, params = search.best
    policy = search.policy
    default = most = _most_passes(search, rows)
    if not _wants_passes(search):
        columns_recur = search.view.code_count() > policy.recurring_rows * features.columns
        default = min(most, policy.passes_on_much_data) if columns_recur else 1
    if most > (params.passes or 1):
        # On its way a fit is also scored after 1, 2, 4 and so on passes, which costs no training.
        counts = [2**power for power in range((most - 1).bit_length())]
        search.try_paths(features, [[params._replace(passes=each) for each in (*counts, most)]])
    tried = [
        Variant(features, each)
        for each in features.results
        if each._replace(passes=params.passes) == params
    ]
    search.best = search.best.but(passes=default)
    best = search.best_of(search.best, *tried)
    has_fewer = (best.params.passes or 1) < default
    search.keep_if_better(best, gain=policy.fewer_passes_gain if has_fewer else None)


def _choose_passes_below(search: Search, limit: int) -> int:
    """Double the passes while that helps, and return them. If it always does, the limit stands."""
    while (passes := search.best.params.passes or 1) < search.policy.exact_passes:
        if not search.keep_if_better(search.best.but(passes=2 * passes)):
            note(
                f"{passes} of the {limit:,} passes are made, as more did not help on held-out rows"
            )
            return passes
    return limit


def _try_exact_solver(search: Search, rows: float) -> None:
    """On little data an exact fit is affordable. It gains most on bins."""
    view = search.view
    work = view.code_count() * rows / len(view) * search.labels.outputs
    if work > search.policy.exact_entries * (5 if _is_binned(view) else 1):
        return
    exact = search.best.but(solver=EXACT_SOLVER, passes=None)
    search.results(exact)
    if exact.params not in exact.features.unconverged:
        search.keep_if_better(exact)


def _usual_params(loss: str, fixed: Mapping[str, Any]) -> Params:
    cost = _FIRST_LOGISTIC_COST if loss == "logistic" else _FIRST_COST
    return Params(solver=INCREMENTAL_SOLVER, C=cost)._replace(**fixed)


def begin_search(search: Search, rows: float, fixed: Mapping[str, Any]) -> None:
    """Start from the usual Params for an input of so many rows, but for those that are `fixed`."""
    view, policy = search.view, search.policy
    params = _usual_params(search.settings.loss, fixed)
    has_small_values = not view.is_sparse or view.code_count() > policy.long_row * len(view)
    if "C" not in fixed:
        weights = search.labels.weights
        mean_weight = 1.0 if weights is None else float(weights.mean()) or 1.0
        params = params._replace(
            C=nearest_cost(params.C * (3 if has_small_values else 1) / mean_weight)
        )
    if not is_incremental(params.solver):
        passes = params.passes
    elif params.passes:
        passes = min(params.passes, policy.most_passes)
    elif search.split.is_history:
        enough = math.ceil(policy.history_passes * policy.enough_steps / rows)
        passes = min(enough, policy.history_passes)
        if rows <= policy.sample_rows.least:
            passes *= 2
    elif _wants_passes(search):
        passes = min(policy.alike_trial_passes, _most_passes(search, rows))
    else:
        passes = 1
    search.best = Variant(search.best.features, params._replace(passes=passes))


def _choose_aging(search: Search) -> None:
    """Try a history's periods, recent copies and latest level, whichever of them it had."""
    timeless = search.best.but(has_periods=False, half_life=0.0, keeps_level=False)
    if not is_incremental(timeless.params.solver) or _has_very_many_labels(search):
        return
    search.best = search.best_of(timeless, timeless.but(has_periods=True))
    plan = search.view.reading.plan
    if plan and plan.features == "binned" and any(each.is_marked for each in plan.columns):
        half_lives = search.policy.half_lives
        search.keep_if_better(*(search.best.but(half_life=each) for each in half_lives))
    at_level = search.best.but(has_periods=True, keeps_level=True)
    ours, theirs = search.results(at_level, search.best)
    if search.held_out.leads_as_it_is(ours, theirs, search.policy.level_gain):
        search.best = at_level


def _other_steps(variant: Variant) -> list[Variant]:
    steps = (variant.params.step / 2, variant.params.step * 2)
    return [variant.but(step=step) for step in steps if _LEAST_STEP <= step <= _MOST_STEP]


def _choose_for_history(search: Search, fixed: Mapping[str, Any]) -> None:
    """Choose the aging, and then C and the step again, as those suit each other."""
    _choose_aging(search)
    if "C" not in fixed:
        choose_cost(search)
    while "step" not in fixed and search.keep_if_better(*_other_steps(search.best)):
        pass
    if "passes" in fixed:
        search.best = search.best.but(passes=min(fixed["passes"], search.policy.exact_passes))
    _choose_aging(search)


def _best_params(search: Search, fixed: Mapping[str, Any], rows: float) -> Params:
    """Choose the scale, then C, then the passes, and on little data the solver.

    The result has more passes than the best trial had, if a high limit stands.
    """
    begin_search(search, rows, fixed)
    first_cost = search.best.params.C
    if "scale" not in fixed:
        _choose_scale(search, rows)
    if "C" not in fixed:
        choose_cost(search, is_fine=not _has_very_many_labels(search))
    decades = abs(math.log10(search.best.params.C / first_cost))
    if "scale" not in fixed and decades > search.policy.far_decades:
        _choose_scale(search, rows)
    passes = fixed.get("passes")
    if not is_incremental(search.best.params.solver):
        return search.best.params
    if search.split.is_history:
        _choose_for_history(search, fixed)
    elif passes is None:
        _choose_passes(search, rows)
        if "solver" not in fixed:
            _try_exact_solver(search, rows)
    elif passes > search.policy.exact_passes:
        passes = _choose_passes_below(search, passes)
    else:
        search.best = search.best.but(passes=passes)
    return search.best.params._replace(passes=passes or search.best.params.passes)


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
    if labels.is_regression:
        warn_of_sentinel(labels)
    settings = with_default_loss(settings, labels, view.reading)
    if settings.metric:
        check_metric(settings.metric, len(labels.classes), labels.multilabel, settings.loss, True)
    return settings


def _is_judged_on_reserve(sample: LabelledSample, search: Search, choice: Choice) -> bool:
    """Tell whether a table is so much larger than its sample that the real model should be judged.

    A reserve is random and may have copies of other rows, and scales are learned from all of them.
    """
    labels, policy = sample.labels, search.policy
    plan = sample.view.reading.plan
    is_large = not sample.is_whole or sample.total_rows >= 2 * policy.sample_rows.least
    has_few_outputs = labels.outputs <= policy.raced_outputs and not labels.multilabel
    is_plain = is_incremental(choice.solver) and choice.scale == "none"
    if not (plan and is_large and has_few_outputs and is_plain and _is_binned(sample.view)):
        return False
    if search.split.is_history:
        # Random rows flatter a history, but nothing else can tell how fast to learn such ids.
        is_blind = sample.total_rows > policy.blind_share * len(search.view)
        return plan.has_many_ids and is_blind and not choice.half_life
    return search.split.is_random and not choice.has_copies


def _rivals(sample: LabelledSample, params: Params, settings: Settings) -> tuple[Params, ...]:
    """List the sample's choice, and rivals of it where the sample could not judge."""
    view, plan = sample.view, sample.view.reading.plan
    if not (plan and (plan.has_many_ids or has_rare_class(sample.labels))):
        return (params,)
    larger = largest = params
    if "C" not in settings.fixed:
        larger = params._replace(C=nearest_cost(math.sqrt(params.C * _COSTS[-1])))
        largest = params._replace(C=_COSTS[-1])
    rivals = [params, larger, largest]
    if "step" not in settings.fixed and view.code_count() <= settings.policy.short_row * len(view):
        rivals += [larger._replace(step=2.0), largest._replace(step=0.5)]
    return tuple(dict.fromkeys(rivals))


def _calibrated(recipe: Recipe, judgement: Judgement, is_small_share: bool) -> Recipe:
    """Return the recipe with the slope for its probabilities, and the cut for its label sets."""
    held_out, scores = judgement.held_out, judgement.best.scores
    if held_out.has_own_probabilities and held_out.split.is_random and is_small_share:
        # A sample's model is less sure of itself than the final one has reason to be.
        return replace(recipe, slope=1.0)
    if held_out.labels.multilabel:
        recipe = replace(recipe, cut=best_cut(scores, held_out.targets))
    return replace(recipe, slope=held_out.link(scores).slope)


def _with_score(
    choice: Choice, search: Search, judgement: Judgement, trials: list[Trial]
) -> Choice:
    metric = search.settings.metric or usual_metric(search.labels)
    scores = judgement.unbiased_metrics()
    if metric not in scores and not np.ptp(judgement.held_out.labels.members):
        rows = describe_split(search.split.name, f"{len(judgement.best.scores):,} rows", None)
        warn(
            f"there is no held-out score, as {rows}, which were held out, all have the same "
            "label"
            + only_if(
                search.split.is_history, "; if their labels are not known yet, leave them out"
            )
        )
    return replace(
        choice,
        metric=metric,
        score=scores.pop(metric, None),
        held_out_rows=judgement.held_out.labels.rows,
        trained_rows=int(np.count_nonzero(search.training_rows(0))),
        chosen_by=search.held_out.metric,
        other_scores=tuple(scores.items()),
        trials=tuple(trials),
    )


def _is_all_given(fixed: Mapping[str, Any], policy: Policy) -> bool:
    if not {"solver", "scale", "C"} <= fixed.keys():
        return False
    return fixed.get("passes", math.inf) <= policy.exact_passes or not is_incremental(
        fixed["solver"]
    )


def choose(
    sample: LabelledSample, settings: Settings, trials: list[Trial], fields: TreeFields | None
) -> Recipe:
    """Return the recipe that has whatever the settings give, and a choice of all else.

    Trees are tried if there are `fields` for them.
    """
    view, labels, rows, is_whole = sample
    settings = _with_loss(settings, labels, view)
    policy, fixed = settings.policy, settings.fixed
    if not is_whole:  # such rows are parsed as they are learned, and once as a rule
        fixed = {**fixed, "solver": INCREMENTAL_SOLVER, "scale": "none"}
        rows = max(rows, policy.enough_steps)
    params = _usual_params(settings.loss, fixed)
    if len(view) < LEAST_ROWS:
        if settings.trees:
            raise UsageError(f"--trees needs at least {LEAST_ROWS} rows")
        if is_incremental(params.solver):
            params = params._replace(passes=passes_of(params, len(view)))
        return Recipe(settings, params, Choice(**params._asdict()), classes=labels.classes)
    trial_view, trial_labels = sample_of(view, labels, settings)
    most_folds = FOLDS
    if len(trial_view) < rows:
        most_folds = 1
    elif view.reading.plan and view.reading.plan.crosses:
        most_folds = JUDGING_FOLDS
    search = Search(trial_view, trial_labels, settings, trials, most_folds=most_folds)
    if is_all_given := _is_all_given(fixed, policy):
        # There is nothing to choose, but the flags of a choice must repeat its calibration too.
        search.best = Variant(search.best.features, params)
        if search.split.is_history:
            _choose_aging(search)
        params = search.best.params
    else:
        params = _best_params(search, fixed, rows)
    choice = Choice(
        **params._asdict(),
        has_copies=are_copies_common(search.copies, len(trial_view), sample.total_rows, policy),
        split=search.split.name,
        gap=settings.gap or "",
        span=search.held_out.split.span(
            timeline_of(view, settings), bool(view.reading.time_is_date)
        ),
    )
    recipe = Recipe(settings, params, choice, classes=labels.classes)
    if settings.client is None and _is_judged_on_reserve(sample, search, choice):
        recipe = replace(recipe, rivals=_rivals(sample, params, settings))
    judgement = search.judgement()
    blend = None
    if fields and wants_trees(settings, labels) and (settings.trees or not is_all_given):
        blend = blend_trees(search, fields, sample, settings, spares_reserve=bool(recipe.rivals))
    if blend:
        recipe = replace(recipe, trees=blend.trees)
        judgement = blend.judgement
        trials.append(blend.trial)
    recipe = replace(recipe, held_out=(judgement.held_out, judgement.best.scores))
    if not is_all_given:
        recipe = replace(recipe, choice=_with_score(choice, search, judgement, trials))
    if not labels.is_regression:
        recipe = _calibrated(recipe, judgement, 2 * len(trial_view) < rows)
    return recipe
