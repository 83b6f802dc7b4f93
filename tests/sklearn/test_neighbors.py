"""NearestNeighbors and KDTree, against scikit-learn's."""

import pickle

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.metrics import DistanceMetric
from sklearn.utils.estimator_checks import check_estimator

import pkdtree.sklearn

BOTH = pkdtree.sklearn, neighbors
NORMS = [{}, {"metric": "manhattan"}, {"metric": "chebyshev"}, {"p": 3}]
METRICS = [
    *NORMS,
    {"metric_params": {"w": [2, 0.5]}},
    {"metric": "haversine"},
    {"metric": "cosine"},
]


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(found, tuple) or found.dtype == object:
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif hasattr(found, "toarray"):
        assert_array_equal(found.indptr, expected.indptr)
        assert_same(found.toarray(), expected.toarray())
    else:
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_check_estimator():
    results = check_estimator(pkdtree.sklearn.NearestNeighbors(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize("options", METRICS, ids=str)
def test_nearest_neighbors(rng, options):
    points, others = rng.uniform(-1.5, 1.5, (2, 300, 2))
    ours, theirs = (m.NearestNeighbors(radius=0.2, **options).fit(points) for m in BOTH)
    ours = pickle.loads(pickle.dumps(ours))
    assert ours.effective_metric_ == theirs.effective_metric_
    assert ours.effective_metric_params_ == theirs.effective_metric_params_
    for x in (None, others, others[:1].tolist()):
        for method, arguments in [
            ("kneighbors", {}),
            ("kneighbors", {"n_neighbors": 1, "return_distance": False}),
            ("radius_neighbors", {"sort_results": True}),
            ("kneighbors_graph", {"mode": "distance"}),
            ("radius_neighbors_graph", {"radius": 0.4}),
            ("radius_neighbors_graph", {"mode": "distance", "sort_results": True}),
        ]:
            assert_same(*(getattr(each, method)(x, **arguments) for each in (ours, theirs)))


@pytest.mark.parametrize("radius", [0.5, 1.5])
def test_under_cosine_a_row_of_zeros_is_at_distance_1(rng, radius):
    points, others = rng.normal(size=(2, 20, 3))
    points[[0, 7]] = others[3] = 0
    ours, theirs = (m.NearestNeighbors(metric="cosine").fit(points) for m in BOTH)
    for x in (None, others):
        assert_same(*(each.kneighbors(x, 19)[0] for each in (ours, theirs)))
        assert_same(
            *(each.radius_neighbors_graph(x, radius, "distance") for each in (ours, theirs))
        )
    assert not (ours.kneighbors()[1] == np.arange(20)[:, None]).any()


@pytest.mark.parametrize("options", NORMS, ids=str)
def test_kdtree(rng, options):
    points, others, radii = *rng.random((2, 400, 3)), 0.3 * rng.random(400)
    ours, theirs = (m.KDTree(points, **options) for m in BOTH)
    ours = pickle.loads(pickle.dumps(ours))
    for method, arguments in [
        ("query", {}),
        ("query", {"k": 7, "return_distance": False}),
        ("query_radius", {"r": radii, "return_distance": True, "sort_results": True}),
        ("query_radius", {"r": 0.2, "count_only": True}),
        ("two_point_correlation", {"r": [0, 0.1, 0.5]}),
    ]:
        assert_same(*(getattr(each, method)(others, **arguments) for each in (ours, theirs)))


KERNELS = {
    "gaussian": lambda x: np.exp(-(x**2) / 2),
    "exponential": lambda x: np.exp(-x),
    "tophat": lambda x: x < 1,
    "epanechnikov": lambda x: np.maximum(0, 1 - x**2),
    "linear": lambda x: np.maximum(0, 1 - x),
    "cosine": lambda x: np.cos(np.pi / 2 * x) * (x < 1),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("shape", "p"), [("uniform", 2), ("mostly one point", 1)])
@pytest.mark.parametrize("weighted", [False, True])
def test_kernel_density(rng, kernel, shape, p, weighted):
    points, queries = ref.make_points(shape, 0, 3000, 3), 1.2 * rng.random((30, 3))
    weights = rng.integers(0, 3, 3000) if weighted else None
    tree = pkdtree.sklearn.KDTree(points, sample_weight=weights, p=p)
    gaps = np.linalg.norm(queries[:, None] - points, p, axis=2)
    for h in (0.03, 0.4):
        peak = neighbors.KDTree(points[:1]).kernel_density(points[:1], h, kernel)
        expected = peak * (KERNELS[kernel](gaps / h) * (weights if weighted else 1)).sum(axis=1)
        for atol, rtol in [(0, 0), (0, 1e-3), (5, 0)]:
            found = tree.kernel_density(queries, h, kernel, atol, rtol)
            assert_allclose(found, expected, rtol + 1e-11, atol + 1e-300)


def test_a_log_density_does_not_underflow():
    found = pkdtree.sklearn.KDTree([[0], [1]]).kernel_density([[1001]], 1, return_log=True)
    assert_allclose(found, -(1000**2) / 2 - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda m, x: m.NearestNeighbors().kneighbors(x),
        lambda m, x: m.NearestNeighbors(n_neighbors=0).fit(x),
        lambda m, x: m.NearestNeighbors().fit(x).kneighbors(n_neighbors=3),
        lambda m, x: m.NearestNeighbors().fit(x).kneighbors(x, 1.5),
        lambda m, x: m.NearestNeighbors().fit(x).kneighbors(x * np.nan, 1),
        lambda m, x: m.NearestNeighbors().fit(x).kneighbors(x[:, :2], 1),
        lambda m, x: m.NearestNeighbors().fit(x).kneighbors_graph(x, 1, "weights"),
        lambda m, x: m.NearestNeighbors().fit(x).radius_neighbors(x, 1, False, True),
        lambda m, x: m.KDTree(x, 0),
        lambda m, x: m.KDTree(x).query(x, 4),
        lambda m, x: m.KDTree(x).query(x[0]),
        lambda m, x: m.KDTree(x).query_radius(x, [1, 2]),
        lambda m, x: m.KDTree(x).query_radius(x, 1, True, True),
        lambda m, x: m.KDTree(x).kernel_density(x, 1, "box"),
    ],
)
def test_errors_are_scikit_learns(call):
    errors = []
    for module in BOTH:
        with pytest.raises((ValueError, TypeError)) as caught:
            call(module, np.eye(3))
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


@pytest.mark.parametrize(
    "options",
    [
        {"metric": "hamming"},
        {"metric": "precomputed"},
        {"metric": "cosine", "algorithm": "kd_tree"},
    ],
)
def test_other_metrics_are_refused_by_name(options):
    with pytest.raises(ValueError, match=f"Metric '{options['metric']}' not valid"):
        pkdtree.sklearn.NearestNeighbors(**options).fit(np.eye(3))


@pytest.mark.parametrize(
    "make",
    [
        lambda library, X: library.KDTree(X, p=1),
        lambda library, X: library.KDTree(X, metric=DistanceMetric.get_metric("chebyshev")),
        lambda library, X: library.KDTree(X, metric=DistanceMetric.get_metric("p", p=3, w=[9, 1])),
        lambda library, X: neighbors.KDTree(X, p=3),
        lambda library, X: neighbors.BallTree(X, metric="haversine"),
        lambda library, X: library.NearestNeighbors(p=1).fit(X),
        lambda library, X: library.NearestNeighbors(p=1, algorithm="brute").fit(X),
    ],
)
def test_an_index_brings_its_metric_to_a_fit(rng, make):
    X, queries = rng.random((200, 2)), rng.random((20, 2))
    ours, theirs = (each.NearestNeighbors().fit(make(each, X)).kneighbors(queries) for each in BOTH)
    assert_array_equal(ours[1], theirs[1])
    assert_allclose(ours[0], theirs[0])


@pytest.mark.parametrize("library", BOTH)
def test_an_estimator_that_keeps_no_plain_points_is_refused(library):
    fitted = library.NearestNeighbors(metric="cosine").fit(np.eye(3))
    with pytest.raises(TypeError, match="does not give the points"):
        pkdtree.sklearn.NearestNeighbors().fit(fitted)


def test_a_new_metric_waits_for_the_next_fit(rng):
    X, queries = rng.random((200, 2)), rng.random((20, 2))
    fitted = [each.NearestNeighbors().fit(X).set_params(p=1) for each in BOTH]
    assert_array_equal(*(each.kneighbors(queries)[1] for each in fitted))
    assert_array_equal(*(each.fit(X).kneighbors(queries)[1] for each in fitted))


@pytest.mark.parametrize("library", BOTH)
def test_queries_that_can_find_nothing(library):
    X = np.eye(40, 3)
    assert [
        len(row) for row in library.NearestNeighbors().fit(X).radius_neighbors(X[:2], np.nan)[1]
    ] == [0, 0]
    assert pkdtree.sklearn.KDTree(X).query(X, 0)[1].shape == (40, 0)
