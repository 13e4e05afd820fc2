"""The default memory and threads, under control groups laid out in a folder, and under ulimit."""

import os

import pytest

from streamhash._support import machine
from tests.helpers import python

V2 = {
    "proc/self/cgroup": "0::/slurm/job/step",
    "cgroup/slurm/job/step/memory.max": "max",
    "cgroup/slurm/job/step/cpu.max": "max 100000",
    "cgroup/slurm/job/memory.max": "9000",
    "cgroup/slurm/job/memory.current": "4000",
    "cgroup/slurm/job/memory.stat": "anon 1000\ninactive_file 2000\nactive_file 1000",
    "cgroup/slurm/cpu.max": "250000 100000",
}
V1 = {
    "proc/self/cgroup": "5:memory:/a/b\n3:cpu,cpuacct:/c",
    "cgroup/memory/a/memory.limit_in_bytes": "9000",
    "cgroup/memory/a/memory.usage_in_bytes": "3000",
    "cgroup/memory/a/memory.stat": "inactive_file 5\ntotal_inactive_file 2000",
    "cgroup/cpu/cpu.cfs_quota_us": "-1",
    "cgroup/cpu/c/cpu.cfs_quota_us": "300000",
    "cgroup/cpu/c/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [V1, V2], ids=["v1", "v2"])
def test_nested_control_groups(files, write, tmp_path, monkeypatch):
    for name, content in files.items():
        write(content + "\n", name)
    monkeypatch.setattr(machine, "PROC", tmp_path / "proc")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64))
    assert (machine.available_memory(), machine.available_cores()) == (8000, 3)


def test_a_limit_on_the_address_space():
    script = """
import resource
from streamhash._support.machine import available_cores, available_memory
resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))
print(available_memory() >> 20, available_cores())
"""
    memory, cores = map(int, python("-c", script).stdout.split())
    assert (100 < memory < 400, cores) == (True, 1)
