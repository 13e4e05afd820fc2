"""Public tables that played no part in the design of the choosing, beside LightGBM."""

from typing import Any, NamedTuple

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import unpacked
from tools.benchmark.processes import ours, peer


class Mixed(NamedTuple):
    label: str
    metric: str
    told: dict[str, Any]  # what LightGBM is told


MIXED = {
    "protein": Mixed("RMSD", "r2", {}),
    "hotel": Mixed("is_canceled", "auc", {"dates": ["arrival_date"], "ids": ["agent", "company"]}),
    "kick": Mixed(
        "IsBadBuy", "auc", {"dates": ["PurchDate"], "ids": ["BYRNO", "VNZIP1"], "ignore": ["RefId"]}
    ),
    "walmart": Mixed("Weekly_Sales", "r2", {"dates": ["Date"], "ids": ["Store", "Dept"]}),
    "beijing": Mixed("pm", "r2", {"ignore": ["No"]}),
    "diabetes": Mixed(
        "readmitted",
        "auc",
        {
            "ids": ["admission_type_id", "discharge_disposition_id", "admission_source_id"],
            "ignore": ["encounter_id", "patient_nbr"],
        },
    ),
    "cover": Mixed("Cover_Type", "accuracy", {"ignore": ["Id"]}),
    "kchouse": Mixed("price", "r2", {"dates": ["date"], "ids": ["zipcode"], "ignore": ["id"]}),
}


def mixed(bench: Bench) -> None:
    """Middling tables, with no flag but the label."""
    for name, (label, metric, told) in bench.cases(MIXED.items()):
        paths = unpacked(bench, "mixed", name)
        contenders = {
            "streamhash": ours(*paths, metric, "--label", label),
            "LightGBM": peer("LightGBM", *paths, metric, label=label, **told),
        }
        own, trees = bench.compare(name, contenders).values()
        bench.target(f"{name}: score over LightGBM's", own["score"] - trees["score"], 0)
        bench.target(f"{name}: times LightGBM", trees["seconds"] / own["seconds"])
