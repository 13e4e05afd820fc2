"""Finding out whether random folds flatter a table, as its rows come in groups or in runs."""

import shlex
from dataclasses import replace

import numpy as np

from streamhash._support.checks import note
from streamhash._support.jit import Array
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import usual_metric
from streamhash.learn.model.metrics import format_score
from streamhash.learn.selection.holdout import HoldoutSearch
from streamhash.learn.selection.hyperparameters import first_trial
from streamhash.learn.settings import Settings
from streamhash.store.view import View

_LEAST_ROWS = 500
_ALIKE_NEIGHBOURS = 0.15  # a correlation of their labels; over 0.98 the rows are sorted by label
_FLATTERY = 0.05  # of the usual metric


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
    if (
        labels.ages is not None
        or labels.groups is not None
        or labels.multilabel
        or labels.rows < _LEAST_ROWS
    ):
        return
    stricter = []
    if groups:
        name, values = groups
        flag = f"--group {shlex.quote(name)}"
        stricter.append(
            (f"new values of {name!r}", flag, replace(labels, groups=values.view(np.int64)))
        )
    if settings.is_history is None and _are_neighbours_alike(labels):
        ages = np.linspace(1, 0, labels.rows, dtype=np.float32)
        stricter.append(("the last rows", "--time @line", replace(labels, ages=ages)))
    metric = usual_metric(labels)

    def score(dealt: Labels) -> float:
        search = HoldoutSearch(view, dealt, settings, [], most_folds=2)
        usual = first_trial(search, replace(settings, solver=None, scale=None), len(view))
        return search.unbiased_metrics(search.best([usual])).get(metric, np.nan)

    at_random = score(labels) if stricter else 0.0
    for rows, flag, dealt in stricter:
        if at_random - (strict := score(dealt)) > _FLATTERY:
            note(
                f"a first trial has {metric} {format_score(metric, at_random)} on rows drawn at "
                f"random, but {format_score(metric, strict)} on {rows}; if the model is for such "
                f"rows, pass {flag}"
            )
