"""A result is that of the tree at the call, whatever then happens to the tree or the cluster."""

import os

import dask
import dask.array as da
import distributed
import numpy as np
import psutil
import pytest
import reference as ref
from distributed_checks import check_same, wait_until
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = pytest.mark.resources


def kill_one(client, rng):
    """Waits until its successor has come."""
    before = client.run(os.getpid)
    victim = sorted(before)[rng.integers(len(before))]
    psutil.Process(before[victim]).kill()
    wait_until(lambda: victim not in (now := client.nthreads()) and len(now) == 2)


def spill(client, rng):
    def evict(dask_worker):
        while dask_worker.data.fast:
            assert dask_worker.data.evict() >= 0
        return len(dask_worker.data.disk)

    assert sum(client.run(evict).values()) > 0


def retry(client, rng):
    """Forgets every value, so that each task that is still wanted runs again."""

    def forget(dask_scheduler):
        for task in list(dask_scheduler.tasks.values()):
            for worker in list(task.who_has or ()):
                dask_scheduler.worker_send(
                    worker.address, {"op": "free-keys", "keys": [task.key], "stimulus_id": "test"}
                )
                dask_scheduler.release_worker_data(task.key, worker.address, "test")

    client.run_on_scheduler(forget)


def move(client, rng):
    """As stealing does, puts values, and so their tasks, on a worker that is not their own."""
    client.retire_workers([min(client.nthreads())], close_workers=False, remove=False)
    client.run(lambda dask_worker: setattr(dask_worker, "status", distributed.Status.running))


@pytest.mark.parametrize("upset", [kill_one, spill, retry, move])
def test_a_lazy_result_outlives_updates_and_upsets(client, rng, upset):
    points, queries = rng.random((4000, 2)), rng.random((400, 2))
    tree, single = (
        pkdtree.dask.KDTree(da.from_array(points, 1000), partitions=4),
        pkdtree.KDTree(points),
    )
    lazy = da.from_array(queries, 100)
    for each in (tree, single):
        each.delete(np.arange(0, 4000, 5))
    found = *tree.query(lazy, 3), tree.count_box(lazy - 0.1, lazy)
    expected = *single.query(queries, 3), single.count_box(queries - 0.1, queries)
    for each in (tree, single):
        each.insert(queries)
        each.delete(np.arange(1, 4000, 5))
    upset(client, rng)
    for mine, theirs in zip(found, expected, strict=True):
        assert_array_equal(mine.compute(), theirs)
    check_same(tree, single, queries[:40])


def test_tasks_that_are_stolen_give_the_same_answers(client, rng):
    class Thief(distributed.SchedulerPlugin):
        """Left alone, Dask steals only the tasks that it expects to be slow."""

        def start(self, scheduler):
            self.scheduler = scheduler

        def transition(self, key, start, finish, *arguments, **options):
            if finish == "processing":
                self.scheduler.loop.add_callback(self.steal, self.scheduler.tasks[key])

        def steal(self, task):
            victim, thief = (self.scheduler.workers[name] for name in (busy, idle))
            if task.processing_on is victim:
                self.scheduler.extensions["stealing"].move_task_request(task, victim, thief)

    points = rng.random((3000, 2))
    tree, single = pkdtree.dask.KDTree(points, partitions=4), pkdtree.KDTree(points)
    busy, idle = client.nthreads()
    started, done = distributed.Event(), distributed.Event()
    blocker = client.submit(lambda: (started.set(), done.wait(600))[1], workers=[busy])
    started.wait(60)
    client.register_plugin(Thief(), name="thief")
    try:
        for each in (tree, single):
            each.insert(points[:500])
        check_same(tree, single, points[:20])
        assert not blocker.done()
    finally:
        client.unregister_scheduler_plugin("thief")
        done.set()
    check_same(tree, single, points[:20])


@pytest.mark.parametrize("recoverable", [True, False])
def test_every_worker_killed_after_updates(client, rng, recoverable):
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
        psutil.Process(victim).kill()
    if recoverable:
        check_same(tree, single, points[:50])
    else:
        with pytest.raises(RuntimeError, match="lost with a worker"):
            tree.query(points[:50])
    client.wait_for_workers(2, timeout=60)


@pytest.mark.parametrize("seed", [1, 2])
def test_random_operations_with_workers_killed_between(client, seed):
    rng = np.random.default_rng(seed)
    points = ref.make_points("lattice", seed, 3000, 2)
    tree, single = (
        pkdtree.dask.KDTree(da.from_array(points, 800), partitions=3),
        pkdtree.KDTree(points),
    )
    promised = []
    for step in range(24):
        batch = ref.make_points(rng.choice(list(ref.SHAPES)), step, rng.choice([1, 200, 6000]), 2)
        match rng.integers(4):
            case 0:
                assert_array_equal(tree.insert(batch), single.insert(batch))
            case 1:
                assert_array_equal(tree.insert(da.from_array(batch, 2500)), single.insert(batch))
            case 2:
                ids = rng.integers(0, single.n, len(batch))
                assert tree.delete(ids) == single.delete(ids)
            case 3:
                promised.append(
                    (tree.query(da.from_array(batch[:99], 40), 4), single.query(batch[:99], 4))
                )
        if step % 8 == 7:
            kill_one(client, rng)
    assert promised
    for found, expected in promised:
        assert_array_equal([a.compute() for a in found], expected)
    check_same(tree, single, points[:40])


@pytest.mark.parametrize(("size", "steps"), [(5, 50), (3000, 45)])
def test_the_replay_log_is_bounded(client, rng, size, steps):
    def history(dask_scheduler):
        tasks = [task for key, task in dask_scheduler.tasks.items() if key not in earlier]
        return len(tasks), sum(len(distributed.protocol.pickle.dumps(t.run_spec)) for t in tasks)

    earlier = set(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)))
    points = rng.random((3000, 2))
    tree, single = pkdtree.dask.KDTree(points, partitions=1), pkdtree.KDTree(points)
    most = np.zeros(2)
    for step in range(steps):
        batch = rng.random((size, 2))
        for each in (tree, single):
            each.insert(batch)
            each.delete(np.arange(step * size, (step + 1) * size))
        most = np.maximum(most, client.run_on_scheduler(history))
    # Without upkeep there would be 6 tasks a step, or 3 MB.
    assert (most < [150, 1_500_000]).all()
    kill_one(client, rng)
    check_same(tree, single, points[:40])


def test_a_source_that_has_changed_is_refused_when_replayed(client, rng, tmp_path):
    points = rng.random((2001, 3), np.float32)
    np.save(tmp_path / "x.npy", points)
    block = dask.delayed(np.load)(tmp_path / "x.npy")
    tree = pkdtree.dask.KDTree(da.from_delayed(block, points.shape, points.dtype))
    ids = tree.query(da.from_array(points[:50]))[1]
    np.save(tmp_path / "x.npy", points[::-1])
    retry(client, rng)
    for ask in (ids.compute, lambda: tree.query(points[:50])):
        with pytest.raises(RuntimeError, match="came out differently"):
            ask()


def test_a_lazy_result_outlives_a_save_over_its_source(client, rng, tmp_path):
    points = rng.random((2000, 2))
    pkdtree.dask.KDTree(points, partitions=2).save(tmp_path)
    files = len(os.listdir(tmp_path))
    with pkdtree.dask.KDTree.load(tmp_path) as tree:
        ids = tree.query(da.from_array(points[:50]))[1]
        tree.delete(np.arange(50))
        tree.save(tmp_path)
        retry(client, rng)
        assert_array_equal(ids.compute(), np.arange(50))
    assert len(os.listdir(tmp_path)) == files
