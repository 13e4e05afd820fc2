"""The `tune` command."""

import math
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from streamhash._support.dask_tasks import connect
from streamhash._support.display import only_if
from streamhash.cli.commands.train import learning_arguments
from streamhash.cli.console import (
    given,
    report,
)
from streamhash.cli.outputs import check_apart, check_output
from streamhash.cli.plots import Plot
from streamhash.learn.model.metrics import format_score
from streamhash.learn.selection.tuning import Trial, tune


def _trial_json(trial: Trial) -> dict[str, Any]:
    return asdict(trial) | {"accuracy": None if math.isnan(trial.accuracy) else trial.accuracy}


def run(args: Namespace) -> None:
    for path in (args.output, args.plot):
        check_output(args, path, args.store, args.weights)
    check_apart(args.output, args.plot)
    plot = Plot(args.plot).draw_trials if args.plot else None
    arguments = given(args, "k", "b", "folds", "storage_options") | learning_arguments(args)
    with connect(args.scheduler) as client:
        result = tune(args.store, **arguments, client=client)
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
