"""The `tune` command."""

import math
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from streamhash._support.dask_tasks import connect
from streamhash._support.display import counted, only_if
from streamhash._support.files import check_apart, display_name
from streamhash.cli.commands.predict import predict_file
from streamhash.cli.commands.train import learning_arguments
from streamhash.cli.console import (
    given,
    given_options,
    open_store,
    report,
    show_progress,
)
from streamhash.cli.descriptions import describe_results
from streamhash.cli.outputs import check_output
from streamhash.cli.plots import Plot
from streamhash.errors import ModelError
from streamhash.jobs.queries import stored_view_of, with_codes_of
from streamhash.jobs.stores import hash_sources
from streamhash.learn.data.splits import describe_split
from streamhash.learn.model.metrics import format_score, required
from streamhash.learn.selection.tuning import Trial, Tuning, tune
from streamhash.learn.train import train
from streamhash.store.backends.temporary import temporary_storage
from streamhash.store.dataset import Dataset, view_of


def _trial_json(trial: Trial) -> dict[str, Any]:
    return asdict(trial) | {"accuracy": None if math.isnan(trial.accuracy) else trial.accuracy}


def _test_rows(args: Namespace, data: Dataset, stack: ExitStack) -> Dataset:
    """Return the test rows as a store, so that files are hashed once for all the trials."""
    first, *others = args.test
    view = view_of(data)
    if not others and (stored := stored_view_of(first, args.storage_options)) is not None:
        largest = data.select(max(args.k or [data.k]), max(args.b or [data.b]))
        test = Dataset(with_codes_of(view_of(largest), stored))
    else:
        options = given_options(args).for_test_rows.for_modelling
        sources = options.find_sources(args.test, args.storage_options, view.reading)
        options, sources = options.with_reading(sources, view.reading, for_queries=True)
        storage = stack.enter_context(temporary_storage(0))
        test = hash_sources(sources, storage, view.hasher, "create", options, show_progress())
    if not len(view_of(test).targets.memberships()[0]):
        raise ModelError(f"{display_name(first)} has no labels to test on")
    return test


def _test_scores(
    data: Dataset, test: Dataset, result: Tuning, arguments: dict[str, Any]
) -> list[float]:
    """Fit each trial's settings on all the rows, and return their scores on the test rows."""
    metric = result.best.metric
    fixed: dict[str, Any] = {"solver": "packed", "scale": "none", **arguments}
    fixed |= {"loss": result.model.loss, "metric": None}
    scores = []
    for trial in result.trials:
        model = result.model
        if trial is not result.best:
            fixed["C"] = trial.C
            model = train(data.select(trial.k, trial.b), **fixed)
        scores.append(required(model._evaluation(test, None).results(), metric))
    return scores


def _table(result: Tuning, test_scores: list[float]) -> list[str]:
    metric = result.best.metric
    width = max(len(metric) + 2, 10)
    header = f"{'k':>6}{'b':>4}{'C':>9}{metric:>{width}}"
    header += only_if(test_scores, f"{'on test':>10}")
    lines = [f"{header}{'seconds':>10}{'bytes/row':>11}"]
    for number, trial in enumerate(result.trials):
        line = f"{trial.k:>6}{trial.b:>4}{trial.C:>9g}{format_score(metric, trial.score):>{width}}"
        if test_scores:
            line += f"{format_score(metric, test_scores[number]):>10}"
        line += f"{trial.seconds:>10.2f}{trial.bytes_per_row:>11,}"
        line += only_if(trial is result.best, "  best")
        line += only_if(not trial.converged, "  unconverged")
        lines.append(line)
    return lines


def run(args: Namespace) -> None:
    for path in (args.output, args.plot):
        check_output(args, path, args.store, args.weights, *args.test or ())
    check_apart(args.output, args.plot)
    plot = Plot(args.plot) if args.plot else None
    data = open_store(args)
    test_scores = list[float]()
    with ExitStack() as stack:
        test = _test_rows(args, data, stack) if args.test else None
        client = stack.enter_context(connect(args.scheduler))
        arguments = learning_arguments(args) | {"client": client}
        result = tune(data, **given(args, "k", "b", "folds"), **arguments)
        if args.output:
            result.model.save(args.output)
        if plot:
            plot.draw_trials(result.trials)
        if test is not None:
            test_scores = _test_scores(data, test, result, arguments)
            tested = predict_file(result.model, test, args, None, None)
            rows, results = tested.rows, tested.metrics()
    trials = list(map(_trial_json, result.trials))
    summary: dict[str, Any] = {"trials": trials, "best": trials[result.trials.index(result.best)]}
    summary["split"] = result.split
    lines = _table(result, test_scores)
    if result.split != "random":
        held_out = describe_split(result.split, "rows", result.model.reading.group)
        lines.append(f"the trials were judged on {held_out}")
    if test_scores:
        for trial, score in zip(trials, test_scores, strict=True):
            trial["test_score"] = score
        summary |= {"test_rows": rows} | results
        lines.append(f"the best has {describe_results(results, counted(rows, 'test row'))}")
    if args.output:
        lines.append(f"the model is in {display_name(args.output)}")
    report(args, summary, "\n".join(lines))
