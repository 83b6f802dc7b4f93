"""Whole jobs, with the build, against the libraries that are made for them."""

import datasets
import numpy as np
import quitefastmst
import small_gicp
import vesin
from libraries import THREADS
from numpy.testing import assert_allclose

from pkdtree import KDTree


def test_scan_matching(compare, real):
    target, source = (real("lidar_scan_pair.npz")[name] for name in ("target", "source"))
    wide_target, wide_source = target.astype(float), source.astype(float)

    def ours():
        return KDTree(target).query(source, 10)[0]

    def theirs():
        return small_gicp.KdTree(wide_target, THREADS).batch_knn_search(wide_source, 10, THREADS)[1]

    compare("lidar scan pair: build and k=10", ours, 4, small_gicp=theirs)
    assert_allclose(ours() ** 2, theirs(), atol=1e-12)


def test_knn_graph(compare):
    points = datasets.uniform(1_000_000, 3)

    def ours():
        return KDTree(points).query_self(10)[0]

    def theirs():
        return quitefastmst.knn_euclid(points, 10)[0]

    compare("kNN graph of 1M 3-D points, k=10", ours, 4, quitefastmst=theirs)
    assert_allclose(ours(), theirs())


def test_periodic_neighbour_list(compare):
    points = datasets.uniform(200_000, 3)
    r = (50 / len(points) / (4 / 3 * np.pi)) ** (1 / 3)

    def ours():
        return KDTree(points, boxsize=1).query_radius(points, r, return_distance=True).distances

    def theirs():
        lists = vesin.NeighborList(cutoff=r, full_list=True, n_threads=THREADS)
        return lists, lists.compute(points, np.eye(3), True, "ijd", copy=False)[2]

    compare("periodic neighbour list, 200K points", ours, 4, vesin=theirs)
    _lists, distances = theirs()
    assert_allclose(ours().sum(), distances.sum())
