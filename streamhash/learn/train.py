"""The public way to train."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from streamhash._support.files import PathLike, StorageOptions
from streamhash._support.machine import release_free_memory
from streamhash.errors import UsageError
from streamhash.features.planned.kinds import note_kinds
from streamhash.formats.reading import LINE_ID, ReadingOptions, checked_options
from streamhash.hashing.encoder import MAX_FEATURES
from streamhash.hashing.hasher import MinHasher
from streamhash.jobs.pipeline import job_options_among
from streamhash.jobs.queries import CodeSpec, Query
from streamhash.learn.continuing import check_new_labels, continued_choice, continued_settings
from streamhash.learn.data.rows import StoreNeededError
from streamhash.learn.fitting import Recipe, fit
from streamhash.learn.inputs import FileInput, InputOptions, StoredInput, open_input, store_reason
from streamhash.learn.model.model import Model, load_model, with_fields
from streamhash.learn.selection.hasher import exact_hashing
from streamhash.learn.selection.hyperparameters import choose
from streamhash.learn.selection.renewing import renewed
from streamhash.learn.settings import (
    ClassWeight,
    Params,
    Settings,
    settings_among,
)
from streamhash.learn.solvers import check_cluster
from streamhash.learn.thresholds import check_target
from streamhash.sources.blocks import MAX_LINE_BYTES
from streamhash.sources.finding import Inputs

if TYPE_CHECKING:
    from distributed import Client


def train(
    data: Query | Inputs,
    loss: str | None = None,
    C: float | None = None,
    solver: str | None = None,
    *,
    labels: Iterable[Any] | None = None,
    scale: str | None = None,
    step: float | None = None,
    task: str | None = None,
    metric: str | None = None,
    positive: Iterable[Any] | str | float | None = None,
    trees: bool | None = None,
    threshold: float | None = None,
    precision: float | None = None,
    recall: float | None = None,
    positive_rate: float | None = None,
    gap: str | float | timedelta | None = None,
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
    """Train an L2-regularised linear model on files, rows in memory or hashed rows.

    Whichever of `hasher`, `solver`, `scale`, `C` and `max_passes` is not given is chosen on
    held-out rows, and the model's `choice` tells the result. For a store that is so only if a
    `metric` is given, or if it is sparse or weighted and none of those is. Any other store gets the
    packed solver, no scale and C=1.

    Parameters
    ----------
    data : path, list of paths, data frame, rows or Dataset
        Files as `hash_files` takes them; a frame of pandas, Polars or Arrow, or anything with
        `__arrow_c_stream__`; texts, mappings, a matrix or sets of ids; or a store or its rows.
    loss : str, optional
        "squared_hinge", "hinge" or "logistic" for classes, and "squared" or "epsilon_insensitive"
        for a regression. The default is the first of each, or "logistic" where settings are
        chosen by AUC or log loss.
    C : float, optional
        The weight of the loss against the regulariser. A larger C fits the rows more closely.
    solver : {"packed", "online", "liblinear"}, optional
        "packed" solves exactly, on the codes as they are stored. "online" makes a few shuffled
        passes, and suits many rows. "liblinear" expands all the codes in memory.
    labels : iterable, optional
        The label, or labels, of each row in memory. A frame or mappings may have them in the column
        that `label` names instead.
    scale : {"none", "idf", "nb"}, optional
        Learn a factor for each column: its inverse document frequency or its naive Bayes ratio.
    step : float, optional
        A factor on the online solver's learning rate. By default it is 1, or chosen.
    task : {"multiclass", "multilabel", "regression"}, optional
        What the labels are. By default that is inferred from them.
    metric : str, optional
        What settings are chosen by, such as "accuracy", "auc", "log_loss", "f1" or "r2". By
        default it suits the labels.
    positive : label or iterable of labels, optional
        Learn these labels, as the class 1, against all others as the class 0.
    trees : bool, optional
        Whether boosted trees are blended with a table's linear model. By default they are, where
        settings are chosen and the held-out rows gain by them.
    threshold : float, optional
        The probability from which the second of two classes is predicted. The default is 0.5.
    precision, recall, positive_rate : float, optional
        Choose that threshold so that held-out rows have this precision, this recall, or this share
        of rows that are predicted positive. Only one of the four may be given.
    gap : str or timedelta, optional
        The time that a history's labels take to arrive, such as "7d". Trials leave so much between
        the rows that they learn from and those that judge them.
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
        Where to keep the files' codes, or to find them again. The model does not depend on it.
    on_error, max_line_bytes, max_features, label_weights, storage_options
        As for `hash_files`.
    **reading
        `text`, `label` and the other reading options of `hash_files`. The model remembers them.
        With `time`, a column or "@line" for the rows' order, settings are judged on the latest
        rows; False forbids the guess of such a column. With `group` they are judged on new groups.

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
    >>> sh.train(["a late goal", "a new law"], labels=["sport", "politics"]).rows
    2
    """
    settings = settings_among(locals() | exact_hashing(hasher))
    job = job_options_among(locals() | checked_options(reading))
    if not (init is None or isinstance(init, Model)):
        init = load_model(init)
    options = InputOptions(job, store, storage_options, labels, init)
    model = run_training(data, settings, options)[0]
    if "text" not in job.given:
        note_kinds(model.reading)
    return model


def run_training(
    data: Any,
    settings: Settings,
    options: InputOptions,
    check_coding: Callable[[CodeSpec], None] | None = None,
) -> tuple[Model, int]:
    """Take the one path from an input to a model. Return that, and the number of the input's rows.

    A command checks its test rows with `check_coding`, before the long work.
    """
    if (time := options.job.given.get("time")) is not None:
        settings = replace(settings, is_history=bool(time))
    if time == LINE_ID:  # which is no column to read
        job = replace(options.job, given={**options.job.given, "time": False})
        options = replace(options, job=job)
    if options.init:
        settings = continued_settings(options.init, settings)
    check_cluster(settings)

    def trained(source: FileInput | StoredInput) -> tuple[Model, int]:
        if check_coding:
            check_coding(source.sample.view)
        recipe = _recipe(source, settings, options.init)
        release_free_memory()
        rows = source.rows(recipe.settings)
        model = fit(recipe, rows)
        return with_fields(
            model, profile=source.profile, learned_files=source.learned_files
        ), rows.count

    with ExitStack() as stack:
        source = open_input(data, settings, options, stack)
        if isinstance(source, StoredInput):
            return trained(source)
        if (reason := store_reason(source)) is None:
            try:
                return trained(source)
            except StoreNeededError as error:
                reason = str(error)
        return trained(source.stored(stack, reason))


def _recipe(source: FileInput | StoredInput, settings: Settings, init: Model | None) -> Recipe:
    if settings.target:
        check_target(settings.target, source.sample.labels)
    if settings.trees and not (init.trees if init else source.tree_fields):
        raise UsageError(
            "--trees needs a table's files or rows, with binned features and no --vw-bins; "
            "--init only keeps the trees that a model has"
        )
    if init:
        check_new_labels(init, source.sample.labels, settings)
        choice = continued_choice(init, source.sample, settings)
        recipe = Recipe(settings, choice._params, choice, init=init)
        trees = None if settings.trees is False else init.trees
        recipe = replace(recipe, slope=init.slope, cut=init.cut, trees=trees, classes=init.classes)
        return renewed(recipe, source.sample)
    if source.chooses:
        return choose(source.sample, settings, source.trials or [], source.tree_fields)
    return Recipe(settings, Params(**settings.fixed))
