"""Thinning and farthest points, against their definitions."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree, pim


def thinned(points, ids, r, p=2, boxsize=None):
    kept = []
    while len(ids):
        kept.append(ids[0])
        ids = ids[1:][ref.distances(points[ids[1:]], points[ids[0]], p, boxsize) > r]
    return kept


def farthest(points, ids, k, start, p=2, boxsize=None):
    gaps, chosen = np.full(len(ids), np.inf), []
    for step in range(k):
        at = gaps.argmax() if step else np.searchsorted(ids, start)
        chosen.append((gaps[at], ids[at]))
        gaps = np.minimum(gaps, ref.distances(points[ids], points[ids[at]], p, boxsize))
        gaps[at] = -1
    return np.transpose(chosen)


@st.composite
def cases(draw):
    """A tree with a history, its points, the ids that take part, a mask and the metric."""
    n, m, seed = draw(st.sampled_from([1, 5, 70, 900])), draw(ref.dimensions), draw(ref.seeds)
    points = ref.make_points(draw(ref.shapes), seed, n, m, draw(ref.dtypes))
    boxsize, alpha = draw(st.sampled_from([None, None, 1])), draw(st.sampled_from([0.3, 0.5]))
    tree = KDTree(points[: n // 2], draw(ref.leaf_sizes), boxsize=boxsize, alpha=alpha)
    tree.insert(points[n // 2 :])
    tree.delete(points[:, 0] < draw(st.sampled_from([-1, 0.3])))
    mask = np.random.default_rng(seed).random(n) < 0.6 if draw(st.booleans()) else None
    ids = tree.ids if mask is None else tree.ids[mask[tree.ids]]
    return tree, points.astype(float), ids, mask, draw(ref.norms), boxsize


@given(cases(), st.sampled_from([-1, 0, 0.02, 0.1, 0.25, 0.5, np.inf]))
def test_thin(workers, case, r):
    tree, points, ids, mask, p, boxsize = case
    found = tree.thin(r, p=p, mask=mask, workers=workers)
    assert_array_equal(found, np.array(thinned(points, ids, r, p, boxsize), np.int64), strict=True)


@given(cases(), st.sampled_from([0.1, 1]), st.booleans())
def test_farthest_points(workers, case, share, has_start):
    tree, points, ids, mask, p, boxsize = case
    if len(ids):
        k, start = 1 + int(share * (len(ids) - 1)), ids[len(ids) // 2] if has_start else None
        found = tree.farthest_points(k, start=start, p=p, mask=mask, workers=workers)
        assert_array_equal(found, farthest(points, ids, k, start or ids[0], p, boxsize))
    with pytest.raises(ValueError, match=f"only {len(ids)} points"):
        tree.farthest_points(len(ids) + 1, mask=mask)


@pytest.mark.parametrize(("m", "p"), [(3, 3), (3, 0.5), (40, 2), (40, 1.5)])
def test_other_norms_and_many_dimensions(rng, m, p):
    points, ids = rng.random((1500, m)), np.arange(1500)
    tree = KDTree(points)
    distances, chosen = farthest(points, ids, 200, 0, p)
    found = tree.farthest_points(200, p=p)
    assert_array_equal(found[1], chosen)
    assert_allclose(found[0], distances, rtol=1e-13)
    r = 0.999 * distances[-1]
    assert_array_equal(tree.thin(r, p=p), thinned(points, ids, r, p))


def test_a_large_tree_in_parallel(rng):
    points, ids = rng.random((80_000, 3)), np.arange(80_000)
    tree = KDTree(points)
    assert_array_equal(tree.thin(0.2, workers=4), thinned(points, ids, 0.2))
    assert_array_equal(tree.farthest_points(40, workers=4), farthest(points, ids, 40, 0))


@pytest.mark.parametrize("leafsize", [1, None])
def test_squares_that_differ_but_have_one_root_tie(leafsize):
    points = np.array([[0, 0], [1, 0], [-1, 1.5e-8]])
    assert points[2] @ points[2] > 1 == np.linalg.norm(points[2])
    assert KDTree(points, leafsize).farthest_points(3)[1].tolist() == [0, 1, 2]


def test_distances_whose_squares_underflow():
    tree = KDTree(1e-200 * np.array([[0], [1], [4], [10]]))
    assert tree.thin(2e-200).tolist() == [0, 2, 3]
    distances, ids = tree.farthest_points(4)
    assert ids.tolist() == [0, 3, 2, 1]
    assert_allclose(distances, [np.inf, 1e-199, 4e-200, 1e-200])


def test_distances_whose_squares_overflow():
    tree = KDTree([[0], [1e200], [-1e200]])
    assert tree.thin(1).tolist() == [0, 1, 2]
    assert tree.thin(np.inf).tolist() == [0]
    for call in (lambda: tree.thin(1e201), lambda: tree.farthest_points(2)):
        with pytest.raises(ValueError, match="overflow"):
            call()


@pytest.mark.parametrize("leafsize", [None, 10**6])
@pytest.mark.parametrize("n", [10_000, 100_000])
def test_a_chain_in_order_takes_nearly_linear_work(n, leafsize):
    tree = KDTree(np.arange(n)[:, None], leafsize)
    with ref.counted() as work:
        assert_array_equal(tree.thin(1), np.arange(0, n, 2))
        assert_array_equal(np.sort(tree.farthest_points(n)[1]), np.arange(n))
    assert work["measured"] < 200 * n


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda t: t.thin(np.nan), ValueError, "r must"),
        (lambda t: t.thin([1, 2]), TypeError, "r must"),
        (lambda t: t.thin(1, mask=[True]), ValueError, "mask"),
        (lambda t: t.farthest_points(0), ValueError, "k must"),
        (lambda t: t.farthest_points(2, start=1), IndexError, "deleted or masked"),
        (lambda t: t.farthest_points(1, start=0, mask=np.arange(3) > 0), IndexError, "masked"),
        (lambda t: t.farthest_points(2, start=3), IndexError, "start must.*not 3"),
        (lambda t: t.farthest_points(2, start=-1), IndexError, "start must.*not -1"),
        (lambda t: t.farthest_points(2, start=[0, 2]), TypeError, "start must be an integer"),
        (lambda t: t.farthest_points(2, start=0.5), TypeError, "start must"),
    ],
)
def test_refusals(call, error, words):
    tree = KDTree(np.eye(3))
    tree.delete(1)
    with pytest.raises(error, match=words):
        call(tree)


@pytest.mark.parametrize("method", ["thin", "farthest_points"])
def test_a_pim_machine_refuses(method):
    with pytest.raises(NotImplementedError, match=method):
        getattr(KDTree(np.eye(3), backend=pim.Machine(2)), method)(1)


@pytest.mark.parametrize("leafsize", [1, 64])
def test_distances_that_are_all_infinite_tie(leafsize, rng):
    distances, ids = KDTree(rng.random((200, 3)), leafsize).farthest_points(4, p=1e-3)
    assert_array_equal(distances, np.inf)
    assert_array_equal(ids, [0, 1, 2, 3])


def test_subnormal_distances_tie_whatever_the_leaves(rng):
    points = rng.random((300, 2)) * 1e-321
    small, large = (KDTree(points, size).farthest_points(300, p=0.9) for size in (1, 64))
    assert_array_equal(small, large)
