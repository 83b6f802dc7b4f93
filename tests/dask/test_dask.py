"""The distributed tree, on a real cluster of processes on loopback."""

import os
import signal

import dask.array as da
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = pytest.mark.resources


def check_same(tree, single, queries):
    assert (len(tree), tree.n) == (len(single), single.n)
    for options in (
        {},
        {"k": [7, 2], "p": 1, "workers": 1},
        {"k": 40, "distance_upper_bound": 0.2},
    ):
        assert_array_equal(tree.query(queries, **options), single.query(queries, **options))
    radii = np.linspace(0, 0.3, len(queries))
    found, expected = (
        t.query_radius(queries, radii, return_distance=True, sort=True) for t in (tree, single)
    )
    for name in ("offsets", "indices", "distances"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    boxes = queries - 0.2, queries
    assert_array_equal(tree.count_box(*boxes), single.count_box(*boxes))
    assert (tree.query_box(*boxes).tocsr() != single.query_box(*boxes).tocsr()).nnz == 0


@pytest.mark.parametrize(
    ("shape", "n"), [("uniform", 5000), ("lattice", 5000), ("one point", 50), ("uniform", 0)]
)
def test_answers_equal_one_machines_through_updates(client, rng, shape, n):
    points, queries = ref.make_points(shape, 0, n, 3), ref.make_points("lattice", 1, 60, 3) * 1.2
    tree = pkdtree.dask.KDTree(da.from_array(points, (900, 2)), client=client, partitions=5)
    single = pkdtree.KDTree(points)
    check_same(tree, single, queries)
    before, batch = tree.partitions, ref.make_points("clump", 2, 6000, 3)
    assert_array_equal(tree.insert(da.from_array(batch, 2500)).compute(), single.insert(batch))
    assert tree.partitions > before
    assert_array_equal(tree.insert(queries), single.insert(queries))
    ids = rng.integers(0, single.n, 4000)
    assert [tree.delete(ids), tree.delete(ids)] == [single.delete(ids), 0]
    check_same(tree, single, queries)


def test_dask_queries_give_dask_results_that_later_updates_leave_alone(client, rng):
    points, queries = rng.random((3000, 2)), rng.random((500, 2))
    unknown = da.from_array(points, 700)
    tree = pkdtree.dask.KDTree(unknown[unknown[:, 0] >= 0], partitions=3)
    lazy, single = da.from_array(queries, 200), pkdtree.KDTree(points)
    found, counts = tree.query(lazy, 3), tree.count_box(lazy - 0.1, lazy)
    assert_array_equal(
        tree.query_radius(lazy, 0.1).counts, single.query_radius(queries, 0.1).counts
    )
    tree.insert(queries)
    assert_array_equal([a.compute() for a in found], single.query(queries, 3))
    assert_array_equal(counts.compute(), single.count_box(queries - 0.1, queries))


def test_points_stay_on_the_workers_and_queries_go_only_where_needed(client, monkeypatch):
    fetched, asked = [], []
    gather, submit = client.gather, client.submit

    def note_gather(futures):
        fetched.extend(x.size for x in gather(futures) if isinstance(x, np.ndarray))
        return gather(futures)

    def note_submit(function, *arguments, **options):
        asked.append(function.__name__)
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "gather", note_gather)
    monkeypatch.setattr(client, "submit", note_submit)
    points = da.random.default_rng(0).random((400_000, 2), chunks=100_000)
    tree = pkdtree.dask.KDTree(points, client=client, partitions=8)
    assert 0 < sum(fetched) < points.size / 20
    tree.query([0.01, 0.01], 3)
    tree.count_box([0, 0], [0.1, 0.1])
    tree.query_radius([0.99, 0.99], 0.01)
    tree.delete([5])
    assert [asked.count(name) for name in ("nearest", "within", "delete")] == [1, 2, 1]


def test_bad_input_changes_nothing(client, rng):
    points = rng.random((100, 2))
    tree, bad = pkdtree.dask.KDTree(da.from_array(points, 30)), points.copy()
    bad[77, 1] = np.nan
    for call in (tree.insert, tree.query, pkdtree.dask.KDTree):
        with pytest.raises(ValueError, match=r"must be finite.*row 77"):
            call(da.from_array(bad, 30))
    with pytest.raises(IndexError, match="out of range"):
        tree.delete([0, 100])
    check_same(tree, pkdtree.KDTree(points), points[:5])
    tree.close()
    with pytest.raises(RuntimeError, match="closed"):
        tree.query(points)


@pytest.mark.parametrize("recoverable", [True, False])
def test_a_worker_killed_after_updates(client, rng, recoverable):
    points, batch = rng.random((4000, 2)), rng.random((5000, 2)) / 3
    source = da.from_array(points, 1000)
    if not recoverable:
        pieces = client.scatter(np.split(points, 4))
        source = da.concatenate([da.from_delayed(piece, (1000, 2), float) for piece in pieces])
    tree, single = pkdtree.dask.KDTree(source, partitions=4), pkdtree.KDTree(points)
    for each in (tree, single):
        each.insert(batch)
        each.delete(np.arange(0, 9000, 3))
    for victim in client.run(os.getpid).values():
        os.kill(victim, signal.SIGKILL)
        if recoverable:
            break
    if recoverable:
        check_same(tree, single, points[:50])
    else:
        with pytest.raises(RuntimeError, match="lost with a worker"):
            tree.query(points[:50])
    client.wait_for_workers(2, timeout=60)


def test_without_a_client_it_starts_a_local_cluster():
    code = """
        with pkdtree.dask.KDTree(np.eye(4)) as tree:
            print(tree.query([0, 0, 9, 0])[1])
    """
    assert ref.run_python(code) == "2"
