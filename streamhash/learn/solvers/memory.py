"""How much memory training may use, and how it is shared out."""

from dataclasses import dataclass

from streamhash._support.display import format_size
from streamhash.errors import ModelError
from streamhash.learn.data.column_statistics import LocalColumnStatistics
from streamhash.learn.data.expansion import Expansion
from streamhash.learn.data.loaders import ORDER_BYTES
from streamhash.learn.settings import MAX_COLUMNS
from streamhash.learn.solvers.problem import SMALLER_MODEL, StoredProblem
from streamhash.store.chunks import PART_BYTES
from streamhash.store.view import View

STREAM_BYTES = 256 << 20
"""The most of a store that is held by those who read each row only once in a pass."""
_MIN_BLOCK_ROWS = 256
_FREE_INDEX_BYTES = 4 << 20  # of 2**24 columns, which count with the interpreter's own memory


def check_columns(expansion: Expansion) -> None:
    if expansion.columns > MAX_COLUMNS:
        raise ModelError(
            f"the model would have {expansion.columns:,} columns, more than int32 can count; "
            f"{SMALLER_MODEL}"
        )


def shared_bytes(problem: StoredProblem) -> int:
    """What a problem holds however many solvers work on it."""
    labels, expansion = problem.labels, problem.expansion
    arrays = (
        problem.rows.view.rows,
        labels.members,
        labels.member_rows,
        labels.weights,
        expansion.scales,
    )
    index_bytes = max(expansion.known.nbytes - _FREE_INDEX_BYTES, 0)
    return sum(getattr(array, "nbytes", 0) for array in arrays) + index_bytes + labels.rows


@dataclass(frozen=True)
class MemoryPlan:
    """How many solvers work at once, and how much of the store each may hold (None: all)."""

    solvers: int
    block_bytes: int | None


def make_plan(
    view: View, budget: int, shared: int, each: int, most_solvers: int, most_held: int | None = None
) -> MemoryPlan:
    """Plan the solvers within the budget, or raise if not even one fits.

    Besides the rows, they need `shared` bytes together, and `each` bytes apiece.
    """
    rows = len(view)
    layout = view.code_array.layout
    most_held = most_held or budget
    elements = view.code_count() if view.is_sparse else rows
    # A scattered view brings in the pages of the rows between its own.
    mapped = (elements if isinstance(view.rows, range) else layout.length) * layout.row_bytes
    solvers = (budget - shared - mapped - 8 * rows) // (each + rows * ORDER_BYTES)
    if solvers >= 1 and mapped + rows * ORDER_BYTES <= most_held:
        return MemoryPlan(min(solvers, most_solvers), None)

    shared += 4 * rows if view.is_sparse else 0  # their lengths
    each += 3 * PART_BYTES  # what is being read
    least_block = _MIN_BLOCK_ROWS * (elements * view.width // rows + ORDER_BYTES)
    if shared + each + least_block > budget:
        raise ModelError(
            f"training on {rows:,} rows needs at least {format_size(shared + each + least_block)} "
            f"of memory, and there is {format_size(budget)}; allow more (--memory), "
            f"or {SMALLER_MODEL}"
        )
    solvers = min(max((budget - shared) // (4 * (each + least_block)), 1), most_solvers)
    spare = ((budget - shared) // solvers - each) * 7 // 8  # the allocator keeps some for itself
    return MemoryPlan(solvers, max(min(spare, most_held // 2), least_block))


def column_statistics_within_budget(
    problem: StoredProblem, each_bytes: int
) -> LocalColumnStatistics:
    """Plan two passes at a time if the memory allows. Each needs `each_bytes`."""
    view, settings = problem.rows.view, problem.settings
    threads = min(settings.threads, 2)
    each = each_bytes + 3 * len(view)
    plan = make_plan(view, settings.memory, shared_bytes(problem), each, threads, STREAM_BYTES)
    make_loader = problem.rows.loaders.factory(plan.block_bytes)
    return LocalColumnStatistics(problem.expansion, problem.labels, plan.solvers, make_loader)
