"""Many labels: bibtex beside one-vs-rest LinearSVC, and a seeded set beside napkinXC."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tools.benchmark.harness import THREADS, Bench, Result, clock, fresh
from tools.benchmark.inputs import split_files

_WORDS, _OWN_WORDS, _TEST_ROWS = 50_000, 20, 30_000


def seeded(bench: Bench, labels: int, rows: int) -> list[Path]:
    """A row has one to three labels, six of each one's own words, and 30 words of noise."""
    paths = [bench.work / f"labels-{labels}-{rows}-{part}.svm" for part in ("train", "test")]
    rng = np.random.default_rng(0)
    own = rng.integers(_WORDS, size=(labels, _OWN_WORDS))
    for path, count in zip(paths, (rows, _TEST_ROWS), strict=True):
        with path.open("w") as file:
            for _ in range(count):
                chosen = np.unique((labels * rng.random(rng.integers(1, 4)) ** 2).astype(int))
                telling = own[chosen[:, None], rng.integers(_OWN_WORDS, size=(len(chosen), 6))]
                words = np.unique(np.append(telling, _WORDS ** rng.random(30)).astype(int)) + 1
                print(",".join(map(str, chosen)), *(f"{word}:1" for word in words), file=file)
    return paths


def ours(train: Path, test: Path, **settings: Any) -> Result:
    import streamhash as sh

    with tempfile.TemporaryDirectory() as folder:
        (head := Path(folder, "head.svm")).write_text(
            "".join(f"{i},{i + 1} {i}:1\n" for i in range(40))
        )
        sh.train(head).evaluate(head)
        with clock() as result:
            model = sh.train(train, threads=THREADS, **settings)
        with clock() as predicting:
            model.predict_top(test, 5)
        model.save(path := Path(folder, "model"))
        result |= {"top_5_s": predicting["seconds"], "model_mb": path.stat().st_size / 1e6}
    figures = model.evaluate(test)
    return result | {f"p@{n}": 100 * figures[f"precision_at_{n}"] for n in (1, 5)}


def _load(path: Path, columns: int) -> tuple[Any, list[list[int]]]:
    from sklearn.datasets import load_svmlight_file
    from sklearn.preprocessing import normalize

    rows, labels = load_svmlight_file(path, n_features=columns, multilabel=True, zero_based=True)
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return normalize(rows), [list(map(int, own)) for own in labels]


def _precisions(best: Any, truth: list[list[int]]) -> Result:
    pairs = list(zip(best, truth, strict=True))
    return {
        f"p@{n}": 100 * float(np.mean([len(set(top[:n]) & set(own)) / n for top, own in pairs]))
        for n in (1, 5)
    }


def one_vs_rest(train: Path, test: Path) -> Result:
    from sklearn.multiclass import OneVsRestClassifier
    from sklearn.preprocessing import MultiLabelBinarizer
    from sklearn.svm import LinearSVC

    binarizer = MultiLabelBinarizer()
    with clock() as result:
        rows, labels = _load(train, 2000)
        model = OneVsRestClassifier(LinearSVC()).fit(rows, binarizer.fit_transform(labels))
    rows, truth = _load(test, 2000)
    return result | _precisions(
        binarizer.classes_[np.argsort(-model.decision_function(rows))], truth
    )


def napkin(train: Path, test: Path) -> Result:
    """Its probabilistic label tree, as it comes."""
    from napkinxc.models import PLT

    with tempfile.TemporaryDirectory() as folder:
        model = PLT(folder, threads=THREADS)
        with clock() as result:
            model.fit(*_load(train, _WORDS + 2))
        with clock() as predicting:
            rows, truth = _load(test, _WORDS + 2)
            best = model.predict(rows, top_k=5)
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
    return (
        result
        | {"top_5_s": predicting["seconds"], "model_mb": size / 1e6}
        | _precisions(best, truth)
    )


def labels(bench: Bench) -> None:
    """From the file with no settings, and how the time grows."""
    texts = split_files(bench, "bibtex")
    found, theirs = bench.compare(
        "bibtex", {"streamhash": partial(ours, *texts), "LinearSVC": partial(one_vs_rest, *texts)}
    ).values()
    bench.target("bibtex: precision at 1", found["p@1"], 63)
    bench.target("bibtex: model MB", found["model_mb"], most=5)
    bench.target("bibtex: times LinearSVC", theirs["seconds"] / found["seconds"], 3)

    texts = seeded(bench, 10_000, 100_000)
    given = {"solver": "online", "scale": "idf", "C": 3, "max_passes": 1}
    results = bench.show(
        "10,000 labels, 100,000 rows",
        {
            "streamhash": fresh(partial(ours, *texts)),
            "napkinXC": fresh(partial(napkin, *texts)),
            "one pass": fresh(partial(ours, *texts, **given)),
            "one pass, half the labels and rows": fresh(
                partial(ours, *seeded(bench, 5000, 50_000), **given)
            ),
        },
    )
    found, _, whole, quarter = results.values()
    bench.target("10,000 labels: peak MB", found["peak_mb"], most=2000)
    bench.target(
        "time for four times labels x entries", whole["seconds"] / quarter["seconds"], most=4
    )
