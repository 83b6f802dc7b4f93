"""One kd-tree across the workers of a ``dask.distributed`` cluster."""

from __future__ import annotations

import math
import operator
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks, _partitions
from ._cluster_link import Block as _Block
from ._cluster_link import Link as _Link
from ._cluster_link import Part as _Part
from ._cluster_link import da as _da
from ._hits import Hits as _Hits
from ._partitions import Partition as _Partition

__all__ = ["KDTree"]

_SAMPLES_PER_PARTITION = 1024
_LEAST_SHARE = 1024  # points: below this a split only adds tasks


def _threads(workers: int | None) -> int | None:
    return _checks.workers(workers) or None


class KDTree:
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

    def __init__(
        self, dask_array: Any, *, client: Any = None, partitions: int | None = None
    ) -> None:
        points = _da.asarray(dask_array)
        if points.ndim != 2 or points.shape[1] == 0:
            raise ValueError(f"dask_array must be of shape (n, m), but has shape {points.shape}")
        wanted = None if partitions is None else _checks.positive(partitions, "partitions")
        self._link = _Link(client)
        self._lock = threading.RLock()
        self._whole = True
        self._homes: list[tuple[int, Any]] = []  # each block's first id, and where its points went
        self._parts: dict[int, _Part] = {}
        try:
            self._build(points, wanted or self._link.workers())
        except BaseException:
            self.close()
            raise

    def _build(self, points: Any, partitions: int) -> None:
        link = self._link
        points = link.sized(points)
        self._m, self._n, self._wanted = int(points.shape[1]), 0, partitions
        blocks = self._blocks(points, "dask_array")
        share = _SAMPLES_PER_PARTITION * partitions / max(1, len(points))
        samples = link.gather([link.submit(_partitions.sample, b.rows, share) for b in blocks])
        self._skeleton = _partitions.Skeleton.from_samples(np.concatenate(samples), partitions)
        parcels = self._shuffle(blocks)
        slots = self._skeleton.partitions()
        self._adopt(
            {
                slot: (link.submit(_Partition, self._m, *parcels.get(slot, []), turn=turn), 0)
                for turn, slot in enumerate(slots)
            }
        )
        self._n = len(points)

    def __len__(self) -> int:
        return sum(part.size for part in self._parts.values())

    def __repr__(self) -> str:
        contents = f"{len(self)} points in {self.m}-D, in {self.partitions} partitions"
        return f"<pkdtree.dask.KDTree: {contents}>"

    def __enter__(self) -> KDTree:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def n(self) -> int:
        """Ids issued so far; also the id that stands for "no neighbour"."""
        return self._n

    @property
    def m(self) -> int:
        """The dimension of the points."""
        return self._m

    @property
    def partitions(self) -> int:
        """How many partitions there are now."""
        return len(self._parts)

    def close(self) -> None:
        """Free the partitions, and stop the local cluster if this tree started one.

        >>> with pkdtree.dask.KDTree(np.eye(3)) as tree:
        ...     len(tree)
        3
        """
        with self._lock:
            self._parts, self._homes, self._whole = {}, [], False
            self._link.close()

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
        (k, ranks), p = _checks.ranks(k), _checks.norm(p)
        bound = _checks.number(distance_upper_bound, "distance_upper_bound")
        search = (
            _Partition.nearest,
            k,
            {"p": p, "distance_upper_bound": bound, "workers": _threads(workers)},
        )
        rows, shape = self._rows(x, "x")
        with self._lock:
            link, atlas, blocks = self._link, self._atlas(), self._blocks(rows, "x")
            homeward = [
                link.submit(_partitions.route_points, b.rows, atlas.skeleton, 0) for b in blocks
            ]
            first = [
                link.submit(_partitions.place_nearest, block.size, k, self._n, *answers)
                for block, answers in zip(blocks, self._ask(homeward, *search), strict=True)
            ]
            onward = [
                link.submit(_partitions.route_onward, block.rows, best, atlas, p, bound)
                for block, best in zip(blocks, first, strict=True)
            ]
            merged = [
                link.submit(_partitions.merge_nearest, best, self._n, *answers)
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
    ) -> _Hits:
        """As :meth:`pkdtree.KDTree.query_radius`. The hits are gathered on the client.

        >>> pkdtree.dask.KDTree(np.eye(3)).query_radius([0, 0, 2], 1)[0]
        array([2])
        """
        p = _checks.norm(p)
        rows, shape = self._rows(x, "x")
        radii = np.broadcast_to(_checks.radii(r, shape), len(rows))
        options = {"p": p, "return_distance": return_distance or sort, "workers": _threads(workers)}
        with self._lock:
            atlas, blocks = self._atlas(), self._blocks(rows, "x")
            routes = [
                self._link.submit(
                    _partitions.route_balls, b.rows, radii[b.start :][: b.size].copy(), atlas, p
                )
                for b in blocks
            ]
            answers = self._ask(routes, _Partition.within, "query_radius", options)
            return self._hits(blocks, answers, sort, return_distance)

    def query_box(self, lo: Any, hi: Any, *, workers: int | None = None) -> _Hits:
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
                self._link.submit(_partitions.sum_counts, block.size, *found)
                for block, found in zip(blocks, answers, strict=True)
            ]
            counts = self._link.join(sums, blocks, (), np.int64, like)
        return int(counts[0]) if np.ndim(lo) == np.ndim(hi) == 1 else counts

    def insert(self, points: Any, *, workers: int | None = None) -> Any:
        """Add points, and return their ids: a Dask array for a Dask array.

        >>> pkdtree.dask.KDTree(np.eye(3)).insert([5, 5, 5])
        array([3])
        """
        threads = _threads(workers)
        lazy = isinstance(points, _da.Array)
        rows = self._rows(points, "points")[0] if lazy else _checks.batch(points, self._m)
        with self._lock:
            parcels = self._shuffle(self._blocks(rows, "points"))
            self._n += len(rows)
            self._update(_Partition.insert, threads, parcels)
            self._split_large()
            return (_da if lazy else np).arange(self._n - len(rows), self._n, dtype=np.int64)

    def delete(self, ids: ArrayLike, *, workers: int | None = None) -> int:
        """As :meth:`pkdtree.KDTree.delete`.

        >>> pkdtree.dask.KDTree(np.eye(3)).delete([0, 0, 2])
        2
        """
        with self._lock:
            self._require_whole()
            doomed = np.unique(_checks.ids(ids, self._n))
            if len(doomed) and not 0 <= doomed[0] <= doomed[-1] < self._n:
                raise IndexError(f"ids are out of range for a tree that has issued {self._n} ids")
            by_block = np.split(
                doomed, np.searchsorted(doomed, [start for start, _ in self._homes])
            )
            routes = [
                self._link.submit(_partitions.route_ids, homes, mine, start)
                for (start, homes), mine in zip(self._homes, by_block[1:], strict=True)
                if len(mine)
            ]
            parcels: dict[int, list[Any]] = {}
            for route in self._link.gather(routes):
                for home, mine in route.items():
                    for slot in self._skeleton.partitions(home):  # it may have been split since
                        parcels.setdefault(slot, []).append(mine)
            before = len(self)
            self._update(
                _Partition.delete,
                _threads(workers),
                {slot: [np.concatenate(v)] for slot, v in parcels.items()},
            )
            return before - len(self)

    def _require_whole(self) -> None:
        if not self._whole:
            raise RuntimeError("this tree was closed, or an update of it failed half-way")

    def _atlas(self) -> _partitions.Atlas:
        bounds = np.array([part.bounds for part in self._parts.values()])
        return _partitions.Atlas(self._skeleton, list(self._parts), bounds)

    def _rows(self, x: Any, name: str) -> tuple[Any, tuple[int, ...]]:
        if not isinstance(x, _da.Array):
            return _checks.queries(x, self._m)
        x = self._link.sized(x)
        if x.shape[-1:] != (self._m,):
            raise ValueError(
                f"{name} must consist of vectors of length {self._m} but has shape {x.shape}"
            )
        return x.reshape(-1, self._m), x.shape[:-1]

    def _blocks(self, rows: Any, name: str) -> list[_Block]:
        self._require_whole()
        return [
            b._replace(rows=self._link.submit(_partitions.checked, b.rows, name, b.start))
            for b in self._link.blocks(rows)
        ]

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
    ) -> tuple[list[_Block], list[list[Any]], Any]:
        self._require_whole()
        if isinstance(lo, _da.Array) or isinstance(hi, _da.Array):
            sides = [
                self._rows(_da.asarray(side), name)[0] for side, name in ((lo, "lo"), (hi, "hi"))
            ]
            corners = _da.concatenate(_da.broadcast_arrays(*sides), axis=1)
        else:
            corners = np.hstack(_checks.boxes(lo, hi, self._m)[:2])
        blocks, atlas = self._link.blocks(corners), self._atlas()
        routes = [self._link.submit(_partitions.route_boxes, b.rows, atlas) for b in blocks]
        return (
            blocks,
            self._ask(routes, _Partition.within, method, {"workers": _threads(workers)}),
            corners,
        )

    def _hits(
        self, blocks: list[_Block], answers: list[list[Any]], sort: bool, distances: bool
    ) -> _Hits:
        merged = [
            self._link.submit(_partitions.merge_hits, block.size, sort, *found)
            for block, found in zip(blocks, answers, strict=True)
        ]
        counts, ids, found = map(np.concatenate, zip(*self._link.gather(merged), strict=True))
        return _Hits(np.r_[0, counts.cumsum()], ids, found if distances else None, self._n)

    def _shuffle(self, blocks: list[_Block]) -> dict[int, list[Any]]:
        """Sends new points towards their partitions. A bad point raises before anything changes."""
        link, starts = self._link, [self._n + block.start for block in blocks]
        routes = [
            link.submit(_partitions.route_points, block.rows, self._skeleton, start)
            for block, start in zip(blocks, starts, strict=True)
        ]
        by_slot: dict[int, list[Any]] = {}
        for parcels in link.unpack(routes):
            for slot, parcel in parcels.items():
                by_slot.setdefault(slot, []).append(parcel)
        self._homes += [
            (start, link.submit(_partitions.homes, route, start))
            for route, start in zip(routes, starts, strict=True)
        ]
        return by_slot

    def _update(self, method: Any, threads: int | None, parcels: dict[int, list[Any]]) -> None:
        self._whole = False
        parts = {slot: self._parts[slot] for slot in parcels}
        self._adopt(
            {
                s: (
                    self._link.submit(method, p.future, p.version, threads, *parcels[s]),
                    p.version + 1,
                )
                for s, p in parts.items()
            }
        )
        self._whole = True

    def _adopt(self, made: dict[int, tuple[Any, int]]) -> None:
        summaries = self._link.gather(
            [self._link.submit(_Partition.summary, future) for future, _ in made.values()]
        )
        for (slot, state), summary in zip(made.items(), summaries, strict=True):
            self._parts[slot] = _Part(*state, *summary)

    def _split_large(self) -> None:
        limit = 1.5 * max(_LEAST_SHARE, len(self) / self._wanted)
        large = [slot for slot, part in self._parts.items() if part.size > limit]
        for slot in large:
            future, version, _, _ = self._parts[slot]
            (cut,) = self._link.gather([self._link.submit(_Partition.cut, future, version)])
            if cut is None:
                continue
            halves = {
                2 * slot + side: (self._link.submit(_Partition.half, future, version, cut, side), 0)
                for side in (False, True)
            }
            self._adopt(halves)
            del self._parts[slot]
            self._skeleton = _partitions.Skeleton(self._skeleton.cuts | {slot: cut})
            large += [half for half in halves if self._parts[half].size > limit]
