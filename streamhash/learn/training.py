"""The public way to train."""

from streamhash._support.checks import one_of, positive_number, warn
from streamhash._support.display import only_if
from streamhash.learn import liblinear, packed
from streamhash.learn.features import make_features
from streamhash.learn.labels import ClassWeight, read_labels
from streamhash.learn.model import Model
from streamhash.learn.settings import Settings, checked_settings
from streamhash.store.dataset import Dataset, view_of
from streamhash.store.view import View

_SOLVERS = {"packed": packed.fit, "liblinear": liblinear.fit}


def train(
    data: Dataset,
    loss: str = "squared_hinge",
    C: float = 1.0,
    solver: str = "packed",
    *,
    class_weight: ClassWeight = None,
    intercept: bool = True,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int = 1000,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Model:
    """Train an L2-regularised linear classifier on the expansion of the codes.

    Args:
        data: A store or a view, with two classes, many, or label sets.
        loss: "hinge", "squared_hinge" or "logistic".
        C: The weight of the loss against the regulariser.
        solver: "packed" reads the codes where they lie; "liblinear" expands them in memory.
        class_weight: "balanced", or a factor on C for some labels.
        intercept: Add a constant feature, as LIBLINEAR's `-B 1` does.
        vw_bins: Fold the `k * 2**b` columns into this many by VW's signed hashing.
        tol: Stop once the dual's projected gradients are this small (LIBLINEAR's `-e`).
        max_passes: Give up, with a warning, after this many. LIBLINEAR has its own limit.
        seed: For the order in which rows are visited.
        memory: Bytes, or a size like "2G". By default three quarters of what is free.
        threads: How many classes to train at once. By default one a core.
        progress: Show a bar on standard error.
    """
    settings = checked_settings(
        loss=loss,
        class_weight=class_weight,
        intercept=intercept,
        vw_bins=vw_bins,
        tol=tol,
        max_passes=max_passes,
        seed=seed,
        memory=memory,
        threads=threads,
        progress=progress,
    )
    return fit_model(
        view_of(data), positive_number("C", C), one_of("solver", solver, _SOLVERS), settings
    )


def fit_model(view: View, cost: float, solver: str, settings: Settings) -> Model:
    labels = read_labels(view)
    features = make_features(view.hasher, view.k, view.b, settings.vw_bins)
    costs = cost * labels.costs(settings.class_weight)
    weights, intercepts, converged = _SOLVERS[solver](view, labels, features, costs, settings)
    if not converged:
        advice = "lower C, or raise tol" + only_if(solver == "packed", " or max_passes")
        warn(f"training at C={cost:g} stopped before it converged; {advice}")
    return Model(
        view.hasher,
        view.k,
        view.b,
        settings.loss,
        cost,
        settings.vw_bins,
        labels.multilabel,
        converged,
        labels.classes,
        weights,
        intercepts,
    )
