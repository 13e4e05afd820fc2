"""Judging a table's columns by a sample's labels: which are of no use, and which flatter."""

import math
import shlex
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.display import format_label
from streamhash._support.jit import Array
from streamhash._support.threads import parallel_map
from streamhash.features.planned.evidence import (
    adds_to,
    are_unordered,
    numbered,
)
from streamhash.features.planned.terms import NO_BIN
from streamhash.features.sample import Sample
from streamhash.formats.columns import column_key, listed
from streamhash.formats.plan import Column
from streamhash.formats.reading import Reading
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.splits import split_of
from streamhash.learn.data.task import usual_metric
from streamhash.learn.model.metrics import format_score
from streamhash.learn.selection.crosses import CrossRanking, residuals_of
from streamhash.learn.selection.hyperparameters import begin_search
from streamhash.learn.selection.search import Search
from streamhash.learn.selection.table import TableSample
from streamhash.learn.settings import Settings
from streamhash.rows import Targets
from streamhash.store.view import View

_MOST_OUTPUTS = 3  # that are looked at
_DIFFUSE = 3  # standard deviations, from which the weaker columns say something together
_ROWS = 5000
_LEAST_ROWS = 50
_MOST_FIELDS = 1000
_LEAST_SPLIT_ROWS = 500
_ALIKE_NEIGHBOURS = 0.15  # a correlation of their labels; over 0.98 the rows are sorted by label
_UNEXPLAINED = 0.02  # of the classes' variance, at most
# A partial leak concerns so many of a class's rows, and so many times their share elsewhere.
_LEAST_MARKED = 10
_LEAKED_SHARE = 0.25
_LEAK_RATIO = 40
_LEAK_ADVICE = "if it will not be known at the time of predicting, leave it out with --ignore"
_MANY_IDS = 10  # for each class
_UNEXPLAINED_IN_GROUPS = 0.7
_UNEXPLAINED_RANKS = 0.01  # an honest column often explains more of an amount


def without_idle_features(
    table: TableSample, labels: Labels, keep_bins: Collection[str], threads: int
) -> tuple[Column, ...]:
    """Return the columns without the bins of codes, which would only add noise.

    In a large table each feature costs time, so values that add nothing to their bins go too.
    """
    fields, values = table.fields, table.values
    outputs = range(min(labels.outputs, _MOST_OUTPUTS))
    targets = labels.target_matrix(outputs).T.astype(np.float64)

    def judged(index: int) -> Column | None:
        field, column = fields[index], fields[index].column
        may_be_codes = column.kind == "number" and field.key not in keep_bins
        may_be_idle = table.is_large and field.repeats and not column.are_codes
        if may_be_codes and are_unordered(values[index], targets):
            return replace(column, has_bins=False)
        if may_be_idle and not adds_to(numbered(values[index])[0], table.bins[index], targets):
            return replace(column, repeats=False)
        return None

    changed = {
        each.name: each for each in parallel_map(judged, range(len(fields)), threads) if each
    }
    return tuple(changed.get(column.name, column) for column in table.plan.columns)


def _rough_labels(targets: Targets, most_classes: int) -> Labels | None:
    """Return a few labels as classes and many numbers as ranks, or else None."""
    if targets.label_set_sizes is not None or np.isnan(targets.labels).any():
        return None
    classes, members, counts = np.unique(targets.labels, return_inverse=True, return_counts=True)
    if 1 < len(classes) <= most_classes:
        return Labels(len(members), classes, counts, members, None)
    if len(classes) < 2 or targets.names:
        return None
    ranks = Labels(len(members), np.empty(0), np.empty(0), np.cumsum(counts)[members], None)
    return ranks.standardised(centred=True)


def _idle_columns(table: TableSample, settings: Settings) -> set[str]:
    """Return the names of the columns to leave out.

    There are none if many columns each say a little, or if the input has so many more rows than the
    sample that it could learn from columns whose use the sample cannot see.
    """
    fields = table.fields
    labels = _rough_labels(table.targets, settings.policy.many_outputs)
    if not labels or table.total_rows > labels.rows * math.sqrt(len(fields)) / 2:
        return set()
    ranking = CrossRanking(fields, table.values, table.bins, settings.threads, False)
    gains, surprises = ranking.alone(residuals_of(labels, settings.seed))
    telling = {field.column.name for field, gain in zip(fields, gains, strict=True) if gain > 0}
    others = surprises[gains <= 0]
    if not telling or others.sum() > _DIFFUSE * math.sqrt(len(others)):
        return set()
    return {field.column.name for field in fields} - telling


def screened(
    sample: Sample, reading: Reading, given: Mapping[str, Any], settings: Settings
) -> Reading:
    """Return a wide table's reading without the columns that seem to be noise and are not named."""
    plan = reading.plan
    if not plan or len(plan.used) < settings.policy.wide_columns or plan.features == "plain":
        return reading
    named = [*given.get("columns", ()), *given.get("categorical", ())]
    named += (
        name for member in chain(*plan.crosses) for name in (member, member.rpartition(".")[0])
    )
    table = TableSample(sample, reading, settings, is_whole=True)
    idle = set(map(column_key, _idle_columns(table, settings))) - set(map(column_key, named))
    if not idle:
        return reading
    columns = [
        Column(each.name, "id") if column_key(each.name) in idle else each for each in plan.columns
    ]
    plan = replace(plan, columns=tuple(columns))
    note(
        f"{len(idle):,} columns say no more of the labels than chance would, so the model uses "
        f"only {listed([each.name for each in plan.used])}; --column NAME=KIND keeps another"
    )
    return replace(
        reading,
        numeric=tuple(key for key in reading.numeric if key not in idle),
        categorical=tuple(key for key in reading.categorical if key not in idle),
        plan=plan,
    )


def _unexplained(cells: Array, labels: Labels) -> float:
    """Return the share of the labels' variance that is left within the cells.

    A row that is alone in its cell counts as unexplained, or every id would seem to explain all.
    """
    sizes = np.bincount(cells)
    if labels.is_regression:
        variance = float(np.var(labels.members))
        squares = (
            np.bincount(cells, labels.members**2) - np.bincount(cells, labels.members) ** 2 / sizes
        )
    else:
        variance = 1 - float(np.sum((np.bincount(labels.members) / labels.rows) ** 2))
        pairs = numbered(
            cells.astype(np.uint64) << np.uint64(32) | labels.members.astype(np.uint64)
        )[0]
        squares = sizes - np.bincount(cells, np.bincount(pairs)[pairs]) / sizes
    left = np.where(sizes > 1, squares * sizes / np.maximum(sizes - 1, 1), variance).sum()
    if not variance:
        return 1.0
    return float(left / labels.rows / variance)


def _partial_leak(marked: Array, labels: Labels) -> tuple[int, float] | None:
    """Return a class if many of its rows are marked and hardly any others, and their share."""
    sizes = np.bincount(labels.members, minlength=len(labels.classes))
    counts = np.bincount(labels.members[marked], minlength=len(sizes))
    best = int(counts.argmax() if len(sizes) > 2 else (counts / np.maximum(sizes, 1)).argmax())
    share = counts[best] / max(sizes[best], 1)
    elsewhere = (counts.sum() - counts[best] + 1) / max(sizes.sum() - sizes[best], 1)
    if counts[best] < _LEAST_MARKED or share < max(_LEAKED_SHARE, _LEAK_RATIO * elsewhere):
        return None
    return best, float(share)


def _warn_of_partial_leaks(table: TableSample, labels: Labels, told: Collection[str]) -> None:
    """Warn of each column that is filled, or empty, for much of one class and hardly elsewhere.

    Of two classes, an amount that is otherwise 0 counts too. Those in `told` have had a warning.
    """
    if labels.is_regression or labels.multilabel or len(table.plan.used) < 2:
        return
    for column in table.plan.used:
        is_empty, values, _ = table.cells_of(column)
        marks = {"filled": ~is_empty, "empty": is_empty} if is_empty.any() else {}
        is_mostly_0 = len(column.edges) > 1 and column.quartiles[:2] == (0, 0)
        if is_mostly_0 and values is not None and len(labels.classes) == 2:
            marks["other than 0"] = ~is_empty & (values != 0)
        for state, marked in marks.items():
            if column.name not in told and (leak := _partial_leak(marked, labels)):
                warn(
                    f"the column {listed([column.name])} is {state} for {leak[1]:.0%} of the rows "
                    f"with the label {format_label(labels.classes.item(leak[0]))} and for hardly "
                    f"any other, which gives those away; {_LEAK_ADVICE}"
                )
                break


def leaks_and_groups(table: TableSample, labels: Labels) -> tuple[str, Array] | None:
    """Warn of each column that, all by itself, predicts the label almost perfectly.

    One that has many ids is no leak but a group. Return the name and the values of the column of
    ids whose rows agree most on the label, if they agree much.
    """
    fields = table.fields
    values = table.values
    bins = table.bins
    if (
        labels.multilabel
        or labels.rows < _LEAST_ROWS
        or not 1 < len(table.plan.used) <= _MOST_FIELDS
    ):
        return None
    all_labels = labels
    rows = np.arange(labels.rows)[:: -(-labels.rows // _ROWS)]
    labels = labels.take(rows)
    if not labels.is_regression and labels.rows - np.bincount(labels.members).max() < 10:
        _warn_of_partial_leaks(table, all_labels, ())
        return None
    most = _UNEXPLAINED
    if labels.is_regression:  # ranks, as no bins could follow a long tail
        ranks = np.searchsorted(np.sort(labels.members), labels.members)
        labels = replace(labels, members=ranks.astype(np.float64))
        most = _UNEXPLAINED_RANKS
    leaking, groups = [], {}
    for index, field in enumerate(fields):
        whole, fine = values[index, rows], bins[index, rows]
        cells, count = numbered(np.where(fine == NO_BIN, whole, fine))
        unexplained = _unexplained(cells, labels)
        is_category = field.edges is None and field.is_used
        if is_category and count >= _MANY_IDS * max(len(labels.classes), 2):
            groups[index] = unexplained
        elif unexplained <= most:
            leaking.append(field.name)
    if leaking:
        warn(f"the column {listed(leaking)} gives the label away, all by itself; {_LEAK_ADVICE}")
    _warn_of_partial_leaks(table, all_labels, leaking)
    best = min(groups, key=groups.__getitem__, default=None)
    if best is None or groups[best] > _UNEXPLAINED_IN_GROUPS:
        return None
    return fields[best].name, values[best]


def _are_neighbours_alike(labels: Labels) -> bool:
    targets = labels.target_matrix(range(1))[:, 0].astype(np.float64)
    targets -= targets.mean()
    likeness = targets[1:] @ targets[:-1] / (targets @ targets or 1)
    return bool(max(_ALIKE_NEIGHBOURS, 5 / np.sqrt(len(targets))) < likeness < 0.98)


def note_stricter_scores(
    view: View, labels: Labels, settings: Settings, groups: tuple[str, Array] | None
) -> None:
    """Tell of a much lower score on new groups or on the last rows, and of the flag for that.

    `groups` are the name and the values of a column whose values each have much the same label.
    """
    if not split_of(labels).is_random or labels.multilabel or labels.rows < _LEAST_SPLIT_ROWS:
        return
    stricter = []
    if groups:
        name, values = groups
        grouped = replace(labels, groups=values.view(np.int64))
        stricter.append((f"new values of {name!r}", f"--group {shlex.quote(name)}", grouped))
    if settings.is_history is None and _are_neighbours_alike(labels):
        ages = np.linspace(1, 0, labels.rows, dtype=np.float32)
        stricter.append(("the last rows", "--time @line", replace(labels, ages=ages)))
    if not stricter:
        return
    metric = usual_metric(labels)

    def score(labels: Labels) -> float:
        search = Search(view, labels, settings, [], most_folds=2)
        fixed = {key: settings.fixed[key] for key in settings.fixed.keys() - {"solver", "scale"}}
        begin_search(search, len(view), fixed)
        return search.judgement().unbiased_metrics().get(metric, np.nan)

    at_random = score(labels)
    for rows, flag, strict_labels in stricter:
        strict = score(strict_labels)
        if at_random - strict > settings.policy.flattery:
            note(
                f"a first trial has {metric} {format_score(metric, at_random)} on rows drawn at "
                f"random, but {format_score(metric, strict)} on {rows}; if the model is for such "
                f"rows, pass {flag}"
            )
