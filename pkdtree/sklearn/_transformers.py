"""Neighbour graphs for scikit-learn estimators that take ``metric="precomputed"``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import base, get_config
from sklearn.utils import validation

from .. import _checks as checks
from .._kdtree import KDTree


class _Transformer(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    mode: str
    metric: str
    p: float
    n_jobs: int | None

    def fit(self, X: ArrayLike, y: object = None) -> Any:
        """Index the rows of ``X``, which become the columns of every graph.

        >>> pkdtree.sklearn.KNeighborsTransformer(n_neighbors=1).fit([[0], [1]]).n_samples_fit_
        2
        """
        self._options()
        self.tree_ = KDTree(self._checked(X, reset=True), copy_data=True, workers=self._workers())
        self.n_samples_fit_ = self._n_features_out = len(self.tree_)
        return self

    def transform(self, X: ArrayLike) -> Any:
        """A CSR matrix with a row of neighbours, nearest first, for each row of ``X``.

        >>> graph = pkdtree.sklearn.RadiusNeighborsTransformer(radius=2).fit([[0], [1], [9]])
        >>> graph.transform([[2]]).toarray()
        array([[2., 1., 0.]])
        """
        validation.check_is_fitted(self)
        distances, ids, offsets = self._neighbors(self._checked(X, reset=False), self._options())
        values = distances if self.mode == "distance" else np.ones(len(ids))
        index = np.int32 if max(len(ids), self.n_samples_fit_) < 2**31 else np.int64
        as_array = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if as_array else sparse.csr_matrix)(
            (values, ids.astype(index), offsets.astype(index)),
            shape=(len(offsets) - 1, self.n_samples_fit_),
        )

    def _checked(self, X: ArrayLike, reset: bool) -> Any:
        return validation.validate_data(self, X, reset=reset, dtype=(np.float64, np.float32))

    def _workers(self) -> int:
        return checks.jobs(self.n_jobs)

    def _options(self) -> dict[str, Any]:
        checks.choice(self.mode, "mode", "distance", "connectivity")
        return {"p": checks.metric(self.metric, self.p), "workers": self._workers()}

    def _neighbors(self, points: Any, options: dict[str, Any]) -> tuple[Any, Any, Any]:
        raise NotImplementedError


class KNeighborsTransformer(_Transformer):
    """Turns points into the graph of their nearest neighbours, as scikit-learn's class does.

    ``mode`` is "distance" or "connectivity". A point is its own neighbour, so "distance" stores
    ``n_neighbors + 1`` a row. ``metric``, ``p`` and ``n_jobs`` are as for ``cluster.DBSCAN``.

    >>> graph = pkdtree.sklearn.KNeighborsTransformer(n_neighbors=1)
    >>> graph.fit_transform([[0], [1], [3]]).toarray()
    array([[0., 1., 0.],
           [1., 0., 0.],
           [0., 2., 0.]])
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int = 5,
        metric: str = "minkowski",
        p: float = 2,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.p = p
        self.n_jobs = n_jobs

    def _neighbors(self, points: Any, options: dict[str, Any]) -> tuple[Any, Any, Any]:
        k = checks.positive(self.n_neighbors, "n_neighbors") + (self.mode == "distance")
        if k > self.n_samples_fit_:
            raise ValueError(
                f"Expected n_neighbors <= n_samples_fit, but n_neighbors = {k}, "
                f"n_samples_fit = {self.n_samples_fit_}"
            )
        distances, ids = self.tree_.query(points, k, **options)
        return distances.ravel(), ids.ravel(), np.arange(0, ids.size + 1, k)


class RadiusNeighborsTransformer(_Transformer):
    """Turns points into the graph of their neighbours within ``radius``, as scikit-learn's does.

    The other parameters are those of :class:`KNeighborsTransformer`.

    >>> graph = pkdtree.sklearn.RadiusNeighborsTransformer(mode="connectivity")
    >>> graph.fit_transform([[0], [1], [3]]).nnz
    5
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        radius: float = 1.0,
        metric: str = "minkowski",
        p: float = 2,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.radius = radius
        self.metric = metric
        self.p = p
        self.n_jobs = n_jobs

    def _neighbors(self, points: Any, options: dict[str, Any]) -> tuple[Any, Any, Any]:
        radius = checks.number(self.radius, "radius")
        if radius < 0:
            raise ValueError(f"radius must not be negative, but is {radius}")
        hits = self.tree_.query_radius(points, radius, return_distance=True, sort=True, **options)
        return hits.distances, hits.indices, hits.offsets
