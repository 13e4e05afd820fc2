"""The memory and the cores that this process may use, within its control groups and limits."""

import ctypes
import math
import os
import re
import resource
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_THREAD_ADDRESS_BYTES = 256 << 20  # its stack, its arena and its buffers


def _number(path: Path, pattern: str = r"^(\d+)") -> int | None:
    try:
        found = re.search(pattern, path.read_text(), re.MULTILINE)
    except OSError:
        return None
    return int(found[1]) if found else None


def _groups(controller: str) -> list[Path]:
    """The folders of this process's groups and of those above them, any of which may limit it."""
    try:
        lines = (PROC / "self" / "cgroup").read_text().splitlines()
    except OSError:
        return []
    folders = []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            relative = Path(path.lstrip("/"))
            root = CGROUPS / controller if controllers else CGROUPS
            folders += [root / group for group in (relative, *relative.parents)]
    return folders


def _group_free_bytes(group: Path) -> list[int]:
    """Return the bytes left under each of a control group's memory limits.

    Cached files count as used, but are given up on demand.
    """
    used = _number(group / "memory.current") or _number(group / "memory.usage_in_bytes") or 0
    for kind in ("active_file", "inactive_file"):
        stat = group / "memory.stat"
        used -= _number(stat, rf"^total_{kind} (\d+)") or _number(stat, rf"^{kind} (\d+)") or 0
    limits = (
        _number(group / name) for name in ("memory.max", "memory.high", "memory.limit_in_bytes")
    )
    return [limit - max(used, 0) for limit in limits if limit is not None]


def _free_address_bytes() -> list[int]:
    """Return the bytes left under `ulimit -v` and `ulimit -d`, where those are set."""
    return [
        limit - 1024 * (_number(PROC / "self" / "status", rf"^{entry}:\s*(\d+)") or 0)
        for kind, entry in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"))
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def available_memory() -> int:
    free = _number(PROC / "meminfo", r"^MemAvailable:\s*(\d+)")
    system = 1024 * free if free else os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    in_groups = [
        free_bytes for group in _groups("memory") for free_bytes in _group_free_bytes(group)
    ]
    return max(min([system, *in_groups, *_free_address_bytes()]), 0)


def _quota(group: Path) -> int | None:
    quota = _number(group / "cpu.max") or _number(group / "cpu.cfs_quota_us")
    period = _number(group / "cpu.max", r" (\d+)") or _number(group / "cpu.cfs_period_us")
    return math.ceil(quota / period) if quota and period else None


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *filter(None, map(_quota, _groups("cpu")))]
    return max(
        min(limits + [free_bytes // _THREAD_ADDRESS_BYTES for free_bytes in _free_address_bytes()]),
        1,
    )


def release_free_memory() -> None:
    """Hand freed memory back to the system. The C library keeps it for the thread that had it."""
    with suppress(OSError, AttributeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)
    if sys.modules.get("pyarrow"):  # another thread may still be importing it
        import_module("pyarrow").default_memory_pool().release_unused()
