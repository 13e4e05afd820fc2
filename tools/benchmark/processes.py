"""Contenders that are whole processes, from the command to the saved result."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tools.benchmark.harness import THREADS, Contender, Result
from tools.common import bare_read

# A child's peak memory starts from its parent's size, so a small process stands between them.
_MEASURE = """import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - began, usage.ru_maxrss)
sys.exit(bool(status))"""


def run(*words: object, feed: Sequence[Path] = (), **environment: str) -> tuple[Result, str]:
    """Run Python with these arguments, and send it the files of `feed` down a pipe.

    Return its seconds and peak memory, and what it printed.
    """
    measured = [sys.executable, "-S", "-c", _MEASURE, sys.executable, *map(str, words)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        with subprocess.Popen(
            measured,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=errors,
            env=os.environ | environment,
        ) as process:
            for path in feed:
                with path.open("rb") as file:
                    while os.sendfile(process.stdin.fileno(), file.fileno(), None, 1 << 24):
                        pass
        if process.returncode:
            errors.seek(0)
            raise RuntimeError(f"{words} failed: {errors.read()[-2000:]}")
        output.seek(0)
        *printed, figures = output.readlines()
    seconds, peak = map(float, figures.split())
    return {"seconds": seconds, "peak_mb": peak * 1024 / 1e6}, "".join(printed)


def timed(*words: object, **options: Any) -> Result:
    return run(*words, **options)[0]


def command(*words: object, **options: Any) -> Result:
    """Time one of streamhash's commands."""
    return timed("-m", "streamhash", *words, **options)


def _ours(train: Path, test: Path, metric: str, flags: tuple[str, ...]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model")
        for path in (train, *train.rglob("*")):
            if path.is_file():
                bare_read(path)
        result = command("train", train, "-o", model, "--threads", THREADS, *flags)
        result["model_mb"] = model.stat().st_size / 1e6
        _, report = run("-m", "streamhash", "predict", model, test, "--json")
    return result | {"score": json.loads(report)[metric]}


def _peer(name: str, train: Path, test: Path, options: dict[str, Any]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model")
        bare_read(train)
        result = timed("-m", "tools.peers", name, "fit", train, model, json.dumps(options))
        _, score = run("-m", "tools.peers", name, "score", test, model, json.dumps(options))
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
