"""Training with LIBLINEAR itself, on the explicit expansion."""

import ctypes
import threading

import numpy as np

from streamhash._support.display import format_size
from streamhash._support.jit import Array
from streamhash._support.progress import progress_bar
from streamhash.errors import ModelError
from streamhash.learn.budget import model_bytes
from streamhash.learn.features import Features, explicit_matrix
from streamhash.learn.labels import Labels
from streamhash.learn.settings import Settings
from streamhash.store.view import View

_DUAL_SOLVERS = {"hinge": 3, "squared_hinge": 1, "logistic": 7}
_BYTES_PER_CODE = 16 + 12  # its own nodes, and the matrix that they are copied from
_one_at_a_time = threading.Lock()  # it draws from the C library's rand(), which we seed


def _refuse_if_too_large(view: View, labels: Labels, features: Features, budget: int) -> None:
    advice = "use solver='packed' (--solver packed), which reads the codes where they lie"
    if len(view) >= 2**31:
        raise ModelError(f"LIBLINEAR counts rows in int32, too few for {len(view):,}; {advice}")
    needed = model_bytes(features, labels.outputs, budget) + len(view) * view.k * _BYTES_PER_CODE
    if needed > budget:
        raise ModelError(
            f"LIBLINEAR needs {format_size(needed)} of memory for {len(view):,} rows of {view.k:,} "
            f"codes, and there is {format_size(budget)}; {advice}"
        )


def fit(
    view: View, labels: Labels, features: Features, costs: Array, settings: Settings
) -> tuple[Array, Array, bool]:
    """As `packed.fit`. LIBLINEAR sees only labels of -1 and 1, since it would truncate others."""
    _refuse_if_too_large(view, labels, features, settings.memory)
    from liblinear import liblinear as library

    problem = library.problem(
        np.zeros(len(view)), explicit_matrix(features, view), 1 if settings.intercept else -1
    )
    weights, intercepts = np.empty((labels.outputs, features.columns)), np.zeros(labels.outputs)
    messages: list[bytes] = []
    with (
        _one_at_a_time,
        progress_bar(settings.progress, "training", labels.outputs, "class") as bar,
    ):
        listener = library.PRINT_STRING_FUN(messages.append)
        try:
            for output, (negative, positive) in enumerate(costs.tolist()):
                np.ctypeslib.as_array(problem.y, (len(view),))[:] = labels.signs(output)
                options = (
                    f"-s {_DUAL_SOLVERS[settings.loss]} -e {settings.tol!r} "
                    f"-c {negative!r} -w1 {positive / negative!r}"
                )
                parameters = library.parameter(options)  # which resets the print function
                library.liblinear.set_print_string_function(listener)
                ctypes.CDLL(None).srand(ctypes.c_uint(settings.seed % 2**32))
                model = library.toPyModel(library.liblinear.train(problem, parameters))
                solution = np.ctypeslib.as_array(model.w, (problem.n,)) * model.label[0]
                weights[output] = solution[: features.columns]
                intercepts[output] = solution[features.columns :].sum()
                bar.update()
        finally:
            library.liblinear.set_print_string_function(library.ctypes_print_null)
    # It may give up on the dual problem and then solve the primal one.
    log = b"".join(messages)
    return weights, intercepts, log.count(b"reaching max number") == log.count(b"Switching to")
