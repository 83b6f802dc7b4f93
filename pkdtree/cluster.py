"""DBSCAN and density peaks, as estimators in scikit-learn's style."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._engine import core as _core
from ._estimator import Clusterer as _Clusterer
from ._estimator import jobs as _jobs
from ._machine import Machine as _Machine
from ._pim_engine import unsupported as _unsupported

__all__ = ["DBSCAN", "DensityPeaks"]


def _above_zero(value: float, name: str) -> float:
    number = _checks.number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0, not {number}")
    return number


def _sample_weights(value: ArrayLike | None, n: int) -> _checks.Coordinates:
    if value is None:
        return np.empty(0)
    weights = _checks.real_array(value, "sample_weight")
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},), not {weights.shape}")
    weights = np.full(n, weights) if weights.ndim == 0 else weights
    if not _checks.finite(weights, "sample_weight").any():
        raise ValueError("sample_weight must hold at least one non-zero weight")
    return weights


class DBSCAN(_Clusterer):
    """Density-based clustering, with scikit-learn's labels, in O(n) memory for any ``eps``.

    Parameters
    ----------
    eps : float
        The greatest distance between neighbours.
    min_samples : int
        The neighbours, or their weight, that make a core point. A point is its own neighbour.
    metric : str
        "euclidean", "manhattan", "chebyshev", "minkowski", or another of scikit-learn's names for
        them.
    p : float, optional
        The power of "minkowski"; 2 by default.
    n_jobs : int, optional
        Threads; by default, all that the process may use.
    backend : pim.Machine, optional
        Run on its modules; for 2-D Euclidean data.

    Attributes
    ----------
    labels_
        Each point's cluster, or -1 for noise. Clusters are numbered by their lowest core point, and
        a border point joins the lowest-numbered cluster that reaches it.
    core_sample_indices_, components_
        The core points' rows and their coordinates.

    >>> cluster.DBSCAN(1.5, min_samples=2).fit([[0, 0], [9, 9], [1, 1], [8, 8], [4, 4]]).labels_
    array([ 0,  1,  0,  1, -1])
    """

    def __init__(
        self,
        eps: float = 0.5,
        *,
        min_samples: int = 5,
        metric: str = "euclidean",
        p: float | None = None,
        n_jobs: int | None = None,
        backend: _Machine | None = None,
    ) -> None:
        self.eps = eps
        self.min_samples = min_samples
        self.metric = metric
        self.p = p
        self.n_jobs = n_jobs
        self.backend = backend

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> DBSCAN:
        """Cluster the rows of ``X``. A point counts as its ``sample_weight``, even if negative.

        >>> cluster.DBSCAN(1, min_samples=3).fit([[0], [5]], sample_weight=[3, 1]).labels_
        array([ 0, -1])
        """
        points = self._samples(X)
        eps = _above_zero(self.eps, "eps")
        min_samples = _checks.positive(self.min_samples, "min_samples")
        p = _checks.metric(self.metric, self.p)
        weights = _sample_weights(sample_weight, len(points))
        # Rounding, which follows the order of a sum, must not decide whether ten 0.1s make 1.
        needed = min_samples * (1 - 1e-12) if len(weights) else min_samples
        with self._device() as device:
            if device and (points.shape[1] != 2 or p != 2):
                _unsupported("DBSCAN other than in 2-D with the Euclidean metric")
            labels, core = _core.dbscan(points, eps, needed, p, weights, device, _jobs(self.n_jobs))
        self.labels_ = labels
        self.core_sample_indices_ = np.flatnonzero(core.view(bool))
        given = np.asarray(X)
        self.components_ = (points if given.dtype == object else given).take(
            self.core_sample_indices_, 0
        )
        self._note_features(X, points)
        return self


class DensityPeaks(_Clusterer):
    """Clustering by density peaks (Rodriguez and Laio), with Euclidean distances.

    A point ranks higher than another if it is denser, or as dense with a lower row. Each point
    that is not a centre takes the label of the nearest point that ranks higher.

    Parameters
    ----------
    d_cut : float
        A point's density is the number of points within this distance, itself included.
    min_delta : float, optional
        Centres are the points with ``delta_ > min_delta``.
    n_clusters : int, optional
        Or they are this many with the largest ``density_ * delta_``, ties going to the lowest row.
        Give exactly one of the two.
    min_density : float
        Less dense points are noise (-1), and never centres.
    n_jobs : int, optional
        Threads; by default, all that the process may use.
    backend : pim.Machine, optional
        Run on its modules.

    Attributes
    ----------
    labels_, density_
    parent_, delta_
        The nearest point that ranks higher and its distance; -1 and inf for the top point.
    centers_
        The centres' rows, ascending. ``centers_[i]`` has label ``i``.

    >>> cluster.DensityPeaks(1, n_clusters=2).fit([[0], [1], [2], [8], [9]]).labels_
    array([0, 0, 0, 1, 1])
    """

    def __init__(
        self,
        d_cut: float,
        *,
        min_delta: float | None = None,
        n_clusters: int | None = None,
        min_density: float = 0,
        n_jobs: int | None = None,
        backend: _Machine | None = None,
    ) -> None:
        self.d_cut = d_cut
        self.min_delta = min_delta
        self.n_clusters = n_clusters
        self.min_density = min_density
        self.n_jobs = n_jobs
        self.backend = backend

    def fit(self, X: ArrayLike, y: object = None) -> DensityPeaks:
        """Cluster the rows of ``X``.

        >>> cluster.DensityPeaks(1, min_delta=3).fit([[0], [1], [2], [8], [9]]).centers_
        array([1, 3])
        """
        points = self._samples(X)
        d_cut = _above_zero(self.d_cut, "d_cut")
        min_density = _checks.number(self.min_density, "min_density")
        if (self.min_delta is None) == (self.n_clusters is None):
            raise ValueError("give exactly one of min_delta and n_clusters")
        count = 0 if self.n_clusters is None else _checks.positive(self.n_clusters, "n_clusters")
        min_delta = 0 if count else _checks.number(self.min_delta, "min_delta")
        if count > len(points):
            raise ValueError(f"n_samples={len(points)} should be >= n_clusters={count}")
        workers = _jobs(self.n_jobs)
        with self._device() as device:
            density, parent, delta = _core.decision_graph(points, d_cut, device, workers)
        dense = density >= min_density
        chosen = (
            _largest(np.where(dense, density * delta, -1), count) if count else delta > min_delta
        )
        self.centers_ = np.flatnonzero(chosen & dense)
        self.labels_ = _core.label_peaks(parent, density, self.centers_, min_density, workers)
        self.density_, self.parent_, self.delta_ = density, parent, delta
        self._note_features(X, points)
        return self


def _largest(scores: _checks.Floats, count: int) -> np.typing.NDArray[np.bool_]:
    """Marks the `count` largest scores; ties go to the lowest row."""
    least = np.partition(scores, -count)[-count]
    chosen: np.typing.NDArray[np.bool_] = scores > least
    chosen[np.flatnonzero(scores == least)[: count - np.count_nonzero(chosen)]] = True
    return chosen
