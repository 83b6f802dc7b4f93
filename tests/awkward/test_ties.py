"""Where many distances are equal or nearly so, searches prune and still give their one answer."""

import numpy as np
import pytest
import reference as ref
from awkward import SHAPES
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from pkdtree import KDTree, RTree
from pkdtree.cluster import spanning_tree


def kruskal(x, p, min_samples):
    """Edges are ordered by weight, length, lower end and higher end."""
    lengths = np.array([ref.distances(x, point, p) for point in x])
    cores = np.sort(lengths, axis=1)[:, min_samples - 1]
    low, high = np.triu_indices(len(x), 1)
    weights = np.maximum(lengths[low, high], np.maximum(cores[low], cores[high]))
    component, edges = np.arange(len(x)), []
    for edge in np.lexsort((high, low, lengths[low, high], weights)):
        if (a := component[low[edge]]) != (b := component[high[edge]]):
            component[component == a] = b
            edges.append((low[edge], high[edge], weights[edge]))
    return edges


@pytest.mark.parametrize(("p", "min_samples"), [(2, 1), (2, 6), (1, 3), (np.inf, 1), (np.inf, 6)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_spanning_tree_is_kruskals(rng, shape, p, min_samples):
    x = SHAPES[shape](rng, 400)[:, -7:]  # the reference sums as the engine does up to 7-D
    edges, weights = spanning_tree(x, p=p, min_samples=min_samples)
    found = [(*sorted(edge), weight) for edge, weight in zip(edges, weights, strict=True)]
    assert found == kruskal(x, p, min_samples)


@pytest.mark.parametrize("shape", SHAPES)
def test_nearest_boxes_come_in_order_of_distance_and_id(rng, shape):
    x = SHAPES[shape](rng, 3000)[:, -7:]
    queries = x[::40] + np.eye(x.shape[1])[0] / 4
    ref.check_knn(KDTree(x), ref.Model(x), queries, 7)
    assert_array_equal(RTree(x, x).query(queries, 7), ref.Model(x).query(queries, 7))


@pytest.mark.parametrize("outlier", [1e6, 1e20, -1e90])
def test_an_outlier_does_not_blunt_the_matrix_filter(rng, outlier):
    x, queries = rng.normal(size=(4000, 200)), rng.normal(size=(100, 200))

    def measured():
        with ref.counted() as work:
            found = KDTree(x).query(queries, 20, workers=1)[0]
        assert_allclose(found, np.sort(cdist(queries, x))[:, :20], rtol=1e-13)
        return work["measured"]

    without = measured()
    x[1234] = outlier
    assert measured() <= 1.5 * without
