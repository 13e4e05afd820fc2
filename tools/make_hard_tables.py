"""Write a synthetic table that is hard because of its size, as train.csv and test.csv."""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

_TEST_ROWS = 5000


def _names(prefix, numbers):
    return np.char.add(prefix, numbers.astype(str))


def ids(size, rng):
    """SIZE rows, with a user for every four. Each user leans towards one label."""
    rows, users = size + _TEST_ROWS, size // 4
    user, amount = rng.integers(users, size=rows), rng.normal(size=rows).round(2)
    leanings = rng.normal(size=users)
    return {
        "user": _names("u", user),
        "amount": amount,
        "page": _names("p", rng.integers(9, size=rows)),
        "label": 1 * (leanings[user] + amount > 0),
    }


def classes(size, rng):
    """50,000 rows of SIZE classes, which show in six numbers and two categories."""
    label = rng.integers(size, size=50_000 + _TEST_ROWS)
    table = {}
    for number in range(6):
        centres = rng.normal(size=size)
        table[f"x{number}"] = (centres[label] + rng.normal(size=len(label)) / 10).round(3)
    names = {"g": label % 37, "h": label // 7, "label": label}
    return table | {name: _names(name[0], values) for name, values in names.items()}


def wide(size, rng):
    """3,000 rows of SIZE numbers and categories, of which two bear on the label."""
    values = rng.normal(size=(size, 3000 + _TEST_ROWS)).round(2)
    table = {
        f"c{number}": column if number % 2 else _names("v", (3 * abs(column)).astype(int))
        for number, column in enumerate(values)
    }
    noise = rng.normal(size=values.shape[1]) / 2
    return table | {"label": 1 * (values[1] + values[3] + noise > 0)}


KINDS = {kind.__name__: kind for kind in (ids, classes, wide)}


def make_hard_table(kind: str, size: int, folder: Path) -> None:
    table = pa.table(KINDS[kind](size, np.random.default_rng(0)))
    folder.mkdir(parents=True, exist_ok=True)
    for part, rows in (("train", table[:-_TEST_ROWS]), ("test", table[-_TEST_ROWS:])):
        options = pyarrow.csv.WriteOptions(quoting_style="none")
        pyarrow.csv.write_csv(rows, folder / f"{part}.csv", options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name}: {kind.__doc__}" for name, kind in KINDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("size", type=int)
    parser.add_argument("folder", type=Path)
    make_hard_table(**vars(parser.parse_args()))
