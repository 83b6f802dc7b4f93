"""The distributed tree's queries."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from .._hits import Hits
from . import _merging as merging
from . import _routing as routing
from ._client import Block, da
from ._contents import Contents
from ._partition import Partition


class KDTree(Contents):
    """A kd-tree whose points stay on Dask workers, one native tree for each partition of space.

    Ids are global row numbers, and answers equal those of :class:`pkdtree.KDTree`. If a worker is
    lost, Dask rebuilds its partitions from their history, or the call raises. A method's
    ``workers`` is the threads of each task.

    Parameters
    ----------
    dask_array : dask.array.Array of shape (n, m)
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
        search = (
            Partition.nearest,
            k,
            {"p": p, "distance_upper_bound": bound, "workers": checks.workers(workers)},
        )
        rows, shape = self._rows(x, "x")
        with self._lock:
            link, atlas, blocks = self._link, self._atlas(), self._blocks(rows, "x")
            homeward = [
                link.submit(routing.route_points, b.rows, atlas.skeleton, 0) for b in blocks
            ]
            first = [
                link.submit(merging.place_nearest, block.size, k, self._n, *answers)
                for block, answers in zip(blocks, self._ask(homeward, *search), strict=True)
            ]
            onward = [
                link.submit(routing.route_onward, block.rows, best, atlas, p, bound)
                for block, best in zip(blocks, first, strict=True)
            ]
            merged = [
                link.submit(merging.merge_nearest, best, self._n, *answers)
                for best, answers in zip(first, self._ask(onward, *search), strict=True)
            ]
            found = [
                link.join(
                    [link.submit(operator.getitem, best, i) for best in merged],
                    blocks,
                    (k,),
                    dtype,
                    rows,
                )
                for i, dtype in enumerate((np.float64, np.int64))
            ]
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
        p = checks.norm(p)
        rows, shape = self._rows(x, "x")
        radii = np.broadcast_to(checks.radii(r, shape).ravel(), len(rows))
        options = {
            "p": p,
            "return_distance": return_distance or sort,
            "workers": checks.workers(workers),
        }
        with self._lock:
            atlas, blocks = self._atlas(), self._blocks(rows, "x")
            routes = [
                self._link.submit(
                    routing.route_balls, b.rows, radii[b.start :][: b.size].copy(), atlas, p
                )
                for b in blocks
            ]
            answers = self._ask(routes, Partition.within, "query_radius", options)
            return self._hits(blocks, answers, sort, return_distance)

    def query_box(self, lo: Any, hi: Any, *, workers: int | None = None) -> Hits:
        """As :meth:`pkdtree.KDTree.query_box`. The hits are gathered on the client.

        >>> pkdtree.dask.KDTree(np.eye(3)).query_box([1, 0, 0], [1, 1, 1])[0]
        array([0])
        """
        with self._lock:
            return self._hits(*self._ask_boxes(lo, hi, "query_box", workers)[:2], False, False)

    def count_box(self, lo: Any, hi: Any, *, workers: int | None = None) -> Any:
        """As :meth:`pkdtree.KDTree.count_box`. Dask arrays of corners give a Dask array.

        >>> pkdtree.dask.KDTree(np.eye(3)).count_box([0, 0, 0], [1, 1, 0])
        2
        """
        with self._lock:
            blocks, answers, like = self._ask_boxes(lo, hi, "count_box", workers)
            sums = [
                self._link.submit(merging.sum_counts, block.size, *found)
                for block, found in zip(blocks, answers, strict=True)
            ]
            counts = self._link.join(sums, blocks, (), np.int64, like)
        return int(counts[0]) if np.ndim(lo) == np.ndim(hi) == 1 else counts

    def _atlas(self) -> routing.Atlas:
        bounds = np.array([part.bounds for part in self._parts.values()])
        return routing.Atlas(self._skeleton, list(self._parts), bounds)

    def _ask(self, routes: list[Any], method: Any, *options: Any) -> list[list[Any]]:
        """For each block, the answers of just those partitions that it has a parcel for."""
        return [
            [
                self._link.submit(
                    method, self._parts[s].future, self._parts[s].version, parcel, *options
                )
                for s, parcel in parcels.items()
            ]
            for parcels in self._link.unpack(routes)
        ]

    def _ask_boxes(
        self, lo: Any, hi: Any, method: str, workers: int | None
    ) -> tuple[list[Block], list[list[Any]], Any]:
        self._require_whole()
        if isinstance(lo, da.Array) or isinstance(hi, da.Array):
            sides = [
                self._rows(da.asarray(side), name)[0] for side, name in ((lo, "lo"), (hi, "hi"))
            ]
            corners = da.concatenate(da.broadcast_arrays(*sides), axis=1)
        else:
            corners = np.hstack(checks.boxes(lo, hi, self._m)[:2])
        blocks, atlas = self._link.blocks(corners), self._atlas()
        routes = [self._link.submit(routing.route_boxes, b.rows, atlas) for b in blocks]
        return (
            blocks,
            self._ask(routes, Partition.within, method, {"workers": checks.workers(workers)}),
            corners,
        )

    def _hits(
        self, blocks: list[Block], answers: list[list[Any]], sort: bool, distances: bool
    ) -> Hits:
        merged = [
            self._link.submit(merging.merge_hits, block.size, sort, *found)
            for block, found in zip(blocks, answers, strict=True)
        ]
        counts, ids, found = map(np.concatenate, zip(*self._link.gather(merged), strict=True))
        return Hits(np.r_[0, counts.cumsum()], ids, found if distances else None, self._n)
