import json

import pytest

from streamhash.cli import main
from tests.helpers import as_text, topical_sets


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a command in a folder with `train.svm`, and return its output and its errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.svm").write_bytes(as_text(*topical_sets(600)))

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as exit_:
            found = exit_.code
        captured = capfd.readouterr()
        assert found == status, captured.err
        return json.loads(captured.out) if "--json" in line else captured

    return run


@pytest.fixture
def trained(run):
    run("hash train.svm -o s")
    run("train s -o m.npz")
