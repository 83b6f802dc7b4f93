"""Builds and updates. Each makes a new layout, which shares the tiles that it has not touched."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._engine import core
from .._kdtree import KDTree
from .._types import Coordinates, Floats, Ints
from ._job import Job
from ._mail import Mail, Parcel, Scratch, address, cuts, new_file
from ._rows import Route, Rows, sample
from ._tiles import BLOCK_ROWS, Layout, Space, Tile

_SAMPLES = 256  # for each tile, whose size is then within about 6% of its share
_SLACK = 1.5  # A tile is split once it has this many times its share.
_BIN_IDS = 2**24  # whose deletions one task looks up
_TALLY = address(1, 0)


class Part(NamedTuple):
    """At most a tile's worth of points. `read` returns their ids, ascending, and their rows."""

    size: int
    read: Callable[[], Any]


def _size(parts: list[Part]) -> int:
    return sum(part.size for part in parts)


def _share(layout: Layout) -> float:
    """The size that tiles aim for."""
    largest = layout.space.capacity / _SLACK
    return max(1, min(largest, layout.size / layout.wanted)) if layout.wanted else largest


def _count(size: int, share: float) -> int:
    return 1 if size <= _SLACK * share else round(size / share)


def sieved(space: Space, boxes: Floats, ids: Any, points: Coordinates) -> Iterator[Parcel]:
    runs, rows, points = space.atlas(boxes).sieve(points)
    return ((tile, (ids[rows[begin:end]], points[begin:end])) for tile, begin, end in runs)


def _copies_apart(point: Floats, ids: Any, points: Coordinates) -> Iterator[Parcel]:
    same = (points == point).all(axis=1)
    return ((to, (ids[rows], points[rows])) for to, rows in enumerate((same, ~same)) if rows.any())


def _divider(space: Space, samples: Floats, size: int, share: float) -> Route:
    """No plane parts the copies of a point, so if they would overfill a tile they get their own."""
    middle = np.sort(samples, axis=0)[len(samples) // 2]
    if size > space.capacity and (samples == middle).all(axis=1).mean() > 0.5:
        return partial(_copies_apart, middle)
    return partial(sieved, space, core.share_boxes(samples, _count(size, share)))


def _build(
    scratch: Scratch, number: int, space: Space, share: float, workers: int, parts: list[Part]
) -> list[Tile]:
    found = [part.read() for part in parts] or [
        (np.empty(0, int), np.empty((0, space.m), np.float32))
    ]
    ids, points = found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
    if (ids[1:] < ids[:-1]).any():
        order = np.argsort(ids, kind="stable")
        ids, points = ids[order], core.take_rows(points, order, workers)
    waiting, found, tiles = [(ids, points)], [], list[Tile]()
    while waiting:
        ids, points = waiting.pop()
        if (count := _count(len(ids), share)) > 1:
            divide = _divider(space, sample(points, _SAMPLES * count), len(ids), share)
            pieces: list[Any] = [piece for _, piece in divide(ids, points)]
            if len(pieces) == 1 and len(ids) > space.capacity:
                pieces = list(zip(np.array_split(ids, 2), np.array_split(points, 2), strict=True))
            if len(pieces) > 1:
                waiting += pieces[::-1]
                continue
        tree = KDTree(points, boxsize=space.period, workers=workers)
        tiles.append(
            Tile.write(scratch, f"{scratch.stem}{number}-{len(tiles)}", tree, ids, workers)
        )
    return tiles


def _parts(space: Space, mail: Mail, to: int) -> list[Part]:
    return [
        Part(end - begin, partial(mail.joined, to, begin, end))
        for begin, end in cuts(mail.rows[to], space.capacity)
    ]


def _tile_rows(space: Space, tile: Tile, begin: int, end: int, doomed: Any = None) -> Any:
    with tile.open(space) as opened:
        columns = opened.rows(begin, end)
    return [np.delete(column, doomed()[0], axis=0) for column in columns] if doomed else columns


def _tile_parts(space: Space, tile: Tile) -> list[Part]:
    runs = cuts(tile.size, space.capacity)
    return [Part(end - begin, partial(_tile_rows, space, tile, begin, end)) for begin, end in runs]


def _sample_part(part: Part, rate: float) -> Floats:
    return sample(part.read()[1], 1, rate)


def _divide_part(divide: Route, part: Part) -> Any:
    return divide(*part.read())


def _fitting(job: Job, space: Space, parts: list[Part], share: float) -> list[list[Part]]:
    """Divides points, through files, into groups that one task can hold."""
    if (size := _size(parts)) <= 2 * space.capacity:
        return [parts]
    samples = job.run(
        "sample", [(partial(_sample_part, part, _SAMPLES / share),) for part in parts]
    )
    divide = _divider(space, np.concatenate(samples), size, share)
    mail = job.round("sieve", [partial(_divide_part, divide, part) for part in parts])
    if len(mail.rows) == 1:
        return [[part] for part in parts]
    return [
        group for to in mail.rows for group in _fitting(job, space, _parts(space, mail, to), share)
    ]


def _retiled(job: Job, layout: Layout, boxes: Floats, changed: dict[int, list[Part]]) -> Layout:
    """`layout` has the old tiles, and the new counts. `changed` is what some tiles are to hold."""
    space, share = layout.space, _share(layout)
    contents = dict(enumerate(_tile_parts(space, tile) for tile in layout.tiles)) | changed
    alive = [at for at in range(len(boxes)) if _size(contents.get(at, []))]
    sizes = np.array([_size(contents[at]) for at in alive], np.int64)
    small = space.atlas(boxes[alive]).small_subtrees(sizes, int(share)) if alive else {}
    merged = {alive[at]: alive[group[0]] for group in small.values() for at in group}
    groups: dict[int, list[Part]] = {}
    kept = []
    for at, size in zip(alive, sizes.tolist(), strict=True):
        # One that exceeded its share even before is of copies of a point, and cannot be split.
        outgrown = _count(size, share) > 1 and _count(size, _share(job.layout)) == 1
        if at in changed or at in merged or outgrown or size > space.capacity:
            groups.setdefault(merged.get(at, at), []).extend(contents[at])
        else:
            kept.append(layout.tiles[at])
    work = [group for parts in groups.values() for group in _fitting(job, space, parts, share)]
    build = [
        (partial(_build, job.scratch, at, space, share, job.workers, parts),)
        for at, parts in enumerate(work if alive else [[]])
    ]
    return replace(layout, tiles=(*kept, *itertools.chain(*job.run("build", build))))


def _in_blocks(first: int, end: int) -> Ints:
    starts = np.arange(first, end, BLOCK_ROWS)
    ends = np.minimum(starts + BLOCK_ROWS, end)
    return np.column_stack([starts, ends, ends - starts])


def inserted(job: Job, rows: Rows) -> Layout:
    old, space = job.layout, job.layout.space
    samples = rows.survey(job, _SAMPLES * (old.wanted or 1), _SAMPLES * _SLACK / space.capacity)
    n = old.n + sum(rows.sizes)
    blocks = rows.blocks() + [old.n, old.n, 0] if rows.is_lazy else _in_blocks(old.n, n)  # noqa: RUF005
    layout = replace(old, n=n, blocks=np.vstack([old.blocks, blocks[blocks[:, 2] > 0]]))
    boxes = (
        old.boxes if old.size else core.share_boxes(samples, _count(layout.size, _share(layout)))
    )
    corners = np.vstack([boxes, core.share_boxes(samples, 1)])
    extent = np.r_[corners[:, : space.m].min(axis=0), corners[:, space.m :].max(axis=0)]
    mail = rows.post(job, partial(sieved, space, boxes), old.n, extent)
    held = dict(enumerate(old.tiles))
    changed = {
        to: (_tile_parts(space, held[to]) if to in held else []) + _parts(space, mail, to)
        for to in mail.rows
    }
    return _retiled(job, layout, boxes, changed)


def _by_bin(ids: Any, first: int, last: int) -> Iterator[tuple[int, int, int]]:
    """Cuts the ascending ids from `first` to `last` into runs. Each has its bin, and its rows."""
    begin, stop = np.searchsorted(ids, [first, last + 1]).tolist()
    while begin < stop:
        number = int(ids[begin]) // _BIN_IDS
        limit = min((number + 1) * _BIN_IDS - 1, int(ids[-1]))
        end = min(stop, begin + BLOCK_ROWS, int(ids.searchsorted(ids.dtype.type(limit), "right")))
        yield number, begin, end
        begin = end


def _list_ids(
    space: Space, tile: Tile, at: int, first: int, last: int, doomed: Mail
) -> Iterator[Parcel]:
    with tile.open(space) as opened:
        for number, begin, end in _by_bin(opened.ids, first, last):
            if number in doomed.rows:
                yield number, (opened.ids[begin:end], np.array([at, begin]))


def _find_doomed(number: int, starts: Ints, doomed: Mail, listed: Mail) -> Iterator[Parcel]:
    """Tells each tile its doomed rows, and counts them by block."""
    marks, tally = np.zeros(_BIN_IDS, bool), np.zeros(len(starts), np.int64)
    for (ids,) in doomed.parcels(number):
        marks[ids % _BIN_IDS] = True
    for ids, (at, begin) in listed.parcels(number):
        if len(rows := np.flatnonzero(marks[ids % _BIN_IDS])):
            np.add.at(tally, np.searchsorted(starts, ids[rows], "right") - 1, 1)
            yield int(at), (rows + begin,)
    yield _TALLY, (tally,)


def deleted(job: Job, ids: Ints) -> Layout:
    """The ids ascend. They meet those of the tiles in bins, so that no task reads all of either."""
    old, space, first, last = job.layout, job.layout.space, int(ids[0]), int(ids[-1])
    bins = ((number, (ids[begin:end],)) for number, begin, end in _by_bin(ids, first, last))
    doomed = job.scratch.sort([job.scratch.post(new_file(), bins)], new_file())
    suspects = [
        partial(_list_ids, space, tile, at, first, last)
        for at, tile in enumerate(old.tiles)
        if any(ids.searchsorted(low) < ids.searchsorted(high + 1) for low, high in tile.spans)
    ]
    listed = job.round("list", suspects, doomed)
    found = job.round(
        "find", [partial(_find_doomed, n, old.blocks[:, 0]) for n in listed.rows], doomed, listed
    )
    blocks = old.blocks.copy()
    blocks[:, 2] -= sum(tally for (tally,) in found.parcels(_TALLY))
    changed = {
        at: [
            Part(
                tile.size - found.rows[at],
                partial(_tile_rows, space, tile, 0, tile.size, partial(found.joined, at)),
            )
        ]
        for at, tile in enumerate(old.tiles)
        if at in found.rows
    }
    return (
        _retiled(job, replace(old, blocks=blocks[blocks[:, 2] > 0]), old.boxes, changed)
        if changed
        else old
    )


def _describe(space: Space, tile: Tile, edges: Ints) -> tuple[Tile, Ints]:
    with tile.open(space) as opened:
        return tile.describing(opened.tree, opened.ids), np.diff(np.searchsorted(opened.ids, edges))


def described(job: Job) -> Layout:
    """Completes the layout of a folder of format 1, whose tiles may also be far too large."""
    old, blocks = job.layout, _in_blocks(0, job.layout.n)
    edges = np.r_[blocks[:, 0], old.n]
    tiles, counts = zip(
        *job.run("describe", [(partial(_describe, old.space, t, edges),) for t in old.tiles]),
        strict=True,
    )
    blocks[:, 2] = sum(counts)
    job.layout = replace(old, tiles=tiles, blocks=blocks[blocks[:, 2] > 0])
    return _retiled(job, job.layout, job.layout.boxes, {})
