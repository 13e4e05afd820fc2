"""Choosing a table's features and their hasher, on the sample from which its plan was made."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamhash._support.checks import note
from streamhash._support.jit import Array
from streamhash._support.mixing import Stream, parameters, random_order
from streamhash.errors import ModelError, UsageError
from streamhash.features.labels import read_targets
from streamhash.features.planned.fields import Spelling, fields_of
from streamhash.features.planned.rows import PlannedFeatures
from streamhash.features.sample import Sample
from streamhash.formats.columns import column_key, listed
from streamhash.formats.plan import Plan
from streamhash.formats.reading import Reading, feature_columns
from streamhash.hashing.entries import MAX_COLUMNS
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import SCHEMES, scheme_of
from streamhash.jobs.queries import view_in_memory
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import read_labels
from streamhash.learn.model.calibration import Link
from streamhash.learn.model.choice import Trial
from streamhash.learn.selection.crosses import CrossRanking, Places, Residuals
from streamhash.learn.selection.hasher import (
    best_hasher,
    gain_needed,
    hasher_candidates,
    trial_result,
    trial_settings,
)
from streamhash.learn.selection.holdout import FOLDS, JUDGING_FOLDS, LEAST_ROWS, HoldoutSearch
from streamhash.learn.selection.hyperparameters import best_cost, first_trial, nearest_cost
from streamhash.learn.selection.leaks import warn_of_leaks
from streamhash.learn.selection.numbers import without_idle_features
from streamhash.learn.settings import Settings
from streamhash.rows import Batch, Targets
from streamhash.store.view import View

_LEAST_CROSS_ROWS = 100
_MOST_OUTPUTS = 3  # whose residuals are searched: more are added up with random signs
_BINS_PER_FEATURE, _MOST_BINS = 256, 65_536  # a row then loses one feature in 500 to another


class TableSample:
    """A sample's sound rows, read once, from which the rows of any plan's features can be made."""

    def __init__(self, sample: Sample, reading: Reading, settings: Settings) -> None:
        assert reading.plan
        self.reading, self.plan, self.total_rows = reading, reading.plan, sample.total_rows
        features = PlannedFeatures(self.plan)
        places = sample.places(feature_columns(reading))
        self.fields = features.fields
        self.is_large = sample.total_rows > settings.policy.many_rows  # so that features cost time
        most = max(settings.policy.table_sample_entries // max(len(features.terms), 1), 1000)
        cells = sample.cells
        if len(sample) > most:
            cells = cells.take(np.linspace(0, len(sample) - 1, most).astype(np.int64))
        self.targets = Targets(np.full(len(cells.starts), np.nan))
        if reading.label:
            self.targets = read_targets(
                cells, sample.places([reading.label])[0], sample.decimal, reading
            )
        spelling = Spelling(sample.decimal, bool(self.plan.day_first))
        self.values, self.bins, faults = features.values(cells, places, spelling)
        is_sound = ~np.isnan(self.targets.labels)
        has_sets = settings.task == "multilabel" or self.targets.label_set_sizes is not None
        if has_sets or not is_sound.any():
            is_sound[:] = True
        is_sound[list(faults)] = False
        if not is_sound.all():
            rows = np.flatnonzero(is_sound)
            cells, self.targets = cells.take(rows), self.targets.take(rows)
            self.values, self.bins = self.values.take(rows, axis=1), self.bins.take(rows, axis=1)
        self._collections = features.collections(cells, places)

    def batch(self, plan: Plan) -> Batch:
        return Batch.of(
            PlannedFeatures(plan).joined(self.values, self.bins, self._collections), self.targets
        )

    def view(self, plan: Plan, hasher: MinHasher) -> View:
        view = view_in_memory(hasher, self.batch(plan))
        return replace(view, reading=replace(self.reading, plan=plan))


def _binned_hasher(given: Mapping[str, Any], batch: Batch, is_large: bool) -> MinHasher:
    """Return the hasher for binned features. Each of them counts, so few may share a bin."""
    if given.get("interactions") or given.get("dimension"):
        raise UsageError("binned features take neither interactions nor a dimension; see --cross")
    hasher = MinHasher(**{"scheme": "sparse", "k": 1, **given})
    if "k" in given or not scheme_of(hasher).is_sparse:
        return MinHasher(**{"scheme": "sparse", **given})
    wanted = _BINS_PER_FEATURE * max(len(batch.ids) / max(len(batch), 1), 16)
    wanted /= 4 if is_large else 1  # which keeps the bins in the nearest cache
    k = min(2 ** math.ceil(math.log2(wanted)), _MOST_BINS, MAX_COLUMNS >> given.get("b", 0))
    return MinHasher(**{**given, "scheme": "sparse", "k": k})


def _residuals(labels: Labels, scores: Array | None, link: Link, seed: int) -> Residuals:
    """Return the residuals of some rows' scores, or those of no model at all."""
    targets = labels.target_matrix()
    if labels.is_regression:
        residuals = targets - (0 if scores is None else scores)
        curvatures = np.ones(targets.shape)
        residuals = np.clip(residuals, *(4 * residuals.std() * np.array([-1, 1])))  # for outliers
    else:
        chances = np.broadcast_to((targets > 0).mean(axis=0), targets.shape)
        if scores is not None:
            chances = np.exp(link.log_probabilities(scores))[:, -labels.outputs :]
        residuals, curvatures = (targets > 0) - chances, chances * (1 - chances)
    if labels.outputs > _MOST_OUTPUTS:
        words = parameters(seed, Stream.ROW_ORDER, labels.outputs * _MOST_OUTPUTS)
        signs = (1 - 2.0 * (words & np.uint64(1))).reshape(-1, _MOST_OUTPUTS)
        residuals, curvatures = residuals @ signs, curvatures @ signs**2
    return Residuals(residuals.T, curvatures.T)


def _with_crosses(
    table: TableSample, view: View, labels: Labels, settings: Settings, trials: list[Trial]
) -> Plan:
    """Add crosses in rounds, for as long as rows that had no say in them are predicted better."""
    plan, policy = table.plan, settings.policy
    chosen = list[Places]()
    search = HoldoutSearch(
        view, labels, settings, trials, title="--no-crosses", most_folds=JUDGING_FOLDS
    )
    left_open = replace(settings, solver=None, scale=None, C=None, max_passes=None)
    candidate = best_cost(search, first_trial(search, left_open, table.total_rows), is_fine=False)
    folds = range(search.folds, FOLDS)
    order = random_order(settings.seed, len(search.rows_of(folds)))
    rows = search.rows_of(folds)[order]
    ranking = CrossRanking(
        table.fields,
        table.values.take(rows, axis=1),
        table.bins.take(rows, axis=1),
        settings.threads,
        table.is_large,
    )
    suggesting = labels.take(rows)
    centred = _residuals(suggesting, None, Link(False, False), settings.seed)
    for _ in range(policy.cross_rounds):
        result = search.results[candidate]
        left = _residuals(
            suggesting,
            search.scores(candidate, folds)[order],
            search.link(result.scores),
            settings.seed,
        )
        if not (found := ranking.next_crosses(chosen, left, centred, policy.crosses_per_round)):
            break
        names = [tuple(table.fields[place].name for place in cross) for cross in (*chosen, *found)]
        longer = replace(plan, crosses=tuple(names))
        view = table.view(longer, view.hasher)
        title = f"{len(names)} crosses:"
        trial = HoldoutSearch(view, labels, settings, trials, search.assigned, search.folds, title)
        # Rows have unit norm, so each feature of a longer row needs a larger C to weigh as much.
        cost = nearest_cost(candidate.C * view.code_count() / search.sample.code_count())
        factors = (1,) if table.is_large else (1, 3, 0.3)
        best = trial.best(candidate._replace(C=nearest_cost(cost * each)) for each in factors)
        if not trial.leads(trial.results[best], result, policy.cross_gain):
            break
        plan, chosen, search = longer, [*chosen, *found], trial
        # With too small a C, any cross that merely repeats these would seem to help.
        candidate = best if table.is_large else best_cost(trial, best, is_fine=False)
    return plan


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
        chosen = random_order(settings.seed, len(batches["plain"]))[:count]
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
    hasher = _binned_hasher(settings.hashing, batch, table.is_large)
    if len(batch) < LEAST_ROWS:
        return plan, hasher
    trial_hasher = hasher if scheme_of(hasher).is_sparse else _binned_hasher({}, batch, False)
    view = replace(view_in_memory(trial_hasher, batch), reading=reading)
    try:
        settings = trial_settings(view, settings)
        labels = read_labels(view, settings)
    except ModelError:  # there is nothing to choose by, and the job will say why if it matters
        return plan, hasher
    warn_of_leaks(table.fields, table.values, table.bins, labels)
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
    if columns != plan.columns:
        table.plan = plan = replace(plan, columns=columns)
        table.fields = fields_of(plan.used)
        view = table.view(plan, trial_hasher)
    if "crosses" not in given and len(table.fields) > 1 and len(batch) >= _LEAST_CROSS_ROWS:
        plan = _with_crosses(table, view, labels, settings, trials)
    codes = [column.name for column in columns if not column.has_bins]
    amounts = len(reading.numeric) - len(codes)
    is_mostly_numbers = 3 * amounts > len(plan.used) and not plan.names("text")
    if is_mostly_numbers and not (features or scheme or given.get("crosses")):
        plan, hasher = _plain_if_better(table, plan, hasher, plain_hashers()[0], settings, trials)
    if codes and plan.features == "binned":
        note(
            f"the numbers of {listed(codes)} are taken for codes, as the labels show no order in "
            "them; --column NAME=number keeps a column's bins"
        )
    return plan, hasher
