"""The tree of points in flat or periodic space."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _input as inputs
from .. import _kdtree as in_memory
from .._hits import Hits
from .._stored.files import Path
from .._types import Floats, Ints
from . import _ranges as ranges
from ._contents import Collection, Contents
from ._neighbors import Axes, neighbors
from ._rows import read_rows
from ._scheduling import dask
from ._tiles import Space

if TYPE_CHECKING:
    from dask.array import Array
    from distributed import Client


class KDTree(Contents):
    """A kd-tree of more points than memory holds, kept as tiles in files.

    A point's id is its row in the whole array, and answers equal those of `pkdtree.KDTree`. A lazy
    result describes the tree as it was at the call, and stays valid through updates and ``close``.

    Parameters
    ----------
    dask_array : Dask array, data frame or array_like, of shape (n, m)
        The points. A Dask collection is computed twice: for a sample, and then to fill the tiles.
    client : distributed.Client, optional
        The cluster to use. By default it is Dask's current scheduler, or this process's threads.
    partitions : int, optional
        The number of tiles to aim for as the tree changes. No tile holds more than 32 MB of points,
        which by default alone decides.
    folder : str or path-like, optional
        Working space that every worker can reach: a path, or an fsspec URL. By default it is a new
        folder in Dask's ``temporary-directory``.
    boxsize : float or array_like of shape (m,), optional
        The lengths of a periodic box, as in `pkdtree.KDTree`.

    Raises
    ------
    ValueError
        If the points are not finite, not of shape (n, m), or outside the periodic box.
    OSError
        If the folder is full, or a worker cannot reach it. Any other call may raise this too.

    See Also
    --------
    pkdtree.KDTree : The tree in memory, which is faster while the points fit.

    Examples
    --------
    >>> import dask.array as da
    >>> tree = pkdtree.dask.KDTree(da.arange(100, chunks=25)[:, None], partitions=2)
    >>> tree, tree.query([[41.8]])[1]
    (<pkdtree.dask.KDTree: 100 points in 1-D, in 2 partitions>, array([42]))
    """

    def __init__(
        self,
        dask_array: Collection | ArrayLike,
        *,
        client: Client | None = None,
        partitions: int | None = None,
        folder: Path | None = None,
        boxsize: ArrayLike | None = None,
    ) -> None:
        points: Any = dask_array
        if not (dask.is_dask_collection(points) and hasattr(points, "shape")):
            points, labels = inputs.read(points, "dask_array", "stored points")
        else:
            labels = inputs.with_columns(points, "dask_array", inputs.Labels()).kept()
            if isinstance(points.shape[-1], float):  # Dask does not know it yet.
                points = points.copy().compute_chunk_sizes()
        if points.ndim != 2 or points.shape[1] == 0:
            raise ValueError(f"dask_array must be of shape (n, m), but has shape {points.shape}")
        space = Space(points.shape[1], inputs.Arguments(points.shape[1], labels).period(boxsize))
        rows = read_rows(space, labels, client, {"dask_array": points})
        self._build(space, rows, client, partitions, folder)

    def __repr__(self) -> str:
        contents = f"{len(self)} points in {self.m}-D, in {self.partitions} partitions"
        return f"<pkdtree.dask.KDTree: {contents}>"

    @property
    def m(self) -> int:
        """The dimension of the points."""
        return self._layout.space.m

    @overload
    def insert(self, points: Collection, *, workers: int | None = None) -> Array: ...
    @overload
    def insert(self, points: ArrayLike, *, workers: int | None = None) -> Ints: ...
    def insert(self, points: Any, *, workers: int | None = None) -> Any:
        """Add points, and return their ids. If the call fails, nothing changes.

        Parameters
        ----------
        points : Dask array, data frame or array_like, of shape (q, m) or (m,)
            The new points. Each tile that they fall in is written again, so batch them.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        ndarray or Dask array of int64, shape (q,)
            The new ids, which count up from the ``n`` before the call.

        See Also
        --------
        delete : Remove points.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).insert([5, 5, 5])
        array([3])
        """
        return self._insert(self._rows(points=points), workers)

    @overload
    def query(
        self,
        x: Collection,
        k: ArrayLike = 1,
        *,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Array, Array]: ...
    @overload
    def query(
        self,
        x: ArrayLike,
        k: ArrayLike = 1,
        *,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Floats, Ints]: ...
    def query(
        self,
        x: Any,
        k: ArrayLike = 1,
        *,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> Any:
        """Find the nearest points to each query.

        Parameters
        ----------
        x : Dask array, data frame or array_like, of shape (..., m)
            The queries.
        k : int or sequence of int, default 1
            The number of neighbours to find, or the ranks of those wanted, counting from 1.
        p : float, default 2.0
            The order of the Minkowski distance.
        distance_upper_bound : float, default inf
            Return only neighbours that are nearer than this.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        distances : ndarray or Dask array of float64, shape (..., k)
            Nearest first, with infinity for a missing neighbour. Dask queries give Dask arrays. If
            `k` is the integer 1, the last axis is dropped.
        ids : ndarray or Dask array of int64, of the same shape
            The ids of the neighbours. A missing one has ``n``.

        See Also
        --------
        pkdtree.KDTree.query : The same search in memory.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).query([0, 0, 2], k=2)[1]
        array([2, 0])
        """
        return self._nearest({"x": x}, k, p, distance_upper_bound, workers)

    def query_self(
        self,
        k: ArrayLike = 1,
        *,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Array, Array]:
        """Find each live point's nearest others.

        Parameters
        ----------
        k : int or sequence of int, default 1
            The number of neighbours to find, or the ranks of those wanted, counting from 1.
        p : float, default 2.0
            The order of the Minkowski distance.
        distance_upper_bound : float, default inf
            Return only neighbours that are nearer than this.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        distances : Dask array of float64, shape (len(tree), k)
            As from `query`, with a row for each live point by ascending id.
        ids : Dask array of int64, of the same shape
            The ids of the neighbours.

        See Also
        --------
        pkdtree.KDTree.query_self : The same search in memory.

        Examples
        --------
        >>> pkdtree.dask.KDTree([[0], [1], [5]]).query_self()[0].mean(axis=1).compute()
        array([1., 1., 4.])
        """
        return self._nearest(None, k, p, distance_upper_bound, workers)

    def principal_axes(
        self,
        x: Collection | ArrayLike | None = None,
        *,
        k: int | None = None,
        r: float | None = None,
        workers: int | None = None,
    ) -> in_memory.PrincipalAxes:
        """Describe the shape of each query's neighbourhood, in 2-D or 3-D.

        Parameters
        ----------
        x : Dask array, data frame or array_like, of shape (q, m), optional
            The queries. By default they are the live points, by ascending id.
        k : int, optional
            The most points in a neighbourhood.
        r : float, optional
            Its greatest radius. At least one of `k` and `r` must be given.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        PrincipalAxes
            Its arrays, ``normals`` among them, are Dask arrays unless `x` is in memory.

        See Also
        --------
        pkdtree.KDTree.principal_axes : The same for a tree in memory.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).principal_axes(k=3).normals[0].compute().round(3)
        array([0.577, 0.577, 0.577])
        """
        radius = None if r is None else self._length(r, "r")
        in_memory.KDTree(np.empty((0, self.m))).principal_axes(k=k, r=radius)  # for its checks
        search = Axes(None if k is None else inputs.positive(k, "k"), radius)
        with self._job(workers) as job:
            counts, centroids, variances, axes = neighbors(
                job, search, None if x is None else self._rows(x=x)
            )
        return in_memory.PrincipalAxes(
            counts=counts, centroids=centroids, variances=variances, axes=axes
        )

    def query_radius(
        self,
        x: Collection | ArrayLike,
        r: Collection | ArrayLike,
        *,
        p: float = 2.0,
        return_distance: bool = False,
        sort: bool = False,
        workers: int | None = None,
    ) -> Hits:
        """Find the points within a distance of each query.

        Parameters
        ----------
        x : Dask array, data frame or array_like, of shape (..., m)
            The queries.
        r : float, Dask array or array_like
            The greatest distance, either for all queries or for each.
        p : float, default 2.0
            The order of the Minkowski distance.
        return_distance : bool, default False
            Whether the result holds the distances too.
        sort : bool, default False
            Whether to order each query's points by distance, and then by id.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        Hits
            The ids that each query found. They are gathered, so they must fit in this process.

        See Also
        --------
        count_radius : Count the points without listing them.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).query_radius([0, 0, 2], 1)[0]
        array([2])
        """
        with self._job(workers) as job:
            return ranges.hits(job, self._rows(x=x, r=r), inputs.power(p), return_distance, sort)

    def count_radius(
        self,
        x: Collection | ArrayLike,
        r: Collection | ArrayLike,
        *,
        p: float = 2.0,
        workers: int | None = None,
    ) -> Any:
        """Count the points within a distance of each query.

        Parameters
        ----------
        x : Dask array, data frame or array_like, of shape (..., m)
            The queries.
        r : float, Dask array or array_like
            The greatest distance, either for all queries or for each.
        p : float, default 2.0
            The order of the Minkowski distance.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        int, or ndarray or Dask array of int64
            The number of points for each query. Dask queries give a Dask array.

        See Also
        --------
        query_radius : List the points.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).count_radius([0, 0, 0], 1)
        3
        """
        with self._job(workers) as job:
            return ranges.counts(job, self._rows(x=x, r=r), inputs.power(p))

    def query_box(
        self, lo: Collection | ArrayLike, hi: Collection | ArrayLike, *, workers: int | None = None
    ) -> Hits:
        """Find the points inside each axis-aligned box, including those on its boundary.

        Parameters
        ----------
        lo, hi : Dask array, data frame or array_like, of shape (q, m) or (m,)
            The lower and upper corners of the boxes.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        Hits
            The ids that each query found. They are gathered, so they must fit in this process.

        See Also
        --------
        count_box : Count the points without listing them.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).query_box([1, 0, 0], [1, 1, 1])[0]
        array([0])
        """
        with self._job(workers) as job:
            return ranges.hits(job, self._rows(lo=lo, hi=hi))

    def count_box(
        self, lo: Collection | ArrayLike, hi: Collection | ArrayLike, *, workers: int | None = None
    ) -> Any:
        """Count the points inside each axis-aligned box, including those on its boundary.

        Parameters
        ----------
        lo, hi : Dask array, data frame or array_like, of shape (q, m) or (m,)
            The lower and upper corners of the boxes.
        workers : int, optional
            The most threads in each task.

        Returns
        -------
        int, or ndarray or Dask array of int64
            The number of points for each query. Dask queries give a Dask array.

        See Also
        --------
        query_box : List the points.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).count_box([0, 0, 0], [1, 1, 0])
        2
        """
        with self._job(workers) as job:
            return ranges.counts(job, self._rows(lo=lo, hi=hi))
