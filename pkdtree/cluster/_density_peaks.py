"""Clustering by density peaks."""

from __future__ import annotations

from numpy.typing import ArrayLike

from .. import _input as inputs
from .._engine import core
from .._stored import migrations
from ..pim._machine import Machine, device_of
from ._estimator import Clusterer


class DensityPeaks(Clusterer):
    """Clustering by density peaks (Rodriguez and Laio), with Euclidean distances.

    A cluster's centre is a dense point that lies far from any denser point. A point ranks higher
    than another if it is denser, or as dense with a lower row. Each point that is not a centre
    takes the label of the nearest point that ranks higher.

    Parameters
    ----------
    d_cut : float
        A point's density is the number of points within this distance, itself included.
    min_delta : float, optional
        Choose as centres the points with ``delta_ > min_delta``. Give exactly one of `min_delta`
        and `n_clusters`.
    n_clusters : int, optional
        Choose as centres this many points, those with the largest ``density_ * delta_``. Ties go to
        the lowest row.
    min_density : float, default 0
        Points of a lower density are noise, and are never centres.
    n_jobs : int, optional
        The number of threads. By default, or with -1, pkdtree uses every CPU that the process may
        use. With -2 it uses all but one, and so on.
    backend : pim.Machine, optional
        A simulated processing-in-memory machine to run on, which counts the cost of the fit.
    boxsize : float or array_like of shape (m,), optional
        The length of each periodic axis, as for `pkdtree.KDTree`. A length of 0 leaves an
        axis open. On the others, points must lie in ``[0, boxsize)``.

    Attributes
    ----------
    labels_ : ndarray of int64, shape (n,)
        Each point's cluster, or -1 for noise.
    density_ : ndarray of int64, shape (n,)
        Each point's density.
    parent_ : ndarray of int64, shape (n,)
        The row of the nearest point that ranks higher, or -1 for the top point.
    delta_ : ndarray of float64, shape (n,)
        The distance to that point, or infinity for the top point.
    centers_ : ndarray of int64, shape (clusters,)
        The rows of the centres, in ascending order. ``centers_[i]`` has label ``i``.

    See Also
    --------
    DBSCAN : Clusters that are connected regions of high density.
    pkdtree.plot.decision_graph : A picture that helps to choose `min_delta` or `n_clusters`.

    Examples
    --------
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
        backend: Machine | None = None,
        boxsize: ArrayLike | None = None,
    ) -> None:
        self.d_cut = d_cut
        self.min_delta = min_delta
        self.n_clusters = n_clusters
        self.min_density = min_density
        self.n_jobs = n_jobs
        self.backend = backend
        self.boxsize = boxsize

    def fit(self, X: ArrayLike, y: object = None) -> DensityPeaks:
        """Cluster the rows of ``X``, and store the result in ``labels_``.

        Parameters
        ----------
        X : array_like of shape (n, m)
            The points, one in each row.
        y : None
            Ignored. It is here so that the estimator fits into a pipeline.

        Returns
        -------
        DensityPeaks
            This estimator.

        Raises
        ------
        ValueError
            If both or neither of ``min_delta`` and ``n_clusters`` are set, if a parameter is out of
            range, or if `X` is empty, is not finite or lies outside the periodic box.

        See Also
        --------
        fit_predict : Cluster the rows, and return their labels.

        Examples
        --------
        >>> cluster.DensityPeaks(1, min_delta=3).fit([[0], [1], [2], [8], [9]]).centers_
        array([1, 3])
        """
        points, read = self._samples(X)
        d_cut = inputs.above_zero(read.length(self.d_cut, "d_cut"), "d_cut")
        min_density = inputs.number(self.min_density, "min_density")
        if (self.min_delta is None) == (self.n_clusters is None):
            raise ValueError("give exactly one of min_delta and n_clusters")
        count = 0 if self.n_clusters is None else inputs.positive(self.n_clusters, "n_clusters")
        min_delta = 0 if count else read.length(self.min_delta, "min_delta")
        if count > len(points):
            raise ValueError(f"n_samples={len(points)} should be >= n_clusters={count}")
        workers = inputs.jobs(self.n_jobs)
        device = device_of(self.backend)
        period = read.period(self.boxsize)
        density, parent, delta = core.decision_graph(points, d_cut, period, device, workers)
        self.centers_ = core.choose_centers(density, delta, min_density, min_delta, count, workers)
        self.labels_ = core.label_peaks(
            parent, density, self.centers_, min_density, device, workers
        )
        self.density_, self.parent_, self.delta_ = density, parent, delta
        self._note_features(X, points)
        return self

    def __setstate__(self, state: migrations.State) -> None:
        vars(self).update(migrations.density_peaks(state))
