"""The second process that compiles beside a first `train`."""

import pytest

from streamhash._support.jit import Compilations
from streamhash.cli import precompile


@pytest.mark.parametrize("within", [True, False])
def test_no_process_outlives_the_training(within, monkeypatch):
    started, popen = [], precompile.subprocess.Popen

    def record(*args, **options):
        started.append(popen(*args, **options))
        return started[-1]

    def compile_a_kernel():
        compilations.on_start(None)
        compilations.on_end(None)

    monkeypatch.setattr(precompile.subprocess, "Popen", record)
    with precompile.precompiling(compilations := Compilations()):
        if within:
            compile_a_kernel()
    compile_a_kernel()
    assert [process.returncode is not None for process in started] == [True] * within
