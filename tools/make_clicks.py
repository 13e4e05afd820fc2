"""A synthetic click log in Criteo's form: a label, 13 counts and 26 hexadecimal categories.

    python -m tools.make_clicks FOLDER [ROWS] [SEED]

writes clicks.train.csv and clicks.test.csv (100,000 rows), and the same rows for Vowpal Wabbit as
clicks.train.vw and clicks.test.vw, with the counts in logarithmic bins as its users prepare them.
Categories have Criteo's cardinalities and heavy tails. The chance of a click depends on every
column, and on three pairs of columns that the seed picks. Needs numpy and pyarrow.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

CARDINALITIES = [
    1460, 583, 10**7, 2 * 10**6, 305, 24, 12517, 633, 3, 93145, 5683, 8 * 10**6, 3194,
    27, 14992, 5 * 10**6, 10, 5652, 2173, 4, 7 * 10**6, 18, 15, 286181, 105, 142572,
]  # fmt: skip
CHUNK, TEST_ROWS = 250_000, 100_000


def mixed(values, salt):
    h = (values.astype("u8") + np.uint64(salt << 40)) * np.uint64(0x9E3779B97F4A7C15)
    return (h ^ h >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)


def effect(values, salt):
    return (mixed(values, salt) >> np.uint64(40)) / 2**24 - 0.5


def chunk(rows, rng, seed):
    """One table for the CSV file, and the same rows as Vowpal Wabbit's lines."""
    logit = np.full(rows, -1.6)
    columns = {}
    words = []
    ranks = []
    for j in range(13):
        count = rng.lognormal(j % 5, 1 + j % 3 / 2, rows).astype("i8")
        missing = rng.random(rows) < j % 4 * 0.15
        logit += np.where(missing, 0.1, 0.25 * np.sin(np.log1p(count) + j + seed))
        columns[f"I{j + 1}"] = pa.array(count, mask=missing)
        bins = pa.array((3 * np.log1p(count)).astype("i8") + 100 * j, mask=missing)
        words.append(bins.cast(pa.string()))
    for j, size in enumerate(CARDINALITIES):
        ranks.append(np.exp(rng.random(rows) ** 1.5 * np.log(size)).astype("i8"))
        logit += 0.7 * effect(ranks[j], 100 * seed + j)
        digits = (mixed(ranks[j], j) >> np.uint64(8)).astype(">u4").tobytes().hex().encode()
        missing = rng.random(rows) < (0.3 if j % 7 == 6 else 0)
        columns[f"C{j + 1}"] = pa.array(np.frombuffer(digits, "S8"), mask=missing).cast(pa.string())
        words.append(columns[f"C{j + 1}"])
    small = [j for j, size in enumerate(CARDINALITIES) if 10 <= size < 700]
    for a, b in np.random.default_rng(seed).choice(small, (3, 2), replace=False):
        logit += 1.8 * effect(ranks[a] * 1000 + ranks[b], 100 * seed + 30 + int(a))
    clicked = rng.random(rows) < 1 / (1 + np.exp(-logit))
    start = pa.array(np.where(clicked, "1 |", "-1 |"))
    lines = pc.binary_join_element_wise(start, *words, " ", null_handling="skip")
    return pa.table({"label": clicked.astype("i1"), **columns}), pa.table({"line": lines})


def write(stem, rows, rng, seed):
    plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with Path(f"{stem}.csv").open("wb") as csv, Path(f"{stem}.vw").open("wb") as vw:
        for start in range(0, rows, CHUNK):
            table, lines = chunk(min(CHUNK, rows - start), rng, seed)
            if not start:
                csv.write(",".join(table.column_names).encode() + b"\n")
            pyarrow.csv.write_csv(table, csv, plain)
            pyarrow.csv.write_csv(lines, vw, plain)


def make_clicks(folder, rows=10_000_000, seed=0):
    folder.mkdir(parents=True, exist_ok=True)
    generator = np.random.default_rng(seed)
    write(folder / "clicks.test", min(TEST_ROWS, rows), generator, seed)
    write(folder / "clicks.train", rows, generator, seed)


if __name__ == "__main__":
    make_clicks(Path(sys.argv[1]), *map(int, sys.argv[2:]))
