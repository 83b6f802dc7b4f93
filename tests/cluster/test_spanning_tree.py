"""Spanning trees equal brute force edge for edge, and single linkage equals SciPy's."""

import numpy as np
import pytest
import reference as ref
import replay
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.sparse import coo_matrix, csgraph
from scipy.spatial import Delaunay
from sklearn.metrics import DistanceMetric, pairwise_distances

from pkdtree import KDTree
from pkdtree.cluster import linkage, spanning_tree


def least_tree(n, low, high, weights, lengths):
    """Gives SciPy each edge's rank in the total order, so that it meets no tie."""
    order = np.lexsort((high, low, lengths, weights))
    graph = coo_matrix((np.arange(1.0, len(order) + 1), (low[order], high[order])), (n, n))
    chosen = order[np.sort(csgraph.minimum_spanning_tree(graph).data).astype(int) - 1]
    return np.c_[low[chosen], high[chosen]], weights[chosen]


def brute_force(distances, min_samples):
    core = np.sort(distances)[:, min_samples - 1]
    low, high = np.triu_indices(len(core), 1)
    lengths = distances[low, high]
    weights = np.maximum(lengths, np.maximum(core[low], core[high]))
    return least_tree(len(core), low, high, weights, lengths)


def check(points, min_samples=1, p=2, boxsize=None, **options):
    expected = brute_force(ref.distances(points[:, None], points, p, boxsize), min_samples)
    edges, weights = spanning_tree(
        points, min_samples=min_samples, metric="minkowski", p=p, boxsize=boxsize, **options
    )
    assert (edges.dtype, weights.dtype) == (np.int64, np.float64)
    assert_array_equal(edges, expected[0])
    assert_array_equal(weights, expected[1])


def islands(rng, n, m):
    """Groups too far apart for any list of neighbours to join them, with ties and repeats."""
    return (
        rng.integers(0, 30, (9, m))[rng.integers(9, size=n)] * 8 + rng.integers(0, 7, (n, m))
    ) / 256


@pytest.mark.parametrize("shape", ref.SHAPES)
@pytest.mark.parametrize(("m", "min_samples"), [(1, 3), (2, 1), (2, 40), (3, 5), (5, 16)])
def test_hard_shapes(shape, m, min_samples):
    check(ref.make_points(shape, m, 400, m, np.float32 if m == 3 else np.float64), min_samples)


@pytest.mark.parametrize("boxsize", [None, [1, 0, 1]])
@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("min_samples", [1, 7, 90])
def test_norms_and_periodic_boxes(rng, min_samples, p, boxsize):
    check(islands(rng, 500, 3), min_samples, p, boxsize)


@pytest.mark.parametrize("min_samples", [1, 4, 100, 200])
def test_many_copies_of_a_few_points(rng, min_samples):
    few = rng.random((5, 2))[rng.integers(5, size=450)]
    check(rng.permutation(np.vstack([few, rng.random((100, 2))])), min_samples)


@pytest.mark.parametrize("n", [2, 3, 6, 17, 64, 65, 129])
def test_few_points(rng, n):
    for min_samples in (1, 2, n - 1, n):
        check(rng.random((n, 2)), min_samples)


@pytest.mark.parametrize("scale", [1e-170, 1e-158, 1e150])
def test_extreme_scales(rng, scale):
    check(islands(rng, 300, 2) * scale, 3)


@pytest.mark.parametrize(
    ("plan", "used", "unused"),
    [
        ({}, ["measured"], []),
        ({"walk_budget": np.inf}, ["walked"], ["scanned"]),
        ({"walk_budget": 2000}, ["walked", "scanned"], []),
        ({"walk_budget": 0, "matrix_filter": False}, ["scanned"], ["walked", "filtered"]),
        (
            {"walk_budget": 0, "matrix_filter": True, "divide_points": True},
            ["scanned", "filtered"],
            ["walked"],
        ),
    ],
    ids=str,
)
def test_every_path_in_many_dimensions(rng, plan, used, unused):
    # These coordinates are summed exactly, in any order.
    points = np.vstack([islands(rng, 500, 20), np.zeros((70, 20))])
    with ref.forced(**plan), replay.pretended_cpus(4), ref.counted() as work:
        check(points, 4, n_jobs=4)
    assert [name for name in used + unused if work[name]] == used


@pytest.mark.parametrize("metric", ["minkowski", "cosine", "haversine", "seuclidean"])
def test_other_metrics(rng, metric):
    points = rng.uniform(-1.5, 1.5, (6, 2))[rng.integers(6, size=400)] + rng.normal(
        0, 0.03, (400, 2)
    )
    options = {"minkowski": {"p": 3}, "seuclidean": {"V": np.array([1, 9.0])}}.get(metric, {})
    expected = brute_force(pairwise_distances(points, metric=metric, **options), 6)[1]
    if metric == "seuclidean":
        metric, options = DistanceMetric.get_metric(metric, **options), {}
    weights = spanning_tree(points, min_samples=6, metric=metric, **options)[1]
    assert_allclose(weights, expected, atol=1e-14)
    assert_array_equal(linkage(points, min_samples=6, metric=metric, **options)[:, 2], weights)


def test_a_large_tree_is_that_of_the_delaunay_graph(rng):
    n = 40_000
    points = rng.random((30, 2))[rng.integers(30, size=n)] + rng.normal(0, 0.01, (n, 2))
    starts, high = Delaunay(points).vertex_neighbor_vertices
    low = np.repeat(np.arange(n), np.diff(starts))
    low, high = low[low < high], high[low < high]
    lengths = ref.distances(points[low], points[high])
    for found, expected in zip(
        spanning_tree(points), least_tree(n, low, high, lengths, lengths), strict=True
    ):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("shape", ["uniform", "lattice"])
def test_the_result_does_not_depend_on_the_threads(rng, shape):
    points = rng.random((140_000, 2))
    points = points if shape == "uniform" else np.round(points * 400)
    with replay.pretended_cpus(8):
        one, many = (spanning_tree(points, min_samples=5, n_jobs=jobs) for jobs in (1, 8))
        merges = linkage(points, min_samples=5, n_jobs=8)
    assert_array_equal(one[0], many[0])
    assert_array_equal(merges, linkage(points, min_samples=5, n_jobs=1))
    core = KDTree(points).query(points, [5])[0][:, 0]
    lengths = ref.distances(*points[many[0].T])
    assert_array_equal(many[1], np.maximum(lengths, core[many[0]].max(axis=1)))
    assert_array_equal(np.lexsort((*many[0].T[::-1], lengths, many[1])), np.arange(len(lengths)))


CLIFFS = {
    "lattice": lambda rng: rng.permutation(np.indices((200, 200)).reshape(2, -1).T),
    "copies": lambda rng: rng.random((20, 2))[rng.integers(20, size=40_000)],
    "far groups": lambda rng: rng.random((40_000, 3)) + 50 * rng.integers(2, size=(40_000, 3)),
    "line": lambda rng: np.c_[np.arange(40_000), np.arange(40_000)],
}


@pytest.mark.parametrize("min_samples", [1, 25])
@pytest.mark.parametrize("name", CLIFFS)
def test_ties_and_gaps_are_no_cliff(rng, name, min_samples):
    points = CLIFFS[name](rng)
    with ref.counted() as work:
        spanning_tree(points, min_samples=min_samples, n_jobs=1)
    assert work["measured"] < 200 * len(points)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_linkage_equals_scipys(rng, metric):
    points = rng.normal(size=(1500, 3))
    assert_array_equal(linkage(points, metric=metric), hierarchy.linkage(points, "single", metric))


@pytest.mark.parametrize(("p", "metric"), [(1, "cityblock"), (np.inf, "chebyshev")])
def test_p_alone_chooses_the_norm(rng, p, metric):
    points = rng.normal(size=(300, 3))
    expected = hierarchy.linkage(points, "single", metric)
    assert_array_equal(linkage(points, p=p), expected)
    assert_array_equal(spanning_tree(points, p=p)[1], expected[:, 2])


def test_linkage_with_ties_has_scipys_heights(rng):
    points = islands(rng, 600, 2)
    found = linkage(points)
    assert hierarchy.is_valid_linkage(found)
    assert_array_equal(hierarchy.cophenet(found), hierarchy.cophenet(hierarchy.linkage(points)))


def test_one_point_has_no_edges():
    edges, weights = spanning_tree([[1, 2]])
    assert (edges.shape, weights.shape) == ((0, 2), (0,))
    with pytest.raises(ValueError, match="at least two points"):
        linkage([[1, 2]])


@pytest.mark.parametrize("function", [spanning_tree, linkage])
@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.empty((0, 2)), {}, "at least one point"),
        ([1, 2, 3], {}, r"X must be of shape \(n, m\)"),
        ([[0], [np.nan]], {}, "X must be finite.*row 1"),
        ([[0], [1e200]], {}, "overflow"),
        ([[0], [1]], {"min_samples": 0}, "min_samples must be at least 1"),
        ([[0], [1]], {"min_samples": 3}, r"min_samples \(3\) must be at most"),
        ([[0], [1]], {"metric": "canberra"}, "'canberra' not valid: the engine"),
        ([[0], [1]], {"metric": "seuclidean"}, r"get_metric\('seuclidean', V=V\)"),
        ([[0], [1]], {"metric": "mahalanobis"}, r"get_metric\('mahalanobis', V=V\)"),
        ([[0], [1]], {"metric": "minkowski", "p": 0.5}, "p-norms"),
        ([[0], [1]], {"n_jobs": 0}, "n_jobs"),
        ([[0], [3]], {"boxsize": 2}, "periodic box"),
        ([[0], [1]], {"boxsize": 2, "metric": "cosine"}, "boxsize"),
    ],
)
def test_bad_input(function, points, options, message):
    with pytest.raises(ValueError, match=message):
        function(points, **options)
