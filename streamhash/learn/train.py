"""The public way to train."""

from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from numpy.typing import ArrayLike

from streamhash._support.checks import one_of, positive_number
from streamhash._support.files import PathLike, StorageOptions
from streamhash.errors import UsageError
from streamhash.formats.reading import ReadingOptions
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import scheme_of
from streamhash.jobs.pipeline import job_options
from streamhash.jobs.scan.options import MAX_LINE_BYTES
from streamhash.learn.data.column_statistics import SCALES
from streamhash.learn.data.labels import ClassWeight
from streamhash.learn.data.task import read_labels, with_defaults_for
from streamhash.learn.fitting import SOLVERS, fit_model
from streamhash.learn.inputs import HashingOptions, input_list, open_training_data
from streamhash.learn.model.metrics import check_metric
from streamhash.learn.model.model import Model
from streamhash.learn.selection.hasher import GivenHasher
from streamhash.learn.selection.hyperparameters import GivenParameters, choose
from streamhash.learn.settings import Settings, checked_settings
from streamhash.sources.finding import Inputs
from streamhash.store.dataset import Dataset
from streamhash.store.view import View

if TYPE_CHECKING:
    from distributed import Client


def train(
    data: Dataset | Inputs,
    loss: str | None = None,
    C: float | None = None,
    solver: str | None = None,
    *,
    scale: str | None = None,
    task: str | None = None,
    metric: str | None = None,
    class_weight: ClassWeight = None,
    sample_weight: ArrayLike | None = None,
    intercept: bool = True,
    epsilon: float = 0.1,
    vw_bins: int | None = None,
    tol: float = 0.1,
    max_passes: int | None = None,
    seed: int = 0,
    memory: int | str | None = None,
    threads: int | None = None,
    progress: bool = False,
    client: "Client | None" = None,
    hasher: MinHasher | None = None,
    store: PathLike | None = None,
    on_error: str = "raise",
    max_line_bytes: int | str = MAX_LINE_BYTES,
    max_features: int = MAX_FEATURES,
    label_weights: bool = False,
    storage_options: StorageOptions = None,
    **reading: Unpack[ReadingOptions],
) -> Model:
    """Train an L2-regularised linear model on the expansion of the codes.

    From files, whichever of `hasher`, `solver`, `scale`, `C` and `max_passes` is not given is
    chosen from the data: see the model's `choice`. The same goes for a store if a `metric` is
    given, and for a sparse or weighted one if none of those is. Otherwise
    a store gets the packed solver, no scale and C=1.

    Args:
        data: A Dataset, a store's path, or files as `hash_files` takes them.
        loss: "squared_hinge" (the default), "hinge" or "logistic"; for a regression "squared" or
            "epsilon_insensitive". Where settings are chosen, the default suits the labels.
        C: The weight of the loss against the regulariser.
        solver: "packed" solves exactly, on the codes where they lie; "online" makes a few shuffled
            passes; "liblinear" expands the codes in memory.
        scale: "idf" or "nb" learns a scale for each column, and "none" does not.
        task: "multiclass", "multilabel" or "regression", where the guess from the labels is wrong.
        metric: What settings are chosen by. By default it suits the labels.
        class_weight: "balanced", or a factor on C for some labels.
        sample_weight: A factor on C for each row. A weight of 2 is a row given twice.
        intercept: Add a constant feature, as LIBLINEAR's `-B 1` does.
        epsilon: The error that "epsilon_insensitive" ignores, in standard deviations of the target.
        vw_bins: Fold the `k * 2**b` columns into this many by VW's signed hashing.
        tol: Stop once the dual's projected gradients are this small (LIBLINEAR's `-e`).
        max_passes: The online solver makes this many. The packed one gives up after them, with a
            warning: by default after 1,000. LIBLINEAR has its own limit.
        seed: For the order in which rows are visited, and for the held-out rows.
        memory: Bytes, or a size like "2G". By default three quarters of what is free.
        threads: By default one a core.
        progress: Show bars on standard error.
        client: A `distributed.Client` whose workers hash and train. Files then need a `store`.
        hasher: For files.
        store: Where to keep the files' codes. By default they are temporary.
        on_error, max_line_bytes, max_features, label_weights, storage_options: As for `hash_files`.
        reading: `text`, `label` and the like, as for `hash_files`. The model remembers them.
    """
    paths = input_list(data)
    if hasher is not None and not isinstance(hasher, MinHasher):
        raise UsageError(f"hasher must be a MinHasher, not {hasher!r}")
    settings = checked_settings(
        loss=loss,
        task=task,
        metric=metric,
        class_weight=class_weight,
        sample_weight=sample_weight,
        epsilon=epsilon,
        intercept=intercept,
        vw_bins=vw_bins,
        tol=tol,
        max_passes=max_passes,
        seed=seed,
        memory=memory,
        threads=threads,
        progress=progress,
        client=client,
    )
    given = checked_parameters(settings, solver, scale, C)
    options = job_options(
        on_error=on_error,
        threads=1 if threads is None and client is not None else threads,
        max_line_bytes=max_line_bytes,
        max_features=max_features,
        label_weights=label_weights,
        **reading,
    )
    hashing = HashingOptions(
        GivenHasher.exactly(hasher) if hasher else GivenHasher(),
        store,
        options,
        progress,
        storage_options,
    )
    with open_training_data(paths, hashing, settings) as (view, from_files):
        return train_view(view, settings, given, from_files)


def checked_parameters(
    settings: Settings, solver: str | None = None, scale: str | None = None, C: float | None = None
) -> GivenParameters:
    if solver == "liblinear" and settings.client is not None:
        raise UsageError("LIBLINEAR runs on one machine; on a cluster use the packed solver")
    return GivenParameters(
        solver=None if solver is None else one_of("solver", solver, SOLVERS),
        scale=None if scale is None else one_of("scale", scale, SCALES),
        C=None if C is None else positive_number("C", C),
    )


def train_view(view: View, settings: Settings, given: GivenParameters, from_files: bool) -> Model:
    nothing_given = given == GivenParameters(None, None, None) and settings.max_passes is None
    chooses = (
        from_files
        or settings.metric is not None
        or (nothing_given and scheme_of(view.hasher).chooses_settings)
    )
    labels = read_labels(view, settings, may_regress=chooses)
    if not chooses:
        solver, scale = given.solver or "packed", given.scale or "none"
        return fit_model(view, labels, settings, solver=solver, C=given.C or 1.0, scale=scale)
    settings = with_defaults_for(settings, labels)
    check_metric(str(settings.metric), len(labels.classes), labels.multilabel, settings.loss)
    choice = choose(view, labels, settings, given)
    settings = replace(settings, max_passes=choice.passes)
    return fit_model(
        view, labels, settings, solver=choice.solver, C=choice.C, scale=choice.scale, choice=choice
    )
