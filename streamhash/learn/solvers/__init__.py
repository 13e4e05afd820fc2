"""The solvers, behind one interface. No caller asks which of them it has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from streamhash._support.dask_tasks import in_order, task_slots, tasks_on
from streamhash._support.progress import progress_bar
from streamhash.errors import UsageError
from streamhash.learn.settings import Settings
from streamhash.learn.solvers import averaging, cocoa, liblinear, online, packed, shortlist
from streamhash.learn.solvers.cluster import send_problem, shard_count
from streamhash.learn.solvers.problem import Fold, FoldFitter, MemoryPlan, Solution, StoredProblem

_MOST_TASK_OUTPUTS = 256


@dataclass(frozen=True, kw_only=True)
class Solver:
    """All that the rest of `learn` knows of a solver."""

    is_incremental: bool
    """It learns row by row for a set number of passes, and not until it converges. So it can take
    rows as they are parsed, go on from a model, and weigh a history's rows by their age."""
    fit: Callable[[StoredProblem, Solution], None]
    fit_by_shards: Callable[[StoredProblem, Solution], None] | None  # on a cluster
    tasks_per_slot: int = 1  # into which a cluster divides several outputs
    check: Callable[[StoredProblem], None] = lambda problem: None  # raises before the long work
    convergence_advice: str = "lower C, or raise tol or max_passes"
    # For cross-validation:
    fold_fitter: Callable[[Fold], FoldFitter]
    output_groups: Callable[[StoredProblem], list[range]]  # each of which is one task
    plan_folds: Callable[[StoredProblem, int, int], MemoryPlan]  # given threads and bytes a row


_PACKED = Solver(
    is_incremental=False,
    fit=packed.fit,
    fit_by_shards=cocoa.fit,
    tasks_per_slot=4,
    fold_fitter=packed.PackedFitter,
    output_groups=packed.output_groups,
    plan_folds=packed.plan_folds,
)
_ONLINE = Solver(
    is_incremental=True,
    fit=online.fit,
    fit_by_shards=averaging.fit,
    check=shortlist.check_memory,
    fold_fitter=online.OnlineFitter,
    output_groups=online.fold_output_groups,
    plan_folds=online.plan_folds,
)
_SHORTLISTED = replace(
    _ONLINE,
    fit=shortlist.fit,
    fold_fitter=shortlist.ShortlistFitter,
    output_groups=lambda problem: [range(problem.labels.outputs)],
    plan_folds=lambda problem, threads, row_bytes: MemoryPlan(threads, None),
)
# LIBLINEAR minimises what the packed solver does, so that can stand in for it in trials.
_LIBLINEAR = replace(
    _PACKED, fit=liblinear.fit, fit_by_shards=None, convergence_advice="lower C, or raise tol"
)
_BY_NAME = {"packed": _PACKED, "online": _ONLINE, "liblinear": _LIBLINEAR}
EXACT_SOLVER, INCREMENTAL_SOLVER = "packed", "online"


def solver_named(name: str) -> Solver:
    return _BY_NAME[name]


def is_incremental(name: str) -> bool:
    return _BY_NAME[name].is_incremental


def may_be_incremental(settings: Settings) -> bool:
    """Tell whether the solver is an incremental one, or is left open."""
    return is_incremental(settings.fixed.get("solver", INCREMENTAL_SOLVER))


def check_cluster(settings: Settings) -> None:
    solver = _BY_NAME[settings.fixed.get("solver", EXACT_SOLVER)]
    if settings.client is not None and solver.fit_by_shards is None:
        raise UsageError("LIBLINEAR runs on one machine; on a cluster use the packed solver")


def solver_for(problem: StoredProblem) -> Solver:
    solver = _BY_NAME[problem.params.solver]
    if solver is _ONLINE and shortlist.suits(problem):
        return _SHORTLISTED
    return solver


def _solve_part(make_part: Callable[[], Solution], problem: StoredProblem) -> Solution:
    part = make_part()
    solve(problem, part)
    return part


def _solve_by_outputs(problem: StoredProblem, solution: Solution) -> None:
    settings, outputs = problem.settings, solution.outputs
    task_count = task_slots(settings.client) * solver_for(problem).tasks_per_slot
    size = min(math.ceil(len(outputs) / task_count), _MOST_TASK_OUTPUTS)
    with (
        tasks_on(settings.client) as tasks,
        progress_bar(settings.progress, "training", len(outputs), "class") as bar,
    ):
        shared = send_problem(tasks, problem)
        makers = (solution.part_factory(outputs[first : first + size]) for first in outputs[::size])
        futures = [tasks.submit(partial(_solve_part, make), shared) for make in makers]
        for part in in_order(futures):
            solution.merge(part)
            bar.update(len(part.outputs))


def solve(problem: StoredProblem, solution: Solution) -> None:
    """Fill in a solution. A cluster shares out its outputs if it has several, or else the rows."""
    solver = solver_for(problem)
    if problem.settings.client is None:
        solver.fit(problem, solution)
    elif solver.fit_by_shards and len(solution.outputs) == 1 and shard_count(problem) > 1:
        solver.fit_by_shards(problem, solution)
    else:
        _solve_by_outputs(problem, solution)
