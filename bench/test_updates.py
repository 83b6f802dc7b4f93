"""Updates against a peer's rebuild, and what they leave behind."""

import subprocess
import sys

import datasets
import numpy as np
import pytest
from libraries import OURS, THREADS
from numpy.testing import assert_array_equal

from pkdtree import KDTree

N = 4_000_000
REBUILD = "4M uniform 3-D: build"
SHARES = pytest.mark.parametrize(("percent", "target"), [(1, 150), (10, 20)])


@pytest.fixture(scope="module")
def points():
    return datasets.uniform(N, 3)


@SHARES
def test_insert(measure, points, percent, target):
    batch = datasets.uniform(N * percent // 100, 3, seed=2)
    tree, ids = measure(
        f"insert {percent}% into 4M",
        OURS,
        lambda tree: (tree, tree.insert(batch, workers=THREADS)),
        setup=lambda: KDTree(points),
        target=target,
        against=REBUILD,
    )
    assert_array_equal(tree.query(batch)[1], ids)


@SHARES
def test_delete(measure, points, percent, target):
    """Each round is the first delete of a new tree, so nothing has been prepared for it."""
    ids = np.random.default_rng(3).choice(N, N * percent // 100, replace=False)
    tree, count = measure(
        f"delete {percent}% of 4M by id",
        OURS,
        lambda tree: (tree, tree.delete(ids, workers=THREADS)),
        setup=lambda: KDTree(points),
        target=target,
        against=REBUILD,
    )
    assert count == len(ids)
    assert_array_equal(tree.ids, np.setdiff1d(np.arange(N), ids))


@pytest.fixture(scope="module")
def grown_and_fresh():
    """1M uniform points, then 100 batches that each crowd into one small place."""
    rng = np.random.default_rng(4)
    grown = KDTree(datasets.uniform(1_000_000, 3))
    for _ in range(100):
        grown.insert(rng.random(3) + 10 ** rng.uniform(-3, -1.5) * rng.normal(size=(30_000, 3)))
    queries = rng.choice(grown.data, 1_000_000) + 1e-5 * rng.normal(size=(1_000_000, 3))
    return {OURS: grown, "a fresh pkdtree": KDTree(grown.data)}, queries


@pytest.mark.parametrize("who", [OURS, "a fresh pkdtree"])
def test_queries_after_skewed_inserts(measure, grown_and_fresh, who):
    trees, queries = grown_and_fresh
    _, ids = measure(
        "k=10 after 100 skewed inserts",
        who,
        lambda: trees[who].query(queries, 10, workers=THREADS),
        target=1 / 1.2,
    )
    for tree in trees.values():
        assert_array_equal(tree.query(queries[:1000], 10)[1], ids[:1000])


MEMORY = """
import re, sys, numpy as np, pkdtree
read = lambda key: 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
points = np.random.default_rng(0).random((int(sys.argv[1]), 3))
before = read("VmRSS")
tree = pkdtree.KDTree(points, workers=int(sys.argv[2]))
print((read("VmRSS") - before) / len(tree), (read("VmHWM") - before) / len(tree))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory(note):
    command = [sys.executable, "-c", MEMORY, "10000000", str(THREADS)]
    kept, peak = map(float, subprocess.check_output(command).split())
    note(f"Bytes a point at 10M: {kept:.1f} kept (target 42), {peak:.1f} at peak (target 80).")
    assert kept <= 42
    assert peak <= 80
