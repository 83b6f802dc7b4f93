"""Refuses whole numbers, such as nanosecond stamps, that float64 would spoil."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Coordinates
from ._labels import Labels

_EXACT = 2.0**53  # float64 holds every whole number up to this
_MOST_SHIFT = 1e-9  # of a column's spread


def _whole_column(value: Any, given: NDArray[Any], axis: int) -> NDArray[Any] | None:
    """A column as it came, if it is whole. NumPy has rounded one that stood beside floats."""
    if given.dtype.kind == "f":
        if isinstance(value, list | tuple):
            given = np.array(value, object)
        elif hasattr(value, "iloc") and given.ndim == 2:
            given, axis = np.asarray(value.iloc[:, axis])[:, None], 0
        elif hasattr(value, "columns"):  # polars and Arrow
            names = getattr(value, "column_names", value.columns)
            given, axis = np.asarray(value[names[axis]])[:, None], 0
    column = given.reshape(-1, given.shape[-1])[:, axis]
    if column.dtype == object and all(isinstance(x, numbers.Integral) for x in column):
        return column
    return column if column.dtype.kind in "iu" else None


def _shifts(column: NDArray[Any], rounded: Coordinates) -> NDArray[Any]:
    if column.dtype == object or rounded.max() >= float(np.iinfo(column.dtype).max):
        return np.array([abs(int(x) - int(y)) for x, y in zip(column, rounded, strict=True)])
    shifts: NDArray[np.int64] = (column - rounded.astype(column.dtype)).view(np.int64)
    return np.abs(shifts)


def checked_rounding(
    value: Any, given: NDArray[Any], points: Coordinates, name: str, labels: Labels
) -> Labels:
    """`given` is the array that NumPy made of `value`, and `points` the same as floats."""
    was_float = given.dtype.kind == "f" and not (
        isinstance(value, list | tuple) or hasattr(value, "columns") or hasattr(value, "iloc")
    )
    if was_float or given.itemsize < 8 or points.ndim == 0 or points.size == 0:
        return labels
    if not _EXACT <= max(points.max(), -points.min()) < np.inf:
        return labels
    rows = points.reshape(-1, points.shape[-1])
    low, high = rows.min(axis=0), rows.max(axis=0)
    if labels.extent and len(labels.extent) == 2 * len(low):
        lows, highs = np.reshape(labels.extent, (2, -1))
        low, high = np.minimum(low, lows), np.maximum(high, highs)
    for axis in np.flatnonzero(np.maximum(high, -low) >= _EXACT).tolist():
        column = _whole_column(value, given, axis)
        if column is None or not (shift := _shifts(column, rows[:, axis]).max()):
            continue
        spread = high[axis] - low[axis]
        if 0 < spread < shift / _MOST_SHIFT or (
            len(np.unique(column)) > len(np.unique(rows[:, axis]))
        ):
            raise ValueError(
                f"column {axis} of {name} holds whole numbers that float64 would round by up to "
                f"{shift}, which merges or distorts them: subtract an origin, such as the least, "
                "or convert them to float yourself"
            )
    return labels._replace(extent=(*low.tolist(), *high.tolist()))
