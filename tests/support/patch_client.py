"""A library that subclasses SciPy's and scikit-learn's trees, and knows nothing of pkdtree."""

import numpy as np
import scipy.spatial
import sklearn.neighbors

POINTS = [[0.1, 0.1], [0.5, 0.5], [0.8, 0.1]]


class Periodic(scipy.spatial.KDTree):
    pass


class Balls(sklearn.neighbors.BallTree):
    pass


class Boxes(sklearn.neighbors.KDTree):
    pass


class Custom(scipy.spatial.KDTree):
    def __setstate__(self, state):
        super().__setstate__(state)


def make():
    trees = [Periodic(POINTS, boxsize=1), Balls(POINTS, metric="manhattan"), Boxes(POINTS, p=1)]
    for tree in trees:
        tree.owner = tree
    return trees


def check(trees):
    assert [type(tree) for tree in trees] == [Periodic, Balls, Boxes]
    found = [tree.query([[0.99, 0.1], [0.4, 0.4]])[0].ravel() for tree in trees]
    np.testing.assert_allclose(found, [[0.11, 0.02**0.5], [0.19, 0.2], [0.19, 0.2]])
