"""Vowpal Wabbit and unhashed LIBLINEAR, as they come and tuned on a fifth of the training rows."""

import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from tools.benchmark.harness import Result, clock

_RATES, _PASSES = (0.125, 0.5, 2.0), (1, 3)
_COSTS = (0.1, 1.0, 10.0)
_TUNING_ROWS = 100_000


def _labels(path: Path) -> np.ndarray:
    with path.open("rb") as lines:
        return np.array([float(line.split(maxsplit=1)[0]) for line in lines])


def vw_text(path: Path) -> Path:
    """The rows in Vowpal Wabbit's shortest form."""
    if not (target := path.with_suffix(".vw")).exists():
        with path.open("rb") as lines, target.open("wb") as file:
            for line in lines:
                label, _, pairs = line.rstrip().partition(b" ")
                file.write(label + b" | " + (pairs + b" ").replace(b":1 ", b" ") + b"\n")
    return target


def vowpal_wabbit(train: Path, test: Path, rate: float = 0.5, passes: int = 1) -> Result:
    from vowpalwabbit import Workspace

    truth = _labels(test)
    classes = len(np.unique(truth))
    options = f"-b 24 --loss_function logistic -l {rate}" + (
        f" --oaa {classes}" if classes > 2 else ""
    )
    with tempfile.TemporaryDirectory() as folder:
        if passes > 1:
            options += f" --passes {passes} --holdout_off --cache_file {folder}/cache"
        with clock() as result:
            Workspace(f"-d {train} --quiet {options} -f {folder}/model").finish()
        Workspace(f"-d {test} --quiet -t -i {folder}/model -p {folder}/scores").finish()
        scores = np.loadtxt(f"{folder}/scores")
    right = (scores if classes > 2 else np.where(scores > 0, 1, -1)) == truth
    return result | {"accuracy": 100 * float(right.mean())}


def tuned_vowpal_wabbit(train: Path, test: Path) -> Result:
    """The seconds are those of the last run alone, once its settings are known."""
    with tempfile.TemporaryDirectory() as folder, train.open("rb") as lines:
        parts, rng = [Path(folder, name) for name in ("fit", "held")], np.random.default_rng(0)
        with parts[0].open("wb") as fit, parts[1].open("wb") as held:
            for line in itertools.islice(lines, _TUNING_ROWS):
                (held if rng.random() < 0.2 else fit).write(line)
        rate = max(_RATES, key=lambda rate: vowpal_wabbit(*parts, rate)["accuracy"])
        passes = max(_PASSES, key=lambda passes: vowpal_wabbit(*parts, rate, passes)["accuracy"])
    return vowpal_wabbit(train, test, rate, passes) | {"rate": rate, "passes": passes}


def matrices(*paths: Path) -> list[tuple[Any, np.ndarray]]:
    """By scikit-learn's reader, with rows of unit norm."""
    from sklearn.datasets import load_svmlight_files
    from sklearn.preprocessing import normalize

    loaded = load_svmlight_files(paths, zero_based=True)
    for matrix in loaded[::2]:
        matrix.indices, matrix.indptr = (
            array.astype(np.int32) for array in (matrix.indices, matrix.indptr)
        )
    return [(normalize(x, copy=False), y) for x, y in zip(loaded[::2], loaded[1::2], strict=True)]


def liblinear(train: Path, test: Path) -> Result:
    """At C=1 from the file, and then with C tuned. The reading of both files is shared out."""
    from sklearn.svm import LinearSVC

    def fit(rows: Any, labels: np.ndarray, cost: float) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return LinearSVC(C=cost, dual=rows.shape[0] < rows.shape[1] * 10, tol=0.1).fit(
                rows, labels
            )

    with clock() as reading:
        (rows, labels), (test_rows, truth) = matrices(train, test)
    with clock() as result:
        model = fit(rows, labels, 1.0)
    share = train.stat().st_size / (train.stat().st_size + test.stat().st_size)
    result["seconds"] += share * reading["seconds"]
    result["accuracy"] = 100 * float(model.score(test_rows, truth))

    order = np.random.default_rng(0).permutation(len(labels))[:_TUNING_ROWS]
    held, kept = order[::5], np.delete(order, slice(None, None, 5))
    fitting, judging = (sparse.csr_matrix(rows[kept]), labels[kept]), (rows[held], labels[held])
    cost = max(_COSTS, key=lambda cost: fit(*fitting, cost).score(*judging))
    return result | {
        "C": cost,
        "tuned": 100 * float(fit(rows, labels, cost).score(test_rows, truth)),
    }
