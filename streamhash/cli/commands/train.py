"""The `train` command."""

import time
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from streamhash._support.checks import note, thread_count, warn
from streamhash._support.dask_tasks import connect
from streamhash._support.display import format_number, only_if, printable
from streamhash._support.files import display_name
from streamhash.cli.commands.predict import describe_results, predict_file
from streamhash.cli.console import (
    flags,
    given,
    given_hasher,
    given_options,
    hasher_flags,
    plan_flags,
    plan_summary,
    report,
    show_progress,
)
from streamhash.cli.outputs import check_apart, check_output
from streamhash.cli.plots import Plot
from streamhash.cli.precompile import precompiling
from streamhash.errors import ModelError, UsageError
from streamhash.formats.reading import ROLE_OPTIONS
from streamhash.hashing.hasher import settings_of
from streamhash.jobs.queries import CodeSpec, check_readable, find_store
from streamhash.jobs.weights_file import read_weights
from streamhash.learn.inputs import InputOptions
from streamhash.learn.losses import REGRESSION_LOSSES
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.metrics import format_score
from streamhash.learn.model.model import Model, load_model
from streamhash.learn.settings import SETTING_NAMES, checked_settings
from streamhash.learn.train import run_training


def learning_arguments(args: Namespace) -> dict[str, Any]:
    """Return the arguments that `train` and `tune` share, from the options that were given."""
    weights = args.weights and read_weights(args.weights, args.storage_options)
    return given(args, *SETTING_NAMES) | {"sample_weight": weights, "progress": show_progress()}


def _held_out_rows(model: Model, choice: Choice) -> str:
    rows, others = f"{choice.held_out_rows:,} rows", f"{choice.trained_rows:,}"
    if choice.split == "time":
        rows = f"the latest {rows}" + only_if(choice.span, f" ({' to '.join(choice.span)})")
        others += " earlier ones"
    if group := model.reading.group:
        rows += printable(f" with new values of {group!r}")
    rows += only_if(choice.has_copies, " that are no copies")
    return (
        f"{rows}{only_if(model.class_weight, ', with the class weights')}, learning from {others}"
    )


def _choice_report(model: Model, is_verbose: bool) -> tuple[dict[str, Any], str]:
    choice = model.choice
    if not choice:
        return {}, ""
    chosen = {"--solver": choice.solver, "--scale": choice.scale, "-C": format_number(choice.C)}
    chosen |= {} if choice.step == 1 else {"--step": format_number(choice.step)}
    selected = (
        plan_flags(model.reading) | hasher_flags(model.hasher) | {"-k": model.k, "-b": model.b}
    )
    line = flags(selected | {"--loss": model.loss} | chosen | {"--passes": choice.passes})
    summary: dict[str, Any] = {"flags": line, "solver": choice.solver, "passes": choice.passes}
    trials = "".join(
        f"tried {each.settings}: {each.metric} {format_score(each.metric, each.score)} on "
        f"{each.rows:,} rows\n"
        for each in choice.trials
    )
    if is_verbose:
        summary["trials"] = choice.to_json()["trials"]
    if choice.score is None:
        return summary, f"using {printable(line)}\n"
    scores = {str(choice.metric): choice.score, **dict(choice.other_scores)}
    held_out = {
        "metric": choice.metric,
        "score": choice.score,
        "rows": choice.held_out_rows,
        "split": choice.split,
    }
    text = (
        f"{only_if(is_verbose, trials)}chose {printable(line)}\n"
        f"held-out {choice.metric} {format_score(str(choice.metric), choice.score)} on "
        f"{_held_out_rows(model, choice)}\n"
    )
    if (by := str(choice.chosen_by)) != choice.metric and by in scores:
        text += f"held-out {by} {format_score(by, scores[by])}, by which the trials were compared\n"
    return summary | {"held_out": held_out | {"chosen_by": by} | scores}, text


def run(args: Namespace) -> None:
    if not args.output and not args.test:
        raise UsageError("name the model's file with -o MODEL, or only try it with --test")
    kept_store = args.store if args.store and Path(args.store).exists() else None
    check_output(args, args.output, *args.inputs, args.test, args.weights, kept_store)
    check_output(args, args.plot, *args.inputs, args.test, args.weights, kept_store)
    check_apart(args.output, args.store)
    check_apart(args.output, args.plot)
    if args.plot and not args.test:
        raise UsageError("--plot draws the results on test rows; name those with --test")
    plot = Plot(args.plot) if args.plot else None

    def check_test_rows(view: CodeSpec | None) -> None:
        if args.test:
            check_readable(args.test, view, args.storage_options)

    check_test_rows(None)
    is_store = find_store(args.inputs[0], args.storage_options) is not None
    init = load_model(args.init) if args.init else None
    options = InputOptions(given_options(args), args.store, args.storage_options, init=init)
    idle = [name for name in options.job.given if name not in ROLE_OPTIONS]
    if is_store and idle and not args.test:
        unused = ", ".join(f"--{name.replace('_', '-')}" for name in idle)
        name = display_name(args.inputs[0])
        warn(f"{name} is a store, whose rows have been read already, so {unused} has no effect")
    # The online solver is compiled meanwhile, if it is likely to run after files are hashed.
    precompiles = (
        not is_store and thread_count(args.threads) > 1 and args.solver in (None, "online")
    )
    with (
        connect(args.scheduler) as client,
        precompiling(args.compilations) if precompiles else nullcontext(),
    ):
        settings = checked_settings(
            **learning_arguments(args), hashing=given_hasher(args), client=client
        )
        began = time.perf_counter()
        model, trained_rows = run_training(args.inputs, settings, options, check_test_rows)
    seconds = time.perf_counter() - began
    if args.output:
        model.save(args.output)
    else:
        note("the model is only tested; -o MODEL would save it")
    summary, text = _choice_report(model, args.verbose)
    summary |= {"rows": trained_rows, "classes": model.classes.tolist(), "seconds": seconds}
    summary |= {
        name: getattr(model, name) for name in ("k", "b", "loss", "C", "converged", "scale")
    }
    summary |= {"hasher": settings_of(model.hasher)} | plan_summary(model.reading)
    labels = f"of {len(model.classes):,} classes"
    if model.loss in REGRESSION_LOSSES:
        labels = "with real-valued targets, as a regression,"
    text += (
        f"trained on {trained_rows:,} rows {labels} in {seconds:.2f} s "
        f"({model.loss}, C={model.C:g}, k={model.k}, b={model.b})"
    )
    if args.test:
        rows, results = predict_file(model, args.test, args, None, plot)
        if not results:
            raise ModelError(
                only_if(args.output, "the model is saved, but ")
                + f"{args.test} has no labels to test it on"
            )
        summary |= {"test_rows": rows} | results
        text += "\n" + describe_results(results, f" on {rows:,} test rows")
    report(args, summary, text)
