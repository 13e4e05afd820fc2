"""A damaged store is an error that names the place, never wrong rows."""

import json

import pytest

import streamhash as sh
from streamhash.store.backends.storage import open_storage
from streamhash.store.inspection import verify
from tests.helpers import as_text, topical_sets


@pytest.fixture
def filled(write, store):
    sh.hash_files(write(as_text(*topical_sets(5000))), store)
    return store


def flip(path):
    content = bytearray(path.read_bytes())
    content[100] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "truncated: it has 0": lambda path: path.write_bytes(b""),
    "damaged": flip,
}


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("chunk", ["codes/c/3/0", "labels/c/0", "sizes/c/0"])
def test_a_bad_chunk_is_named(kind, chunk, filled):
    DAMAGE[kind](filled / chunk)
    readers = [
        sh.train,
        lambda data: sh.train(data.select(100, 4), memory="4M"),
        lambda data: list(data.batches(999)),
    ]
    for read in readers:
        with pytest.raises(sh.StreamHashError, match=f"chunk .*{chunk} is {kind}"):
            read(sh.open_dataset(filled))
    (problem,) = verify(open_storage(filled))["problems"]
    assert chunk in problem


def test_verify_lists_every_fault_and_checks_the_zarr_metadata(filled):
    assert verify(open_storage(filled))["ok"]
    flip(filled / "codes/c/0/0")
    flip(filled / "codes/c/5/0")
    (filled / "sizes/zarr.json").unlink()
    (filled / "labels/zarr.json").write_text(
        (filled / "labels/zarr.json").read_text().replace("5000", "4999")
    )
    assert len(verify(open_storage(filled))["problems"]) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 7}, "format version 7, newer .* upgrade"),
        ({"format_version": "1"}, "damaged"),
        ({"rows": 4000}, "damaged"),
        ({"hasher": {"k": -1}}, "damaged"),
        ({"hasher": {"k": 500, "b": 8, "seed": 1}}, "not the one it was written with"),
        ({"arrays": None}, "damaged"),
        ({"format": "other"}, "no streamhash store"),
    ],
)
def test_a_bad_manifest(change, message, filled):
    document = json.loads((filled / "zarr.json").read_text())
    document["attributes"] |= change
    (filled / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(sh.StreamHashError, match=message):
        sh.open_dataset(filled)


def test_a_reader_notices_an_overwrite(filled, write):
    data = sh.open_dataset(filled)
    sh.hash_files(write(as_text(*topical_sets(5000, seed=1))), filled, mode="overwrite")
    with pytest.raises(sh.StreamHashError, match="overwritten after it was opened"):
        data.codes()
