"""A tree under one of scikit-learn's metrics: what all the classes here search."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _input as inputs
from .._engine import core
from .._hits import Hits
from .._kdtree import KDTree
from .._metrics import Metric, name_of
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


def screened_fit(X: Any, metric: Any) -> tuple[Any, Any]:
    """The points to fit, ready for scikit-learn's checks, and their labels."""
    if metric == "precomputed":  # its columns are other points, and not axes
        return inputs.screened(X, "X", "points")[0], None
    known = Metric("haversine", 2).labels if name_of(metric) == "haversine" else None
    return inputs.screened(X, "X", "stored points", known)


def remember(fitted: Any, labels: Any) -> None:
    """Only an object whose points had labels holds them, and so only its pickle does."""
    vars(fitted).pop("_labels", None)
    if labels is not None:
        fitted._labels = labels


def screened_query(X: Any, kept: Any, has_names: bool = False) -> Any:
    """The queries of an estimator. If it `has_names`, it checks a frame's columns itself."""
    labels = inputs.Labels.of(kept)
    if has_names and hasattr(X, "columns"):
        labels = labels._replace(columns=None)
    return inputs.screened(X, "X", "points", labels)[0]


def radii(given: Coordinates) -> Coordinates:
    """As in scikit-learn, a radius of NaN holds nothing."""
    return np.where(np.isnan(given), -1.0, given)


def _queries(tree: KDTree, metric: Metric, points: Coordinates | None, workers: int) -> Coordinates:
    """None stands for the tree's own points."""
    if points is not None:
        rows = metric.embed(points, workers)
        return np.pad(rows, [(0, 0), (0, 1)]) if rows.shape[1] < tree.m else rows
    if tree.m > metric.features and metric.name == "cosine":
        return tree.data * (np.arange(tree.m) < metric.features)
    return tree.data


def nearest(
    tree: KDTree, metric: Metric, points: Coordinates | None, k: int, workers: int
) -> tuple[Floats, Ints]:
    own, cosine = points is None, metric.name == "cosine"
    if cosine or not own:
        rows = _queries(tree, metric, points, workers)
    if own:
        distances, ids = tree.query_self(k, p=metric.norm, workers=workers)
    else:
        distances, ids = tree.query(rows, k, p=metric.norm, workers=workers)
    distances, ids = metric.distances(distances.reshape(-1, k), workers), ids.reshape(-1, k)
    if cosine:
        core.rank_perpendicular_by_id(tree._core, rows, own, metric.chords, distances, ids, workers)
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
    own, cosine = points is None, metric.name == "cosine"
    rows, reach = _queries(tree, metric, points, workers), metric.reach(radius)
    if len(blank := metric.blank(rows)):
        reach = np.array(np.broadcast_to(reach, len(rows)))
        reach[blank] = np.where(np.broadcast_to(radius, len(rows))[blank] >= 1, np.inf, -1)
    hits: Hits = tree.query_radius(
        rows, reach, p=metric.norm, return_distance=distances, sort=sort, workers=workers
    )
    offsets, ids = hits.offsets, hits.indices
    found = None if hits.distances is None else metric.distances(hits.distances, workers)
    if own or cosine:
        core.settle_hits(
            offsets, ids, np.empty(0) if found is None else found, blank, sort and cosine, own
        )
        ids, found = ids[: offsets[-1]], None if found is None else found[: offsets[-1]]
    return offsets, ids, found


def ragged(values: Any, offsets: Ints) -> Any:
    """An object array of arrays."""
    return core.views(np.ascontiguousarray(values), offsets)
