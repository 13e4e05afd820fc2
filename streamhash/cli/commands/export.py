"""The `export` command."""

from argparse import Namespace

from streamhash.cli.console import (
    open_store,
    report,
    show_progress,
)
from streamhash.cli.outputs import check_output
from streamhash.store.dataset import view_of
from streamhash.store.expansion import export


def run(args: Namespace) -> None:
    check_output(args, args.output, args.store)
    data = open_store(args).select(args.k, args.b)
    args.output = args.output or "-"
    export(view_of(data), args.output, show_progress())
    columns = data.k << data.b
    report(
        args, {"rows": len(data), "columns": columns}, f"{len(data):,} rows of {columns:,} columns"
    )
