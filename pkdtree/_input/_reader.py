"""The one function that the bindings call for an argument that is not plain."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Set
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._engine import core
from .._types import Ints
from ._arrays import (
    as_array,
    bare,
    contiguous,
    plain_array,
    real_array,
    refuse_mixed_times,
    says_nothing,
)
from ._labels import Kept, Labels, is_xarray, with_columns
from ._options import integer
from ._rounding import checked_rounding
from ._times import count_ticks

Kind = Literal["points", "stored points", "lengths", "numbers", "integers", "ids", "mask"]


def read(value: Any, name: str, kind: Kind, kept: Kept = None) -> tuple[NDArray[Any], Kept]:
    """A contiguous array in the space that the labels describe, and the labels with its own added.

    Points are float64 or float32, lengths and numbers float64, integers int64, ids int64 or bool,
    and a mask bool.
    """
    if kind == "integers":
        return _integers(value, name), kept
    if kind == "ids":
        return _ids(value, kept), kept
    if kind == "mask":
        return _mask(value, kept), kept
    are_points = kind in ("points", "stored points")
    if kind != "stored points" and says_nothing(value):
        return real_array(np.asarray(value), name, keep_float32=are_points), kept
    array, labels = _measures(value, name, kind, Labels.of(kept))
    if kind == "numbers" and labels.is_time:
        raise TypeError(f"{name} is a time, but must be a plain number")
    return real_array(array, name, keep_float32=are_points), labels.kept()


def screened(value: Any, name: str, kind: Kind, kept: Kept = None) -> tuple[Any, Kept]:
    """`read` for a drop-in, which goes on to check the type and shape as its original does.

    So the array keeps its type, and a number, a sparse matrix or a frame of numbers is unchanged.
    """
    if (type(value) is np.ndarray and value.dtype.kind == "f") or value is None:
        return value, kept
    if isinstance(value, int | float | np.number | np.bool_) or hasattr(value, "toarray"):
        return value, kept
    array, labels = _measures(value, name, kind, Labels.of(kept))
    is_frame = hasattr(value, "columns") and not is_xarray(value)
    return value if is_frame and not labels.is_time else array, labels.kept()


def _measures(value: Any, name: str, kind: Kind, labels: Labels) -> tuple[NDArray[Any], Labels]:
    """Points or lengths, as an array of any type."""
    is_length = kind in ("lengths", "numbers")
    if not is_length:
        labels = with_columns(value, name, labels)
    elif name in ("boxsize", "cell") and labels.columns:  # these have a length for each column
        with_columns(value, name, labels)
    value, labels = bare(value, name, labels, is_length)
    array = as_array(value, name)
    refuse_mixed_times(value, array, name)
    if array.dtype.kind in "mM":
        array, labels = count_ticks(array, name, is_length, labels)
        value = array
    if kind == "stored points":
        labels = checked_rounding(value, array, name, labels)
    return array, labels


def unitless(value: Any, name: str, reason: str) -> Any:
    """Refuses a length with a unit, where there is none to convert it to."""
    if says_nothing(value):
        return value
    array, labels = _measures(value, name, "lengths", Labels())
    if labels.unit not in (None, "", "1", "dimensionless"):
        what = "is a time" if labels.is_time else f"has the unit '{labels.unit}'"
        raise TypeError(f"{name} {what}, but {reason}")
    return array


def _integers(value: Any, name: str) -> Ints:
    """Huge numbers are cut, so that they are safe to add to."""
    array = np.asarray(value, object) if isinstance(value, str) else plain_array(value, name)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} must be an integer, not {array.dtype}")
    cut = [min(max(integer(x, name), -core.huge), core.huge) for x in array.ravel().tolist()]
    return np.array(cut, np.int64).reshape(array.shape)


def _flags(value: Any, name: str, kept: Kept) -> NDArray[Any]:
    """An array in which booleans are of NumPy's type, and flat if they have the points' shape."""
    grid = Labels.of(kept)
    if grid.dims and is_xarray(value) and value.ndim == len(grid.dims):
        # An axis that the grid knows goes to its place, and the others fill the gaps.
        others = (dim for dim in value.dims if dim not in grid.dims)
        value = value.transpose(*(dim if dim in value.dims else next(others) for dim in grid.dims))
    array = plain_array(value, name)
    if array.dtype == object and (flags := [isinstance(i, bool | np.bool_) for i in array.flat]):
        # pandas often leaves a mask as objects, and True must not be taken for id 1.
        if all(flags):
            array = array.astype(bool)
        elif any(flags) and name == "ids":
            raise TypeError("ids must be integers or a boolean mask, not a mixture")
    return array.ravel() if array.dtype == bool and array.shape == grid.shape else array


def _ids(value: Any, kept: Kept) -> NDArray[Any]:
    array = _flags(list(value) if isinstance(value, Set | Iterator) else value, "ids", kept)
    kind = array.dtype.kind
    if kind == "b":
        return contiguous(array, np.bool_)
    if kind == "u" or (kind == "O" and all(isinstance(i, numbers.Integral) for i in array.flat)):
        if array.size and not -(2**63) <= int(array.min()) <= int(array.max()) < 2**63:
            raise IndexError("ids are out of range: no tree has issued so many")
    elif kind != "i" and array.size:
        raise TypeError(f"ids must be integers or a boolean mask, not {array.dtype}")
    if array.itemsize == 1 and array.size > 2 and 0 <= array.min() <= array.max() <= 1:
        raise ValueError(
            f"ids holds only 0 and 1, as {array.dtype}, which could be ids or flags: pass "
            "np.asarray(ids, bool) for flags, or np.unique(ids) for ids"
        )
    return contiguous(array, np.int64)


def _mask(value: Any, kept: Kept) -> NDArray[np.bool_]:
    """The engine checks the length, under the lock that keeps it from changing."""
    array = _flags(value, "mask", kept)
    if array.dtype != bool and array.size:
        raise TypeError(f"mask must be boolean, not {array.dtype}")
    if array.ndim != 1:
        raise ValueError(
            f"mask must be one-dimensional, with a flag for each id, but has shape {array.shape}"
        )
    return contiguous(array, np.bool_)
