"""Compiling the later stages of `train` in a second process, while the first compiles the readers.

numba compiles on one thread. The two share the result through its cache.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from streamhash._support.jit import Compilations
from streamhash._support.signals import if_terminated
from streamhash.formats.plan import Column, Plan
from streamhash.formats.reading import Reading
from streamhash.hashing.entries import Entries
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.queries import view_in_memory
from streamhash.learn.data.labels import Labels
from streamhash.learn.inputs import InputOptions
from streamhash.learn.model.tree_inputs import TreeInputs
from streamhash.learn.model.trees import Trees
from streamhash.learn.policy import Policy
from streamhash.learn.settings import checked_settings
from streamhash.learn.solvers.boosting import TreeLearner
from streamhash.learn.train import run_training, train
from streamhash.rows import Batch, RowArrays, Targets, sum_repeated_hashes
from streamhash.store.addresses import entry_addresses
from streamhash.store.dataset import Dataset
from streamhash.store.view import memory_view


def _learn_tiles(entries: Entries) -> None:
    reading = Reading(format="csv", categorical=("a",), plan=Plan((Column("a", "category"),)))
    hasher = MinHasher(4, scheme="direct")
    view = memory_view(hasher, entries, np.ones(2, np.int64), Targets(np.arange(2.0)))
    settings = checked_settings(solver="online", threads=1, policy=Policy(tiled_rows=1))
    run_training(Dataset(replace(view, reading=reading)), settings, InputOptions())
    view_in_memory(hasher, [[1]])


def _grow_trees(entries: Entries) -> None:
    levels = np.zeros((2, 1), np.uint8)
    labels = Labels(2, np.arange(2.0), np.ones(2), np.arange(2), None)
    learner = TreeLearner(levels, labels, np.ones(1), seed=0)
    learner.learn(1)
    first = np.zeros(1, np.uint32)
    inputs = TreeInputs(("a",), 8, first, first, levels[0])
    trees = Trees(inputs, learner.splits, learner.values, learner.outputs, np.ones(1))
    trees.scores(entry_addresses(entries), 8)


def _compile_later_stages() -> None:
    """Put kernels in the cache by using them, those that more jobs need first."""
    entries = Entries(np.arange(3), np.array([1 << 8, 2 << 8], np.uint32))
    hasher = MinHasher(4, scheme="sparse")
    data = Dataset(memory_view(hasher, entries, np.ones(2, np.int64), Targets(np.arange(2.0))))
    train(data, solver="online", max_passes=2, threads=1).decision_function(data)
    _learn_tiles(entries)
    _grow_trees(entries)
    train(data, solver="packed", threads=1)
    rows = sum_repeated_hashes(RowArrays(np.arange(3), np.arange(2, dtype=np.uint64), np.ones(2)))
    batch = Batch(*rows, Targets(np.arange(2.0)))
    for each in (hasher, MinHasher(4, scheme="weighted", scaling=((1, 0.5, 2.0),))):
        view_in_memory(each, batch)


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
        if start in compilations.at_first:  # or a later kernel would start it, with none to stop it
            compilations.at_first.remove(start)
        stop()


if __name__ == "__main__":
    with Compilations().listening():
        _compile_later_stages()
