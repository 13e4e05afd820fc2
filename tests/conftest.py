import itertools

import pytest

import streamhash as sh
from tests.helpers import ROOT


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets, which are not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not at ../shared/data")
    return folder


@pytest.fixture(scope="session")
def rcv1(shared, tmp_path_factory):
    return sh.hash_files(shared / "rcv1" / "train.svm.xz", tmp_path_factory.mktemp("rcv1"))


@pytest.fixture
def write(tmp_path):
    """Write bytes or text to a new file, and return its path."""
    numbers = itertools.count()

    def write(content, name=None):
        path = tmp_path / (name or f"input{next(numbers)}.svm")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store.zarr"


@pytest.fixture
def dataset(tmp_path):
    """Make a store from sets and labels in memory."""
    numbers = itertools.count()

    def dataset(sets, labels=None, **hasher):
        return sh.hash_batches(
            [(sets, labels)], tmp_path / f"data{next(numbers)}.zarr", sh.MinHasher(**hasher)
        )

    return dataset
