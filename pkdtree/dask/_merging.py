"""Joins the answers of partitions into those of a batch of queries.

An answer is the rows that a partition was asked about, and what it found for them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._engine import core
from .._types import Floats, Ints

Answers = list[tuple[Ints, Any]]


def _each(groups: Iterable[Answers]) -> Answers:
    return [answer for group in groups for answer in group]


def nearest_of(first: tuple[Floats, Any], second: tuple[Floats, Any]) -> tuple[Floats, Any]:
    distances, ids = (np.hstack(pair) for pair in zip(first, second, strict=True))
    order = np.lexsort((ids, distances))[:, : first[0].shape[1]]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(ids, order, 1)


def merge_nearest(
    count: int, k: int, missing: int, home: list[Answers], onward: list[Answers]
) -> tuple[Floats, Ints]:
    distances, ids = np.empty((count, k)), np.empty((count, k), np.int64)
    for rows, (found, found_ids, _) in _each(home):
        core.place_rows(distances, rows, found)
        core.place_rows(ids, rows, found_ids)
    for rows, more in _each(onward):
        distances[rows], ids[rows] = nearest_of((distances[rows], ids[rows]), more)
    short = np.flatnonzero(np.isinf(distances[:, -1]))
    ids[short] = np.where(np.isinf(distances[short]), missing, ids[short])
    return distances, ids


def sum_counts(count: int, groups: list[Answers]) -> tuple[Ints]:
    total = np.zeros(count, np.int64)
    for rows, counts in _each(groups):
        total[rows] += counts
    return (total,)


def merge_hits(
    sizes: list[int], sort: bool, groups: list[Answers]
) -> list[tuple[Ints, Ints, Floats]]:
    """For each block: each row's count, the ids, and the distances (none, if there are none)."""
    found = [(rows, *layer) for rows, layers in _each(groups) for layer in layers]
    rows = np.concatenate([np.empty(0, np.int64), *(np.repeat(f[0], f[1]) for f in found)])
    ids = np.concatenate([np.empty(0, np.int64), *(f[2] for f in found)])
    distances = np.concatenate([np.empty(0), *(f[3] for f in found if f[3] is not None)])
    order = np.lexsort((ids, distances, rows)) if sort else np.argsort(rows, kind="stable")
    counts = np.split(np.bincount(rows, minlength=sum(sizes)), np.cumsum(sizes)[:-1])
    ends = np.cumsum([block.sum() for block in counts])[:-1]
    return list(
        zip(
            counts,
            np.split(ids[order], ends),
            np.split(distances[order[: len(distances)]], ends),
            strict=True,
        )
    )


def take_block(columns: tuple[Any, ...], which: int, start: int, size: int) -> Any:
    return columns[which][start : start + size]
