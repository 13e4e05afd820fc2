"""The synthetic click log beside Vowpal Wabbit: by size, by format, in halves and by thread."""

import math
import time
from functools import partial
from pathlib import Path

from tools.benchmark.harness import THREADS, Bench, Contender, Result, clock
from tools.benchmark.inputs import click_log, sharded_clicks
from tools.benchmark.processes import command, ours, peer

_MANY_CORES = 16
_SHARD_BOUNDS = {"Parquet": 1, "Hive": 1, "gzip": 1.3}  # in times the CSV's seconds


def _files(folder: Path, suffix: str) -> list[Path]:
    return [folder / f"clicks.{part}.{suffix}" for part in ("train", "test")]


def _compared(bench: Bench, title: str, contenders: dict[str, Contender]) -> dict[str, Result]:
    """These are the headline, so the peer is repeated too, however long it takes."""
    return bench.compare(title, contenders, slow_seconds=math.inf)


def clicks(bench: Bench) -> None:
    """The synthetic click log: 10 million rows, and a million from another seed."""
    for rows, seed in bench.cases([(10_000_000, 0), (1_000_000, 1)]):
        folder = click_log(bench, rows, seed)
        contenders = {
            "streamhash": ours(*_files(folder, "csv"), "auc"),
            "streamhash --no-crosses": ours(*_files(folder, "csv"), "auc", "--no-crosses"),
            "Vowpal Wabbit": peer("VowpalWabbit", *_files(folder, "vw"), "auc"),
        }
        crossed, plain, theirs = _compared(bench, f"{rows:,} clicks", contenders).values()
        bench.target(f"{rows:,} clicks: peak MB", crossed["peak_mb"], most=1000)
        if not seed:
            bench.target("clicks: AUC", crossed["score"], 0.777)
            bench.target("clicks: times Vowpal Wabbit", theirs["seconds"] / crossed["seconds"], 4)
            bench.target("without crosses: AUC", plain["score"], round(theirs["score"], 3))
            bench.target(
                "without crosses: times Vowpal Wabbit", theirs["seconds"] / plain["seconds"], 5
            )


def formats(bench: Bench) -> None:
    """Four million clicks as CSV, and as 16 shards of Parquet, in Hive's folders and of gzip."""
    folder = click_log(bench, 4_000_000)
    train, test = _files(folder, "csv")
    contenders = {"CSV": ours(train, test, "auc")}
    for name, shards in sharded_clicks(folder).items():
        flags = ["--ignore", "shard"] if name == "Hive" else []  # which the test rows lack
        contenders[name] = ours(shards, test, "auc", *flags)
    contenders["Vowpal Wabbit"] = peer("VowpalWabbit", *_files(folder, "vw"), "auc")
    results = _compared(bench, "4,000,000 clicks", contenders)
    csv, theirs = results["CSV"], results["Vowpal Wabbit"]
    bench.target("CSV: times Vowpal Wabbit", theirs["seconds"] / csv["seconds"], 3)
    bench.target("CSV: AUC over Vowpal Wabbit's", csv["score"] - theirs["score"], 0)
    for name, most in _SHARD_BOUNDS.items():
        found = results[name]
        bench.target(f"{name}: time over the CSV's", found["seconds"] / csv["seconds"], most=most)
        bench.target(f"{name}: AUC lost", csv["score"] - found["score"], most=0.002)


def _thread_times(path: Path, threads: int) -> Result:
    with clock() as result:
        before = time.process_time(), time.thread_time()
        import streamhash as sh

        sh.train(path, threads=threads)
    return result | {
        "cpu_s": time.process_time() - before[0],
        "main_thread_s": time.thread_time() - before[1],
    }


def serial(bench: Bench) -> None:
    """The share of the click log's CPU time that is the main thread's, which no core can take."""
    path = _files(click_log(bench), "csv")[0]
    counts = (THREADS, _MANY_CORES)  # the work is divided as it would be, even on fewer cores
    contenders = {f"{count} threads": partial(_thread_times, path, count) for count in counts}
    few, many = _compared(bench, "CPU time by thread", contenders).values()
    share = many["main_thread_s"] / many["cpu_s"]
    seconds = few["cpu_s"] * (share + (1 - share) / _MANY_CORES)
    bench.target("the serial share", share, most=0.25)
    bench.target(f"by Amdahl's law, {_MANY_CORES} cores over these", few["seconds"] / seconds)


def halves(bench: Bench) -> None:
    """The click log's first half and then --init on the second, beside both at once."""
    folder = click_log(bench)
    parts = [bench.work / f"clicks-half{number}.csv" for number in (0, 1)]
    train, test = folder / "clicks.train.csv", folder / "clicks.test.csv"
    with train.open("rb") as file:
        header = file.readline()
        for part in parts:
            part.write_bytes(header + file.read(train.stat().st_size // 2) + file.readline())
    command("train", parts[0], "-o", first := bench.work / "half.npz")
    contenders = {
        "both at once": ours(train, test, "auc"),
        "the second alone": ours(parts[1], test, "auc"),
        "the second, from the first": ours(parts[1], test, "auc", "--init", str(first)),
    }
    both, alone, further = bench.compare("halves", contenders).values()
    bench.target("--init: AUC lost", both["score"] - further["score"], most=0.002)
    bench.target(
        "--init: time over the second half's", further["seconds"] / alone["seconds"], most=1.2
    )
