"""train, predict and tune."""

import time
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from streamhash._support.display import format_number, only_if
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
from streamhash.cli.outputs import check_apart, check_output, text_output
from streamhash.errors import ModelError
from streamhash.formats.libsvm.writer import format_labels
from streamhash.jobs.queries import check_readable
from streamhash.learn.inputs import Hashing, opened
from streamhash.learn.model import Accuracy, Model, load_model, predictions, scored_parts
from streamhash.learn.plots import trial_plotter
from streamhash.learn.settings import checked_settings
from streamhash.learn.training import checked_wishes, train_view
from streamhash.learn.tuning import tune

_SETTINGS = (
    "loss",
    "class_weight",
    "intercept",
    "vw_bins",
    "tol",
    "max_passes",
    "seed",
    "memory",
    "threads",
)


def _apply(model: Model, data: str, args: Namespace, file: BinaryIO | None) -> dict[str, Any]:
    rows, accuracy = 0, Accuracy(model)
    as_text: Any = format_labels if model.multilabel else format_number
    for scores, targets in scored_parts(
        model,
        data,
        progress=show_progress(),
        options=given_options(args),
        storage_options=args.storage_options,
    ):
        rows += len(scores)
        accuracy.count(scores, targets)
        if file:
            file.write(
                "".join(as_text(label) + "\n" for label in predictions(model, scores)).encode()
            )
    return {"rows": rows} | ({} if accuracy.value is None else {"accuracy": accuracy.value})


def _choice_report(model: Model) -> tuple[dict[str, Any], str]:
    choice = model.choice
    if not choice:
        return {}, ""
    chosen = {"--solver": choice.solver, "--scale": choice.scale, "-C": format_number(choice.C)}
    selected = hasher_flags(model.hasher) | {"-k": model.k, "-b": model.b}
    line = flags(selected | chosen | {"--passes": choice.passes})
    summary = {"flags": line, "solver": choice.solver, "passes": choice.passes}
    if choice.score is None:
        return summary, f"using {line}\n"
    held_out = {"metric": choice.metric, "score": choice.score, "rows": choice.held_out_rows}
    return summary | {"held_out": held_out}, (
        f"chose {line}\n"
        f"held-out {choice.metric} {choice.score:.2%} on {choice.held_out_rows:,} rows, "
        f"learning from {choice.trained_rows:,}\n"
    )


def run_train(args: Namespace) -> None:
    check_output(
        args,
        args.output,
        *args.inputs,
        args.test,
        args.store if args.store and Path(args.store).exists() else None,
    )
    check_apart(args.output, args.store)
    settings = checked_settings(progress=show_progress(), **given(args, *_SETTINGS))
    wishes = checked_wishes(**given(args, "solver", "scale", "C"))
    hashing = Hashing(
        given_hasher(args), args.store, given_options(args), show_progress(), args.storage_options
    )
    if args.test:
        check_readable(args.test, None, args.storage_options)
    began = time.perf_counter()
    with opened(args.inputs, hashing, settings.memory) as (view, from_files):
        if args.test:
            check_readable(args.test, view.hasher, args.storage_options)
        model = train_view(view, settings, wishes, from_files)
    seconds = time.perf_counter() - began
    model.save(args.output)
    summary, text = _choice_report(model)
    summary |= {"rows": len(view), "classes": model.classes.tolist(), "seconds": seconds}
    summary |= {
        name: getattr(model, name) for name in ("k", "b", "loss", "C", "converged", "scale")
    }
    summary |= {"hasher": asdict(model.hasher)}
    text += (
        f"trained on {len(view):,} rows of {len(model.classes):,} classes in {seconds:.2f} s "
        f"({model.loss}, C={model.C:g}, k={model.k}, b={model.b})"
    )
    if args.test:
        result = _apply(model, args.test, args, None)
        if "accuracy" not in result:
            raise ModelError(f"the model is saved, but {args.test} has no labels to test it on")
        summary |= {"test_rows": result["rows"], "accuracy": result["accuracy"]}
        text += f"\naccuracy {result['accuracy']:.2%} on {result['rows']:,} test rows"
    report(args, summary, text)


def run_predict(args: Namespace) -> None:
    check_output(args, args.output, args.model, args.data)
    model = load_model(args.model)
    args.output = args.output or (None if args.json else "-")
    with text_output(args.output) if args.output else nullcontext() as file:
        result = _apply(model, args.data, args, file)
    accuracy = f", accuracy {result['accuracy']:.2%}" if "accuracy" in result else ""
    report(args, result, f"{result['rows']:,} rows{accuracy}")


def run_tune(args: Namespace) -> None:
    check_output(args, args.output, args.store)
    check_output(args, args.plot, args.store)
    check_apart(args.output, args.plot)
    plot = trial_plotter(args.plot) if args.plot else None
    result = tune(
        open_store(args),
        progress=show_progress(),
        **given(args, "C", "k", "b", "folds", *_SETTINGS),
    )
    if args.output:
        result.model.save(args.output)
    if plot:
        plot(result.trials)
    lines = [f"{'k':>6}{'b':>4}{'C':>9}{'accuracy':>10}{'seconds':>10}{'bytes/row':>11}"]
    lines += [
        f"{trial.k:>6}{trial.b:>4}{trial.C:>9g}{trial.accuracy:>10.2%}"
        f"{trial.seconds:>10.2f}{trial.bytes_per_row:>11,}"
        + only_if(trial is result.best, "  best")
        + only_if(not trial.converged, "  unconverged")
        for trial in result.trials
    ]
    report(
        args,
        {"trials": list(map(asdict, result.trials)), "best": asdict(result.best)},
        "\n".join(lines),
    )
