"""Neighbour lists, against brute force over images and against vesin."""

import itertools
import pickle
import sys

import numpy as np
import pytest
import reference as ref
import replay
import vesin
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pkdtree import KDTree, NeighborList, neighbor_list

TRICLINIC = np.array([[1, 0.1, -0.2], [0.7, 0.9, 0.1], [-0.6, 0.8, 1.1]])


def translations(shifts, cell):
    """shifts @ cell, summed in order. A matrix product may round otherwise."""
    return sum(shifts[..., a, None] * vector for a, vector in enumerate(cell))


def brute_force(points, cutoff, cell, periodic):
    """The columns (i, j, *shift), distances and vectors of all pairs, sorted."""
    points, (n, m) = points.astype(float), points.shape
    limits = np.add.outer(cutoff, cutoff) if np.ndim(cutoff) else np.full((n, n), cutoff)
    duals = np.linalg.pinv(cell * periodic[:, None])
    spans = np.ptp(points @ duals, axis=0) + limits.max() * np.linalg.norm(duals, axis=0)
    most = (spans.astype(int) + 1) * periodic
    shifts = np.array(list(itertools.product(*(range(-k, k + 1) for k in most))))
    vectors = (points - points[:, None])[:, :, None] + translations(shifts, cell)
    distances = ref.distances(vectors, np.zeros(m))
    near = distances <= limits[..., None]
    near[range(n), range(n), len(shifts) // 2] = False
    i, j, s = np.nonzero(near)
    return np.c_[i, j, shifts[s]], distances[near], vectors[near]


def columns(pairs):
    return np.c_[pairs.i, pairs.j, pairs.shifts]


def in_order(table):
    return np.lexsort(table.T[::-1])


def check(points, cutoff, cell, periodic, **options):
    table, distances, vectors = brute_force(points, cutoff, cell, periodic)
    steps = np.c_[table[:, 1] - table[:, 0], table[:, 2:]]
    forward = steps[np.arange(len(steps)), (steps != 0).argmax(axis=1)] > 0
    assert 2 * forward.sum() == len(table)
    for half, sort in itertools.product([False, True], repeat=2):
        pairs = neighbor_list(
            points, cutoff, cell=cell, periodic=periodic, half=half, sort=sort, **options
        )
        kept = forward if half else slice(None)
        order = slice(None) if sort else in_order(columns(pairs))
        assert (np.diff(pairs.i) >= 0).all()
        assert_array_equal(columns(pairs)[order], table[kept])
        assert_array_equal(pairs.distances[order], distances[kept])
        assert_array_equal(pairs.vectors[order], vectors[kept])


@given(
    ref.seeds, st.sampled_from([1, 2, 3, 3, 4]), st.sampled_from([1, 2, 9, 60]), st.booleans(),
    st.sampled_from([0, 0.2, 0.6, 1.3]), st.booleans(), ref.dtypes, ref.worker_counts,
)  # fmt: skip
def test_equals_brute_force(seed, m, n, outside, cutoff, with_radii, dtype, workers):
    rng = np.random.default_rng(seed)
    n = min(n, 9) if m == 4 else n
    cell = np.eye(m) + np.triu(rng.uniform(-1.2, 1.2, (m, m)), 1) * (1 if m < 4 else 0.5)
    cell = rng.permutation(cell) @ np.linalg.qr(rng.normal(size=(m, m)))[0]
    points = rng.uniform(-0.7 * outside, 1, (n, m)) @ cell
    reach = cutoff * rng.random(n) * 0.6 if with_radii else cutoff
    check(points.astype(dtype), reach, cell, rng.random(m) < 0.75, workers=workers)


@pytest.mark.parametrize("spacing", [1, 0.1, 3.61])
@pytest.mark.parametrize("offset", [0, -0.25, 1e6])
def test_a_distance_given_back_as_the_cutoff_is_closed(spacing, offset):
    """A crystal has whole shells at one distance, and atoms on the faces of its cell."""
    cell = spacing * np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    points = (np.indices((2, 2, 2)).reshape(3, -1).T / 2 + offset) @ cell
    shells = np.unique(neighbor_list(points, 1.5 * spacing, cell=cell).distances)
    for cutoff in shells[:: len(shells) // 4 + 1]:
        for edge in (cutoff, np.nextafter(cutoff, 0)):
            check(points, edge, cell, np.ones(3, bool))


@pytest.mark.parametrize("periodic", [True, False, [True, False, True]])
def test_a_large_system_equals_vesin_for_any_workers(rng, periodic):
    cell = 22 * TRICLINIC
    points = rng.uniform(-0.1, 1.1, (20_000, 3)) @ cell
    theirs = vesin.NeighborList(cutoff=1.4, full_list=True, n_threads=1)
    i, j, shifts, vectors = theirs.compute(points, cell, periodic, "ijSD")
    table = np.c_[i.astype(int), j.astype(int), shifts]
    first, *others = (
        neighbor_list(points, 1.4, cell=cell, periodic=periodic, workers=workers)
        for workers in (1, 2, 7)
    )
    ours, expected = in_order(columns(first)), in_order(table)
    assert_array_equal(columns(first)[ours], table[expected])
    assert_allclose(first.vectors[ours], vectors[expected], rtol=0, atol=1e-12)
    for other in others:
        assert_array_equal(columns(other), columns(first))
        assert_array_equal(other.distances, first.distances)


@pytest.mark.parametrize("m", [2, 12])
def test_open_space_has_the_pairs_of_a_tree(rng, m):
    points, cutoff = rng.random((1500, m)), 0.06 * m
    expected = KDTree(points).query_pairs(cutoff, output_type="ndarray")
    for options in ({}, {"cell": np.zeros((m, m)), "periodic": False}):
        pairs = neighbor_list(points, cutoff, half=True, sort=True, **options)
        assert_array_equal(np.c_[pairs.i, pairs.j], expected)
        assert_array_equal(pairs.vectors, points[pairs.j] - points[pairs.i])
        assert not pairs.shifts.any()
    assert len(neighbor_list(points[:9], np.inf)) == 72


def test_rows_so_long_that_they_are_counted_first():
    points = np.arange(150)[:, None] / 150
    pairs = neighbor_list(points, 20.001, cell=[1])
    assert (np.bincount(pairs.i) == 6000).all()
    assert_array_equal(pairs.distances, np.abs(pairs.vectors[:, 0]))


def test_a_slanted_cell_costs_what_its_reduced_form_does(rng):
    points, slant = rng.random((2000, 3)), np.array([[1, 0, 0], [400, 1, 0], [-9000, 70, 1]])
    with ref.forced(packets=False):  # packets do not count the points that they measure
        with ref.counted() as plain_work:
            plain = neighbor_list(points, 0.15, cell=[1, 1, 1], sort=True)
        with ref.counted() as slanted_work:
            slanted = neighbor_list(points, 0.15, cell=slant, sort=True)
    assert_array_equal(np.c_[slanted.i, slanted.j, slanted.shifts @ slant], columns(plain))
    assert_array_equal(slanted.distances, plain.distances)
    assert 0 < slanted_work["measured"] < 1.1 * plain_work["measured"]


def test_one_length_is_a_cube():
    pairs = neighbor_list([[1, 1, 1], [9, 1, 9]], 3, cell=10, half=True)
    assert columns(pairs).tolist() == [[0, 1, -1, 0, -1]]


@pytest.mark.parametrize("length", [0, np.inf])
def test_an_open_direction_needs_no_vector_and_has_no_bounds(length):
    points = [[0.1, 0.1, 0], [0.9, 0.1, 0], [0.5, 0.5, 1e200]]
    pairs = neighbor_list(points, 0.3, cell=[1, 1, length], periodic=[1, 1, 0], half=True)
    assert columns(pairs).tolist() == [[0, 1, -1, 0, 0]]
    assert_allclose(pairs.vectors, [[-0.2, 0, 0]])


def test_copies_of_a_point_are_neighbors_at_a_cutoff_of_zero():
    pairs = neighbor_list([[0.5]] * 100 + [[2.5]], 0, cell=[1])
    assert len(pairs) == 101 * 100
    assert not pairs.distances.any()


@pytest.mark.parametrize(("n", "cutoff"), [(0, 0.1), (0, []), (1, 0.1), (1, [0.1])])
def test_an_empty_list_is_well_shaped(n, cutoff):
    pairs = neighbor_list(np.zeros((n, 3)), cutoff, cell=TRICLINIC)
    arrays = pairs.i, pairs.j, pairs.shifts, pairs.distances, pairs.vectors
    assert [a.shape for a in arrays] == [(0,), (0,), (0, 3), (0,), (0, 3)]
    assert [a.dtype.name for a in arrays] == ["int64", "int64", "int32", "float64", "float64"]


def test_vectors_are_those_of_the_points_and_cell_at_the_call():
    points, cell = np.array([[1.0], [9.0]]), np.array([[10.0]])
    pairs, spoilt = (neighbor_list(points, 3, cell=cell) for _ in range(2))
    points[:] = cell[:] = 0
    stored = pickle.loads((ref.FIXTURES / "neighbor-list-1.pickle").read_bytes())
    for twin in (pickle.loads(pickle.dumps(pairs)), pairs, stored):
        assert type(twin) is NeighborList
        assert columns(twin).tolist() == [[0, 1, -1], [1, 0, 1]]
        assert (twin.distances.tolist(), twin.vectors.tolist()) == ([2, 2], [[-2], [2]])
    for array in (spoilt.i, spoilt.j, spoilt.shifts):
        with pytest.raises(ValueError, match="read-only"):
            array += 1
    assert spoilt.vectors.tolist() == [[-2], [2]]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"points": [[0, 0], [np.nan, 0]]}, ValueError, r"points must be finite.*row 1"),
        ({"points": [[1j, 0]]}, TypeError, "does not work with complex data: points"),
        ({"points": [0, 0]}, ValueError, "points must be of shape"),
        ({"points": [[0, 0], [3e9, 0]]}, ValueError, r"point at \(3e\+09, 0\) would not fit"),
        ({"points": [[0, 0], [1e300, 0]]}, ValueError, "too far from it"),
        ({"cutoff": -1}, ValueError, "cutoff must not be negative"),
        ({"cutoff": np.nan}, ValueError, "cutoff must not be NaN"),
        ({"cutoff": np.inf}, ValueError, "cutoff must be finite"),
        ({"cutoff": [1, -1]}, ValueError, r"negative or NaN \(first in row 1"),
        ({"cutoff": [np.nan, 1]}, ValueError, r"negative or NaN \(first in row 0"),
        ({"cutoff": [1]}, ValueError, "a radius for each of the 2 points"),
        ({"cell": [1, 1, 1]}, ValueError, "cell must be one length, 2 lengths"),
        ({"cell": [1, np.inf]}, ValueError, r"cell must be finite.*row 1"),
        ({"cell": [1, 0]}, ValueError, "vector 1 of cell is periodic"),
        ({"cell": [[0.1, 0.7], [0.1 * 2**0.5, 0.7 * 2**0.5]]}, ValueError, "cell is singular"),
        ({"cell": [[1, 0], [1e10, 1]]}, ValueError, "too slanted"),
        ({"periodic": [True]}, ValueError, "one for each of the cell's 2 vectors"),
        ({"periodic": "xy"}, TypeError, "periodic must hold True or False"),
        ({"workers": 0}, ValueError, "workers"),
        ({"cutoff": 1e9}, MemoryError, "so long a cutoff needs"),
        ({"cutoff": 1e300}, MemoryError, "so long a cutoff needs"),
        ({"cutoff": [0, 1e7]}, MemoryError, "cells that the cutoff spans"),
        ({"cutoff": 1e13, "periodic": [True, False]}, MemoryError, "so long a cutoff needs"),
    ],
)
def test_refusals(change, error, words):
    with pytest.raises(error, match=words):
        neighbor_list(**{"points": [[0, 0], [0.5, 0]], "cutoff": 1, "cell": [1, 1], **change})


@pytest.mark.parametrize(
    ("n", "cutoff", "cell"), [(400_000, 0.6, None), (1000, 300, [1, 1, 0]), (60_000, 7, [1, 0, 0])]
)
def test_an_impossible_list_is_refused_after_little_work(rng, n, cutoff, cell):
    points, periodic = rng.random((n, 3)), cell or False
    with ref.counted() as work, pytest.raises(MemoryError, match="so long a cutoff needs"):
        neighbor_list(points, cutoff, cell=cell, periodic=periodic)
    assert work["packed"] + work["walked"] < 2000


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_is_under_twice_the_result():
    code = """
        def peak():
            return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
        points = rng.random((100_000, 3))
        before = peak()
        pairs = pkdtree.neighbor_list(points, 0.049, cell=[1, 1, 1], workers=2)
        arrays = pairs.i, pairs.j, pairs.shifts, pairs.distances
        print((peak() - before) / sum(array.nbytes for array in arrays))
    """
    assert 0.9 < float(ref.run_python(code)) < 1.5


@pytest.mark.parametrize("periodic", [[True, True], [0, 1], np.array([True, False])])
def test_a_periodic_direction_needs_a_cell(periodic):
    with pytest.raises(ValueError, match="needs a cell"):
        neighbor_list([[0, 0], [0, 1]], 2, periodic=periodic)
    assert len(neighbor_list([[0, 0], [0, 1]], 2, periodic=[False, False])) == 2


def test_a_cell_has_at_most_64_dimensions():
    assert len(neighbor_list(np.eye(2, 64), 2, cell=1000)) == 2
    assert len(neighbor_list(np.eye(2, 3000), 2)) == 2
    with pytest.raises(ValueError, match="at most 64 dimensions"):
        neighbor_list(np.eye(2, 3000), 2, cell=10)


@pytest.mark.parametrize("length", [1e3, 1e12, 1e20, 1e100])
@pytest.mark.parametrize("few", [None, 300])
def test_a_vast_cell_around_the_points_costs_what_open_space_does(length, few, rng):
    points = rng.uniform(-20, 20, (60_000, 3))
    sets = {"points": points} if few is None else {"points": points[:few], "other": points}

    def work_of(**cell):
        with ref.counted() as work:
            trace = replay.record(lambda: neighbor_list(**sets, cutoff=1, **cell), 1)
        return work["in_balls"] + trace.work(lambda task: task.points)

    expected, found = (neighbor_list(**sets, cutoff=1, cell=c, sort=True) for c in (None, length))
    assert_array_equal(columns(found), columns(expected))
    assert_array_equal(found.distances, expected.distances)
    assert 0 < work_of(cell=length) <= 1.5 * work_of()


@pytest.mark.parametrize("cell", [None, 20, 20 * TRICLINIC])
def test_a_sparse_half_list_measures_each_pair_once(cell, rng):
    points = rng.uniform(0, 20, (6000, 3))
    with ref.counted() as work:
        half = neighbor_list(points, 1, cell=cell, half=True, sort=True)
    assert work["packed"] + work["walked"] == 0
    full = columns(neighbor_list(points, 1, cell=cell, sort=True))
    assert_array_equal(columns(half), full[full[:, 0] < full[:, 1]])
    unsorted = [neighbor_list(points, 1, cell=cell, half=True, workers=count) for count in (1, 3)]
    assert_array_equal(*map(columns, unsorted))
