"""Every job gives the answer of one tree in memory. These run on this process's threads."""

import astropy.units as u
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from distributed_checks import check_same, friends_in_memory, same, same_axes, same_hits
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = pytest.mark.resources


@pytest.mark.parametrize("boxsize", [None, "periodic"])
@pytest.mark.parametrize("shape", list(ref.SHAPES))
def test_every_job_on_every_shape(small_tiles, shape, boxsize):
    seed = list(ref.SHAPES).index(shape) + bool(boxsize)
    m, dtype = 2 + seed % 2, [np.float64, np.float32][seed % 3 == 0]
    points, boxsize = ref.make_points(shape, seed, 1300, m, dtype), boxsize and [1, 0, 1][:m]
    queries = np.vstack([ref.make_points("lattice", 1, 40, m) * 3 - 1, points[:20]])
    tree = pkdtree.dask.KDTree(da.from_array(points, (500, 2)), boxsize=boxsize, partitions=5)
    single, lazy = pkdtree.KDTree(points, boxsize=boxsize), da.from_array(queries, 25)
    assert max(tile.size for tile in tree._layout.tiles) <= 1600 // (m + 1)
    check_same(tree, single, queries)
    same(tree.query(lazy, 2, p=np.inf), single.query(queries, 2, p=np.inf))
    assert_array_equal(tree.count_radius(lazy, 0.3, p=3), single.count_radius(queries, 0.3, p=3))
    same_axes(tree.principal_axes(k=6), single.principal_axes(k=6))
    same_axes(tree.principal_axes(lazy, k=9, r=0.1), single.principal_axes(queries, k=9, r=0.1))
    same_axes(tree.principal_axes(queries, r=0.3), single.principal_axes(queries, r=0.3), False)
    for r in 0.02, 0.1:
        assert_array_equal(tree.friends_of_friends(r), friends_in_memory(single, r))


@pytest.mark.parametrize("m", [1, 3, 9])
def test_searches_that_span_every_tile(rng, m):
    points = rng.integers(0, 6, (120, m)) / 6
    tree, single = pkdtree.dask.KDTree(points, partitions=12), pkdtree.KDTree(points)
    for k in 60, 150:
        same(tree.query_self(k), single.query_self(k))
        same(tree.query(points[:9] + 50, k), single.query(points[:9] + 50, k))
    for r in 0, 1, np.inf:
        assert_array_equal(tree.count_radius(points, r), single.count_radius(points, r))
        assert_array_equal(tree.friends_of_friends(r), friends_in_memory(single, r))
    if m == 3:
        same_axes(tree.principal_axes(k=500), single.principal_axes(k=500))
        same_axes(tree.principal_axes(k=11, r=0.5), single.principal_axes(k=11, r=0.5))


@pytest.mark.parametrize("scale", [1e-170, 1e140])
def test_coordinates_whose_squares_are_out_of_range(rng, scale):
    points = rng.random((300, 2)) * scale
    tree, single = pkdtree.dask.KDTree(points, partitions=5), pkdtree.KDTree(points)
    same(tree.query_self(4), single.query_self(4))
    assert_array_equal(tree.friends_of_friends(scale / 20), friends_in_memory(single, scale / 20))


def test_a_geotree_across_the_poles_and_the_date_line(small_tiles, rng):
    lat, lon = rng.integers(-18, 19, 1200) * 5.0, rng.integers(-36, 37, 1200) * 5.0
    tree = pkdtree.dask.GeoTree(da.from_array(lat, 500), da.from_array(lon, 300), radius=2)
    single = pkdtree.GeoTree(lat, lon, radius=2)
    assert_array_equal(tree.insert(90, [0, 7]), single.insert(90, [0, 7]))
    assert tree.delete([3, 4]) == single.delete([3, 4])
    places = -lat[:50], lon[:50] + 180
    for k in 1, 1201:
        same(tree.query(*map(da.from_array, places), k), single.query(*places, k))
    same(
        tree.query_self(3, distance_upper_bound=0.2), single.query_self(3, distance_upper_bound=0.2)
    )
    # Many points are exactly this far apart, and others a rounding error farther.
    for r in (*np.quantile(single.query_self(2)[0], [0.4, 0.7], method="lower"), 7):
        assert_array_equal(tree.friends_of_friends(r), friends_in_memory(single, r))
        assert_array_equal(tree.count_radius(*places, r), single.count_radius(*places, r))
        same_hits(
            *(t.query_radius(*places, r, return_distance=True, sort=True) for t in (tree, single))
        )


def test_a_tree_without_points_and_calls_without_queries():
    for points in np.empty((0, 2)), np.eye(2):
        tree, single = pkdtree.dask.KDTree(da.from_array(points)), pkdtree.KDTree(points)
        for queries in np.empty((0, 2)), np.ones((3, 2)):
            check_same(tree, single, queries)
            same(tree.query(da.from_array(queries)), single.query(queries))
            same_axes(tree.principal_axes(queries, k=2), single.principal_axes(queries, k=2))
        assert_array_equal(tree.friends_of_friends(9), np.zeros(len(points)))


def test_results_keep_the_shape_and_chunks_of_their_input(rng):
    points, grid = rng.random((900, 2)), rng.random((6, 8, 2))
    tree = pkdtree.dask.KDTree(da.from_array(points, ((100, 500, 300), 2)), partitions=3)
    single, lazy = pkdtree.KDTree(points), da.from_array(grid, (4, 3, 1))
    assert tree.query(lazy, 5)[1].chunks == ((4, 2), (3, 3, 2), (5,))
    same(tree.query(lazy, 5), single.query(grid, 5))
    for r in grid[..., 0], lazy[..., 0], grid[0, :, 0]:
        assert_array_equal(tree.count_radius(lazy, r), single.count_radius(grid, np.asarray(r)))
    assert_array_equal(tree.count_box([0, 0], lazy[0]), single.count_box([0, 0], grid[0]))
    assert tree.query([0.5, 0.5]) == single.query([0.5, 0.5])
    assert type(tree.count_radius([0, 0], 1)) is type(tree.count_box(lazy[0, 0], [1, 1])) is int
    tree.delete(np.arange(50, 650))
    tree.insert(da.from_array(points[:30], 20))
    assert tree.query_self(2)[0].chunks == ((50, 250, 20, 10), (2,))


def test_calls_on_the_tree_itself_run_no_task(rng):
    tree = pkdtree.dask.KDTree(rng.random((100, 2)), partitions=3)
    with dask.config.set(scheduler=lambda *arguments, **options: pytest.fail("it computed")):
        found = tree.query_self()[0], tree.principal_axes(k=3).normals, tree.friends_of_friends(0.1)
    assert all(isinstance(array, da.Array) for array in found)


def test_frames_series_xarray_and_unknown_chunks(rng):
    frame = pd.DataFrame(rng.random((900, 2)), columns=["x", "y"])
    single, lazy = pkdtree.KDTree(frame), dd.from_pandas(frame, 3)
    single.insert(frame)
    array = da.from_array(frame.values, 400)
    labelled = xr.DataArray(array, {"axis": ["x", "y"]}, ("row", "axis"))
    for form in frame, lazy, labelled, array[array[:, 0] >= 0]:
        tree = pkdtree.dask.KDTree(form, partitions=3)
        assert_array_equal(tree.insert(form), np.arange(900, 1800))
        same(tree.query(form, 3), single.query(frame, 3))
        assert_array_equal(tree.count_box(form, form), [2] * 900)
        assert_array_equal(tree.count_radius(form, frame.x), single.count_radius(frame, frame.x))
    for form in frame, lazy, labelled:
        tree = pkdtree.dask.KDTree(form)
        for swapped in frame[["y", "x"]], lazy[["y", "x"]], labelled[:, ::-1]:
            for call in tree.query, tree.insert:
                with pytest.raises(ValueError, match="put them in that order"):
                    call(swapped)
    globe = pkdtree.dask.GeoTree(lazy.x, lazy.y, partitions=2)
    same(
        globe.query(lazy.x, frame.y, 2),
        pkdtree.GeoTree(frame.x, frame.y).query(frame.x, frame.y, 2),
    )


def test_times_units_and_large_whole_numbers_in_dask_blocks():
    days = da.from_array(np.array([[0], [4]], "M8[D]"), 1)
    assert pkdtree.dask.KDTree(days).query(np.array([84], "M8[h]")) == (0.5, 1)
    tree = pkdtree.dask.KDTree(da.from_array([[0], [4]] * u.km, 1, asarray=False))
    assert tree.count_radius([3000] * u.m, 1000 * u.m) == 1
    stamps = pd.DataFrame({"t": 17 * 10**17 + 100 * np.arange(50), "x": 0.5})
    with pytest.raises(ValueError, match="float64 would round"):
        pkdtree.dask.KDTree(dd.from_pandas(stamps, 2))


def test_bad_input_names_its_first_row_and_changes_nothing(small_tiles, rng):
    points = rng.random((1000, 2))
    tree, bad = pkdtree.dask.KDTree(points, boxsize=1), points.copy()
    bad[[777, 999], 1] = np.nan
    for call in tree.insert, tree.query, pkdtree.dask.KDTree:
        for form in bad, da.from_array(bad, 30):
            with pytest.raises(ValueError, match=r"must be finite.*row 777"):
                call(form)
        with pytest.raises(ValueError, match=r"masked entries.*row 777"):
            call(da.ma.masked_invalid(da.from_array(bad, 30)))
    with pytest.raises(ValueError, match=r"hi must not be NaN.*row 777"):
        tree.count_box(points, da.from_array(bad, 30))
    with pytest.raises(ValueError, match="Row 777 of points is not in"):
        tree.insert(da.from_array(np.nan_to_num(bad, nan=1), 30))
    with pytest.raises(ValueError, match=r"lat must be between.*row 777"):
        pkdtree.dask.GeoTree(da.from_array(np.nan_to_num(bad[:, 1], nan=91), 30), 0)
    with pytest.raises(ValueError, match="vectors of length 2"):
        tree.query(da.ones((5, 3)))
    with pytest.raises(IndexError, match="out of range"):
        tree.delete([0, 1000])
    with pytest.raises(MemoryError):
        tree.query(points, 10**12)
    check_same(tree, pkdtree.KDTree(points, boxsize=1), points[:5])
    tree.close()
    with pytest.raises(RuntimeError, match="closed"):
        tree.query(points)


def test_hits_that_cannot_fit_are_refused_before_they_are_found():
    tree = pkdtree.dask.KDTree(np.zeros((400_000, 1)))
    with pytest.raises(MemoryError):
        tree.query_radius(np.zeros((400_000, 1)), 1)


@pytest.mark.parametrize("left", [1, 2, 3])
def test_a_tile_of_about_k_copies_beside_full_ones(small_tiles, left):
    tree, single = pkdtree.dask.KDTree(np.zeros((800, 3))), pkdtree.KDTree(np.zeros((800, 3)))
    for each in tree, single:
        each.delete(np.arange(left, 400))
    same(tree.query_self(2), single.query_self(2))
    same(tree.query([0, 0, 0], [1, 10**10]), single.query([0, 0, 0], [1, 10**10]))


def test_lazy_arguments_of_every_kind_together(rng):
    points = rng.random((60, 2))
    array, frame = da.from_array(points, (20, 2)), dd.from_pandas(pd.DataFrame(points), 3)
    tree, single = pkdtree.dask.KDTree(array), pkdtree.KDTree(points)
    labelled, other = xr.DataArray(array), frame.repartition(divisions=[0, 10, 50, 59])
    for x in array, frame, labelled, frame.mean(), labelled[0], array[0]:
        radii = [frame[0].std(), labelled.std(), array.std()]
        radii += [other[0], points[:, 0], xr.DataArray(points[:, 0])] if x.ndim == 2 else []
        for r in radii:
            found = tree.count_radius(x, r)
            expected = single.count_radius(*dask.compute(x), *dask.compute(r))
            assert isinstance(found, da.Array if x.ndim == 2 else int)
            assert_array_equal(found, expected)
    assert_array_equal(tree.count_box(frame, other + 0.1), single.count_box(points, points + 0.1))
    assert tree.count_box(frame.min(), frame.max()) == 60
    with pytest.raises(ValueError, match="lat lies along"):
        pkdtree.dask.GeoTree(
            xr.DataArray(array[:, 0], dims="y"), xr.DataArray(array[:, 1], dims="x")
        )
    with pytest.raises(ValueError, match="lat and lon swapped"):
        pkdtree.dask.GeoTree(labelled[:, 0].assign_attrs(units="degrees_east"), 0)
