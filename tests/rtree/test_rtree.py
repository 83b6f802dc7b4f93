import pickle

import numpy as np
import pytest
import reference as ref
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pkdtree import KDTree, RTree, pim

BACKENDS = {
    "cpu": lambda modules: None,
    "broadcast": pim.Machine,
    "subtree": lambda modules: pim.Machine(modules, placement="subtree"),
}
EVERY_BACKEND = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)


def check(tree, lo, hi, query_lo, query_hi, **options):
    hits = tree.query_box(query_lo, query_hi, **options)
    assert_array_equal(tree.count_box(query_lo, query_hi, **options), hits.counts)
    for found, low, high in zip(hits, query_lo, query_hi, strict=True):
        meets = ((lo <= high) & (hi >= low) & (low <= high)).all(axis=1)
        assert_array_equal(np.sort(found), np.flatnonzero(meets))


@EVERY_BACKEND
@given(
    ref.shapes, ref.seeds, st.sampled_from([0, 1, 16, 17, 257, 5000, 20_000]), ref.dimensions,
    st.sampled_from([0, 0.1, 1]), st.sampled_from([1, 5, 2540]), ref.worker_counts,
)  # fmt: skip
def test_equals_brute_force(backend, shape, seed, n, m, width, modules, workers):
    lo = ref.make_points(shape, seed, n, m)
    hi = lo + width * ref.make_points("skewed", seed, n, m)
    query_lo = ref.make_points("lattice", seed, 16, m)
    query_hi = query_lo + ref.make_points("lattice", seed + 1, 16, m) - 0.1
    query_lo[0], query_hi[:2] = -np.inf, np.inf
    tree = RTree(lo, hi, workers=workers, backend=backend(modules))
    assert len(tree) == n
    check(tree, lo, hi, query_lo, query_hi, workers=workers)


@EVERY_BACKEND
def test_real_shapes_against_shapely(rng, backend, workers):
    sites = shapely.multipoints(rng.normal(size=(1500, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(sites))
    shapes = [
        shapely.Polygon(),
        *cells,
        None,
        *shapely.get_parts(shapely.delaunay_triangles(sites, only_edges=True)),
        *shapely.get_parts(sites),
    ]
    queries = shapely.buffer(shapely.points(rng.normal(size=(12_000, 2))), 0.02, quad_segs=1)
    bounds = shapely.bounds(queries)
    hits = RTree.from_bounds(shapely.bounds(shapes), backend=backend(64)).query_box(
        bounds[:, :2], bounds[:, 2:], workers=workers
    )
    expected = shapely.STRtree(shapes).query(queries)
    assert_array_equal(
        np.transpose(hits.tocsr().sorted_indices().nonzero()), np.unique(expected.T, axis=0)
    )


def test_a_reordered_batch(rng, workers):
    points, lo = rng.random((120_000, 2)), rng.random((5000, 2))
    hi = lo + 0.01
    lo[::100, 0], hi[::70, 1] = -np.inf, np.inf
    expected = KDTree(points).query_box(lo, hi).tocsr()
    assert (RTree(points, points).query_box(lo, hi, workers=workers).tocsr() != expected).nnz == 0


@EVERY_BACKEND
@pytest.mark.parametrize("offset", [1e15, -1.7e308])
def test_no_precision_is_lost(rng, backend, offset):
    lo = np.vstack(
        [rng.random((3000, 2)), offset + abs(np.spacing(offset)) * rng.integers(0, 99, (3000, 2))]
    )
    check(RTree(lo, lo, backend=backend(16)), lo, lo, lo[::97], lo[::97])


@EVERY_BACKEND
@pytest.mark.parametrize(
    ("row", "message"),
    [([1, 0, 0, 1], "inverted"), ([0, np.inf, 1, np.inf], "finite"), ([0, np.nan, 1, 1], "finite")],
)
def test_a_bad_box_is_named(backend, row, message):
    with pytest.raises(ValueError, match=f"{message}.*row 1"):
        RTree.from_bounds([[0, 0, 1, 1], row], backend=backend(2))


def test_bad_shapes():
    with pytest.raises(ValueError, match=r"finite.*row 0"):
        RTree([[np.nan]], [[np.nan]])
    with pytest.raises(ValueError, match="lo has shape"):
        RTree([[0, 0]], [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match=r"\(n, 2 \* m\)"):
        RTree.from_bounds([[0, 0, 1]])


def fixture_bounds():
    lo = np.arange(80).reshape(40, 2) * 7 % 61 / 8
    bounds = np.hstack([lo, lo + 1])
    bounds[5] = np.nan
    return bounds


def test_stored_trees_open(tmp_path):
    bounds = fixture_bounds()
    RTree.from_bounds(bounds).save(tmp_path / "boxes.pkd")
    for tree in (
        RTree.load(tmp_path / "boxes.pkd"),
        pickle.loads(pickle.dumps(RTree.from_bounds(bounds))),
        RTree.load(ref.FIXTURES / "rtree-1.pkd"),
        pickle.loads((ref.FIXTURES / "rtree-1.pickle").read_bytes()),
    ):
        assert len(tree) == 40
        check(tree, bounds[:, :2], bounds[:, 2:], bounds[6:, :2], bounds[6:, 2:])
    with pytest.raises(ValueError, match="is an RTree, not a KDTree"):
        KDTree.load(tmp_path / "boxes.pkd")


def test_a_broadcast_is_counted_once_for_each_module(rng):
    machine = pim.Machine(100)
    lo = rng.random((5000, 2))
    RTree(lo, lo, backend=machine).count_box(np.full((30, 2), 5), np.full((30, 2), 6))
    assert_array_equal(machine.last.module_words, np.full(100, 2 + 30 * 4))


def test_headers_must_fit_the_working_memory():
    with pytest.raises(MemoryError, match="working memory"):
        RTree(np.zeros((3, 3000)), np.ones((3, 3000)), backend=pim.Machine(2))


def test_more_modules_take_less_time(rng):
    lo, queries = rng.random((200_000, 2)), rng.random((2000, 2))
    times = []
    for modules in (32, 256):
        machine = pim.Machine(modules)
        RTree(lo, lo + 1e-3, backend=machine).count_box(queries, queries + 0.01)
        times.append(machine.last.pim_time)
    assert times[1] < times[0] / 3


@EVERY_BACKEND
def test_infinite_sides_are_stored(rng, backend):
    lo = rng.normal(size=(3000, 2))
    hi = lo + 0.1
    lo[::7, 0], hi[::5, 0], lo[::40], hi[::60] = -np.inf, np.inf, -np.inf, np.inf
    queries = 3 * rng.normal(size=(40, 2))
    check(RTree(lo, hi, backend=backend(8)), lo, hi, queries, queries + 0.1)


@EVERY_BACKEND
def test_an_empty_geometry_in_a_join_meets_nothing(backend):
    tree = RTree([[-np.inf, -np.inf], [0, 0]], [[np.inf, np.inf], [1, 1]], backend=backend(2))
    bounds = shapely.bounds([shapely.Polygon(), shapely.Point(1, 1), None])
    assert tree.query_box(bounds[:, :2], bounds[:, 2:]).counts.tolist() == [0, 2, 0]
    assert tree.count_box(bounds[0, :2], bounds[0, 2:]) == 0
    with pytest.raises(ValueError, match="lo must not be NaN"):
        tree.count_box([np.nan, 0], [1, 1])
