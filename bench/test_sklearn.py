"""scikit-learn's estimators end to end, beside the originals at their best ``n_jobs``."""

from functools import partial

import datasets
import numpy as np
import pytest
from libraries import THREADS
from numpy.testing import assert_allclose
from sklearn import neighbors

import pkdtree.sklearn


def classify(module, points, queries, n_jobs):
    labels = (10 * points[:, 0]).astype(int)
    return module.KNeighborsClassifier(n_jobs=n_jobs).fit(points, labels).predict(queries)


def regress(module, points, queries, n_jobs):
    return module.KNeighborsRegressor(n_jobs=n_jobs).fit(points, points[:, 0]).predict(queries)


def score_outliers(module, points, queries, n_jobs):
    return module.LocalOutlierFactor(n_jobs=n_jobs).fit(points).negative_outlier_factor_


@pytest.mark.parametrize(
    ("n", "size", "target"),
    [
        pytest.param(200_000, "200K", 10, marks=pytest.mark.table("drop-ins")),
        pytest.param(100, "100 points", 1, marks=[pytest.mark.table("small"), pytest.mark.quick]),
    ],
)
class TestEndToEnd:
    @pytest.mark.parametrize(
        ("name", "job"),
        [
            ("KNeighborsClassifier", classify),
            ("KNeighborsRegressor", regress),
            ("LocalOutlierFactor", score_outliers),
        ],
    )
    def test_estimator(self, compare, name, job, n, size, target):
        points, queries = (datasets.uniform(n, 3, seed) for seed in (0, 1))
        ours = partial(job, pkdtree.sklearn, points, queries, THREADS)
        theirs = partial(job, neighbors, points, queries)
        rivals = {f"scikit-learn, n_jobs={j}": partial(theirs, j) for j in sorted({1, THREADS})}
        found, *others = compare(f"{name}, {size}", ours, target, **rivals).values()
        assert_allclose(found, others[0])

    def test_ball_tree_with_haversine(self, compare, n, size, target):
        points, queries = (
            np.c_[np.arcsin(2 * u - 1), 2 * np.pi * v]
            for u, v in (datasets.uniform(n, 2, seed).T for seed in (0, 1))
        )

        def search(module):
            return module.BallTree(points, metric="haversine").query(queries, 5)[0]

        ours, theirs = (partial(search, module) for module in (pkdtree.sklearn, neighbors))
        name = f"BallTree with haversine, {size}"
        assert_allclose(*compare(name, ours, target, **{"scikit-learn": theirs}).values())
