"""Sends rows to partitions. A *parcel* is the rows of one block that go to one partition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as checks
from .._checks import Coordinates, Floats, Ints
from .._hits import rows_of
from .._rtree import RTree
from ._skeleton import Skeleton

Parcels = dict[int, tuple[Any, ...]]  # by partition: the rows' numbers, then their columns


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
