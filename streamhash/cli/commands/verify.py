"""The `verify` command."""

from argparse import Namespace

from streamhash.cli.console import (
    report,
    show_progress,
)
from streamhash.errors import StoreError
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import verify


def run(args: Namespace) -> None:
    storage = open_storage(args.store, args.storage_options)
    result = verify(storage, show_progress())
    state = "all sound" if result["ok"] else "damaged"
    report(args, result, f"{result['rows']:,} rows in {result['chunks']:,} chunks: {state}")
    if not result["ok"]:
        raise StoreError("\n  ".join([f"{storage.name} is damaged:", *result["problems"]]))
