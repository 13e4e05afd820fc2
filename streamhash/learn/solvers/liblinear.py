"""Training with LIBLINEAR itself, on the explicit expansion."""

import ctypes
import threading

import numpy as np

from streamhash._support.display import format_size
from streamhash._support.progress import progress_bar
from streamhash.errors import ModelError, UsageError
from streamhash.learn.data.expansion import explicit_matrix
from streamhash.learn.solvers.problem import Solution, StoredProblem
from streamhash.store.view import View

_DUAL_SOLVERS = {
    "hinge": 3,
    "squared_hinge": 1,
    "logistic": 7,
    "squared": 12,
    "epsilon_insensitive": 13,
}
_BYTES_PER_CODE = 16 + 12  # its own nodes, and the matrix that they are copied from
_one_at_a_time = threading.Lock()  # it draws from the C library's rand(), which we seed


def _refuse_if_too_large(view: View, model_bytes: int, budget: int) -> None:
    advice = "use solver='packed' (--solver packed), which reads the codes where they lie"
    if len(view) >= 2**31:
        raise ModelError(f"LIBLINEAR counts rows in int32, too few for {len(view):,}; {advice}")
    needed = model_bytes + view.code_count() * _BYTES_PER_CODE
    if needed > budget:
        raise ModelError(
            f"LIBLINEAR needs {format_size(needed)} of memory for {len(view):,} rows of "
            f"{view.code_count():,} codes in all, and there is {format_size(budget)}; {advice}"
        )


def _options(problem: StoredProblem, output: int) -> str:
    settings = problem.settings
    negative, positive = (problem.params.C * problem.factors[output]).tolist()
    options = f"-s {_DUAL_SOLVERS[settings.loss]} -e {settings.tol!r} -c {negative!r}"
    if settings.loss == "squared":
        return f"{options} -p 0"
    if settings.loss == "epsilon_insensitive":
        return f"{options} -p {settings.epsilon!r}"
    return f"{options} -w1 {positive / negative!r}"


def fit(problem: StoredProblem, solution: Solution) -> None:
    """Train each output with LIBLINEAR, on labels of -1 and 1, since it would truncate others."""
    view = problem.rows.view
    labels = problem.labels
    expansion = problem.expansion
    settings = problem.settings
    if labels.weights is not None:
        raise UsageError("LIBLINEAR takes no sample weights; use the packed or the online solver")
    _refuse_if_too_large(view, solution.nbytes, settings.memory)
    from liblinear import liblinear as library

    rows = library.problem(
        np.zeros(len(view)), explicit_matrix(expansion, view), 1 if settings.intercept else -1
    )
    messages: list[bytes] = []
    with (
        _one_at_a_time,
        progress_bar(settings.progress, "training", labels.outputs, "class") as bar,
    ):
        listener = library.PRINT_STRING_FUN(messages.append)
        try:
            for output in solution.outputs:
                targets = labels.members if labels.is_regression else labels.signs(output)
                np.ctypeslib.as_array(rows.y, (len(view),))[:] = targets
                # This resets the print function.
                parameters = library.parameter(_options(problem, output))
                library.liblinear.set_print_string_function(listener)
                ctypes.CDLL(None).srand(ctypes.c_uint(settings.seed % 2**32))
                model = library.toPyModel(library.liblinear.train(rows, parameters))
                found = np.ctypeslib.as_array(model.w, (1, rows.n))
                if not labels.is_regression:
                    found = found * model.label[0]
                weights, intercept = np.split(found, [expansion.width], axis=1)
                solution.put(range(output, output + 1), weights, intercept.sum(axis=1))
                bar.update()
        finally:
            library.liblinear.set_print_string_function(library.ctypes_print_null)
    # It may give up on the dual problem and then solve the primal one.
    log = b"".join(messages)
    solution.converged = log.count(b"reaching max number") == log.count(b"Switching to")
