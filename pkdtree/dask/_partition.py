"""What a worker holds of the tree. Nothing here knows about Dask."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Floats, Ints
from .._kdtree import KDTree
from ._skeleton import Cut, median_cut, sample

_CUT_SAMPLES = 4096  # a split is then within about 1% of even


class Partition:
    """One native tree and its points' global ids, which ascend so that ties go the same way.

    Updates are made in place. Each call names the version that it expects, so a task that Dask
    runs twice, or on a copy that it has restored from an earlier state, cannot go unnoticed.
    """

    def __init__(self, m: int, *parcels: tuple[Ints, Floats]) -> None:
        self._ids = np.concatenate([np.empty(0, np.int64), *(ids for ids, _ in parcels)])
        rows = np.concatenate([points for _, points in parcels]) if parcels else np.empty((0, m))
        self._tree = KDTree(rows, copy_data=True)
        self._version = 0

    def __sizeof__(self) -> int:
        """Tells the scheduler to move tasks here, rather than this to them."""
        return self._ids.nbytes + len(self._tree) * (8 * self._tree.m + 16)

    def summary(self) -> tuple[int, Floats]:
        bounds = np.r_[self._tree.mins, self._tree.maxes]
        return len(self._tree), bounds if len(self._tree) else bounds * np.nan

    def _at(self, version: int) -> KDTree:
        if version != self._version:
            raise RuntimeError(f"a partition is at version {self._version}, not {version}")
        return self._tree

    def insert(self, version: int, workers: int | None, *parcels: tuple[Ints, Floats]) -> Partition:
        if self._version != version + 1:
            tree = self._at(version)
            ids, points = (np.concatenate(column) for column in zip(*parcels, strict=True))
            if tree.n + len(ids) > len(self._ids):
                self._ids = np.resize(self._ids, (tree.n + len(ids)) * 5 // 4)
            self._ids[tree.n : tree.n + len(ids)] = ids
            tree.insert(points, workers=workers)
            self._version += 1
        return self

    def delete(self, version: int, workers: int | None, ids: Ints) -> Partition:
        if self._version != version + 1:
            tree = self._at(version)
            held = self._ids[: tree.n]
            at = np.searchsorted(held, ids)
            tree.delete(at[held.take(at, mode="clip") == ids] if len(held) else [], workers=workers)
            self._version += 1
        return self

    def cut(self, version: int) -> Cut | None:
        tree = self._at(version)
        return median_cut(tree.points(sample(tree.ids, _CUT_SAMPLES / len(tree))))

    def half(self, version: int, cut: Cut, right: bool) -> Partition:
        tree = self._at(version)
        ids = tree.ids
        points = tree.points(ids)
        mine = (points[:, cut[0]] >= cut[1]) == right
        return Partition(tree.m, (self._ids[ids[mine]], points[mine]))

    def nearest(
        self, version: int, parcel: tuple[Ints, Floats], k: int, options: dict[str, Any]
    ) -> tuple[Ints, Floats, Ints]:
        rows, points = parcel
        distances, ids = (a.reshape(-1, k) for a in self._at(version).query(points, k, **options))
        return rows, distances, self._ids.take(ids, mode="clip") if len(self._ids) else ids

    def within(
        self, version: int, parcel: tuple[Any, ...], method: str, options: dict[str, Any]
    ) -> tuple[Any, ...]:
        """Returns (row, count), or (row, id, distance) for each hit."""
        rows, *columns = parcel
        found = getattr(self._at(version), method)(*columns, **options)
        if method == "count_box":
            return rows, found
        return np.repeat(rows, found.counts), self._ids[found.indices], found.distances
