"""Contenders that are whole processes, from the command to the saved result."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from tools.benchmark.harness import THREADS, Contender, Result, clock
from tools.common import bare_read


def run(*words: object) -> tuple[Result, str]:
    """Run Python with these arguments. Return its seconds and peak memory, and what it printed."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        with clock() as result:
            process = subprocess.Popen(
                [sys.executable, *map(str, words)], stdout=output, stderr=errors
            )
            _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        output.seek(0), errors.seek(0)
        if status:
            raise RuntimeError(f"{words} failed: {errors.read()[-2000:]}")
        return result | {"peak_mb": usage.ru_maxrss * 1024 / 1e6}, output.read()


def _ours(train: Path, test: Path, metric: str, flags: tuple[str, ...]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        bare_read(train)
        result, _ = run(
            "-m",
            "streamhash",
            "train",
            train,
            "-o",
            f"{folder}/model",
            "--threads",
            THREADS,
            *flags,
        )
        _, report = run("-m", "streamhash", "predict", f"{folder}/model", test, "--json")
    return result | {"score": json.loads(report)[metric]}


def _peer(name: str, train: Path, test: Path, options: dict[str, Any]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        bare_read(train)
        result, _ = run(
            "-m", "tools.peers", name, "fit", train, f"{folder}/model", json.dumps(options)
        )
        _, score = run(
            "-m", "tools.peers", name, "score", test, f"{folder}/model", json.dumps(options)
        )
    return result | {"score": json.loads(score.splitlines()[-1])}


def ours(train: Path, test: Path, metric: str = "accuracy", *flags: str) -> Contender:
    """`streamhash train`. Scoring the saved model is off the clock, as it is for the peers."""
    return partial(_ours, train, test, metric, flags)


def peer(name: str, train: Path, test: Path, metric: str = "accuracy", **options: Any) -> Contender:
    return partial(_peer, name, train, test, {"metric": metric, **options})


def columns_of(*paths: Path) -> int:
    """Return how many columns scikit-learn's reader must allow for these LibSVM files."""
    import streamhash as sh

    return 1 + max(int(batch.ids.max(initial=0)) for batch in sh.read_libsvm(paths))
