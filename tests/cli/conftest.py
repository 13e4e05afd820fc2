import pytest


@pytest.fixture
def trained(run):
    run("hash train.svm -o s")
    run("train s -o m.npz")
