"""neighbors and duplicates. Their results are TSV with a header, or with --json one object."""

import json
from argparse import Namespace
from collections.abc import Iterator

from streamhash._support.display import only_if
from streamhash.cli.console import given_options, open_store, show_progress
from streamhash.cli.outputs import check_output, text_output
from streamhash.similarity.banding import duplicates
from streamhash.similarity.search import neighbor_parts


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
        for query, matches in enumerate(_matches(args)):
            lines = [
                f"{query}\t{rank}\t{row}\t{value:.4f}\n"
                for rank, (row, value) in enumerate(matches, 1)
            ]
            header = only_if(query == 0, "query\trank\trow\tresemblance\n")
            file.write((header + "".join(lines)).encode())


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
        file.write(b"group\trow\n")
        for number, group in enumerate(found.groups):
            file.write("".join(f"{number}\t{row}\n" for row in group.tolist()).encode())
