"""Neighbour graphs, for scikit-learn estimators that take ``metric="precomputed"``."""

from __future__ import annotations

from typing import Any, Literal

from sklearn import base, neighbors
from sklearn.neighbors import kneighbors_graph as their_kneighbors_graph
from sklearn.neighbors import radius_neighbors_graph as their_radius_neighbors_graph

from ._estimators import NearestNeighbors
from ._neighbors import Graph, KSearch, RadiusSearch


class KNeighborsTransformer(KSearch, neighbors.KNeighborsTransformer):
    """A drop-in for ``sklearn.neighbors.KNeighborsTransformer``.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        Whether the matrix holds each neighbour's distance, or a 1 for "connectivity".
    n_neighbors : int, default 5
        The number of neighbours in each row. A fitted point is its own nearest neighbour, so
        "distance" stores one more than this.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    kneighbors_graph : The same, as a function.

    Examples
    --------
    >>> graph = pkdtree.sklearn.KNeighborsTransformer(n_neighbors=1)
    >>> graph.fit_transform([[0], [1], [3]]).toarray()
    array([[0., 1., 0.],
           [1., 0., 0.],
           [0., 2., 0.]])
    """


class RadiusNeighborsTransformer(RadiusSearch, neighbors.RadiusNeighborsTransformer):
    """A drop-in for ``sklearn.neighbors.RadiusNeighborsTransformer``.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        Whether the matrix holds each neighbour's distance, or a 1 for "connectivity".
    radius : float, default 1.0
        The greatest distance at which two points are neighbours.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        It limits the choice of metrics as it does in scikit-learn. pkdtree chooses its own way to
        search.
    leaf_size : int, default 30
        The size of a leaf in scikit-learn's trees. pkdtree's search ignores it.
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. pkdtree handles the Minkowski family, "haversine", "cosine",
        "seuclidean" and "mahalanobis". With any other metric, or if the fitted points are sparse,
        scikit-learn's own code searches, and ``accelerated_`` is false.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    See Also
    --------
    radius_neighbors_graph : The same, as a function.

    Examples
    --------
    >>> graph = pkdtree.sklearn.RadiusNeighborsTransformer(mode="connectivity")
    >>> graph.fit_transform([[0], [1], [3]]).nnz
    5
    """


def _fitted(X: Any, **params: Any) -> Any:
    return X if isinstance(X, base.BaseEstimator) else NearestNeighbors(**params).fit(X)


def kneighbors_graph(
    X: Any,
    n_neighbors: int,
    *,
    mode: Literal["connectivity", "distance"] = "connectivity",
    metric: Any = "minkowski",
    p: float = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | Literal["auto"] = False,
    n_jobs: int | None = None,
) -> Graph:
    """Link each point to its nearest neighbours, in a sparse matrix.

    This is a drop-in for ``sklearn.neighbors.kneighbors_graph``.

    Parameters
    ----------
    X : array_like of shape (n, m), or a fitted estimator
        The points, or a neighbours estimator that has been fitted to them.
    n_neighbors : int
        The number of neighbours that each point has.
    mode : {"connectivity", "distance"}, default "connectivity"
        Whether the matrix holds each neighbour's distance, or a 1 for "connectivity".
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. The choices are those of `NearestNeighbors`.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    include_self : bool or "auto", default False
        Whether a point is its own neighbour. "auto" means True if `mode` is "connectivity", and
        False otherwise.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    Returns
    -------
    CSR matrix of shape (n, n)
        Row ``i`` has an entry in the column of each neighbour of point ``i``.

    See Also
    --------
    KNeighborsTransformer : The same, as a step of a pipeline.

    Examples
    --------
    >>> pkdtree.sklearn.kneighbors_graph([[0], [1], [3]], 1).indices.tolist()
    [1, 0, 1]
    """
    options = {"metric": metric, "p": p, "metric_params": metric_params}
    index = _fitted(X, n_neighbors=n_neighbors, n_jobs=n_jobs, **options)
    return their_kneighbors_graph(
        index, n_neighbors, mode=mode, include_self=include_self, **options
    )


def radius_neighbors_graph(
    X: Any,
    radius: float,
    *,
    mode: Literal["connectivity", "distance"] = "connectivity",
    metric: Any = "minkowski",
    p: float = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | Literal["auto"] = False,
    n_jobs: int | None = None,
) -> Graph:
    """Link each point to all the points within a distance of it, in a sparse matrix.

    This is a drop-in for ``sklearn.neighbors.radius_neighbors_graph``.

    Parameters
    ----------
    X : array_like of shape (n, m), or a fitted estimator
        The points, or a neighbours estimator that has been fitted to them.
    radius : float
        The greatest distance at which two points are neighbours.
    mode : {"connectivity", "distance"}, default "connectivity"
        Whether the matrix holds each neighbour's distance, or a 1 for "connectivity".
    metric : str, callable or DistanceMetric, default "minkowski"
        How distance is measured. The choices are those of `NearestNeighbors`.
    p : float, default 2
        The power of the "minkowski" metric: 1 is the Manhattan distance and 2 the Euclidean.
    metric_params : dict, optional
        The metric's parameters, such as ``w``, ``V`` or ``VI``.
    include_self : bool or "auto", default False
        Whether a point is its own neighbour. "auto" means True if `mode` is "connectivity", and
        False otherwise.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.

    Returns
    -------
    CSR matrix of shape (n, n)
        Row ``i`` has an entry in the column of each neighbour of point ``i``.

    See Also
    --------
    RadiusNeighborsTransformer : The same, as a step of a pipeline.

    Examples
    --------
    >>> pkdtree.sklearn.radius_neighbors_graph([[0], [1], [3]], 1).nnz
    2
    """
    options = {"metric": metric, "p": p, "metric_params": metric_params}
    index = _fitted(X, radius=radius, n_jobs=n_jobs, **options)
    return their_radius_neighbors_graph(
        index, radius, mode=mode, include_self=include_self, **options
    )
