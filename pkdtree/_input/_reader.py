"""The one function that the bindings call for an argument that is not plain."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Iterator, Set
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._engine import core
from .._types import Ints
from ._arrays import as_array, bare, contiguous, plain_array, real_array
from ._labels import Labels, count_ticks, with_columns
from ._rounding import checked_rounding

Kind = Literal["points", "stored points", "lengths", "integers", "ids", "mask"]
Kept = tuple[Any, ...] | None  # `Labels` as a tree keeps them: None if they say nothing


def read(value: Any, name: str, kind: Kind, kept: Kept = None) -> tuple[NDArray[Any], Kept]:
    """A contiguous array in the space that the labels describe, and the labels with its own added.

    Points are float64 or float32, lengths float64, integers int64, ids int64 or bool, a mask bool.
    """
    labels = Labels(*kept or ())
    if kind == "integers":
        return _integers(value, name), kept
    if kind == "ids":
        return _ids(value, labels), kept
    if kind == "mask":
        return _mask(value, labels), kept
    if kind != "lengths":
        labels = with_columns(value, name, labels)
    value, labels = bare(value, name, labels)
    given = as_array(value, name)
    if given.dtype.kind in "mM":
        given, labels = count_ticks(given, name, kind == "lengths", labels)
        value = given
    array = real_array(given, name, keep_float32=kind != "lengths")
    if kind == "stored points":
        labels = checked_rounding(value, given, array, name, labels)
    return array, None if labels == Labels() else tuple(labels)


def screened(value: Any, name: str, kind: Kind, kept: Kept = None) -> tuple[Any, Kept]:
    """`read`, for a drop-in that must go on to check the points as its original does.

    It returns `value` itself unless that has a unit. What is not an array of numbers passes.
    """
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value, kept
    labels = with_columns(value, name, Labels(*kept or ()))
    plain, labels = bare(value, name, labels)
    try:
        given = np.asanyarray(plain)
    except (TypeError, ValueError):
        return value, kept
    if given.dtype.kind not in "fiumM":
        return plain, None if labels == Labels() else tuple(labels)
    array, kept = read(value, name, kind, kept)
    return array if given.dtype.kind in "mM" else plain, kept


def unitless(value: Any, name: str, reason: str) -> Any:
    """Refuses a length with a unit, where there is none to convert it to."""
    if type(value) is not float:
        unit = bare(value, name, Labels())[1].unit
        if unit is not None or isinstance(value, np.timedelta64):
            raise TypeError(f"{name} has the unit '{unit or value.dtype}', but {reason}")
    return value


def _integers(value: Any, name: str) -> Ints:
    """Whole floats count, as in SciPy. Huge numbers are cut, so that they are safe to add to."""
    array = np.asarray(value, object) if isinstance(value, str) else plain_array(value, name)
    items = array.ravel().tolist()
    for item in items:
        if not (isinstance(item, int) or (isinstance(item, float) and item.is_integer())):
            raise TypeError(f"{name} must be an integer, not {reprlib.repr(item)}")
    cut = [min(max(int(item), -core.huge), core.huge) for item in items]
    return np.array(cut, np.int64).reshape(array.shape)


def _flags(value: Any, name: str, labels: Labels) -> NDArray[Any]:
    """An array in which booleans are of NumPy's type, and flat if they have the points' shape."""
    array = plain_array(value, name)
    if array.dtype == object and (flags := [isinstance(i, bool | np.bool_) for i in array.flat]):
        # pandas often leaves a mask as objects, and True must not be taken for id 1.
        if all(flags):
            array = array.astype(bool)
        elif any(flags) and name == "ids":
            raise TypeError("ids must be integers or a boolean mask, not a mixture")
    return array.ravel() if array.dtype == bool and array.shape == labels.shape else array


def _ids(value: Any, labels: Labels) -> NDArray[Any]:
    array = _flags(list(value) if isinstance(value, Set | Iterator) else value, "ids", labels)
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


def _mask(value: Any, labels: Labels) -> NDArray[np.bool_]:
    """The engine checks the length, under the lock that keeps it from changing."""
    array = _flags(value, "mask", labels)
    if array.dtype != bool and array.size:
        raise TypeError(f"mask must be boolean, not {array.dtype}")
    if array.ndim != 1:
        raise ValueError(
            f"mask must be one-dimensional, with a flag for each id, but has shape {array.shape}"
        )
    return contiguous(array, np.bool_)
