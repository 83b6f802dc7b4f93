"""Radii and rows of zeros, under the cosine and the haversine distance."""

import numpy as np
import pytest
import sklearn.cluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import cophenet, is_valid_linkage
from scipy.cluster.hierarchy import linkage as scipys_linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import pairwise_distances

from pkdtree import pim
from pkdtree.cluster import DBSCAN, HDBSCAN, linkage, spanning_tree
from pkdtree.sklearn import NearestNeighbors

METRICS = pytest.mark.parametrize(
    ("metric", "m"), [("haversine", 2), ("cosine", 2), ("cosine", 3), ("cosine", 30)]
)


def test_a_radius_one_step_below_the_distance_finds_nothing():
    index = NearestNeighbors(n_neighbors=1, metric="cosine").fit([[1, 2]])
    distance = index.kneighbors([[3, 1]])[0].item()
    assert index.radius_neighbors([[3, 1]], distance)[1][0].tolist() == [0]
    assert index.radius_neighbors([[3, 1]], np.nextafter(distance, 0))[1][0].tolist() == []


@METRICS
def test_a_point_is_within_a_radius_exactly_when_its_reported_distance_is(rng, metric, m):
    points = np.vstack([rng.uniform(-1.5, 1.5, (60, m)), np.eye(m), -np.eye(m)])
    index = NearestNeighbors(metric=metric).fit(points)
    for query in points[55:65, None]:
        distances = index.kneighbors(query, len(points))[0][0]
        for r in [*distances, *np.nextafter(distances, 0), 2, np.pi, np.inf]:
            found = index.radius_neighbors(query, r, return_distance=False)[0]
            assert len(found) == (distances <= r).sum()


@METRICS
def test_dbscan_links_a_pair_exactly_when_its_reported_distance_is_within_eps(rng, metric, m):
    backends = [None, pim.Machine(2)] if (metric, m) == ("cosine", 2) else [None]
    for pair in rng.uniform(-1.5, 1.5, (60, 2, m)):
        distance = NearestNeighbors(n_neighbors=1, metric=metric).fit(pair).kneighbors()[0][0, 0]
        for backend in backends:
            for eps, label in (distance, 0), (np.nextafter(distance, 0), -1):
                model = DBSCAN(eps, min_samples=2, metric=metric, backend=backend)
                assert model.fit_predict(pair).tolist() == [label] * 2


def with_zeros(rng, directions, zeros):
    points = np.repeat(directions, 12, axis=0) + rng.normal(0, 0.02, (12 * len(directions), 3))
    return np.insert(points, zeros, 0, axis=0)


SHAPES = pytest.mark.parametrize(
    "directions",
    [[[1, 0, 0], [1, 1, 0]], [[1, 0, 0], [-1, 0, 0]], [[1, 0, 0], [-1, 1, 0], [-1, -1, 0]]],
)
ZEROS = pytest.mark.parametrize("zeros", [[5], [0, 0, 0], [3, 14, 24], [24] * 80])


@SHAPES
@ZEROS
def test_rows_of_zeros_are_noise_in_hdbscan(rng, directions, zeros):
    points = with_zeros(rng, directions, zeros)
    blank = ~points.any(axis=1)
    ours = HDBSCAN(7, 3, metric="cosine").fit(points)
    assert_array_equal(ours.labels_[blank], -1)
    assert_array_equal(ours.labels_[~blank], np.repeat(np.arange(len(directions)), 12))
    assert_array_equal(HDBSCAN(3, metric="cosine").fit_predict(points)[blank], -1)
    assert_array_equal(ours.dbscan_clustering(0.99, 2)[blank], -1)
    theirs = sklearn.cluster.HDBSCAN(7, 3, metric="cosine", copy=True).fit(points)
    heights = (model._single_linkage_tree_["value"] for model in (ours, theirs))
    assert_allclose(*heights, atol=1e-14)


@SHAPES
@ZEROS
def test_rows_of_zeros_are_1_from_every_row_in_spanning_trees(rng, directions, zeros):
    points = with_zeros(rng, directions, zeros)
    distances = pairwise_distances(points, metric="cosine")
    expected = scipys_linkage(squareform(distances, checks=False))
    edges, weights = spanning_tree(points, metric="cosine")
    assert_allclose(weights, expected[:, 2], atol=1e-14)
    assert_allclose(weights, distances[tuple(edges.T)], atol=1e-14)
    ours = linkage(points, metric="cosine")
    assert is_valid_linkage(ours)
    assert_allclose(cophenet(ours), cophenet(expected), atol=1e-14)


@pytest.mark.parametrize("own", [False, True])
def test_rows_at_cosine_distance_1_are_in_order_of_id(rng, own):
    points = np.zeros((40, 6))
    points[np.arange(40), rng.integers(6, size=40)] = rng.integers(0, 4, 40)
    queries = None if own else points
    table = pairwise_distances(points, points.copy(), metric="cosine").round()
    if own:
        np.fill_diagonal(table, np.inf)
    expected = np.argsort(table, axis=1, kind="stable")[:, : 40 - own]
    index = NearestNeighbors(metric="cosine").fit(points)
    assert_array_equal(index.kneighbors(queries, 20)[1], expected[:, :20])
    distances, ids = index.radius_neighbors(queries, 1, sort_results=True)
    assert_array_equal(np.stack(ids), expected)
    assert_array_equal(np.stack(distances), np.take_along_axis(table, expected, axis=1))


def test_nothing_but_zeros():
    assert HDBSCAN(3, metric="cosine").fit_predict(np.zeros((9, 2))).tolist() == [-1] * 9
    assert spanning_tree(np.zeros((9, 2)), metric="cosine")[1].tolist() == [1] * 8


@pytest.mark.parametrize("single", [False, True])
def test_rows_of_zeros_are_noise_whatever_is_selected(rng, single):
    opposed = [[0, 0]] * 3 + [[1, 0]] * 3 + [[-1, 0]] * 3
    found = HDBSCAN(3, 7, metric="cosine").fit_predict(opposed)
    assert found.tolist() == [-1] * 3 + [0] * 3 + [1] * 3
    for points in opposed, np.zeros((9, 2)), *rng.integers(-1, 2, (40, 14, 2)):
        blank = ~np.any(points, axis=1)
        for min_samples in 2, 7, 9:
            options = {"allow_single_cluster": single, "store_centers": "both"}
            model = HDBSCAN(3, min_samples, metric="cosine", **options).fit(points)
            assert_array_equal(model.labels_[blank], -1)
            assert_array_equal(model.probabilities_[model.labels_ < 0], 0)
            in_order = list(dict.fromkeys(model.labels_[model.labels_ >= 0]))
            assert in_order == list(range(len(model.centroids_)))
