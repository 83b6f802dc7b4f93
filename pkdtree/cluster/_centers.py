"""The centroids and medoids of clusters whose members have weights."""

from __future__ import annotations

import numpy as np

from .._engine import core
from .._types import Coordinates, Floats, Ints
from ._spanning import Space


def members(labels: Ints) -> tuple[Ints, Ints]:
    """The rows that are not noise, ordered by cluster, and where each cluster starts and ends."""
    rows = np.flatnonzero(labels >= 0)
    offsets = np.concatenate([[0], np.cumsum(np.bincount(labels[rows]))])
    return rows[np.argsort(labels[rows], kind="stable")], offsets


def centroids(points: Coordinates, offsets: Ints, weights: Floats, period: Floats | None) -> Floats:
    """The points are ordered by cluster."""
    starts = offsets[:-1]

    def mean(values: Floats) -> Floats:
        totals = np.add.reduceat(values * weights[:, None], starts)
        return np.asarray(totals / np.add.reduceat(weights, starts)[:, None])

    wide = np.asarray(points, np.float64)
    found = mean(wide)
    if period is not None:
        # Each member counts as its image nearest to the cluster's circular mean.
        wraps = np.isfinite(period)
        lengths = period[wraps]
        turns = wide[:, wraps] / lengths
        middle = np.arctan2(mean(np.sin(2 * np.pi * turns)), mean(np.cos(2 * np.pi * turns)))
        images = np.round(turns - np.repeat(middle / (2 * np.pi), np.diff(offsets), axis=0))
        found[:, wraps] = mean(wide[:, wraps] - images * lengths) % lengths
    return found


def medoids(space: Space, rows: Ints, offsets: Ints, weights: Floats) -> Ints:
    """The row of each cluster's medoid."""
    points = np.asarray(space.rows[rows], np.float64)
    metric = space.metric
    return rows[
        core.medoids(
            points, offsets, weights, metric.norm, space.period, metric.chords, space.workers
        )
    ]
