"""Kernel densities, against direct sums and integrals."""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import integrate, special
from sklearn import neighbors
from sklearn.metrics.pairwise import haversine_distances

import pkdtree.sklearn

KERNELS = {
    "gaussian": lambda x: np.exp(-(x**2) / 2),
    "exponential": lambda x: np.exp(-x),
    "tophat": lambda x: x < 1,
    "epanechnikov": lambda x: np.maximum(0, 1 - x**2),
    "linear": lambda x: np.maximum(0, 1 - x),
    "cosine": lambda x: np.cos(np.pi / 2 * x) * (x < 1),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("shape", "p"), [("uniform", 2), ("mostly one point", 1)])
@pytest.mark.parametrize("weighted", [False, True])
def test_kernel_density(rng, kernel, shape, p, weighted):
    points, queries = ref.make_points(shape, 0, 3000, 3), 1.2 * rng.random((30, 3))
    weights = rng.integers(0, 3, 3000) if weighted else None
    tree = pkdtree.sklearn.KDTree(points, sample_weight=weights, p=p)
    gaps = np.linalg.norm(queries[:, None] - points, p, axis=2)
    for h in (0.03, 0.4):
        peak = neighbors.KDTree(points[:1]).kernel_density(points[:1], h, kernel)
        expected = peak * (KERNELS[kernel](gaps / h) * (weights if weighted else 1)).sum(axis=1)
        for atol, rtol in [(0, 0), (0, 1e-3), (5, 0)]:
            found = tree.kernel_density(queries, h, kernel, atol, rtol)
            assert_allclose(found, expected, rtol + 1e-11, atol + 1e-300)


def test_one_weight_serves_for_all_points(rng):
    points = rng.random((50, 2))
    plain, weighted = (pkdtree.sklearn.KDTree(points, sample_weight=w) for w in (None, 3))
    assert_allclose(weighted.kernel_density(points, 0.2), 3 * plain.kernel_density(points, 0.2))


def test_a_log_density_does_not_underflow():
    found = pkdtree.sklearn.KDTree([[0], [1]]).kernel_density([[1001]], 1, return_log=True)
    assert_allclose(found, -(1000**2) / 2 - np.log(2 * np.pi) / 2)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("m", [1, 2, 3, 4, 5, 6, 11, 40])
def test_every_kernel_integrates_to_1(kernel, m):
    tree, axis = pkdtree.sklearn.KDTree(np.zeros((1, m))), np.eye(1, m)
    sphere = 2 * np.pi ** (m / 2) / special.gamma(m / 2)

    def shell(r):
        return sphere * r ** (m - 1) * tree.kernel_density(r * axis, 0.5, kernel)[0]

    end = 80 if kernel in ("gaussian", "exponential") else 0.5
    assert integrate.quad(shell, 0, end)[0] == pytest.approx(1, 1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_density_on_the_sphere_follows_arcs(rng, kernel, weighted):
    points, queries = (rng.uniform(-1, 1, (n, 2)) * [1.5, 3.1] for n in (2000, 200))
    weights = rng.integers(0, 3, 2000) if weighted else np.ones(2000)
    arcs = haversine_distances(queries, points)
    for h in (0.02, 0.5, 4):
        peak = pkdtree.sklearn.KDTree([[0, 0]]).kernel_density([[0, 0]], h, kernel)
        expected = peak * (KERNELS[kernel](arcs / h) @ weights) / weights.sum()
        for atol, rtol in [(0, 0), (0, 1e-3), (0.01, 0)]:
            options = {"bandwidth": h, "kernel": kernel, "atol": atol, "rtol": rtol}
            model = pkdtree.sklearn.KernelDensity(metric="haversine", **options)
            model.fit(points, sample_weight=weights if weighted else None)
            assert model.accelerated_
            assert_allclose(np.exp(model.score_samples(queries)), expected, rtol + 1e-10, atol)


def test_a_log_density_on_the_sphere_does_not_underflow():
    tree = pkdtree.sklearn.BallTree([[0, 0]], metric="haversine")
    found = tree.kernel_density([[0, 1]], 1e-3, return_log=True)
    assert_allclose(found, -(1000**2) / 2 - np.log(2 * np.pi * 1e-6))


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": "scott"},
        {"bandwidth": "silverman", "kernel": "tophat"},
        {"metric": "mahalanobis", "metric_params": {"V": np.eye(3) + 1}},
        {"metric": "canberra"},
    ],
)
def test_the_estimator_equals_scikit_learns(rng, options):
    points, weights = rng.random((300, 3)), rng.random(300)
    ours, theirs = (
        m.KernelDensity(**options).fit(points, sample_weight=weights)
        for m in (pkdtree.sklearn, neighbors)
    )
    assert ours.accelerated_ is (ours.metric != "canberra")
    assert_allclose(ours.score_samples(points), theirs.score_samples(points))
    assert_allclose(ours.sample(5, 0), theirs.sample(5, 0))
