"""Choosing a table's features and their hasher, on the sample from which its plan was made."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.checks import note
from streamhash._support.jit import Array
from streamhash.errors import ModelError, UsageError
from streamhash.features.planned.fields import fields_of
from streamhash.features.planned.kinds import distinct_counts
from streamhash.formats.columns import column_key
from streamhash.formats.plan import Column, Plan
from streamhash.hashing.entries import MAX_COLUMNS
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.packing import MAX_B
from streamhash.hashing.schemes import SCHEMES, scheme_of
from streamhash.jobs.queries import view_in_memory
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import read_labels
from streamhash.learn.model.choice import Trial
from streamhash.learn.selection.copies import are_copies_common
from streamhash.learn.selection.crossing import with_crosses
from streamhash.learn.selection.hasher import (
    best_hasher,
    gain_needed,
    hasher_candidates,
    trial_result,
    trial_rows,
    trial_settings,
)
from streamhash.learn.selection.holdout import LEAST_ROWS, HoldoutSearch
from streamhash.learn.selection.hyperparameters import best_cost, first_trial, nearest_cost
from streamhash.learn.selection.leaks import leaks_and_groups
from streamhash.learn.selection.numbers import without_idle_features
from streamhash.learn.selection.strictness import note_stricter_scores
from streamhash.learn.selection.table import TableSample
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import shortlist
from streamhash.rows import Batch

_LEAST_CROSS_ROWS = 100
_MANY_VALUES = 250
_MANY_CATEGORIES = 32  # fewer are sooner kinds of things than things
_ROW_SHARES = (16, 2, 0.25)  # the whole row's squared value, over that of all the other features
_BINS_PER_FEATURE, _MOST_BINS = 256, 65_536  # a row then loses one feature in 500 to another


def _binned_hasher(
    given: Mapping[str, Any], batch: Batch, is_large: bool, has_many_ids: bool = False
) -> MinHasher:
    """Return the hasher for binned features. Each of them counts, so few may share a bin."""
    if given.get("interactions") or given.get("dimension"):
        raise UsageError("binned features take neither interactions nor a dimension; see --cross")
    hasher = MinHasher(**{"scheme": "sparse", "k": 1, **given})
    if "k" in given or not scheme_of(hasher).is_sparse:
        return MinHasher(**{"scheme": "sparse", **given})
    wanted = _BINS_PER_FEATURE * max(len(batch.ids) / max(len(batch), 1), 16)
    wanted /= 4 if is_large else 1  # which keeps the bins in the nearest cache
    k = min(2 ** math.ceil(math.log2(wanted)), _MOST_BINS, MAX_COLUMNS >> given.get("b", 0))
    bits = (
        {"b": min((MAX_COLUMNS // k).bit_length() - 1, MAX_B)} if is_large and has_many_ids else {}
    )
    return MinHasher(**{**bits, **given, "scheme": "sparse", "k": k})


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
    search = HoldoutSearch(view, labels, settings, trials, title="without whole rows:")
    left_open = replace(settings, solver=None, scale=None, C=None, max_passes=None)
    usual = best_cost(search, first_trial(search, left_open, table.total_rows))
    for share in _ROW_SHARES:
        longer = replace(plan, row_value=round(math.sqrt(share * view.code_count() / len(view)), 1))
        trial = search.on(table.view(longer, hasher), f"whole rows at {longer.row_value:g}:")
        best = best_cost(trial, usual._replace(C=nearest_cost(usual.C * (1 + share))))
        if not search.leads(search.results[usual], trial.results[best]):
            note("many rows are copies of others, so the model also recalls whole rows")
            return longer
    return plan


def _with_marked_ids(columns: tuple[Column, ...], table: TableSample) -> tuple[Column, ...]:
    """Mark the columns that have many values, each of which is a feature."""

    def has_ids(kind: str, values: Array) -> bool:
        count = len(distinct_counts(values)[0])
        if kind == "number":
            return count > _MANY_VALUES and not np.nansum(values.view(np.float64) % 1)
        return kind == "category" and count > _MANY_CATEGORIES

    fields = zip(table.fields, table.values, strict=True)
    ids = {field.name for field, values in fields if has_ids(field.column.kind, values)}
    return tuple(
        replace(each, is_marked=True)
        if each.name in ids and (each.kind == "category" or not each.has_bins or each.repeats)
        else each
        for each in columns
    )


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
    batches = {"binned": table.batch(plan), "plain": table.batch(plain_plan)}
    policy = settings.policy
    # Bins need more rows, so a lead must last.
    for count in (policy.hasher_trial_rows, policy.costly_hasher_trial_rows):
        chosen = trial_rows(len(batches["plain"]), count, settings)
        rows = {name: batch.take(chosen) for name, batch in batches.items()}
        search, result = trial_result(
            binned, rows["binned"], settings, trials, None, "--features binned ", tunes=True
        )
        winner = None
        for hasher in plain:
            other = trial_result(
                hasher, rows["plain"], settings, trials, search.assigned, "--features plain "
            )[1]
            is_dearer = winner is None and not scheme_of(hasher).is_sparse
            gain = gain_needed(policy, table.total_rows if is_dearer else 0)
            if search.leads(other, result, gain, errors=2 if winner is None else 1):
                winner, result = hasher, other
        if winner is None:
            return plan, binned
        plain = [winner]
        if len(rows["plain"]) == len(batches["plain"]):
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
    features = given.get("features", "plain" if suits_plain else None)

    def plain_hashers() -> tuple[list[MinHasher], Batch]:
        batch = table.batch(replace(plan, features="plain"))
        return hasher_candidates(settings, batch, reading, is_small), batch

    if features == "plain":
        hasher = best_hasher(*plain_hashers(), settings, trials, table.total_rows)
        return replace(plan, features="plain"), hasher
    if settings.standardize:
        raise UsageError("binned features have no values to standardise; see --features plain")
    batch = table.batch(plan)
    hasher = _binned_hasher(settings.hashing, batch, table.is_large, plan.has_many_ids)
    if len(batch) < LEAST_ROWS:
        return plan, hasher
    trial_hasher = hasher if scheme_of(hasher).is_sparse else _binned_hasher({}, batch, False)
    view = replace(view_in_memory(trial_hasher, batch), reading=reading)
    try:
        settings = trial_settings(view, settings)
        labels = read_labels(view, settings)
    except ModelError:  # there is nothing to choose by, and the job will say why if it matters
        return plan, hasher
    has_shortlists = labels.outputs >= shortlist.LEAST_OUTPUTS
    columns = without_idle_features(
        plan.columns,
        table.fields,
        table.values,
        table.bins,
        labels,
        keep_bins=set(map(column_key, given.get("columns", ()))),
        is_costly=table.is_large,
        threads=settings.threads,
    )
    if labels.ages is not None:
        columns = _with_marked_ids(columns, table)
    if columns != plan.columns:
        table.plan = plan = replace(plan, columns=columns)
        table.fields = fields_of(plan.used)
        view = table.view(plan, trial_hasher)
    groups = leaks_and_groups(table.fields, table.values, table.bins, labels)
    if not has_shortlists:
        note_stricter_scores(view, labels, settings, groups)
    may_cross = len(table.fields) > 1 and len(batch) >= _LEAST_CROSS_ROWS and not has_shortlists
    if may_cross and "crosses" not in given:
        plan = with_crosses(table, view, labels, settings, trials)
    codes = [column.name for column in columns if not column.has_bins]
    amounts = len(reading.numeric) - len(codes)
    is_mostly_numbers = 3 * amounts > len(plan.used) and not plan.names("text")
    if is_mostly_numbers and not (has_shortlists or features or scheme or given.get("crosses")):
        plan, hasher = _plain_if_better(table, plan, hasher, plain_hashers()[0], settings, trials)
    if plan.features == "binned" and scheme_of(hasher).is_sparse and table.fields:
        plan = _with_whole_rows(table, plan, hasher, labels, settings, trials)
    return plan, hasher
