"""HDBSCAN gives scikit-learn's clusters wherever no tie decides."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference as ref
import replay
import sklearn.cluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.cluster._hdbscan._tree import _condense_tree, _do_labelling, tree_to_labels
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.utils import estimator_checks

import pkdtree.plot
from pkdtree import pim
from pkdtree.cluster import HDBSCAN


def theirs(points, **options):
    return sklearn.cluster.HDBSCAN(copy=True, **options).fit(points)


def by_first_row(labels):
    """Numbers clusters as we do. Also returns the old label of each."""
    old = list(dict.fromkeys(labels[labels >= 0].tolist()))
    return np.array([old.index(label) if label >= 0 else label for label in labels]), old


def assert_same(ours, labels, probabilities):
    assert_array_equal(ours.labels_, by_first_row(labels)[0])
    assert_allclose(ours.probabilities_, probabilities, rtol=1e-6)


@pytest.fixture
def points(rng):
    """Blobs of several densities, some of which touch, and noise."""
    blob = rng.integers(7, size=420)
    blobs = rng.uniform(-1, 1, (7, 3))[blob] + rng.normal(size=(420, 3)) * (blob[:, None] + 2) / 40
    return rng.permutation(np.vstack([blobs, rng.uniform(-1.5, 1.5, (40, 3))]))


# Up to min_samples=2 a weight is a distance, so that random points have no ties.
@pytest.mark.parametrize(
    "options",
    [
        {"min_samples": 1},
        {"min_cluster_size": 15, "cluster_selection_method": "leaf"},
        {"min_cluster_size": 2},
        {"metric": "manhattan"},
        {"metric": "chebyshev"},
        {"metric": "minkowski", "metric_params": {"p": 3, "w": [1, 2, 0.5]}, "algorithm": "brute"},
        {"metric": "mahalanobis", "metric_params": {"VI": np.eye(3) + 0.5}},
        {"metric": "cosine", "alpha": 2.0},
        {"metric": "haversine"},
        {"alpha": 0.5},
        {"alpha": 3.0, "algorithm": "brute"},
    ],
    ids=str,
)
def test_equals_scikit_learn(points, options):
    points = points[:, :2] if options.get("metric") == "haversine" else points
    options = {"min_samples": 2, "store_centers": "both", **options}
    ours, expected = HDBSCAN(**options).fit(points), theirs(points, **options)
    assert ours.accelerated_
    assert ours.labels_.max() > 2
    assert_same(ours, expected.labels_, expected.probabilities_)
    order = by_first_row(expected.labels_)[1]
    assert_allclose(ours.centroids_, expected.centroids_[order], atol=1e-7)
    # Either member of a pair is its medoid.
    large = np.bincount(ours.labels_[ours.labels_ >= 0]) > 2
    assert_array_equal(ours.medoids_[large], expected.medoids_[order][large])
    heights = expected._single_linkage_tree_["value"]
    for cut, size in [
        (heights[300:302].mean(), 5),
        (heights[99:101].mean(), 1),
        (0, 2),
        (np.inf, 5),
    ]:
        labels = by_first_row(expected.dbscan_clustering(cut, size))[0]
        assert_array_equal(ours.dbscan_clustering(cut, size), labels)


@pytest.mark.parametrize("alpha", [0.7, 1.0, 1.6])
@pytest.mark.parametrize("min_samples", [5, 30])
def test_heights_equal_scikit_learns_despite_ties(points, min_samples, alpha):
    options = {"min_cluster_size": 20, "min_samples": min_samples, "alpha": alpha}
    ours, expected = HDBSCAN(**options).fit(points), theirs(points, **options)
    heights = expected._single_linkage_tree_["value"]
    assert_array_equal(ours._single_linkage_tree_["value"], heights)
    for cut in heights[100::100]:
        assert_array_equal(
            ours.dbscan_clustering(cut), by_first_row(expected.dbscan_clustering(cut))[0]
        )
    assert adjusted_rand_score(ours.labels_, expected.labels_) > 0.9


@pytest.mark.parametrize("shape", ["blobs", "uniform", "lattice", "mostly one point", "one point"])
def test_every_selection_is_scikit_learns_from_the_same_hierarchy(points, shape):
    points = points if shape == "blobs" else ref.make_points(shape, 1, 300, 2)
    for size, method, single, most in itertools.product(
        [2, 9, 200, 999], ["eom", "leaf"], [False, True], [None, 50]
    ):
        if single and most and shape == "mostly one point":
            continue  # scikit-learn raises KeyError if it selects one cluster that is not the root
        ours = HDBSCAN(size, 4, max_cluster_size=most)
        ours.set_params(cluster_selection_method=method, allow_single_cluster=single).fit(points)
        tree = ours._single_linkage_tree_
        assert_same(ours, *tree_to_labels(tree, size, method, single, 0, most))


@pytest.mark.parametrize("size", [25, 3000])
def test_a_hierarchy_of_many_blocks(rng, size):
    points = rng.normal(size=(30_000, 2)) + 5 * rng.integers(2, size=(30_000, 2))
    with replay.pretended_cpus(4):
        ours = HDBSCAN(size, 5, n_jobs=4).fit(points)
    assert_same(ours, *tree_to_labels(ours._single_linkage_tree_, size))


# scikit-learn 1.9 cannot climb its tree under the newest NumPy, so the test does that part.
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("epsilon", [0.01, 0.1, 0.15, 0.3, 0.5, 2])
def test_clusters_that_part_below_epsilon_are_one(points, epsilon, single):
    ours = HDBSCAN(6, 3, epsilon, cluster_selection_method="leaf", allow_single_cluster=single)
    table, root = _condense_tree(ours.fit(points)._single_linkage_tree_, 6), len(points)
    above = {child: (parent, 1 / value) for parent, child, value, size in table if size > 1}
    selected = set()
    for node in above.keys() - {parent for parent, _ in above.values()}:
        while node != root and above[node][1] < epsilon and (single or above[node][0] != root):
            node = above[node][0]
        selected.add(node)
    numbers = {node: label for label, node in enumerate(selected)}
    labels = _do_labelling(table, selected, numbers, single, epsilon)
    assert_array_equal(ours.labels_, by_first_row(labels)[0])


def test_a_tied_point_joins_the_nearer_cluster():
    # The core distance of the last point reaches both groups, so its edges to them weigh the same.
    points = np.array([0, 0.1, 0.2, 0.3, 3, 3.1, 3.2, 3.3, 1.66])[:, None]
    assert HDBSCAN(4, 3).fit_predict(points).tolist() == [0] * 4 + [1] * 5
    points[-1] = 1.64
    assert HDBSCAN(4, 3).fit_predict(points).tolist() == [0] * 4 + [1] * 4 + [0]


@pytest.mark.filterwarnings("ignore:invalid value encountered")
def test_rows_that_are_not_finite(points):
    points[[0, 7, 8, 9], :2] = [[np.inf, 0], [0, np.nan], [np.nan, np.inf], [np.inf, -np.inf]]
    ours = HDBSCAN(min_samples=2, store_centers="both").fit(points)
    expected = theirs(points, min_samples=2)
    assert ours.labels_[[0, 7, 8, 9]].tolist() == [-2, -3, -3, -3]
    assert_same(ours, expected.labels_, expected.probabilities_)
    assert_array_equal(
        ours.dbscan_clustering(0.1), by_first_row(expected.dbscan_clustering(0.1))[0]
    )
    clean = HDBSCAN(min_samples=2, store_centers="both").fit(points[ours.labels_ >= -1])
    assert_array_equal(ours.centroids_, clean.centroids_)
    assert_array_equal(ours.medoids_, clean.medoids_)


def test_missing_values_of_frames_and_lists_count_as_nan(points):
    frame, rows = pd.DataFrame(points, dtype="Float64"), points.tolist()
    frame.iloc[7, 1], rows[7][1], points[7, 1] = pd.NA, None, np.nan
    expected = HDBSCAN().fit_predict(points)
    assert expected[7] == -3
    for given in (frame, rows):
        assert_array_equal(HDBSCAN().fit_predict(given), expected)


def test_a_periodic_box_joins_clusters_across_its_faces(rng):
    middles = np.array([[0.001, 0.5], [0.5, 0.999]])
    whole = np.repeat(middles, 150, axis=0) + rng.normal(0, 0.03, (300, 2))
    options = {"min_cluster_size": 20, "min_samples": 2, "store_centers": "both"}
    ours, expected = HDBSCAN(**options, boxsize=1).fit(whole % 1), theirs(whole, **options)
    assert_same(ours, expected.labels_, expected.probabilities_)
    order = by_first_row(expected.labels_)[1]
    assert_allclose(ours.centroids_, expected.centroids_[order] % 1)
    assert_array_equal(ours.medoids_, expected.medoids_[order] % 1)


def test_centers_follow_the_last_fit(points):
    fitted = HDBSCAN(len(points), store_centers="both").fit(points.astype(np.float32))
    assert fitted.centroids_.shape == fitted.medoids_.shape == (0, 3)
    fitted.set_params(store_centers="medoid").fit(points)
    assert not hasattr(fitted, "centroids_")


@pytest.mark.parametrize("case", ["sparse", "precomputed", "callable", "canberra", "arcs"])
def test_scikit_learn_answers_what_the_engine_cannot(points, case):
    points = points[:120, :2]
    given, options = {
        "sparse": (sparse.csr_matrix(points), {}),
        "precomputed": (pairwise_distances(points), {"metric": "precomputed"}),
        "callable": (points, {"metric": lambda a, b: abs(a - b).sum()}),
        "canberra": (np.vstack([[np.nan, 0], points]), {"metric": "canberra"}),
        "arcs": (points, {"metric": "haversine", "alpha": 2.0}),
    }[case]
    ours, expected = HDBSCAN(**options).fit(given), theirs(given, **options)
    assert not ours.accelerated_
    assert_array_equal(ours.labels_, expected.labels_)
    assert_array_equal(ours.probabilities_, expected.probabilities_)
    assert_array_equal(
        ours.dbscan_clustering(0.3), by_first_row(expected.dbscan_clustering(0.3))[0]
    )
    assert pkdtree.plot.condensed_tree(ours).collections
    plt.close("all")
    with pytest.raises((TypeError, ValueError), match="cannot take over, as boxsize is set"):
        HDBSCAN(**options, boxsize=9).fit(given)


def test_check_estimator():
    results = estimator_checks.check_estimator(HDBSCAN(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30
    estimator_checks.check_clustering("HDBSCAN", HDBSCAN())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("min_cluster_size", 1),
        ("min_cluster_size", 2.5),
        ("min_samples", 0),
        ("min_samples", 461),
        ("cluster_selection_epsilon", -1),
        ("max_cluster_size", 0),
        ("alpha", 0),
        ("alpha", np.inf),
        ("algorithm", "prim"),
        ("leaf_size", 0),
        ("n_jobs", 0),
        ("cluster_selection_method", "best"),
        ("allow_single_cluster", "yes"),
        ("store_centers", "all"),
        ("copy", None),
        ("boxsize", -1),
    ],
)
def test_a_bad_parameter_is_named_and_changes_nothing(points, name, value):
    estimator = HDBSCAN(**{name: value})
    with pytest.raises((TypeError, ValueError), match=name):
        estimator.fit(points)
    assert vars(estimator).keys() == estimator.get_params().keys()


def test_refusals(points):
    with pytest.raises(NotImplementedError, match="HDBSCAN"):
        HDBSCAN(backend=pim.Machine(4)).fit(points)
    with pytest.raises(ValueError, match="n_samples=1"):
        HDBSCAN(min_samples=1).fit([[0], [np.nan]])
    with pytest.raises(AttributeError, match="not fitted"):
        HDBSCAN().dbscan_clustering(1)
    with pytest.raises(ValueError, match="has been fitted"):
        pkdtree.plot.condensed_tree(HDBSCAN())


@pytest.mark.parametrize(
    ("field", "value"), [("left_node", -1), ("right_node", 900), ("cluster_size", 1)]
)
def test_a_damaged_hierarchy_is_refused(points, field, value):
    fitted = pickle.loads(pickle.dumps(HDBSCAN().fit(points)))
    fitted._single_linkage_tree_[field][5] = value
    with pytest.raises(ValueError, match="damaged, in row 5"):
        fitted.dbscan_clustering(1)


def test_an_icicles_area_is_its_stability():
    fitted = HDBSCAN(2, 1).fit([[0], [1], [3], [np.nan], [13], [13.5], [33.5]])
    icicles = pkdtree.plot.condensed_tree(fitted).collections[0]
    corners = [path.vertices.T for path in icicles.get_paths()]
    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in corners]
    assert_allclose(areas, [0.05 + 5 * 0.1, 2 * 1.9, 0.4 + 2 * 0.9])
    colors = [plt.matplotlib.colors.to_rgba(name) for name in ("silver", "C1", "C0")]
    assert_array_equal(icicles.get_facecolor(), colors)
    assert np.isfinite(pkdtree.plot.condensed_tree(HDBSCAN().fit(np.ones((9, 2)))).get_ylim()).all()
    plt.close("all")
