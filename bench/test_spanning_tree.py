"""Spanning trees and HDBSCAN, with core distances to the tenth nearest point."""

import os

import datasets
import hdbscan_rs
import numpy as np
import pytest
import quitefastmst
import sklearn.cluster
from libraries import THREADS
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from pkdtree.cluster import HDBSCAN, spanning_tree

os.environ["RAYON_NUM_THREADS"] = str(THREADS)  # hdbscan-rs reads it on first use

pytestmark = pytest.mark.table("clustering")

MIN_SAMPLES = 10
SETS = {
    "500K Varden, 2-D": lambda real: datasets.varden(500_000, 2),
    "airborne lidar": lambda real: real("airborne_lidar.npz")["points"].astype(np.float64),
    "50K blobs, 10-D": lambda real: datasets.blobs(50_000, 10, 20, 0.05),
}


@pytest.mark.parametrize("min_samples", [1, MIN_SAMPLES])
@pytest.mark.parametrize("name", SETS)
def test_spanning_tree(compare, real, name, min_samples):
    points = SETS[name](real)
    quitefastmst.omp_set_num_threads(THREADS)

    def ours():
        return spanning_tree(points, min_samples=min_samples, n_jobs=THREADS)[1]

    def theirs():
        return quitefastmst.mst_euclid(points, M=min_samples - 1)[0]  # M leaves the point out

    row = f"spanning tree, min_samples={min_samples}, {name}"
    found, expected = compare(row, ours, 2, quitefastmst=theirs).values()
    # quitefastmst breaks ties by changing weights slightly.
    assert_allclose(found.sum(), expected.sum(), rtol=1e-5)


@pytest.mark.parametrize("name", SETS)
def test_hdbscan(compare, real, name):
    points = SETS[name](real)

    def ours():
        return HDBSCAN(100, MIN_SAMPLES, n_jobs=THREADS).fit_predict(points)

    def theirs():
        return hdbscan_rs.HDBSCAN(100, MIN_SAMPLES).fit_predict(points)

    labels = compare(f"HDBSCAN, {name}", ours, 4, **{"hdbscan-rs": theirs}).values()
    if name == "airborne lidar":
        # Here hdbscan-rs chooses other clusters than scikit-learn, which is too slow for the whole.
        kinds, part = (HDBSCAN, sklearn.cluster.HDBSCAN), points[:15_000]
        labels = [kind(100, MIN_SAMPLES, copy=True).fit_predict(part) for kind in kinds]
    assert adjusted_rand_score(*labels) > 0.9


@pytest.mark.parametrize(
    ("n", "m"),
    [
        (100, 2),
        pytest.param(1000, 2, marks=pytest.mark.quick),
        (10_000, 2),
        (100, 100),
        (5000, 100),
    ],
)
def test_against_scikit_learn(compare, n, m):
    points = datasets.blobs(n, m, 4, 0.03)
    options = {"min_cluster_size": MIN_SAMPLES, "n_jobs": THREADS, "copy": True}

    def ours():
        return HDBSCAN(**options).fit_predict(points)

    def theirs():
        return sklearn.cluster.HDBSCAN(**options).fit_predict(points)

    labels = compare(f"HDBSCAN, {n:,} points in {m}-D", ours, 1, **{"scikit-learn": theirs})
    assert adjusted_rand_score(*labels.values()) > 0.9
