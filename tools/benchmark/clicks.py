"""The synthetic click log beside Vowpal Wabbit: by size, by format, in halves and by thread."""

import math
import pkgutil
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from tools.benchmark.harness import THREADS, Bench, Contender, Result, clock
from tools.benchmark.inputs import click_log, lines_of, sharded_clicks
from tools.benchmark.processes import command, ours, peer

_MANY_CORES = 16
_SPEEDS = {"CSV": 4, "quoted": 3, "gzip": 3, "Parquet": 3, "Hive": 3}  # in times Vowpal Wabbit's
# Each stage of a pass, and the function that does it.
_STAGES = {
    "reading": "sources.ranges.RangeReader.blocks",
    "from text to tiles": "jobs.tiles._tiles_of_text",
    "mixing": "learn.data.tiled_files._take_mixed",
    "learning": "learn.solvers.tiles.learn",
}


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
        bench.target(f"{rows:,} clicks: peak MB", crossed["peak_mb"], most=640)
        if not seed:
            bench.target("clicks: AUC", crossed["score"], 0.777)
            bench.target("clicks: times Vowpal Wabbit", theirs["seconds"] / crossed["seconds"], 6)
            bench.target("without crosses: AUC", plain["score"], round(theirs["score"], 3))
            bench.target(
                "without crosses: times Vowpal Wabbit", theirs["seconds"] / plain["seconds"], 7
            )


def formats(bench: Bench) -> None:
    """Four million clicks as plain and quoted CSV, and as 16 shards in three forms."""
    folder = click_log(bench, 4_000_000)
    train, test = _files(folder, "csv")
    contenders = {"CSV": ours(train, test, "auc")}
    for name, shards in sharded_clicks(folder).items():
        flags = ["--ignore", "shard"] if name == "Hive" else []  # which the test rows lack
        contenders[name] = ours(shards, test, "auc", *flags)
    contenders["Vowpal Wabbit"] = peer("VowpalWabbit", *_files(folder, "vw"), "auc")
    results = _compared(bench, "4,000,000 clicks", contenders)
    csv, theirs = results["CSV"], results["Vowpal Wabbit"]
    bench.target("CSV: AUC over Vowpal Wabbit's", csv["score"] - theirs["score"], 0)
    for name, least in _SPEEDS.items():
        found = results[name]
        bench.target(f"{name}: times Vowpal Wabbit", theirs["seconds"] / found["seconds"], least)
        bench.target(f"{name}: AUC lost", csv["score"] - found["score"], most=0.003)


def _stage_times(path: Path, rows: int) -> Result:
    """Train twice, and return the CPU's nanoseconds a row for each stage of the second pass."""
    import streamhash as sh
    from streamhash.learn.solvers import growing

    sh.train(path, threads=THREADS)  # so that kernels which call others are loaded as they are
    seconds = dict.fromkeys([*_STAGES, "all"], 0.0)
    fit = growing.fit

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.thread_time()
            result = function(*arguments)
            seconds[stage] += time.thread_time() - began
            return result

        return call

    def timed_fit(problem: Any) -> Any:
        with ExitStack() as stack:
            for stage, name in _STAGES.items():
                function = pkgutil.resolve_name(f"streamhash.{name}")
                stack.enter_context(patch(f"streamhash.{name}", timed(stage, function)))
            began = time.process_time()
            solution = fit(problem)
        seconds["all"] = time.process_time() - began
        return solution

    with patch.object(growing, "fit", timed_fit), clock() as result:
        sh.train(path, threads=THREADS)
    seconds["Python, copies and the reserve"] = seconds["all"] - sum(map(seconds.get, _STAGES))
    return result | {stage: 1e9 * each / rows for stage, each in seconds.items()}


def stages(bench: Bench) -> None:
    """Where the CPU's time goes in the pass over the click log, in nanoseconds a row."""
    path = _files(click_log(bench), "csv")[0]
    contenders = {"streamhash": partial(_stage_times, path, bench.size(10_000_000))}
    (found,) = bench.compare("a row", contenders).values()
    bench.target("the pass: nanoseconds of CPU a row", found["all"])


def small_shards(bench: Bench) -> None:
    """The same 600,000 clicks as 30 files and as 3,000."""
    header, *lines = lines_of(_files(click_log(bench, 600_000), "csv")[0])
    contenders = {}
    for count in (30, 3000):
        (folder := bench.work / f"{count}-shards").mkdir(exist_ok=True)
        size = math.ceil(len(lines) / count)
        for first in range(0, len(lines), size):
            text = b"".join([header, *lines[first : first + size]])
            (folder / f"{first:07}.csv").write_bytes(text)
        contenders[f"{count:,} files"] = partial(_thread_times, folder, THREADS)
    few, many = bench.compare("shards", contenders).values()
    bench.target("3,000 files: CPU time over that of 30", many["cpu_s"] / few["cpu_s"], most=2)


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
