"""Learning very many labels."""

import re

import numpy as np
import pytest

import streamhash as sh
from tests.helpers import topical_sets, train_by


def test_shortlists_learn_as_well_as_all_the_rows(dataset):
    sets, labels = topical_sets(7000, 300)
    data, test = dataset(sets, labels, scheme="sparse").split(0.2)
    options = {"solver": "online", "scale": "idf", "C": 10, "max_passes": 4}
    one, two = (sh.train(data, threads=count, **options) for count in (1, 2))
    assert np.array_equal(one.decision_function(test), two.decision_function(test))
    dense = train_by({"shortlisted_outputs": 1000}, data, **options)
    assert not np.array_equal(one.decision_function(test), dense.decision_function(test))
    assert one.score(test) >= dense.score(test) - 0.01


@pytest.mark.filterwarnings("ignore:check how the labels")
def test_real_labels_are_learned_as_well_as_from_all_the_rows(shared):
    train, test = (shared / "text" / f"cooking.{part}.txt.xz" for part in ("train", "test"))
    assert sh.train(train).evaluate(test)["precision_at_1"] >= 0.695


@pytest.mark.filterwarnings("ignore:to fit the memory")
def test_too_little_memory_for_very_many_classes_is_refused_with_the_amount(dataset):
    data = dataset(*topical_sets(9000, 1500), scheme="sparse")
    with pytest.raises(
        sh.StreamHashError, match=r"classes on 9,000 rows needs [\d.]+ MiB"
    ) as caught:
        sh.train(data, task="multiclass", memory="10M")
    enough = re.search(r"needs ([\d.]+) MiB", str(caught.value))[1]
    assert len(sh.train(data, task="multiclass", memory=f"{enough}M", C=1).classes) > 1024
