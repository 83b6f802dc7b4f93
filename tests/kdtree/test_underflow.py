"""Distances whose powers are too small for float64, against arithmetic that has the range."""

import decimal
import pickle
import sys

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from pkdtree import KDTree, RTree, neighbor_list, pim
from pkdtree.cluster import DBSCAN, HDBSCAN, DensityPeaks, spanning_tree
from pkdtree.sklearn import BallTree

CASES = pytest.mark.parametrize(
    ("p", "scale"), [(2, 1e-170), (2, 1e-160), (2, 1e-300), (3, 1e-120), (100, 1e-3), (1000, 1)]
)
BACKENDS = pytest.mark.parametrize("modules", [None, 4])


def exact(queries, points, p, weights=1):
    """A matrix of distances, in decimals, whose exponents do not run out."""
    to_decimal = np.vectorize(decimal.Decimal)
    gaps = to_decimal(np.abs(queries[:, None] - points))
    sums = (gaps**p * to_decimal(np.asarray(weights, float))).sum(axis=-1)
    exponents = np.vectorize(decimal.Decimal.adjusted)(sums)
    mantissas = np.vectorize(lambda x: float(x.scaleb(-x.adjusted())))(sums)
    whole, rest = np.divmod(np.where(mantissas > 0, exponents, 0), p)
    return mantissas ** (1 / p) * 10.0 ** (rest / p) * 10.0**whole


def between(distances, share):
    """A radius that no distance comes near, with that share of them within it."""
    values = np.unique(distances)
    at = int(share * len(values))
    return values[at] / 2 + values[at + 1] / 2


def tree_on(modules, points, **options):
    return KDTree(points, 8, backend=modules and pim.Machine(modules), **options)


def test_the_nearer_of_two_points():
    assert KDTree([[3e-4], [1e-4]]).query([0], p=100) == (1e-4, 1)
    assert KDTree([[3e-200], [1e-200]]).query([0]) == (1e-200, 1)
    assert KDTree([[0], [1]]).query([1e-200]) == (1e-200, 0)
    assert KDTree([[1e-200], [0]]).query_ball_point([0], 0) == [1]
    assert KDTree([[1e-200], [0]], boxsize=1).query([1]) == (0, 1)


@BACKENDS
@CASES
@pytest.mark.parametrize("m", [1, 3, 9])
def test_searches(rng, modules, p, scale, m):
    points, queries = scale * rng.random((150, m)), scale * rng.random((70, m))
    tree, expected = tree_on(modules, points), exact(queries, points, p)
    for strategy in ["auto"] if modules else ["auto", "tree", "scan", "cooperative"]:
        for k in 1, 5:
            found, ids = tree.query(queries, np.arange(k) + 1, p=p, strategy=strategy)
            assert_array_equal(ids, np.argsort(expected)[:, :k])
            assert_allclose(found, np.sort(expected)[:, :k], rtol=1e-13)
    assert_array_equal(tree.query_radius(queries, found[:, -1], p=p).counts, 5)
    assert_array_equal(tree.query_radius(queries, np.nextafter(found[:, -1], 0), p=p).counts, 4)
    r, others = between(expected, 0.3), tree_on(modules, queries)
    assert_array_equal(
        tree.query_ball_point(queries, r, p, return_length=True), (expected <= r).sum(1)
    )
    assert others.query_ball_tree(tree, r, p) == [
        np.flatnonzero(row <= r).tolist() for row in expected
    ]
    assert others.count_neighbors(tree, [0, r], p).tolist() == [0, (expected <= r).sum()]


@CASES
def test_a_trees_own_points(rng, p, scale):
    points = scale * rng.random((40, 2))
    tree, expected = KDTree(points), exact(points, points, p)
    assert_array_equal(tree.query_self(2, p=p)[1], np.argsort(expected)[:, 1:3])
    r = between(expected, 0.1)
    near = expected <= r
    assert_array_equal(tree.query_pairs(r, p, output_type="ndarray"), np.argwhere(np.triu(near, 1)))
    labels = DBSCAN(r / 2, min_samples=1, metric="minkowski", p=p).fit_predict(points)
    assert_array_equal(labels, connected_components(expected <= r / 2)[1])
    weights = np.sort(minimum_spanning_tree(expected / scale).data) * scale
    assert_allclose(spanning_tree(points, p=p)[1], weights, rtol=1e-13)


@pytest.mark.parametrize("m", [3, 11])
def test_tiny_coordinates_change_no_other_distance(rng, m):
    points, queries = rng.random((3000, m)), rng.random((200, m))
    tree = KDTree(points)
    expected = tree.query(queries, 4)
    found = tree.query(np.vstack([queries, np.full(m, 1e-200)]), 4)
    for ours, theirs in zip(found, expected, strict=True):
        assert_array_equal(ours[:-1], theirs)


def test_probabilities_cost_what_other_points_do(rng):
    points = np.exp(-600 * rng.random((20_000, 3)) ** 8)
    tree, model = KDTree(points), ref.Model(points)
    with ref.counted() as work:
        ref.check_knn(tree, model, points[:50], 3)
    assert work["measured"] < 50 * 1000


@pytest.mark.parametrize("where", ["query", "tree", "deleted"])
def test_a_tiny_coordinate_alone_costs_nothing(rng, where):
    points, queries = rng.random((5000, 64)), rng.random((500, 64))
    queries[:, 0], queries[1] = 0, points[1]
    tree, tiny = KDTree(points), np.append(1e-200, rng.random(63))
    with ref.counted() as usual:
        tree.query(queries, 5)
    queries[0] = tiny
    if where != "query":
        tree.insert(tiny)
        points = np.vstack([points, tiny])
    if where == "deleted":
        tree.delete([5000])
        points = points[:-1]
    with ref.counted() as work:
        found, ids = tree.query(queries, 5)
    assert work["measured"] < 2 * usual["measured"]
    expected = cdist(queries, points)
    assert_array_equal(ids, np.argsort(expected)[:, :5])
    assert_allclose(found, np.sort(expected)[:, :5], rtol=1e-14)


def test_a_count_within_an_ordinary_radius_ignores_underflow(rng):
    points = rng.random((5000, 64))
    points[:2] = 0
    work = []
    for points[0, 0] in 0, 1e-200:
        with ref.counted() as done:
            counts = KDTree(points).query_ball_point(points[:500], 2.5, return_length=True)
        assert_array_equal(counts, (cdist(points[:500], points) <= 2.5).sum(axis=1))
        work.append(done["measured"])
    assert work[1] < 2 * work[0]


@pytest.mark.parametrize("boxsize", [None, 1])
@pytest.mark.parametrize("mapped", [False, True])
def test_one_close_pair_among_many_points(rng, tmp_path, boxsize, mapped):
    points = rng.random((4000, 3))
    points[:300, 0] = 0
    points[[7, 3000, 3001]] = [[x, 0.5, 0.25] for x in (3e-200, 1e-200, 0)]
    tree = KDTree(points, boxsize=boxsize)
    if mapped:
        tree.save(tmp_path / "tree")
        tree = KDTree.load(tmp_path / "tree", mmap=True)
    queries = np.vstack([points[:40], [boxsize or 0, 0.5, 0.25]])
    alone = [tree.query(query, 3) for query in queries]
    assert np.array(alone[-1]).tolist() == [[0, 1e-200, 3e-200], [3001, 3000, 7]]
    assert_array_equal(np.stack(tree.query(queries, 3), axis=1), alone)
    assert tree.query_ball_point(queries[-1], 2e-200, return_length=True) == 2


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("boxsize", [None, 1])
def test_one_query_reads_little_of_a_mapped_tree(rng, tmp_path, boxsize):
    points = rng.random((10**6, 3)) * [1, 1, 1e-6]
    points[::2, 2] = 0  # so that no leaf's box tells how near to zero its points come
    path = tmp_path / "tree"
    KDTree(points, boxsize=boxsize).save(path)
    tree = KDTree.load(path, mmap=True)

    def resident():
        with open("/proc/self/smaps") as maps:
            return 1024 * int(maps.read().split(str(path))[1].split("Rss:")[1].split()[0])

    before = resident()
    ref.check_knn(tree, ref.Model(points, boxsize=boxsize), np.array([[0.1, 0.1, 0]]), 1)
    assert resident() - before < path.stat().st_size / 4


def test_a_row_that_overflows_does_not_depend_on_its_batch():
    tree = KDTree([[1e-200], [1e200]])
    assert tree.query([1], 2)[0].tolist() == [1, 1e200]
    assert tree.query([[1], [0]], 2)[0].tolist() == [[1, 1e200], [1e-200, 1e200]]


@BACKENDS
@pytest.mark.parametrize("update", ["insert", "move"])
def test_tiny_coordinates_that_arrive_later(modules, update):
    tree = tree_on(modules, [[1.0], [2.0]])
    assert tree.query([0]) == (1, 0)
    points = [[3e-200], [1e-200]]
    tree.insert(points) if update == "insert" else tree.move([0, 1], points)
    assert tree.query([0]) == (1e-200, tree.n - 1)


@pytest.mark.parametrize("others", [[], [-1, 1], [0.5]])
def test_a_stored_tree(tmp_path, others):
    tree = KDTree(np.array([3e-200, 1e-200, *others])[:, None])
    tree.save(tmp_path / "tree")
    for loaded in pickle.loads(pickle.dumps(tree)), KDTree.load(tmp_path / "tree", mmap=True):
        loaded.insert([5])
        assert loaded.query([0]) == (1e-200, 1)


@pytest.mark.parametrize(("size", "weight"), [(1e-162, 1e300), (1e-170, 3), (1e160, 1e-300)])
@pytest.mark.parametrize("name", ["minkowski", "seuclidean"])
def test_weights_give_one_answer(rng, size, weight, name):
    points, w = size * rng.random((300, 40)), weight * (1 + rng.random(40))
    options = {"p": 2, "w": w} if name == "minkowski" else {"V": 1 / w}
    tree, queries = BallTree(points, metric=name, **options), points[:12] * 1.01
    found, ids = tree.query(queries, 3)
    expected = exact(queries, points, 2, w)
    assert_array_equal(ids, np.argsort(expected)[:, :3])
    assert_allclose(found, np.sort(expected)[:, :3], rtol=1e-13)
    assert_array_equal(found, np.vstack([tree.query([query], 3)[0] for query in queries]))
    assert_array_equal(tree.query_radius(queries, found[:, -1], count_only=True), 3)


# Scaling by a power of two rounds nothing, so everything else must come out as it does unscaled.
TINY = 2.0**-600


def test_boxes(rng):
    lo, queries = rng.random((500, 2)), rng.random((40, 2))
    lo[7] = -np.inf, 0.5
    hi = np.maximum(lo, 0) + 0.01
    usual, tiny = RTree(lo, hi), RTree(TINY * lo, TINY * hi)
    for k in 1, 6:
        expected, found = usual.query(queries, k), tiny.query(TINY * queries, k)
        assert_array_equal(found[1], expected[1])
        assert_array_equal(found[0] / TINY, expected[0])
    counts = tiny.query_radius(TINY * queries, TINY / 10).counts
    assert_array_equal(counts, usual.query_radius(queries, 0.1).counts)
    assert RTree([[3e-200], [1e-200]], [[1], [1]]).query([0]) == (1e-200, 1)


@pytest.mark.parametrize("cell", [None, 1])
def test_neighbor_lists(rng, cell):
    points = rng.random((200, 2)) - 0.5
    expected = neighbor_list(points, 0.1, sort=True)
    # The further points put the others on the far side of the cell's face.
    found = neighbor_list(
        np.vstack([TINY * points, [0.9, 0.9], [2, 3.5]]), TINY / 10, cell=cell, sort=True
    )
    assert_array_equal((found.i, found.j), (expected.i, expected.j))
    assert_array_equal(found.distances / TINY, expected.distances)


@BACKENDS
def test_density_peaks(rng, modules):
    points, backend = rng.random((300, 2)), modules and pim.Machine(modules)
    usual = DensityPeaks(0.1, n_clusters=2).fit(points)
    tiny = DensityPeaks(0.1 * TINY, n_clusters=2, backend=backend).fit(TINY * points)
    for name in "density_", "parent_", "labels_":
        assert_array_equal(getattr(tiny, name), getattr(usual, name))


def test_medoids_and_densities(rng):
    points = np.vstack([rng.random((60, 2)), 3 + rng.random((60, 2))])
    usual, tiny = (HDBSCAN(20, store_centers="medoid").fit(x) for x in (points, TINY * points))
    assert len(usual.medoids_) == 2
    assert_array_equal(tiny.medoids_ / TINY, usual.medoids_)
    logs = BallTree(TINY * points).kernel_density(TINY * points, TINY / 3, return_log=True)
    expected = BallTree(points).kernel_density(points, 1 / 3, return_log=True)
    assert_allclose(logs + 2 * np.log(TINY), expected, atol=1e-7)


@pytest.mark.parametrize("scale", [TINY, 2.0**-530])
def test_principal_axes(rng, scale):
    points = rng.random((500, 3))
    usual = KDTree(points).principal_axes(k=9, r=0.15)
    tiny = KDTree(scale * points).principal_axes(k=9, r=0.15 * scale)
    assert_array_equal(tiny.counts, usual.counts)
    assert_array_equal(tiny.centroids / scale, usual.centroids)
    assert np.isnan(tiny.normals).all()
    assert_array_equal(tiny.axes, usual.axes)
    assert_allclose(tiny.variances, usual.variances * scale * scale, rtol=0, atol=1e-323)


@pytest.mark.parametrize("neighborhood", [{"k": 3}, {"r": 1}])
def test_the_axis_of_a_tiny_line(neighborhood):
    found = KDTree([[0, 0], [1e-170, 2e-170], [2e-170, 4e-170]]).principal_axes(**neighborhood)
    assert_allclose(found.axes[:, 0], np.tile([1, 2], (3, 1)) / np.sqrt(5))


def test_the_axes_of_a_tiny_group_among_other_points(rng):
    points = np.vstack([1e-170 * rng.random((600, 3)), rng.random((50, 3))])
    found = KDTree(points).principal_axes([[0, 0, 0]], r=2)
    assert_allclose(found.centroids[0], points.mean(axis=0))
    assert_allclose(found.variances[0], np.linalg.eigvalsh(np.cov(points.T, bias=True))[::-1])
