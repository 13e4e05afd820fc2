"""The decorators that compile kernels with numba."""

import contextlib
import gc
import time
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numba.core import event
from numpy.typing import NDArray

from streamhash._support.jit.cache import CacheEntries, package_fingerprint

Array: TypeAlias = NDArray[Any]
Word: TypeAlias = Any
"""An integer of a fixed width inside a kernel. Its arithmetic follows numba's rules."""

F = TypeVar("F", bound=Callable[..., Any])

try:
    from streamhash._support.jit import numba_internals
except (ImportError, AttributeError):  # they have changed, so numba's public ways must do
    numba_internals = None  # type: ignore[assignment]

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    **(numba_internals.OPTIONS if numba_internals else {}),
}


def kernel(function: F) -> F:
    """Compile a serial function that Python calls, and that runs without the GIL."""
    if numba_internals:
        dispatcher = numba.njit(**_OPTIONS)(function)
        numba_internals.use_cache(dispatcher, CacheEntries(function))
        return cast(F, dispatcher)
    # numba's own cache looks only at the kernel's file, but keeps one entry for each name.
    function.__qualname__ += f"_{package_fingerprint()}"
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(**_OPTIONS)(function))


def kernel_code(function: Any, arguments: int) -> tuple[str, str]:
    """Return the name and the LLVM code of a kernel that takes and returns 64-bit integers.

    Its function takes the places for its result and for an exception first, and returns a status.
    """
    signature = numba.int64(*[numba.int64] * arguments)
    options = _OPTIONS | {"no_cfunc_wrapper": False}
    compiled = numba.cfunc(signature, **options)(function.py_func)
    return compiled.native_name.removeprefix("cfunc."), compiled.inspect_llvm()


def _helper(function: F, **options: Any) -> F:
    options |= _OPTIONS | (numba_internals.HELPER_OPTIONS if numba_internals else {})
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
        self.seconds = 0.0
        self.at_first = list(at_first)
        self._depth = 0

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
