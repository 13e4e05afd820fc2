"""Draw the paper's figures for any training and test pair.

Each experiment's records are saved in OUT as JSON. One that is already there is not run again.
"""

import argparse
import json
import tempfile
from pathlib import Path

from tqdm import tqdm

from tools.paper.experiments import EXPERIMENTS, QUICK, Grid, Setup
from tools.paper.figures import figures


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.paper", description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--interactions", choices=["pairs", "triples"], help="expand the rows")
    parser.add_argument("--quick", action="store_true", help="a few points of each figure")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        setup = Setup(
            args.train, args.test, args.interactions, QUICK if args.quick else Grid(), Path(scratch)
        )
        for name, experiment in EXPERIMENTS.items():
            if not (saved := args.out / f"{name}.json").exists():
                saved.write_text(
                    json.dumps(list(tqdm(experiment(setup), name, unit="model", disable=None)))
                )
            results[name] = json.loads(saved.read_text())
    for name, figure in figures(results):
        figure.savefig(args.out / f"{name}.png")


if __name__ == "__main__":
    main()
