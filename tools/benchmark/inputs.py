"""The benchmarks' inputs, derived once from the corpora and kept in the work folder."""

import bz2
import gzip
import lzma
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
RCV1 = "rcv1/train.svm.xz"
_SHARDS = 16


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


def lines_of(path: Path) -> list[bytes]:
    with {".xz": lzma.open, ".bz2": bz2.open}.get(path.suffix, open)(path, "rb") as file:
        return file.readlines()


def _split(bench: Bench, name: str) -> tuple[list[bytes], list[bytes]]:
    public = bench.data / "public"
    if name in CORPORA:
        lines = lines_of(bench.corpus / f"{name}.svm")
        return lines[: -len(lines) // 5], lines[-len(lines) // 5 :]
    if name == "rcv1":
        return lines_of(bench.data / RCV1), lines_of(bench.data / "rcv1" / "test.svm.xz")
    if name.startswith("a9a"):
        return lines_of(public / "a9a") * (60 if "60" in name else 1), lines_of(public / "a9a.test")
    if found := sorted(bench.data.glob(f"*/{name}.t*.svm.xz"), reverse=True):
        return lines_of(found[0]), lines_of(found[1])
    lines = lines_of(next(public.glob(f"{name}.*"), public / name))
    lines = [lines[row] for row in np.random.default_rng(0).permutation(len(lines))]
    return lines[len(lines) // 5 :], lines[: len(lines) // 5]


def split_files(bench: Bench, name: str) -> list[Path]:
    """The training and the test rows as plain text. A set without a test file gives a fifth."""
    paths = [bench.work / f"{name.replace(' ', '')}-{part}.svm" for part in ("train", "test")]
    if not paths[1].exists():
        for path, lines in zip(paths, _split(bench, name), strict=True):
            with path.open("wb") as file:
                file.writelines(lines)
    return paths


def expanded_rcv1(bench: Bench) -> Path:
    if not (path := bench.work / "rcv1-expanded.svm").exists():
        expand(bench.data / RCV1, path)
    return path


def click_log(bench: Bench, rows: int = 10_000_000, seed: int = 0) -> Path:
    """The folder of a synthetic click log, as CSV and for Vowpal Wabbit."""
    from tools.make_clicks import make_clicks

    if not (folder := bench.work / f"clicks-{rows}-{seed}").exists():
        make_clicks(folder, bench.size(rows), seed)
    return folder


def sharded_clicks(folder: Path) -> dict[str, Path]:
    """The training rows of a click log in four forms: quoted, and as 16 shards."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    forms = {name: folder / name for name in ("Parquet", "Hive", "gzip")}
    forms["quoted"] = folder / "quoted.csv"
    if forms["quoted"].exists():
        return forms
    texts = {f"C{number}": pa.string() for number in range(1, 27)}
    options = csv.ConvertOptions(column_types=texts, strings_can_be_null=True)
    table = csv.read_csv(folder / "clicks.train.csv", convert_options=options)
    csv.write_csv(table, forms["quoted"])
    header, *lines = lines_of(folder / "clicks.train.csv")
    size = -(-len(table) // _SHARDS)
    for number in range(_SHARDS):
        rows = slice(number * size, (number + 1) * size)
        paths = [
            forms["Parquet"] / f"part-{number:02}.parquet",
            forms["Hive"] / f"shard={number:02}" / "part.parquet",
            forms["gzip"] / f"part-{number:02}.csv.gz",
        ]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        parquet.write_table(table[rows], paths[0])
        paths[1].hardlink_to(paths[0])
        paths[2].write_bytes(gzip.compress(b"".join([header, *lines[rows]]), 6))
    return forms


def hard_table(bench: Bench, kind: str, size: int) -> list[Path]:
    from tools.make_hard_tables import make_hard_table

    folder = bench.work / f"{kind}-{size}"
    if not (folder / "test.csv").exists():
        make_hard_table(kind, bench.size(size), folder)
    return [folder / "train.csv", folder / "test.csv"]


def unpacked(bench: Bench, folder: str, name: str, suffix: str = "csv") -> list[Path]:
    """The training and the test file of a public set, as every peer can read them."""
    paths = [bench.work / f"{name}.{part}.{suffix}" for part in ("train", "test")]
    for path in paths:
        path.write_bytes(lzma.decompress((bench.data / folder / f"{path.name}.xz").read_bytes()))
    return paths


def seeded_table(rows: int) -> tuple[Any, Any]:
    """20 columns, and two classes of 16 clusters each."""
    from sklearn.datasets import make_classification

    table, labels = make_classification(
        rows, 20, n_informative=12, n_clusters_per_class=16, random_state=0
    )
    return table.round(4), labels


def dump_table(table: Any, labels: Any, path: Path) -> None:
    from sklearn.datasets import dump_svmlight_file

    dump_svmlight_file(table, labels, str(path))


def blended_rows(
    bench: Bench, rows: int, seed: int = 0, by_label: bool = False
) -> Iterator[tuple[Any, Any]]:
    """Any number of rows, each a random half of the words of two reviews with one label."""
    with np.load(csr_arrays(bench, "words")) as arrays:
        words = sparse.csr_matrix(
            (np.ones(len(arrays["ids"]), np.int8), arrays["ids"].astype(np.int32), arrays["indptr"])
        )
        classes = np.stack([np.flatnonzero(arrays["labels"] == label) for label in (-1, 1)])
    rng, rows = np.random.default_rng(seed), bench.size(rows)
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
