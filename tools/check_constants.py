"""Check the constants of choosing against their neighbours, over all the data sets.

    python -m tools.check_constants DATA [CONSTANT ...]

Each training file is split again, so no test row has a say. For each other value of a constant, it
prints the change in each set's score. A constant should be changed only if the mean gain exceeds
that of another seed, which is printed first.
"""

import csv
import io
import random
import sys
import tempfile
import time
import warnings
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np

from streamhash.cli.arguments import parse_arguments
from streamhash.formats.reading import ReadingOptions
from streamhash.jobs.pipeline import job_options
from streamhash.learn.inputs import InputOptions
from streamhash.learn.policy import Policy
from streamhash.learn.settings import checked_settings
from streamhash.learn.train import run_training
from tools.benchmark.exports import EXPORTS
from tools.benchmark.inputs import lines_of
from tools.common import table

# The fields of the policy, and by their modules the constants of features.
OTHER_VALUES = {
    "features.planned.planning._TOKEN_VALUE": [0.35, 0.8],
    "features.planned.planning._FEW_ROWS": [0, 20_000],
    "features.planned.planning._ROUGH": [0.1, 1.0],
    "features.planned.terms._CROSS_BINS": [(4, 20), (8, 32)],
    "learn.selection.crosses._LEAST_SHARE": [0.005, 0.08],
    "cross_gain": [0.0005, 0.01],
    "cross_rounds": [2, 6],
    "hasher_gain": [0.0, 0.05],
    "held_out_rows": [2000, 20_000],
    "least_gain": [0.0, 0.005],
    "alike_trial_passes": [2],
    "learn.selection.columns._MOST_CORRELATION": [0.0, 1.0],
}
_METRICS = ("r2", "auc", "precision_at_1", "accuracy")


def _split(path: Path, folder: Path, has_header: bool) -> list[Path]:
    lines = lines_of(path)
    if ".csv" in path.suffixes:  # whose records may have several lines
        text = b"".join(lines).decode("latin-1")
        lines = []
        reader = csv.reader(rows := io.StringIO(text, newline="").readlines())
        start = 0
        for _ in reader:
            lines.append(
                "".join(rows[start : reader.line_num]).rstrip("\r\n").encode("latin-1") + b"\n"
            )
            start = reader.line_num
    draw = random.Random(0)
    parts = [folder / f"{part}.{path.stem}" for part in ("fit", "held")]
    is_held = [draw.random() < 0.2 for _ in lines]
    for part, side in zip(parts, (False, True), strict=True):
        own = (
            line
            for line, held in list(zip(lines, is_held, strict=True))[has_header:]
            if held == side
        )
        part.write_bytes(b"".join([*lines[:has_header], *own]))
    return parts


def _data_sets(data: Path, folder: Path) -> dict[str, tuple[list[Path], dict[str, object]]]:
    sets = {}
    for path in sorted([*data.glob("*/*.train.*.xz"), *data.glob("rcv1/train.svm.xz")]):
        name = path.name.partition(".train")[0].removesuffix("train.svm.xz") or path.parent.name
        flags = EXPORTS[name].flags.split() if name in EXPORTS else []
        given = vars(parse_arguments(["train", "file", *flags]))
        options = {key: given[key] for key in ReadingOptions.__annotations__}
        sets[name] = _split(path, folder, ".csv" in path.suffixes), options
    return sets


def _scores(
    sets: dict[str, tuple[list[Path], dict[str, object]]], seed: int = 0, **policy: object
) -> np.ndarray:
    """Return 100 times each set's main metric, and last the seconds for all."""
    began, scores = time.perf_counter(), []
    for (fit, held), options in sets.values():
        settings = checked_settings(seed=seed, policy=Policy(**policy))
        found = run_training(fit, settings, InputOptions(job_options(**options)))[0].evaluate(held)
        scores.append(100 * next(found[name] for name in _METRICS if name in found))
    return np.array([*scores, time.perf_counter() - began])


def main(words: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        sets = _data_sets(Path(words[0]), Path(folder))
        usual = _scores(sets)
        rows = [["as it is", usual[:-1].mean(), *usual]]

        def add(title: str, scores: np.ndarray) -> None:
            rows.append([title, *np.round([(scores - usual)[:-1].mean(), *(scores - usual)], 2)])

        add("another seed", _scores(sets, seed=1))
        for name, values in OTHER_VALUES.items():
            module, _, constant = name.rpartition(".")
            for value in values if constant in words[1:] or not words[1:] else ():
                if not module:
                    add(f"{name} = {value}", _scores(sets, **{name: value}))
                    continue
                with patch.object(import_module(f"streamhash.{module}"), constant, value):
                    add(f"{constant} = {value}", _scores(sets))
        print(table(["", "mean", *sets, "seconds"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
