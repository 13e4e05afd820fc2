"""Middling public tables with columns of all kinds, beside LightGBM and CatBoost."""

from typing import Any, NamedTuple

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import unpacked
from tools.benchmark.processes import ours, peer


class Mixed(NamedTuple):
    label: str
    metric: str
    least: float
    told: dict[str, Any]  # what the peers are told


MIXED = {
    "protein": Mixed("RMSD", "r2", 0.535, {}),
    "hotel": Mixed(
        "is_canceled", "auc", 0.897, {"dates": ["arrival_date"], "ids": ["agent", "company"]}
    ),
    "kick": Mixed(
        "IsBadBuy",
        "auc",
        0.772,
        {"dates": ["PurchDate"], "ids": ["BYRNO", "VNZIP1"], "ignore": ["RefId"]},
    ),
    "walmart": Mixed("Weekly_Sales", "r2", 0.93, {"dates": ["Date"], "ids": ["Store", "Dept"]}),
    "beijing": Mixed("pm", "r2", 0.47, {"ignore": ["No"]}),
    "diabetes": Mixed(
        "readmitted",
        "auc",
        0.72,
        {
            "ids": ["admission_type_id", "discharge_disposition_id", "admission_source_id"],
            "ignore": ["encounter_id", "patient_nbr"],
        },
    ),
    "cover": Mixed("Cover_Type", "accuracy", 0.853, {"ignore": ["Id"]}),
    "kchouse": Mixed(
        "price", "r2", 0.905, {"dates": ["date"], "ids": ["zipcode"], "ignore": ["id"]}
    ),
}


def mixed(bench: Bench) -> None:
    """Middling tables, with no flag but the label."""
    for name, (label, metric, least, told) in bench.cases(MIXED.items()):
        paths = unpacked(bench, "mixed", name)
        contenders = {
            "streamhash": ours(*paths, metric, "--label", label),
            "streamhash --no-trees": ours(*paths, metric, "--label", label, "--no-trees"),
            "LightGBM": peer("LightGBM", *paths, metric, label=label, **told),
            "CatBoost": peer("Table", *paths, metric, learner="CatBoost", label=label, **told),
        }
        own, _, trees, _ = bench.compare(name, contenders).values()
        bench.target(f"{name}: {metric}", own["score"], least)
        bench.target(f"{name}: score over LightGBM's", own["score"] - trees["score"], 0)
        bench.target(f"{name}: times LightGBM", trees["seconds"] / own["seconds"])
