"""What an input says about itself: the names of its columns, and its unit.

Other libraries' objects are recognised by the attributes that they document.
"""

from __future__ import annotations

import collections
import inspect
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

# A unit may be mere text, as in a netCDF file. The usual spellings then need no conversion.
_SPELLINGS = {
    "degree": re.compile(r"deg(rees?)?(_?(north|east|N|E))?", re.IGNORECASE),
    "radian": re.compile(r"rad(ians?)?"),
    "m": re.compile(r"m|met(er|re)s?"),
    "km": re.compile(r"km|kilomet(er|re)s?"),
}
# A difference of temperatures must not be converted as a temperature is.
_HAS_OFFSET = re.compile(r"Celsius|Fahrenheit|deg_?[CF]\b|°[CF]")
_PLAIN_SEQUENCES = (list, tuple, collections.deque)
_TIMES = ("datetime64[", "timedelta64[")


Kept = tuple[Any, ...] | None  # `Labels` as a tree keeps them: None if they say nothing


class Labels(NamedTuple):
    """Trees and pickles hold these as a plain tuple, so a new field goes last, with a default."""

    columns: tuple[str, ...] | None = None
    unit: str | None = None
    shape: tuple[int, ...] | None = None  # of a grid of points, which a mask may have too
    extent: tuple[float, ...] | None = None  # the lows and highs, if whole numbers passed 2**53
    dims: tuple[str, ...] | None = None  # xarray's names for the axes of that grid

    @classmethod
    def of(cls, kept: Kept) -> Labels:
        return cls(*kept or ())

    @property
    def is_time(self) -> bool:
        return (self.unit or "").startswith(_TIMES)

    def kept(self) -> Kept:
        return None if self.count(None) == len(self) else tuple(self)


def is_xarray(value: Any) -> bool:
    """It answers for any attribute that has the name of a coordinate."""
    return hasattr(type(value), "coords") and hasattr(type(value), "variable")


def _column_names(value: Any) -> tuple[str, ...] | None:
    names: Any
    if isinstance(value, tuple):
        names = getattr(value, "_fields", ())
    elif hasattr(type(value), "column_names"):  # the columns of an Arrow table are its data
        names = value.column_names
    elif is_xarray(value):
        names = value[value.dims[-1]].values if value.dims else ()
    elif hasattr(type(value), "iloc") and getattr(value, "ndim", 2) == 1:  # a row of a frame
        names = value.index
    else:
        names = getattr(value, "columns", ())
    named = (
        isinstance(names, Collection)
        and len(names)
        and all(isinstance(name, str) for name in names)
    )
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


def _may_hold_names(rows: Any) -> bool:
    """False for a list of numbers or of plain rows, which spares a call for each."""
    for _ in range(4):  # a list may hold itself
        if not rows or np.isscalar(first := rows[0]):
            return False
        if not set(map(type, rows)) <= {*_PLAIN_SEQUENCES, np.ndarray}:
            return True
        if getattr(first, "ndim", 1) == 0 or len(first) == 0 or np.isscalar(first[0]):
            return False
        rows = [item for row in rows if type(row) is not np.ndarray for item in row]
    return False


def with_columns(value: Any, name: str, labels: Labels) -> Labels:
    """Checks the names of a table's columns against those known, or else adds them."""
    if type(value) in _PLAIN_SEQUENCES:  # rows, each of which may have names
        if _may_hold_names(value):
            # Named tuples of one class have the same names.
            rows = {type(row) if hasattr(type(row), "_fields") else id(row): row for row in value}
            for row in rows.values():
                labels = with_columns(row, name, labels)
        return labels
    columns = _column_names(value)
    if columns and labels.columns:
        _require_order(columns, labels.columns, name)
    return labels._replace(columns=columns) if columns and not labels.columns else labels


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
    if hasattr(type(value), "iloc"):  # pandas keeps it in the dtype, and may have a column "unit"
        value = getattr(value, "dtype", None)
    elif hasattr(type(value), "attrs"):
        text = value.attrs.get("units", value.attrs.get("unit"))
        return text if isinstance(text, str) else None
    for name in ("unit", "units"):
        if (unit := getattr(value, name, None)) is not None and not inspect.ismethod(unit):
            return str(unit)
    return None


def in_unit(
    quantity: Any, unit: str, name: str, is_length: bool, labels: Labels
) -> tuple[Any, Labels]:
    """A quantity's bare numbers, in the unit of the labels. If they have none, they take its."""
    usual = next((word for word, form in _SPELLINGS.items() if form.fullmatch(unit)), unit)
    if labels.unit is None:
        labels = labels._replace(unit=usual)
    elif labels.unit != usual:
        # The text of a unit such as "1.4771 pc" has lost the digits that a conversion needs.
        if "." in labels.unit or (is_length and _HAS_OFFSET.search(f"{unit} {labels.unit}")):
            raise TypeError(mismatch(name, unit, labels.unit))
        try:
            quantity = quantity.to(labels.unit)
        except Exception as error:  # each library has error classes of its own
            raise TypeError(mismatch(name, unit, labels.unit)) from error
    for attribute in ("magnitude", "value"):  # pint's, and that of astropy and unyt
        numbers = None if is_xarray(quantity) else getattr(quantity, attribute, None)
        if numbers is not None and not inspect.ismethod(numbers):
            return numbers, labels
    return quantity, labels


def mismatch(name: str, unit: object, wanted: str) -> str:
    return f"{name} has the unit '{unit}', which could not be converted to '{wanted}'"
