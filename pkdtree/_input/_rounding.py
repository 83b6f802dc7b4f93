"""Refuses whole numbers, such as nanosecond stamps, that float64 would spoil."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._types import Coordinates
from ._arrays import table_column
from ._labels import Labels

_EXACT = 2.0**53  # float64 holds every whole number up to this
_MOST_SHIFT = 1e-9  # of a column's spread


def _whole_column(value: Any, given: NDArray[Any], axis: int) -> NDArray[Any] | None:
    """A column as it came, if it is whole. NumPy has rounded one that stood beside floats."""
    if hasattr(type(value), "columns"):
        column = table_column(value, axis)
    else:
        cells = np.array(value, object) if given.dtype.kind == "f" else given
        column = cells.reshape(-1, given.shape[-1])[:, axis]
    if column.dtype == object and all(isinstance(x, numbers.Integral) for x in column):
        return column
    return column if column.dtype.kind in "iu" else None


def _shifts(column: NDArray[Any], rounded: Coordinates) -> NDArray[Any]:
    if column.dtype == object or rounded.max() >= float(np.iinfo(column.dtype).max):
        return np.array([abs(int(x) - int(y)) for x, y in zip(column, rounded, strict=True)])
    shifts: NDArray[np.int64] = (column - rounded.astype(column.dtype)).view(np.int64)
    return np.abs(shifts)


def _large_rows(value: Any, given: NDArray[Any]) -> Coordinates | None:
    """The points as floats, if they may have been whole and some are too large to be exact."""
    is_mixed = isinstance(value, Sequence) or hasattr(type(value), "columns")
    if given.dtype.kind not in ("iuOf" if is_mixed else "iuO") or given.itemsize < 8:
        return None
    try:
        rows = (given.astype(float) if given.dtype == object else given).reshape(
            -1, given.shape[-1]
        )
        largest = max(float(np.fmax.reduce(rows, None)), -float(np.fmin.reduce(rows, None)))
    except (TypeError, ValueError, IndexError, OverflowError):
        return None  # these are no points, as a later check will say
    return rows.astype(float) if largest >= _EXACT else None


def checked_rounding(value: Any, given: NDArray[Any], name: str, labels: Labels) -> Labels:
    """`given` is the array that NumPy made of `value`."""
    if (rows := _large_rows(value, given)) is None:
        return labels
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    if labels.extent and len(labels.extent) == 2 * len(low):
        lows, highs = np.reshape(labels.extent, (2, -1))
        low, high = np.minimum(low, lows), np.maximum(high, highs)
    for axis in np.flatnonzero((np.abs(rows) >= _EXACT).any(axis=0)).tolist():
        if (column := _whole_column(value, given, axis)) is None:
            continue
        labels = labels._replace(extent=(*low.tolist(), *high.tolist()))
        if not (shift := _shifts(column, rows[:, axis]).max()):
            continue
        spread = high[axis] - low[axis]
        if 0 < spread < shift / _MOST_SHIFT or (
            len(np.unique(column)) > len(np.unique(rows[:, axis]))
        ):
            raise ValueError(
                f"column {axis} of {name} holds whole numbers that float64 would round by up to "
                f"{shift}, which merges or distorts them: subtract an origin, such as the least, "
                "or use a longer tick"
            )
    return labels
