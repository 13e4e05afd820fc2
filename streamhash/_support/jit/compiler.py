"""The decorators that compile kernels with numba, and their cache on disk."""

import contextlib
import functools
import gc
import re
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Word: TypeAlias = Any
"""An integer of a fixed width inside a kernel. Its arithmetic follows numba's rules."""

F = TypeVar("F", bound=Callable[..., Any])

# Kernels neither allocate nor raise, so they need no reference counts and no zero-division checks.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _kernel_sources(module: str) -> dict[str, bytes]:
    """The source of a module that has compiled code, and of all such modules that it imports."""
    path = Path(__file__).parents[3] / f"{module.replace('.', '/')}.py"
    source = path.read_bytes() if path.is_file() else b""
    if not re.search(rb"@kernel|@inline|@subroutine|@as_intrinsic|inline\(", source):
        return {}
    sources = {__name__: Path(__file__).read_bytes(), module: source}
    for parent, names in re.findall(r"(?m)^from (streamhash\S*) import (.*)", source.decode()):
        for imported in [parent, *(f"{parent}.{name}" for name in names.split(", "))]:
            sources |= _kernel_sources(imported)
    return sources


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache, with a key that also covers bounds checking and callees in other files."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        checksum = zlib.crc32(b"".join(_kernel_sources(self._py_func.__module__).values()))
        return (*super()._index_key(sig, codegen), checksum, numba.config.BOUNDSCHECK)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (
            Exception
        ):  # the files are pickles, perhaps cut short or naming a class that has gone
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk costs a compilation, not the job
            super().save_overload(sig, data)


def kernel(function: F) -> F:
    """Compile a serial function that Python calls, and that runs without the GIL."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder is writable: compile on every run
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimised and made native only within the kernels that call it.

    numba would do both for each helper too, and once more for each level of helpers above it.
    """

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        variables = self._get_module_for_linking().global_variables
        environments = (str(each) for each in variables if "NumbaEnv" in each.name)
        self._final_module = llvm.parse_assembly("\n".join(environments))  # numba sets them next
        super()._finalize_final_module()


class _HelperCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _HelperLibrary(target.codegen(), "helper"), *others)


def _helper(function: F, **options: Any) -> F:
    options |= {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler, **_OPTIONS}
    return cast(F, numba.njit(**options)(function))


def inline(function: F) -> F:
    """Compile a function that only kernels call, as part of its callers."""
    return _helper(function, forceinline=True)


def subroutine(function: F) -> F:
    """As `inline`, for a large function that would crowd its caller's loop out of the registers."""
    return _helper(function)


class Compilations(event.Listener):  # type: ignore[misc]
    """Times numba's compiling, and calls each of `at_first` when the first kernel compiles.

    It also pauses the garbage collector, whose searches through numba's objects add a seventh.
    """

    def __init__(self, *at_first: Callable[[], None]) -> None:
        self.seconds, self.at_first, self._depth = 0.0, list(at_first), 0

    def on_start(self, started: Any) -> None:  # numba compiles on one thread at a time
        while self.at_first:
            self.at_first.pop(0)()
        if not self._depth:
            self.seconds -= time.perf_counter()
            gc.disable()
        self._depth += 1

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter()
            gc.enable()

    def listening(self) -> contextlib.AbstractContextManager[object]:
        listening: contextlib.AbstractContextManager[object] = event.install_listener(
            "numba:compile", self
        )
        return listening
