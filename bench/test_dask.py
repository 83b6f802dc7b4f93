"""Tiles in files, on this process's threads, against one tree in memory."""

import dask
import dask.array as da
import datasets
import numpy as np
import pytest
from libraries import THREADS
from numpy.testing import assert_allclose

import pkdtree.dask
from pkdtree import KDTree

pytestmark = pytest.mark.table("dask")
BLOCK = 1_000_000


def mean_distances(tree_type, points):
    return np.asarray(tree_type(points).query_self(8)[0].mean(axis=1))


@pytest.mark.parametrize(("order", "target"), [("in strips", 0.7), ("shuffled", 0.5)])
def test_build_and_mean_distance(compare, order, target):
    points = datasets.uniform(12 * BLOCK, 3)
    if order == "in strips":
        points[:, 0] = (points[:, 0] + np.arange(len(points)) // BLOCK) / 12
    blocks = da.from_array(points, (BLOCK, 3), name=False)
    with dask.config.set(num_workers=THREADS):
        found, expected = compare(
            f"Build on 12M {order}, and mean distance to 8 nearest",
            lambda: mean_distances(pkdtree.dask.KDTree, blocks),
            target,
            **{"our tree in memory": lambda: mean_distances(KDTree, points)},
        ).values()
    assert_allclose(found, expected, rtol=1e-15)
