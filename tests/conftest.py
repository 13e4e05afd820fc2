import itertools
import json
import secrets
from types import SimpleNamespace

import pytest

import streamhash as sh
from streamhash.cli import main
from streamhash.sources import unpacking
from tests.helpers import DATA, ROOT, as_text, topical_sets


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


@pytest.fixture(params=["stream", "ranges"])
def either_reader(request, monkeypatch):
    """Plain files of any size go to the single reader, and then to the workers' own."""
    monkeypatch.setattr(unpacking, "RANGED_BYTES", 1 if request.param == "ranges" else 2**62)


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


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_endpoint):
    """A new bucket on moto's server. With keys given, nothing looks for credentials elsewhere."""
    from s3fs import S3FileSystem

    options = {
        "endpoint_url": s3_endpoint,
        "key": "test",
        "secret": "test",
        "client_kwargs": {"region_name": "us-east-1"},
    }
    system, url = S3FileSystem(**options, use_listings_cache=False), f"s3://{secrets.token_hex(8)}"
    system.call_s3("create_bucket", Bucket=url.removeprefix("s3://"))
    return SimpleNamespace(url=url, options=options, system=system)


@pytest.fixture(scope="module")
def client():
    """Of a real cluster of two worker processes, on loopback."""
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(host="127.0.0.1", **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Run a command in a folder with `train.svm`, and return its output and its errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "train.svm").write_bytes(as_text(*topical_sets(600)))

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as exit_:
            found = exit_.code
        captured = capfd.readouterr()
        assert found == status, captured.err
        return json.loads(captured.out) if "--json" in line else captured

    return run


@pytest.fixture
def cases(run, tmp_path):
    """As `run`, in a folder that also has the small files of tests/data/cases."""
    for path in (DATA / "cases").glob("*/*"):
        (tmp_path / path.name).symlink_to(path)
    return run
