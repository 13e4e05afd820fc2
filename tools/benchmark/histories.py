"""Public logs whose test rows are the latest, beside LightGBM and Vowpal Wabbit."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import unpacked
from tools.benchmark.processes import ours, peer, run


class Log(NamedTuple):
    label: str
    metric: str
    least: float
    told: dict[str, Any]  # what the peers are told; without dates, the time is the lines' order
    flattery: float = 0.03  # by which the printed score may exceed that of the test rows


LOGS = {
    "fraud": Log(
        "TX_FRAUD", "auc", 0.91, {"dates": ["TX_DATETIME"], "ids": ["CUSTOMER_ID", "TERMINAL_ID"]}
    ),
    "seoul": Log("Rented Bike Count", "r2", 0.78, {"dates": ["Date"], "day_first": True}, 0.12),
    "ratings": Log("rating", "r2", 0.115, {"dates": ["timestamp"], "ids": ["userId", "movieId"]}),
    "elec": Log("class", "auc", 0.87, {}),
    "assist": Log("correct", "auc", 0.763, {"ids": ["user_id", "problem_id", "skill_id"]}),
}
_LARGE_LOGS = ("fraud", "assist")


def _for_vowpal_wabbit(paths: list[Path], log: Log, bins: int) -> list[Path]:
    """Write numbers as standardised values, or in so many quantile bins.

    It does much better with standardised amounts as labels, and without the calendar.
    """
    from tools.peers import Table

    tables = [Table(label=log.label, **log.told).load(path) for path in paths]
    train, truth = tables[0]
    targets = [path.with_suffix(f".{bins}.vw") for path in paths]
    for (rows, labels), target in zip(tables, targets, strict=True):
        amounts, signs = (labels - truth.mean()) / truth.std(), 2 * (labels == truth.max()) - 1
        words = [amounts if log.metric == "r2" else signs, ["|"] * len(rows)]
        features = rows.drop(columns=["year", "month", "day", "instant"], errors="ignore")
        for place, (name, cells) in enumerate(features.items()):
            known = train[name]
            if known.dtype.kind not in "if":
                words.append(f"{place}=" + cells.str.replace(r"[\s:|]", "_", regex=True))
            elif bins:
                edges = known.quantile(np.arange(1, bins) / bins)
                words.append([f"{place}={each}" for each in np.searchsorted(edges, cells)])
            else:
                scaled = ((cells - known.mean()) / (known.std() or 1)).fillna(0)
                words.append([f"{place}:{each:.4g}" for each in scaled])
        with target.open("w") as file:
            file.writelines(" ".join(map(str, row)) + "\n" for row in zip(*words, strict=True))
    return targets


def histories(bench: Bench) -> None:
    """Five logs, with the printed score beside that of the later rows."""
    for name, log in bench.cases(LOGS.items()):
        paths = unpacked(bench, "histories", name)
        flags = ["--label", log.label, *["--time", "@line"] * ("dates" not in log.told)]
        contenders = {
            "streamhash": ours(*paths, log.metric, *flags),
            "LightGBM": peer("LightGBM", *paths, log.metric, label=log.label, **log.told),
        }
        for title, bins in (("values", 0), ("bins", 32)):
            texts = _for_vowpal_wabbit(paths, log, bins)
            contenders[f"Vowpal Wabbit, {title}"] = peer("VowpalWabbit", *texts, log.metric)
        own, trees, *_ = bench.compare(name, contenders).values()
        if name in _LARGE_LOGS:
            bench.target(f"{name}: times LightGBM", trees["seconds"] / own["seconds"], 1)
            bench.target(f"{name}: score over LightGBM's", own["score"] - trees["score"], 0)
        job = ["-m", "streamhash", "train", paths[0], "--test", paths[1], "--json", *flags]
        reports = [json.loads(run(*job, "--seed", seed)[1]) for seed in bench.cases(range(3))]
        found = np.mean([report[log.metric] for report in reports])
        printed = np.mean([report["held_out"][log.metric] for report in reports])
        bench.target(f"{name}: {log.metric}, the mean of three seeds", found, log.least)
        bench.target(f"{name}: printed less found", printed - found, most=log.flattery)
        if log.metric == "auc":
            found, printed = reports[0]["log_loss"], reports[0]["held_out"]["log_loss"]
            bench.target(f"{name}: log loss", found, most=0.025 if name == "fraud" else None)
            bench.target(f"{name}: log loss less the printed one", found - printed, most=0.01)
