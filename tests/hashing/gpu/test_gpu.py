"""The GPU gives the CPU's codes. Tests that take `gpu` run on the stand-in and on a real device."""

import inspect
import operator
import random
import re
import sys

import numpy as np
import pytest

import streamhash as sh
from streamhash.hashing import cuda
from streamhash.hashing.encoder import as_batch, batch_rows, encode_rows
from streamhash.hashing.packing import unpack
from tests import reference
from tests.hashing.gpu import standin
from tests.hashing.test_schemes import GOLDEN, draw, golden_rows
from tests.helpers import as_text, hash_in_blocks, python, random_sets


@pytest.fixture
def fake(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", standin)
    monkeypatch.setitem(sys.modules, "cupyx", standin)
    monkeypatch.setattr(standin, "allocated", [])
    monkeypatch.setattr(standin, "launches", [])
    monkeypatch.setattr(cuda, "_SWEEP_BLOCKS", 3)  # so that the kernels' strides are used


@pytest.fixture(params=["stand-in", pytest.param("device", marks=pytest.mark.gpu)])
def gpu(request):
    if request.param == "stand-in":
        request.getfixturevalue("fake")
        return
    try:
        cuda.check_gpu(None)
    except sh.StreamHashError as error:
        pytest.skip(str(error))


def on_gpu(hasher, rows):
    batch = as_batch(hasher, rows)
    wait, sizes = cuda.GpuEncoder(hasher).submit(batch)
    assert np.array_equal(sizes, encode_rows(hasher, rows)[1])
    return unpack(wait(), hasher.b, hasher.k, hasher.b).tolist()


@pytest.mark.parametrize("end", [min, max])
def test_nvrtc_compiles_the_source(end):
    nvrtc = pytest.importorskip("cupy").cuda.nvrtc
    architecture = end(each for each in nvrtc.getSupportedArchs() if each >= 60)
    program = nvrtc.createProgram(cuda.source(), "kernels.cu", [], [])
    nvrtc.compileProgram(program, [*cuda.OPTIONS, f"-arch=sm_{architecture}"])
    binary = nvrtc.getCUBIN(program)
    nvrtc.destroyProgram(program)
    assert all(
        name in binary for name in (b"fast_bin", b"fast_fill", b"universal_slots", b"pack_codes")
    )


@pytest.mark.parametrize(
    "name",
    [
        "empty",
        "asarray",
        "empty_pinned",
        "ndarray.set",
        "ndarray.get",
        "RawModule",
        "RawModule.compile",
        "RawModule.get_function",
        "RawKernel.__call__",
        "cuda.Device",
        "cuda.Stream",
        "cuda.Stream.synchronize",
        "cuda.get_current_stream",
        "cuda.runtime.getDeviceCount",
    ],
)
def test_the_stand_in_takes_only_what_cupy_takes(name):
    real = operator.attrgetter(name)(
        pytest.importorskip("cupyx" if name == "empty_pinned" else "cupy")
    )
    try:
        theirs = list(inspect.signature(real).parameters)
    except ValueError:  # Cython gives the signature as the docstring's first line
        theirs = re.findall(r"(\w+)(?:=[^,]*)?[,)]", real.__doc__.splitlines()[0])
    ours = inspect.signature(operator.attrgetter(name)(standin)).parameters.values()
    positional = [parameter.name for parameter in ours if parameter.kind != parameter.KEYWORD_ONLY]
    assert theirs[: len(positional)] == positional
    assert {parameter.name for parameter in ours} <= set(theirs)


@pytest.mark.parametrize(
    "case", [case for case in GOLDEN if case["hasher"].get("scheme") != "permutation"]
)
@pytest.mark.slow
def test_golden_vectors(gpu, case):
    assert on_gpu(sh.MinHasher(**case["hasher"]), golden_rows(case)) == case["codes"]


@pytest.mark.parametrize("b", range(1, 17))
def test_every_b_equals_the_reference(gpu, b):
    hasher, rows = sh.MinHasher(2 * b + 129, b, b), draw(random.Random(b), [0, 1, 3, 300, 0])
    assert on_gpu(hasher, rows) == [reference.codes(hasher, row) for row in rows]


@pytest.mark.parametrize("k", [1, 4096, 4097, 65_536])
def test_any_k(gpu, k):
    hasher, rows = sh.MinHasher(k, 13), draw(random.Random(k), [2, 0, 9000])
    assert on_gpu(hasher, rows) == hasher.hash(rows).tolist()


def test_a_row_larger_than_the_device_buffers(gpu):
    hasher, rows = sh.MinHasher(333), [[5], np.arange(2_500_000) << 30, [], [7, 8]]
    assert on_gpu(hasher, rows) == hasher.hash(rows).tolist()


@pytest.mark.parametrize("interactions", [None, "pairs", "triples"])
@pytest.mark.parametrize(
    ("scheme", "dimension"), [("fast", 2**64), ("universal", 114), ("universal", 2**62)]
)
def test_rows_cut_into_windows_and_parts(gpu, scheme, dimension, interactions, monkeypatch):
    monkeypatch.setattr(cuda, "WINDOW_IDS", 64)
    monkeypatch.setattr(cuda, "PART_FEATURES", 700 if interactions else 25)
    hasher = sh.MinHasher(35, 16, 1, scheme, dimension, interactions)
    rows = draw(random.Random(0), [0, 1, 2, 3, 60, 0, 41, 12, 0], dimension)
    assert on_gpu(hasher, rows) == [reference.codes(hasher, row) for row in rows]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_store_begun_on_one_device_goes_on_on_the_other(gpu, threads, write, store):
    hasher, sets = sh.MinHasher(70, 5), random_sets(120)
    sh.hash_files(write(as_text(sets[:20])), store, hasher)
    hash_in_blocks(write(as_text(sets[20:100])), store, None, 2000, "append", threads, "gpu")
    data = sh.hash_files(
        write(as_text(sets[100:])), store, mode="append", device="gpu", threads=threads
    )
    assert np.array_equal(data.codes(), hasher.hash(sets))


def test_the_workers_use_the_callers_device(fake, write, store):
    with standin.Device(1):
        data = sh.hash_files(write(as_text(sets := random_sets(20))), store, device="gpu")
    assert np.array_equal(data.codes(), sh.MinHasher().hash(sets))


def submit_three():
    hasher = sh.MinHasher(16)
    encoder, batches = cuda.GpuEncoder(hasher), [as_batch(hasher, [[t]]) for t in range(3)]
    tickets = [encoder.submit(batch)[0] for batch in batches]
    return tickets, hasher.hash([[t] for t in range(3)]), encoder


def test_two_streams_are_in_flight_when_submit_returns(fake):
    tickets, expected, _encoder = submit_three()
    assert [bool(stream.queue) for stream in {stream for _, _, stream in standin.launches}] == [
        True,
        True,
    ]
    assert np.array_equal(np.vstack([ticket() for ticket in tickets]), expected)


def test_the_stand_in_catches_a_buffer_reused_too_early(fake, monkeypatch):
    monkeypatch.setattr(cuda._PendingCodes, "__bool__", lambda self: False, raising=False)
    tickets, expected, _encoder = submit_three()
    assert not np.array_equal(np.vstack([ticket() for ticket in tickets]), expected)


def test_device_memory_is_fixed_and_work_is_balanced(fake):
    hasher = sh.MinHasher()
    encoder, before = cuda.GpuEncoder(hasher), sum(standin.allocated)
    batch = as_batch(hasher, [[], [1], range(100_000)])
    encoder.submit(batch)
    assert sum(standin.allocated) == before < 64 << 20
    assert batch_rows(hasher) > 3
    assert [blocks for name, blocks, _ in standin.launches if name == "fast_bin"] == [0 + 1 + 13]


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ("cupy", r"needs cupy .*\[cuda12\] or \[cuda13\]"),
        ("cudaErrorInsufficientDriver", "NVIDIA driver"),
        ("cudaErrorNoDevice", "no CUDA device"),
    ],
)
def test_what_is_missing_is_named_before_the_output_is_touched(
    fake, missing, message, write, store, monkeypatch
):
    def count_devices():
        raise RuntimeError(missing)

    monkeypatch.setattr(standin.cuda.runtime, "getDeviceCount", count_devices)
    if missing == "cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(sh.StreamHashError, match=message):
        sh.hash_files(write("1 1:1\n"), store / "inner", device="gpu")
    assert not store.exists()


@pytest.mark.parametrize("scheme", ["permutation", "sparse", "weighted"])
def test_other_schemes_are_refused_by_name(scheme, write, store):
    with pytest.raises(sh.StreamHashError, match=f"the {scheme} scheme runs only on the CPU"):
        sh.hash_files(
            write("1 1:1\n"), store, sh.MinHasher(scheme=scheme, dimension=9), device="gpu"
        )


def test_the_cpu_path_imports_no_extra(write, store):
    path = write("1 1:1\n2 2:1\n")
    job = f"sh.train(sh.hash_files({str(path)!r}, {str(store)!r}))"
    script = f"import sys, streamhash as sh; {job}; print(*sys.modules)"
    loaded = set(python("-c", script).stdout.decode().split())
    assert "numba" in loaded
    assert not loaded & {"cupy", "distributed", "fsspec", "sklearn", "matplotlib"}
