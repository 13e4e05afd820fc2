"""The weighted scheme: its speed beside other samplers, and its models beside other learners."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from tools.benchmark.harness import Bench, Result, clock, fresh
from tools.benchmark.inputs import dump_table, seeded_table, split_files
from tools.benchmark.processes import columns_of, ours, peer

_K = 500
_TABLES = {"pendigits": 0.974, "satimage": 0.903, "segment": 0.97, "letter": 0.963, "cadata": 0.791}
_MOST_SVC_ROWS = 30_000  # its time grows with the square


def _load(*paths: Path) -> list[Any]:
    from sklearn.datasets import load_svmlight_files

    return load_svmlight_files(paths, zero_based=True)


def _rows(source: Path | int) -> Any:
    """A file's first rows, or seeded ones of so many values."""
    if isinstance(source, Path):
        return _load(source)[0][:2000]
    shape = max(min(2_000_000 // source, 2000), 10), source
    return sparse.csr_matrix(np.random.default_rng(0).lognormal(size=shape))


def _timed(hash_rows: Any, rows: Any) -> Result:
    hash_rows(rows[:2])
    with clock() as result:
        hash_rows(rows)
    return result | {"us_per_row": 1e6 * result["seconds"] / rows.shape[0]}


def darts(source: Path | int, k: int = _K) -> Result:
    import streamhash as sh

    return _timed(sh.MinHasher(k, scheme="weighted").hash, _rows(source))


def datasketch(source: Path | int) -> Result:
    from datasketch import WeightedMinHashGenerator

    rows = _rows(source)[:500]
    return _timed(WeightedMinHashGenerator(rows.shape[1], _K).minhash_many, rows)


def icws(source: int) -> Result:
    """Ioffe's method at its best: compiled, with every column's draws ready in a table."""
    import numba

    rng, rows = np.random.default_rng(0), _rows(source)
    r, c = rng.gamma(2, size=(2, source, _K)).astype(np.float32)
    draws = r, 1 / r, np.log(c) - r, rng.random((source, _K), np.float32)

    @numba.njit(fastmath=True)
    def sample(
        indptr: Any, ids: Any, values: Any, r: Any, inverse: Any, base: Any, beta: Any
    ) -> Any:
        codes = np.empty((len(indptr) - 1, _K), np.float32)
        for row in range(len(codes)):
            least = np.full(_K, np.inf, np.float32)
            own = codes[row]
            for i in range(indptr[row], indptr[row + 1]):
                t, logarithm = ids[i], np.float32(math.log(values[i]))
                for j in range(_K):
                    level = np.floor(logarithm * inverse[t, j] + beta[t, j])
                    key = base[t, j] - r[t, j] * (level - beta[t, j])
                    own[j] = level + np.float32(256 * t) if key < least[j] else own[j]
                    least[j] = min(key, least[j])
        return codes

    return _timed(lambda rows: sample(rows.indptr, rows.indices, rows.data, *draws), rows)


def weighted(bench: Bench) -> None:
    """Hashing alone, on one thread."""
    path = split_files(bench, "rcv1")[0]
    contenders = {"streamhash": partial(darts, path), "datasketch": partial(datasketch, path)}
    found, theirs = bench.compare("rcv1 with values", contenders).values()
    bench.target("weighted: times datasketch", theirs["us_per_row"] / found["us_per_row"], 50)
    results = {}
    for size in bench.cases([10_000, 1000, 16]):
        results[f"{size} values"] = fresh(partial(darts, size))
        results[f"{size} values, ICWS"] = fresh(partial(icws, size))
    results["10000 values, k=2000"] = fresh(partial(darts, 10_000, 4 * _K))
    bench.show("rows of growing length", results)
    growth = results["10000 values, k=2000"]["us_per_row"] / results["10000 values"]["us_per_row"]
    bench.target("weighted: time for four times k on long rows", growth, most=2)


def _contest(bench: Bench, title: str, texts: list[Path], rows: int = 0) -> Result:
    metric = "r2" if title == "cadata" else "accuracy"
    columns = columns_of(*texts)
    learners = ["LinearSVC", *["RBF SVC"] * (rows <= _MOST_SVC_ROWS), "boosted trees"]
    contenders = {"streamhash": ours(*texts, metric)}
    contenders |= {
        each: peer("Dense", *texts, metric, learner=each, columns=columns) for each in learners
    }
    return bench.compare(title, contenders)["streamhash"]


def tables(bench: Bench) -> None:
    """Public tables, and a seeded one of 20 columns as its rows grow. For cadata, R²."""
    for name, least in bench.cases(_TABLES.items()):
        bench.target(
            f"{name}: accuracy", _contest(bench, name, split_files(bench, name))["score"], least
        )
    held_out = bench.size(20_000)
    table, labels = seeded_table(bench.size(1_000_000) + held_out)
    texts = [bench.work / f"table-{part}.svm" for part in ("train", "test")]
    dump_table(table[-held_out:], labels[-held_out:], texts[1])
    for rows in bench.cases(map(bench.size, (10_000, 100_000, 1_000_000))):
        dump_table(table[:rows], labels[:rows], texts[0])
        _contest(bench, f"a table of {rows:,} rows", texts, rows)
