"""A Dask cluster on loopback, against one process on the same cores."""

from functools import partial

import dask.array as da
import datasets
import numpy as np
import pytest
from distributed import Client, LocalCluster
from libraries import THREADS
from numpy.testing import assert_array_equal

import pkdtree.dask
from pkdtree import KDTree

pytestmark = pytest.mark.table("dask")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": THREADS, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def on_the_cluster(n):
    return da.random.default_rng(n).random((n, 3), chunks=n // 4).persist()


def test_build(compare, client):
    points = on_the_cluster(4_000_000)
    spread, whole = compare(
        "Dask, 4M in 4 partitions: build",
        partial(pkdtree.dask.KDTree, points, partitions=4),
        **{"our single process": partial(KDTree, points.compute(), workers=THREADS)},
    ).values()
    some = datasets.uniform(1000, 3)
    assert_array_equal(spread.query(some)[1], whole.query(some)[1])


def test_search(compare, client):
    points, queries = on_the_cluster(4_000_000), on_the_cluster(1_000_000)
    found, expected = compare(
        "Dask, 4M in 4 partitions: 1M k=10",
        partial(pkdtree.dask.KDTree(points, partitions=4).query, queries, 10),
        **{"our single process": partial(KDTree(points.compute()).query, queries.compute(), 10)},
    ).values()
    assert_array_equal(found[1][:1000], expected[1][:1000])


@pytest.mark.parametrize("partitions", [4, 64])
def test_share_of_queries_that_visit_a_second_partition(client, note, partitions):
    points, queries = datasets.uniform(4_000_000, 3), datasets.uniform(100_000, 3, seed=1)
    tree = pkdtree.dask.KDTree(
        da.random.default_rng(0).random(points.shape, chunks=10**6), partitions=partitions
    )
    reached = tree._atlas().reached(queries, tree.query(queries, 10)[0][:, -1], 2)
    share = np.mean(np.bincount(np.concatenate(list(reached.values()))) > 1)
    note(f"- Among {partitions} partitions, {share:.1%} of k=10 queries must visit a second one.")
    assert 0 < share < 0.5
