"""Compares a distributed tree with one on this machine."""

import numpy as np
from numpy.testing import assert_array_equal


def check_same(tree, single, queries):
    assert (len(tree), tree.n) == (len(single), single.n)
    for options in (
        {},
        {"k": [7, 2], "p": 1, "workers": 1},
        {"k": 40, "distance_upper_bound": 0.2},
    ):
        assert_array_equal(tree.query(queries, **options), single.query(queries, **options))
    radii = np.linspace(0, 0.3, len(queries))
    found, expected = (
        t.query_radius(queries, radii, return_distance=True, sort=True) for t in (tree, single)
    )
    for name in ("offsets", "indices", "distances"):
        assert_array_equal(getattr(found, name), getattr(expected, name))
    boxes = queries - 0.2, queries
    assert_array_equal(tree.count_box(*boxes), single.count_box(*boxes))
    assert (tree.query_box(*boxes).tocsr() != single.query_box(*boxes).tocsr()).nnz == 0
