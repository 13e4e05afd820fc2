"""Whole commands: starting up, ten million rows, and the paper's 200 GB through a pipe."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from tools.benchmark.harness import Bench, Result, clock
from tools.benchmark.inputs import expanded_rcv1, split_files

_WITH_PEAK = """import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_maxrss)
sys.exit(bool(status))"""


def python(*arguments: object, feed: tuple[Path, int] | None = None, **environment: str) -> Result:
    """Time Python in a new process. `feed` is a file, and how many times it goes down the pipe."""
    # A child's peak starts from its parent's size, so a small process stands between them.
    command = [sys.executable, "-c", _WITH_PEAK, sys.executable, *map(str, arguments)]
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
            process.wait()
        if process.returncode:
            raise SystemExit(f"{command} failed")
        output.seek(0)
        *lines, peak = output.readlines()
    rows = {"rows": json.loads(lines[0])["rows"]} if "--json" in command else {}
    return result | rows | {"peak_mb": int(peak) * 1024 / 1e6}


def _compile(bench: Bench) -> Path:
    """Run the commands on a tiny file, to take their compiling off the later clocks."""
    tiny, store, out = (bench.work / name for name in ("tiny.svm", "tiny.zarr", "out"))
    tiny.write_text("1 1:1\n1 1:1\n-1 2:1\n")
    run = partial(python, "-m", "streamhash")
    run("hash", tiny, "-o", store, "--overwrite")
    run("train", store, "-o", bench.work / "model.npz")
    run("duplicates", store, "-o", out)
    run("dedupe", tiny, "-o", out)
    return tiny


def _first_runs(bench: Bench) -> dict[str, list[object]]:
    """Each command needs only what those before it have made."""
    rcv1, test = split_files(bench, "rcv1")
    model, out, news = bench.work / "model.npz", bench.work / "out", bench.data / "text"
    table = split_files(bench, "pendigits")[0]
    store = bench.store
    return {
        "hash": ["hash", rcv1, "-o", store, "--overwrite"],
        "train, a store": ["train", store, "-o", model],
        "tune": ["tune", store, "-C", 1, "--folds", 2],
        "export": ["export", store, "-o", out, "-k", 10],
        "neighbors": ["neighbors", store, test, "-o", out, "-k", 50],
        "duplicates": ["duplicates", store, "-o", out],
        "train, a table": ["train", table, "-o", model],
        "train, text": ["train", news / "agnews.train.csv.xz", "--text", "text", "-o", model],
        "train, LibSVM": ["train", rcv1, "-o", model, "--test", test],
        "predict": ["predict", model, test, "-o", out],
        "dedupe": ["dedupe", bench.corpus / "reviews.jsonl", "-o", out],
    }


def startup(bench: Bench) -> None:
    """Each command with nothing compiled yet, and then hashing a tiny file."""
    results = {}
    for name, words in _first_runs(bench).items():
        with tempfile.TemporaryDirectory() as cache:
            results[name] = python("-m", "streamhash", *words, NUMBA_CACHE_DIR=cache)
    for name, result in bench.show("first runs", results).items():
        bench.target(f"first run of {name}, seconds", result["seconds"], most=20)
    tiny = _compile(bench)
    contenders = {
        "streamhash hash": partial(python, "-m", "streamhash", "hash", tiny, "-o", bench.store),
        "import numba, zarr": partial(python, "-c", "import numba, zarr"),
    }
    ours, imports = bench.compare("start-up", contenders).values()
    bench.target(
        "start-up over importing numba and zarr", ours["seconds"] / imports["seconds"], most=2
    )


def _near_copies(bench: Bench, rows: int) -> Path:
    """Rows of 24 ids. One in ten is any earlier row with one id changed."""
    if not (path := bench.work / f"near-copies-{rows}.svm").exists():
        rng = np.random.default_rng(0)
        ids = rng.integers(10**7, size=(rows, 24), dtype=np.uint32)
        copies = np.flatnonzero(rng.random(rows) < 0.1)
        ids[copies, 1:] = ids[(copies * rng.random(len(copies))).astype(int), 1:]
        line = np.frombuffer(b"1" + b" 0000000:1" * 24 + b"\n", np.uint8)
        with path.open("wb") as file:
            for part in np.array_split(ids, 200):
                text = np.tile(line, (len(part), 1))
                part = np.sort(part)
                for place in range(7):
                    text[:, 8 - place : -1 : 10] += (part // 10**place % 10).astype(np.uint8)
                file.write(text)
    return path


def crowd(bench: Bench) -> None:
    """`duplicates` and `dedupe` on ten million rows, with a budget and without."""
    path = _near_copies(bench, 10_000_000)
    out = bench.work / "out"
    _compile(bench)
    run = partial(python, "-m", "streamhash")
    run("hash", path, "-o", bench.store, "--overwrite")
    for command, data in (("duplicates", bench.store), ("dedupe", path)):
        results, digests = {}, set()
        for memory in ("16G", "700M"):
            results[memory] = run(command, data, "-o", out, "--memory", memory)
            with out.open("rb") as file:
                digests.add(hashlib.file_digest(file, "sha1").digest())
                file.seek(0)
                results[memory]["lines"] = sum(1 for _ in file)
        bench.show(f"{command}, ten million rows", results)
        bench.target(f"{command}: peak MB", results["700M"]["peak_mb"], most=1000)
        bench.target(f"{command}: different results", len(digests), most=1)
    shutil.rmtree(bench.store)
    out.unlink()


def scale(bench: Bench) -> None:
    """The same expanded rcv1 rows over and over, so the model's accuracy means nothing."""
    path = expanded_rcv1(bench)
    times = -int(-bench.scale_bytes // path.stat().st_size)
    _compile(bench)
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
