"""New rows beside the profile of a model's training rows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamhash as sh


def payments(rows, seed):
    """Each seed is a later month, and brings a few new cards."""
    draw = np.random.default_rng(seed)
    amounts = draw.lognormal(3, 0.6, rows).round(2)
    cards = np.where(draw.random(rows) < 0.05, draw.integers(0, 1 << 30, rows), 0)
    days = 30 * seed + np.sort(draw.random(rows)) * 30
    return pd.DataFrame(
        {
            "at": (pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")).floor("s"),
            "amount": amounts,
            "card": [f"c{each}" for each in cards + draw.integers(0, 500, rows)],
            "kind": draw.choice(["shop", "web", "phone"], rows, p=[0.7, 0.2, 0.1]),
            "label": (amounts * draw.lognormal(0, 0.5, rows) > 40).astype(int),
        }
    )


LATER = payments(5000, 1)
SOME = np.random.default_rng(0).random(5000)


@pytest.fixture(scope="module")
def model():
    return sh.train(payments(20_000, 0))


@pytest.mark.parametrize("rows", [10, 30, 200, 5000])
def test_later_rows_of_the_same_kind_are_no_drift(model, rows):
    assert [model.drift(payments(rows, seed)) for seed in range(1, 21)] == [[]] * 20


@pytest.mark.parametrize(
    ("column", "cells", "kind", "training", "now"),
    [
        ("amount", LATER["amount"] * 1.4, "shifted", 20, 28),
        ("amount", LATER["amount"].mask(SOME < 0.6), "empty", 0, 0.6),
        ("card", LATER["card"].mask(SOME < 0.4, "new" + LATER["card"]), "unseen", 0.05, 0.43),
        ("kind", LATER["kind"].mask(SOME < 0.5, "phone"), "shifted", 0.1, 0.55),
    ],
)
def test_a_change_is_given_with_its_figures(model, tmp_path, column, cells, kind, training, now):
    expected = {
        "column": column,
        "kind": kind,
        "training": pytest.approx(training, rel=0.25),
        "now": pytest.approx(now, rel=0.1),
    }
    changed = LATER.assign(**{column: cells})
    changed.to_csv(tmp_path / "a.csv", index=False)
    changed.to_parquet(tmp_path / "a.parquet")
    for rows in (changed, tmp_path / "a.csv", tmp_path / "a.parquet"):
        assert model.drift(rows) == [expected]


@pytest.mark.parametrize(("name", "kind"), [("nulls", "empty"), ("zone_lost", "spelling")])
def test_the_strict_commands_write_their_output_and_then_fail(cases, name, kind):
    drift = cases(f"train {name}.train.csv -o m --test {name}.test.csv --json")["drift"]
    assert [each["kind"] for each in drift] == [kind]
    found = cases(f"predict m {name}.test.csv -o p --strict --json", status=3)
    assert found["drift"] == drift
    assert len(Path("p").read_text().splitlines()) == found["rows"]
    assert drift[0]["column"] in found["warnings"][0]
    assert cases(f"filter m {name}.test.csv -o k.csv --strict --json", status=3)["drift"] == drift
    assert Path("k.csv").exists()
    assert cases(f"predict m {name}.train.csv -o p --strict --json")["drift"] == []


def test_a_model_without_a_profile_only_warns(model):
    released = replace(model, profile=None)
    with pytest.warns(sh.StreamHashWarning, match="'amount' are about 1e.02 times"):
        released.predict(LATER.assign(amount=LATER["amount"] * 100))
