"""Inputs whose size is their difficulty: more rows, classes or columns must not make it worse."""

from itertools import islice
from pathlib import Path

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import click_log, hard_table, split_files, unpacked
from tools.benchmark.processes import ours


def _tenth(bench: Bench, path: Path) -> Path:
    """Every tenth line, from the first, which may be a header."""
    with path.open("rb") as lines, (part := bench.work / f"tenth{path.suffix}").open("wb") as file:
        file.writelines(islice(lines, 0, None, 10))
    return part


def tenths(bench: Bench) -> None:
    """Each large input beside a tenth of its rows, on the same test rows."""
    clicks = [click_log(bench) / f"clicks.{part}.csv" for part in ("train", "test")]
    inputs = {
        "ids, 2 million rows": (hard_table(bench, "ids", 2_000_000), "accuracy", []),
        "ids, 20 million rows": (hard_table(bench, "ids", 20_000_000), "accuracy", []),
        "clicks": (clicks, "auc", []),
        "fraud": (unpacked(bench, "histories", "fraud"), "auc", ["--label", "TX_FRAUD"]),
        "assist": (unpacked(bench, "histories", "assist"), "auc", ["--label", "correct"]),
        "trigrams": (split_files(bench, "trigrams"), "accuracy", []),
    }
    for name, ((train, test), metric, flags) in bench.cases(inputs.items()):
        contenders = {
            "a tenth": ours(_tenth(bench, train), test, metric, *flags),
            "all": ours(train, test, metric, *flags),
        }
        tenth, whole = bench.compare(f"{name}: {metric}", contenders).values()
        bench.target(f"{name}: gain from all the rows", whole["score"] - tenth["score"], 0)
        if name.startswith("ids"):
            bench.target(f"{name}: accuracy", whole["score"], 0.88)


def shapes(bench: Bench) -> None:
    """Tables with many classes, and with many columns."""
    contenders = {
        "50 classes": ours(*hard_table(bench, "classes", 50)),
        "500 classes": ours(*hard_table(bench, "classes", 500)),
        "5,000 classes": ours(*hard_table(bench, "classes", 5000), "accuracy", "--memory", "500M"),
        "500 columns": ours(*hard_table(bench, "wide", 500)),
        "5,000 columns": ours(*hard_table(bench, "wide", 5000)),
    }
    few, many, most, _, widest = bench.compare("shapes", contenders).values()
    bench.target("500 classes: time over 50's", many["seconds"] / few["seconds"], most=3)
    bench.target("5,000 classes: time over 500's", most["seconds"] / many["seconds"], most=10)
    bench.target("5,000 classes: peak MB", most["peak_mb"], most=500)
    bench.target("5,000 columns: accuracy", widest["score"], 0.8)
