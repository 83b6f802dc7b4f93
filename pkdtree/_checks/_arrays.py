"""Turns what a caller passes into contiguous arrays of real numbers."""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

import numpy as np
from numpy import ndarray  # small calls test for it often, and `np.ndarray` is slow to look up
from numpy.typing import ArrayLike, NDArray

from .._float_mode import DefaultFloatMode
from .._types import Coordinates

FLOAT64, _FLOAT32 = np.dtype(np.float64), np.dtype(np.float32)
_LONGEST_QUOTE = 200  # characters of another library's message


def outermost_frame() -> tuple[FrameType, int]:
    """The frame in which the user's call entered pkdtree, and its level above the caller's."""
    level, frame = 0, sys._getframe(1)
    while frame.f_back and frame.f_back.f_globals.get("__name__", "").startswith("pkdtree."):
        level, frame = level + 1, frame.f_back
    return frame, level


def _called() -> str:
    """The function that the user has called, or the class of the method."""
    frame = outermost_frame()[0]
    owner = frame.f_locals.get("cls") or type(frame.f_locals.get("self"))
    ours = [cls.__name__ for cls in owner.__mro__ if cls.__module__.startswith("pkdtree")]
    return ours[0] if ours else frame.f_code.co_name


def _first_row(bad: NDArray[np.bool_]) -> int:
    """The row of the first True; in a 1-D array, its position."""
    return int(np.argmax(bad)) // (bad.shape[-1] if bad.ndim > 1 else 1)


def refuse_masked(value: object, name: str) -> None:
    # numpy.ma is imported on demand; without it there can be no masked array.
    ma = sys.modules.get("numpy.ma")
    if ma is None:
        return
    if ma.is_masked(value):
        row = _first_row(ma.getmaskarray(value))
        raise ValueError(f"{name} has masked entries (first in row {row})")
    if isinstance(value, list | tuple) and ma.MaskedArray in set(map(type, value)):
        for row, item in enumerate(value):
            if ma.is_masked(item):
                raise ValueError(f"{name} has masked entries (first in row {row})")


def _starts_with_a_number(value: Any) -> bool:
    """One point is often such a list, which cannot hide a masked row."""
    return type(value) in (list, tuple) and len(value) > 0 and type(value[0]) in (float, int)


def plain_array(value: ArrayLike, name: str) -> NDArray[Any]:
    if type(value) is ndarray:
        return value
    if not _starts_with_a_number(value):
        refuse_masked(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array: {str(error)[:_LONGEST_QUOTE]}"
        ) from None
    if array.dtype == object and array.ndim == 0:
        _refuse_container(array.item(), name)
    return array


def _refuse_container(value: object, name: str) -> None:
    """NumPy takes these for one object, and not for the numbers in them."""
    kind = type(value).__name__
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse {kind}, which is not supported: use {name}.toarray()")
    if isinstance(value, Iterable):
        cure = f"list({name}.values())" if isinstance(value, Mapping) else f"list({name})"
        raise TypeError(
            f"{name} is a {kind}, which has no rows: pass a list or an array, such as {cure}"
        )


def contiguous(array: NDArray[Any], dtype: type[np.generic]) -> NDArray[Any]:
    if array.dtype == dtype:
        result = np.asarray(array, dtype=dtype, order="C")
    else:
        with DefaultFloatMode():  # a conversion may round, or meet a denormal number
            result = np.asarray(array, dtype=dtype, order="C")
    return result if result.flags.aligned else result.copy()


def real_array(value: ArrayLike, name: str, *, keep_float32: bool = False) -> Coordinates:
    """A contiguous float64 array, or float32 where that is allowed and loses nothing."""
    array = value if type(value) is ndarray else plain_array(value, name)
    dtype = array.dtype
    if (dtype is FLOAT64 or (keep_float32 and dtype is _FLOAT32)) and array.flags.carray:
        return array
    kind = dtype.kind
    if kind == "c":
        raise TypeError(f"{_called()} does not work with complex data: {name} is {array.dtype}")
    if kind == "O":
        for at, item in enumerate(array.flat):
            if not hasattr(item, "__float__") or isinstance(item, str | bytes | np.complexfloating):
                row = at // (array.shape[-1] if array.ndim else 1)
                raise TypeError(
                    f"the {name} argument must be real, and a string or a gap is no number: "
                    f"row {row} holds {reprlib.repr(item)}"
                )
    elif kind not in "fiub" and not np.can_cast(array.dtype, np.float64):  # as bfloat16 can
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    single = keep_float32 and kind == "f" and array.dtype.itemsize <= 4
    try:
        return contiguous(array, np.float32 if single else np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None


def without_nan(array: Coordinates, name: str) -> Coordinates:
    bad = np.isnan(array)
    if bad.any():
        raise ValueError(f"{name} must not be NaN (first in row {_first_row(bad)})")
    return array


def finite(array: Coordinates, name: str) -> Coordinates:
    bad = ~np.isfinite(array)
    if bad.any():
        raise ValueError(f"{name} must be finite (first in row {_first_row(bad)})")
    return array
