"""What DBSCAN takes because scikit-learn's does."""

import math

import ml_dtypes
import numpy as np
import pyarrow
import pytest
import reference as ref
import sklearn.cluster
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import DistanceMetric
from sklearn.pipeline import make_pipeline

from pkdtree import KDTree, pim
from pkdtree.cluster import DBSCAN


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (2, {"eps": 0.07, "metric": "haversine", "algorithm": "ball_tree", "leaf_size": 5}),
        (4, {"eps": 0.02, "metric": "cosine"}),
        (4, {"eps": 1.2, "metric": "cosine", "min_samples": 950}),
        (2, {"eps": 0.1, "metric": "minkowski", "p": 3, "metric_params": {"w": [1, 4]}}),
        (2, {"eps": 0.1, "metric": "minkowski", "metric_params": {"p": 1}}),
        (2, {"eps": 0.07, "metric": "seuclidean", "metric_params": {"V": np.array([1, 2.0])}}),
        (2, {"eps": 0.07, "metric": "mahalanobis", "metric_params": {"V": np.eye(2) + 1}}),
    ],
)
def test_labels_equal_scikit_learns(rng, m, options):
    points = rng.uniform(-1.5, 1.5, (1500, m))
    points[::200] = 0
    found, expected = (cls(**options).fit(points) for cls in (DBSCAN, sklearn.cluster.DBSCAN))
    assert found.accelerated_ is True
    assert 0 < len(expected.components_) < 1500
    assert_array_equal(found.labels_, expected.labels_)
    assert_array_equal(found.components_, expected.components_)


@pytest.mark.filterwarnings("ignore:Mind that for 0 < p < 1")
@pytest.mark.parametrize(
    ("options", "prepare"),
    [
        ({"metric": "canberra"}, np.array),
        ({"metric": math.dist}, np.array),
        ({"metric": "minkowski", "p": 0.5}, np.array),
        ({"metric": "precomputed"}, lambda points: cdist(points, points)),
        ({}, sparse.csr_array),
    ],
)
def test_what_the_engine_cannot_cluster_goes_to_scikit_learn(rng, options, prepare):
    X, weights = prepare(rng.random((150, 2))), rng.integers(1, 4, 150)
    found, expected = (
        cls(0.1, **options).fit(X, sample_weight=weights)
        for cls in (DBSCAN, sklearn.cluster.DBSCAN)
    )
    assert found.accelerated_ is False
    assert expected.labels_.max() > 0
    assert_array_equal(found.labels_, expected.labels_)
    assert_array_equal(found.core_sample_indices_, expected.core_sample_indices_)
    with pytest.raises((ValueError, TypeError), match="cannot take over, as backend is set"):
        DBSCAN(backend=pim.Machine(2), **options).fit(X)


@pytest.mark.resources
def test_without_scikit_learn_another_metric_names_the_extra():
    code = """
        sys.modules["sklearn"] = sys.modules["sklearn.cluster"] = None
        try:
            pkdtree.cluster.DBSCAN(metric="hamming").fit([[0]])
        except ValueError as error:
            print(error)
    """
    message = ref.run_python(code)
    assert all(word in message for word in ("'hamming'", "'euclidean'", "pkdtree[sklearn]"))


def test_under_cosine_rows_with_no_common_axis_are_at_exactly_1(rng):
    points = np.kron(np.eye(40), rng.random(5)) * rng.random(200)
    for eps, clusters in [(1, 1), (np.nextafter(1, 0), 40)]:
        assert DBSCAN(eps, min_samples=1, metric="cosine").fit_predict(points).max() == clusters - 1


@pytest.mark.parametrize("kind", [pyarrow.table, pyarrow.record_batch])
def test_the_columns_of_an_arrow_table_are_named(kind):
    fitted = DBSCAN(2, min_samples=2).fit(kind({"x": [0.0, 1, 9], "y": [0.0, 1, 9]}))
    assert fitted.feature_names_in_.tolist() == ["x", "y"]
    assert fitted.labels_.tolist() == [0, 0, -1]


def test_a_distance_metric_object():
    model = DBSCAN(1, min_samples=2, metric=DistanceMetric.get_metric("chebyshev"))
    assert model.fit_predict([[0, 0], [1, 1], [9, 9]]).tolist() == [0, 0, -1]
    assert model.accelerated_


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, ml_dtypes.float8_e4m3fn, ml_dtypes.int4])
def test_number_types_from_outside_numpy(dtype):
    points = np.array([[0, 0], [1, 1], [7, 7]], dtype)
    assert DBSCAN(2, min_samples=2).fit_predict(points).tolist() == [0, 0, -1]
    assert KDTree(points).query(points, p=1, k=2)[0][:, 1].tolist() == [2, 2, 12]


def test_metadata_routing():
    points = [[0], [5]]
    with pytest.raises(RuntimeError, match="only available when metadata routing is enabled"):
        DBSCAN().set_fit_request(sample_weight=True)
    with sklearn.config_context(enable_metadata_routing=True):
        asking = sklearn.clone(DBSCAN().set_fit_request(sample_weight="mass"))
        assert make_pipeline(asking).fit_predict(points, mass=[9, 1]).tolist() == [0, -1]
        with pytest.raises(sklearn.exceptions.UnsetMetadataPassedError):
            make_pipeline(DBSCAN()).fit(points, sample_weight=[9, 1])


def test_weights_by_position():
    labels = DBSCAN(1, min_samples=2).fit_predict([[0.0], [1], [9]], None, [1, 1, 2])
    assert labels.tolist() == [0, 0, 1]
