"""The `train` command."""

import time
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from streamhash._support.checks import note, thread_count, warn
from streamhash._support.dask_tasks import connect
from streamhash._support.display import counted, format_number, only_if, printable
from streamhash._support.files import check_apart, display_name
from streamhash.cli.commands.predict import predict_file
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
from streamhash.cli.descriptions import (
    describe_held_out,
    describe_results,
    describe_score,
    describe_threshold,
    describe_trees,
)
from streamhash.cli.outputs import check_output
from streamhash.cli.plots import Plot
from streamhash.cli.precompile import precompiling
from streamhash.errors import ModelError, UsageError
from streamhash.features.planned.kinds import KIND_ADVICE, describe_kinds, note_kinds
from streamhash.formats.reading import ROLE_OPTIONS
from streamhash.hashing.hasher import settings_of
from streamhash.jobs.queries import CodeSpec, check_readable, find_store
from streamhash.jobs.weights_file import read_weights
from streamhash.learn.inputs import InputOptions
from streamhash.learn.model.choice import Choice
from streamhash.learn.model.model import Model, load_model
from streamhash.learn.model.scoring import has_two_classes
from streamhash.learn.settings import REGRESSION_LOSSES, SETTING_NAMES, checked_settings
from streamhash.learn.solvers import INCREMENTAL_SOLVER, is_incremental
from streamhash.learn.train import run_training


def learning_arguments(args: Namespace) -> dict[str, Any]:
    """Return the arguments that `train` and `tune` share, from the options that were given."""
    weights = args.weights and read_weights(args.weights, args.storage_options)
    return given(args, *SETTING_NAMES) | {"sample_weight": weights, "progress": show_progress()}


def _chosen_flags(model: Model, choice: Choice) -> str:
    """Return the flags that repeat the model."""
    chosen = plan_flags(model.reading) | hasher_flags(model.hasher)
    chosen |= {"-k": model.k, "-b": model.b, "--loss": model.loss}
    chosen |= {"--solver": choice.solver, "--scale": choice.scale, "-C": format_number(choice.C)}
    if choice.step != 1:
        chosen["--step"] = format_number(choice.step)
    chosen["--passes"] = choice.passes
    if chosen.get("--features") == "binned":
        chosen["--trees"] = bool(model.trees)
    if has_two_classes(model) and model.cut:
        chosen["--threshold"] = model.threshold
    return flags(chosen)


def _choice_summary(model: Model, is_verbose: bool) -> dict[str, Any]:
    choice = model.choice
    if not choice:
        return {}
    summary: dict[str, Any] = {
        "flags": _chosen_flags(model, choice),
        "solver": choice.solver,
        "passes": choice.passes,
    }
    if is_verbose:
        summary["trials"] = choice.to_json()["trials"]
    if choice.score is not None:
        summary["held_out"] = {
            "metric": choice.metric,
            "score": choice.score,
            "rows": choice.held_out_rows,
            "split": choice.split,
            "chosen_by": str(choice.chosen_by),
            str(choice.metric): choice.score,
            **dict(choice.other_scores),
        }
    return summary


def _choice_lines(model: Model, is_verbose: bool) -> list[str]:
    choice = model.choice
    if not choice:
        return []
    chosen = printable(_chosen_flags(model, choice))
    if choice.score is None:
        return [f"using {chosen}"]
    trials = [
        f"tried {trial.settings}: {describe_score(trial.metric, trial.score)} on "
        f"{trial.rows:,} rows"
        for trial in choice.trials
        if is_verbose
    ]
    return [*trials, f"chose {chosen}"]


def _training_lines(model: Model, rows: int, seconds: float) -> list[str]:
    """Say what the model has learned from, and how it did on held-out rows."""
    labels = f"of {len(model.classes):,} classes"
    if model.loss in REGRESSION_LOSSES:
        labels = "with real-valued targets, as a regression,"
    lines = [f"trained on {rows:,} rows {labels} in {seconds:.2f} s"]
    if not model.choice:  # or its flags have these
        lines[0] += f" ({model.loss}, C={model.C:g}, k={model.k}, b={model.b})"
    if model.trees:
        lines.append(f"it is a linear model and {describe_trees(model.trees)} (see --no-trees)")
    if kinds := describe_kinds(model.reading):
        lines.append(f"the columns ({KIND_ADVICE})")
        lines += (f"  {line}" for line in kinds)
    if held_out := describe_held_out(model):
        lines.append(f"held-out {held_out}")
    if has_two_classes(model) and model.cut:
        lines.append(describe_threshold(model))
    return lines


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
    is_likely = is_incremental(args.solver or INCREMENTAL_SOLVER)
    precompiles = is_likely and not is_store and thread_count(args.threads) > 1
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
    if args.json and not args.text:  # whose notes list every guess
        note_kinds(model.reading)
    summary = _choice_summary(model, args.verbose)
    summary |= {"rows": trained_rows, "classes": model.classes.tolist(), "seconds": seconds}
    summary |= {
        name: getattr(model, name) for name in ("k", "b", "loss", "C", "converged", "scale")
    }
    if has_two_classes(model) and model.threshold:
        summary["threshold"] = model.threshold
    summary |= {"trees": len(model.trees or ())}
    summary |= {"hasher": settings_of(model.hasher)} | plan_summary(model.reading)
    lines = _choice_lines(model, args.verbose) + _training_lines(model, trained_rows, seconds)
    if args.test:
        tested = predict_file(model, args.test, args, None, plot)
        if not (results := tested.metrics()):
            raise ModelError(
                only_if(args.output, "the model is saved, but ")
                + f"{args.test} has no labels to test it on"
            )
        summary |= {"test_rows": tested.rows} | results | tested.watched
        lines.append(describe_results(results, counted(tested.rows, "test row")))
    if args.output:
        lines.append(f"the model is in {display_name(args.output)}")
    else:
        note("the model is only tested; -o MODEL would save it")
    report(args, summary, "\n".join(lines))
