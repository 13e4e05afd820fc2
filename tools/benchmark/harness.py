"""Fresh processes, alternating order, medians and peak memory."""

import os
import re
import shutil
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

from tools.common import table

THREADS = 2
_SLOW_SECONDS = 15  # a contender that needs this long runs once

Result = dict[str, Any]
Contender = Callable[[], Result]


@contextmanager
def clock() -> Iterator[Result]:
    result: Result = {}
    began = time.perf_counter()
    yield result
    result["seconds"] = time.perf_counter() - began


def memory_megabytes(entry: str = "VmHWM") -> float:
    """This process's resident memory, mapped pages included: by default its peak."""
    return (
        int(re.findall(rf"{entry}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    )


def _with_peak(contender: Contender) -> Result:
    result = contender()
    return {"peak_mb": memory_megabytes()} | result


def fresh(contender: Contender, **environment: str) -> Result:
    """Call a picklable function in a new process."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "RAYON_NUM_THREADS"], str(THREADS))
    with (
        patch.dict(os.environ, threads | environment),
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        return pool.submit(_with_peak, contender).result()


@dataclass
class Bench:
    corpus: Path
    data: Path
    work: Path
    repeats: int
    scale_bytes: float
    is_tiny: bool = False  # a run that only shows that the sections work
    results: dict[str, dict[str, Result]] = field(default_factory=dict)
    targets: list[dict[str, Any]] = field(default_factory=list)

    @property
    def store(self) -> Path:
        """Where a contender may write. It is emptied before each run."""
        return self.work / "store.zarr"

    def size(self, full: int) -> int:
        """Return a number of rows, columns or bytes, which a tiny run cuts down."""
        return min(full, max(full // 2000, 300)) if self.is_tiny else full

    def cases(self, cases: Iterable[Any]) -> list[Any]:
        """Return the cases that a section goes through alike. A tiny run takes only the first."""
        return list(cases)[: 1 if self.is_tiny else None]

    def compare(
        self,
        title: str,
        contenders: dict[str, Contender],
        before: Callable[[], object] = lambda: None,
        slow_seconds: float = _SLOW_SECONDS,
    ) -> dict[str, Result]:
        """The median of each number that each contender returns."""
        runs: dict[str, list[Result]] = {name: [] for name in contenders}
        for turn in range(self.repeats):
            for name in list(contenders)[:: -1 if turn % 2 else 1]:
                if not runs[name] or runs[name][0]["seconds"] < slow_seconds:
                    shutil.rmtree(self.store, ignore_errors=True)
                    before()
                    runs[name].append(fresh(contenders[name]))
        medians = {
            name: {key: statistics.median(run[key] for run in results) for key in results[0]}
            | {"runs": len(results)}
            for name, results in runs.items()
        }
        return self.show(title, medians)

    def show(self, title: str, results: dict[str, Result]) -> dict[str, Result]:
        self.results[title] = results
        keys = list(dict.fromkeys(key for result in results.values() for key in result))
        rows = [[name, *(result.get(key, "") for key in keys)] for name, result in results.items()]
        print(f"\n### {title}\n\n{table(['', *keys], rows)}\n", flush=True)
        return results

    def target(
        self, what: str, value: float, least: float | None = None, most: float | None = None
    ) -> None:
        """Record a figure, and whether it meets its bound if it has one."""
        value, goal, met = float(value), "", True
        if least is not None:
            goal, met = f">= {least}", value >= least
        elif most is not None:
            goal, met = f"<= {most}", value <= most
        self.targets.append({"what": what, "value": value, "goal": goal, "met": met})
        print(
            f"{what}: {value:.4g}"
            + (f" (goal {goal}: {'met' if met else 'MISSED'})" if goal else ""),
            flush=True,
        )
