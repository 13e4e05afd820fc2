import numpy as np
import pytest

import streamhash as sh
from streamhash.hashing.encoder import encode_rows
from streamhash.similarity.densify import BITS, densified


@pytest.mark.parametrize("size", [4, 100, 5000])
def test_slots_agree_as_often_as_the_sparse_estimate_says(size):
    hasher = sh.MinHasher(scheme="sparse")
    rows = [
        range(start + shift, start + shift + size)
        for start in range(0, 10**6, 10**4)
        for shift in (0, size // 4)
    ]
    sparse, full = hasher.hash(rows), densified(encode_rows(hasher, rows)[0], hasher.b)
    errors = sh.resemblance(full[::2], full[1::2], BITS) - hasher.resemblance(
        sparse[::2], sparse[1::2]
    )
    assert abs(np.mean(errors)) < 0.01
    assert np.std(errors) < 0.04
