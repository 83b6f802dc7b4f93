"""The distributed tree's queries."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _input as inputs
from .._hits import Hits
from .._types import Floats, Ints
from . import _merging as merging
from . import _routing as routing
from ._client import Batch, as_array, da, in_order
from ._contents import Collection, Contents
from ._partition import Partition

if TYPE_CHECKING:
    from dask.array import Array


class KDTree(Contents):
    """A kd-tree whose points stay on Dask workers, one native tree for each partition of space.

    A point's id is its row in the whole array, and answers equal those of `pkdtree.KDTree`.
    A result describes the tree as it was at the call, even if it is computed after an update. If a
    worker is lost, Dask rebuilds its partitions from their source and their updates. If it cannot,
    the call raises.

    Parameters
    ----------
    dask_array : Dask array, data frame or array_like, of shape (n, m)
        The points.
    client : distributed.Client, optional
        The client of the cluster to use. By default it is the current one. If there is none, the
        tree starts a cluster of threads in this process, which ``close`` stops.
    partitions : int, optional
        The number of regions to cut space into. By default there is one for each Dask worker. A
        partition that outgrows its share of the points is split later.

    Raises
    ------
    ValueError
        If the points are not finite or not of shape (n, m), or if `partitions` is less than 1.

    See Also
    --------
    pkdtree.KDTree : The tree for one machine, which is faster while the points fit its memory.

    Examples
    --------
    >>> import dask.array as da
    >>> tree = pkdtree.dask.KDTree(da.arange(100, chunks=25)[:, None], partitions=2)
    >>> tree, tree.query([[41.8]])[1]
    (<pkdtree.dask.KDTree: 100 points in 1-D, in 2 partitions>, array([42]))
    """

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
    ) -> tuple[Any, Any]:
        """Find the nearest points to each query.

        Parameters
        ----------
        x : Dask array, data frame or array_like, of shape (..., m)
            The queries.
        k : int or sequence of int, default 1
            The number of neighbours to find, or the ranks of those wanted, counting from 1.
        p : float, default 2.0
            The Minkowski power: 1 is the Manhattan distance, 2 the Euclidean, and infinity the
            greatest difference along any axis.
        distance_upper_bound : float, default inf
            Return only neighbours that are nearer than this.
        workers : int, optional
            The number of threads in each task, and not a number of Dask workers. By default a task
            takes all that its process may use, which is one in a worker process that Dask starts.

        Returns
        -------
        distances : ndarray or Dask array of float64, shape (..., k)
            The distances, nearest first. A missing neighbour has infinity. Queries in a Dask
            collection give Dask arrays. If `k` is the integer 1, the last axis is dropped, so a
            single query gives scalars.
        ids : ndarray or Dask array of int64, of the same shape
            The ids of the neighbours. A missing neighbour has ``n``.

        Raises
        ------
        ValueError
            If a query is not finite or has the wrong length, or if `k` or `p` is less than 1.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        query_radius : Find all the points within a distance.
        pkdtree.KDTree.query : The same search on one machine.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).query([0, 0, 2], k=2)[1]
        array([2, 0])
        """
        read = self._reader()
        (k, ranks), p = read.ranks(k), inputs.power(p, is_norm=True)
        bound = read.length(distance_upper_bound, "distance_upper_bound")
        options = {"p": p, "distance_upper_bound": bound, "workers": inputs.workers(workers)}
        rows, shape = self._rows(x, "x")
        with self._lock:
            link, atlas = self._link, self._atlas()
            batches = link.batches(rows, "x")
            routes = [link.submit(b.worker, routing.route_home, b.sources, atlas) for b in batches]
            home = self._ask(batches, routes, routing.nearest_at_home, atlas.skeleton, k, options)
            routes = [
                link.submit(b.worker, routing.route_onward, found, atlas, p)
                for b, found in zip(batches, home, strict=True)
            ]
            onward = self._ask(batches, routes, routing.ask, Partition.nearest, k, options)
            merged = [
                link.submit(b.worker, merging.merge_nearest, b.size, k, self._n, *answers)
                for b, *answers in zip(batches, home, onward, strict=True)
            ]
            found = link.join(
                batches, merged, [((k,), np.float64), ((k,), np.int64)], isinstance(rows, da.Array)
            )
        if len(ranks):
            found, shape = [a[:, ranks - 1] for a in found], (*shape, len(ranks))
        elif k > 1:
            shape += (k,)
        distances, ids = (a.reshape(shape)[()] for a in found)
        return distances, ids

    def query_radius(
        self,
        x: Collection | ArrayLike,
        r: ArrayLike,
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
        r : float or array_like
            The greatest distance, either for all queries or for each.
        p : float, default 2.0
            The Minkowski power: 1 is the Manhattan distance, 2 the Euclidean, and infinity the
            greatest difference along any axis.
        return_distance : bool, default False
            Whether the result holds the distances too.
        sort : bool, default False
            Whether to order each query's points by distance.
        workers : int, optional
            The number of threads in each task, and not a number of Dask workers. By default a task
            takes all that its process may use, which is one in a worker process that Dask starts.

        Returns
        -------
        Hits
            The ids of the points found for each query. They are gathered on the client, so they
            must fit in its memory.

        Raises
        ------
        ValueError
            If a query is not finite or has the wrong length, or if `r` does not match the queries.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        query : Find the nearest points.
        pkdtree.KDTree.query_radius : The same search on one machine.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).query_radius([0, 0, 2], 1)[0]
        array([2])
        """
        p = inputs.power(p)
        rows, shape = self._rows(x, "x")
        radii = np.broadcast_to(self._reader().radii(r, shape), len(rows))
        options = {
            "p": p,
            "return_distance": return_distance or sort,
            "workers": inputs.workers(workers),
        }
        with self._lock:
            link, atlas = self._link, self._atlas()
            batches, routes = link.batches(rows, "x"), []
            for batch in batches:
                mine = np.concatenate([radii[b.start :][: b.size] for b in batch.blocks])
                routes.append(
                    link.submit(batch.worker, routing.route_balls, batch.sources, mine, atlas, p)
                )
            answers = self._ask(batches, routes, routing.ask, Partition.query_radius, options)
            return self._hits(batches, answers, sort, return_distance)

    def query_box(
        self, lo: Collection | ArrayLike, hi: Collection | ArrayLike, *, workers: int | None = None
    ) -> Hits:
        """Find the points inside each axis-aligned box, including those on its boundary.

        Parameters
        ----------
        lo, hi : Dask array, data frame or array_like, of shape (q, m) or (m,)
            The lower and upper corners of the boxes.
        workers : int, optional
            The number of threads in each task, and not a number of Dask workers. By default a task
            takes all that its process may use, which is one in a worker process that Dask starts.

        Returns
        -------
        Hits
            The ids of the points in each box. They are gathered on the client, so they must fit in
            its memory.

        Raises
        ------
        ValueError
            If the corners have the wrong shape or hold a NaN.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        count_box : Count the points without listing them.
        pkdtree.KDTree.query_box : The same search on one machine.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).query_box([1, 0, 0], [1, 1, 1])[0]
        array([0])
        """
        with self._lock:
            return self._hits(
                *self._ask_boxes(lo, hi, Partition.query_box, workers)[:2], False, False
            )

    @overload
    def count_box(
        self, lo: Collection, hi: Collection | ArrayLike, *, workers: int | None = None
    ) -> Array | int: ...
    @overload
    def count_box(
        self, lo: ArrayLike, hi: Collection, *, workers: int | None = None
    ) -> Array | int: ...
    @overload
    def count_box(
        self, lo: ArrayLike, hi: ArrayLike, *, workers: int | None = None
    ) -> Ints | int: ...
    def count_box(self, lo: Any, hi: Any, *, workers: int | None = None) -> Any:
        """Count the points inside each axis-aligned box, including those on its boundary.

        Parameters
        ----------
        lo, hi : Dask array, data frame or array_like, of shape (q, m) or (m,)
            The lower and upper corners of the boxes.
        workers : int, optional
            The number of threads in each task, and not a number of Dask workers. By default a task
            takes all that its process may use, which is one in a worker process that Dask starts.

        Returns
        -------
        int, or ndarray or Dask array of int64, shape (q,)
            The number of points in each box. A single box gives an int. Otherwise the result is a
            Dask array if `lo` or `hi` is a Dask collection.

        Raises
        ------
        ValueError
            If the corners have the wrong shape or hold a NaN.
        RuntimeError
            If the tree is closed, or if part of it was lost and Dask cannot rebuild it.

        See Also
        --------
        query_box : List the points.
        pkdtree.KDTree.count_box : The same count on one machine.

        Examples
        --------
        >>> pkdtree.dask.KDTree(np.eye(3)).count_box([0, 0, 0], [1, 1, 0])
        2
        """
        with self._lock:
            batches, answers, lazy = self._ask_boxes(lo, hi, Partition.count_box, workers)
            sums = [
                self._link.submit(batch.worker, merging.sum_counts, batch.size, found)
                for batch, found in zip(batches, answers, strict=True)
            ]
            (counts,) = self._link.join(batches, sums, [((), np.int64)], lazy)
        return int(counts[0]) if np.ndim(lo) == np.ndim(hi) == 1 else counts

    def _ask(
        self, batches: list[Batch], routes: list[Any], task: Any, *options: Any
    ) -> list[list[Any]]:
        """For each batch, the answers of just those sites that it has a parcel for."""
        link = self._link
        return [
            [
                link.submit(link.worker_of(site), task, self._held(slots), parcel, *options)
                for site, (parcel, slots) in parcels.items()
            ]
            for parcels in link.unpack(batches, routes, self._atlas().by_site())
        ]

    def _ask_boxes(
        self, lo: Any, hi: Any, method: Any, workers: int | None
    ) -> tuple[list[Batch], list[list[Any]], bool]:
        atlas, threads = self._atlas(), inputs.workers(workers)
        if lazy := any(isinstance(as_array(side), da.Array) for side in (lo, hi)):
            sides = [da.asarray(self._rows(lo, "lo")[0]), da.asarray(self._rows(hi, "hi")[0])]
            corners = da.concatenate(da.broadcast_arrays(*sides), axis=1)
        else:
            read = self._reader()
            low, high = read.corners(lo, hi)
            sides = [read.lengths(low, "lo"), read.lengths(high, "hi")]
            corners = np.hstack([side.reshape(-1, self._m) for side in sides])
        batches = self._link.batches(corners, "lo and hi")
        routes = [
            self._link.submit(b.worker, routing.route_boxes, b.sources, atlas) for b in batches
        ]
        return batches, self._ask(batches, routes, routing.ask, method, threads), lazy

    def _hits(
        self, batches: list[Batch], answers: list[list[Any]], sort: bool, distances: bool
    ) -> Hits:
        merged = [
            self._link.submit(
                batch.worker, merging.merge_hits, [b.size for b in batch.blocks], sort, found
            )
            for batch, found in zip(batches, answers, strict=True)
        ]
        blocks = in_order(batches, self._link.gather(merged))
        counts, ids, found = map(np.concatenate, zip(*blocks, strict=True))
        return Hits(np.r_[0, counts.cumsum()], ids, found if distances else None, self._n)
