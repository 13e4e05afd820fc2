"""The public way to train."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from streamhash._support.checks import one_of, positive_number
from streamhash._support.files import PathLike, StorageOptions
from streamhash.errors import UsageError
from streamhash.formats.reading import ReadingOptions, checked_options
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import job_options_among
from streamhash.jobs.queries import CodeSpec
from streamhash.learn.fitting import SOLVERS
from streamhash.learn.flows import train_anew, train_further
from streamhash.learn.inputs import (
    HashingOptions,
    input_list,
)
from streamhash.learn.model.model import Model, load_model, with_fields
from streamhash.learn.selection.hasher import GivenHasher
from streamhash.learn.selection.hyperparameters import GivenParameters
from streamhash.learn.settings import SCALES, ClassWeight, Settings, checked_settings
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Inputs
from streamhash.store.dataset import Dataset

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
    init: Model | PathLike | None = None,
    store: PathLike | None = None,
    on_error: str = "raise",
    max_line_bytes: int | str = MAX_LINE_BYTES,
    max_features: int = MAX_FEATURES,
    label_weights: bool = False,
    storage_options: StorageOptions = None,
    **reading: Unpack[ReadingOptions],
) -> Model:
    """Train an L2-regularised linear model on hashed rows, or on files that it hashes first.

    From files, whichever of `hasher`, `solver`, `scale`, `C` and `max_passes` is not given is
    chosen on held-out rows, and the model's `choice` tells the result. The same goes for a store
    if a `metric` is given, and for a sparse or weighted store if none of those is. Any other store
    gets the packed solver, no scale and C=1.

    Parameters
    ----------
    data : Dataset, path or list of paths
        Hashed rows, the path of their store, or files as `hash_files` takes them.
    loss : str, optional
        "squared_hinge", "hinge" or "logistic" for classes, and "squared" or "epsilon_insensitive"
        for a regression. The default is the first of each, or "logistic" where settings are
        chosen by AUC or log loss.
    C : float, optional
        The weight of the loss against the regulariser. A larger C fits the rows more closely.
    solver : {"packed", "online", "liblinear"}, optional
        "packed" solves exactly, on the codes as they are stored. "online" makes a few shuffled
        passes, and suits many rows. "liblinear" expands all the codes in memory.
    scale : {"none", "idf", "nb"}, optional
        Learn a factor for each column: its inverse document frequency or its naive Bayes ratio.
    task : {"multiclass", "multilabel", "regression"}, optional
        What the labels are. By default that is inferred from them.
    metric : str, optional
        What settings are chosen by, such as "accuracy", "auc", "log_loss", "f1" or "r2". By
        default it suits the labels.
    class_weight : "balanced" or mapping, optional
        A factor on C for the rows of some labels.
    sample_weight : array-like, optional
        A factor on C for each row. A weight of 2 is the row given twice.
    intercept : bool, default=True
        Add a constant feature, as LIBLINEAR's `-B 1` does.
    epsilon : float, default=0.1
        The error that "epsilon_insensitive" ignores, in standard deviations of the target.
    vw_bins : int, optional
        Fold the `k * 2**b` columns into this many by signed hashing, for a smaller model.
    tol : float, default=0.1
        Stop once the dual's projected gradients are this small, as LIBLINEAR's `-e` does.
    max_passes : int, optional
        The online solver makes this many passes. The packed solver gives up after them with a
        warning, by default after 1,000. LIBLINEAR has its own limit.
    seed : int, default=0
        Fixes the order in which rows are visited, and which rows are held out.
    memory : int or str, optional
        The budget in bytes, or a size like "2G". By default it is three quarters of what is free.
    threads : int, optional
        By default there is one for each core. The model does not depend on it.
    progress : bool, default=False
        Show progress bars on standard error.
    client : distributed.Client, optional
        A Dask cluster whose workers hash and train. Files then need a `store`.
    hasher : MinHasher, optional
        How files are hashed.
    init : Model or path, optional
        A model to go on learning from, which stays as it is. The new one has its reading, hasher,
        scales and settings, and any classes and categories that are new in `data`.
    store : path, optional
        Where to keep the files' codes, or to find them again. By default they are temporary.
    on_error, max_line_bytes, max_features, label_weights, storage_options
        As for `hash_files`.
    **reading
        `text`, `label` and the other reading options of `hash_files`. The model remembers them.

    Returns
    -------
    Model
        The trained model, which carries its hasher and so can score new files and rows.

    Raises
    ------
    ValueError
        If an argument is out of range, or contradicts another.
    ParseError
        At a bad line, unless `on_error="skip"`.
    StreamHashError
        If the input cannot be read, its labels cannot be learned, or the memory is too little.

    Examples
    --------
    >>> model = sh.train("train.svm")
    >>> model.score("test.svm") > 0.9
    True
    >>> model = sh.train("news.csv", text="text", label="label")
    >>> model.predict(["the team scored a late goal"]).tolist()
    ['sport']
    """
    arguments = dict(locals())
    if hasher is not None and not isinstance(hasher, MinHasher):
        raise UsageError(f"hasher must be a MinHasher, not {hasher!r}")
    given_hasher = GivenHasher.exactly(hasher) if hasher else GivenHasher()
    return run_training(data, given_hasher, arguments | checked_options(reading))[0]


def run_training(
    data: Dataset | Inputs,
    hasher: GivenHasher,
    arguments: Mapping[str, Any],
    before_fitting: Callable[[CodeSpec], None] = lambda spec: None,
) -> tuple[Model, int]:
    """Do the work of `train` and of its command. Return the model and the number of rows.

    `arguments` are any of `train`'s, by name. The command may fix just part of the `hasher`, and
    checks its test rows `before_fitting`, once it is known how the training rows were hashed.
    """
    paths = input_list(data)
    settings = checked_settings(**arguments)
    given = _checked_parameters(settings, *map(arguments.get, ("solver", "scale", "C")))
    hashing = HashingOptions(
        hasher,
        arguments.get("store"),
        job_options_among(arguments),
        settings.progress,
        arguments.get("storage_options"),
    )
    if (init := arguments.get("init")) is not None:
        init = init if isinstance(init, Model) else load_model(init)
        before_fitting(init)
        return train_further(init, paths, hashing, settings, given)
    model, rows = train_anew(
        paths, hashing, settings, given, before_fitting, bool(arguments.get("test"))
    )
    return with_fields(model, rows=rows) if model.choice else model, rows


def _checked_parameters(settings: Settings, solver: Any, scale: Any, C: Any) -> GivenParameters:
    if solver == "liblinear" and settings.client is not None:
        raise UsageError("LIBLINEAR runs on one machine; on a cluster use the packed solver")
    return GivenParameters(
        solver=None if solver is None else one_of("solver", solver, SOLVERS),
        scale=None if scale is None else one_of("scale", scale, SCALES),
        C=None if C is None else positive_number("C", C),
    )
