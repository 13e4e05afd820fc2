"""Having LLVM emit the kernels as a library: `python -m` this with a folder and some targets.

It is run in a process whose numba optimises nothing, so that the code suits any machine until it
is optimised here for its target.
"""

import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir

from streamhash._support.flat import DAMAGED
from streamhash._support.jit.compiler import kernel_code
from streamhash.learn.model.runtime import kernels

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_POINTER = ir.IntType(8).as_pointer()
_ROW = (_POINTER, _POINTER, _POINTER, _I32, _POINTER)
FUNCTIONS = {
    "sh_work_size": (kernels.work_size, ir.FunctionType(_I64, [_POINTER, _I64])),
    "sh_start": (kernels.start, ir.FunctionType(_I32, [_POINTER, _POINTER])),
    "sh_score": (kernels.score, ir.FunctionType(_I32, _ROW)),
    "sh_proba": (kernels.proba, ir.FunctionType(_I32, _ROW)),
}
_WASM_FEATURES = "+simd128,+bulk-memory,+nontrapping-fptoint,+sign-ext,-reference-types"
_WIDE_PRODUCT = "__multi3"


def _add_entry(module: ir.Module, name: str, function: Any, kind: ir.FunctionType) -> str:
    """Add the C function that calls a kernel, and return the kernel's own code."""
    own_name, code = kernel_code(function, len(kind.args))
    own_kind = ir.FunctionType(
        _I32, [_I64.as_pointer(), _POINTER.as_pointer(), *[_I64] * len(kind.args)]
    )
    own = ir.Function(module, own_kind, own_name)
    entry = ir.Function(module, kind, name)
    builder = ir.IRBuilder(entry.append_basic_block())
    words = [
        builder.ptrtoint(each, _I64) if each.type == _POINTER else builder.sext(each, _I64)
        for each in entry.args
    ]
    result = builder.alloca(_I64)
    status = builder.call(own, [result, builder.alloca(_POINTER), *words])
    has_raised = builder.icmp_signed("!=", status, _I32(0))
    value = builder.select(has_raised, _I64(DAMAGED), builder.load(result))
    builder.ret(builder.trunc(value, kind.return_type))
    return code


def _wide_product() -> str:
    """Return the product of 128-bit numbers, which LLVM calls as WebAssembly has none."""
    module = ir.Module()
    kind = ir.FunctionType(ir.VoidType(), [_I64.as_pointer(), *[_I64] * 4])
    function = ir.Function(module, kind, _WIDE_PRODUCT)
    for attribute in ("noinline", "optnone"):  # or LLVM would make a call to itself of it
        function.attributes.add(attribute)
    out, left, left_top, right, right_top = function.args
    builder = ir.IRBuilder(function.append_basic_block())

    def halves(word: Any) -> tuple[Any, Any]:
        return builder.and_(word, _I64(2**32 - 1)), builder.lshr(word, _I64(32))

    (a, b), (c, d) = halves(left), halves(right)
    middle = builder.add(builder.mul(b, c), halves(builder.mul(a, c))[1])
    other_middle = builder.add(builder.mul(a, d), halves(middle)[0])
    top = builder.add(halves(middle)[1], halves(other_middle)[1])
    for factors in ((b, d), (left, right_top), (left_top, right)):
        top = builder.add(top, builder.mul(*factors))
    builder.store(builder.mul(left, right), out)
    builder.store(top, builder.gep(out, [_I32(1)]))
    builder.ret_void()
    return str(module)


def _machine(target: str) -> Any:
    if target == "wasm":
        wasm = llvm.Target.from_triple("wasm32-unknown-unknown")
        return wasm.create_target_machine("generic", _WASM_FEATURES, 3, "static", "default")
    cpu = "x86-64-v2" if platform.machine() == "x86_64" else "generic"
    return llvm.Target.from_default_triple().create_target_machine(cpu, "", 3, "pic", "default")


def _object_code(texts: Sequence[str], target: str) -> bytes:
    machine = _machine(target)
    if target == "wasm":
        texts = [*texts, _wide_product()]
    module, *others = map(llvm.parse_assembly, texts)
    for each in (module, *others):
        each.triple = machine.triple
        each.data_layout = str(machine.target_data)
    for other in others:
        module.link_in(other)
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name not in (*FUNCTIONS, _WIDE_PRODUCT):
            each.linkage = "internal"  # so that what the entries do not need is dropped
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def main(folder: str, *targets: str) -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.initialize_native_asmparser()
    entries = ir.Module()
    texts = [_add_entry(entries, name, *each) for name, each in FUNCTIONS.items()]
    for target in targets:
        Path(folder, f"{target}.o").write_bytes(_object_code([str(entries), *texts], target))


if __name__ == "__main__":
    main(*sys.argv[1:])
