"""Writing a folder with a flat model, and with the runtime that scores rows by it."""

import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from streamhash._support.checks import note, one_of
from streamhash._support.display import reason
from streamhash._support.files import (
    PathLike,
    display_name,
    is_url,
    location,
    replacing,
    temporary_folder,
)
from streamhash._support.jit.cache import CacheEntries, package_fingerprint
from streamhash.errors import ModelError, SetupError, StreamHashError, UsageError
from streamhash.features.planned.fields import Spelling
from streamhash.formats.columns import column_key
from streamhash.learn.model.runtime import kernels
from streamhash.learn.model.runtime.scorer import flat_model, lacking_part, longest_row
from streamhash.store.guard import refuse_part_of_a_store

if TYPE_CHECKING:
    from streamhash.learn.model.model import Model

_HERE = Path(__file__).parent
_ENTRIES = ("sh_work_size", "sh_start", "sh_score", "sh_proba")


class _Target(NamedTuple):
    runtime: str
    binding: str
    linker: str
    flags: tuple[str, ...]
    package: str  # that has the linker


_TARGETS = {
    "native": _Target("libstreamhash.so", "streamhash.h", "cc", ("-shared", "-s", "-lm"), "gcc"),
    "wasm": _Target(
        "streamhash.wasm",
        "streamhash.mjs",
        "wasm-ld",
        (
            *("--no-entry", "--allow-undefined", "--strip-all"),
            *(f"--export={name}" for name in (*_ENTRIES, "__heap_base")),
        ),
        "lld",
    ),
}


def _run(command: Sequence[str], failure: str, **variables: str) -> None:
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise SetupError(f"{failure}: {done.stderr.strip()[-1000:]}")


def _built(names: Sequence[str]) -> dict[str, bytes]:
    for target in map(_TARGETS.__getitem__, names):
        if not shutil.which(target.linker):
            raise SetupError(
                f"{target.runtime} is linked with {target.linker}, which is not on the PATH; on "
                f"Debian it is in the package {target.package}"
            )
    note("compiling the runtime; later exports take it from the cache")
    built = {}
    with temporary_folder() as folder:
        _run(
            [sys.executable, "-m", f"{__package__}.emitting", str(folder), *names],
            "cannot compile the runtime",
            NUMBA_OPT="0",
            NUMBA_BOUNDSCHECK="0",
            NUMBA_CACHE_DIR=str(folder),
            PYTHONPATH=os.pathsep.join(sys.path),
        )
        for name in names:
            runtime, _, linker, flags, _ = _TARGETS[name]
            words = [linker, str(folder / f"{name}.o"), *flags, "-o", str(folder / runtime)]
            _run(words, f"{linker} cannot link the runtime")
            built[name] = (folder / runtime).read_bytes()
    return built


def _runtimes(names: Sequence[str]) -> dict[str, bytes]:
    """Return each target's runtime, which is the same for all models."""
    cache = CacheEntries(kernels.proba.py_func)  # type: ignore[attr-defined]
    machine = (f"{sys.platform} {platform.machine()}", package_fingerprint(_HERE))
    found = {name: runtime for name in names if (runtime := cache.load(name, machine))}
    if missing := [name for name in names if name not in found]:
        found |= _built(missing)
    for name in missing:
        cache.save(name, machine, found[name])
    return found


def _description(model: "Model") -> bytes:
    reading = model.reading
    columns = list(reading.text)
    if reading.is_table and reading.plan:
        columns = [column.name for column in reading.plan.used]
    classes = [
        int(each) if isinstance(each, float) and each.is_integer() else each
        for each in model.classes.tolist()
    ]
    about = {
        "columns": columns,
        "classes": classes,
        "threshold": model.threshold,
        "cut": model.cut,
        "outputs": len(model.intercepts),
        "multilabel": bool(model.multilabel),
        "is_table": reading.is_table,
        "numbers": [name for name in columns if column_key(name) in reading.numeric],
        "decimal": Spelling.in_memory(reading).decimal[0],
        "unused": reading.unused,
        "longest_row": longest_row(reading),
    }
    return json.dumps(about, indent=2).encode() + b"\n"


def export_model(model: "Model", folder: PathLike, targets: Sequence[str]) -> list[str]:
    """Write the files, each whole or not at all, and return their names."""
    names = [one_of("a target", name, tuple(_TARGETS)) for name in dict.fromkeys(targets)]
    lacking = lacking_part(model)
    if model.reading.is_table and not model.reading.plan:
        lacking = lacking or "a table without a plan, which --features would give it"
    if lacking:
        raise ModelError(f"the model cannot be exported, as it has {lacking}")
    if is_url(name := location(folder)):
        raise UsageError(f"a model is exported to a local folder, and not to {display_name(name)}")
    refuse_part_of_a_store(path := Path(name))
    files = {}
    for target, runtime in _runtimes(names).items():
        files[_TARGETS[target].runtime] = runtime
        files[_TARGETS[target].binding] = (_HERE / _TARGETS[target].binding).read_bytes()
    files["model.json"] = _description(model)
    files["model.bin"] = flat_model(model).tobytes()
    try:
        path.mkdir(parents=True, exist_ok=True)
        for file_name, content in files.items():
            with replacing(path / file_name) as file:
                file.write(content)
    except OSError as error:
        raise StreamHashError(f"cannot write {display_name(name)}: {reason(error)}") from error
    return list(files)
