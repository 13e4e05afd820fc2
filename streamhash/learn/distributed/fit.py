"""How a problem is shared out: by its outputs if it has several, and else by its rows."""

from collections.abc import Callable
from functools import partial

from streamhash._support.dask_tasks import in_order, task_slots, tasks_on
from streamhash._support.progress import progress_bar
from streamhash.learn.distributed import averaging, cocoa
from streamhash.learn.distributed.shards import send_problem, shard_count
from streamhash.learn.solvers import online, packed
from streamhash.learn.solvers.problem import Solution, StoredProblem

_BY_ROWS = {"packed": cocoa.fit, "online": averaging.fit}
_WHOLE = {"packed": packed.fit, "online": online.fit}
_TASKS_PER_SLOT = {"packed": 4, "online": 1}  # the latter's outputs share one reading of the rows
_MOST_OUTPUTS = 256  # of a task


def _solve_part(solver: str, make_part: Callable[[], Solution], problem: StoredProblem) -> Solution:
    _WHOLE[solver](problem, part := make_part())
    return part


def fit_on_cluster(solver: str, problem: StoredProblem, solution: Solution) -> None:
    settings, outputs = problem.settings, solution.outputs
    if len(outputs) == 1 and shard_count(problem) > 1:
        _BY_ROWS[solver](problem, solution)
        return
    size = -(-len(outputs) // (task_slots(settings.client) * _TASKS_PER_SLOT[solver]))
    size = min(size, _MOST_OUTPUTS)
    with (
        tasks_on(settings.client) as tasks,
        progress_bar(settings.progress, "training", len(outputs), "class") as bar,
    ):
        shared = send_problem(tasks, problem)
        factories = (
            solution.part_factory(outputs[first : first + size]) for first in outputs[::size]
        )
        futures = [tasks.submit(partial(_solve_part, solver, each), shared) for each in factories]
        for part in in_order(futures):
            solution.merge(part)
            bar.update(len(part.outputs))
