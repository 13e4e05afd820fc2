"""Write the paper's expanded data set: each row's features, all pairs and 1/30 of the triples.

Pairs and triples get ids below the dimension by hashing, so about one in 100,000 of a typical
row's meets another. `streamhash hash --interactions triples` needs no such file.
"""

import argparse
from pathlib import Path

from streamhash._support.files import output_file
from streamhash.formats.libsvm.writer import write_rows
from tools.common import PAPER_DIMENSION, expanded_batches


def expand(
    source: Path, target: Path | str, kind: str = "triples", dimension: int = PAPER_DIMENSION
) -> None:
    with output_file(target) as file:
        for batch in expanded_batches(source, kind, dimension):
            write_rows(file, batch.targets, batch.indptr, batch.ids, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("output", help="a file, or - for standard output")
    parser.add_argument("--interactions", choices=["pairs", "triples"], default="triples")
    parser.add_argument("--dimension", type=int, default=PAPER_DIMENSION)
    args = parser.parse_args()
    expand(args.input, args.output, args.interactions, args.dimension)
