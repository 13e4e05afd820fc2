"""What the commands have in common."""

import json
import shlex
import sys
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from streamhash.formats.reading import Reading
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import JobOptions, job_options_among
from streamhash.store.dataset import Dataset, open_dataset

CHECK_FAILED = 3
"""The exit status of a job that is done, and has found drift or a worse model."""


@dataclass(frozen=True)
class InputName:
    """A path, a glob or a URL, which is then never taken for a text."""

    text: str

    def __fspath__(self) -> str:
        return self.text


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def given_hasher(args: Namespace, *names: str) -> dict[str, Any]:
    """Return the hasher's settings that the user gave. `--scheme auto` gives no scheme."""
    settings = given(args, "scheme", "k", "b", "dimension", "interactions", *names)
    return {name: value for name, value in settings.items() if value != "auto"}


def given_options(args: Namespace) -> JobOptions:
    return job_options_among(vars(args))


def hasher_flags(hasher: MinHasher) -> dict[str, object]:
    return {
        "--scheme": hasher.scheme,
        "-k": hasher.k,
        "-b": hasher.b,
        "--dimension": hasher.dimension,
        "--interactions": hasher.interactions,
        "--standardize": hasher.scaling is not None if scheme_of(hasher).takes_scaling else None,
    }


def plan_flags(reading: Reading) -> dict[str, object]:
    """Return the flags that give a table the same features again."""
    if not (reading.plan and reading.is_table):
        return {}
    crosses = [",".join(cross) for cross in reading.plan.crosses]
    return {"--features": reading.plan.features} | (
        {"--cross": crosses} if crosses else {"--crosses": False}
    )


def plan_summary(reading: Reading) -> dict[str, Any]:
    return {"columns": reading.kinds, "crosses": reading.plan.crosses if reading.plan else ()}


def _flag(name: str, value: object) -> str:
    if isinstance(value, list):
        return " ".join(
            f"{name}={shlex.quote(each)}" if each.startswith("-") else f"{name} {shlex.quote(each)}"
            for each in value
        )
    if isinstance(value, bool):
        return name if value else name.replace("--", "--no-")
    return f"{name} {value}"


def flags(settings: dict[str, object]) -> str:
    return " ".join(_flag(name, value) for name, value in settings.items() if value is not None)


def show_progress() -> bool:
    return sys.stderr.isatty()


def open_store(args: Namespace) -> Dataset:
    return open_dataset(args.store, storage_options=args.storage_options)


def report(args: Namespace, data: dict[str, Any], text: str) -> None:
    """Print the command's report, on standard error if standard output carries its data."""
    stream = sys.stderr if getattr(args, "output", None) == "-" else sys.stdout
    messages = {"notes": args.notes, "warnings": args.warnings}
    data = data | {name: each for name, each in messages.items() if each}
    print(json.dumps(data, allow_nan=False) if args.json else text, file=stream)


def summarise(args: Namespace, text: str) -> None:
    """Print the summary of a command whose table goes to standard output by default."""
    args.output = args.output or "-"
    report(args, {}, text)
