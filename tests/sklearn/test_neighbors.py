"""NearestNeighbors and the two trees, against scikit-learn's."""

import math
import pickle

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import neighbors
from sklearn.metrics import DistanceMetric
from sklearn.utils.estimator_checks import check_estimator

import pkdtree.sklearn

BOTH = pkdtree.sklearn, neighbors
NORMS = [{}, {"metric": "manhattan"}, {"metric": "chebyshev"}, {"p": 3}]
BALL = {"algorithm": "ball_tree"}  # scikit-learn's radius search takes no metric object otherwise
METRICS = [
    *NORMS,
    {"metric_params": {"w": [2, 0.5]}},
    {"metric": "haversine"},
    {"metric": "cosine"},
    {"metric": "seuclidean", "metric_params": {"V": np.array([2, 0.5])}},
    {"metric": "mahalanobis", "metric_params": {"V": np.array([[2, 0.5], [0.5, 1]])}},
    {"metric": "mahalanobis", "metric_params": {"VI": np.array([[2, 0.9], [0.1, 1]])}},
    {"metric": DistanceMetric.get_metric("minkowski", p=3, w=[2, 0.5]), **BALL},
    {"metric": DistanceMetric.get_metric("seuclidean", V=[2, 0.5]), **BALL},
    {"metric": DistanceMetric.get_metric("mahalanobis", V=np.array([[2, 0.5], [0.5, 1]])), **BALL},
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


@pytest.mark.parametrize("options", METRICS)
def test_nearest_neighbors(rng, options):
    points, others = rng.uniform(-1.5, 1.5, (2, 300, 2))
    ours, theirs = (m.NearestNeighbors(radius=0.2, **options).fit(points) for m in BOTH)
    assert ours.effective_metric_ == theirs.effective_metric_
    assert ours.effective_metric_params_ == theirs.effective_metric_params_
    ours = pickle.loads(pickle.dumps(ours))
    assert ours.accelerated_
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


@pytest.mark.parametrize("m", [2, 7, 300])
def test_under_cosine_rows_with_no_common_axis_are_at_exactly_1(rng, m):
    points = np.where(rng.random((200, m)) < 1.5 / m, rng.uniform(0.1, 9, (200, m)), 0)
    apart = points @ points.T == 0
    index = pkdtree.sklearn.NearestNeighbors(metric="cosine").fit(points)
    distances, ids = index.kneighbors(points, 200)
    assert_array_equal(distances == 1, np.take_along_axis(apart, ids, 1))
    assert_array_equal(np.lexsort((ids, distances)), np.tile(np.arange(200), (200, 1)))
    others = ids[ids != np.arange(200)[:, None]].reshape(200, 199)
    for k in (1, 9, 150):
        assert_array_equal(index.kneighbors(points, k)[1], ids[:, :k])
        assert_array_equal(index.kneighbors(None, k)[1], others[:, :k])
    assert_array_equal(np.stack(index.radius_neighbors(points, 1, sort_results=True)[1]), ids)
    assert_array_equal(index.radius_neighbors_graph(points, np.nextafter(1, 0)).toarray(), ~apart)


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
def test_whitening_keeps_small_gaps_far_from_the_origin(rng, metric):
    points, spread = 1e9 + rng.random((300, 2)), np.array([[3, 1], [1, 7.0]])
    options = {"metric": metric, "V": spread if metric == "mahalanobis" else spread[1]}
    ours, theirs = (m.BallTree(points, **options) for m in BOTH)
    assert_same(ours.query(points, 4), theirs.query(points, 4))
    assert ours.query(points[77:78])[0] == 0


@pytest.mark.parametrize(
    ("name", "options", "accelerated"),
    [
        *(("KDTree", options, True) for options in NORMS),
        ("BallTree", {"p": 3, "w": [1, 2, 3]}, True),
        ("BallTree", {"metric": "haversine"}, True),
        ("BallTree", {"metric": "seuclidean", "V": [1, 2, 3]}, True),
        ("BallTree", {"metric": "mahalanobis", "V": np.eye(3) + 1}, True),
        ("BallTree", {"metric": "mahalanobis", "VI": np.diag([1.0, 1, 0])}, False),
        ("BallTree", {"metric": "canberra"}, False),
        ("BallTree", {"metric": math.dist}, False),
        ("KDTree", {"sample_weight": -np.ones(400)}, False),
    ],
)
def test_trees(rng, name, options, accelerated):
    m = 2 if options.get("metric") == "haversine" else 3
    points, others, radii = *rng.random((2, 400, m)), 0.3 * rng.random(400)
    ours, theirs = (getattr(module, name)(points, **options) for module in BOTH)
    ours = pickle.loads(pickle.dumps(ours))
    assert isinstance(ours, type(theirs))
    assert ours.accelerated_ is accelerated
    assert_array_equal(ours.get_arrays()[1], theirs.get_arrays()[1])
    for method, arguments in [
        ("query", {}),
        ("query", {"k": 7, "return_distance": False}),
        ("query_radius", {"r": radii, "return_distance": True, "sort_results": True}),
        ("query_radius", {"r": 0.2, "count_only": True}),
        ("two_point_correlation", {"r": [0, 0.1, 0.5]}),
    ]:
        assert_same(*(getattr(each, method)(others, **arguments) for each in (ours, theirs)))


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
        lambda m, x: m.NearestNeighbors(metric="cosine", algorithm="kd_tree").fit(x),
        lambda m, x: m.BallTree(x, metric="haversine"),
        lambda m, x: m.NearestNeighbors(metric="haversine").fit(x).kneighbors(x, 1),
        lambda m, x: m.BallTree(x, metric="mahalanobis"),
        lambda m, x: m.BallTree(x, metric="cosine"),
        lambda m, x: m.KDTree(x, metric="haversine"),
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


@pytest.mark.filterwarnings("ignore:Mind that for 0 < p < 1")
@pytest.mark.parametrize(
    ("options", "container"),
    [
        ({"metric": "canberra"}, np.array),
        ({"metric": "precomputed"}, np.array),
        ({"metric": math.dist}, np.array),
        ({"p": 0.5}, np.array),
        ({}, sparse.csr_array),
    ],
)
def test_what_the_engine_cannot_search_goes_to_scikit_learn(rng, options, container):
    points = rng.random((30, 30))
    ours = pkdtree.sklearn.NearestNeighbors().fit(points)
    ours.set_params(**options).fit(container(points))
    theirs = neighbors.NearestNeighbors(**options).fit(container(points))
    assert ours.accelerated_ is False
    assert_same(ours.kneighbors(), theirs.kneighbors())
    assert_same(ours.radius_neighbors_graph(None, 2), theirs.radius_neighbors_graph(None, 2))
    assert ours.set_params(metric="euclidean").fit(points).accelerated_ is True


def test_sparse_queries_of_dense_points(rng):
    points, queries = rng.random((50, 20)), sparse.csr_array(rng.random((9, 20)))
    assert_same(*(m.NearestNeighbors().fit(points).kneighbors(queries) for m in BOTH))
    with pytest.raises(ValueError, match="takes no sparse X"):
        pkdtree.sklearn.NearestNeighbors(algorithm="kd_tree").fit(points).kneighbors(queries)


def test_a_polars_column_of_arrays(rng):
    points = rng.random((50, 3))
    column = ref.polars().Series("xyz", points)
    ours, theirs = (m.NearestNeighbors().fit(column) for m in BOTH)
    for queries in (column, points):
        assert_same(ours.kneighbors(queries), theirs.kneighbors(queries))
    with pytest.raises(ValueError, match=r"X has 2 features, but .* expecting 3"):
        ours.kneighbors(points[:, :2])


@pytest.mark.parametrize("metric", ["p", "infinity"])
def test_only_the_trees_take_these_names_for_a_norm(rng, metric):
    points = rng.random((50, 3))
    for each in BOTH:
        with pytest.raises(ValueError, match=f"Metric '{metric}' not valid"):
            each.NearestNeighbors(metric=metric, algorithm="brute").fit(points)
    ours = pkdtree.sklearn.NearestNeighbors(metric=metric).fit(points)
    assert_same(
        ours.kneighbors(), neighbors.NearestNeighbors(metric=metric).fit(points).kneighbors()
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda library, X: library.KDTree(X, p=1),
        lambda library, X: library.KDTree(X, metric=DistanceMetric.get_metric("chebyshev")),
        lambda library, X: library.KDTree(X, metric=DistanceMetric.get_metric("p", p=3, w=[9, 1])),
        lambda library, X: neighbors.KDTree(X, p=3),
        lambda library, X: neighbors.BallTree(X, metric="haversine"),
        lambda library, X: neighbors.BallTree(X, metric="canberra"),
        lambda library, X: library.BallTree(X, metric="canberra"),
        lambda library, X: library.BallTree(X, metric="haversine"),
        lambda library, X: neighbors.NearestNeighbors(p=1).fit(X),
        lambda library, X: library.NearestNeighbors(metric="cosine").fit(X),
        lambda library, X: library.NearestNeighbors(p=1).fit(X),
        lambda library, X: library.NearestNeighbors(p=1, algorithm="brute").fit(X),
    ],
)
def test_an_index_brings_its_metric_to_a_fit(rng, make):
    X, queries = rng.random((200, 2)), rng.random((20, 2))
    ours, theirs = (each.NearestNeighbors().fit(make(each, X)).kneighbors(queries) for each in BOTH)
    assert_array_equal(ours[1], theirs[1])
    assert_allclose(ours[0], theirs[0])


def test_scikit_learns_estimators_can_be_fitted_on_ours(rng):
    X = rng.random((200, 2))
    expected = neighbors.NearestNeighbors(p=1).fit(X).kneighbors()
    for ours in (pkdtree.sklearn.KDTree(X, p=1), pkdtree.sklearn.NearestNeighbors(p=1).fit(X)):
        assert_same(neighbors.NearestNeighbors().fit(ours).kneighbors(), expected)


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
