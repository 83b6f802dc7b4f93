"""The globe."""

import copy
import pickle

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors

from pkdtree import GeoTree

EARTH = 6371008.8


def places(rng, n):
    """Anywhere, with many at the poles and on the date line."""
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.uniform(-180, 180, n)
    lat[::5] = np.sign(lat[::5]) * (90 - rng.random(len(lat[::5])))
    lon[1::5] = np.sign(lon[1::5]) * (180 - rng.random(len(lon[1::5])))
    return lat, lon


def test_the_globe_against_a_ball_tree(rng):
    points, queries = places(rng, 4000), places(rng, 500)
    tree = GeoTree(points[0][:1000], points[1][:1000])
    tree.insert(points[0][1000:], points[1][1000:])
    assert tree.delete(np.arange(3500, 4000)) == 500
    balls = neighbors.BallTree(np.radians(points).T[:3500], metric="haversine")
    arcs, expected = balls.query(np.radians(queries).T, 6)
    metres, ids = tree.query(*queries, k=6)
    assert_array_equal(ids, expected)
    assert_allclose(metres, arcs * EARTH, rtol=1e-9)
    hits = tree.query_radius(*queries, metres[:, -1], return_distance=True, sort=True)
    assert_array_equal((hits.indices, hits.distances), (ids.ravel(), metres.ravel()))
    assert (tree.query_radius(*queries, np.nextafter(metres[:, -1], 0)).counts == 5).all()


def test_equal_distances_on_the_globe_go_to_the_lowest_id():
    lat, lon = np.mgrid[-5:6, 0:20].reshape(2, -1)
    tree = GeoTree(lat, lon)
    everything = tree.query_radius(lat, lon, np.inf, sort=True).indices.reshape(220, 220)
    for k in (2, 6, 11):
        assert_array_equal(tree.query(lat, lon, k)[1], everything[:, :k])


def test_poles_and_the_date_line_are_single_places():
    tree = GeoTree([90, 90, 10, 10, 10], [0, 123, 180, -180, 540])
    assert_array_equal(tree.query(90, -45, k=2), ([0, 0], [0, 1]))
    assert_array_equal(tree.query(10, -180, k=3), ([0, 0, 0], [2, 3, 4]))


@pytest.mark.parametrize("antipode", [False, True])
def test_centimetres_near_and_far(antipode):
    offsets = np.array([3, 1, 4, 2, 5]) / 100
    tree = GeoTree(37 + np.degrees(offsets / EARTH), np.full(5, 15))
    query = (-37, -165) if antipode else (37, 15)
    expected = np.pi * EARTH - offsets if antipode else offsets
    metres, ids = tree.query(*query, k=2)
    assert_array_equal(ids, np.argsort(expected)[:2])
    assert_allclose(metres, np.sort(expected)[:2], rtol=0, atol=1e-7)
    assert sorted(tree.query_radius(*query, metres[1])[0]) == sorted(ids)
    assert tree.query_radius(*query, np.inf).counts == [5]


def test_the_globe_pads_copies_and_refuses():
    tree = GeoTree([0], [0])
    assert_array_equal(tree.query([0], [0], k=2), ([[0, np.inf]], [[0, 1]]))
    assert GeoTree([], []).query(0, 0) == (np.inf, 0)
    old = pickle.loads((ref.FIXTURES / "geotree-1.pickle").read_bytes())
    for twin in (copy.copy(tree), pickle.loads(pickle.dumps(tree)), old):
        assert twin.query(0, 90) == (pytest.approx(EARTH * np.pi / 2), 0)
        assert twin.delete(0) == len(tree) == 1
    with pytest.raises(ValueError, match=r"is 151\.2 in row 1; are lat and lon swapped"):
        tree.insert([2.4, 151.2], [48.9, -33.9])
    with pytest.raises(ValueError, match="lon must be finite"):
        tree.query(0, np.nan)


def test_a_latitude_rounded_past_the_pole_is_the_pole():
    tree = GeoTree([90.00000000000256, -90.00000000000256], [12, 0])
    assert (tree.query(90, 77), tree.query(-90.000001, 5)) == ((0, 0), (0, 1))
    with pytest.raises(ValueError, match="between -90 and 90"):
        tree.query(90.001, 0)


def test_moved_points_are_found_as_in_a_new_tree(rng):
    before, after, queries = places(rng, 900), places(rng, 900), places(rng, 50)
    tree = GeoTree(*before)
    tree.move(np.arange(900), *after)
    assert_array_equal(tree.query(*queries, 3), GeoTree(*after).query(*queries, 3))


def test_a_lone_answer_is_two_numpy_numbers():
    found = GeoTree([0, 1], [0, 1]).query(1, 1)
    assert [type(value) for value in found] == [np.float64, np.int64]
