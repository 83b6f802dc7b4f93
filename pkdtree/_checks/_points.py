"""Checks of points and boxes, and of the arrays that have an entry for each point or query."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Set
from typing import Any

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from .._types import Coordinates, Floats, Ints
from ._arrays import FLOAT64, contiguous, finite, plain_array, real_array, without_nan
from ._lenient import as_scipy_reads, scipy_radii
from ._options import HUGE, number

_INT64 = np.dtype(np.int64)
_MAX_DIMS = 2**20


def dataset(value: ArrayLike, name: str) -> Coordinates:
    array = real_array(value, name, keep_float32=True)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must be of shape (n, m), where there are n points of dimension m >= 1, "
            f"but has shape {array.shape}"
        )
    if array.shape[1] > _MAX_DIMS:
        raise ValueError(f"{name} may have at most {_MAX_DIMS} dimensions, not {array.shape[1]}")
    return array


def query_points(value: Any, m: int, like_scipy: bool = False) -> Coordinates:
    """Points in the shape that they came in. With `like_scipy`, see `as_scipy_reads`."""
    array = value
    if not (type(value) is ndarray and value.dtype is FLOAT64 and value.flags.carray):
        given = as_scipy_reads(value, "x") if like_scipy else value
        array = real_array(given, "x", keep_float32=True)
    shape = array.shape
    if not shape and m == 1:
        array = array.reshape(1)
    elif not shape or shape[-1] != m:
        raise ValueError(f"x must consist of vectors of length {m} but has shape {shape}")
    return array  # type: ignore[no-any-return]


def queries(value: ArrayLike, m: int) -> tuple[Coordinates, tuple[int, ...]]:
    """Query points as rows, and the shape that they came in without its last axis."""
    array = query_points(value, m)
    return array.reshape(-1, m), array.shape[:-1]


def _one_or_many(array: Coordinates, m: int, name: str) -> Coordinates:
    if array.ndim not in (1, 2) or array.shape[-1] != m:
        raise ValueError(f"{name} must be of shape ({m},) or (n, {m}), but has shape {array.shape}")
    return array


def new_points(value: ArrayLike, m: int) -> Coordinates:
    """One point or many, in the shape that they came in. An empty list is no points."""
    array = real_array(value, "points", keep_float32=True)
    return array.reshape(0, m) if array.shape == (0,) else _one_or_many(array, m, "points")


def batch(value: ArrayLike, m: int) -> Coordinates:
    """The same as float64 rows."""
    return contiguous(new_points(value, m), np.float64).reshape(-1, m)


def corners(lo: ArrayLike, hi: ArrayLike, m: int) -> tuple[Coordinates, Coordinates]:
    """The corners of one box or of many, with one shape."""
    low = _one_or_many(real_array(lo, "lo", keep_float32=True), m, "lo")
    high = _one_or_many(real_array(hi, "hi", keep_float32=True), m, "hi")
    if low.shape != high.shape:
        if low.ndim == high.ndim:
            raise ValueError(f"lo has shape {low.shape} but hi has shape {high.shape}")
        low, high = (contiguous(side, np.float64) for side in np.broadcast_arrays(low, high))
    return low, high


def boxes(lo: ArrayLike, hi: ArrayLike, m: int) -> tuple[Coordinates, Coordinates, bool]:
    """For boxes that no engine will see at once: float64 rows, and whether they were one box."""
    low, high = corners(lo, hi, m)
    lows = without_nan(contiguous(low, np.float64).reshape(-1, m), "lo")
    return lows, without_nan(contiguous(high, np.float64).reshape(-1, m), "hi"), low.ndim == 1


def ids(value: ArrayLike, n: int) -> Ints:
    """Ids in the shape they came in; a boolean array of length n selects them."""
    if type(value) is int and -HUGE < value < HUGE:
        return np.array(value, _INT64)
    if type(value) is ndarray and value.dtype is _INT64 and value.flags.carray:
        return value
    array = plain_array(list(value) if isinstance(value, Set | Iterator) else value, "ids")
    if array.dtype == object and (flags := [isinstance(i, bool | np.bool_) for i in array.flat]):
        # pandas often leaves a mask as objects, and True must not be taken for id 1.
        if all(flags):
            array = array.astype(bool)
        elif any(flags):
            raise TypeError("ids must be integers or a boolean mask, not a mixture")
    kind = array.dtype.kind
    if kind == "b":
        if array.shape != (n,):
            raise ValueError(f"a boolean ids must have length n = {n}, not shape {array.shape}")
        array = np.flatnonzero(array)
    elif kind == "u" or (kind == "O" and all(isinstance(i, numbers.Integral) for i in array.flat)):
        if array.size and not -(2**63) <= int(array.min()) <= int(array.max()) < 2**63:
            raise IndexError(f"ids are out of range for a tree that has issued {n} ids")
    elif kind != "i" and array.size:
        raise TypeError(f"ids must be integers or a boolean mask, not {array.dtype}")
    return contiguous(array, np.int64)


def mask(value: ArrayLike | None) -> NDArray[np.bool_] | None:
    """The engine checks the length, under the lock that keeps it from changing."""
    if value is None:
        return None
    array = plain_array(value, "mask")
    if array.dtype == object and all(isinstance(flag, bool | np.bool_) for flag in array.flat):
        array = array.astype(bool)
    if array.dtype != bool and array.size:
        raise TypeError(f"mask must be boolean, not {array.dtype}")
    if array.ndim != 1:
        raise ValueError(f"mask must be one-dimensional, but has shape {array.shape}")
    return contiguous(array, np.bool_)


def _broadcast(array: Coordinates, shape: tuple[int, ...], name: str) -> Floats:
    result = np.empty(shape)
    try:
        result[...] = array
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}") from None
    return result


def radii(value: ArrayLike, shape: tuple[int, ...]) -> Coordinates:
    """One radius for all the queries, or one for each."""
    array = without_nan(real_array(value, "r"), "r")
    return array.ravel() if array.size == 1 else _broadcast(array, shape, "r")


def ball_radii(value: Any, points: Coordinates, like_scipy: bool = False) -> float | Coordinates:
    """The radii around some query points. With `like_scipy`, see `scipy_radii`."""
    if type(value) is float and value == value:
        return value
    if isinstance(value, int | float) and -HUGE < value < HUGE:
        return number(value, "r")
    return radii(scipy_radii(value) if like_scipy else value, points.shape[:-1])


def period(boxsize: ArrayLike | None, m: int) -> Floats | None:
    """Each axis's length, infinite where it does not wrap."""
    if boxsize is None:
        return None
    if type(boxsize) in (float, int) and 0 < boxsize < 2**53:  # type: ignore[operator]
        return np.full(m, boxsize, np.float64)
    lengths = _broadcast(without_nan(real_array(boxsize, "boxsize"), "boxsize"), (m,), "boxsize")
    if (lengths < 0).any():
        raise ValueError(f"boxsize must not be negative, but is {lengths}")
    return np.where(lengths == 0, np.inf, lengths)


def sample_weights(value: ArrayLike, n: int) -> Coordinates:
    """One weight for each point. As in scikit-learn, a single number serves for all."""
    weights = real_array(value, "sample_weight")
    if weights.shape not in ((), (n,)):
        raise ValueError(f"sample_weight must have shape ({n},), not {weights.shape}")
    return finite(np.full(n, weights) if weights.ndim == 0 else weights, "sample_weight")
