"""A tree under one of scikit-learn's metrics: what all the classes here search."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engine import core
from .._hits import Hits, rows_of
from .._kdtree import KDTree
from .._metrics import Metric
from .._types import Coordinates, Floats, Ints


def is_plain(X: object, features: int) -> bool:
    """Whether scikit-learn's checks, which cost more than a small search, can be skipped."""
    return (
        type(X) is np.ndarray
        and X.dtype in (np.float64, np.float32)
        and X.shape[1:] == (features,)
        and len(X) > 0
        and bool(np.isfinite(X).all())
    )


def _queries(
    tree: KDTree, metric: Metric, points: Coordinates | None, workers: int
) -> tuple[Coordinates, Any]:
    """None stands for the tree's own points. Also says which are blank."""
    rows: Coordinates
    if points is None:
        rows = tree.data
        if tree.m > metric.features and metric.name == "cosine":
            rows = rows * (np.arange(tree.m) < metric.features)
    else:
        rows = metric.embed(points, workers)
        if rows.shape[1] < tree.m:
            rows = np.pad(rows, [(0, 0), (0, 1)])
    return rows, metric.blank(rows)


def nearest(
    tree: KDTree, metric: Metric, points: Coordinates | None, k: int, workers: int
) -> tuple[Floats, Ints]:
    own = points is None
    if own:
        distances, ids = tree.query_self(k, p=metric.norm, workers=workers)
        if metric.name != "cosine":
            return metric.distances(distances, workers), ids
    rows, blank = _queries(tree, metric, points, workers)
    if not own:
        distances, ids = tree.query(rows, k, p=metric.norm, workers=workers)
        distances, ids = distances.reshape(-1, k), ids.reshape(-1, k)
    distances = metric.distances(distances, workers)
    if metric.name == "cosine":
        distances[blank] = 0  # so that the engine seeks no ties in these rows
        tree._core.rank_perpendicular_by_id(rows, own, metric.chords, distances, ids, workers)
        # A blank row is at distance 1 from all others, so its neighbours are the lowest ids.
        distances[blank], ids[blank] = 1, np.arange(k)
        if own:
            ids[blank] += np.arange(k) >= np.reshape(blank, (-1, 1))
    return distances, ids


def within(
    tree: KDTree,
    metric: Metric,
    points: Coordinates | None,
    radius: Any,
    distances: bool,
    sort: bool,
    workers: int,
) -> tuple[Ints, Ints, Floats | None]:
    """The offsets, ids and distances of `Hits`."""
    (rows, blank), reach = _queries(tree, metric, points, workers), metric.reach(radius)
    if len(blank):
        reach = np.array(np.broadcast_to(reach, len(rows)))
        reach[blank] = np.where(np.broadcast_to(radius, len(rows))[blank] >= 1, np.inf, -1)
    hits: Hits = tree.query_radius(
        rows, reach, p=metric.norm, return_distance=distances, sort=sort, workers=workers
    )
    offsets, ids = hits.offsets, hits.indices
    found = None if hits.distances is None else metric.distances(hits.distances, workers)
    if found is not None and len(blank):
        found[np.isin(rows_of(hits), blank)] = 1
    if found is not None and sort and metric.name == "cosine" and (found == 1).any():
        ids = ids[np.lexsort((ids, found, rows_of(hits)))]
    if points is None:
        own = np.flatnonzero(ids == rows_of(hits))
        offsets, ids = offsets - np.searchsorted(own, offsets), np.delete(ids, own)
        found = None if found is None else np.delete(found, own)
    return offsets, ids, found


def ragged(values: Any, offsets: Ints) -> Any:
    """An object array of arrays."""
    return core.views(np.ascontiguousarray(values), offsets)
