"""train and tune."""

import math
import time
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

from streamhash._support.dask_tasks import connect
from streamhash._support.display import format_number, only_if
from streamhash.cli.commands.predict import describe_results, predict_file
from streamhash.cli.console import (
    flags,
    given,
    given_hasher,
    given_options,
    hasher_flags,
    open_store,
    report,
    show_progress,
)
from streamhash.cli.outputs import check_apart, check_output
from streamhash.errors import ModelError
from streamhash.hashing.hasher import settings_of
from streamhash.jobs.queries import check_readable, find_store
from streamhash.jobs.weights_file import read_weights
from streamhash.learn.inputs import HashingOptions, open_training_data
from streamhash.learn.losses import REGRESSION_LOSSES
from streamhash.learn.model.metrics import format_score
from streamhash.learn.model.model import Model
from streamhash.learn.precompile import precompiling
from streamhash.learn.selection.hasher import GivenHasher
from streamhash.learn.selection.plots import trial_plotter
from streamhash.learn.selection.tuning import Trial, tune
from streamhash.learn.settings import Settings, checked_settings
from streamhash.learn.train import checked_parameters, train_view

_SETTINGS = (
    "loss",
    "task",
    "metric",
    "epsilon",
    "class_weight",
    "intercept",
    "vw_bins",
    "tol",
    "max_passes",
    "seed",
    "memory",
    "threads",
)


def _settings(args: Namespace) -> dict[str, Any]:
    weights = args.weights and read_weights(args.weights, args.storage_options)
    return given(args, *_SETTINGS) | {"sample_weight": weights, "progress": show_progress()}


def _choice_report(model: Model) -> tuple[dict[str, Any], str]:
    choice = model.choice
    if not choice:
        return {}, ""
    chosen = {"--solver": choice.solver, "--scale": choice.scale, "-C": format_number(choice.C)}
    selected = hasher_flags(model.hasher) | {"-k": model.k, "-b": model.b}
    loss = {"--loss": None if model.loss == "squared_hinge" else model.loss}
    line = flags(selected | loss | chosen | {"--passes": choice.passes})
    summary = {"flags": line, "solver": choice.solver, "passes": choice.passes}
    if choice.score is None:
        return summary, f"using {line}\n"
    score = format_score(str(choice.metric), choice.score)
    held_out = {"metric": choice.metric, "score": choice.score, "rows": choice.held_out_rows}
    return summary | {"held_out": held_out}, (
        f"chose {line}\n"
        f"held-out {choice.metric} {score} on {choice.held_out_rows:,} rows, "
        f"learning from {choice.trained_rows:,}\n"
    )


def run_train(args: Namespace) -> None:
    check_output(
        args,
        args.output,
        *args.inputs,
        args.test,
        args.weights,
        args.store if args.store and Path(args.store).exists() else None,
    )
    check_apart(args.output, args.store)
    with connect(args.scheduler) as client:
        _train(args, checked_settings(**_settings(args), client=client))


def _train(args: Namespace, settings: Settings) -> None:
    wishes = checked_parameters(settings, **given(args, "solver", "scale", "C"))
    hashing = HashingOptions(
        GivenHasher(given_hasher(args), args.standardize),
        args.store,
        given_options(args),
        show_progress(),
        args.storage_options,
    )
    if args.test:
        check_readable(args.test, None, args.storage_options)
    began = time.perf_counter()
    has_files = find_store(args.inputs[0], args.storage_options) is None
    precompiles = has_files and settings.threads > 1 and wishes.solver in (None, "online")
    with (
        precompiling(args.compilations) if precompiles else nullcontext(),
        open_training_data(args.inputs, hashing, settings) as (view, from_files),
    ):
        if args.test:
            check_readable(args.test, view, args.storage_options)
        model = train_view(view, settings, wishes, from_files)
    seconds = time.perf_counter() - began
    model.save(args.output)
    summary, text = _choice_report(model)
    summary |= {"rows": len(view), "classes": model.classes.tolist(), "seconds": seconds}
    summary |= {
        name: getattr(model, name) for name in ("k", "b", "loss", "C", "converged", "scale")
    }
    summary |= {"hasher": settings_of(model.hasher)}
    labels = f"of {len(model.classes):,} classes"
    if model.loss in REGRESSION_LOSSES:
        labels = "with real-valued targets, as a regression,"
    text += (
        f"trained on {len(view):,} rows {labels} in {seconds:.2f} s "
        f"({model.loss}, C={model.C:g}, k={model.k}, b={model.b})"
    )
    if args.test:
        rows, results = predict_file(model, args.test, args, None)
        if not results:
            raise ModelError(f"the model is saved, but {args.test} has no labels to test it on")
        summary |= {"test_rows": rows} | results
        text += "\n" + describe_results(results, f" on {rows:,} test rows")
    report(args, summary, text)


def _trial_json(trial: Trial) -> dict[str, Any]:
    return asdict(trial) | {"accuracy": None if math.isnan(trial.accuracy) else trial.accuracy}


def run_tune(args: Namespace) -> None:
    for path in (args.output, args.plot):
        check_output(args, path, args.store, args.weights)
    check_apart(args.output, args.plot)
    plot = trial_plotter(args.plot) if args.plot else None
    data, options = open_store(args), given(args, "C", "k", "b", "folds") | _settings(args)
    with connect(args.scheduler) as client:
        result = tune(data, **options, client=client)
    if args.output:
        result.model.save(args.output)
    if plot:
        plot(result.trials)
    metric = result.best.metric
    width = max(len(metric) + 2, 10)
    lines = [f"{'k':>6}{'b':>4}{'C':>9}{metric:>{width}}{'seconds':>10}{'bytes/row':>11}"]
    lines += [
        f"{trial.k:>6}{trial.b:>4}{trial.C:>9g}{format_score(metric, trial.score):>{width}}"
        f"{trial.seconds:>10.2f}{trial.bytes_per_row:>11,}"
        + only_if(trial is result.best, "  best")
        + only_if(not trial.converged, "  unconverged")
        for trial in result.trials
    ]
    summary = {"trials": list(map(_trial_json, result.trials)), "best": _trial_json(result.best)}
    report(args, summary, "\n".join(lines))
