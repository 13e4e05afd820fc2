"""Going on from an earlier model, with its reading, hasher, scales and settings.

A model keeps no record of its steps, so how often it saw each column is estimated from the new
rows. Common columns then move slowly from the start, as they would have in one long run.
"""

import math
from dataclasses import replace

import numpy as np

from streamhash._support.checks import note
from streamhash._support.display import counted
from streamhash._support.jit.compiler import Array
from streamhash.errors import UsageError
from streamhash.formats.labels import numbers_of
from streamhash.hashing.hasher import settings_of
from streamhash.learn.data.columns import ColumnSet
from streamhash.learn.data.expansion import make_expansion
from streamhash.learn.data.labels import Labels, task_name
from streamhash.learn.data.matrix import BLOCK_ENTRIES, Expander
from streamhash.learn.data.task import read_labels
from streamhash.learn.fitting import empty_solution, make_problem, model_of
from streamhash.learn.losses import REGRESSION_LOSSES
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.model import Model, with_fields
from streamhash.learn.model.pruning import PrunedWeights
from streamhash.learn.selection.hasher import GivenHasher
from streamhash.learn.selection.hyperparameters import GivenParameters
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import online
from streamhash.learn.solvers.problem import Problem, Start
from streamhash.learn.streaming import ENOUGH_ROWS
from streamhash.store.view import View

_SAMPLE_ROWS, _MOST_PASSES = 20_000, 8
_MEAN_SQUARE = {"logistic": 0.15}  # of a loss's slope on a row
_USUAL_MEAN_SQUARE = 0.4


def continued_settings(
    model: Model, settings: Settings, given: GivenParameters, hasher: GivenHasher
) -> Settings:
    """Return the settings to go on with, or refuse those that contradict the model."""
    task = task_name(model.loss in REGRESSION_LOSSES, model.multilabel)
    own = settings_of(model.hasher) | {"k": model.k, "b": model.b}
    conflicts = {
        "loss": settings.loss_given and settings.loss != model.loss,
        "task": settings.task not in (None, task),
        "scale": given.scale not in (None, model.scale),
        "vw_bins": settings.vw_bins not in (None, model.vw_bins),
        "hasher": any(own.get(name) != value for name, value in hasher.given.items()),
    }
    if found := [name for name, differs in conflicts.items() if differs]:
        raise UsageError(f"a model goes on with its own {found[0]}; leave that out, or --init")
    if given.solver not in (None, "online") or settings.client or settings.metric:
        raise UsageError("--init uses the online solver on one machine, and chooses by no metric")
    return replace(settings, loss=model.loss, loss_given=True, task=task, vw_bins=model.vw_bins)


def continued_labels(model: Model, view: View, settings: Settings) -> Labels:
    """Read a view's labels among the model's classes, and any new ones."""
    labels = read_labels(view, settings, known=model.classes)
    if new := np.setdiff1d(numbers_of(labels.classes), numbers_of(model.classes)).size:
        note(f"the model gains {counted(new, 'label')} that it did not know")
    return labels


def _weights_of(model: Model, labels: Labels) -> tuple[Array, Array, Array, Array]:
    """Return the model's (columns, outputs, weights) and intercepts, for the labels' outputs."""
    held, intercepts = model._weights, model.intercepts
    if isinstance(held, PrunedWeights):
        places = np.repeat(np.arange(len(held.indptr) - 1), np.diff(held.indptr))
        outputs = held.outputs.astype(np.int64)
        weights = held.values
    else:
        outputs, places = np.nonzero(held)
        weights = held[outputs, places]
    columns = places if model.columns is None else model.columns.listed()[places]
    if labels.outputs == 1:
        own = (intercepts - labels.centre) / labels.spread
        is_turned = (
            len(model.classes) and numbers_of(model.classes)[1] != numbers_of(labels.classes)[1]
        )
        sign = -1 if is_turned else 1
        return columns, outputs, sign * weights / labels.spread, sign * own
    if len(intercepts) == 1:  # two classes had one output, and now each has its own
        columns = np.tile(columns, 2)
        outputs = np.append(outputs, outputs + 1)
        weights, intercepts = np.append(-weights, weights), np.append(-intercepts, intercepts)
    numbers = numbers_of(labels.classes)
    now = numbers.argsort()[np.searchsorted(np.sort(numbers), numbers_of(model.classes))]
    all_intercepts = np.full(labels.outputs, min(intercepts.min(), -1.0))
    all_intercepts[now] = intercepts
    return columns, now[outputs], weights, all_intercepts


def with_start(model: Model, problem: Problem, listed: Array | None, rows: float) -> Problem:
    """Return the problem of so many new `rows`, starting from the model.

    `listed` are the problem's columns, unless it has them all.
    """
    columns, outputs, weights, intercepts = _weights_of(model, problem.labels)
    columns = columns if listed is None else np.searchsorted(listed, columns)
    view = problem.view
    sample = view.subset(np.unique(np.linspace(0, len(view) - 1, _SAMPLE_ROWS, dtype=np.int64)))
    resident = sample.copy()
    expander = Expander(problem.expansion, BLOCK_ENTRIES)
    blocks = [block for _, block in expander.copied_blocks(resident.addresses)]
    seen = np.concatenate([block.columns[: block.indptr[-1]] for block in blocks])
    values = np.concatenate([block.values[: block.indptr[-1]] for block in blocks])
    is_known = np.zeros(problem.expansion.width, np.bool_)
    is_known[columns] = True
    learned, places, counts = np.unique(seen, return_inverse=True, return_counts=True)
    sums = np.bincount(places, values**2) * is_known[learned] * (1 - 1 / counts)
    each = _MEAN_SQUARE.get(model.loss, _USUAL_MEAN_SQUARE) * (model.rows or rows) / len(sample)
    squares = each * np.append(sums, len(sample))
    return replace(
        problem,
        start=Start(columns, outputs, weights, intercepts, learned.astype(np.int64), squares),
    )


def fit_continued(model: Model, view: View, labels: Labels, settings: Settings, C: float) -> Model:
    problem, columns = make_problem(view, labels, settings)
    listed = None
    expansion = make_expansion(model.hasher, model.k, model.b, model.vw_bins)
    if model.columns is not None and columns is not None:
        columns = ColumnSet(columns.bitmap | model.columns.bitmap)
        listed = columns.listed()
        expansion = expansion.within(columns)
    else:
        columns = None
    if model.scales is not None:
        # A new column is a rare one, to which idf gives the most.
        usual = model.scales.max() if model.scale == "idf" else np.median(model.scales)
        scales = np.full(expansion.width, usual, np.float32)
        known = np.flatnonzero(model.scales)
        own = known if model.columns is None else model.columns.listed()[known]
        scales[own if listed is None else np.searchsorted(listed, own)] = model.scales[known]
        expansion = expansion.scaled(scales)
    problem = with_start(model, replace(problem, expansion=expansion, C=C), listed, len(view))
    online.fit(problem, solution := empty_solution(problem, exact=False))
    return model_of(problem, columns, solution.weights(), solution.intercepts, model.scale, True)


def continued_passes(model: Model, settings: Settings, rows: float) -> int:
    usual = model.choice.passes if model.choice else None
    return settings.max_passes or min(usual or _MOST_PASSES, math.ceil(ENOUGH_ROWS / rows))


def with_history(new: Model, model: Model, passes: int, rows: int) -> Model:
    """Return the new model with the earlier one's calibration, and the rows of both."""
    choice = Choice(solver="online", scale=new.scale, C=new.C, passes=passes)
    slope = model.slope
    if slope and len(model.intercepts) == 1 < len(new.intercepts) and model.loss != "logistic":
        slope /= 2  # as the two classes' scores are now twice as far apart
    ranges = [each for each in (model.id_range, new.id_range) if each]
    id_range = (
        (min(each[0] for each in ranges), max(each[1] for each in ranges))
        if len(ranges) == 2
        else None
    )
    return with_fields(
        new,
        choice=choice,
        slope=slope,
        cut=model.cut,
        rows=(model.rows or rows) + rows,
        id_range=id_range,
    )
