"""What a worker holds of the tree. Nothing here knows about Dask.

Dask runs tasks twice, moves their inputs and spills them, so no value is ever changed. To keep
updates cheap, a partition is a large `Layer`, which many versions share, and the `Changes` since.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kdtree import KDTree
from .._types import Coordinates, Floats, Ints
from ._merging import nearest_of
from ._skeleton import Cut, median_cut, sample

Ids = NDArray[np.integer[Any]]
Piece = tuple[Ids, Coordinates]  # ascending ids, and their points

_CUT_SAMPLES = 4096  # a split is then within about 1% of even


def id_type(end: int) -> type[np.integer[Any]]:
    """Ids below `end` travel in the narrowest type that holds them."""
    return np.int32 if end <= 2**31 else np.int64


def _joined(m: int, pieces: Sequence[Piece]) -> Piece:
    pieces = sorted((piece for piece in pieces if len(piece[0])), key=lambda piece: piece[0][0])
    if len(pieces) < 2:
        return pieces[0] if pieces else (np.empty(0, np.int32), np.empty((0, m), np.float32))
    return np.concatenate([ids for ids, _ in pieces]), np.concatenate([rows for _, rows in pieces])


@dataclass(frozen=True)
class Layer:
    """A native tree and its points' global ids, which ascend so that ties go the same way."""

    tree: KDTree
    ids: Ids

    @classmethod
    def of(cls, m: int, *pieces: Piece) -> Layer:
        ids, points = _joined(m, pieces)
        return cls(KDTree(points), ids)

    def __sizeof__(self) -> int:
        """Tells the scheduler to move tasks here, rather than this to them."""
        return self.ids.nbytes + len(self.ids) * (8 * self.tree.m + 16)

    def find(self, ids: Ids) -> Ints:
        """The rows of those ids that it holds."""
        if len(self.ids) == 0:
            return np.empty(0, np.int64)
        wanted = ids[ids <= self.ids[-1]].astype(self.ids.dtype)
        rows = np.searchsorted(self.ids, wanted)
        return np.compress(self.ids[rows] == wanted, rows)

    def points(self, rows: Any) -> Piece:
        # Not through `data` or `points`, which would keep a second copy beside the tree.
        points: Any = self.tree._core.points_by_id()[rows]
        with np.errstate(over="ignore"):
            narrow = points.astype(np.float32)
        return self.ids[rows], narrow if np.array_equal(narrow, points) else points


@dataclass(frozen=True)
class Changes:
    added: Layer
    kept: NDArray[np.bool_] | None = None  # of the layer's rows; None until one is deleted
    gone: KDTree | None = None  # those deleted, so that counts need list nothing

    def __sizeof__(self) -> int:
        gone = 0 if self.gone is None else len(self.gone) * (8 * self.gone.m + 16)
        return self.added.__sizeof__() + gone + (0 if self.kept is None else self.kept.nbytes)


class Summary(NamedTuple):
    size: int
    changed: int  # points added or deleted since the layer was built
    bounds: Floats  # the lows, then the highs; NaN if there are no points


class Partition:
    """One version of a partition, put together for the length of a task."""

    def __init__(self, layer: Layer, changes: Changes | None) -> None:
        self._layer, self._m = layer, layer.tree.m
        self._changes = changes or Changes(Layer.of(self._m))

    def _sources(self) -> list[tuple[Layer, Any]]:
        """Each layer that has points, and its mask."""
        both = (self._layer, self._changes.kept), (self._changes.added, None)
        return [source for source in both if len(source[0].ids)] or [both[0]]

    def summary(self) -> Summary:
        gone, added = len(self._changes.gone or ()), len(self._changes.added.ids)
        size = len(self._layer.ids) - gone + added
        trees = [layer.tree for layer, _ in self._sources()]
        bounds = np.r_[np.min([t.mins for t in trees], 0), np.max([t.maxes for t in trees], 0)]
        return Summary(size, gone + added, bounds if size else bounds * np.nan)

    def contents(self) -> Piece:
        return _joined(
            self._m,
            [
                layer.points(slice(None) if kept is None else kept)
                for layer, kept in self._sources()
            ],
        )

    def compact(self) -> Layer:
        return Layer.of(self._m, self.contents()) if self.summary().changed else self._layer

    def net_changes(self) -> tuple[Piece, Ids]:
        """The points added to the layer and the ids deleted from it, whatever came between."""
        kept = self._changes.kept
        return self._changes.added.points(slice(None)), self._layer.ids[
            slice(0) if kept is None else ~kept
        ]

    def restored(self, added: Piece, deleted: Ids) -> Changes:
        return Partition(self._layer, self.insert(added)).delete(deleted)

    def insert(self, *pieces: Piece, workers: int | None = None) -> Changes:
        old = self._changes
        ids, points = _joined(self._m, [old.added.points(slice(None)), *pieces])
        return Changes(Layer(KDTree(points, workers=workers), ids), old.kept, old.gone)

    def _live_rows(self, ids: Ids) -> Ints:
        rows, kept = self._layer.find(ids), self._changes.kept
        return rows if kept is None else rows[kept[rows]]

    def holds(self, ids: Ids) -> int:
        return len(self._live_rows(ids)) + len(self._changes.added.find(ids))

    def delete(self, ids: Ids, workers: int | None = None) -> Changes:
        added, kept, gone = self._changes.added, self._changes.kept, self._changes.gone
        if len(rows := added.find(ids)):
            added = Layer.of(self._m, added.points(np.delete(np.arange(len(added.ids)), rows)))
        if len(rows := self._live_rows(ids)):
            kept = np.ones(len(self._layer.ids), bool) if kept is None else kept.copy()
            kept[rows] = False
            gone = KDTree(np.empty((0, self._m))) if gone is None else copy.copy(gone)
            gone.insert(self._layer.tree.points(rows, workers=workers), workers=workers)
        return Changes(added, kept, gone)

    def cut(self) -> Cut | None:
        return median_cut(sample(self.contents()[1], _CUT_SAMPLES))

    def half(self, cut: Cut, right: bool) -> Layer:
        ids, points = self.contents()
        mine = (points[:, cut[0]] >= np.array([cut[1]])) == right
        return Layer.of(self._m, (ids[mine], points[mine]))

    def nearest(self, points: Coordinates, k: int, options: dict[str, Any]) -> tuple[Floats, Ids]:
        """An id means nothing where its distance is infinite."""
        found = []
        for layer, kept in self._sources():
            distances, rows = layer.tree.query(points, k, mask=kept, **options)
            distances, rows = distances.reshape(-1, k), rows.reshape(-1, k)
            found.append((distances, layer.ids.take(rows, mode="clip") if len(layer.ids) else rows))
        return found[0] if len(found) == 1 else nearest_of(*found)

    def query_radius(
        self, points: Coordinates, radii: Floats, options: dict[str, Any]
    ) -> list[tuple[Any, ...]]:
        """For each layer: how many each query found, their ids, and their distances or None."""
        found = [
            (layer, layer.tree.query_radius(points, radii, mask=kept, **options))
            for layer, kept in self._sources()
        ]
        return [(hits.counts, layer.ids[hits.indices], hits.distances) for layer, hits in found]

    def query_box(self, lo: Floats, hi: Floats, workers: int) -> list[tuple[Any, ...]]:
        found = []
        for layer, kept in self._sources():
            hits = layer.tree.query_box(lo, hi, workers=workers)
            live = np.ones(len(hits.indices), bool) if kept is None else kept[hits.indices]
            counts = np.diff(np.r_[0, live.cumsum()][hits.offsets])
            found.append((counts, layer.ids[hits.indices[live]], None))
        return found

    def count_box(self, lo: Floats, hi: Floats, workers: int) -> Any:
        total = sum(layer.tree.count_box(lo, hi, workers=workers) for layer, _ in self._sources())
        gone = self._changes.gone
        return total if gone is None else total - gone.count_box(lo, hi, workers=workers)
