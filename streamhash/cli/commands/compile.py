"""The `compile` command."""

import os
import platform
import subprocess
import sys
import time
from argparse import Namespace
from typing import Any

from streamhash._support.checks import one_of, thread_count
from streamhash._support.display import printable
from streamhash._support.jit.cache import EXACT_CPU, PORTABLE_CPUS, cache_folders
from streamhash._support.progress import progress_bar
from streamhash._support.signals import if_terminated
from streamhash._support.threads import parallel_map
from streamhash.cli.console import report, show_progress
from streamhash.cli.exercises import EXERCISES
from streamhash.errors import SetupError, UsageError


def run(args: Namespace) -> None:
    began = time.perf_counter()
    environment = os.environ | {EXACT_CPU: "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    if args.cpu:
        if one_of("--cpu", args.cpu, PORTABLE_CPUS) != "generic" and platform.machine() != "x86_64":
            raise UsageError(
                f"this machine is {platform.machine()}, so its portable level is generic"
            )
        environment |= {"NUMBA_CPU_NAME": args.cpu, "NUMBA_CPU_FEATURES": ""}

    processes = list[subprocess.Popen[str]]()

    def stop() -> None:
        for process in processes:
            process.terminate()

    def exercise(name: str) -> None:
        command = [sys.executable, "-Pm", "streamhash.cli.exercises", name]
        pipes: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        processes.append(process := subprocess.Popen(command, env=environment, text=True, **pipes))
        last_line = process.communicate()[1].strip().rpartition("\n")[2]
        if process.returncode:
            cause = last_line or f"it ended with status {process.returncode}"
            raise SetupError(f"cannot compile the kernels for {name}: {cause}")
        bar.update()

    with (
        if_terminated(stop),
        progress_bar(show_progress(), "compiling", len(EXERCISES), "job") as bar,
    ):
        parallel_map(exercise, EXERCISES, thread_count(args.threads))
    folder = next((each for each in cache_folders() if os.access(each, os.W_OK)), None)
    if not folder:
        raise SetupError(
            f"cannot write the cache in {cache_folders()[0]}; "
            "NUMBA_CACHE_DIR can name another folder"
        )
    seconds = time.perf_counter() - began
    report(
        args,
        {"folder": str(folder), "cpu": args.cpu, "seconds": seconds},
        f"the kernels for {args.cpu or 'this CPU'} are in {printable(str(folder))}, after "
        f"{seconds:.0f} s",
    )
