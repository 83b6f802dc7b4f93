"""The same call on SciPy's tree and on ours gives the same result, of the same type."""

import gc
import heapq
import inspect

import numpy as np
import pytest
import reference as ref
import scipy.sparse
import scipy.spatial
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree

CLASSES = pytest.mark.parametrize("name", ["KDTree", "cKDTree"])
X = np.random.default_rng(1).uniform(-0.5, 1.5, (4, 5, 3))
WEIGHTS = np.arange(600) / 4

CALLS = {
    "query": lambda a, b, p: a.query(X, [1, 5], 0, p, 0.3, 2),
    "ball of one point": lambda a, b, p: a.query_ball_point([0.5] * 3, 0.2, p, 0, 1, True),
    "balls": lambda a, b, p: a.query_ball_point(X, 0.3, p),
    "balls by column": lambda a, b, p: a.query_ball_point(X, np.arange(5) / 9, p),
    "no balls": lambda a, b, p: a.query_ball_point(X[:0], 0.3, p),
    "one length": lambda a, b, p: a.query_ball_point(X[0, 0], 0.9, p, return_length=True),
    "lengths": lambda a, b, p: a.query_ball_point(X, 0.5, p, return_length=True),
    "ball tree": lambda a, b, p: a.query_ball_tree(b, 0.1, p),
    "pairs": lambda a, b, p: a.query_pairs(0.1, p),
    "pair array": lambda a, b, p: np.unique(a.query_pairs(0.1, p, 0, "ndarray"), axis=0),
    "count": lambda a, b, p: a.count_neighbors(b, 0.3, p),
    "counts": lambda a, b, p: a.count_neighbors(b, [0.5, 0.1, np.inf, 0.1], p),
    "bins": lambda a, b, p: a.count_neighbors(b, [0, 0.1, 0.1, 0.4], p, None, False),
    "weighted": lambda a, b, p: a.count_neighbors(a, 0.3, p, WEIGHTS),
    "half weighted": lambda a, b, p: a.count_neighbors(b, [0.3], p, (WEIGHTS, None)),
    "dict": lambda a, b, p: a.sparse_distance_matrix(b, 0.1, p, "dict"),
    "records": lambda a, b, p: np.sort(a.sparse_distance_matrix(b, 0.1, p, "ndarray")),
    "dok": lambda a, b, p: a.sparse_distance_matrix(a, 0.1, p, "dok_matrix"),
    "coo": lambda a, b, p: a.sparse_distance_matrix(b, 0.1, p, "coo_matrix"),
    "attributes": lambda a, b, p: (a.n, a.m, a.leafsize, a.mins, a.maxes, a.boxsize, a.data),
    "indices": lambda a, b, p: np.sort(a.indices),
}


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif scipy.sparse.issparse(expected):
        assert found.nnz == expected.nnz
        assert_same(found.toarray(), expected.toarray())
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        ref.check_scipys_bits([found[key] for key in expected], list(expected.values()))
    elif isinstance(expected, np.ndarray):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        if expected.dtype.names:
            assert_same(*(tuple(a[name] for name in a.dtype.names) for a in (found, expected)))
        elif expected.dtype.kind == "f":
            ref.check_scipys_bits(found, expected)
        else:
            assert_array_equal(found, expected)
    else:
        assert found == expected


@CLASSES
@pytest.mark.parametrize("boxsize", [None, [1, 0, 1]])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_same_results(rng, name, boxsize, call):
    points = rng.random((600, 3)), rng.random((400, 3))
    ours, theirs = (
        [getattr(module, name)(data, 8, True, False, True, boxsize) for data in points]
        for module in (pkdtree, scipy.spatial)
    )
    for p in (1, 2, np.inf):
        expected = call(*theirs, p)
        assert_same(call(*ours, p), expected)
        assert_same(call(ours[0], theirs[1], p), expected)


def test_large_parallel_calls(rng, workers):
    points = rng.random((40_000, 3))
    ours, theirs = pkdtree.KDTree(points), scipy.spatial.KDTree(points)
    expected = theirs.query_ball_point(points, 0.03).tolist()
    assert ours.query_ball_point(points, 0.03, workers=workers).tolist() == expected
    assert ours.query_ball_tree(ours, 0.03, workers=workers) == expected
    radii = np.linspace(0, 0.05, 10)
    assert_same(
        ours.count_neighbors(ours, radii, workers=workers), theirs.count_neighbors(theirs, radii)
    )


@pytest.mark.parametrize("kind", ["coo_array", "dok_array"])
def test_sparse_arrays(rng, kind):
    points = rng.random((50, 2))
    tree = pkdtree.KDTree(points)
    matrix = tree.sparse_distance_matrix(tree, 0.3, output_type=kind)
    assert type(matrix) is getattr(scipy.sparse, kind)
    expected = ref.distances(points[:, None], points)
    assert_allclose(matrix.toarray(), expected * (expected <= 0.3))


@CLASSES
def test_every_public_name_exists(name):
    assert {n for n in dir(getattr(scipy.spatial, name)) if n[0] != "_"} <= set(
        dir(getattr(pkdtree, name))
    )


@pytest.mark.parametrize(
    "method", [n for n, f in vars(scipy.spatial.KDTree).items() if inspect.isfunction(f)]
)
def test_arguments_have_scipys_names_and_order(method):
    theirs = list(inspect.signature(getattr(scipy.spatial.KDTree, method)).parameters)
    assert (
        list(inspect.signature(getattr(pkdtree.KDTree, method)).parameters)[: len(theirs)] == theirs
    )


@pytest.mark.resources
def test_scipy_is_imported_only_for_its_own_types():
    code = """
        sys.modules["scipy"] = None
        tree = pkdtree.KDTree([[0], [1]])
        print(len(tree.sparse_distance_matrix(tree, 1, output_type="dict")))
        try:
            tree.sparse_distance_matrix(tree, 1)
        except ImportError as error:
            print("pkdtree[scipy]" in str(error))
    """
    assert ref.run_python(code).split() == ["4", "True"]


def test_a_node_view_outlives_updates_and_its_tree(rng):
    points = rng.random((300, 2))
    tree = pkdtree.cKDTree(points.copy(), leafsize=5)
    root, size, indices = tree.tree, tree.size, tree.indices
    tree.delete(np.arange(250))
    assert tree.tree.children == len(tree.indices) == 50
    del tree
    gc.collect()
    nodes = [root]
    for node in nodes:
        assert_array_equal(node.indices, indices[node.start_idx : node.end_idx])
        assert_array_equal(node.data_points, points[node.indices])
        if node.lesser:
            assert node.lesser.data_points[:, node.split_dim].max() < node.split
            assert node.greater.data_points[:, node.split_dim].min() >= node.split
            assert node.greater.level == node.level + 1
            nodes += [node.lesser, node.greater]
    assert len(nodes) == size


def test_nodes_can_sit_in_a_heap():
    root = pkdtree.KDTree([[0], [1]], leafsize=1).tree
    heap = [(0, root.less), (0, root.greater)]
    heapq.heapify(heap)
    assert sorted(node.idx[0] for _, node in heap) == [0, 1]


def test_lists_are_left_to_the_garbage_collector(rng):
    lists = pkdtree.KDTree(rng.random((50, 1))).query_ball_point(rng.random((9, 1)), 0.5)
    assert all(map(gc.is_tracked, lists))
