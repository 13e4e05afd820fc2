import os
import pickle

import pytest

from tests.helpers import python

PROGRAM = """
import numpy as np
from streamhash import rows
found = rows.unsorted_rows(np.array([0, 2]), np.array([5, 3], np.uint64))
print(found, len(rows._mark_unsorted.stats.cache_hits))
"""


@pytest.mark.parametrize("content", [b"", b"cstreamhash.rows\nGone\n."], ids=["empty", "renamed"])
def test_an_unreadable_cache_is_a_miss_and_is_mended(content, tmp_path):
    def run():
        return python("-c", PROGRAM, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stdout

    assert run() == b"[ True] 0\n"
    (index,) = tmp_path.rglob("*.nbi")
    version = pickle.loads(index.read_bytes())
    index.write_bytes(content and pickle.dumps(version) + content)
    assert [run(), run()] == [b"[ True] 0\n", b"[ True] 1\n"]
