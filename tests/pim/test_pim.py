"""The PIM backend answers as the shared-memory tree does, and its machine keeps honest counts."""

import copy
import dataclasses
import functools
import gc
import operator
import pickle
import re

import numpy as np
import pytest
import reference as ref
import scipy.spatial
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from pkdtree import KDTree, pim
from pkdtree.cluster import DBSCAN, DensityPeaks

machines = st.builds(
    pim.Machine,
    st.sampled_from([1, 3, 64, 2560]),
    placement=st.sampled_from(["hash", "subtree"]),
    cached_groups=st.sampled_from([None, 0, 1, 2]),
    push_pull=st.booleans(),
    chunk=st.sampled_from([1, 1, 5]),
    host_bytes=st.sampled_from([None, None, 3000]),
)


@given(
    machines,
    ref.shapes,
    ref.seeds,
    st.sampled_from([0, 1, 70, 3000]),
    st.sampled_from([1, 2, 3, 9]),
    ref.leaf_sizes,
    st.sampled_from([1, 5, 90]),
    st.sampled_from([2, 2, 1, 3, np.inf]),
    st.sampled_from([None, 1]),
)
def test_answers_equal_the_shared_memory_trees(machine, shape, seed, n, m, leafsize, k, p, boxsize):
    points = ref.make_points(shape, seed, n, m)
    queries = np.vstack([ref.make_points("lattice", seed, 20, m) * 1.5, np.full((40, m), 0.5)])

    def answers(backend):
        tree = KDTree(points, leafsize, boxsize=boxsize, backend=backend)
        tree.validate()
        hits = tree.query_radius(
            queries, 0.3, p=p, return_distance=True, sort=True, max_neighbors=k
        )
        return (
            tree.query(queries, k, p=p),
            tree.query(queries, [k, 1], p=p, distance_upper_bound=0.2),
            tree.query(queries[0], k, p=p),
            (hits.offsets, hits.indices, hits.distances),
            tree.query_ball_point(queries, np.linspace(0, 0.4, 60), p).tolist(),
            tree.query_ball_point(queries, 0.4, p, return_length=True),
            tree.count_box(queries - 0.3, queries),
            tree.query_self([3, 1], p=p) if n < 100 else None,
        )

    assert_equal(answers(machine), answers(None))


def test_approximate_neighbors_are_near_enough_and_cost_less(rng):
    machine = pim.Machine(64)
    tree, queries = KDTree(rng.random((20_000, 4)), 8, backend=machine), rng.random((500, 4))
    exact, cost = tree.query(queries, 5)[0], machine.last
    assert (tree.query(queries, 5, eps=1)[0] <= 2 * exact).all()
    assert machine.last.words < cost.words


@pytest.mark.parametrize("on_modules", [(True, True), (True, False), (False, True)])
def test_tree_against_tree(rng, on_modules):
    points, weights = rng.random((2, 400, 2)), rng.random((2, 400))
    machine = pim.Machine(16)

    def answers(first, second):
        a, b = (
            KDTree(x, backend=machine if on else None)
            for x, on in zip(points, (first, second), strict=True)
        )
        a.delete([3, 399])
        b.delete([0])
        exact = (
            a.query_ball_tree(b, 0.1),
            a.query_pairs(0.1, output_type="ndarray"),
            a.sparse_distance_matrix(b, 0.1, 1, "ndarray"),
            a.sparse_distance_matrix(b, 0.1).toarray(),
            a.count_neighbors(scipy.spatial.KDTree(points[1]), 0.2),
            a.count_neighbors(b, [0.3, 0, 0.1]),
        )
        return exact, a.count_neighbors(b, [0.1, 0.2], weights=tuple(weights))

    (found, sums), (expected, expected_sums) = answers(*on_modules), answers(False, False)
    assert machine.last.pim_work > 0
    assert_equal(found, expected)
    assert_allclose(sums, expected_sums)


def test_small_results_cost_little_however_far_they_reach(rng):
    machine, points = pim.Machine(16), rng.random((2000, 2))
    tree = KDTree(points, backend=machine)
    ids, cost = tree.query(points + 1e-3)[1], machine.last
    assert_array_equal(tree.query_radius(points + 1e-3, np.inf, max_neighbors=1).indices, ids)
    assert machine.last == cost
    few = KDTree(points[:30], backend=machine)
    assert_equal(
        few.query_self([1, 29, 30, 10**9]), KDTree(points[:30]).query_self([1, 29, 30, 10**9])
    )


def test_leaf_search_finds_the_leaves(rng):
    points = rng.random((5000, 2))
    tree = KDTree(points, 8, backend=pim.Machine(32))
    handles = pim.leaf_search(tree, points)
    sizes = np.unique(handles, return_counts=True)[1]
    assert len(sizes) == tree.stats().leaves
    assert sizes.max() <= 8


def workload(workers=None, seed=0):
    rng, machine = np.random.default_rng(0), pim.Machine(64, seed=seed)
    tree = KDTree(rng.random((20_000, 3)), 8, backend=machine, workers=workers)
    costs = [machine.last]
    for call in (tree.insert, tree.query):
        call(rng.random((2000, 3)) ** 3, workers=workers)
        costs.append(machine.last)
    tree.delete(np.arange(3000), workers=workers)
    return machine, tree, [*costs, machine.last]


def test_counts_depend_on_the_seed_alone():
    assert workload(1)[2] == workload(8)[2] != workload(1, seed=1)[2]


def test_the_seed_reaches_the_sampling(rng):
    points = rng.random((20_000, 2))
    trees = [KDTree(points, backend=pim.Machine(8, seed=seed)) for seed in (0, 1)]
    sizes = [np.unique(pim.leaf_search(tree, points), return_counts=True)[1] for tree in trees]
    assert sorted(sizes[0]) != sorted(sizes[1])


def test_the_books_balance():
    machine, tree, costs = workload()
    assert machine.total == costs[0] + costs[1] + costs[2] + costs[3]
    for cost in costs:
        assert functools.reduce(operator.add, cost.phases.values()) == cost
        assert cost.module_words.max() <= cost.communication_time <= cost.words
        assert cost.module_work.max() <= cost.pim_time <= cost.pim_work
    assert costs[0].words >= machine.words_stored.sum() * 0.7  # what is stored had to get there
    assert 8 * machine.words_stored.sum() == tree.stats().nbytes
    assert (len(tree), len(tree.ids), tree.mins.shape) == (19_000, 19_000, (3,))
    assert machine.last == costs[-1]
    assert re.search(rf"words +{costs[-1].words:,}\n", str(machine.last))
    del tree
    gc.collect()
    assert not machine.words_stored.any()


def test_seconds_follow_the_counts():
    machine, _, (build, _, query, _) = workload()
    unit = pim.Hardware(setup_seconds=0.5, word_seconds=1, broadcast_word_seconds=0, work_seconds=2)
    assert build.broadcast_words % machine.modules == 0 < build.broadcast_words
    transfers = 0.5 + build.words - build.broadcast_words
    assert dataclasses.astuple(build.seconds(unit)) == (transfers, 2 * build.pim_time, 0)
    assert dataclasses.astuple(query.seconds(unit)) == (query.words, 2 * query.pim_time, 0)
    assert 0 < query.seconds().total == query.seconds(pim.UPMEM).total < 1
    more = {"padded": True, "round_seconds": 7, "float_seconds": 1, "host_seconds": 5}
    seconds = query.seconds(dataclasses.replace(unit, **more))
    for twin in seconds, pickle.loads(pickle.dumps(seconds)):
        with pytest.raises(TypeError):  # A pair would leave out the host.
            transfers, modules = twin
        transfers, modules = twin.transfers, twin.modules
        assert transfers == 64 * query.communication_time + 7 * query.rounds
        assert (modules, twin.host) == (3 * query.pim_time, 5 * query.cpu_work)
        assert twin.total == transfers + modules + twin.host
    for model in (DBSCAN(backend=machine), DensityPeaks(1, n_clusters=1, backend=machine)):
        model.fit(np.eye(2))
        assert machine.last.seconds(unit).transfers % 1 == 0.5


def test_upmem_gives_back_the_kernel_time_that_it_is_calibrated_on():
    """Lakes with 420,967 queries: the R-tree paper's Table IV has the counts, and II the time."""
    each_module = (19.3e9 + 5.28e9) / 2540
    assert each_module * pim.UPMEM.work_seconds == pytest.approx(17.57, rel=0.005)


@pytest.mark.parametrize("host_bytes", [None, 0])
@pytest.mark.parametrize("placement", ["hash", "subtree"])
@pytest.mark.parametrize("leafsize", [1, 8])
def test_batches_with_many_copies_of_a_few_points(rng, leafsize, placement, host_bytes):
    def batch(spots):
        copies = np.repeat(spots, 1500, axis=0)
        copies[::2] = np.where(copies[::2] == 0, -0.0, copies[::2])  # the same point
        return rng.permutation(np.vstack([copies, rng.random((1000, 2))]))

    spots = np.array([[0, 0.5], [0.5, 0.5], [0.5, np.nextafter(0.5, 1)], [0, 0], [2, 2]])
    points = batch(spots[:2])
    machine = pim.Machine(32, placement=placement, host_bytes=host_bytes)
    trees = KDTree(points, leafsize, backend=machine), KDTree(points)
    for update, arguments in [
        (KDTree.insert, [batch(spots)]),
        (KDTree.delete, [rng.permutation(12_500)[:5000]]),
        (KDTree.insert, [batch(spots[2:])]),
        (KDTree.move, [12_500 + rng.permutation(5500)[:4000], batch(spots[:2] / 2)]),
    ]:
        for tree in trees:
            update(tree, *arguments)
        trees[0].validate()
        assert_equal(*(tree.query(spots, 40) for tree in trees))
        assert_equal(*(tree.query_ball_point(spots, 0.3).tolist() for tree in trees))


def test_a_leaf_search_on_one_module_costs_exactly_its_messages(rng):
    machine = pim.Machine(1)
    pim.leaf_search(KDTree(rng.random((1000, 3)), backend=machine), rng.random((50, 3)))
    # An empty list of pulls; then a node and three coordinates in, and a leaf out.
    assert (machine.last.rounds, machine.last.words) == (1, 1 + 50 * 5)


def test_overfilling_names_the_module_and_changes_nothing(rng):
    machine = pim.Machine(8, module_bytes=40_000)
    points = rng.random((1000, 2))
    tree, model = KDTree(points, backend=machine), ref.Model(points)
    stored = machine.words_stored
    for call in (tree.insert, lambda more: KDTree(more, backend=machine)):
        for n in (2500, 30_000):
            with pytest.raises(
                MemoryError, match=r"module \d would overfill its memory by \d+ bytes"
            ):
                call(rng.random((n, 2)))
            assert_array_equal(machine.words_stored, stored)
            ref.check_contents(tree, model)
    assert tree.insert([2, 2]) == [1000]


@pytest.mark.parametrize("modules", [1, 8])
def test_an_update_that_overfills_after_many_steps_changes_nothing(rng, modules):
    """Each step rewrites the leaf of the copies, and the module frees its earlier versions."""
    machine = pim.Machine(modules, module_bytes=400_000, host_bytes=2**14)
    points = np.vstack([np.full((2000, 2), 0.5), rng.random((2000, 2))])
    tree, model = KDTree(points, backend=machine), ref.Model(points)
    stored, rounds = machine.words_stored, machine.total.rounds
    with pytest.raises(MemoryError, match="would overfill its memory"):
        tree.insert(np.tile(points[:2100], (30, 1)))
    assert machine.total.rounds > rounds + 200
    assert_array_equal(machine.words_stored, stored)
    ref.check_contents(tree, model)


def test_delayed_caches_are_built_once_enough_have_gathered(rng):
    machine = pim.Machine(128)
    tree = KDTree(rng.random((70_000, 1)), 1, alpha=0.5, backend=machine)
    growth = []
    for _ in range(60):
        before = machine.words_stored.sum()
        tree.insert(rng.random() + 1e-7 * rng.random((150, 1)))
        growth.append(machine.words_stored.sum() - before)
    tree.validate()
    assert max(growth) > 5 * np.median(growth)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: t.query([0, 0], mask=[True]),
        lambda t: t.query_radius([0, 0], 1, mask=[True]),
        lambda t: t.save("never-written"),
        copy.copy,
        lambda t: t.tree,
        lambda t: t.principal_axes(k=1),
        lambda t: KDTree([[0, 0]], boxsize=1).count_neighbors(t, 1),
    ],
)
def test_what_is_not_supported_says_so(call):
    tree = KDTree([[0, 0]], backend=(machine := pim.Machine(2)))
    built = machine.last.words
    with pytest.raises(NotImplementedError, match="the PIM backend does not support"):
        call(tree)
    assert machine.last.words == machine.total.words == built > 0


@pytest.mark.parametrize("n", [2000, 10_000, 20_000, 45_000, 80_000])
def test_simulating_updates_costs_in_proportion_to_the_counted_work(n):
    """The sizes fill a module's table to different degrees, and the window makes it compact."""
    rng = np.random.default_rng(n)
    machine = pim.Machine(1)
    tree = KDTree(rng.random((n, 2)), backend=machine)
    before = machine.total.pim_work
    with ref.counted() as work:
        for oldest in np.split(np.arange(n), 10):
            tree.delete(oldest)
            tree.insert(rng.random((len(oldest), 2)))
    assert 0 < work["collisions"] < 2 * (machine.total.pim_work - before)


@pytest.mark.parametrize("seed", [-2, -1, 0, 1])
def test_no_seed_crowds_the_tables_of_the_modules(rng, seed):
    machine = pim.Machine(512, seed=seed)
    with ref.counted() as work:
        KDTree(rng.random((100_000, 2)), backend=machine)
    assert 0 < work["collisions"] < 2 * machine.total.pim_work


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pim.Machine(0), ValueError, "modules must be at least 1"),
        (lambda: pim.Machine(10**6), ValueError, "modules must be at most"),
        (lambda: pim.Machine(placement="x"), ValueError, "'hash', 'subtree'"),
        (lambda: pim.Machine(chunk=0), ValueError, "chunk must be at least 1"),
        (lambda: pim.Machine(host_bytes=-1), ValueError, "host_bytes"),
        (lambda: pim.Machine(1).total.seconds("upmem"), TypeError, "pim.Hardware"),
        (lambda: pim.Machine(cached_groups=-1), ValueError, "cached_groups"),
        (lambda: KDTree([[0]], backend="pim"), TypeError, "backend must be"),
        (lambda: KDTree([[0], [np.nan]], backend=pim.Machine(2)), ValueError, "finite.*row 1"),
        (lambda: pim.leaf_search(KDTree([[0]]), [[0]]), TypeError, "backend=pim.Machine"),
        (
            lambda: KDTree([[0], [1e200]], backend=pim.Machine(2)).query([0], 2),
            ValueError,
            "overflow",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
