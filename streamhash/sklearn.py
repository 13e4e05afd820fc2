"""scikit-learn estimators. They need the extra [sklearn].

`StreamHashClassifier` and `StreamHashRegressor` are `train`, for tables and texts. The `MinHash`
estimators are the paper's method on sets.

For those, X is a matrix, sparse or dense, whose rows are the sets of their non-zero columns. Or it
is a sequence of token collections, where a token is a string, bytes or a whole number. Nested lists
of floats count as a matrix, and nested lists of ints as tokens. In a dict or a data frame, text is
a category: the token `name=text`.
"""

import functools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from streamhash._support.checks import import_extra, warn
from streamhash._support.jit import Array
from streamhash.errors import StreamHashWarning, UsageError
from streamhash.hashing.hasher import MinHasher
from streamhash.hashing.schemes import SCHEMES
from streamhash.jobs.queries import view_in_memory
from streamhash.learn.model.model import Model
from streamhash.learn.train import train
from streamhash.store.dataset import Dataset
from streamhash.store.expansion import as_matrix
from streamhash.store.view import View

import_extra("sklearn", "sklearn", "streamhash.sklearn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.class_weight import compute_class_weight  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from streamhash.estimators import StreamHashClassifier, StreamHashRegressor  # noqa: E402

__all__ = [
    "MinHashClassifier",
    "MinHashRegressor",
    "MinHashTransformer",
    "StreamHashClassifier",
    "StreamHashRegressor",
]

_TINY_ROWS = 64
_TABLE_ROWS, _LEAST_TABLE_ROWS, _FEW_VALUES = 1000, 20, 5  # by which a table of amounts is told
_COLLECTIONS = (list, tuple, set, frozenset)


class _SchemeDefault(int):
    """Marks a k or b that was left out, so that the scheme's own default applies.

    `MinHasher` takes None for that, but an estimator cannot: `get_params` gives 500 and 8, and
    `clone` keeps nothing but those values. scikit-learn accepts a default of an unknown type only
    if it is callable.
    """

    def __call__(self) -> None:
        """Do nothing."""


_DEFAULT_K, _DEFAULT_B = _SchemeDefault(500), _SchemeDefault(8)


def _is_matrix(X: Any) -> bool:
    if sparse.issparse(X) or not isinstance(X, Iterable):
        return True
    if hasattr(X, "__array__"):
        array = np.asarray(X)
        if array.dtype != object:
            return array.dtype.kind not in "SU"
        return array.ndim != 1 and not _has_tokens(array)
    lists = (row for row in X if isinstance(row, list | tuple | np.ndarray))
    return any(isinstance(entry, float | np.floating) for row in lists for entry in row)


def _has_tokens(table: Array) -> bool:
    """Numbers written as text were always read as a matrix, and still are."""
    if not any(isinstance(cell, (str, bytes, *_COLLECTIONS)) for cell in table.flat):
        return False
    try:
        table.astype(np.float64)
    except (TypeError, ValueError):
        return True
    return False


def _is_missing(cell: object) -> bool:
    return (
        cell is None
        or type(cell).__name__ == "NAType"
        or (isinstance(cell, float) and math.isnan(cell))
    )


def _token_rows(X: Any) -> Iterable[Any]:
    """A table's row has the tokens of all its cells. In a data frame a cell is a category."""
    if not hasattr(X, "__array__") or np.ndim(X) != 2:
        return cast("Iterable[Any]", X)
    table = np.asarray(X).tolist()
    if not hasattr(X, "columns") or all(
        isinstance(row[0], _COLLECTIONS) and len(row) == 1 for row in table
    ):
        return map(_cell_tokens, table)
    named = (zip(map(str, X.columns), row, strict=True) for row in table)
    return ({name: cell for name, cell in row if not _is_missing(cell)} for row in named)


def _cell_tokens(cells: list[Any]) -> Iterator[Any]:
    for cell in cells:
        if isinstance(cell, _COLLECTIONS):
            yield from cell
        elif not _is_missing(cell):
            yield cell


class _HashingEstimator(BaseEstimator):  # type: ignore[misc]
    hasher_: MinHasher

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def _suits_dense_data(self) -> bool:
        """scikit-learn's checks demand a good score on dense data unless a tag waives that."""
        return self.scheme in SCHEMES and SCHEMES[self.scheme].suits_dense_data

    def _misreads(self, X: Any, is_matrix: bool) -> bool:
        """Tell whether X is a table with a column of amounts, which this scheme cannot compare."""
        if sparse.issparse(X) or not (is_matrix or hasattr(X, "columns")) or self._suits_dense_data:
            return False
        table = np.asarray(X)[:_TABLE_ROWS]
        if table.ndim != 2 or len(table) < _LEAST_TABLE_ROWS:
            return False
        for column in table.T.tolist():
            numbers = [cell for cell in column if isinstance(cell, int | float) and cell]
            if 2 * len(numbers) > len(column) and len(set(numbers)) > _FEW_VALUES:
                return True
        return False

    def _rows(self, X: Any, fitting: bool) -> Any:
        if fitting:
            k, b = (None if isinstance(each, _SchemeDefault) else each for each in (self.k, self.b))
            self.hasher_ = MinHasher(
                k, b, self.seed, self.scheme, self.dimension, self.interactions
            )
        else:
            check_is_fitted(self)
        X = list(X) if isinstance(X, Iterator) else X
        is_matrix = _is_matrix(X)
        if not fitting and is_matrix != hasattr(self, "n_features_in_"):
            ours, fitted = ("a matrix", "tokens") if is_matrix else ("tokens", "a matrix")
            warn(
                f"X is read as {ours}, but the estimator was fitted on {fitted}; "
                "nested lists of ints are tokens, and arrays of numbers are matrices"
            )
        if fitting and self._misreads(X, is_matrix):
            warn(
                f"{type(self).__name__} takes each row for a set, and so hardly sees the values of "
                "this table's numbers; use StreamHashClassifier or StreamHashRegressor"
            )
        if is_matrix:
            X = validate_data(self, X, accept_sparse="csr", reset=fitting)
            return X if sparse.issparse(X) else sparse.csr_matrix(X.astype(np.float64))
        if fitting:
            self.__dict__.pop("n_features_in_", None)
        return _token_rows(X)


class MinHashTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _HashingEstimator):  # type: ignore[misc]
    """Turns sets into the sparse expansion of their codes, which has `k * 2**b` columns.

    Parameters
    ----------
    k, b, seed, scheme, dimension, interactions
        As for `MinHasher`.

    Examples
    --------
    >>> from streamhash.sklearn import MinHashTransformer
    >>> MinHashTransformer(k=10, b=4).fit_transform([["a", "b"], ["c"]]).shape
    (2, 160)
    """

    def __init__(
        self,
        k: int = _DEFAULT_K,
        b: int = _DEFAULT_B,
        seed: int = 0,
        scheme: str = "fast",
        dimension: int | None = None,
        interactions: str | None = None,
    ) -> None:
        self.k, self.b, self.seed = k, b, seed
        self.scheme, self.dimension, self.interactions = scheme, dimension, interactions

    @property
    def _n_features_out(self) -> int:
        return self.hasher_.k << self.hasher_.b

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the input. Nothing is learned.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        self
            The fitted transformer.

        Raises
        ------
        ValueError
            If a parameter is out of range.
        """
        self._rows(X, fitting=True)
        return self

    def transform(self, X: Any) -> sparse.csr_matrix:
        """Hash rows and expand their codes.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (rows, k * 2**b)
            The rows, with unit norm.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        return self._expand(self._rows(X, fitting=False))

    def fit_transform(self, X: Any, y: Any = None) -> sparse.csr_matrix:
        """Fit and transform in one pass over X, which may be a generator.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.
        y : ignored
            It is there for pipelines.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (rows, k * 2**b)
            The rows, with unit norm.

        Raises
        ------
        ValueError
            If a parameter is out of range.
        """
        return self._expand(self._rows(X, fitting=True))  # in one go: X may be a generator

    def _expand(self, rows: Any) -> sparse.csr_matrix:
        return as_matrix(view_in_memory(self.hasher_, rows))


class _LinearEstimator(_HashingEstimator):
    model_: Model

    def _train(self, view: View, sample_weight: Any, **options: Any) -> None:
        fit = functools.partial(
            train,
            Dataset(view),
            self.loss,
            self.C,
            "packed",
            sample_weight=sample_weight,
            intercept=self.fit_intercept,
            vw_bins=self.vw_bins,
            seed=self.seed,
            threads=self.threads,
            **options,
        )
        # A tiny problem costs nothing to solve exactly, and then its rows' order cannot matter.
        if len(view) <= _TINY_ROWS and (self.tol, self.max_passes) == (0.1, 1000):
            with warnings.catch_warnings(action="ignore", category=StreamHashWarning):
                self.model_ = fit(tol=1e-10, max_passes=2000)
            if self.model_.converged:
                return
        self.model_ = fit(tol=self.tol, max_passes=self.max_passes)


class MinHashClassifier(ClassifierMixin, _LinearEstimator):  # type: ignore[misc]
    """A linear classifier on the codes of sets, trained by the packed solver.

    Parameters
    ----------
    k, b, seed, scheme, dimension, interactions
        As for `MinHasher`.
    loss : {"squared_hinge", "hinge", "logistic"}, default="squared_hinge"
        Only "logistic" gives probabilities.
    C : float, default=1
        The weight of the loss against the regulariser.
    class_weight : "balanced" or dict, optional
        A factor on C for the rows of some classes.
    fit_intercept : bool, default=True
        Add a constant feature.
    vw_bins, tol, max_passes, threads
        As for `train`.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in order.
    model_ : Model
        The trained model, which predicts positions in `classes_`.

    Examples
    --------
    >>> from streamhash.sklearn import MinHashClassifier
    >>> rows = [["goal", "team"], ["vote", "law"]]
    >>> MinHashClassifier().fit(rows, ["sport", "news"]).predict([["team"]]).tolist()
    ['sport']
    """

    def __init__(
        self,
        k: int = _DEFAULT_K,
        b: int = _DEFAULT_B,
        seed: int = 0,
        scheme: str = "fast",
        dimension: int | None = None,
        interactions: str | None = None,
        *,
        loss: str = "squared_hinge",
        C: float = 1.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        vw_bins: int | None = None,
        tol: float = 0.1,
        max_passes: int = 1000,
        threads: int | None = None,
    ) -> None:
        self.k, self.b, self.seed = k, b, seed
        self.scheme, self.dimension, self.interactions = scheme, dimension, interactions
        self.loss, self.C, self.fit_intercept = loss, C, fit_intercept
        self.class_weight = class_weight
        self.vw_bins, self.tol, self.max_passes, self.threads = vw_bins, tol, max_passes, threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = not self._suits_dense_data
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Hash the rows and train on them.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.
        y : array-like
            The class of each row.
        sample_weight : array-like, optional
            A weight for each row.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter is out of range, or X and y do not fit together.
        """
        y = validate_data(self, y=y)
        check_classification_targets(y)
        rows = self._rows(X, fitting=True)
        self.classes_, positions = np.unique(y, return_inverse=True)
        view = view_in_memory(self.hasher_, rows, positions)
        if len(self.classes_) < 2:
            raise UsageError("y has only one class; training needs at least two")
        class_weight = self.class_weight
        if class_weight not in (None, "balanced"):
            class_weight = dict(
                enumerate(compute_class_weight(class_weight, classes=self.classes_, y=y))
            )
        self._train(view, sample_weight, task="multiclass", class_weight=class_weight)
        return self

    def decision_function(self, X: Any) -> Array:
        """Compute the scores of some rows.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.

        Returns
        -------
        ndarray
            Its shape is (rows,) for two classes, and else (rows, classes).

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return self.model_.decision_function(rows)

    def predict(self, X: Any) -> Array:
        """Predict the class of each row.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.

        Returns
        -------
        ndarray of shape (rows,)
            The classes.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return np.asarray(self.classes_[np.asarray(self.model_.predict(rows), int)])

    @available_if(lambda self: self.loss == "logistic")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Array:
        """Compute each class's probability. This exists only with `loss="logistic"`.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.

        Returns
        -------
        ndarray of shape (rows, classes)
            The probabilities, in the order of `classes_`.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return self.model_.predict_proba(rows)


class MinHashRegressor(RegressorMixin, _LinearEstimator):  # type: ignore[misc]
    """A linear regression on the codes of rows. For a table of numbers use `scheme="weighted"`.

    Parameters
    ----------
    k, b, seed, scheme, dimension, interactions
        As for `MinHasher`.
    loss : {"squared", "epsilon_insensitive"}, default="squared"
        What training minimises.
    C : float, default=1
        The weight of the loss against the regulariser.
    epsilon : float, default=0.1
        The error that "epsilon_insensitive" ignores, in standard deviations of the target.
    fit_intercept : bool, default=True
        Add a constant feature.
    vw_bins, tol, max_passes, threads
        As for `train`.

    Attributes
    ----------
    model_ : Model
        The trained model.

    Examples
    --------
    >>> from streamhash.sklearn import MinHashRegressor
    >>> model = MinHashRegressor(C=100).fit([["small"], ["large"]], [10.0, 50.0])
    >>> model.predict([["large"]]).round().tolist()
    [50.0]
    """

    def __init__(
        self,
        k: int = _DEFAULT_K,
        b: int = _DEFAULT_B,
        seed: int = 0,
        scheme: str = "fast",
        dimension: int | None = None,
        interactions: str | None = None,
        *,
        loss: str = "squared",
        C: float = 1.0,
        epsilon: float = 0.1,
        fit_intercept: bool = True,
        vw_bins: int | None = None,
        tol: float = 0.1,
        max_passes: int = 1000,
        threads: int | None = None,
    ) -> None:
        self.k, self.b, self.seed = k, b, seed
        self.scheme, self.dimension, self.interactions = scheme, dimension, interactions
        self.loss, self.C, self.epsilon, self.fit_intercept = loss, C, epsilon, fit_intercept
        self.vw_bins, self.tol, self.max_passes, self.threads = vw_bins, tol, max_passes, threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = not self._suits_dense_data
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Hash the rows and train on them.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.
        y : array-like
            The target of each row.
        sample_weight : array-like, optional
            A weight for each row.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a parameter is out of range, or X and y do not fit together.
        """
        y = validate_data(self, y=y, y_numeric=True)
        rows = self._rows(X, fitting=True)
        view = view_in_memory(self.hasher_, rows, y)
        self._train(view, sample_weight, task="regression", epsilon=self.epsilon)
        return self

    def predict(self, X: Any) -> Array:
        """Predict the target of each row.

        Parameters
        ----------
        X : matrix or sequence of token collections
            The rows, in a form that the module's docstring describes.

        Returns
        -------
        ndarray of shape (rows,)
            The predictions.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        """
        rows = self._rows(X, fitting=False)
        return self.model_.decision_function(rows)
