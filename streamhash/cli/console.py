"""What the commands have in common."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from streamhash._support.files import is_url, output_file
from streamhash.errors import StreamHashError, UsageError
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import Options, job_options
from streamhash.store.dataset import Dataset, open_dataset


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def given_hasher(args: Namespace, *names: str) -> dict[str, Any]:
    """The hasher's settings that the user settled, which `--scheme auto` does not."""
    settings = given(args, "scheme", "k", "b", "dimension", "interactions", *names)
    return {name: value for name, value in settings.items() if value != "auto"}


def given_options(args: Namespace) -> Options:
    return job_options(
        **given(args, "on_error", "threads", "device", "max_line_bytes", "max_features")
    )


def hasher_flags(hasher: MinHasher) -> dict[str, object]:
    return {
        "--scheme": hasher.scheme,
        "-k": hasher.k,
        "-b": hasher.b,
        "--dimension": hasher.dimension,
        "--interactions": hasher.interactions,
    }


def flags(settings: dict[str, object]) -> str:
    return " ".join(f"{flag} {value}" for flag, value in settings.items() if value is not None)


def show_progress() -> bool:
    return sys.stderr.isatty()


def open_store(args: Namespace) -> Dataset:
    return open_dataset(args.store, storage_options=args.storage_options)


def check_output(path: str | None, *inputs: str | None) -> None:
    """Find out before the long work that its result could not, or should not, be written."""
    if path is None or path == "-":
        return
    if is_url(path):
        raise UsageError(f"only stores can be written to a URL, and {path} is not one")
    target = Path(path)
    for name in filter(None, inputs):
        with suppress(OSError):
            if target.is_file() and target.samefile(name):
                raise UsageError(f"the output {path} is also an input; it was left alone")
    if target.is_dir():
        raise StreamHashError(f"cannot write {path}: it is a folder")
    if not target.exists() and not os.access(target.parent, os.W_OK):
        raise StreamHashError(f"cannot write {path}: its folder is missing or read-only")


@contextmanager
def data_output(args: Namespace) -> Iterator[BinaryIO | None]:
    """Where rows of results go: `--output`, or standard output unless the JSON report has it."""
    if args.output is None and args.json:
        yield None
        return
    args.output = args.output or "-"
    with output_file(args.output) as file:
        yield file


def report(args: Namespace, data: dict[str, Any], text: str) -> None:
    """Print the command's report, on standard error if standard output carries its data."""
    stream = sys.stderr if getattr(args, "output", None) == "-" else sys.stdout
    print(json.dumps(data, allow_nan=False) if args.json else text, file=stream)
