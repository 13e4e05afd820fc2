"""The examples and the tools' quick modes really run."""

import json
import re
import runpy
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
import pytest

import streamhash as sh
from tests import reference
from tests.helpers import ROOT, as_text, python, read_sets, topical_sets
from tools import load_vs_hash
from tools.expand import expand
from tools.paper.__main__ import main as paper


@pytest.fixture
def example(monkeypatch, capfd):
    def example(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capfd.readouterr().out

    return example


@pytest.fixture
def pair(write):
    return [
        write(as_text(*topical_sets(300, seed=seed)), name)
        for seed, name in enumerate(["train.svm", "test.svm"])
    ]


@pytest.mark.parametrize("name", ["sweep.py", "text_pipeline.py"])
@pytest.mark.slow
def test_examples_that_learn(name, example):
    assert float(re.search(r"accuracy ([\d.]+)%", example(name))[1]) > 85


def test_the_demo_hashes_a_file_and_then_explains_a_table(example):
    shown = example("demo.py")
    in_order = r"out to train.zarr.*\| fast \| cpu \| 500 \|.*the model is in codes.npz.*customers"
    assert re.search(in_order, shown, re.DOTALL)
    assert "--cross plan,region" in shown
    assert re.search(r"row 0 scores .*\n.* plan=\w+ & region=\w+\n", shown)


@pytest.fixture
def made_data(example, tmp_path):
    example("make_data.py", tmp_path)
    return tmp_path


def test_the_daily_job(example, made_data):
    live = made_data / "model.npz"
    days = [made_data / f"payments-day{day}.csv" for day in (1, 2)]
    sh.train(made_data / "payments.csv", label="fraud", precision=0.7).save(live)
    threshold = sh.load_model(live).threshold
    shown = example("daily_job.py", live, *days)
    assert re.search(r"precision 0\.[89].* 29,280 rows", shown, re.DOTALL)
    assert sh.load_model(live).threshold == threshold

    saved = live.read_bytes()
    days[0].write_text(days[0].read_text().replace(",t", ",T-").replace("T-e", "te"))
    with pytest.raises(SystemExit, match="3"):
        example("daily_job.py", live, *days)
    assert live.read_bytes() == saved


def answers_of_the_service(model, *bodies):
    with runpy.run_path(str(ROOT / "examples" / "service.py"))["make_server"](model, 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def post(body):
            with closing(HTTPConnection(*server.server_address)) as connection:
                connection.request("POST", "/", body)
                response = connection.getresponse()
                return response.status, json.load(response)

        answers = list(map(post, bodies))
        server.shutdown()
    return answers


def test_the_service_gives_whole_labels_and_refuses_a_misspelt_key(made_data):
    model = sh.train(made_data / "payments.csv", label="fraud", threshold=0.3)
    row = json.dumps({"time": "2024-05-01 10:00:00", "terminal": "t7", "amount": 20})
    (status, answer), refusal = answers_of_the_service(model, row, row.replace("amount", "amuont"))
    assert (status, type(answer["label"]), answer["threshold"]) == (200, int, 0.3)
    assert refusal[0] == 400
    assert "'amuont'" in refusal[1]["error"]


def test_the_service_with_texts(made_data):
    model = sh.train(made_data / "tickets.csv", label="topic")
    (status, answer), refusal = answers_of_the_service(model, '"my parcel is late"', "[1")
    assert (status, answer["label"], refusal[0]) == (200, "delivery", 400)
    assert 'body: "parcel"' in dict(answer["reasons"])


def test_the_demo_on_a_given_file(example, pair):
    assert "300 rows" in example("demo.py", pair[0])


def test_the_duplicates_example(example):
    assert "groups: [[7, 3000, 3001], [42, 3002]]\nnearest to half of row 100: [100 " in example(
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


def test_load_versus_hash_runs_by_its_path_and_asks_for_no_gpu(pair):
    done = python(ROOT / "tools" / "load_vs_hash.py", pair[0].name, "-k", 8, cwd=pair[0].parent)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"| fast | cpu | 8 |" in done.stdout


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
