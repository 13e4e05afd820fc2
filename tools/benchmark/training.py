"""The packed solver beside LIBLINEAR, within a memory budget, and as rows grow."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tools.benchmark.contenders import warm_up
from tools.benchmark.harness import Bench, Result, clock, memory_megabytes
from tools.benchmark.inputs import blended_store, split_files

ROWS = 500_000
LOSSES = {
    "hinge": lambda margins: np.maximum(1 - margins, 0),
    "squared_hinge": lambda margins: np.maximum(1 - margins, 0) ** 2,
    "logistic": lambda margins: np.logaddexp(0, -margins),
}


def fit(store: Path, test: Path, loss: str = "squared_hinge", **options: Any) -> Result:
    import streamhash as sh

    warm_up(sh.open_dataset(store).hasher)
    idle = memory_megabytes("VmRSS")
    with warnings.catch_warnings(action="ignore"), clock() as result:
        model = sh.train(data := sh.open_dataset(store), loss, **options)
    result |= {"peak_mb": memory_megabytes(), "idle_mb": idle}
    margins = (2 * data.labels - 1) * model.decision_function(data)
    objective = ((model.weights**2).sum() + (model.intercepts**2).sum()) / 2 + LOSSES[loss](
        margins
    ).sum()
    return result | {"objective": float(objective), "accuracy": 100 * model.score(test)}


def solvers(bench: Bench) -> None:
    """From store to model, beside expanding and calling LIBLINEAR."""
    stores = blended_store(bench, ROWS), blended_store(bench, 100_000, seed=1)
    for loss in bench.cases(LOSSES):
        contenders = {
            solver: partial(fit, *stores, loss, solver=solver) for solver in ("packed", "liblinear")
        }
        ours, theirs = bench.compare(f"{ROWS:,} rows, {loss}", contenders).values()
        bench.target(
            f"{loss}: objective over LIBLINEAR's, less 1",
            ours["objective"] / theirs["objective"] - 1,
            most=0.001,
        )
        bench.target(f"{loss}: times LIBLINEAR's speed", theirs["seconds"] / ours["seconds"], 3)
        bench.target(
            f"{loss}: share of LIBLINEAR's memory", ours["peak_mb"] / theirs["peak_mb"], most=0.1
        )


def cores(bench: Bench) -> None:
    """Two classes on one thread and on two, beside LIBLINEAR, on trigrams.svm."""
    import streamhash as sh

    for scheme in bench.cases(["fast", "sparse"]):
        stores = [bench.work / f"trigrams-{scheme}-{part}.zarr" for part in ("train", "test")]
        for text, store in zip(split_files(bench, "trigrams"), stores, strict=True):
            sh.hash_files(text, store, sh.MinHasher(scheme=scheme), mode="overwrite")
        for loss in bench.cases(LOSSES):
            run = partial(fit, *stores, loss, C=1)
            contenders = {f"{count} threads": partial(run, threads=count) for count in (1, 2)}
            contenders["LIBLINEAR"] = partial(run, solver="liblinear")
            one, two, theirs = bench.compare(f"trigrams, {scheme}, {loss}", contenders).values()
            bench.target(f"{scheme}, {loss}: two threads over one", one["seconds"] / two["seconds"])
            ratio = theirs["seconds"] / two["seconds"]
            goal = 5 if scheme == "fast" else None
            bench.target(f"{scheme}, {loss}: times LIBLINEAR's speed", ratio, goal)


def budget(bench: Bench) -> None:
    """A store sorted by label, of four and of ten times the budget."""
    stores = blended_store(bench, ROWS, by_label=True), blended_store(bench, 100_000, seed=1)
    budgets = {f"budget of 1/{times}": ROWS * 500 // times for times in (4, 10)}
    contenders = {
        name: partial(fit, *stores, memory=memory)
        for name, memory in {"in memory": None, **budgets}.items()
    }
    results = bench.compare("sorted by label", contenders)
    for name, memory in budgets.items():
        result = results[name]
        bench.target(
            f"{name}: points of accuracy from in memory",
            abs(result["accuracy"] - results["in memory"]["accuracy"]),
            most=0.3,
        )
        bench.target(
            f"{name}: share of it used",
            (result["peak_mb"] - result["idle_mb"]) * 1e6 / memory,
            most=1,
        )


def passes(bench: Bench) -> None:
    """Five passes of the logistic loss, which visits every row in each."""
    test = blended_store(bench, 100_000, seed=1)
    contenders = {
        f"{rows:,} rows": partial(
            fit, blended_store(bench, rows), test, "logistic", tol=0.01, max_passes=5
        )
        for rows in (2 * ROWS // 10, 2 * ROWS)
    }
    small, large = bench.compare("five passes", contenders).values()
    bench.target("time for ten times the rows", large["seconds"] / small["seconds"], most=12)
