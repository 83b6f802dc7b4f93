"""Friends of friends. A group is known by its label, which is the lowest id in it.

1. Each tile finds its own groups, and sends each point near another tile to the higher of the two.
2. There the points from both sides are clustered together, which shows what groups are linked.
3. One task joins all the links, and tells each tile which of its labels change.
4. Each tile hands on its final labels.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._engine import core
from .._types import Coordinates, Ints
from ._job import Job
from ._mail import Mail, Parcel, address
from ._ranges import reached
from ._results import Field, Results
from ._tiles import Tile

_LABELS, _BORDER, _VISITORS, _LINKS = 1, 2, 3, 4


class _Rounds:
    def __init__(self, job: Job, r: float, results: Results) -> None:
        self._space, self._boxes, self._workers = job.layout.space, job.layout.boxes, job.workers
        self._r, self._results = r, results

    def _lowest_rows(self, points: Coordinates) -> Ints:
        return core.lowest_friends(
            points, self._r, self._space.period, self._space.sphere, self._workers
        )

    def group(self, at: int, tile: Tile) -> Iterator[Parcel]:
        with tile.open(self._space) as opened:
            ids, points = opened.rows(0, tile.size)
        labels = ids[self._lowest_rows(points)]
        yield address(_LABELS, at), (ids, labels)
        if tile.box[: self._space.m] == tile.box[self._space.m :]:  # One copy stands for all.
            points = points[:1]
        border, atlas = np.zeros(len(points), bool), self._space.atlas(self._boxes)
        for other, rows in reached(atlas, points, np.array([self._r]), 2, at):
            if other < at:
                border[rows] = True
            else:
                yield (
                    address(_VISITORS, other),
                    (labels[rows], points[rows], np.full(len(rows), at)),
                )
        if len(rows := np.flatnonzero(border)):
            yield address(_BORDER, at), (labels[rows], points[rows], np.full(len(rows), at))

    def link(self, at: int, grouped: Mail) -> Iterator[Parcel]:
        count, step = grouped.rows.get(address(_VISITORS, at), 0), self._space.capacity // 2
        for border in grouped.parcels(address(_BORDER, at)):
            for begin in range(0, count, step):
                visitors = grouped.joined(address(_VISITORS, at), begin, begin + step)
                labels, points, tiles = map(np.concatenate, zip(border, visitors, strict=True))
                lowest = self._lowest_rows(points)
                # All of a group is linked, so one edge between two groups says everything.
                rows = np.flatnonzero(labels != labels[lowest])
                rows = rows[np.lexsort((labels[rows], lowest[rows]))]
                rows = rows[
                    (np.diff(labels[rows], prepend=-1) != 0)
                    | (np.diff(lowest[rows], prepend=-1) != 0)
                ]
                ends = np.column_stack([rows, lowest[rows]])
                if len(ends):
                    yield address(_LINKS, 0), (labels[ends], tiles[ends].astype(np.int32))

    @staticmethod
    def join(linked: Mail) -> Iterator[Parcel]:
        if not linked.rows:
            return
        ends, tiles = linked.joined(address(_LINKS, 0))
        labels, rows, nodes = np.unique(ends.ravel(), return_index=True, return_inverse=True)
        lowest = labels[core.lowest_connected(len(labels), nodes[::2].copy(), nodes[1::2].copy())]
        order = np.argsort(homes := tiles.ravel()[rows], kind="stable")
        for some in np.split(order, np.flatnonzero(np.diff(homes[order])) + 1):
            yield int(homes[some[0]]), (labels[some], lowest[some])

    def relabel(self, at: int, grouped: Mail, joined: Mail) -> Iterator[Parcel]:
        ids, labels = grouped.joined(address(_LABELS, at))
        for old, new in joined.parcels(at):
            places = np.searchsorted(old, labels).clip(max=len(old) - 1)
            labels = np.where(old[places] == labels, new[places], labels)
        return self._results.parcels(ids, labels)


def friends(job: Job, r: float) -> Any:
    job.defer()
    results = Results(job.layout.blocks, Field(np.int64))
    rounds = _Rounds(job, r, results)
    tiles = {at: tile for at, tile in enumerate(job.layout.tiles) if tile.size}
    grouped = job.round("group", [partial(rounds.group, *each) for each in tiles.items()])
    linked = job.round("link", [partial(rounds.link, at) for at in tiles], grouped)
    joined = job.round("join", [rounds.join], linked)
    final = job.round("relabel", [partial(rounds.relabel, at) for at in tiles], grouped, joined)
    return job.arrays(results, final)[0]
