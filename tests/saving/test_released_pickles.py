"""Results and fitted estimators that earlier releases pickled still load, and still work."""

import pickle

import numpy as np
import pytest
import reference as ref
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise

import pkdtree

# What the fixtures were made from. The second release's used a tenth of these.
POINTS = np.c_[np.arange(12) % 4, np.arange(12) // 4 * 5].astype(float)


def load(name, release=1):
    return pickle.loads((ref.FIXTURES / f"{name}-{release}.pickle").read_bytes())


def test_hits():
    hits = load("hits")  # within 1 of the first two points
    assert type(hits) is pkdtree.Hits
    assert [row.tolist() for row in hits] == [[0, 1], [1, 0, 2]]
    assert hits.distances.tolist() == [0, 1, 0, 1, 1]
    assert hits.tocsr().shape == (2, 12)


def test_principal_axes():
    shapes = load("principal-axes", 4)  # within 1 of the first two points
    assert type(shapes) is pkdtree.PrincipalAxes
    assert shapes.counts.tolist() == [2, 3]
    assert shapes.centroids.tolist() == [[0.5, 0], [1, 0]]
    assert shapes.variances.tolist() == [[0.25, 0], [2 / 3, 0]]
    assert shapes.normals.tolist() == [[0, 1], [0, 1]]


def test_stats_and_costs():
    stats, cost = load("stats"), load("cost")
    assert (type(stats), stats.height, stats.leaves) == (pkdtree.Stats, 1, 1)
    assert type(cost) is pkdtree.pim.Cost
    assert (cost.rounds, cost.words, (cost + cost).words) == (1, 10, 20)
    assert "Cost on 4 modules" in repr(cost)


def test_views_of_nodes():
    view, wrapped = load("nodes")
    assert (type(view), type(wrapped)) == (pkdtree.cKDTreeNode, pkdtree.KDTree.innernode)
    assert_array_equal(view.data_points, POINTS[view.indices])
    assert wrapped.less.children + wrapped.greater.children == view.children == 12


def test_views_of_nodes_load_before_pkdtree_is_imported():
    code = """
        import pickle, subprocess
        load = f"import pickle; print(pickle.load(open({sys.argv[1]!r}, 'rb'))[1].children)"
        subprocess.run([sys.executable, "-c", load], check=True)
    """
    assert ref.run_python(code, ref.FIXTURES / "nodes-1.pickle") == "12"


@pytest.mark.parametrize("name", ["dbscan", "density-peaks"])
def test_fitted_clusterers(name):
    fitted = load(name)
    assert_array_equal(fitted.labels_, np.arange(12) // 4)
    assert fitted.boxsize is None
    assert type(fitted)(**fitted.get_params()).fit(POINTS).labels_.tolist() == list(fitted.labels_)
    assert_array_equal(fitted.fit_predict(POINTS[:, ::-1]), np.arange(12) // 4)


def test_a_fitted_hdbscan():
    fitted = load("hdbscan", 3)  # the points, and then a row of NaN
    labels = [*(np.arange(12) // 4), -3]
    assert fitted.accelerated_
    assert fitted.labels_.tolist() == fitted.dbscan_clustering(3, 4).tolist() == labels
    assert_allclose(fitted.centroids_, [[1.5, 0], [1.5, 5], [1.5, 10]])
    assert len(pkdtree.plot.condensed_tree(fitted, Figure().subplots()).collections) == 2
    assert fitted.fit_predict(POINTS[:, ::-1]).tolist() == labels[:-1]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", ["k-transformer", "radius-transformer"])
def test_fitted_transformers(name):
    fitted = load(name)  # two neighbours, or those within 1
    assert fitted.accelerated_
    assert fitted.transform([[0.25, 0]]).toarray().tolist() == [[0.25, 0.75] + [0] * 10]
    assert type(fitted)(**fitted.get_params()).fit(POINTS).n_samples_fit_ == 12


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(
    ("name", "distances"),
    [
        ("euclidean", cdist),
        ("weighted", lambda a, b: cdist(a, b, "minkowski", p=3, w=[2, 0.5])),
        ("haversine", pairwise.haversine_distances),
        ("cosine", pairwise.cosine_distances),
    ],
)
def test_fitted_nearest_neighbors(name, distances):
    old, queries = load("nearest-neighbors", 2)[name], [[0.13, 0.4], [0.9, 0.1]]
    for fitted in (old, pickle.loads(pickle.dumps(old))):
        assert (fitted.accelerated_, fitted._tree._tree.n) == (True, 12)
        expected = np.sort(distances(queries, POINTS / 10))
        assert_allclose(fitted.kneighbors(queries, 12)[0], expected)
    # This searches from the fitted points, which the old pickle holds only in its tree.
    options = {key: getattr(old, key) for key in ("metric", "p", "metric_params")}
    graph = pkdtree.sklearn.kneighbors_graph(old, 12, mode="distance", include_self=True, **options)
    points = POINTS / 10
    assert_allclose(graph.toarray(), distances(points, points.copy()), atol=1e-14)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_the_second_releases_other_estimators():
    unfitted = load("nearest-neighbors", 2)["unfitted"]
    assert not hasattr(unfitted, "accelerated_")
    assert unfitted.fit(POINTS).kneighbors([[0.25, 0]])[1].tolist() == [[0, 1]]
    for fitted in load("transformers", 2):  # under p=1: two neighbours, or those within 0.1
        assert_allclose(fitted.transform([[0.025, 0.01]]).toarray(), [[0.035, 0.085] + [0] * 10])
    dbscan = load("dbscan", 2)
    assert dbscan.accelerated_
    assert_array_equal(dbscan.labels_, np.arange(12) // 4)
    assert_array_equal(dbscan.fit_predict(POINTS / 10), np.arange(12) // 4)


@pytest.mark.parametrize("name", ["sklearn-kdtree", "sklearn-kdtree-protocol-0"])
def test_scikit_learns_tree(name):
    tree, queries = load(name, 2), [[0.13, 0.4]]
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        tree = pickle.loads(pickle.dumps(tree, protocol))
    assert type(tree) is pkdtree.sklearn.KDTree
    gaps = cdist(queries, POINTS / 10, "minkowski", p=3, w=[2, 0.5])
    assert tree.accelerated_
    assert_allclose(tree.query(queries, 12)[0], np.sort(gaps))
    expected = np.exp(-(gaps**2) / 2) @ np.arange(12) / (2 * np.pi)
    assert_allclose(tree.kernel_density(queries, 1), expected)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators_that_inherit_from_scikit_learns():
    index, regressor, tree = load("sklearn-estimators", 3)
    assert index.accelerated_
    assert index.kneighbors([[0.25, 0]])[1].tolist() == [[0, 1]]
    assert tree.query([[0.25, 0]], 2)[1].tolist() == [[0, 1]]
    assert regressor.predict([[0.25, 0]]).tolist() == [POINTS[:2, 0].mean()]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_trees_and_estimators_whose_weights_apply_to_differences():
    index, tree = load("weighted", 4)
    queries = [[0.25, 0.1]]
    expected = cdist(queries, POINTS, "minkowski", p=1, w=[0.1, 3])
    assert_array_equal(index.kneighbors(queries, 12)[0], np.sort(expected))
    expected = cdist(queries, POINTS, "seuclidean", V=[0.1, 3])
    assert_array_equal(tree.query(queries, 12)[0], np.sort(expected))


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", [3, 4])
def test_a_cosine_index_finds_its_own_rows_at_distance_0(release):
    index, rows = load("cosine", release)
    assert not index.kneighbors(rows, 1)[0].any()


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(("release", "rtol"), [(4, 1e-14), (5, 0)])
def test_mahalanobis_with_and_without_the_given_points(release, rtol):
    index, tree = load("mahalanobis", release)
    queries = [[0.25, 0.1]]
    expected = np.sort(cdist(queries, POINTS, "mahalanobis", VI=[[1, 0.5], [0.5, 1]]))
    for found in index.kneighbors(queries, 12)[0], tree.query(queries, 12)[0]:
        assert_allclose(found, expected, rtol=rtol + 4e-16)
    assert (index.accelerated_, tree.accelerated_) == (True, True)


def test_a_file_with_the_empty_leaves_that_an_alpha_of_one_half_once_left():
    tree = pkdtree.KDTree.load(ref.FIXTURES / "kdtree-1-empty-leaves.pkd")  # ids 20 to 27
    tree.validate()
    assert tree.stats().leaves > len(tree)
    assert tree.query([0]) == (20, 20)
    tree.insert([28])
    tree.validate()
    assert tree.stats().leaves <= len(tree)


@pytest.mark.parametrize("name", ["seconds", "seconds-protocol-0"])
def test_seconds_that_were_a_pair(name):
    seconds = load(name, 4)
    assert (seconds.transfers, seconds.modules, seconds.host, seconds.total) == (10, 24, 5, 39)


def test_transformers_that_left_out_the_other_searchs_parameter():
    for fitted in load("transformers", 4):  # two neighbours, or those within 1
        assert fitted.transform([[0.25, 0]]).toarray().tolist() == [[0.25, 0.75] + [0] * 10]
        assert not fitted.set_params(metric="canberra").fit(POINTS).accelerated_
