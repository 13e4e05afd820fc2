"""Applying a MinHasher on a GPU, through CuPy. The kernels are in kernels.cu."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import numpy as np

from streamhash._support.checks import import_extra
from streamhash._support.jit import Array
from streamhash.errors import InputError, SetupError, UsageError
from streamhash.hashing.encoder import batch_rows, grouped, scheme_tables, universe
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.interactions import MODULUS
from streamhash.hashing.packing import row_bytes
from streamhash.hashing.schemes import scheme_of
from streamhash.hashing.schemes.scheme import GpuPlan
from streamhash.rows import Batch, offsets

THREADS = 128
OPTIONS = ("--std=c++14", f"-DTHREADS={THREADS}")
WINDOW_IDS = 1 << 20  # on the device at a time, for each stream
PART_FEATURES = 1 << 13  # for each block
_MAX_PARTS = 1 << 15  # of one row, so that a batch's fit the grid
_SWEEP_BLOCKS = 1024
_ORDERS = {None: 1, "pairs": 2, "triples": 3}


def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text()


def _plan(hasher: MinHasher) -> GpuPlan:
    make_plan = scheme_of(hasher).gpu_plan
    if make_plan is None:
        raise UsageError(f"the {hasher.scheme} scheme runs only on the CPU")
    return make_plan(scheme_tables(hasher.scheme, hasher.k, hasher.seed, universe(hasher)))


def check_gpu(hasher: MinHasher | None) -> tuple[Any, Any]:
    """CuPy and the compiled kernels, or an error that says what is missing."""
    if hasher:
        _plan(hasher)
    cupy = import_extra("cupy", "cuda12] or [cuda13", "device='gpu'")
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if "NoDevice" not in str(error):
            raise SetupError(f"device='gpu' needs a working NVIDIA driver: {error}") from error
        devices = 0
    if not devices:
        raise SetupError(
            "device='gpu' found no CUDA device; see nvidia-smi and CUDA_VISIBLE_DEVICES"
        )
    try:
        module = cupy.RawModule(code=source(), options=OPTIONS)
        module.compile()
    except Exception as error:  # a missing NVRTC shows as any of several kinds
        raise SetupError(
            "CuPy cannot compile for this GPU. It needs NVRTC and the CUDA headers, which the "
            f"extras [cuda12] and [cuda13] install: {error}"
        ) from error
    return cupy, module


class _PinnedPair:
    """An array on the device, and the pinned twin that lets it be copied in the background."""

    def __init__(self, cupy: Any, length: int, dtype: Any, stream: Any) -> None:
        from cupyx import empty_pinned

        self.host = empty_pinned(length, dtype)
        self.device = cupy.empty(length, dtype)
        self._stream = stream

    def upload(self, values: Array) -> None:
        count = values.size
        self.host[:count] = values.reshape(-1)
        self.device[:count].set(self.host[:count], stream=self._stream)

    def download(self, count: int) -> Array:
        """What this returns is filled once the stream has been synchronised."""
        self.device[:count].get(stream=self._stream, out=self.host[:count], blocking=False)
        return np.asarray(self.host[:count])


class _PendingCodes:
    """A batch's codes, fetched when first needed: by the writer, or by the stream's next user."""

    def __init__(self, on_device: Any, stream: Any, pinned: Array) -> None:
        self._on_device, self._stream, self._codes = on_device, stream, pinned
        self._lock = threading.Lock()

    def __call__(self) -> Array:
        with self._lock:
            if self._stream is not None:
                with self._on_device():
                    self._stream.synchronize()
                self._stream, self._codes = None, self._codes.copy()
            return self._codes


class _DeviceStream:
    """A stream and all the memory that its work uses. Nothing is allocated afterwards."""

    def __init__(self, cupy: Any, hasher: MinHasher) -> None:
        self.stream = stream = cupy.cuda.Stream(non_blocking=True)
        self.pending: _PendingCodes | None = None
        rows = batch_rows(hasher)
        expands = hasher.interactions is not None
        self.first_parts = _PinnedPair(cupy, rows + 1, np.uint32, stream)
        self.indptr = _PinnedPair(cupy, rows + 1, np.uint32, stream)
        self.ids = _PinnedPair(cupy, WINDOW_IDS, np.uint64, stream)
        self.tokens = _PinnedPair(cupy, WINDOW_IDS if expands else 1, np.uint64, stream)
        self.groups = _PinnedPair(cupy, rows * (MODULUS + 1) if expands else 1, np.uint32, stream)
        self.packed = _PinnedPair(cupy, rows * row_bytes(hasher.k, hasher.b), np.uint8, stream)
        self.keys = cupy.empty(rows * hasher.k, np.uint64)

    def __del__(self) -> None:
        if stream := getattr(self, "stream", None):
            stream.synchronize()  # a job that failed may leave copies under way


def _windows(indptr: Array, whole_rows: bool) -> Iterator[tuple[int, int]]:
    """Ranges of ids that fit on the device. A plain row may be cut anywhere."""
    start = 0
    while start < indptr[-1]:
        stop = min(start + WINDOW_IDS, int(indptr[-1]))
        if whole_rows:
            stop = int(indptr[np.searchsorted(indptr, stop, "right") - 1])
        if stop == start:
            raise InputError(f"on a GPU, interactions take rows of at most {WINDOW_IDS:,} features")
        yield start, stop
        start = stop


class GpuEncoder:
    """Hashes on two streams in turn, so the device works on one batch while the next is parsed."""

    def __init__(self, hasher: MinHasher) -> None:
        cupy, self._module = check_gpu(hasher)
        self._hasher = hasher
        # The caller's, as every other thread starts on device 0. A Device is not thread-safe.
        self._on_device = functools.partial(cupy.cuda.Device, cupy.cuda.Device().id)
        plan = _plan(hasher)
        self._steps = {
            name: [cupy.asarray(x) if isinstance(x, np.ndarray) else x for x in arguments]
            for name, arguments in plan.steps.items()
        }
        self._salted = plan.salts is not None
        self._salts = cupy.asarray(plan.salts) if self._salted else cupy.empty(1, np.uint32)
        cupy.cuda.get_current_stream().synchronize()  # our own streams do not wait for that one
        self._streams = itertools.cycle([_DeviceStream(cupy, hasher), _DeviceStream(cupy, hasher)])

    def _launch(self, target: _DeviceStream, name: str, blocks: int, *arguments: Any) -> None:
        with target.stream:
            self._module.get_function(name)((blocks,), (THREADS,), arguments)

    def _sweep(self, target: _DeviceStream, name: str, items: int, *arguments: Any) -> None:
        self._launch(target, name, min(-(-items // THREADS), _SWEEP_BLOCKS), *arguments)

    def submit(self, batch: Batch) -> tuple[Callable[[], Array], Array]:
        with self._on_device():
            return self._submit(batch)

    def _submit(self, batch: Batch) -> tuple[Callable[[], Array], Array]:
        hasher = self._hasher
        count = len(batch)
        indptr = batch.indptr
        ids = batch.ids
        width = row_bytes(hasher.k, hasher.b)
        expanded = grouped(hasher, indptr, ids) if hasher.interactions else None
        sizes = expanded.sizes if expanded else np.diff(indptr)
        if not count:
            return lambda: np.empty((0, width), np.uint8), sizes
        target = next(self._streams)
        if target.pending:
            target.pending()
        rows, k = np.uint32(count), np.uint32(hasher.k)
        self._sweep(target, "clear_keys", count * hasher.k, target.keys, rows * k)
        for start, stop in _windows(indptr, whole_rows=expanded is not None):
            if start:
                target.stream.synchronize()  # the window before may still be in the pinned buffers
            bounds = np.clip(indptr, start, stop) - start
            work = np.where(np.diff(bounds), sizes, 0) if expanded else np.diff(bounds)
            first_parts = offsets(np.minimum(-(-work // PART_FEATURES), _MAX_PARTS))
            target.first_parts.upload(first_parts)
            target.indptr.upload(bounds)
            target.ids.upload(ids[start:stop])
            if expanded:
                target.tokens.upload(expanded.tokens[start:stop])
                target.groups.upload(np.clip(expanded.groups, start, stop) - start)
            arrays = [
                pair.device
                for pair in (
                    target.first_parts,
                    target.indptr,
                    target.ids,
                    target.tokens,
                    target.groups,
                )
            ]
            settings = rows, np.uint32(_ORDERS[hasher.interactions]), np.uint64(universe(hasher))
            for name, tables in self._steps.items():
                self._launch(
                    target,
                    name,
                    int(first_parts[-1]),
                    *arrays,
                    *settings,
                    target.keys,
                    k,
                    *tables,
                )
        code_settings = np.uint32(hasher.b), np.uint32(self._salted), self._salts
        self._sweep(
            target,
            "pack_codes",
            count * width,
            target.keys,
            rows,
            k,
            *code_settings,
            target.packed.device,
        )
        target.pending = _PendingCodes(
            self._on_device,
            target.stream,
            target.packed.download(count * width).reshape(count, width),
        )
        return target.pending, sizes
