"""The benchmarks' inputs, derived once from the corpora and kept in the work folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import streamhash as sh
from streamhash.rows import offsets
from tools.benchmark.harness import Bench
from tools.expand import expand

CORPORA = ("words", "trigrams", "pairs")
TRAIN_ROWS = 20_000


def csr_arrays(bench: Bench, name: str) -> Path:
    if not (saved := bench.work / f"{name}.npz").exists():
        batches = list(sh.read_libsvm(bench.corpus / f"{name}.svm"))
        np.savez(
            saved,
            indptr=offsets(np.concatenate([np.diff(batch.indptr) for batch in batches])),
            ids=np.concatenate([batch.ids for batch in batches]),
            labels=np.concatenate([batch.labels for batch in batches]),
        )
    return saved


def split_files(bench: Bench, name: str, suffix: str) -> list[Path]:
    """The training and the test rows, as .svm or in Vowpal Wabbit's shortest form as .vw."""
    paths = [bench.work / f"{name}-{part}{suffix}" for part in ("train", "test")]
    if not paths[1].exists():
        with (
            (bench.corpus / f"{name}.svm").open("rb") as lines,
            paths[0].open("wb") as train,
            paths[1].open("wb") as test,
        ):
            for row, line in enumerate(lines):
                if suffix == ".vw":
                    line = line.replace(b" ", b" | ", 1).replace(b":1 ", b" ")
                (train if row < TRAIN_ROWS else test).write(line)
    return paths


def expanded_rcv1(bench: Bench) -> Path:
    if not (path := bench.work / "rcv1-expanded.svm").exists():
        expand(bench.rcv1, path)
    return path


def blended_rows(
    bench: Bench, rows: int, seed: int = 0, by_label: bool = False
) -> Iterator[tuple[Any, Any]]:
    """Any number of rows, each a random half of the words of two reviews with one label."""
    with np.load(csr_arrays(bench, "words")) as arrays:
        words = sparse.csr_matrix(
            (np.ones(len(arrays["ids"]), np.int8), arrays["ids"].astype(np.int32), arrays["indptr"])
        )
        classes = np.stack([np.flatnonzero(arrays["labels"] == label) for label in (-1, 1)])
    rng = np.random.default_rng(seed)
    wanted = np.sort(rng.integers(2, size=rows)) if by_label else rng.integers(2, size=rows)
    for labels in np.array_split(wanted, -(-rows // 50_000)):
        first, second = (
            words[classes[labels, rng.integers(classes.shape[1], size=len(labels))]]
            for _ in range(2)
        )
        blend = first + second
        blend.data *= rng.random(blend.nnz) < 0.5
        blend.eliminate_zeros()
        yield blend, labels


def blended_store(bench: Bench, rows: int, seed: int = 0, by_label: bool = False) -> Path:
    if not (path := bench.work / f"blend-{rows}-{seed}-{by_label}.zarr").exists():
        sh.hash_batches(blended_rows(bench, rows, seed, by_label), path)
    return path
