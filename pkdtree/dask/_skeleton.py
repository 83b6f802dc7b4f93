"""How space is cut into partitions."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import Floats, Ints
from .._kdtree import cKDTree

Cut = tuple[int, float]


def sample(points: Any, share: float) -> Any:
    count = min(len(points), int(np.ceil(share * len(points))))
    return points[np.random.default_rng(len(points)).choice(len(points), count, replace=False)]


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
