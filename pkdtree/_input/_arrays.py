"""Turns what a caller passes into contiguous arrays of real numbers, and loses nothing silently."""

from __future__ import annotations

import collections
import datetime
import itertools
import numbers
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._float_mode import DefaultFloatMode
from .._types import Coordinates
from ._labels import Labels, in_unit, is_xarray, unit_of
from ._times import require_common_tick

_LONGEST_QUOTE = 200  # characters of another library's message
_USUAL = {float, int}
_SCALARS = (float, int, np.generic, str, type(None), numbers.Number)
_SEQUENCES = (list, tuple, collections.deque)
_MOST_DAYS_IN_MICROSECONDS = 10**8  # a little beyond this, NumPy's count would wrap around
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def _first_row(bad: NDArray[np.bool_]) -> int:
    """The row of the first True; in a 1-D array, its position."""
    return int(np.argmax(bad)) // (bad.shape[-1] if bad.ndim > 1 else 1)


def refuse_unreadable(value: Any, name: str, row: int | None = None) -> None:
    """Refuses records, and entries that NumPy's or astropy's mask hides."""
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        raise TypeError(
            f"{name} has the named fields {reprlib.repr(fields)}: stack those that you mean, as in "
            f"np.column_stack([{name}[field] for field in fields])"
        )
    mask = getattr(value, "mask", None) if isinstance(value, np.ndarray) else None
    if mask is not None and not callable(mask) and np.any(mask):
        raise ValueError(
            f"{name} has masked entries (first in row "
            f"{_first_row(np.asarray(mask)) if row is None else row}): drop or fill them"
        )


def _is_bare(items: Any) -> bool:
    """Whether a list holds only numbers or plain rows. That spares a call for each."""
    for depth in range(4):  # a list may hold itself
        level = items
        for _ in range(depth):
            level = itertools.chain.from_iterable(level)
        types = set(map(type, level))
        if types <= _USUAL:
            return True
        if types == {np.ndarray}:
            return depth == 0 and items[0].dtype != object
        if not (types <= {list, tuple} or all(issubclass(kind, _SEQUENCES) for kind in types)):
            return all(issubclass(kind, _SCALARS) for kind in types)
    return False


def says_nothing(value: Any) -> bool:
    """Whether it is numbers that can have no mask, unit or names. Small calls take this way."""
    if type(value) in (list, tuple):
        return _USUAL.issuperset(map(type, value))
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "fiub"
    return type(value) in _USUAL


def _numpy_time(value: Any) -> Any:
    if getattr(value, "tzinfo", None):
        return value
    if hasattr(value, "to_numpy"):  # pandas has nanoseconds
        return value.to_numpy()
    if not isinstance(value, datetime.timedelta):
        return np.datetime64(value)
    if abs(value.days) < _MOST_DAYS_IN_MICROSECONDS:
        return np.timedelta64(value)
    return np.timedelta64(value // datetime.timedelta(milliseconds=1), "ms")


def _require_tick(name: str, is_length: bool, labels: Labels) -> None:
    """For a duration of Python or pandas, whose tick, unlike NumPy's, its writer did not choose."""
    if is_length and labels.unit is None:
        raise TypeError(f"{name} is a time, but the points are plain numbers: pass a number")


def bare(
    value: Any, name: str, labels: Labels, is_length: bool = False, row: int | None = None
) -> tuple[Any, Labels]:
    """Deals with the masks and units that NumPy would drop, at any depth of a list."""
    if type(value) is np.ndarray:
        if value.dtype != object or value.ndim == 0 or _is_bare(value.ravel()):
            return value, labels
        items, labels = bare(value.tolist(), name, labels, is_length, row)
        return (value if labels.unit is None else items), labels
    if isinstance(value, _SEQUENCES):
        if _is_bare(value):
            return value, labels
        items = []
        for at, given in enumerate(value):
            item, labels = bare(given, name, labels, is_length, at if row is None else row)
            items.append(item)
        return items, labels
    if isinstance(value, _SCALARS):
        return value, labels
    if isinstance(value, _TIMES):
        if isinstance(value, datetime.timedelta):
            _require_tick(name, is_length, labels)
        return _numpy_time(value), labels
    if hasattr(type(value), "__dask_graph__") and hasattr(value, "npartitions"):
        value = value.compute()  # only its blocks show a mask or a unit
    if is_xarray(value) and unit_of(value.data) is not None:
        value = value.data  # it is wrapped around a quantity
    refuse_unreadable(value, name, row)
    is_time = getattr(getattr(value, "dtype", None), "kind", "f") in ("m", "M")
    if is_time and not isinstance(value, np.ndarray):
        _require_tick(name, is_length, labels)
    unit = None if is_time else unit_of(value)
    return (value, labels) if unit is None else in_unit(value, unit, name, is_length, labels)


def as_array(value: Any, name: str) -> NDArray[Any]:
    """For a value that is already `bare`."""
    try:
        array: NDArray[Any] = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array: {str(error)[:_LONGEST_QUOTE]}"
        ) from None
    except OverflowError as error:  # Older releases of NumPy wrap around; see `refuse_mixed_times`.
        raise ValueError(f"{name} mixes ticks ({error}): give all one tick") from None
    if type(value) in (list, tuple) and not array.dtype.names:
        return array
    refuse_unreadable(array, name)  # a variable in a file shows its mask only once it is read
    if array.dtype == object and array.ndim == 0:
        _refuse_container(array.item(), name)
    return np.asarray(array)


def table_column(table: Any, axis: int) -> NDArray[Any]:
    """Of a table from pandas, polars or Arrow, in the column's own type."""
    if hasattr(type(table), "column_names"):
        return np.asarray(table.columns[axis])
    return np.asarray(table.iloc[:, axis] if hasattr(table, "iloc") else table[table.columns[axis]])


def _parts(value: Any) -> Iterator[NDArray[Any]]:
    """The pieces that NumPy brings to one type, when it makes an array of the value."""
    if isinstance(value, _SEQUENCES):
        for item in value:
            yield from _parts(item)
    elif hasattr(type(value), "columns"):
        yield from (table_column(value, axis) for axis in range(len(value.columns)))
    else:
        yield np.asarray(value)


def refuse_mixed_times(value: Any, array: NDArray[Any], name: str) -> None:
    """NumPy makes durations of integers beside them, and polars numbers of times beside floats."""
    if array.dtype.kind in "mM":
        others = [part for part in _parts(value) if part.dtype != array.dtype]
        # NumPy 1 may turn NaT into 0, and pandas has one NaT for both dates and durations.
        if any(np.isnat(part).any() for part in [array, *others] if part.dtype.kind in "mM"):
            raise ValueError(f"{name} must be finite, but holds NaT")
        is_mixed = any(part.dtype.kind != array.dtype.kind for part in others)
        if not is_mixed:
            require_common_tick(others, array.dtype, name)
    elif array.dtype.kind == "O":
        is_mixed = any(issubclass(kind, _TIMES) for kind in set(map(type, array.flat)))
    else:
        is_polars = hasattr(type(value), "schema") and hasattr(value, "dtypes")
        types = value.dtypes if is_polars else ()
        is_mixed = any(getattr(kind, "is_temporal", bool)() for kind in types)
    if is_mixed:
        raise TypeError(
            f"{name} has times beside other values, or in a time zone: convert them to numbers, "
            "in the unit that you mean"
        )


def plain_array(value: ArrayLike, name: str) -> NDArray[Any]:
    """For an input that has no unit to agree with."""
    if type(value) is np.ndarray or says_nothing(value):
        return np.asarray(value)
    return as_array(bare(value, name, Labels())[0], name)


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
        result = np.asarray(array, order="C")
    else:
        with DefaultFloatMode():  # a conversion may round, or meet a denormal number
            result = np.asarray(array, dtype=dtype, order="C")
    return result if result.flags.aligned else result.copy()


def real_array(value: ArrayLike, name: str, *, keep_float32: bool = False) -> Coordinates:
    """A contiguous float64 array, or float32 where that is allowed and loses nothing."""
    array = plain_array(value, name)
    kind = array.dtype.kind
    wanted = np.float32 if keep_float32 and kind == "f" and array.itemsize <= 4 else np.float64
    if array.dtype == wanted and array.flags.carray:
        return array
    refuse_unreadable(array, name)
    if kind == "c":
        raise TypeError(f"pkdtree does not work with complex data: {name} is {array.dtype}")
    if kind == "O":
        refuse_mixed_times(array, array, name)
        for at, item in enumerate(array.flat):
            if not hasattr(item, "__float__") or isinstance(item, str | bytes | np.complexfloating):
                row = at // (array.shape[-1] if array.ndim else 1)
                raise TypeError(
                    f"the {name} argument must be real, and a string or a gap is no number: "
                    f"row {row} holds {reprlib.repr(item)}"
                )
    elif kind not in "fiub" and not np.can_cast(array.dtype, np.float64):  # as bfloat16 can
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    try:
        return contiguous(array, wanted)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None


def finite(array: Coordinates, name: str) -> Coordinates:
    bad = ~np.isfinite(array)
    if bad.any():
        raise ValueError(f"{name} must be finite (first in row {_first_row(bad)})")
    return array
