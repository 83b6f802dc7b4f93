"""The distributed tree's queries."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._hits import Hits
from . import _merging as merging
from . import _routing as routing
from ._client import Batch, as_array, da, in_order
from ._contents import Contents
from ._partition import Partition


class KDTree(Contents):
    """A kd-tree whose points stay on Dask workers, one native tree for each partition of space.

    Ids are global row numbers, and answers equal those of :class:`pkdtree.KDTree`. A result is that
    of the tree as it was at the call. If a worker is lost, Dask rebuilds its partitions from their
    history, or the call raises. A method's ``workers`` is the threads of each task.

    Parameters
    ----------
    dask_array : Dask array or data frame, or array_like, of shape (n, m)
    client : distributed.Client, optional
        By default the current one; if there is none, a local cluster starts.
    partitions : int, optional
        By default one for each worker. A partition that outgrows its share is split.

    >>> import dask.array as da
    >>> tree = pkdtree.dask.KDTree(da.arange(100, chunks=25)[:, None], partitions=2)
    >>> tree, tree.query([[41.8]])[1]
    (<pkdtree.dask.KDTree: 100 points in 1-D, in 2 partitions>, array([42]))
    """

    def query(
        self,
        x: Any,
        k: ArrayLike = 1,
        *,
        p: float = 2.0,
        distance_upper_bound: float = math.inf,
        workers: int | None = None,
    ) -> tuple[Any, Any]:
        """As :meth:`pkdtree.KDTree.query`. Dask arrays of queries give Dask arrays of results.

        >>> pkdtree.dask.KDTree(np.eye(3)).query([0, 0, 2], k=2)[1]
        array([2, 0])
        """
        (k, ranks), p = checks.ranks(k), checks.norm(p)
        bound = checks.number(distance_upper_bound, "distance_upper_bound")
        options = {"p": p, "distance_upper_bound": bound, "workers": checks.workers(workers)}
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
        x: Any,
        r: ArrayLike,
        *,
        p: float = 2.0,
        return_distance: bool = False,
        sort: bool = False,
        workers: int | None = None,
    ) -> Hits:
        """As :meth:`pkdtree.KDTree.query_radius`. The hits are gathered on the client.

        >>> pkdtree.dask.KDTree(np.eye(3)).query_radius([0, 0, 2], 1)[0]
        array([2])
        """
        p = checks.power(p)
        rows, shape = self._rows(x, "x")
        radii = np.broadcast_to(checks.radii(r, shape).ravel(), len(rows))
        options = {
            "p": p,
            "return_distance": return_distance or sort,
            "workers": checks.workers(workers),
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

    def query_box(self, lo: Any, hi: Any, *, workers: int | None = None) -> Hits:
        """As :meth:`pkdtree.KDTree.query_box`. The hits are gathered on the client.

        >>> pkdtree.dask.KDTree(np.eye(3)).query_box([1, 0, 0], [1, 1, 1])[0]
        array([0])
        """
        with self._lock:
            return self._hits(
                *self._ask_boxes(lo, hi, Partition.query_box, workers)[:2], False, False
            )

    def count_box(self, lo: Any, hi: Any, *, workers: int | None = None) -> Any:
        """As :meth:`pkdtree.KDTree.count_box`. Dask arrays of corners give a Dask array.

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
        atlas, threads, lo, hi = self._atlas(), checks.workers(workers), as_array(lo), as_array(hi)
        if lazy := isinstance(lo, da.Array) or isinstance(hi, da.Array):
            sides = [
                self._rows(da.asarray(side), name)[0] for side, name in ((lo, "lo"), (hi, "hi"))
            ]
            corners = da.concatenate(da.broadcast_arrays(*sides), axis=1)
        else:
            corners = np.hstack(checks.boxes(lo, hi, self._m)[:2])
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
