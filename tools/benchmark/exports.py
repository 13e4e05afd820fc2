"""Public tables as they are exported, beside boosted trees, CatBoost and a one-hot linear model."""

from typing import Any, NamedTuple

from tools.benchmark.harness import Bench
from tools.benchmark.processes import ours, peer


class Export(NamedTuple):
    flags: str  # all that streamhash is told
    metric: str
    least: float
    told: dict[str, Any]  # what the peers are told
    suffix: str = "csv"


EXPORTS = {
    "adult": Export(
        "--no-header --label 15", "auc", 0.924, {"label": "14", "csv": {"header": None}}, "data"
    ),
    "bank": Export("--label y", "auc", 0.925, {"label": "y", "csv": {"sep": ";"}}),
    "amazon": Export("--label ACTION", "auc", 0.86, {"label": "ACTION", "codes": True}),
    "criteo": Export("", "auc", 0.66, {"label": "Label", "ignore": ["Id"]}),
    "diamonds": Export("--label price", "r2", 0.977, {"label": "price"}),
    "bikeshare": Export(
        "--label count --ignore casual,registered --no-time",
        "r2",
        0.94,
        {"label": "count", "ignore": ["casual", "registered"], "dates": ["datetime"]},
    ),
    "winereviews": Export(
        "--label points", "r2", 0.55, {"label": "points", "texts": ["title", "excerpt"]}
    ),
    "ames": Export("--label SalePrice", "r2", 0.83, {"label": "SalePrice", "ignore": ["Id"]}),
    "banking77": Export(
        "--label category", "accuracy", 0.87, {"label": "category", "texts": ["text"]}
    ),
}


def exports(bench: Bench) -> None:
    """With no flag but the label. CatBoost runs only on the tables without text."""
    for name, (flags, metric, least, told, suffix) in bench.cases(EXPORTS.items()):
        paths = [
            bench.data / "exports" / f"{name}.{part}.{suffix}.xz" for part in ("train", "test")
        ]
        learners = ["boosted trees", "one-hot", *["CatBoost"] * ("texts" not in told)]
        contenders = {"streamhash": ours(*paths, metric, *flags.split())}
        contenders |= {
            each: peer("Table", *paths, metric, learner=each, **told) for each in learners
        }
        found = bench.compare(name, contenders)["streamhash"]
        bench.target(f"{name}: {metric}", found["score"], least)
        bench.target(f"{name}: seconds", found["seconds"], most=10)
