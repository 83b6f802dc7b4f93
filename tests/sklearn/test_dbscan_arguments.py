"""What DBSCAN takes because scikit-learn's does."""

import numpy as np
import pytest
import sklearn.cluster
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from pkdtree.cluster import DBSCAN


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (2, {"eps": 0.07, "metric": "haversine", "algorithm": "ball_tree", "leaf_size": 5}),
        (4, {"eps": 0.02, "metric": "cosine"}),
        (4, {"eps": 1.2, "metric": "cosine", "min_samples": 950}),
        (2, {"eps": 0.1, "metric": "minkowski", "p": 3, "metric_params": {"w": [1, 4]}}),
        (2, {"eps": 0.1, "metric": "minkowski", "metric_params": {"p": 1}}),
    ],
)
def test_labels_equal_scikit_learns(rng, m, options):
    points = rng.uniform(-1.5, 1.5, (1500, m))
    points[::200] = 0
    found, expected = (cls(**options).fit(points) for cls in (DBSCAN, sklearn.cluster.DBSCAN))
    assert 0 < len(expected.components_) < 1500
    assert_array_equal(found.labels_, expected.labels_)
    assert_array_equal(found.components_, expected.components_)


def test_metadata_routing():
    points = [[0], [5]]
    with pytest.raises(RuntimeError, match="only available when metadata routing is enabled"):
        DBSCAN().set_fit_request(sample_weight=True)
    with sklearn.config_context(enable_metadata_routing=True):
        asking = sklearn.clone(DBSCAN().set_fit_request(sample_weight="mass"))
        assert make_pipeline(asking).fit_predict(points, mass=[9, 1]).tolist() == [0, -1]
        with pytest.raises(sklearn.exceptions.UnsetMetadataPassedError):
            make_pipeline(DBSCAN()).fit(points, sample_weight=[9, 1])


def test_weights_by_position_and_an_ignored_mask():
    points = np.ma.masked_equal([[0.0], [1], [9]], 1)
    with pytest.warns(UserWarning, match="the mask is ignored"):
        labels = DBSCAN(1, min_samples=2).fit_predict(points, None, [1, 1, 2])
    assert labels.tolist() == [0, 0, 1]
