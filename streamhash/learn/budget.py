"""How much memory training may use, and how it is shared out."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

from streamhash._support.display import format_size, parse_size
from streamhash.errors import ModelError
from streamhash.learn.features import MAX_COLUMNS, Features
from streamhash.learn.labels import Labels
from streamhash.store.chunks import PART_BYTES
from streamhash.store.view import View

SMALLER_MODEL = "use fewer codes or bits (-k, -b), or fold the columns (--vw-bins)"
_SOLVER_ROW_BYTES = 11  # a dual variable, a sign, a flag and a passing mask
_ORDER_BYTES = 40  # row numbers and addresses, for each row that is in reach
_MIN_BLOCK_ROWS = 256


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


def memory_budget(memory: int | str | None) -> int:
    return available_memory() * 3 // 4 if memory is None else parse_size("memory", memory)


def model_bytes(features: Features, outputs: int, budget: int) -> int:
    """The size of the weights, if they and one working copy fit."""
    if features.columns > MAX_COLUMNS:
        raise ModelError(
            f"the model would have {features.columns:,} columns, more than int32 can count; "
            f"{SMALLER_MODEL}"
        )
    size = 8 * features.columns * outputs
    if size + 8 * features.columns > budget:
        raise ModelError(
            f"the model's {outputs:,} x {features.columns:,} weights need "
            f"{format_size(size + 8 * features.columns)} of memory to train, and there is "
            f"{format_size(budget)}; {SMALLER_MODEL}, or allow more (--memory)"
        )
    return size


@dataclass(frozen=True)
class Plan:
    """How many problems are solved at once, and how many rows each may hold (None: all)."""

    solvers: int
    block_rows: int | None


def make_plan(
    view: View,
    labels: Labels,
    features: Features,
    budget: int,
    most_solvers: int,
    extra_row_bytes: int = 0,
) -> Plan:
    rows, codes = len(view), view.arrays["codes"].layout
    shared = model_bytes(features, labels.outputs, budget) + labels.members.nbytes + rows
    shared += sum(getattr(array, "nbytes", 0) for array in (view.rows, labels.member_rows))
    each = 8 * features.columns + rows * (_SOLVER_ROW_BYTES + extra_row_bytes)
    each += 4 * (features.bins + rows) if features.bins else 0

    # A scattered view brings in the pages of the rows between its own.
    mapped = (rows if isinstance(view.rows, range) else codes.length) * codes.row_bytes
    solvers = (budget - shared - mapped - 8 * rows) // (each + rows * _ORDER_BYTES)
    if solvers >= 1:
        return Plan(min(solvers, most_solvers), None)

    row_bytes = features.row_bytes + _ORDER_BYTES
    each += 3 * PART_BYTES  # what is being read
    least = each + _MIN_BLOCK_ROWS * row_bytes
    if shared + least > budget:
        raise ModelError(
            f"training on {rows:,} rows needs at least {format_size(shared + least)} of "
            "memory, and "
            f"there is {format_size(budget)}; allow more (--memory), or {SMALLER_MODEL}"
        )
    solvers = min(max((budget - shared) // (4 * least), 1), most_solvers)
    spare = ((budget - shared) // solvers - each) * 7 // 8  # the allocator keeps some for itself
    return Plan(solvers, max(spare // row_bytes, _MIN_BLOCK_ROWS))
