"""Stored trees hold unit vectors that NumPy made, so the engine must make the same bits."""

import numpy as np
from numpy.testing import assert_array_equal

from pkdtree import _metrics as metrics
from pkdtree._degrees import unit_vectors


def sin_cos_of_degrees(degrees):
    degrees = np.fmod(degrees, 360)
    quarters = np.rint(degrees / 90)
    rest = np.radians(degrees - 90 * quarters)
    sin, cos, turn = np.sin(rest), np.cos(rest), quarters.astype(np.int64) % 4
    return np.choose(turn, [sin, cos, -sin, -cos]), np.choose(turn, [cos, -sin, -cos, sin])


def assert_same_bits(found, sin_lat, cos_lat, sin_lon, cos_lon):
    expected = np.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], axis=-1)
    assert_array_equal(found.view(np.int64), expected.view(np.int64))


def test_degrees(rng):
    edges = np.meshgrid([*range(-90, 91, 15), -0.0, 90.000001], [*range(-720, 721, 45)])
    lat = np.append(rng.uniform(-90, 90, 50_000), edges[0])
    lon = np.append(rng.uniform(-720, 720, 50_000), edges[1])
    north, east = sin_cos_of_degrees(lat.clip(-90, 90)), sin_cos_of_degrees(lon)
    assert_same_bits(unit_vectors(lat, lon), *north, *east)


def test_radians(rng):
    places = rng.uniform([-6.28, -7], [6.28, 7], (50_000, 2))
    haversine = metrics.parse("haversine", None, None, "auto")
    for given in places, places.astype(np.float32), np.asfortranarray(places):
        lat, lon = given.astype(np.float64).T
        assert_same_bits(haversine.embed(given), np.sin(lat), np.cos(lat), np.sin(lon), np.cos(lon))
