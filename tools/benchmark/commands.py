"""Whole commands: starting up, and the paper's 200 GB through a pipe."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from tools.benchmark.harness import Bench, Result, clock
from tools.benchmark.inputs import expanded_rcv1


def python(*arguments: object, feed: tuple[Path, int] | None = None, **environment: str) -> Result:
    """Time Python in a new process. `feed` is a file, and how many times it goes down the pipe."""
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile() as output:
        with clock() as result:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, env=os.environ | environment
            )
            with process.stdin as pipe:
                for _ in range(feed[1] if feed else 0):
                    with feed[0].open("rb") as file:
                        while os.sendfile(pipe.fileno(), file.fileno(), None, 1 << 24):
                            pass
            _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"{command} failed")
        output.seek(0)
        rows = {"rows": json.load(output)["rows"]} if "--json" in command else {}
    return result | rows | {"peak_mb": usage.ru_maxrss * 1024 / 1e6}


def startup(bench: Bench) -> None:
    """Hashing a tiny file, with and without compiled code in the cache."""
    (tiny := bench.work / "tiny.svm").write_text("1 1:1\n")
    command = partial(python, "-m", "streamhash", "hash", tiny, "-o", bench.store, "--overwrite")
    with tempfile.TemporaryDirectory() as cache:
        first = command(NUMBA_CACHE_DIR=cache)
        contenders = {
            "streamhash hash": partial(command, NUMBA_CACHE_DIR=cache),
            "import numba, zarr": partial(python, "-c", "import numba, zarr"),
        }
        ours, imports = bench.compare("start-up", contenders).values()
    bench.target(
        "start-up over importing numba and zarr", ours["seconds"] / imports["seconds"], most=2
    )
    bench.target("first run, seconds", first["seconds"], most=20)


def scale(bench: Bench) -> None:
    """The same expanded rcv1 rows over and over, so the model's accuracy means nothing."""
    path = expanded_rcv1(bench)
    times = -int(-bench.scale_bytes // path.stat().st_size)
    shutil.rmtree(bench.store, ignore_errors=True)
    hashed = python(
        "-m", "streamhash", "hash", "-", "-o", bench.store, "--json", feed=(path, times)
    )
    trained = python(
        "-m", "streamhash", "train", bench.store, "-o", bench.work / "model.npz", "--json"
    )
    bench.show(
        f"{times * path.stat().st_size / 1e9:.0f} GB through a pipe",
        {"hash": hashed, "train": trained},
    )
    bench.target("hashing from the pipe: peak MB", hashed["peak_mb"], most=500)
