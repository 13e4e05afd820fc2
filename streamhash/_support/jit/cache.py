"""The cache of compiled kernels: one file for each kernel, signature and CPU.

A file begins with a digest of its own content and of all that the kernel depends on, so there is no
index that could disagree with it. One that is stale, cut short or unreadable is a miss.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm

from streamhash._support.files import replacing

_V2 = "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3"
_V3 = f"{_V2} avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
PORTABLE_CPUS = {
    "x86-64-v4": f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl",
    "x86-64-v3": _V3,
    "x86-64-v2": _V2,
    "generic": "",
}
"""The levels that kernels can be compiled for, the best first, and the features that each needs."""
EXACT_CPU = "STREAMHASH_EXACT_CPU"
"""If this variable is set, code for a portable level is not used in place of this CPU's own."""

_PACKAGE = Path(__file__).parents[2]
_DIGEST_BYTES = 16


def _digest(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"\0".join(parts), digest_size=_DIGEST_BYTES).digest()


@functools.cache
def package_fingerprint(folder: Path = _PACKAGE) -> str:
    return _digest(*(path.read_bytes() for path in sorted(folder.rglob("*.py")))).hex()


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names_in(constant) if isinstance(constant, CodeType) else ()


def _describe(value: Any, names: list[str]) -> bytes:
    """Describe what numba would compile into a kernel that refers to this value."""
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        return (
            function_fingerprint(value)
            if value.__module__.startswith("streamhash")
            else value.__qualname__.encode()
        )
    if isinstance(value, CodeType):
        return _digest(
            value.co_code, repr(value.co_names).encode(), _describe(value.co_consts, names)
        )
    if isinstance(value, np.ndarray):
        return _digest(f"{value.dtype} {value.shape}".encode(), value.tobytes())
    if isinstance(value, ModuleType):
        members = vars(value) if value.__name__.startswith("streamhash") else {}
        return _digest(
            value.__name__.encode(),
            *(_describe(members[name], []) for name in names if name in members),
        )
    if isinstance(value, tuple):
        return _digest(*(_describe(each, names) for each in value))
    if isinstance(value, type):
        return repr((value.__qualname__, getattr(value, "_fields", None))).encode()
    if isinstance(value, frozenset):
        return repr(sorted(value)).encode()
    # An intrinsic is covered by the fingerprint of this folder.
    return getattr(value, "__name__", repr(value)).encode()


@functools.cache
def function_fingerprint(function: Callable[..., Any]) -> bytes:
    """Return a digest of a function's code, and of all the constants and functions that it uses."""
    names = list(dict.fromkeys(_names_in(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return _describe((function.__code__, function.__defaults__, *used, *cells), names)


def _type_name(kind: Any) -> str:
    members = getattr(kind, "types", kind if isinstance(kind, tuple) else ())
    name = "" if isinstance(kind, tuple) else f"{kind} {getattr(kind, 'fields', '')}"
    return f"{name}({', '.join(map(_type_name, members))})"


def cache_folders() -> list[Path]:
    """Return the folders that are searched. The first that is writable gets what is compiled."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named, "streamhash")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return [_PACKAGE / "__pycache__" / "kernels", Path(home, "streamhash")]


@functools.cache
def _portable_cpus() -> list[str]:
    """Return the levels that this CPU reaches, unless a particular CPU has been asked for."""
    if EXACT_CPU in os.environ or "NUMBA_CPU_NAME" in os.environ:
        return []
    features: Any = {}
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features()
    return [
        name for name, needed in PORTABLE_CPUS.items() if all(map(features.get, needed.split()))
    ]


class CacheEntries:
    """One kernel's entries. A `target` is the triple, the CPU's name and its features."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, target: tuple[str, ...]) -> str:
        config = numba.config
        versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
        key = _type_name(signature), target, versions, config.BOUNDSCHECK, int(config.OPT)
        name = f"{self._function.__module__.removeprefix('streamhash.')}.{self._function.__name__}"
        return f"{name}-{_digest(repr(key).encode()).hex()}.kernel"

    def _header(self, content: bytes) -> bytes:
        compiler = package_fingerprint(Path(__file__).parent).encode()
        return _digest(compiler, function_fingerprint(self._function), content)

    def load(self, signature: Any, target: tuple[str, ...]) -> bytes | None:
        for usable in [target, *((target[0], cpu, "") for cpu in _portable_cpus())]:
            for folder in cache_folders():
                with suppress(OSError):
                    stored = (folder / self._name(signature, usable)).read_bytes()
                    if stored[:_DIGEST_BYTES] == self._header(content := stored[_DIGEST_BYTES:]):
                        return content
        return None

    def save(self, signature: Any, target: tuple[str, ...], content: bytes) -> None:
        for folder in cache_folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with replacing(folder / self._name(signature, target), durable=False) as file:
                    file.write(self._header(content) + content)
                return
