"""Searches in balls and boxes. Each query goes to every tile that it meets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._engine import core
from .._hits import Hits
from .._types import Coordinates, Floats, Ints
from ._job import Job
from ._mail import Mail, Parcel, address, cuts, slices
from ._results import PIECE_BYTES, Field, Results
from ._rows import Rows
from ._tiles import Space, Tile

_CUTS = 1  # the channel for where to cut a tile's queries, so that their hits fit in one task


def _all_rows(find: Callable[[int], Any], count: int) -> Iterator[tuple[int, Ints]]:
    """The engine stops once it has found many, so a tile may come more than once."""
    first = 0
    while first < count:
        found, first = find(first)
        yield from found.items()


def reached(
    atlas: core.Atlas, x: Coordinates, radii: Floats, p: float, home: int = -1
) -> Iterator[tuple[int, Ints]]:
    """The tiles other than `home` that some of the balls may reach, and those balls' rows."""
    return _all_rows(partial(atlas.reached, x, radii, p, home), len(x))


@dataclass(frozen=True)
class _Search:
    space: Space
    p: float | None  # None for boxes
    workers: int

    def route(self, boxes: Floats, places: Any, *columns: Any) -> Iterator[Parcel]:
        atlas, x = self.space.atlas(boxes), columns[0]
        found = (
            reached(atlas, x, columns[1], self.p)
            if self.p
            else _all_rows(partial(atlas.met, x), len(x))
        )
        return ((tile, [column[rows] for column in (places, *columns)]) for tile, rows in found)

    def _ask(self, what: str, tile: Any, columns: Any, **options: Any) -> Any:
        if self.p:
            return getattr(tile.tree, f"{what}_radius")(
                *columns, p=self.p, workers=self.workers, **options
            )
        return getattr(tile.tree, f"{what}_box")(*np.hsplit(columns[0], 2), workers=self.workers)

    def count(
        self, results: Results, at: int, searched: Tile, begin: int, end: int, queries: Mail
    ) -> Iterator[Parcel]:
        places, *columns = queries.joined(at, begin, end)
        with searched.open(self.space) as tile:
            counts = self._ask("count", tile, columns)
        yield from results.parcels(places[counts > 0], counts[counts > 0])
        if counts.any():
            yield address(_CUTS, at), (begin + np.array(slices(counts, PIECE_BYTES // 48)),)

    def find(
        self, distances: bool, at: int, searched: Tile, runs: Ints, queries: Mail
    ) -> Iterator[Parcel]:
        with searched.open(self.space) as tile:
            for begin, end in runs.tolist():
                places, *columns = queries.joined(at, begin, end)
                hits = self._ask("query", tile, columns, return_distance=distances)
                lengths = hits.distances if distances else np.empty(0)
                yield 0, (places.astype(np.int64), hits.counts, tile.ids[hits.indices], lengths)


def _counted(job: Job, search: _Search, rows: Rows, lazy: bool) -> tuple[Any, Mail, Any]:
    queries = rows.post(job, partial(search.route, job.layout.boxes))
    total = sum(rows.sizes)
    if lazy:
        job.defer()
    results = Results(
        rows.blocks() if lazy else np.array([[0, total, total]]), Field(np.int64, is_sum=True)
    )
    senders = [
        partial(search.count, results, at, job.layout.tiles[at], begin, end)
        for at, size in queries.rows.items()
        for begin, end in cuts(size, search.space.capacity)
    ]
    counted = job.round("count", senders, queries)
    return job.arrays(results, counted)[0], queries, counted


def counts(job: Job, rows: Rows, p: float | None = None) -> Any:
    """In balls of the norm p, or else in boxes. A single query gives an int."""
    found = rows.shaped(
        _counted(job, _Search(job.layout.space, p, job.workers), rows, rows.is_lazy)[0]
    )
    return (
        found if found.ndim else int(found.compute(scheduler=job.client) if rows.is_lazy else found)
    )


def hits(
    job: Job, rows: Rows, p: float | None = None, with_distances: bool = False, sort: bool = False
) -> Hits:
    """They are counted first, so that a result that cannot fit is refused before it is found."""
    search, measures = _Search(job.layout.space, p, job.workers), bool(with_distances or sort)
    sizes, queries, counted = _counted(job, search, rows, lazy=False)
    offsets = np.r_[0, sizes.cumsum()]
    core.require_memory(offsets[-1] * (16.0 if measures else 8.0))
    senders = [
        partial(search.find, measures, at, tile, counted.joined(address(_CUTS, at))[0])
        for at, tile in enumerate(job.layout.tiles)
        if address(_CUTS, at) in counted.rows
    ]
    found = job.round("find", senders, queries)
    ids, distances = np.empty(offsets[-1], np.int64), np.empty(offsets[-1] * measures)
    ends = offsets[:-1].copy()
    for places, each, some, lengths in found.parcels(0):
        core.append_hits(
            offsets, ids, distances, ends, (places, each, some.astype(np.int64), lengths)
        )
    if sort:
        core.sort_hits(offsets, ids, distances, job.workers)
    return Hits(offsets, ids, distances if with_distances else None, job.layout.n)
