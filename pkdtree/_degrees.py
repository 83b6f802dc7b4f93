"""Reads latitudes and longitudes, which may carry units, and turns them into unit vectors."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _input as inputs
from ._engine import core
from ._types import Coordinates, Floats

_POLE_ROUNDING = 1e-5  # degrees: a step of float32 there, or about a metre
_MOST_LONGITUDE = 720  # a greater one is a code for a missing value, such as -999
_IN_DEGREES = tuple(inputs.Labels(unit="degree"))
# What shows that an argument holds the other coordinate: astropy's class, or a netCDF unit's end.
_SIGNS_OF_A_SWAP = {"lat": ("Longitude", "_?(east|e)"), "lon": ("Latitude", "_?(north|n)")}
_CAMEL_WORD = re.compile("[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_WORD_FOR = {
    "lat": re.compile(".*latitude.*|x?lats?"),  # WRF's files have XLAT and XLONG
    "lon": re.compile(".*longitude.*|x?(lon|long|lng)s?"),
}


def plain_length(value: Any, name: str) -> Any:
    reason = "GeoTree takes lengths as plain numbers, all in the unit of its radius"
    return inputs.unitless(value, name, f"{reason} (metres by default)")


def _degrees(value: Any, name: str, most: float, advice: str) -> Coordinates:
    other, ending = _SIGNS_OF_A_SWAP[name]
    unit = (inputs.unit_of(value) or "").lower()
    if type(value).__name__ == other or re.fullmatch(f"deg(rees?)?{ending}", unit):
        raise ValueError(f"{name} is labelled as a {other.lower()}; are lat and lon swapped?")
    if type(value) is np.ndarray and value.dtype == np.float32:  # widening would double its memory
        array = inputs.real_array(value, name, keep_float32=True)
    else:
        array = inputs.read(value, name, "lengths", _IN_DEGREES)[0]
    if array.size and not -most <= float(array.min()) <= float(array.max()) <= most:
        row = int((np.abs(array, dtype=float) <= most).argmin())
        inputs.finite(array, name)
        raise ValueError(
            f"{name} must be between -{most:.0f} and {most:.0f} degrees, but is {array.flat[row]} "
            f"in row {row}; {advice}"
        )
    return array


def _words(name: str) -> set[str]:
    """Each run of letters, and its parts in camel case."""
    return {word.lower() for word in re.findall("[A-Za-z]+", name) + _CAMEL_WORD.findall(name)}


def _coordinates_among(words: set[str]) -> set[str]:
    return {name for name, form in _WORD_FOR.items() if any(map(form.fullmatch, words))}


@functools.lru_cache
def _have_each_others_names(lat: str, lon: str) -> bool:
    """A word that both names have, as "long" in "long_haul_lat", says nothing."""
    first, second = _words(lat), _words(lon)
    named = _coordinates_among(first - second), _coordinates_among(second - first)
    return named == ({"lon"}, {"lat"})


def places(lat: ArrayLike, lon: ArrayLike) -> tuple[Coordinates, Coordinates]:
    """Valid degrees, in arrays of one shape unless one of them is a single number."""
    first, second = str(getattr(lat, "name", "")), str(getattr(lon, "name", ""))
    if _have_each_others_names(first, second):
        raise ValueError(f"lat is named {first!r} and lon {second!r}; are lat and lon swapped?")
    north = _degrees(lat, "lat", 90 + _POLE_ROUNDING, "are lat and lon swapped?")
    east = _degrees(lon, "lon", _MOST_LONGITUDE, "does it stand for a missing value?")
    if north.ndim and east.ndim:
        along = getattr(lat, "dims", None), getattr(lon, "dims", None)
        if all(isinstance(dims, tuple) for dims in along) and along[0] != along[1]:
            raise ValueError(
                f"lat lies along {along[0]} but lon along {along[1]}: for a grid, pass "
                "*xarray.broadcast(lat, lon)"
            )
        if north.shape != east.shape:
            raise ValueError(f"lat has shape {north.shape} but lon has shape {east.shape}")
    return north, east


def unit_vectors(lat: ArrayLike, lon: ArrayLike, workers: int | None = 1) -> Floats:
    """The places in the shape that they came in, with a last axis of length 3."""
    return core.degrees_to_vectors(*places(lat, lon), workers)


def sphere_radius(value: Any) -> float:
    radius = inputs.number(plain_length(value, "radius"), "radius")
    if not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, not {value}")
    return radius
