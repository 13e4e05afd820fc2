"""Going on from an earlier model, with its reading, hasher, scales and settings.

A model keeps no record of its steps, so how often it saw each column is estimated from the new
rows. Common columns then move slowly from the start, as they would have in one long run.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from streamhash._support.checks import note, warn
from streamhash._support.display import counted, format_label
from streamhash._support.jit.compiler import Array
from streamhash.errors import ModelError, UsageError
from streamhash.formats.columns import listed
from streamhash.formats.labels import numbers_of
from streamhash.hashing.hasher import settings_of
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import BLOCK_ENTRIES, Expander, make_expansion
from streamhash.learn.data.labels import Labels, task_name
from streamhash.learn.data.rows import LabelledSample, StoredRows, StreamedRows
from streamhash.learn.data.splits import TimeSplit
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.model import Model
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.model.scoring import has_two_classes
from streamhash.learn.settings import REGRESSION_LOSSES, ClassWeight, Settings
from streamhash.learn.solvers import INCREMENTAL_SOLVER, may_be_incremental
from streamhash.learn.solvers.problem import Problem, Start

R = TypeVar("R", StoredRows, StreamedRows)

_SAMPLE_ROWS, _MOST_PASSES = 20_000, 8
# Twice the mean square of a loss's slope on a row: the smaller steps forget less of the past.
_MEAN_SQUARE = {"logistic": 0.3}
_USUAL_MEAN_SQUARE = 0.4


def _class_weight_of(model: Model) -> ClassWeight:
    kept = model.class_weight
    return dict[Any, float](kept) if isinstance(kept, tuple) else kept


def continued_settings(model: Model, settings: Settings) -> Settings:
    """Return the settings to go on with, or refuse those that contradict the model."""
    task = task_name(model.loss in REGRESSION_LOSSES, model.multilabel)
    hashing = settings_of(model.hasher) | {"k": model.k, "b": model.b}
    conflicts = {
        "loss": settings.loss_given and settings.loss != model.loss,
        "task": settings.task not in (None, task),
        "scale": settings.fixed.get("scale", model.scale) != model.scale,
        "positive labels": set(settings.positive) not in (set(), set(model.positive)),
        "vw_bins": settings.vw_bins not in (None, model.vw_bins),
        "hasher": any(hashing.get(name) != value for name, value in settings.hashing.items()),
    }
    if found := [name for name, differs in conflicts.items() if differs]:
        raise UsageError(f"a model goes on with its own {found[0]}; leave that out, or --init")
    if not may_be_incremental(settings) or settings.client or settings.metric:
        raise UsageError("--init uses the online solver on one machine, and chooses by no metric")
    is_history = settings.is_history
    if is_history is None:
        is_history = bool(model.choice and model.choice.split == TimeSplit.name)
    own = {"solver": INCREMENTAL_SOLVER, "scale": model.scale, "C": model.C}
    if model.choice:
        own["step"] = model.choice.step
    return replace(
        settings,
        loss=model.loss,
        loss_given=True,
        task_given=settings.task is not None,
        task=task,
        vw_bins=model.vw_bins,
        positive=model.positive,
        class_weight=settings.class_weight or _class_weight_of(model),
        is_history=is_history,
        fixed={**own, **settings.fixed},
    )


def check_new_labels(model: Model, labels: Labels, settings: Settings) -> None:
    """Tell of new labels, and refuse those that seem to be a model's two in another spelling."""
    is_new = ~np.isin(numbers_of(labels.classes), numbers_of(model.classes))
    if not is_new.any():
        return
    new = listed(list(map(format_label, labels.classes[is_new].tolist())))
    gains = f"the model gains {counted(int(is_new.sum()), 'label')} that it did not know: {new}"
    if not has_two_classes(model) or settings.task_given:
        note(gains)
        return
    is_present = np.bincount(labels.members, minlength=len(is_new)) > 0
    if np.count_nonzero(is_present) <= 2:
        own = listed(list(map(format_label, model.classes.tolist())))
        raise ModelError(
            f"the new rows have {new} in the place of the model's labels {own}; spell them as "
            "the model does, or pass --task multiclass if they really are further classes"
        )
    if np.count_nonzero(is_new) == 2:
        warn(f"{gains}; if they are its own two in another spelling, mend the rows")
    else:
        note(gains)


def continued_choice(model: Model, sample: LabelledSample, settings: Settings) -> Choice:
    """Return the model's own Params, with as many passes as suit the new rows."""
    passes = 1
    if sample.is_whole:
        usual = (model.choice and model.choice.passes) or _MOST_PASSES
        passes = min(usual, math.ceil(settings.policy.enough_steps / sample.total_rows))
    choice = Choice(**{"passes": passes, **settings.fixed})
    if not (model.choice and settings.is_history):
        return choice
    # The half-life stays so many rows long, and these rows are too few to have periods.
    half_life = model.choice.half_life * (model.rows or sample.total_rows) / sample.total_rows
    return replace(choice, split=TimeSplit.name, half_life=half_life)


def _weights_of(model: Model, labels: Labels) -> tuple[Array, Array, Array, Array]:
    """Return the model's (columns, outputs, weights) and intercepts, for the labels' outputs."""
    held, intercepts = model._weights, model.intercepts
    if isinstance(held, PrunedWeights):
        columns = np.repeat(np.arange(len(held.indptr) - 1), np.diff(held.indptr))
        outputs = held.outputs.astype(np.int64)
        weights = held.values
    else:
        outputs, columns = np.nonzero(held)
        weights = held[outputs, columns]
    if model.columns is not None:
        columns = model.columns.listed()[columns]
    if labels.outputs == 1:
        before, after = numbers_of(model.classes), numbers_of(labels.classes)
        is_turned = len(model.classes) and before[1] != after[1]
        factor = (-1 if is_turned else 1) / labels.spread
        return columns, outputs, factor * weights, factor * (intercepts - labels.centre)
    if len(intercepts) == 1:  # two classes had one output, and now each has its own
        columns = np.tile(columns, 2)
        outputs = np.append(outputs, outputs + 1)
        weights, intercepts = np.append(-weights, weights), np.append(-intercepts, intercepts)
    numbers = numbers_of(labels.classes)
    now = numbers.argsort()[np.searchsorted(np.sort(numbers), numbers_of(model.classes))]
    all_intercepts = np.full(labels.outputs, min(intercepts.min(), -1.0))
    all_intercepts[now] = intercepts
    return columns, now[outputs], weights, all_intercepts


def with_start(model: Model, problem: Problem[R], within: ColumnSet | None) -> Problem[R]:
    """Return the problem, starting from the model. `within` are its columns, unless it has all."""
    view = problem.rows.view
    columns, outputs, weights, intercepts = _weights_of(model, problem.labels)
    if within is not None:
        columns = np.searchsorted(within.listed(), columns)
    sample = view.subset(np.unique(np.linspace(0, len(view) - 1, _SAMPLE_ROWS, dtype=np.int64)))
    resident = sample.copy()
    expander = Expander(problem.expansion, BLOCK_ENTRIES)
    blocks = [block for _, block in expander.copied_blocks(resident.addresses)]
    seen = np.concatenate([block.columns[: block.indptr[-1]] for block in blocks])
    values = np.concatenate([block.values[: block.indptr[-1]] for block in blocks])
    is_known = np.zeros(problem.expansion.width, np.bool_)
    is_known[columns] = True
    learned, indices, counts = np.unique(seen, return_inverse=True, return_counts=True)
    sums = np.bincount(indices, values**2) * is_known[learned] * (1 - 1 / counts)
    steps = (model.rows or problem.rows.count) * ((model.choice and model.choice.passes) or 1)
    per_row = _MEAN_SQUARE.get(model.loss, _USUAL_MEAN_SQUARE) * steps / len(sample)
    squares = per_row * np.append(sums, len(sample))
    start = Start(columns, outputs, weights, intercepts, learned.astype(np.int64), squares)
    return replace(problem, start=start)


def with_columns_of(model: Model, rows: StoredRows) -> StoredRows:
    """Return the rows with the model's columns besides those that they touch, and its scales."""
    columns = None
    if model.columns is not None and rows.columns is not None:
        columns = ColumnSet(rows.columns.bitmap | model.columns.bitmap)
    expansion = make_expansion(rows.view.hasher, model.k, model.b, model.vw_bins)
    rows = replace(rows, expansion=expansion).within(columns)
    if model.scales is None:
        return rows
    # A new column is a rare one, to which idf gives the most.
    usual = model.scales.max() if model.scale == "idf" else np.median(model.scales)
    scales = np.full(rows.expansion.width, usual, np.float32)
    known = indices = np.flatnonzero(model.scales)
    if model.columns is not None:
        indices = model.columns.listed()[indices]
    if columns is not None:
        indices = np.searchsorted(columns.listed(), indices)
    scales[indices] = model.scales[known]
    return rows.scaled(scales)
