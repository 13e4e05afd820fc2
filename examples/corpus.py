"""A seeded synthetic corpus, for the examples that are given no file."""

import sys
from pathlib import Path

import numpy as np


def documents(count, seed=0, length=1):
    """Yield (label, word ids): common words, and some that lean towards the document's class.

    A document has about 70 words for each unit of `length`.
    """
    rng = np.random.default_rng(seed)
    for label in rng.choice([-1, 1], count):
        common = (rng.random(80 * length) ** -5 % 100_000).astype(int)  # by Zipf's law
        leanings = np.where(rng.random(24 * length) < 0.5 + 0.2 / length**0.5, label, -label)
        telling = 200_000 + leanings * rng.integers(1, 150 * length, 24 * length)
        yield label, np.unique(np.concatenate([common, telling])).tolist()


def write_corpus(path, count, seed=0, length=1):
    with Path(path).open("w") as file:
        for label, words in documents(count, seed, length):
            file.write(f"{label} {':1 '.join(map(str, words))}:1\n")
    return path


def input_file(folder, count=5000):
    """The file named on the command line, or else a synthetic one."""
    return sys.argv[1] if len(sys.argv) > 1 else write_corpus(Path(folder, "synthetic.svm"), count)
