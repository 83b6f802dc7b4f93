"""Pairs counted in bins of distance, with the build, against Corrfunc."""

import datasets
import numpy as np
import pytest
from libraries import THREADS
from numpy.testing import assert_array_equal

from pkdtree import KDTree

theory = pytest.importorskip("Corrfunc.theory", reason="Corrfunc builds from source, with GSL")


def galaxies(n):
    """Half of them in 2,000 clumps, in the unit cube."""
    clumps = datasets.blobs(n // 2, 3, 2000, 0.004) % 1
    return np.random.default_rng(0).permutation(np.r_[clumps, datasets.uniform(n // 2, 3, 1)])


@pytest.mark.table("pair counts")
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("kind", ["uniform", "clustered"])
@pytest.mark.parametrize(
    ("n", "edges"),
    [
        pytest.param(200_000, np.linspace(0.002, 0.08, 41), id="40 even bins"),
        pytest.param(1_000_000, np.geomspace(0.0005, 0.04, 16), id="15 logarithmic bins"),
    ],
)
def test_pair_counts(compare, n, edges, kind, periodic):
    points = datasets.uniform(n, 3) if kind == "uniform" else galaxies(n)
    x, y, z = points.T.copy()

    def ours():
        tree = KDTree(points, boxsize=1 if periodic else None, workers=THREADS)
        return tree.count_neighbors(tree, edges, cumulative=False, workers=THREADS)[1:]

    def theirs(isa):
        return lambda: theory.DD(
            True, THREADS, edges, x, y, z, periodic=periodic, boxsize=1, isa=isa
        )["npairs"]

    # Its widest kernel is not its fastest on every CPU.
    rivals = {"Corrfunc": theirs("fastest"), "Corrfunc, AVX": theirs("avx")}
    name = f"{n:,} points, {len(edges) - 1} bins, {kind}, {'periodic' if periodic else 'open'}"
    first, *others = compare(name, ours, 2.5, **rivals).values()
    assert_array_equal(others, [first, first])
