"""What this process may use of the machine."""

import contextlib
import os
import re
from pathlib import Path


def available_memory() -> int:
    """What the system, and the container if there is one, can still give."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path, pattern, unit in [
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"^(\d+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"^(\d+)", 1),
    ]:
        with contextlib.suppress(OSError):
            limits += [int(count) * unit for count in re.findall(pattern, Path(path).read_text())]
    return min(limits)
