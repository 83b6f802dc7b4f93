"""Joins the answers of partitions into those of a block of queries."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Floats, Ints


def place_nearest(
    count: int, k: int, missing: int, *answers: tuple[Ints, Floats, Ints]
) -> tuple[Floats, Ints]:
    distances, ids = np.empty((count, k)), np.empty((count, k), np.int64)
    for rows, found, found_ids in answers:
        distances[rows], ids[rows] = found, found_ids
    ids[np.isinf(distances)] = missing
    return distances, ids


def merge_nearest(
    best: tuple[Floats, Ints], missing: int, *answers: tuple[Ints, Floats, Ints]
) -> tuple[Floats, Ints]:
    distances, ids = best[0].copy(), best[1].copy()
    for rows, found, found_ids in answers:
        both, both_ids = np.hstack([distances[rows], found]), np.hstack([ids[rows], found_ids])
        order = np.lexsort((both_ids, both))[:, : found.shape[1]]
        distances[rows], ids[rows] = (np.take_along_axis(a, order, 1) for a in (both, both_ids))
    ids[np.isinf(distances)] = missing
    return distances, ids


def sum_counts(count: int, *answers: tuple[Ints, Ints]) -> Ints:
    total = np.zeros(count, np.int64)
    for rows, counts in answers:
        total[rows] += counts
    return total


def merge_hits(count: int, sort: bool, *answers: tuple[Any, ...]) -> tuple[Ints, Ints, Floats]:
    """Returns each row's count, the ids, and the distances (none, if the answers have none)."""
    rows, ids = (np.concatenate([np.empty(0, np.int64), *(a[i] for a in answers)]) for i in (0, 1))
    distances = np.concatenate([np.empty(0), *(a[2] for a in answers if a[2] is not None)])
    order = np.lexsort((ids, distances, rows)) if sort else np.argsort(rows, kind="stable")
    return np.bincount(rows, minlength=count), ids[order], distances[order[: len(distances)]]
