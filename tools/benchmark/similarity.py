"""Near-duplicates beside datasketch's MinHashLSH, and the scan for neighbours."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tools.benchmark.harness import THREADS, Bench, Result, clock
from tools.benchmark.inputs import blended_rows

THRESHOLD, CLEARLY = 0.8, 0.85


def planted(bench: Bench, rows: int) -> Path:
    """A matrix, and its store, whose last tenth is copies of its first with up to 15% dropped."""
    import streamhash as sh

    if not (saved := bench.work / f"planted-{rows}.npz").exists():
        matrix = sparse.vstack([part for part, _ in blended_rows(bench, rows * 9 // 10)], "csr")
        rows = matrix.shape[0] * 10 // 9
        copies = matrix[: rows // 10]
        rng = np.random.default_rng(0)
        copies.data *= rng.random(copies.nnz) > np.repeat(
            rng.uniform(0, 0.15, rows // 10), np.diff(copies.indptr)
        )
        copies.eliminate_zeros()
        matrix = sparse.vstack([matrix, copies], "csr")
        sh.hash_batches(matrix, saved.with_suffix(".zarr"), mode="overwrite")
        sparse.save_npz(saved, matrix, compressed=False)
    return saved


def recall(saved: Path, pairs: Any) -> Result:
    sizes = np.diff(sparse.load_npz(saved).indptr)
    rows, tenth = len(sizes), len(sizes) // 10
    groups = connected_components(
        sparse.coo_matrix((np.ones(len(pairs)), np.transpose(pairs)), (rows, rows))
    )[1]
    clear = (sizes[-tenth:] >= CLEARLY * sizes[:tenth]) & (sizes[:tenth] > 0)
    return {"recall": 100 * float((groups[:tenth] == groups[-tenth:])[clear].mean())}


def ours(saved: Path) -> Result:
    import streamhash as sh

    data = sh.open_dataset(saved.with_suffix(".zarr"))
    sh.duplicates(data[:10])
    with clock() as result:
        found = sh.duplicates(data, THRESHOLD, threads=THREADS)
    return result | recall(saved, found.pairs)


def datasketch_lsh(saved: Path) -> Result:
    """From ready sketches, as we start from a store, with few bands but the same recall."""
    from datasketch import MinHash, MinHashLSH

    matrix = sparse.load_npz(saved)
    sketches = MinHash.bulk(
        (row.tolist() for row in np.split(matrix.indices, matrix.indptr[1:-1])),
        num_perm=500,
        hashfunc=int,
    )
    with clock() as result:
        index = MinHashLSH(num_perm=500, params=(12, 5))
        pairs = []
        for row, sketch in enumerate(sketches):
            pairs += [
                (other, row)
                for other in index.query(sketch)
                if sketch.jaccard(sketches[other]) >= THRESHOLD
            ]
            index.insert(row, sketch, check_duplication=False)
    return result | recall(saved, pairs)


def scan(saved: Path) -> Result:
    import streamhash as sh

    data = sh.open_dataset(saved.with_suffix(".zarr"))
    sh.neighbors(data[:10], data[:1])
    with clock() as result:
        sh.neighbors(data, data[:100], threads=THREADS)
    return result


def similarity(bench: Bench) -> None:
    """Duplicates in 100,000 and in a million rows, and 100 queries of the million."""
    small, large = planted(bench, 100_000), planted(bench, 1_000_000)
    contenders = {
        "duplicates, 100,000 rows": partial(ours, small),
        "MinHashLSH, 100,000 rows": partial(datasketch_lsh, small),
        "duplicates, 1,000,000 rows": partial(ours, large),
        "100 neighbour queries, 1,000,000 rows": partial(scan, large),
    }
    found, theirs, _, _ = bench.compare("similarity", contenders).values()
    bench.target("duplicates, times MinHashLSH", theirs["seconds"] / found["seconds"], 10)
    bench.target(
        "duplicates, points of recall above MinHashLSH", found["recall"] - theirs["recall"], -0.1
    )
