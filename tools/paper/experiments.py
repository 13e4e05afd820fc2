"""Each experiment yields one record for each model that it trains."""

import itertools
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from liblinear import liblinear
from scipy import sparse

import streamhash as sh
from streamhash.hashing.baselines import VW
from tools.common import expanded_batches

Record = dict[str, Any]
LOSSES = {"hinge": 3, "logistic": 7}  # the paper's two, and LIBLINEAR's dual solver of each


@dataclass(frozen=True)
class Grid:
    ks: tuple[int, ...] = (30, 50, 100, 200, 300, 500)
    bs: tuple[int, ...] = (1, 2, 4, 8, 12, 16)
    costs: tuple[float, ...] = (0.001, 0.01, 0.1, 1, 10, 100)
    vw_bits: tuple[int, ...] = tuple(range(5, 15))
    vw_costs: tuple[float, ...] = (1, 10)
    fold_bits: tuple[int, ...] = (10, 12, 14, 16, 18, 20, 22)
    seeds: int = 10


QUICK = Grid((8, 30), (2, 16), (0.1, 1), (4, 6), (1,), (8, 10), 2)


@dataclass(frozen=True)
class Setup:
    train: Path
    test: Path
    interactions: str | None
    grid: Grid
    scratch: Path

    def hashed(self, hasher: sh.MinHasher) -> list[sh.Dataset]:
        paths = {"train": self.train, "test": self.test}
        return [
            sh.hash_files(path, self.scratch / name, hasher, mode="overwrite")
            for name, path in paths.items()
        ]

    def hashed_in_full(self) -> list[sh.Dataset]:
        """One store serves every k and b."""
        return self.hashed(sh.MinHasher(max(self.grid.ks), 16, interactions=self.interactions))


def fit(train: sh.Dataset, test: sh.Dataset, loss: str, cost: float, **options: Any) -> Record:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sh.StreamHashWarning)  # the record says if it converged
        sh.train(train, loss, cost, max_passes=1, **options)  # keeps compiling off the clock
        began = time.perf_counter()
        model = sh.train(train, loss, cost, max_passes=300, **options)
    result = {
        "seconds": time.perf_counter() - began,
        "accuracy": 100 * model.score(test),
        "converged": model.converged,
    }
    return {"loss": loss, "C": cost, "k": train.k, "b": train.b, **result}


def codes(setup: Setup) -> Iterator[Record]:
    train, test = setup.hashed_in_full()
    grid = setup.grid
    for loss, k, b, cost in itertools.product(LOSSES, grid.ks, grid.bs, grid.costs):
        yield fit(train.select(k, b), test, loss, cost)


def sketched(path: Path, setup: Setup) -> tuple[Any, np.ndarray]:
    """Unit-norm rows, as the codes' expansion has, in the most bins."""
    sketch = VW(2 ** max(setup.grid.vw_bits))
    parts = []
    labels = []
    for batch in expanded_batches(path, setup.interactions):
        parts.append(
            sparse.diags(1 / np.sqrt(np.maximum(np.diff(batch.indptr), 1)))
            @ sketch.transform(batch)
        )
        labels.append(batch.labels)
    return sparse.vstack(parts, "csr"), np.concatenate(labels)


def folded(matrix: Any, bins: int) -> Any:
    """VW takes a bin from the top bits of a hash, so adding up neighbours gives fewer bins."""
    columns = np.arange(matrix.shape[1])
    return matrix @ sparse.csr_matrix(
        (np.ones(len(columns)), (columns, columns * bins // len(columns)))
    )


def vw(setup: Setup) -> Iterator[Record]:
    train, train_labels = sketched(setup.train, setup)
    test, test_labels = sketched(setup.test, setup)
    classes, positions = np.unique(train_labels, return_inverse=True)
    for bins in (2**bits for bits in reversed(setup.grid.vw_bits)):
        train, test = folded(train, bins), folded(test, bins)
        problem = liblinear.problem(positions.astype(float), train, 1)
        # 32 bits a value, stored densely or with 16-bit indices, whichever is smaller.
        size = float(np.minimum(4 * bins, 6 * np.diff(train.indptr)).mean())
        for (loss, solver), cost in itertools.product(LOSSES.items(), setup.grid.vw_costs):
            began = time.perf_counter()
            model = liblinear.toPyModel(
                liblinear.liblinear.train(problem, liblinear.parameter(f"-q -s {solver} -c {cost}"))
            )
            seconds = time.perf_counter() - began
            scores = [
                test @ np.array(w) + bias for w, bias in map(model.get_decfun, range(len(classes)))
            ]
            predicted = classes[np.array(model.get_labels())[np.argmax(scores, axis=0)]]
            accuracy = 100 * float(np.mean(predicted == test_labels))
            yield {
                "loss": loss,
                "C": cost,
                "k": bins,
                "bytes": size,
                "seconds": seconds,
                "accuracy": accuracy,
            }


def liblinear_on_codes(setup: Setup) -> Iterator[Record]:
    """For training times that compare with VW's, which LIBLINEAR trains."""
    train, test = setup.hashed_in_full()
    for loss, k in itertools.product(LOSSES, setup.grid.ks):
        yield fit(train.select(k, 8), test, loss, 1, solver="liblinear")


def schemes(setup: Setup) -> Iterator[Record]:
    """Without interactions, since their permutations could not be stored."""
    grid = setup.grid
    dimension = 1 + max(
        int(batch.ids.max(initial=0)) for batch in sh.read_libsvm([setup.train, setup.test])
    )
    for scheme, seed in itertools.product(["permutation", "universal", "fast"], range(grid.seeds)):
        try:
            hasher = sh.MinHasher(max(grid.ks), 8, seed, scheme, dimension)
        except sh.StreamHashError:  # the dimension is too large for this scheme
            continue
        train, test = setup.hashed(hasher)
        for loss, k, b in itertools.product(LOSSES, grid.ks, (2, 8)):
            yield {"scheme": scheme, "seed": seed, **fit(train.select(k, b), test, loss, 1)}


def folding(setup: Setup) -> Iterator[Record]:
    train, test = setup.hashed_in_full()
    for solver, bits in itertools.product(["liblinear", "packed"], [*setup.grid.fold_bits, None]):
        record = fit(train, test, "hinge", 1, solver=solver, vw_bins=bits and 2**bits)
        yield {"solver": solver, "columns": 2**bits if bits else train.k << 16, **record}


EXPERIMENTS = {
    function.__name__: function for function in (codes, vw, liblinear_on_codes, schemes, folding)
}
