"""Searches for neighbours, whose reach is known only once they have begun. Each takes three rounds.

1. Queries are answered in their own tiles. The few whose balls reach other tiles ask those.
2. Each tile replies to its visitors.
3. The replies are merged, and the new answers replace the first.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._engine import core
from .._kdtree import KDTree
from .._types import Coordinates, Floats, Ints
from ._job import Job
from ._mail import Mail, Parcel, address, cuts, slices
from ._ranges import reached
from ._results import PIECE_BYTES, Field, Results
from ._rows import Rows
from ._tiles import Layout, OpenTile, Space, Tile, id_type
from ._updates import sieved

_VISITORS, _UNSURE, _REPLIES = 1, 2, 3


class Piece(NamedTuple):
    """As many of a tile's queries as one task can answer."""

    home: int
    tile: Tile
    begin: int
    end: int
    queries: Mail | None  # Without any, they are the tile's own points.


@dataclass(frozen=True)
class Nearest:
    k: int
    p: float
    bound: float
    missing: int  # the id of no neighbour

    def fields(self, space: Space) -> list[Field]:
        return [Field(np.float64, (self.k,)), Field(np.int64, (self.k,))]

    def answer(
        self, tile: OpenTile, piece: Piece, x: Coordinates, workers: int
    ) -> tuple[list[Any], Floats]:
        """The fields, and how far away a point could still change them."""
        engine, k, p, bound = tile.tree._core, self.k, self.p, self.bound
        if piece.queries:
            distances, rows = tile.tree.query(x, k, 0, p, bound, workers)
        elif len(x) == piece.tile.size:
            distances, rows = tile.tree.query_self(
                k, p=p, distance_upper_bound=bound, workers=workers
            )
        else:
            distances, rows = engine.query_others(x, piece.begin, k, p, bound, workers)
        distances, rows = distances.reshape(-1, k), rows.reshape(-1, k)
        ids = np.append(tile.ids, self.missing).astype(id_type(self.missing)).take(rows)
        return [distances, ids], np.minimum(distances[:, -1], math.nextafter(self.bound, -math.inf))

    def keep(
        self, tile: OpenTile, x: Coordinates, radii: Floats, fields: Any, workers: int
    ) -> list[Any]:
        """What the last round needs of the first."""
        return list(fields)

    def reply(
        self, tile: OpenTile, rows: Ints, x: Coordinates, radii: Floats, workers: int
    ) -> list[Any]:
        hits: Any = tile.tree.query_radius(
            x,
            radii,
            p=self.p,
            return_distance=True,
            sort=True,
            max_neighbors=self.k,
            workers=workers,
        )
        return [rows, hits.counts, tile.ids[hits.indices].astype(np.int64), hits.distances]

    def merge(self, space: Space, rows: Ints, kept: Any, replies: Any, workers: int) -> list[Any]:
        distances, ids = kept[0].copy(), kept[1].astype(np.int64)
        for asked, *hits in replies:
            core.merge_nearest(distances, ids, (np.searchsorted(rows, asked), *hits))
        return [distances, ids]


@dataclass(frozen=True)
class Axes:
    """Tiles reply with points, and the queries are answered again in a small tree of those."""

    k: int | None
    r: float | None
    p: float = 2

    def fields(self, space: Space) -> list[Field]:
        return [Field(np.int64), *(Field(np.float64, (space.m,) * axes) for axes in (1, 1, 2))]

    def answer(
        self, tile: OpenTile, piece: Piece, x: Coordinates, workers: int
    ) -> tuple[list[Any], Floats]:
        *fields, radii = tile.tree._core.principal_axes(x, self.k, self.r, workers, True)
        return fields, radii

    def keep(
        self, tile: OpenTile, x: Coordinates, radii: Floats, fields: Any, workers: int
    ) -> list[Any]:
        return [x, *self.reply(tile, None, x, radii, workers)]

    def reply(
        self, tile: OpenTile, rows: Any, x: Coordinates, radii: Floats, workers: int
    ) -> list[Any]:
        tree, seen = tile.tree, np.zeros(len(tile.tree), bool)
        counts = (
            np.full(len(x), min(self.k, len(tree)))
            if self.k
            else tree.count_radius(x, radii, workers=workers)
        )
        for a, z in slices(counts, PIECE_BYTES // 32):
            seen[
                tree.query_radius(x[a:z], radii[a:z], max_neighbors=self.k, workers=workers).indices
            ] = True
        return [tile.ids[seen], tree.points(np.flatnonzero(seen), workers=workers)]

    def merge(self, space: Space, rows: Ints, kept: Any, replies: Any, workers: int) -> list[Any]:
        ids, points = map(np.concatenate, zip(kept[1:], *replies, strict=True))
        tree = KDTree(
            points[np.unique(ids, return_index=True)[1]], boxsize=space.period, workers=workers
        )
        return list(tree._core.principal_axes(kept[0], self.k, self.r, workers, False)[:4])


def _worth_visiting(layout: Layout, k: int | None) -> list[int]:
    """Where copies of a point fill several tiles, only the k + 1 of lowest id are ever found."""
    first: dict[Any, Tile] = {}
    for tile in layout.tiles:
        if k and tile.size > k and tile.box[: layout.space.m] == tile.box[layout.space.m :]:
            first[tile.box] = min(first.get(tile.box, tile), tile, key=lambda t: t.spans[-1][1])
    return [
        at
        for at, tile in enumerate(layout.tiles)
        if tile.box not in first or tile.spans[0][0] <= first[tile.box].spans[-1][1]
    ]


class _Rounds:
    def __init__(self, job: Job, search: Nearest | Axes, results: Results) -> None:
        self._space, self._workers = job.layout.space, job.workers
        self._search, self._results = search, results
        self._others = _worth_visiting(job.layout, search.k)
        self._boxes = job.layout.boxes[self._others]

    def at_home(self, number: int, piece: Piece) -> Iterator[Parcel]:
        home, _, begin, end, queries = piece
        with piece.tile.open(self._space) as tile:
            places, x = queries.joined(home, begin, end) if queries else tile.rows(begin, end)
            fields, radii = self._search.answer(tile, piece, x, self._workers)
            yield from self._results.parcels(places, *fields)
            unsure = np.zeros(len(x), bool)
            own = self._others.index(home) if home in self._others else -1
            for other, rows in reached(
                self._space.atlas(self._boxes), x, radii, self._search.p, own
            ):
                unsure[rows] = True
                yield (
                    address(_VISITORS, self._others[other]),
                    (rows, x[rows], radii[rows], [number]),
                )
            if len(rows := np.flatnonzero(unsure)):
                kept = self._search.keep(
                    tile, x[rows], radii[rows], (f[rows] for f in fields), self._workers
                )
                yield address(_UNSURE, number), (rows, places[rows], *kept)

    def reply(self, number: int, visited: Tile, first: Mail) -> Iterator[Parcel]:
        with visited.open(self._space) as tile:
            for rows, x, radii, (piece,) in first.parcels(address(_VISITORS, number)):
                yield (
                    address(_REPLIES, int(piece)),
                    self._search.reply(tile, rows, x, radii, self._workers),
                )

    def merge(self, number: int, first: Mail, second: Mail) -> Iterator[Parcel]:
        for rows, places, *kept in first.parcels(address(_UNSURE, number)):
            replies = second.parcels(address(_REPLIES, number))
            yield from self._results.parcels(
                places, *self._search.merge(self._space, rows, kept, replies, self._workers)
            )


def neighbors(job: Job, search: Nearest | Axes, rows: Rows | None) -> list[Any]:
    """The fields of the result, with a row for each query, or else for each live point."""
    layout, tiles = job.layout, job.layout.tiles
    queries = rows.post(job, partial(sieved, layout.space, layout.boxes)) if rows else None
    results = Results(rows.blocks() if rows else layout.blocks, *search.fields(layout.space))
    if is_lazy := rows is None or rows.is_lazy:
        job.defer()
    core.require_memory(float(results.row_bytes) * (1 if is_lazy else results.blocks[0, 2]))
    sizes = queries.rows if queries else dict(enumerate(tile.size for tile in tiles))
    most = min(results.most_rows, layout.space.capacity)
    pieces = [Piece(at, tiles[at], *cut, queries) for at in sizes for cut in cuts(sizes[at], most)]
    rounds = _Rounds(job, search, results)
    first = job.round("search", [partial(rounds.at_home, *each) for each in enumerate(pieces)])
    visited = job.receivers(first, _VISITORS, len(tiles))
    second = job.round("reply", [partial(rounds.reply, at, tiles[at]) for at in visited], first)
    unsure = job.receivers(first, _UNSURE, len(pieces))
    third = job.round("merge", [partial(rounds.merge, at) for at in unsure], first, second)
    return job.arrays(results, first, third)
