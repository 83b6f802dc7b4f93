"""A tree under one of scikit-learn's metrics: what all the classes here search."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Coordinates, Floats, Ints
from .._engine import core
from .._hits import Hits, rows_of
from .._kdtree import KDTree
from .._metrics import Metric


def is_plain(X: object, features: int) -> bool:
    """Whether scikit-learn's checks, which cost more than a small search, can be skipped."""
    return (
        type(X) is np.ndarray
        and X.dtype in (np.float64, np.float32)
        and X.shape[1:] == (features,)
        and len(X) > 0
        and bool(np.isfinite(X).all())
    )


def build(metric: Metric, points: Coordinates, workers: int) -> KDTree:
    return KDTree(metric.stored(points), copy_data=True, workers=workers)


def _queries(tree: KDTree, metric: Metric, points: Coordinates | None) -> tuple[Coordinates, Any]:
    """None stands for the tree's own points. Also says which are blank."""
    rows: Coordinates
    if points is None:
        rows = tree.data
        if tree.m > metric.features and metric.name == "cosine":
            rows = rows * (np.arange(tree.m) < metric.features)
    else:
        rows = metric.embed(points)
        if rows.shape[1] < tree.m:
            rows = np.pad(rows, [(0, 0), (0, 1)])
    return rows, metric.blank(rows)


def nearest(
    tree: KDTree, metric: Metric, points: Coordinates | None, k: int, workers: int
) -> tuple[Floats, Ints]:
    if points is None:
        distances, ids = tree.query_self(k, p=metric.p, workers=workers)
        blank = _queries(tree, metric, None)[1] if metric.name == "cosine" else ()
    else:
        rows, blank = _queries(tree, metric, points)
        distances, ids = (
            a.reshape(-1, k) for a in tree.query(rows, k, p=metric.p, workers=workers)
        )
    distances = metric.distances(distances)
    if len(blank):
        distances[blank], ids[blank] = 1, np.arange(k)
        if points is None:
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
    (rows, blank), reach = _queries(tree, metric, points), metric.reach(radius)
    if len(blank):
        reach = np.array(np.broadcast_to(reach, len(rows)))
        reach[blank] = np.where(np.broadcast_to(radius, len(rows))[blank] >= 1, np.inf, -1)
    hits: Hits = tree.query_radius(
        rows, reach, p=metric.p, return_distance=distances, sort=sort, workers=workers
    )
    offsets, ids = hits.offsets, hits.indices
    found = None if hits.distances is None else metric.distances(hits.distances)
    if found is not None and len(blank):
        found[np.isin(rows_of(hits), blank)] = 1
    if points is None:
        own = np.flatnonzero(ids == rows_of(hits))
        offsets, ids = offsets - np.searchsorted(own, offsets), np.delete(ids, own)
        found = None if found is None else np.delete(found, own)
    return offsets, ids, found


def ragged(values: Any, offsets: Ints) -> Any:
    """An object array of arrays."""
    return core.views(np.ascontiguousarray(values), offsets)
