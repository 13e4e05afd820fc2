"""neighbors and duplicates. Their results are TSV with a header, or with --json one object.

A summary follows the TSV, on standard error if standard output carries that.
"""

import json
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from streamhash._support.display import only_if
from streamhash.cli.console import given_options, open_store, report, show_progress
from streamhash.cli.outputs import check_output, text_output
from streamhash.similarity.banding import Duplicates, duplicates
from streamhash.similarity.search import neighbor_parts

_LINK_COLUMNS = "\tlinked_row\tresemblance"


def _matches(args: Namespace) -> Iterator[list[tuple[int, float]]]:
    data = open_store(args).select(args.k, args.b)
    options = {"progress": show_progress(), "storage_options": args.storage_options}
    for part in neighbor_parts(data, args.queries, args.n, given_options(args), **options):
        for rows, estimates in zip(part.rows.tolist(), part.resemblances.tolist(), strict=True):
            yield [match for match in zip(rows, estimates, strict=True) if match[0] >= 0]


def run_neighbors(args: Namespace) -> None:
    check_output(args, args.output, args.store, args.queries)
    with text_output(args.output) as file:
        if args.json:
            found = [
                [{"row": row, "resemblance": value} for row, value in matches]
                for matches in _matches(args)
            ]
            file.write(json.dumps({"queries": len(found), "neighbors": found}).encode() + b"\n")
            return
        queries = matched = 0
        total = 0.0
        for query, matches in enumerate(_matches(args)):
            lines = [
                f"{query}\t{rank}\t{row}\t{value:.4f}\n"
                for rank, (row, value) in enumerate(matches, 1)
            ]
            header = only_if(query == 0, "query\trank\trow\tresemblance\n")
            file.write((header + "".join(lines)).encode())
            queries += 1
            if matches:
                matched, total = matched + 1, total + matches[0][1]
    nearest = f"; the nearest has a mean resemblance of {total / matched:.3f}" if matched else ""
    _summarise(args, f"{queries:,} queries, {matched:,} with a neighbour{nearest}")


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
    with text_output(args.output) as file:
        if args.json:
            result = {
                "rows": len(data),
                "threshold": args.threshold,
                "groups": [group.tolist() for group in found.groups],
                "pairs": found.pairs.tolist(),
                "resemblances": found.resemblances.tolist(),
            }
            file.write(json.dumps(result).encode() + b"\n")
            return
        links = _links(found) if args.resemblances else {}
        file.write(f"group\trow{only_if(args.resemblances, _LINK_COLUMNS)}\n".encode())
        for number, group in enumerate(found.groups):
            lines = (f"{number}\t{row}{links.get(row, '')}\n" for row in group.tolist())
            file.write("".join(lines).encode())
    grouped, groups = sum(map(len, found.groups)), len(found.groups)
    _summarise(
        args,
        f"{len(data):,} rows: {grouped:,} in {groups:,} groups at a threshold of "
        f"{args.threshold:g}; one of each would leave {len(data) - grouped + groups:,}",
    )
