"""Each baseline's estimator and variance formula, checked by simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import streamhash as sh
from streamhash.hashing.baselines import VW, CountMin, RandomProjection

SKETCHES = [
    VW(16),
    VW(16, s=3),
    CountMin(16),
    RandomProjection(16),
    RandomProjection(16, s=1),
    RandomProjection(16, s=30),
]


@pytest.mark.parametrize("sketch", SKETCHES, ids=repr)
def test_mean_and_variance(sketch):
    rng, trials = np.random.default_rng(0), 40_000
    u1 = rng.uniform(0, 2, 12)
    u2 = u1 * rng.uniform(0, 1, 12)
    # Each trial moves the vectors to other ids, which draws the random entries anew.
    first, second = (
        sketch.transform(sparse.kron(sparse.eye(trials), u[None, :], "csr")) for u in (u1, u2)
    )
    estimates, variance = sketch.estimate(first, second), sketch.variance(u1, u2)
    bias = sketch.bias(u1, u2) if isinstance(sketch, CountMin) else 0
    assert estimates.mean() == pytest.approx(u1 @ u2 + bias, abs=4 * np.sqrt(variance / trials))
    assert estimates.var() == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize("sketch", SKETCHES, ids=repr)
def test_batches_matrices_and_sets_agree(sketch, write):
    def dense(rows, sketch=sketch):
        result = sketch.transform(rows)
        return result.toarray() if sparse.issparse(result) else result

    path = write("1 1:0.5 3:-2 0:7\n1\n1 2:4\n")
    (valued,), (plain,) = sh.read_libsvm(path, values=True), sh.read_libsvm(path)
    assert np.allclose(
        dense(valued), dense(sparse.csr_matrix([[7, 0.5, 0, -2], [0, 0, 0, 0], [0, 0, 4, 0]]))
    )
    assert np.allclose(dense(plain), dense([[0, 1, 3], [], [2]]))
    assert valued.values.tolist() == [7, 0.5, -2, 4]
    assert not np.allclose(dense([range(99)]), dense([range(99)], replace(sketch, seed=1)))


def test_s_below_one_is_refused():
    with pytest.raises(sh.StreamHashError, match="at least 1"):
        VW(8, s=0.5)
