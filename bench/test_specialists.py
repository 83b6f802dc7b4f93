"""Whole jobs, with the build, against the libraries that are made for them."""

import datasets
import numpy as np
import pgeof
import pytest
import quitefastmst
import small_gicp
import vesin
from libraries import THREADS
from numpy.testing import assert_allclose

from pkdtree import KDTree

pytestmark = pytest.mark.table("whole jobs")


def test_scan_matching(compare, real):
    target, source = (real("lidar_scan_pair.npz")[name] for name in ("target", "source"))
    wide_target, wide_source = target.astype(float), source.astype(float)

    def ours():
        return KDTree(target).query(source, 10)[0]

    def theirs():
        return small_gicp.KdTree(wide_target, THREADS).batch_knn_search(wide_source, 10, THREADS)[1]

    found, squares = compare("lidar scan pair: build and k=10", ours, 4, small_gicp=theirs).values()
    assert_allclose(found**2, squares, atol=1e-12)


def check_normals(found, theirs):
    """Where a neighbourhood is flat enough to have one. Peers break ties in other ways."""
    flat = found.variances[:, 1] > 10 * found.variances[:, 2] + 1e-3
    alike = np.abs((found.normals * theirs).sum(axis=1)) > 0.99
    assert flat.mean() > 0.3
    assert alike[flat].mean() > 0.97


def test_normals_from_nearest_neighbors(compare, real):
    points = real("airborne_lidar.npz")["points"]
    wide = points.astype(float)

    def ours():
        return KDTree(points).principal_axes(k=20)

    def theirs():
        cloud = small_gicp.PointCloud(wide)
        small_gicp.estimate_normals(cloud, small_gicp.KdTree(cloud, THREADS), 20, THREADS)
        return cloud

    found, cloud = compare("airborne lidar: normals, k=20", ours, 2, small_gicp=theirs).values()
    check_normals(found, cloud.normals()[:, :3])


def test_normals_within_a_radius(compare, real):
    points = real("airborne_lidar.npz")["points"]
    # pgeof measures in the points' own precision, so they are moved near the origin for it.
    near = points - points.min(axis=0)
    features = [getattr(pgeof.EFeatureID, f"Normal_{axis}") for axis in "xyz"]

    def ours():
        return KDTree(points).principal_axes(r=4)

    most = int(ours().counts.max())

    def theirs():
        return pgeof.compute_features_selected(near, 4, most, features)

    check_normals(*compare("airborne lidar: normals within 4 m", ours, 2, pgeof=theirs).values())


def test_knn_graph(compare):
    points = datasets.uniform(1_000_000, 3)

    def ours():
        return KDTree(points).query_self(10)[0]

    def theirs():
        return quitefastmst.knn_euclid(points, 10)[0]

    found = compare("kNN graph of 1M 3-D points, k=10", ours, 4, quitefastmst=theirs)
    assert_allclose(*found.values())


def test_periodic_neighbor_list(compare):
    points = datasets.uniform(200_000, 3)
    r = (50 / len(points) / (4 / 3 * np.pi)) ** (1 / 3)

    def ours():
        return KDTree(points, boxsize=1).query_radius(points, r, return_distance=True).distances

    def theirs():
        lists = vesin.NeighborList(cutoff=r, full_list=True, n_threads=THREADS)
        return lists, lists.compute(points, np.eye(3), True, "ijd", copy=False)[2]

    name = "periodic neighbour list, 200K points"
    found, (_lists, distances) = compare(name, ours, 4, vesin=theirs).values()
    assert_allclose(found.sum(), distances.sum())
