"""The `neighbors` command. It writes TSV with a header and a summary, or one JSON object."""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamhash._support.display import only_if, tsv_cell
from streamhash.cli.console import given_options, open_store, show_progress, summarise
from streamhash.cli.outputs import check_output
from streamhash.similarity.search import neighbor_parts
from streamhash.sources.compressed.compression import text_output
from streamhash.store.dataset import Dataset


def _matches(args: Namespace, data: Dataset) -> Iterator[tuple[str | None, list[dict[str, Any]]]]:
    """Each query's id if it has one, and its neighbours."""
    options = {"progress": show_progress(), "storage_options": args.storage_options}
    parts = neighbor_parts(data, args.queries, args.n, given_options(args), **options)
    for queries, found in parts:
        ids = data[np.maximum(found.rows, 0).ravel()].ids
        pairs = zip(found.rows.tolist(), found.resemblances.tolist(), strict=True)
        for query, (rows, values) in enumerate(pairs):
            matches = [
                {"row": row, "resemblance": value}
                for row, value in zip(rows, values, strict=True)
                if row >= 0
            ]
            if ids is not None:
                matches = [
                    match | {"id": match_id}
                    for match, match_id in zip(matches, ids[query * len(rows) :], strict=False)
                ]
            yield None if queries.ids is None else queries.ids[query], matches


def run(args: Namespace) -> None:
    check_output(args, args.output, args.store, args.queries)
    data = open_store(args).select(args.k, args.b)
    has_ids = data[:1].ids is not None
    with text_output(args.output) as file:
        if args.json:
            ids, found = zip(*_matches(args, data), strict=True)
            named = {} if ids[0] is None else {"query_ids": ids}
            file.write(
                json.dumps({"queries": len(found), "neighbors": found} | named).encode() + b"\n"
            )
            return
        queries = matched = 0
        total = 0.0
        for query, (query_id, matches) in enumerate(_matches(args, data)):
            id_cell = "" if query_id is None else _cell(query_id)
            lines = [
                f"{query}\t{rank}\t{match['row']}\t{match['resemblance']:.4f}{id_cell}"
                f"{_cell(match['id']) if has_ids else ''}\n"
                for rank, match in enumerate(matches, 1)
            ]
            if query == 0:
                extra = only_if(id_cell, "\tquery_id") + only_if(has_ids, "\tid")
                lines.insert(0, f"query\trank\trow\tresemblance{extra}\n")
            file.write("".join(lines).encode())
            queries += 1
            if matches:
                matched, total = matched + 1, total + matches[0]["resemblance"]
    nearest = f"; the nearest has a mean resemblance of {total / matched:.3f}" if matched else ""
    summarise(args, f"{queries:,} queries, {matched:,} with a neighbour{nearest}")


def _cell(text: str) -> str:
    return "\t" + tsv_cell(text)
