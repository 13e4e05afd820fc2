"""Whole commands: starting up, ten million rows, and the paper's 200 GB through a pipe."""

import hashlib
import shutil
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import expanded_rcv1, split_files
from tools.benchmark.processes import command, timed


def _first_runs(bench: Bench) -> dict[str, list[object]]:
    """Each command needs only what those before it have made."""
    rcv1, test = split_files(bench, "rcv1")
    model, out, news = bench.work / "model.npz", bench.work / "out", bench.data / "text"
    numbers = split_files(bench, "pendigits")[0]
    adult = bench.data / "exports" / "adult.train.data.xz"
    store = bench.store
    return {
        "hash": ["hash", rcv1, "-o", store, "--overwrite"],
        "train, a store": ["train", store, "-o", model],
        "tune": ["tune", store, "-C", 1, "--folds", 2],
        "export": ["export", store, "-o", out, "-k", 10],
        "neighbors": ["neighbors", store, test, "-o", out, "-k", 50],
        "duplicates": ["duplicates", store, "-o", out],
        "train, numbers": ["train", numbers, "-o", model],
        "train, a table": ["train", adult, "--no-header", "--label", "15", "-o", model],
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
            environment = {} if bench.is_tiny else {"NUMBA_CACHE_DIR": cache}
            results[name] = command(*words, **environment)
        if name == "train, a table":
            importing = statistics.median(timed("-c", "import numba")["seconds"] for _ in range(5))
            ratio = results[name]["seconds"] / importing
            bench.target("a first run on a table: times importing numba", ratio, most=30)
    for name, result in bench.show("first runs", results).items():
        bench.target(f"first run of {name}, seconds", result["seconds"], most=20)
    tiny = bench.work / "tiny.svm"
    tiny.write_text("1 1:1\n1 1:1\n-1 2:1\n")
    contenders = {
        "streamhash hash": partial(command, "hash", tiny, "-o", bench.store),
        "import numba, zarr": partial(timed, "-c", "import numba, zarr"),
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
    path = _near_copies(bench, bench.size(10_000_000))
    out = bench.work / "out"
    command("hash", path, "-o", bench.store, "--overwrite")
    for name, data in (("duplicates", bench.store), ("dedupe", path)):
        results, digests = {}, set()
        for memory in ("16G", "700M"):
            results[memory] = command(name, data, "-o", out, "--memory", memory)
            with out.open("rb") as file:
                digests.add(hashlib.file_digest(file, "sha1").digest())
                file.seek(0)
                results[memory]["lines"] = sum(1 for _ in file)
        bench.show(f"{name}, ten million rows", results)
        bench.target(f"{name}: peak MB", results["700M"]["peak_mb"], most=1000)
        bench.target(f"{name}: different results", len(digests), most=1)
    shutil.rmtree(bench.store)
    out.unlink()


def scale(bench: Bench) -> None:
    """The same expanded rcv1 rows over and over, so the model's accuracy means nothing."""
    path = expanded_rcv1(bench)
    times = -(-bench.size(int(bench.scale_bytes)) // path.stat().st_size)
    shutil.rmtree(bench.store, ignore_errors=True)
    hashed = command("hash", "-", "-o", bench.store, feed=[path] * times)
    trained = command("train", bench.store, "-o", bench.work / "model.npz")
    bench.show(
        f"{times * path.stat().st_size / 1e9:.0f} GB through a pipe, {times} times the same rows",
        {"hash": hashed, "train": trained},
    )
    bench.target("hashing from the pipe: peak MB", hashed["peak_mb"], most=500)
