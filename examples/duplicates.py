"""Hash rows as they arrive, and then find near-duplicates and neighbours."""

import tempfile

from corpus import documents

import streamhash as sh

rows = [words for _, words in documents(3000)]
rows += [rows[7][:-2], [*rows[7], 999_999], rows[42]]

with tempfile.TemporaryDirectory() as folder:
    batches = ((rows[start : start + 500], None) for start in range(0, len(rows), 500))
    data = sh.hash_batches(batches, f"{folder}/data.zarr")

    print("groups:", [group.tolist() for group in sh.duplicates(data, threshold=0.8).groups])
    nearest = sh.neighbors(data, [rows[100][::2]], n=3)
    print("nearest to half of row 100:", nearest.rows[0], nearest.resemblances[0].round(2))
