"""Compiling the online solver in a second process, while the first compiles what hashes the files.

numba compiles on one thread. The two share the result through its cache.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from streamhash._support.jit import Compilations
from streamhash._support.signals import if_terminated
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.learn.train import train
from streamhash.rows import Targets
from streamhash.store.dataset import Dataset
from streamhash.store.view import memory_view


def compile_solver() -> None:
    """Train and score a tiny model, which puts the online solver's kernels in the cache."""
    entries = Entries(np.arange(3), np.array([1 << 8, 2 << 8], np.uint32))
    hasher = MinHasher(4, scheme="sparse")
    view = memory_view(hasher, entries, np.ones(2, np.int64), Targets(np.arange(2.0)))
    model = train(Dataset(view), solver="online", max_passes=2, threads=1)
    model.decision_function(Dataset(view))


@contextmanager
def precompiling(compilations: Compilations) -> Iterator[None]:
    """Start the second process when a kernel is first missing from the cache.

    Whatever that process fails to compile, this one compiles when it needs it.
    """
    processes = []

    def start() -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command, nowhere = [sys.executable, "-Pm", __name__], subprocess.DEVNULL
        with suppress(OSError):
            processes.append(
                subprocess.Popen(
                    command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment
                )
            )

    def stop() -> None:
        for process in processes:
            process.kill()
            process.wait()

    compilations.at_first.append(start)
    try:
        with if_terminated(stop):
            yield
    finally:
        stop()


if __name__ == "__main__":
    with Compilations().listening():
        compile_solver()
