"""The tree beside the rest of a program: other schedulers, other clients and their tasks."""

import gc
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import psutil
import pytest
from distributed_checks import ALLOW_LOCAL_SCHEDULERS, plugins, wait_until
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = [pytest.mark.resources, ALLOW_LOCAL_SCHEDULERS]


@pytest.fixture(scope="module")
def pool():
    """One process for all cases, where Dask would start some for each call."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("scheduler", ["threads", "synchronous", "processes", "distributed"])
@pytest.mark.parametrize("optimize", [True, False])
def test_lazy_results_compute_under_any_scheduler(client, pool, rng, scheduler, optimize):
    points = rng.random((600, 2))
    single, lazy = pkdtree.KDTree(points), da.from_array(points, 250)
    with pkdtree.dask.KDTree(lazy, partitions=3) as tree:
        distances, ids = tree.query(lazy, 3)
        counts = tree.count_box(lazy - 0.1, lazy)
    far, near = single.query(points, 3)
    inside = single.count_box(points - 0.1, points)
    pairs = [
        # First, since Dask cannot take this graph unoptimized while it knows some of its keys.
        (dask.delayed(np.sort)(counts), np.sort(inside)),
        (distances, far),
        (ids[300:, 1][::2], near[300:, 1][::2]),
        ((counts + ids[:, 2]).sum(), (inside + near[:, 2]).sum()),
        (dd.from_dask_array(ids), near),
        (dd.from_dask_array(ids)[1] + 1, near[:, 1] + 1),
    ]
    options = {"pool": pool} if scheduler == "processes" else {}
    for mine, theirs in pairs:
        (found,) = dask.compute(mine, scheduler=scheduler, optimize_graph=optimize, **options)
        assert_array_equal(found, theirs)


def test_a_local_scheduler_may_be_configured_throughout(client, rng):
    points = rng.random((600, 2))
    lazy = da.from_array(points, 250)
    with dask.config.set(scheduler="threads"), pkdtree.dask.KDTree(lazy) as tree:
        ids = tree.query(lazy[lazy[:, 0] >= 0])[1]
        assert_array_equal(ids.persist(), np.arange(600))
        with ThreadPoolExecutor(4) as threads:
            assert_array_equal(list(threads.map(np.asarray, [ids] * 8)), [np.arange(600)] * 8)
        # A result may be the input of another call.
        assert_array_equal(tree.insert(da.stack([ids, ids], axis=1)), np.arange(600, 1200))
        assert tree.query([7, 7]) == (0, 607)


def test_only_a_local_scheduler_fetches_blocks_and_only_those_it_needs(client, rng, monkeypatch):
    points = rng.random((600, 2))
    with pkdtree.dask.KDTree(points) as tree:
        ids = tree.query(da.from_array(points, 200))[1]
    blocks, fetched, gather = distributed.futures_of(ids), [], client.gather

    def note_gather(futures, **options):
        fetched.extend(future for future in blocks if future is futures)
        return gather(futures, **options)

    monkeypatch.setattr(client, "gather", note_gather)
    assert (ids.sum().compute(), len(blocks), len(fetched)) == (599 * 300, 3, 0)
    assert (ids[250].compute(scheduler="threads"), len(fetched)) == (250, 1)


@pytest.fixture
def no_trees(client):
    gc.collect()
    wait_until(lambda: not plugins(client))


@pytest.mark.usefixtures("no_trees")
def test_the_plugin_goes_with_the_last_tree_of_any_client(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        first, second = (pkdtree.dask.KDTree(np.eye(3), client=c) for c in (client, other))
        first.close()
        first.close()
        assert plugins(client) == ["pkdtree-any-worker"]
        second.close()
        assert not plugins(client)
    with pytest.raises(ValueError, match="must be finite"):
        pkdtree.dask.KDTree([[np.nan]])
    assert not plugins(client)


@pytest.mark.usefixtures("no_trees")
def test_the_plugin_goes_with_a_tree_that_is_never_closed(client):
    tree = pkdtree.dask.KDTree(np.eye(3))
    assert plugins(client)
    del tree
    wait_until(lambda: not plugins(client))
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        tree = pkdtree.dask.KDTree(np.eye(3), client=other)
        assert plugins(client)
    wait_until(lambda: not plugins(client))
    tree.close()


@pytest.mark.usefixtures("no_trees")
def test_the_tasks_of_others_keep_their_preferences(client):
    def state(dask_scheduler):
        task = dask_scheduler.tasks.get("theirs")
        return task and (task.state, task.worker_restrictions)

    def set_status(dask_worker, status):
        dask_worker.status = status

    def running(dask_scheduler):
        return len(dask_scheduler.running)

    preferred = min(client.nthreads())
    with pkdtree.dask.KDTree(np.eye(3)):
        # A retiring worker takes no task, and unlike a paused one it does not resume by itself.
        client.run(set_status, status=distributed.Status.closing_gracefully)
        try:
            wait_until(lambda: client.run_on_scheduler(running) == 0)
            task = client.submit(abs, -1, key="theirs", workers=preferred, allow_other_workers=True)
            wait_until(lambda: client.run_on_scheduler(state))
            assert client.run_on_scheduler(state) == ("no-worker", {preferred})
        finally:
            client.run(set_status, status=distributed.Status.running)
    assert task.result() == 1
    assert client.run_on_scheduler(state) == ("memory", {preferred})


@pytest.mark.usefixtures("no_trees")
def test_a_lazy_result_outlives_the_last_tree_and_every_worker(client, rng):
    points = rng.random((2000, 2))
    with pkdtree.dask.KDTree(points, partitions=2) as tree:
        ids = tree.query(da.from_array(points, 500))[1]
    assert not plugins(client)
    victims = client.run(os.getpid)
    for victim in victims.values():
        psutil.Process(victim).kill()
    wait_until(lambda: len(now := client.nthreads()) == 2 and victims.keys().isdisjoint(now))
    assert_array_equal(client.compute(ids).result(timeout=120), np.arange(2000))
