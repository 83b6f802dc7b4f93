import pickle
import sys

import numpy as np
import pytest
import reference as ref
import sklearn.cluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from pkdtree import pim
from pkdtree.cluster import DBSCAN, HDBSCAN, DensityPeaks

WEIGHTS = {
    "none": lambda rng, n: None,
    "whole": lambda rng, n: 1 + rng.integers(-1, 3, n) * (np.arange(n) > 0),
    "signed": lambda rng, n: rng.integers(-4, 9, n) / 4 + (np.arange(n) == 0) / 8,
}
sizes = st.sampled_from([1, 30, 600, 2500])
weightings = st.sampled_from(["none", "none", "whole", "signed"])
# No lattice distance is among these: there, scikit-learn's own algorithms disagree by rounding.
reaches = st.sampled_from([1e-7, 0.0011, 0.013, 0.051, 0.107, 0.33, 5])
min_samples = st.sampled_from([1, 2, 5, 20, 300])


def check_dbscan(points, eps, weights=None, backend=None, n_jobs=None, **options):
    ours = DBSCAN(eps, backend=backend, n_jobs=n_jobs, **options).fit(points, sample_weight=weights)
    theirs = sklearn.cluster.DBSCAN(eps, algorithm="kd_tree", **options).fit(
        points, sample_weight=weights
    )
    for name in ("core_sample_indices_", "labels_", "components_"):
        expected = getattr(theirs, name)  # with no core point, its components_ is always float64
        assert_array_equal(getattr(ours, name), expected, strict=expected.size > 0)


@given(
    ref.shapes, ref.seeds, sizes, ref.dimensions, ref.dtypes, reaches, min_samples, weightings,
    st.sampled_from(["euclidean", "euclidean", "manhattan", "chebyshev", "minkowski"]),
)  # fmt: skip
def test_dbscan_equals_scikit_learn(
    workers, shape, seed, n, m, dtype, eps, least, weighting, metric
):
    weights = WEIGHTS[weighting](np.random.default_rng(seed), n)
    points = ref.make_points(shape, seed, n, m, dtype)
    check_dbscan(points, eps, weights, n_jobs=workers, min_samples=least, metric=metric, p=3)


@pytest.mark.parametrize("budget", [0, 300, 3000, np.inf])
@pytest.mark.parametrize("least", [4, 100])
@pytest.mark.parametrize("weighting", WEIGHTS)
def test_dbscan_with_any_mixture_of_walks_and_scans(rng, weighting, least, budget):
    points = rng.random((6, 9))[rng.integers(6, size=2000)] + rng.normal(0, 0.05, (2000, 9))
    points[:200] = points[0]
    with ref.forced(walk_budget=budget):
        check_dbscan(points, 0.13 + least / 2500, WEIGHTS[weighting](rng, 2000), min_samples=least)


@given(ref.shapes, ref.seeds, sizes, reaches, min_samples, weightings, st.sampled_from([1, 8, 200]))
def test_the_grid_equals_scikit_learn_on_both_backends(
    shape, seed, n, eps, least, weighting, modules
):
    weights = WEIGHTS[weighting](np.random.default_rng(seed), n)
    for backend in (None, pim.Machine(modules)):
        check_dbscan(ref.make_points(shape, seed, n, 2), eps, weights, backend, min_samples=least)


@pytest.mark.parametrize(("m", "eps"), [(2, 0.006), (3, 0.028), (5, 0.11)])
def test_many_clusters_in_parallel(rng, workers, m, eps):
    check_dbscan(rng.random((40_000, m)), eps, n_jobs=workers, min_samples=4)


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("eps", [1, 2, 5, 2**0.5])
def test_neighbors_at_exactly_eps(rng, m, eps):
    check_dbscan(rng.integers(0, 900 ** (1 / m) * eps * 1.5, (900, m)), eps, min_samples=3)


@pytest.mark.parametrize("m", [8, 9, 20])
@pytest.mark.parametrize("seed", range(8, 12))
def test_rounded_data_in_many_dimensions(m, seed):
    check_dbscan(
        np.random.default_rng(seed).integers(0, 10, (150, m)) / 10,
        0.6 if m < 20 else 1.3,
        min_samples=4,
    )


@pytest.mark.parametrize("seed", range(6))
def test_fractional_weights_count_as_their_exact_sum(seed):
    rng = np.random.default_rng(seed)
    points, tenths = rng.random((200, 2)), rng.integers(1, 6, 200)
    expected = sklearn.cluster.DBSCAN(0.1, min_samples=20).fit_predict(points, sample_weight=tenths)
    for backend in (None, pim.Machine(8)):
        found = DBSCAN(0.1, min_samples=2, backend=backend).fit_predict(
            points, sample_weight=tenths / 10
        )
        assert_array_equal(found, expected)


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("seed", range(12))
def test_dense_blobs_whose_gap_is_about_eps(m, seed):
    rng = np.random.default_rng(seed)
    blobs = rng.normal(size=(2, 700, m))
    blobs *= 0.3 / np.linalg.norm(blobs, axis=2, keepdims=True)
    direction = rng.normal(size=m)
    blobs[1] += 1.6 * direction / np.linalg.norm(direction)
    gap = ref.distances(blobs[0][:, None], blobs[1]).min()
    for backend in (None, pim.Machine(8)) if m == 2 else (None,):
        for factor, clusters in ((1 + 1e-12, 1), (1 - 1e-12, 2)):
            labels = DBSCAN(gap * factor, backend=backend).fit_predict(blobs.reshape(-1, m))
            assert labels.max() + 1 == clusters


@pytest.mark.parametrize(
    ("outlier", "eps"), [(1e15, 0.03), (-1e150, 0.03), (1, 1e-14), (1, 1e-200)]
)
def test_a_far_outlier_or_a_tiny_eps(rng, outlier, eps):
    points = np.vstack([rng.random((1500, 2)), np.full((6, 2), 0.5), [[outlier, -outlier]] * 5])
    check_dbscan(points, eps)


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("m", [2, 3, 8])
def test_eps_wider_than_a_blob_takes_linear_memory(m):
    code = """
        peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
        points = rng.normal(size=(12, 15_000, int(sys.argv[1])))
        points += 1000 * np.arange(12)[:, None, None]
        model = pkdtree.cluster.DBSCAN(7)  # this imports scikit-learn
        before = peak()
        labels = model.fit_predict(points.reshape(180_000, -1))
        print((labels == np.repeat(np.arange(12), 15_000)).all(), peak() - before < 100e6)
    """
    assert ref.run_python(code, m) == "True True"


def peaks_by_definition(points, d_cut, min_delta, n_clusters, min_density):
    between = ref.distances(points[:, None], points)
    density = (between <= d_cut).sum(axis=1)
    order = np.argsort(-density, kind="stable")
    rank = np.argsort(order)
    between[rank[:, None] <= rank] = np.inf
    delta = between.min(axis=1)
    parent = np.where(rank == 0, -1, between.argmin(axis=1))
    dense = np.flatnonzero(density >= min_density)
    if n_clusters:
        centers = np.sort(dense[np.argsort(-(density * delta)[dense], kind="stable")[:n_clusters]])
    else:
        centers = dense[delta[dense] > min_delta]
    labels = np.full(len(points), -1)
    labels[centers] = np.arange(len(centers))
    for i in order:
        if density[i] >= min_density and labels[i] < 0:
            labels[i] = labels[parent[i]]
    return {
        "density_": density,
        "parent_": parent,
        "delta_": delta,
        "centers_": centers,
        "labels_": labels,
    }


@given(
    ref.shapes,
    ref.seeds,
    sizes,
    st.sampled_from([1, 2, 3, 4]),
    ref.dtypes,
    st.sampled_from([0.01, 0.1, 0.3, 5]),
    st.sampled_from([(0, None), (0.1, None), (None, 1), (None, 7)]),
    st.sampled_from([0, 4]),
    ref.worker_counts,
)
def test_density_peaks_equal_their_definition(
    shape, seed, n, m, dtype, d_cut, rule, least, workers
):
    points = ref.make_points(shape, seed, n, m, dtype)
    options = {
        "min_delta": rule[0],
        "n_clusters": rule[1] and min(rule[1], n),
        "min_density": least,
    }
    expected = peaks_by_definition(points, d_cut, **options)
    for backend in (None, pim.Machine(16)):
        found = DensityPeaks(d_cut, n_jobs=workers, backend=backend, **options).fit(points)
        for name, values in expected.items():
            assert_array_equal(getattr(found, name), values, name)


ESTIMATORS = {
    "dbscan": lambda reach, **options: DBSCAN(reach, min_samples=10, **options),
    "peaks": lambda reach, **options: DensityPeaks(reach, n_clusters=3, **options),
}
BOTH = pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)


@BOTH
def test_words_per_point_stay_flat(rng, make):
    words = []
    for n in (10_000, 100_000):
        points, machine = rng.random((n, 2)), pim.Machine(64)
        labels = make(2 / n**0.5, backend=machine).fit_predict(points)
        assert_array_equal(labels, make(2 / n**0.5).fit_predict(points))
        assert not machine.words_stored.any()
        words.append(machine.last.words / n)
    assert max(words) <= 1.3 * min(words)


@BOTH
def test_load_stays_balanced_on_skewed_data(rng, make):
    points = np.vstack([rng.random((10_000, 2)), 0.5 + 0.01 * rng.normal(size=(30_000, 2))])
    machine = pim.Machine(64)
    make(0.005, backend=machine).fit(points)
    assert machine.last.communication_time <= 3 * machine.last.words / 64
    assert machine.last.pim_time <= 3 * machine.last.pim_work / 64


@pytest.mark.parametrize("estimator", [DBSCAN(), DensityPeaks(0.5, n_clusters=1)], ids=repr)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30
    assert "check_clustering" in {result["check_name"] for result in results}


@BOTH
def test_in_a_pipeline(rng, make):
    points, machine = rng.normal(size=(500, 2)) * [1, 100], pim.Machine(4)
    labels = clone(make_pipeline(StandardScaler(), make(0.3, backend=machine))).fit_predict(points)
    assert_array_equal(labels, make(0.3).fit_predict(StandardScaler().fit_transform(points)))
    assert machine.last.words > 0


@pytest.mark.parametrize("base", [DBSCAN, sklearn.cluster.DBSCAN])
def test_a_subclass_that_passes_on_its_options(base):
    class Tagged(base):
        def __init__(self, tag=1, **options):
            super().__init__(**options)
            self.tag = tag

    model = Tagged(2, min_samples=1)
    assert (repr(model), clone(model).get_params()) == ("Tagged(tag=2)", {"tag": 2})
    assert model.set_params(tag=3).fit_predict([[0], [5]]).tolist() == [0, 1]


def test_scikit_learn_is_not_needed(tmp_path):
    code = """
        import pathlib, pickle, pytest
        assert "sklearn" not in sys.modules
        sys.modules["sklearn"] = None
        print(pkdtree.cluster.DBSCAN(1, min_samples=1).fit_predict([[0], [5]]))

        class Tagged(pkdtree.cluster.DBSCAN):
            def __init__(self, tag=1, **options):
                super().__init__(**options)
                self.tag = tag

        assert Tagged(eps=2).get_params() == {"tag": 1}
        path = pathlib.Path(sys.argv[1])
        models = pickle.loads(path.read_bytes())
        for model in models:
            assert model.set_params(n_jobs=1).get_params()["n_jobs"] == 1
            with pytest.raises(ValueError, match="Invalid parameter 'size'"):
                model.set_params(size=1)
            model.fit([[0], [1], [8], [9]])
        path.write_bytes(pickle.dumps(models))
    """
    path = tmp_path / "models"
    models = [DBSCAN(1, min_samples=2), HDBSCAN(2), DensityPeaks(1, n_clusters=2)]
    path.write_bytes(pickle.dumps(models))
    assert ref.run_python(code, path) == "[0 1]"
    for model in pickle.loads(path.read_bytes()):
        assert model.labels_.tolist() == [0, 0, 1, 1]
        assert clone(model).n_jobs == 1


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (DBSCAN(metric="nearness"), ValueError, "'metric'.*'euclidean'.*'nearness'"),
        (DBSCAN(0), ValueError, "eps must be greater than 0"),
        (DBSCAN(min_samples=0), ValueError, "min_samples must be at least 1"),
        (DBSCAN(metric="minkowski", p=0.5, backend=pim.Machine(2)), ValueError, "p-norms"),
        (DBSCAN(backend=pim.Machine(2)), NotImplementedError, "other than in 2-D"),
        (DensityPeaks(1), ValueError, "exactly one"),
        (DensityPeaks(1, min_delta=1, n_clusters=1), ValueError, "exactly one"),
        (DensityPeaks(1, n_clusters=3), ValueError, "n_clusters=3"),
    ],
)
def test_bad_parameters(estimator, error, message):
    with pytest.raises(error, match=message):
        estimator.fit(np.zeros((2, 3)))


@pytest.mark.parametrize(("m", "p"), [(3, 2), (4, 1), (3, 3)])
@pytest.mark.parametrize("min_samples", [65, 150, 400])
def test_dbscan_that_needs_many_neighbors(rng, m, p, min_samples):
    """Points along three lines, each denser at one end, with some copies and some noise."""
    ends = rng.random((2, 3, m))[:, rng.integers(3, size=3000)]
    lines = ends[0] + (ends[1] - ends[0]) * rng.random((3000, 1)) ** 2
    points = np.vstack([lines + rng.normal(0, 0.01, lines.shape), lines[[0] * 70]])
    points = np.vstack([points, rng.random((300, m))])
    ours, theirs = (
        kind(0.12, min_samples=min_samples, metric="minkowski", p=p).fit(points)
        for kind in (DBSCAN, sklearn.cluster.DBSCAN)
    )
    assert_array_equal(ours.core_sample_indices_, theirs.core_sample_indices_)
    assert_array_equal(ours.labels_, theirs.labels_)
