"""The tree of places on a sphere."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._degrees import sphere_radius
from .._hits import Hits
from .._stored.files import Path
from . import _ranges as ranges
from ._contents import Collection, Contents
from ._rows import read_rows
from ._tiles import Space

if TYPE_CHECKING:
    from dask.array import Array
    from distributed import Client

    Degrees = Collection | ArrayLike


class GeoTree(Contents):
    """A tree of more places than memory holds, whose answers equal those of `pkdtree.GeoTree`.

    Parameters
    ----------
    lat, lon : Dask array, series or array_like
        The places in degrees, as arrays of one shape. Ids follow their flattened order.
    radius : float, default 6371008.8
        The sphere's radius, in the unit of all distances. The default is the Earth's, in metres.
    client : distributed.Client, optional
        The cluster to use. By default it is Dask's current scheduler, or this process's threads.
    partitions : int, optional
        The number of tiles to aim for as the tree changes. No tile holds more than 32 MB of points,
        which by default alone decides.
    folder : str or path-like, optional
        Working space that every worker can reach: a path, or an fsspec URL. By default it is a new
        folder in Dask's ``temporary-directory``.

    See Also
    --------
    pkdtree.dask.KDTree : The same for points in flat space.

    Examples
    --------
    >>> pkdtree.dask.GeoTree([0, 0, 80], [0, 1, 0])
    <pkdtree.dask.GeoTree: 3 points, in 1 partitions>
    """

    _on_sphere = True

    def __init__(
        self,
        lat: Degrees,
        lon: Degrees,
        *,
        radius: float = 6371008.8,
        client: Client | None = None,
        partitions: int | None = None,
        folder: Path | None = None,
    ) -> None:
        space = Space(3, sphere=sphere_radius(radius))
        rows = read_rows(space, None, client, {"lat": lat, "lon": lon})
        self._build(space, rows, client, partitions, folder)

    def __repr__(self) -> str:
        return f"<pkdtree.dask.GeoTree: {len(self)} points, in {self.partitions} partitions>"

    def insert(self, lat: Degrees, lon: Degrees, *, workers: int | None = None) -> Any:
        """Add places, and return their ids. If the call fails, nothing changes.

        Parameters
        ----------
        lat, lon : Dask array, series or array_like
            The places in degrees, as arrays of one shape. Either may be a single number.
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
        >>> pkdtree.dask.GeoTree([0, 0, 80], [0, 1, 0]).insert(5, 5)
        array([3])
        """
        return self._insert(self._rows(lat=lat, lon=lon), workers)

    def query(
        self,
        lat: Degrees,
        lon: Degrees,
        k: ArrayLike = 1,
        *,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Any, Any]:
        """Find the nearest points to each place, by great-circle distance.

        Parameters
        ----------
        lat, lon : Dask array, series or array_like
            The places in degrees, as arrays of one shape. Either may be a single number.
        k : int or sequence of int, default 1
            The number of neighbours to find, or the ranks of those wanted, counting from 1.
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
        pkdtree.GeoTree.query : The same search in memory.

        Examples
        --------
        >>> pkdtree.dask.GeoTree([0, 0, 80], [0, 1, 0]).query(90, 0, k=2)[1]
        array([2, 0])
        """
        return self._nearest({"lat": lat, "lon": lon}, k, 2, distance_upper_bound, workers)

    def query_self(
        self,
        k: ArrayLike = 1,
        *,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Array, Array]:
        """Find each live point's nearest others.

        Parameters
        ----------
        k : int or sequence of int, default 1
            The number of neighbours to find, or the ranks of those wanted, counting from 1.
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
        pkdtree.GeoTree.query_self : The same search in memory.

        Examples
        --------
        >>> pkdtree.dask.GeoTree([0, 0, 80], [0, 1, 0]).query_self()[1][:, 0].compute()
        array([1, 0, 0])
        """
        return self._nearest(None, k, 2, distance_upper_bound, workers)

    def query_radius(
        self,
        lat: Degrees,
        lon: Degrees,
        r: Collection | ArrayLike,
        *,
        return_distance: bool = False,
        sort: bool = False,
        workers: int | None = None,
    ) -> Hits:
        """Find the points within a great-circle distance of each place.

        Parameters
        ----------
        lat, lon : Dask array, series or array_like
            The places in degrees, as arrays of one shape. Either may be a single number.
        r : float, Dask array or array_like
            The greatest distance, either for all queries or for each.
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
        >>> pkdtree.dask.GeoTree([0, 0, 80], [0, 1, 0]).query_radius(0, 1, 200_000, sort=True)[0]
        array([1, 0])
        """
        with self._job(workers) as job:
            return ranges.hits(job, self._rows(lat=lat, lon=lon, r=r), 2, return_distance, sort)

    def count_radius(
        self, lat: Degrees, lon: Degrees, r: Collection | ArrayLike, *, workers: int | None = None
    ) -> Any:
        """Count the points within a great-circle distance of each place.

        Parameters
        ----------
        lat, lon : Dask array, series or array_like
            The places in degrees, as arrays of one shape. Either may be a single number.
        r : float, Dask array or array_like
            The greatest distance, either for all queries or for each.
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
        >>> pkdtree.dask.GeoTree([0, 0, 80], [0, 1, 0]).count_radius(0, 1, 200_000)
        2
        """
        with self._job(workers) as job:
            return ranges.counts(job, self._rows(lat=lat, lon=lon, r=r), 2)
