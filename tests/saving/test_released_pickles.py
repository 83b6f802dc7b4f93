"""Results and fitted estimators that the first release pickled still load, and still work."""

import pickle

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_array_equal

import pkdtree

# What the fixtures were made from.
POINTS = np.c_[np.arange(12) % 4, np.arange(12) // 4 * 5].astype(float)


def load(name):
    return pickle.loads((ref.FIXTURES / f"{name}-1.pickle").read_bytes())


def test_hits():
    hits = load("hits")  # within 1 of the first two points
    assert type(hits) is pkdtree.Hits
    assert [row.tolist() for row in hits] == [[0, 1], [1, 0, 2]]
    assert hits.distances.tolist() == [0, 1, 0, 1, 1]
    assert hits.tocsr().shape == (2, 12)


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
    assert type(fitted)(**fitted.get_params()).fit(POINTS).labels_.tolist() == list(fitted.labels_)
    assert_array_equal(fitted.fit_predict(POINTS[:, ::-1]), np.arange(12) // 4)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", ["k-transformer", "radius-transformer"])
def test_fitted_transformers(name):
    fitted = load(name)  # two neighbours, or those within 1
    assert fitted.transform([[0.25, 0]]).toarray().tolist() == [[0.25, 0.75] + [0] * 10]
    assert type(fitted)(**fitted.get_params()).fit(POINTS).n_samples_fit_ == 12
