"""As much of CuPy as streamhash uses, running the real kernels on the host through shim.hpp.

A stream does nothing until it is synchronised, so a buffer that is reused or read too early gives
wrong codes. Fresh memory is full of junk, and launches are checked against the kernels' parameters.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_one_launch_at_a_time = threading.Lock()  # the shim's shared memory is static
_current = threading.local()
_pinned = weakref.WeakValueDictionary()
allocated = []
launches = []


def _junk(shape, dtype):
    return np.full(shape, 1, dtype)  # a small key would win every minimum


class Device:
    """Each thread has a current device, at first 0."""

    def __init__(self, device=None):
        self.id = getattr(_current, "devices", [0])[-1] if device is None else device

    def __enter__(self):
        _current.devices = [*getattr(_current, "devices", [0]), self.id]

    def __exit__(self, *error):
        _current.devices.pop()


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.queue, self.device = [], Device().id
        self._lock = threading.Lock()

    def __enter__(self):
        assert self.device == Device().id, "a stream works only on its own device"
        _current.stream = self
        return self

    def __exit__(self, *error):
        _current.stream = _default_stream

    def synchronize(self):
        with self._lock:
            while self.queue:
                self.queue.pop(0)()


_default_stream = Stream()


def get_current_stream():
    return getattr(_current, "stream", _default_stream)


def _require_pinned(array):
    assert array.flags.c_contiguous
    assert id(array if array.base is None else array.base) in _pinned, "only pinned memory overlaps"


class ndarray:
    def __init__(self, memory):
        self.memory = memory

    def __getitem__(self, key):
        return ndarray(self.memory[key])

    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.memory.shape, self.memory.dtype)
        _require_pinned(arr)
        (stream or get_current_stream()).queue.append(lambda: np.copyto(self.memory, arr))

    def get(self, stream=None, order="C", out=None, blocking=True):
        assert (out.shape, out.dtype) == (self.memory.shape, self.memory.dtype)
        _require_pinned(out)
        stream = stream or get_current_stream()
        stream.queue.append(lambda: np.copyto(out, self.memory))
        if blocking:
            stream.synchronize()
        return out


def empty(shape, dtype=float):
    memory = _junk(shape, dtype)
    allocated.append(memory.nbytes)
    return ndarray(memory)


def asarray(a):
    array = empty(a.shape, a.dtype)
    get_current_stream().queue.append(lambda: np.copyto(array.memory, a))
    return array


def empty_pinned(shape, dtype=float):
    array = _junk(shape, dtype)
    _pinned[id(array)] = array
    return array


@functools.cache
def _compile(code, options):
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"__global__ void (\w+)", code))
    shim, defines = (
        Path(__file__).with_name("shim.hpp"),
        [option for option in options if option.startswith("-D")],
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "g++",
            "-std=c++17",
            "-O2",
            "-shared",
            "-fPIC",
            "-pthread",
            "-include",
            shim,
            *defines,
        ]
        subprocess.run(
            [*command, "-x", "c++", "-", "-o", f"{folder}/kernels.so"],
            input=code + exports,
            text=True,
            check=True,
        )
        return ctypes.CDLL(f"{folder}/kernels.so")


class RawKernel:
    def __init__(self, library, name):
        describe = getattr(library, f"describe_{name}")
        describe.restype = ctypes.c_char_p
        self._name, self._launch = name, getattr(library, f"launch_{name}")
        self._parameters = describe().decode().split()

    def __call__(self, grid, block, args):
        assert isinstance(args, tuple)
        assert 0 < grid[0] < 2**31
        assert all(isinstance(arg, ndarray | np.unsignedinteger) for arg in args)
        assert self._parameters == [
            f"*{arg.memory.itemsize}" if isinstance(arg, ndarray) else str(arg.itemsize)
            for arg in args
        ]
        values = [
            np.array(arg.memory.ctypes.data if isinstance(arg, ndarray) else arg) for arg in args
        ]
        launches.append((self._name, grid[0], get_current_stream()))

        def run(keep_alive=args):
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            with _one_launch_at_a_time:
                self._launch(grid[0], block[0], pointers)

        get_current_stream().queue.append(run)


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._source = code, options

    def compile(self):
        return _compile(*self._source)

    def get_function(self, name):
        return RawKernel(self.compile(), name)


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    get_current_stream=get_current_stream,
    runtime=SimpleNamespace(getDeviceCount=lambda: 1),
)
