"""What a distributed tree holds, and how that changes."""

from __future__ import annotations

import threading
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as checks
from . import _routing as routing
from ._client import Block, Link, Part, da
from ._partition import Partition
from ._skeleton import Skeleton, sample

Self = TypeVar("Self", bound="Contents")

_SAMPLES_PER_PARTITION = 1024  # its share is then within a few percent of even
_LEAST_SHARE = 1024  # points: below this a split only adds tasks


_MOST_SHARES = 1.5  # the halves of a split then have room to grow


class Contents:
    def __init__(
        self, dask_array: Any, *, client: Any = None, partitions: int | None = None
    ) -> None:
        points = da.asarray(dask_array)
        if points.ndim != 2 or points.shape[1] == 0:
            raise ValueError(f"dask_array must be of shape (n, m), but has shape {points.shape}")
        wanted = None if partitions is None else checks.positive(partitions, "partitions")
        self._link = Link(client)
        self._lock = threading.RLock()
        self._whole = True
        self._homes: list[tuple[int, Any]] = []  # each block's first id, and where its points went
        self._parts: dict[int, Part] = {}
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
        samples = link.gather([link.submit(sample, b.rows, share) for b in blocks])
        self._skeleton = Skeleton.from_samples(np.concatenate(samples), partitions)
        parcels = self._shuffle(blocks)
        slots = self._skeleton.partitions()
        self._adopt(
            {
                slot: (link.submit(Partition, self._m, *parcels.get(slot, []), turn=turn), 0)
                for turn, slot in enumerate(slots)
            }
        )
        self._n = len(points)

    def __len__(self) -> int:
        return sum(part.size for part in self._parts.values())

    def __repr__(self) -> str:
        contents = f"{len(self)} points in {self.m}-D, in {self.partitions} partitions"
        return f"<pkdtree.dask.KDTree: {contents}>"

    def __enter__(self: Self) -> Self:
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

    def insert(self, points: Any, *, workers: int | None = None) -> Any:
        """Add points, and return their ids: a Dask array for a Dask array.

        >>> pkdtree.dask.KDTree(np.eye(3)).insert([5, 5, 5])
        array([3])
        """
        threads = checks.workers(workers)
        lazy = isinstance(points, da.Array)
        rows = self._rows(points, "points")[0] if lazy else checks.batch(points, self._m)
        with self._lock:
            parcels = self._shuffle(self._blocks(rows, "points"))
            self._n += len(rows)
            self._update(Partition.insert, threads, parcels)
            self._split_large()
            return (da if lazy else np).arange(self._n - len(rows), self._n, dtype=np.int64)

    def delete(self, ids: ArrayLike, *, workers: int | None = None) -> int:
        """As :meth:`pkdtree.KDTree.delete`.

        >>> pkdtree.dask.KDTree(np.eye(3)).delete([0, 0, 2])
        2
        """
        with self._lock:
            self._require_whole()
            doomed = np.unique(checks.ids(ids, self._n))
            if len(doomed) and not 0 <= doomed[0] <= doomed[-1] < self._n:
                raise IndexError(f"ids are out of range for a tree that has issued {self._n} ids")
            by_block = np.split(
                doomed, np.searchsorted(doomed, [start for start, _ in self._homes])
            )
            routes = [
                self._link.submit(routing.route_ids, homes, mine, start)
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
                Partition.delete,
                checks.workers(workers),
                {slot: [np.concatenate(v)] for slot, v in parcels.items()},
            )
            return before - len(self)

    def _require_whole(self) -> None:
        if not self._whole:
            raise RuntimeError("this tree was closed, or an update of it failed half-way")

    def _rows(self, x: Any, name: str) -> tuple[Any, tuple[int, ...]]:
        if not isinstance(x, da.Array):
            return checks.queries(x, self._m)
        x = self._link.sized(x)
        if x.shape[-1:] != (self._m,):
            raise ValueError(
                f"{name} must consist of vectors of length {self._m} but has shape {x.shape}"
            )
        return x.reshape(-1, self._m), x.shape[:-1]

    def _blocks(self, rows: Any, name: str) -> list[Block]:
        self._require_whole()
        return [
            b._replace(rows=self._link.submit(routing.checked, b.rows, name, b.start))
            for b in self._link.blocks(rows)
        ]

    def _shuffle(self, blocks: list[Block]) -> dict[int, list[Any]]:
        """Sends new points towards their partitions. A bad point raises before anything changes."""
        link, starts = self._link, [self._n + block.start for block in blocks]
        routes = [
            link.submit(routing.route_points, block.rows, self._skeleton, start)
            for block, start in zip(blocks, starts, strict=True)
        ]
        by_slot: dict[int, list[Any]] = {}
        for parcels in link.unpack(routes):
            for slot, parcel in parcels.items():
                by_slot.setdefault(slot, []).append(parcel)
        self._homes += [
            (start, link.submit(routing.homes, route, start))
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
            [self._link.submit(Partition.summary, future) for future, _ in made.values()]
        )
        for (slot, state), summary in zip(made.items(), summaries, strict=True):
            self._parts[slot] = Part(*state, *summary)

    def _split_large(self) -> None:
        limit = _MOST_SHARES * max(_LEAST_SHARE, len(self) / self._wanted)
        large = [slot for slot, part in self._parts.items() if part.size > limit]
        for slot in large:
            future, version, _, _ = self._parts[slot]
            (cut,) = self._link.gather([self._link.submit(Partition.cut, future, version)])
            if cut is None:
                continue
            halves = {
                2 * slot + side: (self._link.submit(Partition.half, future, version, cut, side), 0)
                for side in (False, True)
            }
            self._adopt(halves)
            del self._parts[slot]
            self._skeleton = Skeleton(self._skeleton.cuts | {slot: cut})
            large += [half for half in halves if self._parts[half].size > limit]
