"""Weights apply to differences, so distances, radii, ties and labels are those of cdist."""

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


@pytest.mark.parametrize(("name", "params"), [METRICS[1], METRICS[3]])
def test_weights_on_the_pim_backend(rng, name, params):
    params = {key: value[:2] if key != "p" else value for key, value in params.items()}
    model, x = DBSCAN(0.04, metric=name, metric_params=params), rng.random((600, 2))
    expected = model.fit_predict(x)
    assert expected.max() > 1
    assert_array_equal(model.set_params(backend=pim.Machine(8)).fit_predict(x), expected)


def test_mahalanobis_rounds_in_proportion_to_the_spread_of_the_points(rng):
    inverse = np.linalg.inv(np.cov(rng.normal(size=(3, 10))))
    x = GRID + 1.7e15
    expected = cdist(x, x, "mahalanobis", VI=inverse)
    found = BallTree(x, metric="mahalanobis", VI=inverse).query(x, 10)[0]
    assert_allclose(found, np.sort(expected)[:, :10], rtol=0, atol=1e-15 * expected.max())
