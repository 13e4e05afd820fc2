"""Leaving out the columns of a wide table that say no more of the labels than chance would."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from streamhash._support.checks import note
from streamhash.features.sample import Sample
from streamhash.formats.columns import column_key, listed
from streamhash.formats.plan import Column
from streamhash.formats.reading import Reading
from streamhash.learn.data.labels import Labels
from streamhash.learn.model.calibration import Link
from streamhash.learn.selection.crosses import CrossRanking, residuals_of
from streamhash.learn.selection.table import TableSample
from streamhash.learn.settings import Settings
from streamhash.learn.solvers.problem import MANY_OUTPUTS
from streamhash.rows import Targets

_DIFFUSE = 3  # standard deviations, from which the weaker columns say something together


def _rough_labels(targets: Targets) -> Labels | None:
    """Return a few labels as classes and many numbers as ranks, or else None."""
    if targets.label_set_sizes is not None or np.isnan(targets.labels).any():
        return None
    classes, members, counts = np.unique(targets.labels, return_inverse=True, return_counts=True)
    if len(classes) <= MANY_OUTPUTS:
        return Labels(len(members), classes, counts, members, None) if len(classes) > 1 else None
    ranks = Labels(len(members), np.empty(0), np.empty(0), np.cumsum(counts)[members], None)
    return None if targets.names else ranks.standardised(centred=True)


def _idle_columns(table: TableSample, settings: Settings) -> set[str]:
    """Return the names of the columns to leave out.

    There are none if many columns each say a little, or if the input has so many more rows than the
    sample that it could learn from columns whose use the sample cannot see.
    """
    fields, labels = table.fields, _rough_labels(table.targets)
    if not labels or table.total_rows > labels.rows * math.sqrt(len(fields)) / 2:
        return set()
    ranking = CrossRanking(fields, table.values, table.bins, settings.threads, False)
    gains, surprises = ranking.alone(residuals_of(labels, None, Link(False, False), settings.seed))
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
