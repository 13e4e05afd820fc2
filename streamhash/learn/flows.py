"""The ways to a model: anew or from an earlier one, and through a store or in one pass."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamhash._support.checks import note, warn
from streamhash.errors import ModelError
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.queries import CodeSpec, require_coding
from streamhash.learn.continuing import (
    continued_labels,
    continued_passes,
    continued_settings,
    fit_continued,
    with_history,
    with_start,
)
from streamhash.learn.data.labels import Labels
from streamhash.learn.data.task import (
    labelled_rows,
    read_labels,
    warn_of_unlabelled,
    with_default_loss,
)
from streamhash.learn.fitting import fit_model
from streamhash.learn.inputs import HashingOptions, coding_of, hashed_input, stored_input
from streamhash.learn.losses import REGRESSION_LOSSES
from streamhash.learn.model.choice import Trial
from streamhash.learn.model.metrics import check_metric
from streamhash.learn.model.model import Model, with_fields
from streamhash.learn.selection.coding import Coding
from streamhash.learn.selection.hasher import GivenHasher
from streamhash.learn.selection.hyperparameters import GivenParameters, choose
from streamhash.learn.settings import Settings
from streamhash.learn.streaming import (
    ENOUGH_ROWS,
    UnknownClassError,
    fit_in_one_pass,
    large_sample,
    suits_one_pass,
)
from streamhash.store.view import View


def train_further(
    init: Model,
    paths: list[Any],
    hashing: HashingOptions,
    settings: Settings,
    given: GivenParameters,
) -> tuple[Model, int]:
    settings = continued_settings(init, settings, given, hashing.given_hasher)
    cost = given.C or init.C
    with ExitStack() as stack:
        if (view := stored_input(paths, replace(hashing, given_hasher=GivenHasher()))) is None:
            coding = coding_of(paths, hashing, settings, [], init)
            if hashing.store is None and (
                trained := _further_in_one_pass(init, coding, settings, cost)
            ):
                return with_history(trained[0], init, 1, trained[1]), trained[1]
            view = stack.enter_context(hashed_input(coding, hashing, settings))
        require_coding(view, init)
        view, settings = _without_unlabelled(
            replace(view, k=init.k, b=init.b), settings, hashing.options.scan.skip_bad_lines
        )
        passes = continued_passes(init, settings, max(len(view), 1))
        labels = continued_labels(init, view, settings)
        model = fit_continued(init, view, labels, replace(settings, max_passes=passes), cost)
    return with_history(model, init, passes, len(view)), len(view)


def _further_in_one_pass(
    init: Model, coding: Coding, settings: Settings, cost: float
) -> tuple[Model, int] | None:
    is_plain = init.scale == "none" and (init.k, init.b) == (init.hasher.k, init.hasher.b)
    if (
        not is_plain
        or (settings.max_passes or 1) > 1
        or not (found := large_sample(coding, settings))
    ):
        return None
    sample = _labelled(found[0], settings)
    with suppress(ModelError, UnknownClassError):
        labels = continued_labels(init, sample, settings)
        if suits_one_pass(sample, labels, settings):
            started = partial(with_start, init, listed=None, rows=found[1])
            return fit_in_one_pass(coding, sample, labels, settings, cost, started)
    return None


def _labelled(sample: View, settings: Settings) -> View:
    rows = labelled_rows(sample, settings, skips=True)
    return sample if rows is None else sample.subset(rows)


def train_anew(
    paths: list[Any],
    hashing: HashingOptions,
    settings: Settings,
    given: GivenParameters,
    before_fitting: Callable[[CodeSpec], None],
    has_test: bool,
) -> tuple[Model, int]:
    trials = list[Trial]()
    skips = hashing.options.scan.skip_bad_lines
    if (view := stored_input(paths, hashing)) is not None:
        if hashing.options.given and not has_test:
            unused = ", ".join(f"--{name.replace('_', '-')}" for name in hashing.options.given)
            warn(
                f"{view.name} is a store, whose rows have been read already, "
                f"so {unused} has no effect"
            )
        before_fitting(view)
        return _train_view(view, settings, given, None, skips)
    coding = coding_of(paths, hashing, settings, trials)
    found = None if hashing.store is not None else large_sample(coding, settings)
    coding = coding._replace(table=None)
    if found:
        before_fitting(found[0])
        if trained := _train_in_one_pass(coding, *found, settings, given, trials):
            return trained
    with hashed_input(coding, hashing, settings) as view:
        before_fitting(view)
        return _train_view(view, settings, given, trials, skips)


def _without_unlabelled(view: View, settings: Settings, skips: bool) -> tuple[View, Settings]:
    if (rows := labelled_rows(view, settings, skips)) is None:
        return view, settings
    warn_of_unlabelled(view.name, len(view) - len(rows))
    if (weights := np.asarray(settings.sample_weight)).shape == (len(view),):
        settings = replace(settings, sample_weight=weights[rows])
    return view.subset(rows), settings


def _train_view(
    view: View, settings: Settings, given: GivenParameters, trials: list[Trial] | None, skips: bool
) -> tuple[Model, int]:
    """Train on a view. `trials` are those that were made on its files, or None for a store."""
    nothing_given = given == GivenParameters(None, None, None) and settings.max_passes is None
    chooses = (
        trials is not None
        or settings.metric is not None
        or (nothing_given and scheme_of(view.hasher).chooses_settings)
    )
    view, settings = _without_unlabelled(view, settings, skips)
    labels = read_labels(view, settings, may_regress=chooses)
    if not chooses:
        solver, scale = given.solver or "packed", given.scale or "none"
        return fit_model(view, labels, settings, solver=solver, C=given.C or 1.0, scale=scale), len(
            view
        )
    settings = _for_labels(settings, labels, view)
    choice, slope, cut = choose(view, labels, settings, given, trials or [], len(view))
    settings = replace(settings, max_passes=choice.passes)
    model = fit_model(view, labels, settings, solver=choice.solver, C=choice.C, scale=choice.scale)
    return with_fields(model, choice=choice, slope=slope, cut=cut), len(view)


def _train_in_one_pass(
    coding: Coding,
    sample: View,
    rows: float,
    settings: Settings,
    given: GivenParameters,
    trials: list[Trial],
) -> tuple[Model, int] | None:
    """Choose the settings on a sample and learn while parsing, or return None if that cannot be."""
    if (
        given.solver not in (None, "online")
        or given.scale not in (None, "none")
        or (settings.max_passes or 1) > 1
    ):
        return None
    sample = _labelled(sample, settings)
    try:
        labels = read_labels(sample, settings, may_regress=True)
    except ModelError:  # all the rows may mend that, or else show where the fault is
        return None
    if not suits_one_pass(sample, labels, settings):
        return None
    settings = _for_labels(settings, labels, sample)
    choice, slope, cut = choose(
        sample, labels, settings, replace(given, scale="none"), trials, max(rows, ENOUGH_ROWS)
    )
    try:
        model, count = fit_in_one_pass(coding, sample, labels, settings, choice.C)
    except UnknownClassError:
        return None
    return with_fields(model, choice=replace(choice, passes=1), slope=slope, cut=cut), count


def _for_labels(settings: Settings, labels: Labels, view: View) -> Settings:
    """Return the settings with a loss for these labels, and tell of a task that was guessed."""
    if labels.is_regression and settings.loss not in REGRESSION_LOSSES:
        note(
            "the labels are amounts, so this is a regression; if they are classes, pass --task "
            "multiclass"
        )
    elif (
        not settings.task
        and not labels.multilabel
        and len(labels.classes) > 4
        and not view.label_names
        and not view.reading.is_libsvm
    ):
        note("the labels are taken for classes; if they are amounts, pass --task regression")
    settings = with_default_loss(settings, labels, view.reading)
    if settings.metric:
        check_metric(settings.metric, len(labels.classes), labels.multilabel, settings.loss, True)
    return settings
