"""One call from a file to a model, beside Vowpal Wabbit and LIBLINEAR."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from tools.benchmark import peers
from tools.benchmark.harness import THREADS, Bench, Result, clock, fresh, memory_megabytes
from tools.benchmark.inputs import split_files
from tools.common import bare_read

# The least accuracy, or None for half a point below the better peer.
_SETS = {
    "words": 89.0,
    "trigrams": 86.8,
    "pairs": 88.1,
    "rcv1": 96.3,
    "a9a": 84.7,
    "a9a x 60": 84.7,
    "news20": None,
    "w8a": None,
}
_TIMED = ("trigrams", "pairs", "a9a x 60")


def warm_up(path: Path) -> None:
    """Load the kernels, on the first rows of a file."""
    import streamhash as sh

    with tempfile.TemporaryDirectory() as folder, path.open("rb") as file:
        (head := Path(folder, "head.svm")).write_bytes(
            b"".join(file.readline() for _ in range(300))
        )
        with warnings.catch_warnings(action="ignore"):
            sh.train(head)


def ours(train: Path, test: Path, times: int = 1, **settings: Any) -> Result:
    import streamhash as sh

    warm_up(train)
    with clock() as result:
        model = sh.train([train] * times, threads=THREADS, **settings)
    return result | {"peak_mb": memory_megabytes(), "accuracy": 100 * model.score(test)}


def chosen_settings(train: Path) -> Result:
    import streamhash as sh

    model = sh.train(train, threads=THREADS)
    settings = {"solver": model.choice.solver, "scale": model.scale, "C": model.C}
    return {
        "settings": settings
        | {"max_passes": model.choice.passes, "hasher": model.hasher, "loss": model.loss}
    }


def model(bench: Bench) -> None:
    """With no settings, with those that it chose, and the peers as they come and tuned."""
    for name, least in _SETS.items():
        texts = split_files(bench, name)
        vw_texts = list(map(peers.vw_text, texts))
        settings = fresh(partial(chosen_settings, texts[0]))["settings"]
        print(f"\n{name}: chose {settings}")
        contenders = {
            "streamhash": partial(ours, *texts),
            "streamhash, settings given": partial(ours, *texts, **settings),
            "Vowpal Wabbit": partial(peers.vowpal_wabbit, *vw_texts),
        }
        warm = [texts[0], vw_texts[0]]
        chosen, given, vw = bench.compare(
            f"{name} to model", contenders, lambda warm=warm: list(map(bare_read, warm))
        ).values()
        tuned_vw, liblinear = bench.show(
            f"{name}, tuned peers",
            {
                "Vowpal Wabbit": fresh(partial(peers.tuned_vowpal_wabbit, *vw_texts)),
                "LIBLINEAR": fresh(partial(peers.liblinear, *texts)),
            },
        ).values()
        best = max(vw["accuracy"], tuned_vw["accuracy"], liblinear["accuracy"], liblinear["tuned"])
        bench.target(f"{name}: accuracy", chosen["accuracy"], least or round(best - 0.5, 2))
        bench.target(f"{name}: peak MB", chosen["peak_mb"], most=1000)
        for what, result, goal in (("choosing included", chosen, 2), ("settings given", given, 4)):
            ratio = vw["seconds"] / result["seconds"]
            bench.target(
                f"{name}: times Vowpal Wabbit, {what}", ratio, goal if name in _TIMED else None
            )


def growth(bench: Bench) -> None:
    """Peak memory from file to model, at ten times the input."""
    for name in _TIMED:
        texts = split_files(bench, name)
        results = {f"x {times}": fresh(partial(ours, *texts, times)) for times in (1, 10)}
        larger = bench.show(f"{name}: growth", results)["x 10"]
        bench.target(f"{name} x 10: peak MB", larger["peak_mb"], most=1000)
