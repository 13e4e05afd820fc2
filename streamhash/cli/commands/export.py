"""The `export` command."""

from argparse import Namespace
from pathlib import Path

from streamhash._support.files import display_name, location
from streamhash.cli.console import (
    open_store,
    report,
    show_progress,
)
from streamhash.cli.outputs import check_output
from streamhash.errors import UsageError
from streamhash.learn.model.model import load_model
from streamhash.store.dataset import view_of
from streamhash.store.expansion import export


def _export_model(args: Namespace) -> None:
    from streamhash.learn.model.runtime.exporting import export_model

    model = load_model(args.store)
    if args.output in (None, "-") or args.k or args.b:
        raise UsageError(
            "a model is exported whole into a folder, so pass -o FOLDER/ and no -k or -b"
        )
    files = export_model(model, args.output, args.target or ["native"])
    report(args, {"files": files}, f"{display_name(args.output)} has {', '.join(files)}")


def run(args: Namespace) -> None:
    if args.store == "-" or Path(location(args.store)).is_file():
        _export_model(args)
        return
    if args.target:
        raise UsageError(f"--target is for a model, and {display_name(args.store)} is no file")
    check_output(args, args.output, args.store)
    data = open_store(args).select(args.k, args.b)
    args.output = args.output or "-"
    export(view_of(data), args.output, show_progress())
    columns = data.k << data.b
    report(
        args, {"rows": len(data), "columns": columns}, f"{len(data):,} rows of {columns:,} columns"
    )
