"""What an input says about itself: the names of its columns, and its unit.

Other libraries' objects are recognised by the attributes that they document.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# A unit may be mere text, as in a netCDF file. The usual spellings then need no conversion.
_SPELLINGS = {
    "degree": re.compile(r"deg(rees?)?(_?(north|east|N|E))?", re.IGNORECASE),
    "radian": re.compile(r"rad(ians?)?"),
    "meter": re.compile(r"m|met(er|re)s?"),
    "kilometer": re.compile(r"km|kilomet(er|re)s?"),
}
_TIMES = ("datetime64[", "timedelta64[")


class Labels(NamedTuple):
    """Trees and pickles hold these as a plain tuple, so a new field goes last, with a default."""

    columns: tuple[str, ...] | None = None
    unit: str | None = None
    shape: tuple[int, ...] | None = None  # of a grid of points, which a mask may have too
    extent: tuple[float, ...] | None = None  # the lows and highs, if whole numbers were rounded


def _column_names(value: Any) -> tuple[str, ...] | None:
    names: Any
    if hasattr(type(value), "column_names"):  # the columns of an Arrow table are its data
        names = value.column_names
    elif hasattr(type(value), "coords"):  # xarray
        last = value.dims[-1] if isinstance(getattr(value, "dims", 0), tuple) and value.dims else ""
        names = value.coords[last].values if last and last in value.coords else ()
    elif (
        hasattr(type(value), "iloc") and getattr(value, "ndim", 2) == 1
    ):  # one row of a pandas frame
        names = value.index
    else:
        names = getattr(value, "columns", ())
    named = len(names) and all(isinstance(name, str) for name in names)
    return tuple(map(str, names)) if named else None


def _require_order(columns: tuple[str, ...], known: tuple[str, ...], name: str) -> None:
    """Other names go by position, but a known name must be in its place."""
    given, wanted = ([column.casefold() for column in side] for side in (columns, known))
    if len(given) != len(wanted):
        return
    if any(a != b and a in wanted for a, b in zip(given, wanted, strict=True)):
        raise ValueError(
            f"{name} has the columns {list(columns)}, but the points have {list(known)}: put them "
            "in that order, or pass a plain array to go by position"
        )


def with_columns(value: Any, name: str, labels: Labels) -> Labels:
    """Checks the names of a table's columns against those known, or else adds them."""
    columns = _column_names(value)
    if columns and labels.columns:
        _require_order(columns, labels.columns, name)
    return labels._replace(columns=labels.columns or columns)


def require_alike(own: Labels, other: Labels) -> None:
    """For two trees, neither of which can be converted."""
    if own.columns and other.columns:
        _require_order(other.columns, own.columns, "other")
    if own.unit is not None and other.unit not in (None, own.unit):
        raise ValueError(
            f"other has the unit '{other.unit}', but this tree has '{own.unit}': build both trees "
            "in one unit"
        )


def unit_of(value: Any) -> str | None:
    """By astropy's name for it, or that of pint, unyt and xarray."""
    # pandas keeps a unit in the dtype, and would give a column or a row that is named "unit".
    holder = getattr(value, "dtype", None) if hasattr(type(value), "iloc") else value
    for name in ("unit", "units"):
        unit = getattr(holder, name, None)
        if unit is not None and not hasattr(type(unit), "coords"):  # nor an xarray coordinate
            return str(unit)
    return None


def in_unit(quantity: Any, unit: str, name: str, labels: Labels) -> tuple[Any, Labels]:
    """A quantity's bare numbers, in the unit of the labels. If they have none, they take its."""
    usual = next((word for word, form in _SPELLINGS.items() if form.fullmatch(unit)), unit)
    if labels.unit is None:
        labels = labels._replace(unit=usual)
    elif labels.unit != usual:
        try:
            quantity = quantity.to(labels.unit)
        except Exception as error:  # each library has error classes of its own
            raise TypeError(_mismatch(name, unit, labels.unit)) from error
    for attribute in ("magnitude", "value"):  # pint's, and that of astropy and unyt
        if hasattr(quantity, attribute) and not hasattr(type(quantity), "coords"):
            return getattr(quantity, attribute), labels
    return quantity, labels


def _mismatch(name: str, unit: object, wanted: str) -> str:
    return f"{name} has the unit '{unit}', which could not be converted to '{wanted}'"


def count_ticks(
    times: NDArray[Any], name: str, is_length: bool, labels: Labels
) -> tuple[NDArray[Any], Labels]:
    """NumPy's dates or durations as counts of the labels' tick. NaT becomes NaN."""
    unit = labels.unit or times.dtype.name
    if unit != times.dtype.name:
        if not unit.startswith(_TIMES):
            raise TypeError(_mismatch(name, times.dtype, unit))
        tick = unit.partition("[")[2]
        wanted = np.dtype(f"m8[{tick}" if is_length else unit)
        if times.dtype.kind != wanted.kind or not np.can_cast(times.dtype, wanted, "same_kind"):
            raise TypeError(_mismatch(name, times.dtype, wanted.name))
        fine = times.astype(np.promote_types(times.dtype, wanted))
        if (fine.astype(times.dtype).astype(np.int64) != times.astype(np.int64)).any():
            raise ValueError(f"{name} is outside the range of {fine.dtype}")
        times = fine
        if fine.dtype != wanted:
            return _fractions(fine, wanted, name), labels
    counts, missing = times.astype(np.int64), np.isnat(times)
    return np.where(missing, np.nan, counts) if missing.any() else counts, labels._replace(
        unit=unit
    )


def _fractions(fine: NDArray[Any], coarse: np.dtype[Any], name: str) -> NDArray[Any]:
    """Counts a longer tick than the times have, and keeps the remainder."""
    whole = fine.astype(coarse)
    start, end = whole.astype(fine.dtype), (whole + 1).astype(fine.dtype)
    if (end <= start).any():
        raise TypeError(_mismatch(name, fine.dtype, coarse.name))
    return np.asarray(whole.astype(np.int64) + (fine - start) / (end - start))
