"""Memory follows the tile, each tile is read a few times, and tasks grow as blocks plus tiles."""

import collections
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import reference as ref

import pkdtree
import pkdtree.dask
from pkdtree.dask._folder import Folder

pytestmark = pytest.mark.resources

JOBS = {
    "query": lambda tree, x: tree.query(x, 8)[0].mean().compute(),
    "query_self": lambda tree, x: dask.compute(*tree.query_self(8)),
    "principal_axes": lambda tree, x: tree.principal_axes(k=8).normals.compute(),
    "count_radius": lambda tree, x: tree.count_radius(x, 0.1).compute(),
    "query_radius": lambda tree, x: tree.query_radius(x, 0.1),
    "friends_of_friends": lambda tree, x: tree.friends_of_friends(0.03).compute(),
    "insert": lambda tree, x: tree.insert(x),
    "delete": lambda tree, x: tree.delete(np.arange(0, len(x), 7)),
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("order", ["strips", "shuffled"])
def test_reads_and_tasks(rng, monkeypatch, order, job):
    blocks = tiles = 24
    points, reads, tasks, read = rng.random((2400, 3)), collections.Counter(), [], Folder.read
    x = da.from_array(points[points[:, 0].argsort()] if order == "strips" else points, 100)
    monkeypatch.setattr(Folder, "read", lambda *given: reads.update(given[1:]) or read(*given))
    monkeypatch.setattr("pkdtree.dask._tiles.TILE_BYTES", 160 * 32)
    monkeypatch.setattr("pkdtree.dask._results.PIECE_BYTES", 160 * 128)
    with dask.callbacks.Callback(pretask=lambda key, *_: tasks.append(key)):
        tree = pkdtree.dask.KDTree(x, partitions=tiles)
        assert tree.partitions == tiles
        JOBS[job](tree, x)
    # These balls send each tile more than twice as many queries as it has points.
    assert max(count for name, count in reads.items() if ".scratch" not in name) <= (
        4 if "radius" in job else 2
    )
    assert len(tasks) <= 11 * blocks + 5 * tiles < blocks * tiles


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA covers all private memory there")
def test_jobs_that_need_gigabytes_in_memory_run_within_600_mb(tmp_path):
    """The single tree would take 0.3 GB, and the result of the search 1 GB."""
    code = """
        import resource, dask, dask.array as da, pkdtree.dask
        dask.config.set(scheduler="synchronous")
        resource.setrlimit(resource.RLIMIT_DATA, (600 * 10**6,) * 2)
        points = da.random.default_rng(0).random((8_000_000, 3), chunks=(1_000_000, 3))
        with pkdtree.dask.KDTree(points, boxsize=1, folder=sys.argv[1]) as tree:
            print(tree.query_self(8)[0][:, 0].mean().compute() * 200)
    """
    found = ref.run_python(code, tmp_path, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="1")
    # That is the mean distance to the nearest among random points, in units of their spacing.
    assert float(found) == pytest.approx(0.55396, rel=1e-3)


def test_workers_of_600_mb_stream_a_result_into_zarr(tmp_path):
    import zarr
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "600MB"}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    points = da.random.default_rng(0).random((8_000_000, 3), chunks=(1_000_000, 3))
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        with pkdtree.dask.KDTree(points, boxsize=1, folder=tmp_path / "tiles") as tree:
            tree.query_self(8)[0][:, 0].to_zarr(tmp_path / "nearest.zarr")
        assert set(client.nthreads()) == workers
    found = zarr.open_array(tmp_path / "nearest.zarr")[:]
    assert np.mean(found) * 200 == pytest.approx(0.55396, rel=1e-3)


def test_a_result_has_no_room_for_deleted_points(rng):
    tree = pkdtree.dask.KDTree(da.from_array(rng.random((200_000, 2)), 200_000))
    tree.delete(np.arange(3, 200_000))
    assert tree.query_self(500_000)[1].compute().shape == (3, 500_000)
