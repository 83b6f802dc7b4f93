"""How space is cut into partitions."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from .._engine import core
from .._kdtree import cKDTree
from .._types import Coordinates, Floats, Ints

Cut = tuple[int, float]


def sample(points: Any, count: int) -> Any:
    """In random order, so that any prefix is a sample too."""
    return points[
        np.random.default_rng(len(points)).choice(
            len(points), min(count, len(points)), replace=False
        )
    ]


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
                cuts[slot], right = cut, piece[:, cut[0]] >= np.array([cut[1]])
                pieces |= {2 * slot: piece[~right], 2 * slot + 1: piece[right]}
        return cls(cuts)

    def partitions(self, top: int = 1) -> list[int]:
        slots = [top]
        for slot in slots:
            slots += [2 * slot, 2 * slot + 1] if slot in self.cuts else []
        return [slot for slot in slots if slot not in self.cuts]

    def sieve(self, points: Coordinates, top: int = 1) -> dict[int, tuple[Ints, Coordinates]]:
        """The rows, ascending, that fall in each partition, and their points."""
        height = max(self.partitions(top)).bit_length() - top.bit_length()
        buckets = 2 ** min(max(height, 1), core.sieve_levels)

        def slot_of(place: int) -> int:
            return place + (top - 1 << place.bit_length() - 1)

        cuts = [
            self.cuts.get(slot_of(place), (0, np.nan)) if place else (0, np.nan)
            for place in range(buckets)
        ]
        axes, splits = zip(*cuts, strict=True)
        offsets, rows, points = core.sieve(points, np.array(axes, np.int64), np.array(splits))
        found: dict[int, tuple[Ints, Coordinates]] = {}
        for bucket, (begin, end) in enumerate(pairwise(offsets)):
            if begin == end:
                continue
            slot = slot_of(buckets + bucket)
            while slot > top and slot // 2 not in self.cuts:  # an uncut slot sends its rows left
                slot //= 2
            if slot in self.cuts:
                below = self.sieve(points[begin:end], slot)
                found |= {s: (rows[begin:end][at], mine) for s, (at, mine) in below.items()}
            else:
                found[slot] = rows[begin:end], points[begin:end]
        return found

    def near_a_cut(self, slot: int, points: Coordinates, reach: Floats) -> Ints:
        """The rows, of points in this partition, whose reach may leave it."""
        near = np.zeros(len(points), bool)
        while slot := slot // 2:
            axis, split = self.cuts[slot]
            near |= np.abs(np.subtract(points[:, axis], split, dtype=np.float64)) <= reach
        return np.flatnonzero(near)
