"""Minimum spanning trees, and single linkage."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _input as inputs
from .. import _metrics as metrics
from .._engine import core
from .._types import Coordinates, Floats, Ints

# The engine's record of one merge, with the field names of scikit-learn's HDBSCAN.
MERGE = np.dtype(
    [("left_node", "i8"), ("right_node", "i8"), ("value", "f8"), ("cluster_size", "i8")]
)


class Space(NamedTuple):
    """The checked points of a call, in the engine's coordinates, and how to measure them."""

    metric: metrics.Metric
    rows: Coordinates
    period: Floats | None
    blank: Ints  # the rows of zeros, under the cosine distance
    workers: int

    @classmethod
    def of(
        cls, points: Coordinates, metric: metrics.Metric, period: Floats | None, workers: int
    ) -> Space:
        metric = metric.fitted(points)
        return cls(metric, metric.stored(points, workers), period, metric.blank(points), workers)

    def _core_rank(self, min_samples: int) -> int:
        """Checks ``min_samples``: the rank of the neighbour that gives a core distance."""
        count = inputs.positive(min_samples, "min_samples")
        if count > len(self.rows):
            raise ValueError(
                f"min_samples ({count}) must be at most the number of samples in X "
                f"({len(self.rows)})"
            )
        return count

    def spanning_tree(self, min_samples: int) -> tuple[Ints, Floats]:
        count, workers = self._core_rank(min_samples), self.workers
        edges, weights = core.spanning_tree(
            self.rows, count, self.metric.norm, self.period, self.blank, self.metric.chords, workers
        )
        return edges, self.metric.distances(weights, workers)

    def dendrogram(
        self, min_samples: int, alpha: float = 1.0, device: Any = None
    ) -> NDArray[np.void]:
        count, workers = self._core_rank(min_samples), self.workers
        norm, chords = self.metric.norm, self.metric.chords
        words = core.dendrogram(
            self.rows, count, norm, self.period, self.blank, chords, alpha, device, workers
        )
        merges = words.view(MERGE)[:, 0]
        if self.metric.curved:
            merges["value"] = self.metric.distances(merges["value"], workers)
        return merges


def _space(
    X: ArrayLike, metric: Any, p: float | None, boxsize: ArrayLike | None, n_jobs: int | None
) -> Space:
    if p is not None and metric == "euclidean":
        metric = "minkowski"
    if isinstance(metric, str) and metric in ("seuclidean", "mahalanobis"):
        raise ValueError(
            f"metric {metric!r} needs its V: pass "
            f"sklearn.metrics.DistanceMetric.get_metric({metric!r}, V=V)"
        )
    parsed = metrics.parse(metric, p, None, "auto")
    read = inputs.Arguments(0, parsed.labels)
    points = read.dataset(X, "X")
    if len(points) == 0:
        raise ValueError(f"X must hold at least one point, but has shape {points.shape}")
    return Space.of(points, parsed, parsed.period(boxsize, read), inputs.jobs(n_jobs))


def spanning_tree(
    X: ArrayLike,
    *,
    min_samples: int = 1,
    metric: Any = "euclidean",
    p: float | None = None,
    boxsize: ArrayLike | None = None,
    n_jobs: int | None = None,
) -> tuple[Ints, Floats]:
    """Find the exact minimum spanning tree of a set of points, in O(n) memory.

    An edge's weight is the greatest of its length and the core distances of its two ends. Edges are
    ordered by weight, length, lower row and higher row, which makes the tree unique.

    Parameters
    ----------
    X : array_like, shape (n, m)
        The points.
    min_samples : int, default 1
        A point's core distance is that to its ``min_samples``-th nearest point, itself included.
        With 1 or 2, the weights are plain distances.
    metric : str or DistanceMetric, default "euclidean"
        One of the Minkowski family, "cosine", or "haversine" for rows of latitude and longitude in
        radians. A ``DistanceMetric`` of scikit-learn's may also be weighted, "seuclidean" or
        "mahalanobis".
    p : float, optional
        The power of "minkowski", which also replaces the default metric if ``p`` is given.
    boxsize : float or array_like of shape (m,), optional
        The lengths of a periodic box, as for `KDTree`.
    n_jobs : int, optional
        The number of threads. By default, every CPU that the process may use.

    Returns
    -------
    edges : ndarray of int64, shape (n - 1, 2)
        The rows that each edge joins, the lower first. The edges are in the order above.
    weights : ndarray of float64, shape (n - 1,)
        Their weights.

    Raises
    ------
    ValueError
        If `X` is empty, is not finite or lies outside the periodic box, if `min_samples` exceeds
        ``n``, or if the engine has no such metric.

    See Also
    --------
    linkage : The same tree as a hierarchy.
    HDBSCAN : Clusters chosen from that hierarchy.

    Examples
    --------
    >>> edges, weights = cluster.spanning_tree([[0, 0], [3, 4], [0, -1]])
    >>> edges.tolist(), weights.tolist()
    ([[0, 2], [0, 1]], [1.0, 5.0])
    """
    return _space(X, metric, p, boxsize, n_jobs).spanning_tree(min_samples)


def linkage(
    X: ArrayLike,
    *,
    min_samples: int = 1,
    metric: Any = "euclidean",
    p: float | None = None,
    boxsize: ArrayLike | None = None,
    n_jobs: int | None = None,
) -> Floats:
    """Cluster by single linkage, and return the matrix that ``scipy.cluster.hierarchy`` uses.

    Row ``i`` is the merge that edge ``i`` of `spanning_tree` makes, except that under "cosine" any
    rows of zeros are the last to merge at height 1. No distance matrix is stored.

    Parameters
    ----------
    X : array_like, shape (n, m)
        The points; not a condensed distance matrix.
    min_samples : int, default 1
        Above 2, heights are mutual reachability distances, as in `spanning_tree`.
    metric : str or DistanceMetric, default "euclidean"
        As in `spanning_tree`.
    p : float, optional
        The power of "minkowski", which also replaces the default metric if ``p`` is given.
    boxsize : float or array_like of shape (m,), optional
        The lengths of a periodic box, as for `KDTree`.
    n_jobs : int, optional
        The number of threads. By default, every CPU that the process may use.

    Returns
    -------
    ndarray of float64, shape (n - 1, 4)
        Each row holds the two clusters that merge, the lower first, then their distance and the
        number of their points. Clusters below ``n`` are points, and row ``i`` makes ``n + i``.

    Raises
    ------
    ValueError
        As `spanning_tree` does, and if there is only one point.

    See Also
    --------
    spanning_tree : The edges that make these merges.
    HDBSCAN : Clusters chosen from this hierarchy.

    Examples
    --------
    >>> cluster.linkage([[0, 0], [3, 4], [0, -1]])
    array([[0., 2., 1., 2.],
           [1., 3., 5., 3.]])
    """
    space = _space(X, metric, p, boxsize, n_jobs)
    if len(space.rows) == 1:
        raise ValueError("X must hold at least two points to be linked, but has one")
    merges = space.dendrogram(min_samples)
    return np.stack([merges[name] for name in MERGE.names or ()], axis=1, dtype=np.float64)
