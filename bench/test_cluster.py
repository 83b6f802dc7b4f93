"""Clustering: 1M Varden points, with eps the median distance to the 20th neighbour."""

import datasets
import dbscan
import numpy as np
import pytest
import sklearn.cluster
from libraries import OURS, THREADS
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

from pkdtree import KDTree
from pkdtree.cluster import DBSCAN, HDBSCAN, DensityPeaks

MIN_SAMPLES = 10


def median_reach(points, k):
    return float(np.median(KDTree(points).query_self([k])[0]))


@pytest.fixture(scope="module", params=[2, 3])
def case(request):
    points = datasets.varden(1_000_000, request.param)
    eps = median_reach(points, 20)
    return f"{request.param}-D", points, eps, DBSCAN(eps, min_samples=MIN_SAMPLES).fit(points)


@pytest.mark.last  # Once called, this peer keeps a third of a CPU busy until the process ends.
@pytest.mark.table("clustering")
def test_dbscan(compare, case):
    name, points, eps, expected = case
    labels = compare(
        f"DBSCAN, {name}",
        lambda: DBSCAN(eps, min_samples=MIN_SAMPLES, n_jobs=THREADS).fit(points),
        1.5,
        dbscan=lambda: dbscan.DBSCAN(points, eps, MIN_SAMPLES)[0],
    )["dbscan"]
    core = expected.core_sample_indices_
    assert adjusted_rand_score(labels[core], expected.labels_[core]) == pytest.approx(1)


def against_scikit_learn(compare, name, points, eps, **options):
    ours, theirs = (
        lambda kind=kind: kind(eps, n_jobs=THREADS, **options).fit_predict(points)
        for kind in (DBSCAN, sklearn.cluster.DBSCAN)
    )
    assert_array_equal(*compare(name, ours, 1, **{"scikit-learn": theirs}).values())


@pytest.mark.quick
@pytest.mark.table("clustering")
def test_dbscan_against_scikit_learn(compare):
    points = datasets.varden(100_000, 3)
    eps = median_reach(points, 20)
    against_scikit_learn(compare, "DBSCAN, 100K in 3-D", points, eps, min_samples=MIN_SAMPLES)


@pytest.mark.table("wide")
def test_cosine_dbscan(compare):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(100, 512))[rng.integers(100, size=4000)]
    points = (points + 0.3 * rng.normal(size=points.shape)).astype(np.float32)
    against_scikit_learn(compare, "DBSCAN, cosine, 4,000 in 512-D", points, 0.15, metric="cosine")


def test_dbscan_that_needs_many_neighbors(compare):
    points = datasets.pipes(1_000_000)
    many, few = (
        lambda count=count: DBSCAN(0.016, min_samples=count, n_jobs=THREADS).fit(points)
        for count in (1250, MIN_SAMPLES)
    )
    fitted = compare("DBSCAN of pipes, min_samples=1250", many, **{"our DBSCAN at 10": few})[OURS]
    dense = KDTree(points).query_ball_point(points[:999], 0.016, return_length=True) >= 1250
    assert_array_equal(np.isin(np.arange(999), fitted.core_sample_indices_), dense)


@pytest.mark.table("own")
def test_density_peaks(compare, case):
    name, points, eps, _ = case
    peaks = DensityPeaks(eps, n_clusters=10, n_jobs=THREADS)
    rival = {"our DBSCAN": lambda: DBSCAN(eps, min_samples=MIN_SAMPLES, n_jobs=THREADS).fit(points)}
    compare(f"density peaks, {name}", lambda: peaks.fit(points), 1 / 3, **rival)
    assert peaks.density_[0] == (np.linalg.norm(points - points[0], axis=1) <= eps).sum()


@pytest.mark.table("clustering")
def test_real_sets(real, note):
    """One rule for every set, so that nothing is tuned to its labels but the number of clusters."""
    shapes = real("cluster_shapes.npz")
    sets = {name: shapes[name] for name in shapes if not name.endswith("_labels")}
    lines = [
        "| Set | DBSCAN: clusters | ARI | Density peaks: clusters | ARI "
        "| HDBSCAN: clusters | ARI |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, points in {**sets, "gps_finland": real("gps_finland.npz")["points"]}.items():
        eps, truth = median_reach(points, 20), shapes.get(f"{name}_labels")
        labels = DBSCAN(eps, min_samples=MIN_SAMPLES).fit_predict(points)
        assert_array_equal(
            labels, sklearn.cluster.DBSCAN(eps, min_samples=MIN_SAMPLES).fit_predict(points)
        )
        count = 20 if truth is None else len(set(truth) - {-1})
        peaks = DensityPeaks(eps, n_clusters=count).fit_predict(points)
        hierarchical = HDBSCAN(20, MIN_SAMPLES).fit_predict(points)
        cells = [name]
        for found in (labels, peaks, hierarchical):
            score = "" if truth is None else f"{adjusted_rand_score(truth, found):.3f}"
            cells += [str(found.max() + 1), score]
        lines.append(f"| {' | '.join(cells)} |")
    note("\n".join(lines))
