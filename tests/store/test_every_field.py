"""Whichever field of a model or a store is damaged, the result is sound or a clear error."""

import json
import random
import shutil
import warnings

import numpy as np
import pytest

import streamhash as sh
from streamhash.store import format as store_format

WRONG = [None, True, -1, 0, 0.5, 3, 2**70, float("nan"), "x", [], [[1]], ["x"], [3, 1], {"x": 1}]

pytestmark = pytest.mark.filterwarnings("ignore:.*gives the label away")


@pytest.fixture
def table(write):
    draw = random.Random(0)
    lines = ["id,size,colour,when,tags,label"]
    for row in range(300):
        size, colour = draw.randrange(200), draw.choice("rgb")
        cells = [f"r{row}", size, colour, f"2024-0{draw.randrange(1, 9)}-11", draw.choice("abc")]
        lines.append(",".join(map(str, [*cells, "yes" if size > 90 else "no"])))
    return write("\n".join(lines) + "\n", "table.csv")


def damaged_copies(node, draw):
    """Yield copies of some JSON, in each of which one field is absent or has a wrong value."""
    if isinstance(node, dict):
        for key in node:
            yield {name: each for name, each in node.items() if name != key}
            for value in [*draw.sample(WRONG, 5), *damaged_copies(node[key], draw)]:
                yield node | {key: value}
    elif isinstance(node, list):
        for place in range(len(node)) if len(node) < 7 else [0]:
            for value in [*draw.sample(WRONG, 3), *damaged_copies(node[place], draw)]:
                yield [*node[:place], value, *node[place + 1 :]]


def refusals(uses):
    """Count the uses that end in one of our errors. Any other exception fails the test."""
    count = 0
    for use in uses:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sh.StreamHashWarning)
            try:
                use()
            except sh.StreamHashError:
                count += 1
    return count


def test_every_field_of_a_model(table, tmp_path):
    path = tmp_path / "model.npz"
    options = {"crosses": [("size", "when.month")], "columns": {"tags": "list"}}
    sh.train(table, id="id", solver="online", scale="idf", **options).save(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    meta = json.loads(str(arrays["meta"]))
    meta["choice"]["trials"] = meta["choice"]["trials"][:1]
    row = {"size": 5, "colour": "r", "when": "2024-01-11", "tags": "a"}

    def use(changed):
        np.savez(path, **{name: each for name, each in changed.items() if each is not None})
        model = sh.load_model(path)
        assert np.isfinite(model.decision_function(rows=[row] * 60)).all()

    edits = [
        {"meta": np.array(json.dumps(each))} for each in damaged_copies(meta, random.Random(1))
    ]
    assert refusals(lambda edit=edit: use(arrays | edit) for edit in edits) > len(edits) / 2
    for name, array in arrays.items():
        if name != "meta":
            wrong = [array[None], array[..., None], array[..., :-1], array.ravel()[0]]
            wrong += [np.concatenate([array, array]), np.full(array.shape, b"x")]
            uses = [lambda edit={name: each}: use(arrays | edit) for each in wrong]
            assert refusals(uses) == len(uses), name


def test_every_field_of_a_store(table, tmp_path):
    store = tmp_path / "store.zarr"
    sh.hash_files(table, store, sh.MinHasher(scheme="sparse"), id="id")
    expected = sh.open_dataset(shutil.copytree(store, tmp_path / "sound.zarr"))
    document = json.loads((store / store_format.METADATA).read_text())

    def use(attributes):
        (store / store_format.METADATA).write_text(
            json.dumps(document | {"attributes": attributes})
        )
        data = sh.open_dataset(store)
        assert np.array_equal(data[:20].codes(), expected[:20].codes())
        assert data.ids is None or list(data.ids) == list(expected.ids)
        assert len(data.labels) == 300

    copies = list(damaged_copies(document["attributes"], random.Random(2)))
    assert refusals(lambda each=each: use(each) for each in copies) > len(copies) / 2
