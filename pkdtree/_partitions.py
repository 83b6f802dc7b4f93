"""What a distributed tree's workers run: partitions of space, and routing to them.

Nothing here knows about Dask. A *parcel* is the rows of one block that go to one partition.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import _checks as checks
from ._checks import Coordinates, Floats, Ints
from ._hits import rows_of
from ._kdtree import KDTree, cKDTree
from ._rtree import RTree

Cut = tuple[int, float]
Parcels = dict[int, tuple[Any, ...]]  # by partition: the rows' numbers, then their columns


def median_cut(points: Floats) -> Cut | None:
    """The engine's own top split; None if the points are all the same."""
    root = cKDTree(points, max(1, len(points) - 1), alpha=0, workers=1).tree
    return None if root.lesser is None else (root.split_dim, root.split)


@dataclass(frozen=True)
class Skeleton:
    """A tree of cuts in heap order, from 1. The slots without a cut are the partitions."""

    cuts: dict[int, Cut] = field(default_factory=dict)

    @classmethod
    def from_samples(cls, samples: Floats, count: int) -> Skeleton:
        cuts: dict[int, Cut] = {}
        pieces = {1: samples}
        while pieces and len(cuts) + 1 < count:
            slot = max(pieces, key=lambda candidate: len(pieces[candidate]))
            piece = pieces.pop(slot)
            if cut := median_cut(piece):
                cuts[slot], right = cut, piece[:, cut[0]] >= cut[1]
                pieces |= {2 * slot: piece[~right], 2 * slot + 1: piece[right]}
        return cls(cuts)

    def partitions(self, top: int = 1) -> list[int]:
        slots = [top]
        for slot in slots:
            slots += [2 * slot, 2 * slot + 1] if slot in self.cuts else []
        return [slot for slot in slots if slot not in self.cuts]

    def sieve(self, points: Floats) -> dict[int, Ints]:
        """The rows, ascending, that fall in each partition."""
        found, waiting = {}, [(1, np.arange(len(points)))]
        while waiting:
            slot, rows = waiting.pop()
            if slot in self.cuts and len(rows):
                right = points[rows, self.cuts[slot][0]] >= self.cuts[slot][1]
                waiting += [(2 * slot, rows[~right]), (2 * slot + 1, rows[right])]
            elif len(rows):
                found[slot] = rows
        return found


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
        return median_cut(tree.points(sample(tree.ids, 4096 / len(tree))))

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


@dataclass(frozen=True)
class Atlas:
    """Where the partitions are: all that routing needs."""

    skeleton: Skeleton
    slots: list[int]
    bounds: Floats  # a row for each slot; NaN for an empty partition

    def meeting(self, lo: Coordinates, hi: Coordinates) -> dict[int, Ints]:
        """The boxes that meet each partition's."""
        hits = RTree.from_bounds(self.bounds).query_box(lo, hi, workers=1)
        rows = rows_of(hits)
        order = np.argsort(hits.indices, kind="stable")
        places, starts = np.unique(hits.indices[order], return_index=True)
        return dict(zip(places.tolist(), np.split(rows[order], starts[1:]), strict=False))

    def reached(self, points: Floats, radii: Floats, p: float) -> dict[int, Ints]:
        """The balls that reach each partition. The margin covers rounding and underflow."""
        reach = radii * (1 + 1e-9) + 1e-300 ** (1 / p if p < np.inf else 1)
        lo, hi = (
            np.nextafter(points - reach[:, None], -np.inf),
            np.nextafter(points + reach[:, None], np.inf),
        )
        found = {}
        for place, rows in self.meeting(lo, hi).items():
            gaps = np.clip(points[rows], *self.bounds[place].reshape(2, -1)) - points[rows]
            with np.errstate(over="ignore"):
                least = np.linalg.norm(gaps, p, axis=1)
            if len(near := rows[(least <= reach[rows]) | np.isinf(least)]):
                found[self.slots[place]] = near
        return found


def checked(block: Any, name: str, start: int) -> Floats:
    """A block of points; an error names its row in the whole array."""
    if np.ma.is_masked(block):
        row = start + np.ma.getmaskarray(block).any(axis=1).argmax()
        raise ValueError(f"{name} has masked entries (first in row {row})")
    points = checks.real_array(block, name, keep_float32=True)
    if not (good := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"{name} must be finite (first in row {start + good.argmin()})")
    return points  # type: ignore[return-value]


def sample(points: Any, share: float) -> Any:
    count = min(len(points), int(np.ceil(share * len(points))))
    return points[np.random.default_rng(len(points)).choice(len(points), count, replace=False)]


def route_points(points: Floats, skeleton: Skeleton, start: int) -> Parcels:
    return {slot: (start + rows, points[rows]) for slot, rows in skeleton.sieve(points).items()}


def homes(parcels: Parcels, start: int) -> tuple[list[int], Any]:
    """The slots that a block's points went to, and for each point its place among those."""
    places = np.empty(
        sum(len(ids) for ids, _ in parcels.values()), np.min_scalar_type(len(parcels))
    )
    for place, (ids, _) in enumerate(parcels.values()):
        places[ids - start] = place
    return list(parcels), places


def route_ids(block_homes: tuple[list[int], Any], ids: Ints, start: int) -> dict[int, Ints]:
    places = block_homes[1][ids - start]
    return {block_homes[0][place]: ids[places == place] for place in np.unique(places)}


def route_boxes(corners: Floats, atlas: Atlas) -> Parcels:
    m = corners.shape[1] // 2
    lo, hi, _ = checks.boxes(corners[:, :m], corners[:, m:], m)
    return {
        atlas.slots[at]: (rows, lo[rows], hi[rows]) for at, rows in atlas.meeting(lo, hi).items()
    }


def route_balls(points: Floats, radii: Floats, atlas: Atlas, p: float) -> Parcels:
    reached = atlas.reached(points.astype(float), radii, p)
    return {slot: (rows, points[rows], radii[rows]) for slot, rows in reached.items()}


def route_onward(
    points: Floats, best: tuple[Floats, Ints], atlas: Atlas, p: float, bound: float
) -> Parcels:
    """The partitions besides its home that each query's k-th distance reaches."""
    home = atlas.skeleton.sieve(points)
    parcels = {}
    for slot, rows in atlas.reached(
        points.astype(float), np.minimum(best[0][:, -1], bound), p
    ).items():
        away = np.ones(len(points), bool)
        away[home.get(slot, rows[:0])] = False
        if len(rows := rows[away[rows]]):
            parcels[slot] = (rows, points[rows])
    return parcels


def place_nearest(
    count: int, k: int, missing: int, *answers: tuple[Ints, Floats, Ints]
) -> tuple[Floats, Ints]:
    distances, ids = np.empty((count, k)), np.empty((count, k), np.int64)
    for rows, found, found_ids in answers:
        distances[rows], ids[rows] = found, found_ids
    ids[np.isinf(distances)] = missing
    return distances, ids


def merge_nearest(
    best: tuple[Floats, Ints], missing: int, *answers: tuple[Ints, Floats, Ints]
) -> tuple[Floats, Ints]:
    distances, ids = best[0].copy(), best[1].copy()
    for rows, found, found_ids in answers:
        both, both_ids = np.hstack([distances[rows], found]), np.hstack([ids[rows], found_ids])
        order = np.lexsort((both_ids, both))[:, : found.shape[1]]
        distances[rows], ids[rows] = (np.take_along_axis(a, order, 1) for a in (both, both_ids))
    ids[np.isinf(distances)] = missing
    return distances, ids


def sum_counts(count: int, *answers: tuple[Ints, Ints]) -> Ints:
    total = np.zeros(count, np.int64)
    for rows, counts in answers:
        total[rows] += counts
    return total


def merge_hits(count: int, sort: bool, *answers: tuple[Any, ...]) -> tuple[Ints, Ints, Floats]:
    """Returns each row's count, the ids, and the distances (none, if the answers have none)."""
    rows, ids = (np.concatenate([np.empty(0, np.int64), *(a[i] for a in answers)]) for i in (0, 1))
    distances = np.concatenate([np.empty(0), *(a[2] for a in answers if a[2] is not None)])
    order = np.lexsort((ids, distances, rows)) if sort else np.argsort(rows, kind="stable")
    return np.bincount(rows, minlength=count), ids[order], distances[order[: len(distances)]]
