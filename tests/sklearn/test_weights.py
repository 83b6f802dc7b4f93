"""Under weights and matrices, distances, radii, ties and labels are those of cdist."""

import platform
import sys

import numpy as np
import pytest
import reference as ref
import sklearn.cluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from pkdtree import pim
from pkdtree.cluster import DBSCAN, HDBSCAN
from pkdtree.sklearn import BallTree, NearestNeighbors

W = np.array([0.1, 3.0, 0.7])
METRICS = [
    ("minkowski", {"p": 1, "w": W}),
    ("minkowski", {"p": 2, "w": W}),
    ("minkowski", {"p": 2, "w": np.array([1e-9, 0, 7e5])}),
    ("seuclidean", {"V": W}),
    ("mahalanobis", {"VI": np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.7]])}),
    ("mahalanobis", {"VI": np.array([[1, 1.9, 0], [0.0999, 1, 0], [0, 0, 1e-6]])}),
]
GRID = np.indices((9, 8, 7)).reshape(3, -1).T.astype(float)


def test_a_row_of_equal_steps_is_one_cluster():
    model = DBSCAN(0.1, min_samples=3, metric="minkowski", p=1, metric_params={"w": [0.1]})
    assert model.fit_predict(np.arange(10)[:, None]).tolist() == [0] * 10


def test_a_small_gap_between_large_values():
    tree = BallTree([[1.7e15]], metric="minkowski", p=2, w=[2])
    assert tree.query([[1.7e15 + 3]])[0] == np.sqrt(18)


@pytest.mark.parametrize("offset", [0, 1.7e15])
@pytest.mark.parametrize(("name", "params"), METRICS)
def test_distances_ties_and_radii_on_a_grid(name, params, offset):
    x = GRID + offset
    expected = cdist(x, x, name, **params)
    index = NearestNeighbors(metric=name, p=None, metric_params=params).fit(x)
    assert index.accelerated_
    distances, ids = index.kneighbors(x, 30)
    assert_array_equal(distances, np.sort(expected)[:, :30])
    assert_array_equal(ids, np.argsort(expected, kind="stable")[:, :30])
    for r in np.unique(expected)[1:12]:
        counts = [len(row) for row in index.radius_neighbors(x, r, return_distance=False)]
        assert_array_equal(counts, (expected <= r).sum(axis=1))


@pytest.mark.parametrize(("name", "params"), METRICS)
def test_labels_and_hierarchies_on_a_grid_with_holes(rng, name, params):
    x = GRID[rng.random(len(GRID)) < 0.4]
    expected = cdist(x, x, name, **params)
    for eps in np.unique(expected)[1:8]:
        ours = DBSCAN(eps, min_samples=4, metric=name, metric_params=params).fit(x)
        theirs = sklearn.cluster.DBSCAN(eps, min_samples=4, metric="precomputed").fit(expected)
        assert_array_equal(ours.labels_, theirs.labels_)
    heights = [
        HDBSCAN(4, metric=name, metric_params=params).fit(x)._single_linkage_tree_["value"],
        sklearn.cluster.HDBSCAN(4, metric="precomputed", copy=True)
        .fit(expected)
        ._single_linkage_tree_["value"],
    ]
    assert_array_equal(*heights)


@pytest.mark.parametrize("m", [1, 4, 5, 9, 40, 131])
@pytest.mark.parametrize("p", [1, 2, 3, None])
def test_distances_in_any_dimension(rng, m, p):
    x, w = 1e12 + rng.integers(3, size=(500, m)), 10 ** rng.uniform(-2, 2, m)
    options = {"metric": "minkowski", "p": p, "w": w} if p else {"metric": "seuclidean", "V": w}
    found = BallTree(x, **options).query(x[:100], 5)[0]
    expected = np.sort(cdist(x[:100], x, **options))[:, :5]
    if p == 3 and sys.platform != "linux":  # SciPy's wheel may have a pow of its own
        assert_allclose(found, expected, rtol=1e-15)
    else:
        ref.check_scipys_bits(found, expected)


@pytest.mark.parametrize(
    ("name", "params"),
    [("minkowski", {"w": W[:2]}), ("seuclidean", {"V": W[:2]}), ("mahalanobis", {"V": np.eye(2)})],
)
def test_the_pim_backend_refuses_what_it_would_round(rng, name, params):
    model = DBSCAN(0.04, metric=name, metric_params=params, backend=pim.Machine(8))
    with pytest.raises(NotImplementedError, match="unweighted Euclidean"):
        model.fit(rng.random((60, 2)))


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "minkowski", "w": [1e20, 1]},
        {"metric": "seuclidean", "V": [1e-20, 1]},
        {"metric": "mahalanobis", "VI": np.diag([1e30, 1])},
    ],
)
def test_a_weight_that_overflows_a_coordinate_is_named(options):
    with pytest.raises(ValueError, match="overflow"):
        BallTree([[1e300, 0], [1e300, 1]], **options)
    with pytest.raises(ValueError, match="overflow"):
        BallTree([[0, 0]], **options).query([[1e300, 0]])


def test_mahalanobis_keeps_a_line_in_one_cluster():
    model = DBSCAN(
        1, min_samples=2, metric="mahalanobis", metric_params={"VI": [[1, 0.5], [0.5, 1]]}
    )
    assert model.fit_predict([[0, y] for y in range(10)]).tolist() == [0] * 10


@pytest.mark.parametrize("m", [1, 2, 3, 5, 20])
@pytest.mark.parametrize("condition", [1, 1e4, 1e10])
@pytest.mark.parametrize("far", [0, 1e9, 1e30])
def test_mahalanobis_under_any_matrix(rng, m, condition, far):
    turn = np.linalg.qr(rng.normal(size=(m, m)))[0] * 10 ** rng.uniform(-2, 2, (m, 1))
    inverse = turn * np.geomspace(1, condition, m) @ turn.T
    x = rng.integers(6, size=(700, m)) / 10
    x[::9, 0] += far
    tree, expected = (
        BallTree(x, metric="mahalanobis", VI=inverse),
        cdist(x, x, "mahalanobis", VI=inverse),
    )
    assert tree.accelerated_
    distances, ids = tree.query(x, 9)
    if platform.machine() != "x86_64":  # SciPy's compiler chooses how to round its sums
        return assert_allclose(distances, np.sort(expected)[:, :9], rtol=1e-15 * condition * m)
    assert_array_equal(distances, np.sort(expected)[:, :9])
    assert_array_equal(ids, np.argsort(expected, kind="stable")[:, :9])
    radii = distances[:, -1]
    assert_array_equal(tree.query_radius(x, radii, count_only=True), (radii >= expected.T).sum(0))
    radii = np.quantile(expected, [0.01, 0.3, 0.9], method="lower")
    assert tree.two_point_correlation(x, radii).tolist() == [(expected <= r).sum() for r in radii]
    return None


def test_mahalanobis_prunes_beside_fill_values(rng):
    x = rng.normal(size=(50_000, 2)) @ [[1, 1], [0, 1e-3]]
    inverse = np.linalg.inv(np.cov(x.T))
    x[1::10] = 1e30 * (1 + x[1::10])
    with ref.counted() as work:
        BallTree(x, metric="mahalanobis", VI=inverse).query(x[::100], 5)
    assert work["measured"] < 500 * 1000


def test_mahalanobis_prunes_in_a_group_far_from_the_origin(rng):
    points, VI = rng.normal(size=(8000, 3)), np.eye(3) / 2 + 0.5
    points[4000:] += 1e12
    index = NearestNeighbors(metric="mahalanobis", metric_params={"VI": VI}).fit(points)
    with ref.counted() as work:
        found = index.kneighbors(points[::10])[0]
    assert work["measured"] < 800 * 600
    expected = np.sort(cdist(points[::10], points, "mahalanobis", VI=VI))[:, :5]
    assert_allclose(found, expected, rtol=1e-14)


def test_a_matrix_that_is_singular_but_for_rounding_goes_to_scikit_learn():
    assert not BallTree(
        GRID[:, :2], metric="mahalanobis", VI=np.array([[1, 1], [1, 1 + 1e-15]])
    ).accelerated_
