"""Learning very many labels."""

import numpy as np

import streamhash as sh
from streamhash.learn.solvers import shortlist
from tests.helpers import topical_sets


def test_shortlists_learn_as_well_as_all_the_rows(dataset, monkeypatch):
    sets, labels = topical_sets(7000, 300)
    data, test = dataset(sets, labels, scheme="sparse").split(0.2)
    options = {"solver": "online", "scale": "idf", "C": 10, "max_passes": 4}
    one, two = (sh.train(data, threads=count, **options) for count in (1, 2))
    assert np.array_equal(one.decision_function(test), two.decision_function(test))
    monkeypatch.setattr(shortlist, "LEAST_OUTPUTS", 1000)
    dense = sh.train(data, **options)
    assert not np.array_equal(one.decision_function(test), dense.decision_function(test))
    assert one.score(test) >= dense.score(test) - 0.01
