"""Settling how a job's files become codes: their reading, a table's features, and the hasher."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamhash._support.checks import note
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.features.inference.columns import Purpose
from streamhash.features.planned.fields import fields_of
from streamhash.features.planned.kinds import distinct_counts
from streamhash.formats.columns import column_key
from streamhash.formats.plan import Column, Plan
from streamhash.hashing.entries import MAX_COLUMNS
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import MAX_B
from streamhash.hashing.schemes import SCHEMES, scheme_of
from streamhash.jobs.pipeline import JobOptions
from streamhash.learn.data.copies import are_copies_common
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import split_of
from streamhash.learn.data.task import read_labels
from streamhash.learn.model.choice import Trial
from streamhash.learn.policy import Policy
from streamhash.learn.selection.blending import blend_matches, wants_trees
from streamhash.learn.selection.columns import (
    leaks_and_groups,
    note_stricter_scores,
    screened,
    without_idle_features,
)
from streamhash.learn.selection.crossing import with_crosses, with_whole_numbers
from streamhash.learn.selection.hasher import (
    best_hasher,
    choose_hasher,
    gain_needed,
    hasher_candidates,
    hasher_search,
    hasher_variant,
    is_small_input,
    trial_rows,
    trial_settings,
)
from streamhash.learn.selection.hyperparameters import begin_search, choose_cost, nearest_cost
from streamhash.learn.selection.search import LEAST_ROWS, Search, Variant
from streamhash.learn.selection.table import TableSample
from streamhash.learn.selection.tree_inputs import TreeFields, tree_fields
from streamhash.learn.settings import Settings
from streamhash.rows import Batch
from streamhash.sources.source import Source

# The share of the columns that are numbers, from which plain features are worth a trial.
_NUMBERS, _NUMBERS_BESIDE_TREES = 1 / 3, 2 / 3
_BINS_PER_FEATURE, _MOST_BINS = 256, 65_536  # a row then loses one feature in 500 to another


def _binned_hasher(given: Mapping[str, Any], table: TableSample) -> MinHasher:
    """Return the hasher for binned features, each of which counts."""
    if given.get("interactions") or given.get("dimension"):
        raise UsageError("binned features take neither interactions nor a dimension; see --cross")
    given = {"scheme": "direct", **given}
    scheme = scheme_of(MinHasher(**{"k": 1, **given}))
    if "k" in given or not scheme.is_sparse:
        return MinHasher(**given)
    wanted = _BINS_PER_FEATURE * max(table.row_length, 16)
    if table.is_large:
        wanted /= 4  # which keeps the bins in the nearest cache
    k = min(2 ** math.ceil(math.log2(wanted)), _MOST_BINS, MAX_COLUMNS >> given.get("b", 0))
    if table.is_large and table.plan.has_many_ids:
        given = {"b": min((MAX_COLUMNS // k).bit_length() - 1, MAX_B), **given}
    return MinHasher(**{**given, "k": k})


def _trial_hasher(hasher: MinHasher, table: TableSample) -> MinHasher:
    if scheme_of(hasher).is_sparse:
        return hasher
    return _binned_hasher({}, table)


def _with_whole_rows(
    table: TableSample,
    plan: Plan,
    hasher: MinHasher,
    labels: Labels,
    settings: Settings,
    trials: list[Trial],
) -> Plan:
    """Where copies are common, add the strongest feature for whole rows that spares new ones."""
    if not are_copies_common(table.copies(labels), labels.rows, table.total_rows, settings.policy):
        return plan
    view = table.view(plan, hasher)
    search = Search(view, labels, settings, trials, title="without whole rows:")
    begin_search(search, table.total_rows, fixed={})
    choose_cost(search)
    usual = search.best.params
    for share in settings.policy.row_shares:
        longer = replace(plan, row_value=round(math.sqrt(share * view.code_count() / len(view)), 1))
        features = search.features(
            table.view(longer, hasher), f"whole rows at {longer.row_value:g}:"
        )
        cost = nearest_cost(usual.C * (1 + share))
        recalling = search.starting_at(Variant(features, usual).but(C=cost))
        choose_cost(recalling)
        if not recalling.keep_if_better(search.best):
            note("many rows are copies of others, so the model also recalls whole rows")
            return longer
    return plan


def _with_marked_ids(
    columns: tuple[Column, ...], table: TableSample, policy: Policy
) -> tuple[Column, ...]:
    """Mark the columns that have many values, each of which is a feature."""

    def has_ids(kind: str, values: Array) -> bool:
        count = len(distinct_counts(values)[0])
        if kind == "number":
            return count > policy.marked_values and not np.nansum(values.view(np.float64) % 1)
        return kind == "category" and count > policy.marked_categories

    fields = zip(table.fields, table.values, strict=True)
    ids = {field.name for field, values in fields if has_ids(field.column.kind, values)}
    marked = []
    for column in columns:
        has_values = column.kind == "category" or not column.has_bins or column.repeats
        marked.append(replace(column, is_marked=has_values and column.name in ids))
    return tuple(marked)


def _trees_catch_up(binned: Search, plain: Search, fields: TreeFields | None) -> bool:
    """Tell whether bins with trees do as well as plain features, which can have none."""
    settings = binned.settings
    if not (fields and wants_trees(settings, binned.labels)):
        return False
    return blend_matches(binned, fields, plain.scores())


def _plain_if_better(
    table: TableSample,
    plan: Plan,
    binned: MinHasher,
    plain: list[MinHasher],
    settings: Settings,
    trials: list[Trial],
) -> tuple[Plan, MinHasher]:
    """Return plain features and their best hasher, if they earn their cost on held-out rows."""
    assert table.reading.plan  # which is the plan as it was before any choosing
    plain_plan = replace(table.reading.plan, features="plain", crosses=())
    binned_rows, plain_rows = table.batch(plan), table.batch(plain_plan)
    policy = settings.policy
    # Bins need more rows, so a lead must last.
    for count in (policy.hasher_trial_rows, policy.costly_hasher_trial_rows):
        chosen = trial_rows(len(plain_rows), count, settings)
        rows = plain_rows.take(chosen)
        search = hasher_search(
            binned, binned_rows.take(chosen), settings, trials, "--features binned "
        )
        choose_cost(search)
        binned_search, winner = search.starting_at(search.best), None
        for hasher in plain:
            variant = hasher_variant(search, hasher, rows, "--features plain ")
            gain = gain_needed(search, hasher, table.total_rows)
            if search.keep_if_better(variant, gain=gain, errors=1 if winner else 2):
                winner = hasher
        if winner is None or _trees_catch_up(
            binned_search, search, tree_fields(table, plan, binned)
        ):
            return plan, binned
        plain = [winner]
        if len(rows) == len(plain_rows):
            break
    return plain_plan, plain[0]


def choose_features(
    table: TableSample,
    given: Mapping[str, Any],
    is_small: bool,
    settings: Settings,
    trials: list[Trial],
) -> tuple[Plan, MinHasher]:
    """Choose whichever of a table's features, crosses and hasher the `given` options leave open."""
    plan = table.plan
    reading = table.reading
    scheme = SCHEMES.get(settings.hashing.get("scheme", ""))
    suits_plain = (
        (scheme and scheme.suits_dense_data)
        or settings.standardize
        or settings.hashing.get("interactions")
    )
    features = given.get("features")

    def plain_hashers() -> tuple[list[MinHasher], Batch]:
        batch = table.batch(replace(plan, features="plain"))
        return hasher_candidates(settings, batch, reading, is_small), batch

    if features == "plain" or (suits_plain and not features):
        hasher = best_hasher(*plain_hashers(), settings, trials, table.total_rows)
        return replace(plan, features="plain"), hasher
    if settings.standardize:
        raise UsageError("binned features have no values to standardise; see --features plain")
    hasher = _binned_hasher(settings.hashing, table)
    if len(table) < LEAST_ROWS:
        return plan, hasher
    view = table.view(plan, _trial_hasher(hasher, table))
    try:
        settings = trial_settings(view, settings)
        labels = read_labels(view, settings)
    except ModelError:  # there is nothing to choose by, and the job will say why if it matters
        return plan, hasher
    keep_bins = set(map(column_key, given.get("columns", ())))
    columns = without_idle_features(table, labels, keep_bins, settings.threads)
    if split_of(labels).is_history:
        columns = _with_marked_ids(columns, table, settings.policy)
    if columns != plan.columns:
        table.plan = plan = replace(plan, columns=columns)
        table.fields = fields_of(plan.used)
        view = table.view(plan, view.hasher)
    groups = leaks_and_groups(table, labels)
    if labels.outputs <= settings.policy.shortlisted_outputs:  # or else trials cost too much
        note_stricter_scores(view, labels, settings, groups)
        may_cross = len(table.fields) > 1 and len(table) >= settings.policy.least_cross_rows
        if may_cross and "crosses" not in given:
            plan = with_crosses(table, view, labels, settings, trials)
        plan = with_whole_numbers(table, plan, view, labels, settings, trials)
        amounts = len(reading.numeric) - sum(not column.has_bins for column in columns)
        least_share = _NUMBERS_BESIDE_TREES if wants_trees(settings, labels) else _NUMBERS
        is_mostly_numbers = amounts > least_share * len(plan.used) and not plan.names("text")
        if is_mostly_numbers and not (features or scheme or settings.trees or given.get("crosses")):
            plain = plain_hashers()[0]
            plan, hasher = _plain_if_better(table, plan, hasher, plain, settings, trials)
    if plan.features == "binned" and scheme_of(hasher).is_sparse and table.fields:
        plan = _with_whole_rows(table, plan, hasher, labels, settings, trials)
    return plan, hasher


class Coding(NamedTuple):
    options: JobOptions  # with the reading
    sources: list[Source]  # as the job must be given them, since a pipe may have been sampled
    hasher: MinHasher
    table: TableSample | None = None  # on which a new plan was chosen
    rows: float | None = None  # an estimate, if a sample was taken


def choose_coding(
    sources: Sequence[Source],
    options: JobOptions,
    settings: Settings,
    trials: list[Trial],
    *,
    needs_label: bool = False,
    plans: bool = True,
) -> Coding:
    """Choose whatever the options and the settings leave open, on a sample.

    Where the scheme is given, a table keeps the plain reading unless that would misread it. Its
    codes are then those of any store that has the same hasher.
    """
    keeps_reading = "scheme" in settings.hashing and "features" not in options.given
    purpose = Purpose()
    if plans:
        purpose = Purpose("always", needs_label, settings.task, settings.memory)
    if plans and keeps_reading:
        purpose = replace(purpose, plans="if needed")
    options, sources, sample = options.with_sample(sources, None, purpose)
    reading = options.scan.reading
    settings = replace(settings, client=None)
    if sample is None or not reading.plan:
        hasher, sources, rows = choose_hasher(sources, options.scan, settings, trials)
        return Coding(options, sources, hasher, None, rows)
    reading = screened(sample, reading, options.given, settings)
    table = TableSample(sample, reading, settings)
    is_small = is_small_input(sources, settings.policy)
    del sample  # whose cells take more room than their values
    plan, hasher = choose_features(table, options.given, is_small, settings, trials)
    scan = replace(options.scan, reading=replace(reading, plan=plan))
    return Coding(replace(options, scan=scan), sources, hasher, table, table.total_rows)
