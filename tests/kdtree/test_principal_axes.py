"""principal_axes, against brute force and NumPy's eigh."""

import memory
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree

FIELDS = "counts", "centroids", "variances", "axes"
neighborhoods = st.sampled_from(
    [(1, None), (3, None), (20, None), (70, None), (600, None), (10, 0.1), (40, 0.02), (5, 0)]
) | st.tuples(st.none(), st.sampled_from([-1, 0, 0.03, 0.1, 0.4, np.inf]))


def neighbors_of(model, query, k, r):
    """Their coordinates, at the images that are nearest to the query."""
    points = model.data[model.within(query, np.inf if r is None else r)[1][:k]]
    if model.boxsize is None:
        return points
    gaps = points - query
    return points - np.sign(gaps) * model.boxsize * (model.boxsize - np.abs(gaps) < np.abs(gaps))


def check_row(found, row, points):
    count, centroid, variances, axes = (getattr(found, name)[row] for name in FIELDS)
    assert count == len(points)
    if count == 0:
        assert np.isnan([centroid, variances, *axes]).all()
        return
    offsets = points - points[0]
    covariance = np.cov(offsets.T, bias=True)
    slack = 1e-12 * covariance.trace()
    mean = points[0] + offsets.mean(axis=0)
    assert_allclose(centroid, mean, rtol=5e-16, atol=1e-12 * np.abs(offsets).max())
    assert_allclose(variances, np.linalg.eigvalsh(covariance)[::-1], rtol=0, atol=slack)
    assert (np.diff([*variances, 0]) <= 0).all()
    assert_allclose(axes @ axes.T, np.eye(len(axes)), rtol=0, atol=1e-14)
    assert_allclose(axes.T * variances @ axes, covariance, rtol=0, atol=slack)
    assert (axes.max(axis=1) == np.abs(axes).max(axis=1)).all()


def check(tree, model, queries, k, r, **options):
    found = tree.principal_axes(queries, k=k, r=r, **options)
    queries = model.data[model.ids] if queries is None else queries
    assert found.axes.shape == (len(queries), tree.m, tree.m)
    for row in range(0, len(queries), len(queries) // 25 + 1):
        check_row(found, row, neighbors_of(model, queries[row], k, r))
    return found


def check_same_bits(first, second):
    for name in FIELDS:
        assert getattr(first, name).tobytes() == getattr(second, name).tobytes(), name


@given(
    ref.shapes,
    ref.seeds,
    st.sampled_from([0, 1, 5, 70, 900, 3000]),
    st.sampled_from([2, 3]),
    ref.dtypes,
    ref.leaf_sizes,
    neighborhoods,
    st.sampled_from([None, 1, 300]),
    st.sampled_from([None, None, 1, "one axis"]),
    ref.worker_counts,
)
def test_against_eigh(shape, seed, n, m, dtype, leafsize, neighborhood, q, boxsize, workers):
    points = ref.make_points(shape, seed, n, m, dtype)
    boxsize = np.eye(m)[0] if boxsize == "one axis" else boxsize
    tree, model = KDTree(points, leafsize, boxsize=boxsize), ref.Model(points, boxsize)
    if seed % 2:
        for target in tree, model:
            target.insert(ref.make_points("uniform", seed + 1, 30, m, dtype))
            target.delete(np.arange(0, n, 3))
    queries = q and ref.make_points(shape, seed + 2, q, m, dtype)
    check(tree, model, queries, *neighborhood, workers=workers)


@pytest.mark.parametrize(("k", "r"), [(20, None), (None, 1.5), (None, 30), (8, 1.0)])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_slope_at_map_coordinates(rng, k, r, noise):
    plan = rng.integers(0, 40 * 64, (5000, 2)) / 64  # so that the slope below is exact
    points = np.c_[plan, plan @ [0.5, -0.25] + rng.normal(0, noise, 5000)]
    points += [5e5, 5.4e6, 300]
    found = check(KDTree(points), ref.Model(points), None, k, r)
    enough = found.variances[:, 1] > 1e-3
    normal = np.array([-0.5, 0.25, 1]) / np.sqrt(1.3125)
    assert enough.mean() > 0.95
    assert np.abs(found.normals[enough] - normal).max() < 1e-12 + 100 * noise
    assert found.variances[:, 2].max() < 1e-15 * found.variances.max() + 10 * noise**2


@pytest.mark.parametrize("neighborhood", [{"k": 9}, {"r": 50}])
@pytest.mark.parametrize(
    "direction", [(1, 0, 0), (0, 0, 1), (1, 2, -3), (1, 1, 1), (1, -1), (0, 1)]
)
def test_collinear_points(neighborhood, direction):
    points = 1e7 + np.outer(np.arange(400), direction)
    found = KDTree(points).principal_axes(**neighborhood)
    assert_allclose(np.abs(found.axes[:, 0] @ direction), np.linalg.norm(direction), rtol=1e-14)
    assert (found.variances[:, 1] <= 1e-15 * found.variances[:, 0]).all()
    check(KDTree(points), ref.Model(points), None, neighborhood.get("k"), neighborhood.get("r"))


@pytest.mark.parametrize("neighborhood", [{"k": 7}, {"k": 10**30}, {"r": 0}, {"r": np.inf}])
@pytest.mark.parametrize("copies", [1, 7, 1000])
def test_copies_of_a_point_have_no_variance(neighborhood, copies):
    point = [0.1, 5e6 + 0.3, -7.7]
    found = KDTree([point] * copies).principal_axes(**neighborhood)
    assert (found.counts == min(copies, neighborhood.get("k", copies))).all()
    assert (found.centroids == point).all()
    assert not found.variances.any()
    assert (found.axes == np.eye(3)).all()


def test_a_million_copies_within_the_radius_are_not_visited():
    tree = KDTree(np.repeat([[0.0, 0], [1, 0]], 500_000, axis=0))
    with ref.counted() as work:
        found = tree.principal_axes(r=1)
    assert work["measured"] <= 2 * tree.n
    assert (found.variances == [0.25, 0]).all()


@pytest.mark.parametrize("leafsize", [None, 10**6])
def test_queries_with_very_many_near_ties(rng, leafsize):
    angles = rng.uniform(0, 2 * np.pi, 50_000)
    points = np.c_[np.cos(angles), np.sin(angles)]
    queries = np.array([[0, 0], points[0], [0, 0], points[1], points[0]])
    check(KDTree(points, leafsize), ref.Model(points), queries, 5, None)


def test_a_small_variance_beside_a_huge_one(rng):
    points = rng.normal(size=(500, 3)) * [1e9, 1, 1e-3]
    line = np.c_[np.ones(500), points[:, 0] / 1e9]
    residuals = points[:, 1:] - line @ np.linalg.lstsq(line, points[:, 1:], rcond=None)[0]
    expected = np.linalg.eigvalsh(np.cov(residuals.T, bias=True))[::-1]
    found = KDTree(points).principal_axes(points[0], k=500)
    assert_allclose(found.variances[0, 1:], expected, rtol=1e-9)


@pytest.mark.parametrize("neighborhood", [{"k": 300}, {"r": 1e9}])
def test_a_query_far_from_its_neighbors(rng, neighborhood):
    points = 1e-3 * rng.random((300, 3))
    check_row(KDTree(points).principal_axes([1e8, 0, 0], **neighborhood), 0, points)


@pytest.mark.parametrize("power", [-400, 400])
def test_scaling_by_a_power_of_two_changes_no_digit(rng, power):
    points = rng.random((500, 3))
    plain, scaled = (KDTree(np.ldexp(points, p)).principal_axes(k=10) for p in (0, power))
    assert_array_equal(scaled.axes, plain.axes)
    assert_array_equal(scaled.variances, np.ldexp(plain.variances, 2 * power))


@pytest.mark.parametrize("shape", ["uniform", "lattice", "mostly one point"])
@pytest.mark.parametrize("boxsize", [None, 1])
@pytest.mark.parametrize("neighborhood", [{"k": 12}, {"k": 12, "r": 0.04}, {"r": 0.1}])
def test_bits_depend_on_neither_workers_nor_paths(shape, boxsize, neighborhood):
    points = ref.make_points(shape, 0, 12_000, 3)
    tree = KDTree(points, boxsize=boxsize)
    expected = tree.principal_axes(**neighborhood, workers=1)
    check_same_bits(tree.principal_axes(points, **neighborhood, workers=8), expected)
    for plan in {"packets": False}, {"order": False}:
        with ref.forced(**plan):
            check_same_bits(tree.principal_axes(points, **neighborhood), expected)
    if "k" in neighborhood:
        grown = KDTree(points[:100], leafsize=5, boxsize=boxsize)
        grown.insert(points[100:])
        check_same_bits(grown.principal_axes(**neighborhood), expected)


@pytest.mark.parametrize("neighborhood", [{"k": 2}, {"r": 2}])
def test_a_periodic_centroid_lies_near_the_query_as_given(neighborhood):
    tree = KDTree([[0.5, 4], [9, 4]], boxsize=10)
    found = tree.principal_axes([[0, 4], [9.5, 4], [-20, 14]], **neighborhood)
    assert found.centroids.tolist() == [[-0.25, 4], [9.75, 4], [-20.25, 14]]
    assert found.variances.tolist() == [[0.5625, 0]] * 3


def test_shapes_of_the_result(rng):
    tree = KDTree(rng.random((50, 3)))
    for x, rows in ([0, 0, 0], 1), (np.empty((0, 3)), 0), (rng.random((4, 5, 3)), 20):
        found = tree.principal_axes(x, k=4)
        shapes = [getattr(found, name).shape for name in (*FIELDS, "normals")]
        assert shapes == [(rows,), (rows, 3), (rows, 3), (rows, 3, 3), (rows, 3)]
    assert_array_equal(found.normals, found.axes[:, -1])
    assert found.counts.dtype == np.int64


@pytest.mark.resources
@pytest.mark.skipif(not memory.MEASURABLE, reason="reads /proc")
@pytest.mark.parametrize(
    ("n", "q", "neighborhood"),
    [
        (10**6, 20, {"r": np.inf}),
        (10**6, 20, {"k": 20}),
        (10**4, 10**4, {"r": 0.5}),
        (10**4, 10**4, {"k": 1000}),
    ],
)
def test_memory_follows_the_number_of_queries(rng, n, q, neighborhood):
    tree, queries = KDTree(rng.random((n, 3))), rng.random((q, 3))
    peak = memory.peak_bytes(lambda: tree.principal_axes(queries, **neighborhood, workers=2))
    assert peak < 200 * q + 10e6


@pytest.mark.resources
@pytest.mark.skipif(not memory.MEASURABLE, reason="reads /proc")
def test_near_ties_take_no_more_memory_than_in_a_query(rng):
    angles = rng.uniform(0, 2 * np.pi, 500_000)
    tree = KDTree(np.c_[np.cos(angles), np.sin(angles)])
    searching = memory.peak_bytes(lambda: tree.query([0, 0], 5))
    assert memory.peak_bytes(lambda: tree.principal_axes([0, 0], k=5)) < searching + 10e6


@pytest.mark.parametrize(
    ("points", "arguments", "error", "message"),
    [
        ([[0, 0]], {}, ValueError, "needs k, r or both"),
        ([[0, 0]], {"k": 0}, ValueError, "k must be at least 1"),
        ([[0, 0]], {"k": 1.5}, TypeError, "k must be an integer"),
        ([[0, 0]], {"r": np.nan}, ValueError, "r must not be NaN"),
        ([[0, 0]], {"r": [1, 2]}, TypeError, "r must be a single number"),
        ([[0, 0]], {"k": 1, "workers": 0}, ValueError, "workers"),
        ([[0, 0]], {"k": 1, "x": [0, 0, 0]}, ValueError, "vectors of length 2"),
        ([[0, 0]], {"r": 1, "x": [[0, 0], [0, np.inf]]}, ValueError, "finite.*row 1"),
        ([[0]], {"k": 1}, ValueError, "2 or 3 dimensions, not 1"),
        ([[0, 0, 0, 0]], {"r": 1}, ValueError, "2 or 3 dimensions, not 4"),
        ([[0, 0], [1e200, 0]], {"k": 2}, ValueError, "overflow"),
        ([[0, 0], [1e200, 0]], {"r": np.inf}, ValueError, "overflow"),
        ([[0, 0], [1e154, 0]] * 20, {"k": 40}, ValueError, "overflow"),
    ],
)
def test_bad_arguments(points, arguments, error, message):
    with pytest.raises(error, match=message):
        KDTree(points).principal_axes(**arguments)


@pytest.mark.parametrize(
    "points",
    [
        [[0, 0, 0], [9, 9, 9]],
        [[0.1, 0.2, 0.3]] * 7,
        [[0.1, 0.2]] * 300,
        np.outer(np.arange(9) / 90, [1, 2, 3]),
        5e6 + np.outer(np.arange(9) / 64, [1, -2, 0]),
    ],
)
def test_there_is_no_normal_without_a_plane(points):
    found = KDTree(points).principal_axes(r=1)
    assert np.isnan(found.normals).all()
    assert np.isfinite(found.axes).all()


@pytest.mark.parametrize("m", [2, 3])
def test_normals_are_nan_where_numpys_variances_show_no_plane(rng, m):
    points = rng.integers(0, 12 if m == 3 else 40, (600, m)) * np.float32(0.1)
    model, found = ref.Model(points), KDTree(points).principal_axes(r=0.11)
    around = [neighbors_of(model, point, None, 0.11) - point for point in model.data]
    variances = np.array([np.linalg.eigvalsh(np.cov(part.T, bias=True)) for part in around])
    flat = variances[:, 1] <= 1e-12 * variances[:, -1]
    assert 0.1 < flat.mean() < 0.9
    assert_array_equal(found.normals, np.where(flat[:, None], np.nan, found.axes[:, -1]))
