"""The types that a user's checker infers for the main methods. mypy checks this file."""

import numpy as np
from numpy.typing import NDArray
from typing_extensions import assert_type

from pkdtree import GeoTree, Hits, KDTree, RTree

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def kd_tree(tree: KDTree, x: Floats) -> None:
    assert_type(tree.query(x, k=3), tuple[Floats, Ints])
    assert_type(tree.query([[0, 1]]), tuple[Floats, Ints])
    assert_type(tree.query([0, 1]), tuple[float, int | np.int64])
    assert_type(tree.query_radius(x, 1), Hits)
    assert_type(tree.query_ball_point([0, 1], 1), list[int])
    assert_type(tree.query_ball_point(x, 1, return_length=True), Ints)
    assert_type(tree.query_pairs(1), set[tuple[int, int]])
    assert_type(tree.query_pairs(1, output_type="ndarray"), Ints)
    assert_type(tree.count_box([0, 0], [1, 1]), int)
    assert_type(tree.count_box(x, x), Ints)
    assert_type(tree.count_neighbors(tree, 1), int)
    assert_type(tree.count_neighbors(tree, [1, 2]), Ints)
    assert_type(tree.count_neighbors(tree, [1, 2], weights=x), Floats)
    distances = tree.sparse_distance_matrix(tree, 1, output_type="dict")
    assert_type(distances, dict[tuple[int, int], float])
    assert_type(tree.thin(1), Ints)
    assert_type(tree.farthest_points(1), tuple[Floats, Ints])
    assert_type(tree.principal_axes(k=3).normals, Floats)
    assert_type(tree.ids, Ints)
    tree.query(x, strategy="fast")  # type: ignore[call-overload]


def other_trees(boxes: RTree, places: GeoTree, x: Floats) -> None:
    assert_type(boxes.query(x), tuple[Floats, Ints])
    assert_type(places.query(x, x), tuple[Floats, Ints])
    assert_type(places.query(51.5, -0.1), tuple[float, np.int64])
    assert_type(places.query_pairs(1, output_type="ndarray"), Ints)
