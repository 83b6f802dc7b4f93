"""Real worker processes on loopback, which come, go and are killed; and an S3 server there."""

import gc
import json
import os
import pickle
import time

import dask
import dask.array as da
import distributed
import fsspec
import numpy as np
import psutil
import pytest
import reference as ref
from distributed_checks import (
    ALLOW_LOCAL_SCHEDULERS,
    check_same,
    files_in,
    friends_in_memory,
    same,
    wait_until,
)
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = [pytest.mark.resources, ALLOW_LOCAL_SCHEDULERS]


def kill(client, count):
    """Waits until their successors have come."""
    victims = dict(sorted(client.run(os.getpid).items())[:count])
    for process in victims.values():
        psutil.Process(process).kill()
    wait_until(lambda: len(now := client.nthreads()) == 2 and victims.keys().isdisjoint(now))


def test_every_worker_is_killed_and_the_source_is_gone(client, rng):
    points = rng.random((4000, 2))
    pieces = client.scatter(np.split(points, 4))
    source = da.concatenate([da.from_delayed(piece, (1000, 2), float) for piece in pieces])
    tree, single = pkdtree.dask.KDTree(source, partitions=4), pkdtree.KDTree(points)
    found, expected = tree.query(source, 3), single.query(points, 3)
    for each in tree, single:
        each.insert(points[:500] / 3)
        each.delete(np.arange(0, 4500, 3))
    kill(client, 2)
    same(found, expected)
    check_same(tree, single, points[:50])
    assert_array_equal(tree.friends_of_friends(0.02), friends_in_memory(single, 0.02))


def test_a_worker_is_killed_in_the_middle_of_a_build_and_of_a_search(client, rng, tmp_path):
    class Killer(distributed.WorkerPlugin):
        """Ends a worker just as it has finished its first task of each of these kinds."""

        def transition(self, key, start, finish, **details):
            for kind in "route", "build", "search", "reply":
                if start == "executing" and f"pkdtree-{kind}-" in str(key):
                    try:
                        (tmp_path / kind).touch(exist_ok=False)
                    except FileExistsError:
                        return
                    os._exit(1)

    points = rng.random((4000, 2))
    client.register_plugin(Killer(), name="killer")
    tree = pkdtree.dask.KDTree(da.from_array(points, 1000), partitions=6)
    same(tree.query_self(3), pkdtree.KDTree(points).query_self(3))
    assert len(files_in(tmp_path)) == 4
    wait_until(lambda: len(client.nthreads()) == 2)
    client.unregister_worker_plugin("killer")


def test_workers_that_arrive_share_the_work_and_those_that_leave_move_nothing(
    client, rng, tmp_path
):
    points = rng.random((4000, 2))
    client.retire_workers([min(client.nthreads())])
    client.cluster.scale(1)
    wait_until(lambda: len(client.nthreads()) == len(client.cluster.workers) == 1)
    tree = pkdtree.dask.KDTree(points, partitions=16, folder=tmp_path)
    built = files_in(tmp_path)
    wait_until(lambda: not any(client.has_what().values()))
    client.cluster.scale(2)
    client.wait_for_workers(2, timeout=60)
    with distributed.get_task_stream() as stream:
        same(tree.query(points, 3), pkdtree.KDTree(points).query(points, 3))
    assert {task["worker"] for task in stream.data} == set(client.nthreads())
    assert files_in(tmp_path) == built


@pytest.fixture
def endless_delivery(monkeypatch):
    """So that files go only on evidence, and not because time is up."""
    monkeypatch.setattr("pkdtree.dask._lazy._DELIVERY_SECONDS", np.inf)


@pytest.mark.parametrize("how", ["default client", "other client", "fire and forget"])
def test_files_stay_while_the_cluster_needs_them_and_no_longer(
    client, rng, tmp_path, endless_delivery, how
):
    points, folder = rng.random((2000, 2)), tmp_path / "work"

    def wait_for(name):
        while not (tmp_path / name).exists():
            time.sleep(0.02)

    def finish(ids, _):
        (tmp_path / "total").write_text(str(ids.sum()))
        (tmp_path / "done").touch()

    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        tree = pkdtree.dask.KDTree(points, partitions=1, folder=folder)
        ids = tree.query_self()[1]
        sender = other if how == "other client" else client
        sender.loop.add_callback(time.sleep, 1)  # so that the graph is slow to arrive
        future = sender.compute(dask.delayed(finish)(ids, dask.delayed(wait_for)("go")))
        if how == "fire and forget":
            distributed.fire_and_forget(future)
            del future
        del tree, ids
        gc.collect()
        time.sleep(2)  # for files to be removed wrongly
        assert list(folder.glob("*.scratch"))
        (tmp_path / "go").touch()
        wait_until((tmp_path / "done").exists)
        assert int((tmp_path / "total").read_text()) == pkdtree.KDTree(points).query_self()[1].sum()
        future = None
        wait_until(lambda: not os.listdir(folder))


def test_the_files_of_a_graph_that_never_arrives_go_after_a_while(client, tmp_path, monkeypatch):
    monkeypatch.setattr("pkdtree.dask._lazy._DELIVERY_SECONDS", 0.5)
    pickle.dumps(pkdtree.dask.KDTree(np.eye(3), folder=tmp_path).query_self()[1].dask)
    gc.collect()
    wait_until(lambda: not os.listdir(tmp_path))


def test_a_loop_keeps_the_files_of_its_latest_result_alone(client, rng, tmp_path, endless_delivery):
    tree = pkdtree.dask.KDTree(rng.random((200, 2)), folder=tmp_path)
    for _ in range(4):
        for array in tree.query_self():  # The second graph may find the first one's tasks.
            array.compute()
        del array
        distributed.wait(latest := tree.query_self()[0].persist())
    gc.collect()
    wait_until(lambda: len(list(tmp_path.glob("*.scratch"))) == 1)
    assert latest.shape == (200, 1)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous", "distributed"])
def test_a_result_computes_under_any_scheduler_and_feeds_another_call(client, rng, scheduler):
    points = rng.random((600, 2))
    with distributed.Client(client.scheduler.address, set_as_default=False) as other:
        tree = pkdtree.dask.KDTree(da.from_array(points, 250), client=other, partitions=3)
        ids = tree.query(da.from_array(points, 250))[1]
        assert_array_equal(tree.insert(da.stack([ids, ids], axis=1)), np.arange(600, 1200))
        assert tree.query([7, 7]) == (0, 607)
    assert_array_equal(ids[300:].compute(scheduler=scheduler), np.arange(300, 600))


def test_a_folder_that_the_workers_cannot_see(client):
    """Each process has an in-memory file system of its own."""
    with pytest.raises(FileNotFoundError, match=r"cannot see the tree's folder.*Pass a folder="):
        pkdtree.dask.KDTree(da.eye(3), folder="memory://unseen")
    assert not fsspec.filesystem("memory").find("unseen")
    with pytest.raises(FileNotFoundError, match="workers do not see the same folder"):
        pkdtree.dask.KDTree(np.eye(3)).save("memory://unseen")


@pytest.fixture
def store(monkeypatch):
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    options = {"endpoint_url": endpoint, "key": "test", "secret": "test"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    fsspec.filesystem("s3").mkdir("survey")
    yield fsspec.filesystem("s3")
    fsspec.filesystem("s3").rm("survey", recursive=True)
    server.stop()


def test_files_on_an_s3_server_go_at_exit(store):
    code = """
        import fsspec, json
        fsspec.config.conf["s3"] = json.loads(sys.argv[1])
        tree = pkdtree.dask.KDTree(np.eye(3), folder="s3://survey/work")
        print(len(fsspec.filesystem("s3").find("survey")))
    """
    assert ref.run_python(code, json.dumps(fsspec.config.conf["s3"])) == "2"
    assert not store.find("survey")


def test_a_folder_on_an_s3_server(client, rng, store):
    points = rng.random((2000, 2))
    single = pkdtree.KDTree(points)
    with pkdtree.dask.KDTree(
        da.from_array(points, 900), partitions=3, folder="s3://survey/a"
    ) as tree:
        tiles = set(store.find("survey"))
        tree.save("s3://survey/a")
    assert set(store.find("survey")) == tiles | {"survey/a/tree.json"}
    with pkdtree.dask.KDTree.load("s3://survey/a", folder="s3://survey/work") as tree:
        assert tree.delete([5]) == single.delete([5])
        same(tree.query_self(2), single.query_self(2))
        tree.save("s3://survey/a")
    gc.collect()
    wait_until(lambda: store.invalidate_cache() or len(store.find("survey")) == 7)
    assert len(tiles & set(store.find("survey"))) == 4
