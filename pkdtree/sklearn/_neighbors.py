"""The estimator of neighbours, and what the transformers share with it."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import base, get_config, neighbors
from sklearn.utils import validation

from .. import _checks as checks
from .. import _metrics as metrics
from . import _search as search
from ._kdtree import KDTree, metric_of

_NAMED_POWERS = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}


def _weighted(mode: str) -> bool:
    if mode not in ("connectivity", "distance"):
        raise ValueError(
            'Unsupported mode, must be one of "connectivity", '
            f'or "distance" but got "{mode}" instead'
        )
    return mode == "distance"


def _contents(X: Any, own: metrics.Metric) -> tuple[Any, metrics.Metric]:
    """The points of an index. As in scikit-learn, it brings its metric if it stands for a tree."""
    if isinstance(X, KDTree | neighbors.KDTree | neighbors.BallTree):
        return np.asarray(X.data), metric_of(X)
    if not isinstance(X, base.BaseEstimator):
        return X, own
    if isinstance(X, Neighbors):
        validation.check_is_fitted(X, "tree_")
        if not (metric := X._metric()).curved and metric.scale is None:
            return X.tree_.data, own if X.algorithm == "brute" else metric
    raise TypeError(
        f"X must be points or a tree: {X!r} does not give the points that it was fitted on"
    )


class Neighbors(base.BaseEstimator):
    metric: str
    p: float | None
    n_jobs: int | None
    tree_: Any
    # For a class that does not take these, or a pickle of the first release.
    n_neighbors: int = 5
    radius: float = 1.0
    algorithm: str = "auto"
    leaf_size: int = 30
    metric_params: dict[str, Any] | None = None
    _embedding: tuple[Any, ...] | None = None  # the fields of the Metric at the fit

    def fit(self, X: ArrayLike, y: object = None) -> Any:
        """Index the rows of ``X``.

        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [1]]).n_samples_fit_
        2
        """
        self._check_params()
        metric = metrics.parse(self.metric, self.p, self.metric_params, self.algorithm)
        metrics.warn_of_two_powers(self.p, self.metric_params)
        X, used = _contents(X, metric)
        points = validation.validate_data(self, X, dtype=(np.float64, np.float32))
        self.tree_ = search.build(used, points, checks.jobs(self.n_jobs))
        self._embedding = tuple(used._replace(features=points.shape[1]))
        self.n_samples_fit_ = self._n_features_out = self.tree_.n
        self.effective_metric_, self.effective_metric_params_ = (
            self.metric,
            {**(self.metric_params or {})},
        )
        if self.metric == "minkowski":
            plain = metric.scale is None and metric.p in _NAMED_POWERS
            self.effective_metric_ = _NAMED_POWERS[metric.p] if plain else "minkowski"
            self.effective_metric_params_ = (
                {} if plain else {"p": self.p, "w": None} | self.effective_metric_params_
            )
        return self

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> Any:
        """The distances and ids of each row's nearest points, or just the ids.

        Without ``X``, the rows are the indexed points, and none is its own neighbour.

        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [1], [5]]).kneighbors([[4]], 2)
        (array([[1., 3.]]), array([[2, 1]]))
        """
        points = self._queries(X)
        if n_neighbors is None:
            n_neighbors = self.n_neighbors
        elif n_neighbors <= 0:
            raise ValueError(f"Expected n_neighbors > 0. Got {n_neighbors}")
        elif not isinstance(n_neighbors, numbers.Integral):
            raise TypeError(
                f"n_neighbors does not take {type(n_neighbors)} value, enter integer value"
            )
        k, n = checks.positive(n_neighbors, "n_neighbors"), self.n_samples_fit_
        if k + (points is None) > n:
            raise ValueError(
                f"Expected n_neighbors {'<' if points is None else '<='} n_samples_fit, but "
                f"n_neighbors = {k}, n_samples_fit = {n}, "
                f"n_samples = {n if points is None else len(points)}"
            )
        found = search.nearest(self.tree_, self._metric(), points, k, checks.jobs(self.n_jobs))
        return found if return_distance else found[1]

    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """The distances and ids of the points within ``radius``, as object arrays of arrays.

        >>> index = pkdtree.sklearn.NearestNeighbors().fit([[0], [1], [5]])
        >>> index.radius_neighbors([[4]], 3, sort_results=True)[1][0]
        array([2, 1])
        """
        if sort_results and not return_distance:
            raise ValueError("return_distance must be True if sort_results is True.")
        offsets, ids, distances = self._within(X, radius, return_distance, sort_results)
        rows = search.ragged(ids, offsets)
        return (search.ragged(distances, offsets), rows) if return_distance else rows

    def kneighbors_graph(
        self, X: ArrayLike | None = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """The result of ``kneighbors`` as a CSR matrix of ones, or of distances.

        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [5]]).kneighbors_graph([[4]], 1).toarray()
        array([[0., 1.]])
        """
        weighted, (distances, ids) = _weighted(mode), self.kneighbors(X, n_neighbors)
        offsets = np.arange(0, ids.size + 1, ids.shape[1])
        return self._graph(offsets, ids.ravel(), distances.ravel() if weighted else None)

    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: float | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> Any:
        """The result of ``radius_neighbors`` as a CSR matrix of ones, or of distances.

        >>> pkdtree.sklearn.NearestNeighbors().fit([[0], [1], [5]]).radius_neighbors_graph().nnz
        2
        """
        return self._graph(*self._within(X, radius, _weighted(mode), sort_results))

    def _check_params(self) -> None:
        checks.positive(self.leaf_size, "leaf_size")

    def _metric(self) -> metrics.Metric:
        if self._embedding:
            return metrics.Metric(*self._embedding)
        return metrics.Metric(
            "minkowski", metrics.parse(self.metric, self.p, self.metric_params, self.algorithm).p
        )

    def _queries(self, X: ArrayLike | None) -> Any:
        if not hasattr(self, "tree_"):
            validation.check_is_fitted(self, "tree_")
        if X is None or (
            search.is_plain(X, self.n_features_in_) and not hasattr(self, "feature_names_in_")
        ):
            return X
        return validation.validate_data(self, X, reset=False, dtype=(np.float64, np.float32))

    def _within(
        self, X: ArrayLike | None, radius: Any, distances: bool, sort: bool
    ) -> tuple[Any, Any, Any]:
        points, radius = self._queries(X), self.radius if radius is None else radius
        if not isinstance(radius, int | float) or radius != radius:
            radius = checks.scipy_radii(radius)
        options = bool(distances), bool(sort), checks.jobs(self.n_jobs)
        return search.within(self.tree_, self._metric(), points, radius, *options)

    def _graph(self, offsets: Any, ids: Any, distances: Any) -> Any:
        index = np.int32 if max(len(ids), self.n_samples_fit_) < 2**31 else np.int64
        values = np.ones(len(ids)) if distances is None else distances
        as_array = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if as_array else sparse.csr_matrix)(
            (values, ids.astype(index), offsets.astype(index)),
            shape=(len(offsets) - 1, self.n_samples_fit_),
        )


class NearestNeighbors(Neighbors):
    """A drop-in for ``sklearn.neighbors.NearestNeighbors`` on dense data.

    ``metric`` is one of the Minkowski family, "haversine" or "cosine". ``algorithm`` and
    ``leaf_size`` change nothing. By default, it uses every thread that the process may.

    >>> pkdtree.sklearn.NearestNeighbors(n_neighbors=1).fit([[0], [1], [5]]).kneighbors()[1].ravel()
    array([1, 0, 1])
    """

    _parameter_constraints = neighbors.NearestNeighbors._parameter_constraints

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        radius: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = "minkowski",
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs

    def _check_params(self) -> None:
        self._validate_params()
