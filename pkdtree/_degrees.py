"""Reads latitudes and longitudes, which may carry units, and turns them into unit vectors."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as checks
from ._engine import core
from ._float_mode import DefaultFloatMode
from ._types import Floats

_POLE_ROUNDING = 1e-5  # degrees: a step of float32 there, or about a metre
# These need no conversion, so they may be mere labels, as in a netCDF file.
_DEGREES = re.compile(r"deg(rees?)?(_?(north|east|N|E))?", re.IGNORECASE)
_BARE = {float, int, np.float64, np.float32, np.int64}


def _unit(value: Any) -> Any:
    """By astropy's name for it, or that of pint, unyt and xarray. pandas keeps it in the dtype."""
    for holder in (value, getattr(value, "dtype", None)):
        for name in ("unit", "units"):
            if (unit := getattr(holder, name, None)) is not None:
                return unit
    return None


def _without_units(value: Any, convert: Callable[[Any, Any], Any]) -> Any:
    """Puts convert(quantity, unit) in place of each quantity, since NumPy would drop the unit."""
    if type(value) is np.ndarray:
        return _without_units(value.tolist(), convert) if value.dtype == object else value
    if isinstance(value, list | tuple):
        bare = _BARE.issuperset(map(type, value))
        return value if bare else [_without_units(item, convert) for item in value]
    if hasattr(type(value), "variable") and _unit(value.data) is not None:
        value = value.data  # an xarray around a quantity
    unit = None if type(value) in _BARE else _unit(value)
    return value if unit is None else convert(value, unit)


def plain_length(value: Any, name: str) -> Any:
    """Refuses a length with a unit: the sphere's radius has none to convert it to."""

    def refuse(quantity: Any, unit: Any) -> None:
        raise TypeError(
            f"{name} has the unit '{unit}', but GeoTree takes lengths as plain numbers, all in the "
            "unit of its radius (metres by default)"
        )

    return _without_units(value, refuse)


def _degrees(value: Any, name: str) -> Floats:
    def convert(quantity: Any, unit: Any) -> Any:
        if _DEGREES.fullmatch(str(unit)):
            return getattr(quantity, "magnitude", quantity)
        try:
            converted = quantity.to("degree")
            return converted.magnitude if hasattr(converted, "magnitude") else converted.value
        except Exception as error:  # each library has error classes of its own
            raise TypeError(
                f"{name} has the unit '{unit}', which could not be converted to degrees"
            ) from error

    array = checks.finite(checks.real_array(_without_units(value, convert), name), name)
    return np.asarray(array, np.float64)


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> Floats:
    """The places in the shape that they came in, with a last axis of length 3."""
    with DefaultFloatMode():
        north, east = _degrees(lat, "lat"), _degrees(lon, "lon")
        if north.shape != east.shape and north.ndim and east.ndim:
            raise ValueError(f"lat has shape {north.shape} but lon has shape {east.shape}")
        if (beyond := np.abs(north).ravel() > 90 + _POLE_ROUNDING).any():
            row = int(beyond.argmax())
            raise ValueError(
                f"lat must be between -90 and 90 degrees, but is {north.flat[row]} in row {row}; "
                "are lat and lon swapped?"
            )
    places = np.ascontiguousarray(np.stack(np.broadcast_arrays(north, east), axis=-1))
    return core.unit_vectors(places, degrees=True, workers=1)
