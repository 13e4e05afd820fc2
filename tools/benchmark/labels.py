"""Many labels: bibtex, cooking and two seeded sets, beside fastText and napkinXC."""

from pathlib import Path

import numpy as np

from tools.benchmark.harness import Bench
from tools.benchmark.inputs import split_files, unpacked
from tools.benchmark.processes import columns_of, ours, peer

_WORDS, _OWN_WORDS, _TEST_ROWS = 50_000, 20, 30_000


def seeded(bench: Bench, labels: int, rows: int) -> list[Path]:
    """A row has one to three labels, six of each one's own words, and 30 words of noise."""
    paths = [bench.work / f"labels-{labels}-{rows}-{part}.svm" for part in ("train", "test")]
    rng = np.random.default_rng(0)
    own = rng.integers(_WORDS, size=(labels, _OWN_WORDS))
    for path, count in zip(paths, map(bench.size, (rows, _TEST_ROWS)), strict=True):
        with path.open("w") as file:
            for _ in range(count):
                chosen = np.unique((labels * rng.random(rng.integers(1, 4)) ** 2).astype(int))
                telling = own[chosen[:, None], rng.integers(_OWN_WORDS, size=(len(chosen), 6))]
                words = np.unique(np.append(telling, _WORDS ** rng.random(30)).astype(int)) + 1
                print(",".join(map(str, chosen)), *(f"{word}:1" for word in words), file=file)
    return paths


def _for_fasttext(path: Path) -> Path:
    with path.open() as lines, (target := path.with_suffix(".txt")).open("w") as file:
        for line in lines:
            labels, *pairs = line.split()
            print(
                *(f"__label__{each}" for each in labels.split(",")),
                *(each.partition(":")[0] for each in pairs),
                file=file,
            )
    return target


def labels(bench: Bench) -> None:
    """Precision at 1 from the file. fastText has its hierarchical softmax and 25 epochs."""
    texts = unpacked(bench, "text", "cooking", "txt")
    contenders = {
        "streamhash": ours(*texts, "precision_at_1"),
        "fastText": peer("FastText", *texts, loss="hs", epoch=25, lr=0.5, wordNgrams=2),
    }
    found = bench.compare("cooking", contenders)["streamhash"]
    bench.target("cooking: precision at 1", found["score"], 0.695)
    sets = {"bibtex": (split_files(bench, "bibtex"), 0.635)}
    sets |= {
        f"{count:,} labels": (seeded(bench, count, 100_000), 0.992) for count in (1000, 10_000)
    }
    for name, (texts, least) in bench.cases(sets.items()):
        contenders = {
            "streamhash": ours(*texts, "precision_at_1"),
            "fastText": peer("FastText", *map(_for_fasttext, texts), loss="hs", epoch=25, lr=0.5),
            "napkinXC": peer("Napkin", *texts, columns=columns_of(*texts)),
        }
        found = bench.compare(name, contenders)["streamhash"]
        bench.target(f"{name}: precision at 1", found["score"], least)
        bench.target(f"{name}: peak MB", found["peak_mb"], most=2000)
        if name == "bibtex":
            bench.target("bibtex: model MB", found["model_mb"], most=5)
