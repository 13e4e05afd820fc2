"""Adding crosses to a table's plan, for as long as rows that had no say in them gain by that."""

from dataclasses import replace
from itertools import chain

import numpy as np

from streamhash._support.jit import Array
from streamhash._support.mixing import random_order
from streamhash.formats.plan import Plan
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.calibration import Link
from streamhash.learn.model.choice import Trial
from streamhash.learn.selection.crosses import CrossRanking, Places, Residuals, residuals_of
from streamhash.learn.selection.holdout import JUDGING_FOLDS, HoldoutSearch
from streamhash.learn.selection.hyperparameters import best_cost, first_trial, nearest_cost
from streamhash.learn.selection.splits import FOLDS
from streamhash.learn.selection.table import TableSample
from streamhash.learn.settings import Settings
from streamhash.store.view import View

_PERIODS = 64
_PATIENCE = 2  # crosses of a large history that may fail in a row


def _within_periods(left: Residuals, ages: Array) -> Residuals:
    """Take each period's mean from the residuals, or crosses that tell the date would look good."""
    periods = (ages * _PERIODS).astype(np.int64)
    sizes = np.maximum(np.bincount(periods), 1)
    residuals = [each - (np.bincount(periods, each) / sizes)[periods] for each in left.residuals]
    return left._replace(residuals=np.array(residuals))


class _CrossSearch:
    """The best plan so far, with its trials and its best settings."""

    def __init__(
        self,
        table: TableSample,
        view: View,
        labels: Labels,
        settings: Settings,
        trials: list[Trial],
    ) -> None:
        self._table, self.plan, self.chosen = table, table.plan, list[Places]()
        self.search = HoldoutSearch(
            view, labels, settings, trials, title="--no-crosses", most_folds=JUDGING_FOLDS
        )
        left_open = replace(settings, solver=None, scale=None, C=None, step=None, max_passes=None)
        first = first_trial(self.search, left_open, table.total_rows)
        if labels.ages is not None:
            first = self.search.best([first, first._replace(has_periods=True)])
        self.candidate = best_cost(self.search, first, is_fine=False)

    def tried(self, crosses: list[Places]) -> bool:
        """Add some crosses if they help, and tell whether they did."""
        table, search, candidate = self._table, self.search, self.candidate
        names = [
            tuple(table.fields[place].name for place in cross) for cross in (*self.chosen, *crosses)
        ]
        plan = replace(self.plan, crosses=tuple(names))
        view = table.view(plan, search.sample.hasher)
        trial = search.on(view, f"{len(names)} crosses:")
        is_history = search.labels.ages is not None
        # Rows have unit norm, so each feature of a longer row needs a larger C to weigh as much.
        cost = nearest_cost(candidate.C * view.code_count() / search.sample.code_count())
        factors = (1,) if table.is_large or (is_history and len(crosses) == 1) else (1, 3, 0.3)
        best = trial.best(candidate._replace(C=nearest_cost(cost * each)) for each in factors)
        has_ids = any(table.fields[place].column.is_marked for place in chain(*crosses))
        errors = 2.0 if is_history and has_ids else 1.0  # such a cross can learn any session
        gain = search.settings.policy.cross_gain
        if not trial.leads(trial.results[best], search.results[candidate], gain, errors):
            return False
        self.plan, self.chosen, self.search = plan, [*self.chosen, *crosses], trial
        # With too small a C, any cross that merely repeats these would seem to help.
        self.candidate = best if table.is_large else best_cost(trial, best, is_fine=False)
        return True

    def tried_one_by_one(self, crosses: list[Places]) -> bool:
        """Do that for each cross by itself. In a history many are true only of the earlier rows."""
        before, failures = len(self.chosen), 0
        for cross in crosses:
            failures = 0 if self.tried([cross]) else failures + 1
            if failures == _PATIENCE and not self.search.is_small:
                break
        return len(self.chosen) > before


def with_crosses(
    table: TableSample, view: View, labels: Labels, settings: Settings, trials: list[Trial]
) -> Plan:
    """Add crosses in rounds. The folds that suggest them are not those that judge them."""
    best, policy = _CrossSearch(table, view, labels, settings, trials), settings.policy
    folds = range(best.search.folds, FOLDS)
    rows = best.search.rows_of(folds)
    order = random_order(settings.seed, len(rows))
    rows = rows[order]
    values, bins = table.values.take(rows, axis=1), table.bins.take(rows, axis=1)
    ranking = CrossRanking(table.fields, values, bins, settings.threads, table.is_large)
    suggesting = labels.take(rows)
    centred = residuals_of(suggesting, None, Link(False, False), settings.seed)
    for _ in range(policy.cross_rounds):
        search, candidate = best.search, best.candidate
        link = search.link(search.results[candidate].scores)
        left = residuals_of(suggesting, search.scores(candidate, folds)[order], link, settings.seed)
        if suggesting.ages is not None:
            left = _within_periods(left, suggesting.ages)
        found = ranking.next_crosses(best.chosen, left, centred, policy.crosses_per_round)
        tried = best.tried if labels.ages is None else best.tried_one_by_one
        if not (found and tried(found)):
            break
    return best.plan
