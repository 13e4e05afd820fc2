"""All that we use of numba's private parts. Importing this fails if they have changed."""

import inspect
import pickle
from contextlib import suppress
from typing import Any

from llvmlite import binding as llvm
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.codegen import CodeLibrary, CPUCodegen, CPUCodeLibrary, JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.cpu import CPUTargetOptions
from numba.core.dispatcher import Dispatcher

from streamhash._support.jit.cache import CacheEntries

# The attributes that we use: those of classes, and those of instances by a method that sets them.
_DEFINED = {
    JITCodeLibrary: "_optimize_functions _optimize_final_module _finalize_final_module "
    "_get_module_for_linking has_dynamic_globals",
    CompileResult: "_reduce _rebuild",
    CPUCodegen: "magic_tuple",
    CPUTargetOptions: "_nrt no_cfunc_wrapper no_cpython_wrapper",
    NullCache: "load_overload save_overload",
}
_MENTIONED = {
    Dispatcher.compile: "_cache",
    CodeLibrary.__init__: "_codegen",
    CPUCodeLibrary.__init__: "_final_module",
    CPUCodeLibrary._finalize_final_module: "_finalized",
    CPUCodegen._init: "_data_layout",
}
for _owner, _names in _DEFINED.items():
    for _name in _names.split():
        getattr(_owner, _name)
for _method, _name in _MENTIONED.items():
    if _name not in _method.__code__.co_names:
        raise ImportError(f"numba no longer has {_name}")
if list(inspect.signature(Compiler).parameters)[2] != "library":
    raise ImportError("numba's compiler has changed")


class _Cache(NullCache):  # type: ignore[misc]
    """What a dispatcher asks for machine code. A failure here costs only a compilation."""

    def __init__(self, entries: CacheEntries) -> None:
        self._entries = entries

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # a pickle can fail in any way
            if content := self._entries.load(signature, context.codegen().magic_tuple()):
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:
                self._entries.save(
                    signature, result.codegen.magic_tuple(), serialize.dumps(result._reduce())
                )


def use_cache(dispatcher: Any, entries: CacheEntries) -> None:
    dispatcher._cache = _Cache(entries)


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


# Kernels neither allocate nor raise, so they need no reference counts.
OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}
HELPER_OPTIONS = {"no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}
