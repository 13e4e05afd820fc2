"""Small tools that many tests share."""

import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import zarr

import streamhash as sh
from streamhash.jobs.pipeline import JobOptions, fill_store, job_options
from streamhash.jobs.scan.options import ScanOptions
from streamhash.learn.inputs import InputOptions
from streamhash.learn.policy import Policy
from streamhash.learn.selection.hasher import exact_hashing
from streamhash.learn.settings import checked_settings
from streamhash.learn.train import run_training
from streamhash.sources.finding import find_sources
from streamhash.store.backends.storage import open_storage
from streamhash.store.transaction import Transaction, begin
from tests.reference import Row

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"


def random_sets(rows, seed=0, size=30, dimension=5000):
    rng = np.random.default_rng(seed)
    return [
        sorted(set(rng.integers(1, dimension, rng.integers(1, 2 * size)).tolist()))
        for _ in range(rows)
    ]


def topical_sets(rows, classes=2, seed=0):
    """Sets that a linear model can mostly, but not perfectly, tell apart, and their classes."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=rows)
    shared, own = rng.integers(1, 400, (rows, 14)), rng.integers(60, size=(rows, 6))
    return np.hstack([shared, 1000 + 45 * labels[:, None] + own]).tolist(), labels


def click_log(rows, seed=0):
    """Ten categories of 5 to 20,000 values, which tell a little about 4% of positives."""
    rng, sizes = np.random.default_rng(seed), np.geomspace(5, 20_000, 10).astype(int)
    ids = rng.integers(sizes, size=(rows, 10)) + 20_000 * np.arange(10) + 1
    logits = rng.normal(0, 0.35, 200_001)[ids].sum(axis=1) - 3.7
    return ids.tolist(), (rng.random(rows) < 1 / (1 + np.exp(-logits))).astype(int)


def valued_rows(rows, seed=0):
    """Dicts from id to value, every ninth of them empty."""
    rng = np.random.default_rng(seed)
    sets = [ids if row % 9 != 8 else [] for row, ids in enumerate(random_sets(rows, seed))]
    return [dict(zip(ids, rng.normal(size=len(ids)).tolist(), strict=True)) for ids in sets]


def valued_text(rows):
    pairs = ("".join(f" {t}:{value}" for t, value in row.items()) for row in rows)
    return "".join(f"{(-1) ** row}{text}\n" for row, text in enumerate(pairs)).encode()


def as_text(sets, labels=None):
    labels = [(-1) ** row for row in range(len(sets))] if labels is None else labels
    lines = (
        f"{label}" + "".join(f" {t}:1" for t in ids) + "\n"
        for label, ids in zip(labels, sets, strict=True)
    )
    return "".join(lines).encode()


def rows_of(batches):
    rows = []
    for batch in batches:
        qids = [None] * len(batch) if batch.qids is None else batch.qids.tolist()
        for labels, qid, (start, stop) in zip(
            batch.label_sets, qids, pairwise(batch.indptr), strict=True
        ):
            rows.append(
                Row(labels, None if qid == -(2**63) else qid, batch.ids[start:stop].tolist())
            )
    return rows


def read_sets(path, **options):
    return [row.ids for row in rows_of(sh.read_libsvm(path, **options))]


def hash_in_blocks(inputs, output, hasher, block_bytes, mode="create", threads=2, device="cpu"):
    """`hash_files` with a block size, which is no public option."""
    options = JobOptions(ScanOptions(threads, block_bytes=block_bytes), device)
    with begin(open_storage(output), hasher, mode) as job:
        if isinstance(job, Transaction):
            fill_store(job, find_sources(inputs), options, lambda count: None)
    return sh.open_dataset(output)


def arrays(store, **options):
    """Every array of a store as plain zarr reads it, in a form that `==` compares."""
    group = zarr.open(str(store), mode="r", **options)
    return {name: (group[name].shape, group[name][:].tobytes()) for name in group.attrs["arrays"]}


def file_contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def python(*arguments, **options):
    """Run Python in a new process, from the project's root."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=600, **{"cwd": ROOT, **options})


def train_by(policy, data, job=None, **settings):
    """Do as `sh.train` does, with some other thresholds of choosing. `job` has reading options."""
    inputs = {name: settings.pop(name) for name in ("init", "store", "labels") if name in settings}
    settings |= exact_hashing(settings.pop("hasher", None))
    options = InputOptions(job_options(threads=settings.get("threads"), **job or {}), **inputs)
    return run_training(data, checked_settings(**settings, policy=Policy(**policy)), options)[0]
