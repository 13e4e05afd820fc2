"""Adding crosses to a table's plan, for as long as rows that had no say in them gain by that."""

from collections.abc import Collection
from dataclasses import replace
from itertools import chain

import numpy as np

from streamhash._support.jit import Array
from streamhash.features.planned.fields import fields_of
from streamhash.features.planned.kinds import distinct_counts
from streamhash.features.planned.terms import CROSS_BINS
from streamhash.formats.plan import Plan
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import split_of
from streamhash.learn.model.choice import Trial
from streamhash.learn.selection.blending import wants_trees
from streamhash.learn.selection.crosses import Cross, CrossRanking, residuals_of
from streamhash.learn.selection.hyperparameters import begin_search, choose_cost, nearest_cost
from streamhash.learn.selection.search import JUDGING_FOLDS, Search, Variant
from streamhash.learn.selection.table import TableSample
from streamhash.learn.settings import Settings
from streamhash.store.view import View


def _crossed_whole(table: TableSample, plan: Plan, names: Collection[str]) -> Plan:
    """Let those of these columns be whole in crosses that have a bin for each of many values."""
    whole = set()
    for field, values in zip(table.fields, table.values, strict=True):
        bins = len(field.edges or ()) + 1
        if field.name in names and field.column.kind == "number" and bins > CROSS_BINS[-1]:
            numbers = values.view(np.float64)
            distinct = distinct_counts(numbers[~np.isnan(numbers)])[0]
            if len(distinct) <= bins and not (distinct % 1).any():
                whole.add(field.name)
    columns = (replace(each, is_crossed_whole=each.name in whole) for each in plan.columns)
    return replace(plan, columns=tuple(columns))


def with_whole_numbers(
    table: TableSample,
    plan: Plan,
    view: View,
    labels: Labels,
    settings: Settings,
    trials: list[Trial],
) -> Plan:
    """Cross whole numbers by their values too, as suits a store's number, if that is better."""
    finer = _crossed_whole(table, plan, set(chain(*plan.crosses)))
    if finer == plan:
        return plan
    view = table.view(plan, view.hasher)
    search = Search(view, labels, settings, trials, title="crosses of bins:", most_folds=1)
    begin_search(search, table.total_rows, fixed={})
    features = search.features(table.view(finer, view.hasher), "crosses of whole numbers:")
    variant = Variant(features, search.best.params)
    return finer if search.keep_if_better(variant, gain=search.policy.cross_gain) else plan


def _with_crosses(table: TableSample, crosses: list[Cross]) -> Plan:
    names = (tuple(table.fields[index].name for index in cross) for cross in crosses)
    return replace(table.plan, crosses=tuple(names))


def _try(search: Search, table: TableSample, chosen: list[Cross], crosses: list[Cross]) -> bool:
    """Add some crosses to the `chosen` ones if they help, and tell whether they did."""
    plan = _with_crosses(table, chosen + crosses)
    view = table.view(_crossed_whole(table, plan, set(chain(*plan.crosses))), search.view.hasher)
    features = search.features(view, f"{len(chosen + crosses)} crosses:")
    longer = Variant(features, search.best.params)
    # Rows have unit norm, so each feature of a longer row needs a larger C to weigh as much.
    cost = nearest_cost(longer.params.C * view.code_count() / search.view.code_count())
    factors, errors = [1, 3, 0.3], 1
    if table.is_large or search.split.is_history:
        factors = [1]
    columns = [table.fields[index].column for index in chain(*crosses)]
    if any(column.is_marked or column.has_many_ids for column in columns):
        errors = 2  # a cross of ids can learn any session, and does harm that a sample cannot show
    variants = (longer.but(C=nearest_cost(cost * factor)) for factor in factors)
    if not search.keep_if_better(*variants, gain=search.policy.cross_gain, errors=errors):
        return False
    chosen += crosses
    if not table.is_large:
        # With too small a C, any cross that merely repeats these would seem to help.
        choose_cost(search, is_fine=False)
    return True


def _try_one_by_one(
    search: Search, table: TableSample, chosen: list[Cross], crosses: list[Cross]
) -> bool:
    """Do that for each cross by itself. In a history many are true only of the earlier rows."""
    before, failures = len(chosen), 0
    for cross in crosses:
        failures = 0 if _try(search, table, chosen, [cross]) else failures + 1
        if failures == search.policy.cross_patience and not search.is_small:
            break
    return len(chosen) > before


def _predicted(search: Search, scores: Array) -> Array:
    """Return the amounts or the chances that the best variant's scores stand for."""
    if search.labels.is_regression:
        return scores
    link = search.held_out.link(search.scores())
    return np.asarray(np.exp(link.log_probabilities(scores))[:, -search.labels.outputs :])


def with_crosses(
    table: TableSample, view: View, labels: Labels, settings: Settings, trials: list[Trial]
) -> Plan:
    """Add crosses in rounds. The folds that suggest them are not those that judge them."""
    policy = settings.policy
    search = Search(view, labels, settings, trials, title="--no-crosses", most_folds=JUDGING_FOLDS)
    begin_search(search, table.total_rows, fixed={})
    try_crosses = _try
    if search.split.is_history:
        search.best = search.best_of(search.best, search.best.but(has_periods=True))
        try_crosses = _try_one_by_one
    choose_cost(search, is_fine=False)

    rows, scores = search.other_scores()
    values, bins = table.values.take(rows, axis=1), table.bins.take(rows, axis=1)
    finest = _crossed_whole(table, table.plan, [field.name for field in table.fields])
    ranking = CrossRanking(fields_of(finest.used), values, bins, settings.threads, table.is_large)
    suggesting = labels.take(rows)
    centred = residuals_of(suggesting, settings.seed)
    chosen: list[Cross] = []
    rounds = policy.cross_rounds
    if labels.outputs > 1 and wants_trees(settings, labels):
        rounds //= 2  # as trees find the rest far more quickly
    for _ in range(rounds):
        if chosen:
            _, scores = search.other_scores()
        left = residuals_of(suggesting, settings.seed, _predicted(search, scores))
        # Or else crosses that tell the date would look good.
        left = left._replace(residuals=split_of(suggesting).without_drift(left.residuals))
        found = ranking.next_crosses(chosen, left, centred, policy.crosses_per_round)
        if not (found and try_crosses(search, table, chosen, found)):
            break
    return _with_crosses(table, chosen) if chosen else table.plan
