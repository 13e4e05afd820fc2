"""The examples and the tools' quick modes really run."""

import json
import re
import runpy
import sys

import numpy as np
import pytest

import streamhash as sh
from tests import reference
from tests.helpers import ROOT, as_text, read_sets, topical_sets
from tools import load_vs_hash
from tools.expand import expand
from tools.paper.__main__ import main as paper


@pytest.fixture
def example(monkeypatch, capsys):
    def example(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name))
        return capsys.readouterr().out

    return example


@pytest.fixture
def pair(write):
    return [
        write(as_text(*topical_sets(300, seed=seed)), name)
        for seed, name in enumerate(["train.svm", "test.svm"])
    ]


@pytest.mark.parametrize("name", ["demo.py", "sweep.py", "text_pipeline.py"])
@pytest.mark.slow
def test_examples_that_learn(name, example):
    assert float(re.search(r"accuracy ([\d.]+)%", example(name))[1]) > 85


def test_the_demo_on_a_given_file(example, pair):
    assert "300 rows" in example("demo.py", pair[0])


def test_the_duplicates_example(example):
    assert "groups: [[7, 3000, 3001], [42, 3002]]\nnearest to half of row 100: [ 100" in example(
        "duplicates.py"
    )


def test_the_expansion_script(write, tmp_path):
    sets = [list(range(1, 30)), [], [5, 9]]
    expand(write(as_text(sets)), target := tmp_path / "expanded.svm")
    hasher = sh.MinHasher(interactions="triples")
    assert read_sets(target) == [
        sorted(set(reference.expand(row, hasher, 1_010_017_424))) for row in sets
    ]


def test_load_versus_hash(pair, tmp_path, capsys):
    load_vs_hash.main(
        [
            str(pair[0]),
            "-k",
            "8",
            "20",
            "--json",
            f"{tmp_path}/t.json",
            "--plot",
            f"{tmp_path}/t.png",
        ]
    )
    runs = [
        run
        for run in json.loads((tmp_path / "t.json").read_text())["runs"]
        if run["device"] == "cpu"
    ]
    assert [run["scheme"] for run in runs[::2]] == ["fast", "universal", "permutation"]
    assert all(0 < run["hash"] < run["pipeline"] * 100 for run in runs)
    assert "| universal | cpu | 20 |" in capsys.readouterr().out
    assert (tmp_path / "t.png").stat().st_size > 5000


@pytest.mark.slow
def test_the_papers_figures_in_quick_mode(pair, tmp_path):
    paper([*map(str, pair), str(out := tmp_path / "out"), "--interactions", "pairs", "--quick"])
    assert len(list(out.glob("*.png"))) == 7
    for name in ("codes", "vw", "schemes", "folding"):
        assert (
            np.max(
                [record["accuracy"] for record in json.loads((out / f"{name}.json").read_text())]
            )
            > 55
        )
