"""What is timed. Each runs in a fresh process, and imports and warms up off the clock."""

import os
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tools.benchmark.harness import THREADS, Result, clock
from tools.common import bare_read

K = 500
_ROWS = 2000  # whose pairs give the error


def warm_up(hasher: Any = None) -> None:
    import streamhash as sh

    with tempfile.TemporaryDirectory() as folder:
        (tiny := Path(folder, "tiny.svm")).write_text("1 1:1\n-1 2:1\n")
        data = sh.hash_files(tiny, Path(folder, "store"), hasher)
        sh.train(data, solver="packed").score(data)


def read(path: Path) -> Result:
    return {"seconds": bare_read(path)}


def decompress(module: str, path: Path) -> Result:
    with import_module(module).open(path) as file, clock() as result:
        while file.read(1 << 20):
            pass
    return result


def job(inputs: Any, store: Path, threads: int = THREADS, **hasher: Any) -> Result:
    import streamhash as sh

    warm_up(sh.MinHasher(**hasher))
    with clock() as result:
        began = time.process_time()
        data = sh.hash_files(inputs, store, sh.MinHasher(**hasher), threads=threads)
        result["cpu_s"] = time.process_time() - began
    checksum = zlib.crc32(data.codes(0, 5000))
    return (
        result
        | {
            f"{stage}_s": seconds
            for stage, seconds in vars(data.timings).items()
            if stage != "wall"
        }
        | {"checksum": checksum}
    )


def prepared(
    prepare: Callable[[Path], object], contender: Callable[..., Result], path: Path, *arguments: Any
) -> Result:
    """Cache or evict the file just before the clock starts, and not before importing."""
    warm_up()
    prepare(path)
    return contender(path, *arguments)


def load_svmloader(path: Path) -> Result:
    import svmloader

    with clock() as result:
        svmloader.load_svmfile(str(path), dtype="f", zero_based=True)
    return result


def load_xgboost(path: Path) -> Result:
    import xgboost

    with warnings.catch_warnings(action="ignore"), clock() as result:
        xgboost.DMatrix(f"{path}?format=libsvm", nthread=THREADS)
    return result


def load_sklearn(path: Path) -> Result:
    from sklearn.datasets import load_svmlight_file

    with clock() as result:
        load_svmlight_file(path, dtype=np.float32, zero_based=True)
    return result


def _error(indptr: Any, ids: Any, estimates: Any) -> Result:
    """Against the exact resemblance of rows 0 and 1, 2 and 3, and so on."""
    rows = [ids[indptr[row] : indptr[row + 1]] for row in range(min(_ROWS, len(indptr) - 1))]
    exact = [
        len(np.intersect1d(a, b)) / len(np.union1d(a, b))
        for a, b in zip(rows[::2], rows[1::2], strict=True)
    ]
    return {"rms_error": float(np.sqrt(np.mean((estimates - exact) ** 2)))}


def _agreement(sketches: Any) -> Any:
    sketches = np.asarray(sketches[:_ROWS])
    return (sketches[::2] == sketches[1::2]).mean(axis=1)


def _arrays(saved: Path, rows: int | None = None) -> tuple[Any, Any]:
    with np.load(saved) as arrays:
        indptr = arrays["indptr"][: rows and rows + 1]
        return indptr, arrays["ids"][: indptr[-1]]


def hash_ours(saved: Path, rows: int | None = None, **hasher: Any) -> Result:
    import streamhash as sh
    from streamhash.hashing.encoder import CpuEncoder
    from streamhash.rows import NO_ROWS, Batch

    indptr, ids = _arrays(saved, rows)
    encoder = CpuEncoder(sh.MinHasher(K, **hasher))
    encoder.encode(NO_ROWS)
    with clock() as result:
        codes = encoder.encode(Batch(indptr, ids, None, NO_ROWS.targets))[0]
    return result | _error(indptr, ids, sh.resemblance(codes[:_ROWS:2], codes[1:_ROWS:2], 8))


def hash_rensa(saved: Path, threads: int) -> Result:
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    from rensa import RMinHash

    indptr, ids = _arrays(saved)
    indptr = indptr.astype(np.uint64)
    with clock() as result:
        sketches = RMinHash.digest_matrix_from_flat_token_hashes(ids, indptr, K, 0)
    return result | _error(indptr, ids, _agreement(sketches.to_rows()))


def hash_fastsketch(saved: Path, threads: int) -> Result:
    from FastSketchLSH import FastSimilaritySketch

    indptr, ids = _arrays(saved)
    indptr, ids, sketch = (
        indptr.astype(np.uint64),
        ids.astype(np.uint32),
        FastSimilaritySketch(512),
    )  # powers of 2 only
    with clock() as result:
        sketches = sketch.batch_csr(ids, indptr, num_threads=threads)
    return result | _error(indptr, ids, _agreement(sketches))


def hash_datasketch(saved: Path, rows: int | None = None, hashed: bool = True) -> Result:
    """With `hashed` it takes the ids as they are, which spares it SHA-1 of each."""
    from datasketch import MinHash

    indptr, ids = _arrays(saved, rows)
    sets = [
        row.tolist() if hashed else row.view("V8").tolist() for row in np.split(ids, indptr[1:-1])
    ]
    with clock() as result:
        sketches = MinHash.bulk(sets, num_perm=K, **({"hashfunc": int} if hashed else {}))
    return result | _error(indptr, ids, _agreement([sketch.hashvalues for sketch in sketches]))
