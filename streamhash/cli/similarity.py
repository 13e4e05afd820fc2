"""neighbors and duplicates. Their results are TSV with a header, or with --json one object.

A summary follows the TSV, on standard error if standard output carries that.
"""

import json
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamhash._support.display import only_if, tsv_cell
from streamhash.cli.console import given_options, open_store, report, show_progress
from streamhash.cli.outputs import check_output, text_output
from streamhash.similarity.banding import Duplicates, duplicates
from streamhash.similarity.search import neighbor_parts
from streamhash.store.dataset import Dataset

_LINK_COLUMNS = "\tlinked_row\tresemblance"


def _matches(args: Namespace, data: Dataset) -> Iterator[tuple[str | None, list[dict[str, Any]]]]:
    """Each query's id if it has one, and its neighbours."""
    options = {"progress": show_progress(), "storage_options": args.storage_options}
    for queries, found in neighbor_parts(
        data, args.queries, args.n, given_options(args), **options
    ):
        ids = data[np.maximum(found.rows, 0).ravel()].ids
        for query, (rows, values) in enumerate(
            zip(found.rows.tolist(), found.resemblances.tolist(), strict=True)
        ):
            matches = [
                {"row": row, "resemblance": value}
                for row, value in zip(rows, values, strict=True)
                if row >= 0
            ]
            if ids is not None:
                matches = [
                    match | {"id": own}
                    for match, own in zip(matches, ids[query * len(rows) :], strict=False)
                ]
            yield None if queries.ids is None else queries.ids[query], matches


def run_neighbors(args: Namespace) -> None:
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
            own = "" if query_id is None else _cell(query_id)
            lines = [
                f"{query}\t{rank}\t{match['row']}\t{match['resemblance']:.4f}{own}"
                f"{_cell(match['id']) if has_ids else ''}\n"
                for rank, match in enumerate(matches, 1)
            ]
            if query == 0:
                extra = only_if(own, "\tquery_id") + only_if(has_ids, "\tid")
                lines.insert(0, f"query\trank\trow\tresemblance{extra}\n")
            file.write("".join(lines).encode())
            queries += 1
            if matches:
                matched, total = matched + 1, total + matches[0]["resemblance"]
    nearest = f"; the nearest has a mean resemblance of {total / matched:.3f}" if matched else ""
    _summarise(args, f"{queries:,} queries, {matched:,} with a neighbour{nearest}")


def _cell(text: str) -> str:
    return "\t" + tsv_cell(text)


def _ids(data: Dataset, found: Duplicates) -> dict[int, str] | None:
    """Those of the grouped rows, if the store has any."""
    rows = np.concatenate([np.empty(0, np.int64), *found.groups])
    ids = data[rows].ids
    return None if ids is None else dict(zip(rows.tolist(), ids, strict=True))


def _summarise(args: Namespace, text: str) -> None:
    args.output = args.output or "-"
    report(args, {}, text)


def _links(found: Duplicates) -> dict[int, str]:
    """For each row, the row that it was verified to resemble most, and by how much."""
    links = {}
    for place in np.argsort(found.resemblances, kind="stable").tolist():
        first, second = found.pairs[place].tolist()
        for row, other in ((first, second), (second, first)):
            links[row] = f"\t{other}\t{found.resemblances[place]:.4f}"
    return links


def run_duplicates(args: Namespace) -> None:
    check_output(args, args.output, args.store)
    data = open_store(args).select(args.k, args.b)
    found = duplicates(data, args.threshold, threads=args.threads, progress=show_progress())
    ids = _ids(data, found)
    with text_output(args.output) as file:
        if args.json:
            result = {
                "rows": len(data),
                "threshold": args.threshold,
                "groups": [group.tolist() for group in found.groups],
                "pairs": found.pairs.tolist(),
                "resemblances": found.resemblances.tolist(),
            }
            if ids is not None:
                result["ids"] = [[ids[row] for row in group.tolist()] for group in found.groups]
            file.write(json.dumps(result).encode() + b"\n")
            return
        links = _links(found) if args.resemblances else {}
        extra = only_if(args.resemblances, _LINK_COLUMNS) + only_if(ids is not None, "\tid")
        file.write(f"group\trow{extra}\n".encode())
        for number, group in enumerate(found.groups):
            lines = (
                f"{number}\t{row}{links.get(row, '')}{_cell(ids[row]) if ids else ''}\n"
                for row in group.tolist()
            )
            file.write("".join(lines).encode())
    grouped, groups = sum(map(len, found.groups)), len(found.groups)
    _summarise(
        args,
        f"{len(data):,} rows: {grouped:,} in {groups:,} groups at a threshold of "
        f"{args.threshold:g}; one of each would leave {len(data) - grouped + groups:,}",
    )
