"""The globe."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.metrics import pairwise

from pkdtree import GeoTree, KDTree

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
    meters, ids = tree.query(*queries, k=6)
    assert_array_equal(ids, expected)
    assert_allclose(meters, arcs * EARTH, rtol=1e-9)
    hits = tree.query_radius(*queries, meters[:, -1], return_distance=True, sort=True)
    assert_array_equal((hits.indices, hits.distances), (ids.ravel(), meters.ravel()))
    assert (tree.query_radius(*queries, np.nextafter(meters[:, -1], 0)).counts == 5).all()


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
def test_centimeters_near_and_far(antipode):
    offsets = np.array([3, 1, 4, 2, 5]) / 100
    tree = GeoTree(37 + np.degrees(offsets / EARTH), np.full(5, 15))
    query = (-37, -165) if antipode else (37, 15)
    expected = np.pi * EARTH - offsets if antipode else offsets
    meters, ids = tree.query(*query, k=2)
    assert_array_equal(ids, np.argsort(expected)[:2])
    assert_allclose(meters, np.sort(expected)[:2], rtol=0, atol=1e-7)
    assert sorted(tree.query_radius(*query, meters[1])[0]) == sorted(ids)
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


def arcs_between(first, second):
    return EARTH * pairwise.haversine_distances(np.radians(first).T, np.radians(second).T)


def test_ranks_bounds_masks_and_caps(rng):
    points, queries = places(rng, 1500), places(rng, 300)
    tree, mask, table = GeoTree(*points), rng.random(1500) < 0.3, arcs_between(queries, points)
    table[:, ~mask] = np.inf
    order = np.argsort(table)[:, :4]
    nearest = np.take_along_axis(table, order, axis=1)
    meters, ids = tree.query(*queries, [1, 4], distance_upper_bound=9e5, mask=mask)
    assert_array_equal(ids, np.where(nearest < 9e5, order, 1500)[:, [0, 3]])
    assert_allclose(meters, np.where(nearest < 9e5, nearest, np.inf)[:, [0, 3]], rtol=1e-9)
    hits = tree.query_radius(*queries, 9e5, sort=True, max_neighbors=4, mask=mask)
    assert_array_equal(hits.indices, order[nearest <= 9e5])
    edge, found = tree.query(10, 20)
    assert tree.query(10, 20, distance_upper_bound=edge) == (np.inf, 1500)
    assert tree.query(10, 20, distance_upper_bound=np.nextafter(edge, np.inf)) == (edge, found)


@pytest.mark.parametrize("n", [6, 1200])
def test_neighbors_and_pairs_of_the_trees_own_points(rng, n, workers):
    points = places(rng, n)
    tree, table = GeoTree(*points), arcs_between(points, points)
    tree.delete([0, 3])
    live = np.setdiff1d(np.arange(n), [0, 3])
    assert_array_equal(tree.ids, live)
    table[[0, 3]] = table[:, [0, 3]] = table[range(n), range(n)] = np.inf
    meters, ids = tree.query_self(3, workers=workers)
    assert_array_equal(ids, np.argsort(table[live])[:, :3])
    assert_allclose(meters, np.sort(table[live])[:, :3], rtol=1e-9)
    for r in (4e5, 1.9e7):
        pairs = tree.query_pairs(r, output_type="ndarray", workers=workers)
        assert_array_equal(pairs, np.argwhere(np.triu(table <= r)))
    pair, edge = tuple(sorted((live[0], ids[0, 0]))), meters[0, 0]
    assert tree.query_pairs(edge) - tree.query_pairs(np.nextafter(edge, 0)) == {pair}


def test_too_many_pairs_on_the_globe_are_refused(rng):
    with pytest.raises(MemoryError, match="needs"):
        GeoTree(*rng.random((2, 300_000))).query_pairs(1e6)


@pytest.mark.parametrize("mmap", [False, True])
def test_a_saved_globe_answers_and_changes_as_before(rng, tmp_path, mmap):
    tree, queries = GeoTree(*places(rng, 700), radius=3389.5), places(rng, 40)
    tree.delete(np.arange(50))
    tree.save(tmp_path / "mars")
    twin = GeoTree.load(tmp_path / "mars", mmap=mmap)
    assert_array_equal(twin.query(*queries, 3), tree.query(*queries, 3))
    assert twin.insert(1, 2) == [700]
    assert pickle.loads(pickle.dumps(twin)).query(1, 2) == (0, 700)
    # The equator at every tenth degree, on a sphere where a degree is 1 long; 0 is deleted.
    old = GeoTree.load(ref.FIXTURES / "geotree-1.pkd", mmap=mmap)
    assert (len(old), old.n, old.query(0, 1)) == (35, 36, (pytest.approx(9), 1))


def test_files_of_another_kind_or_with_damage_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"geotree-1\.pkd.*is a GeoTree, not a KDTree"):
        KDTree.load(ref.FIXTURES / "geotree-1.pkd")
    with pytest.raises(ValueError, match="is a KDTree, not a GeoTree"):
        GeoTree.load(ref.FIXTURES / "kdtree-1-float64.pkd")
    image, path = (ref.FIXTURES / "geotree-1.pkd").read_bytes(), tmp_path / "damaged"
    for at in range(0, len(image), 8):
        for damaged in (image[:at], image[:at] + bytes([image[at] ^ 4]) + image[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="cannot load"):
                GeoTree.load(path)
    flat = KDTree([[0, 0]])._core
    flat.sphere = 1.0
    with path.open("wb") as file:
        flat.stream_image(file.write, 1, sphere=True)
    with pytest.raises(ValueError, match="not those of a sphere"):
        GeoTree.load(path)


class Quantity:
    """Like those of astropy, pint and unyt, it drops its unit when NumPy reads it."""

    def __init__(self, numbers, unit, names):
        self.numbers, self.names = np.asarray(numbers), names
        vars(self).update(zip(names, (self.numbers, unit), strict=True))

    def __array__(self, dtype=None, copy=None):
        return self.numbers

    def to(self, unit):
        factor = {("rad", "degree"): 180 / np.pi}[getattr(self, self.names[1]), unit]
        return Quantity(self.numbers * factor, unit, self.names)


@pytest.mark.parametrize("names", [("value", "unit"), ("magnitude", "units"), ("value", "units")])
def test_angles_with_units_are_converted_and_lengths_refused(names):
    lat, lon = Quantity([0, 1], "rad", names), [Quantity(x, "rad", names) for x in (0, 0.5)]
    tree, far = GeoTree(lat, lon), Quantity(5, "km", names)
    assert tree.query(np.degrees(1), np.degrees(0.5)) == (pytest.approx(0, abs=1e-6), 1)
    assert tree.query(Quantity(1, "degrees_north", names), 0) == tree.query(1, 0)
    with pytest.raises(TypeError, match="lon has the unit 'km', which could not be converted"):
        tree.insert(0, far)
    for call in (
        lambda: GeoTree([0], [0], radius=far),
        lambda: tree.query(0, 0, distance_upper_bound=far),
        lambda: tree.query_self(distance_upper_bound=far),
        lambda: tree.query_radius(0, 0, [far]),
        lambda: tree.query_pairs(far),
    ):
        with pytest.raises(
            TypeError, match="has the unit 'km', but GeoTree takes lengths as plain"
        ):
            call()


@pytest.mark.parametrize(
    "names",
    [
        ("Latitude", "lng"),
        ("pickup_lat", "pickup_lon"),
        ("pickupLat", "pickupLon"),
        ("decimalLatitude", "lons"),
        ("XLAT", "XLONG"),
        ("GPSLat", "GPSLon"),
        ("LATs", "LONGITUDEdeg"),
        ("long_haul_lat", "long_haul_lon"),
    ],
)
def test_columns_that_have_each_others_names_are_refused(names):
    lat, lon = pd.Series([51.5, 48.9], name=names[0]), pd.Series([-0.1, 2.4], name=names[1])
    tree = GeoTree(lat, lon)
    for call in GeoTree, tree.query, tree.insert:
        with pytest.raises(ValueError, match=f"named '{lon.name}' and lon '{lat.name}'"):
            call(lon, lat)
    for first, second in (
        ("lon_lat_1", "lon_lat_0"),
        ("lon_1", "lat_lon_2"),
        ("along", "flat"),
        ("lat_at_max_longitude", "lon_at_max_latitude"),
    ):
        assert len(GeoTree(lat.rename(first), lon.rename(second))) == 2
    assert_array_equal(tree.query(lon * 0 + 49, lon)[1], [1, 1])
