"""Neighbour graphs for scikit-learn estimators that take ``metric="precomputed"``."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike
from sklearn import base

from .. import _checks as checks
from ._neighbors import Neighbors


class _Transformer(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, Neighbors):
    mode: str

    def transform(self, X: ArrayLike) -> Any:
        """A CSR matrix with a row of neighbours, nearest first, for each row of ``X``.

        >>> graph = pkdtree.sklearn.RadiusNeighborsTransformer(radius=2).fit([[0], [1], [9]])
        >>> graph.transform([[2]]).toarray()
        array([[2., 1., 0.]])
        """
        if X is None:
            raise ValueError("transform needs rows in X, not None")
        self._check_params()
        return self._transform(X)

    def _check_params(self) -> None:
        checks.choice(self.mode, "mode", "distance", "connectivity")
        super()._check_params()

    def _transform(self, X: ArrayLike) -> Any:
        raise NotImplementedError


class KNeighborsTransformer(_Transformer):
    """Turns points into the graph of their nearest neighbours, as scikit-learn's class does.

    ``mode`` is "distance" or "connectivity". A point is its own neighbour, so "distance" stores
    ``n_neighbors + 1`` a row. The rest is as for :class:`NearestNeighbors`.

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
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs

    def _transform(self, X: ArrayLike) -> Any:
        k = checks.positive(self.n_neighbors, "n_neighbors") + (self.mode == "distance")
        return self.kneighbors_graph(X, k, self.mode)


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
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.mode = mode
        self.radius = radius
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs

    def _transform(self, X: ArrayLike) -> Any:
        radius = checks.number(self.radius, "radius")
        if radius < 0:
            raise ValueError(f"radius must not be negative, but is {radius}")
        return self.radius_neighbors_graph(X, radius, self.mode, sort_results=True)
