"""Build a tree, search it, change it and search it again."""

import time

import numpy as np

import pkdtree

rng = np.random.default_rng(0)
points = rng.random((1_000_000, 3))
queries = rng.random((100_000, 3))

start = time.perf_counter()
tree = pkdtree.KDTree(points)
distances, ids = tree.query(queries, k=10)
print(f"{tree}, built and searched 100,000 times in {time.perf_counter() - start:.3f} s")
print(f"nearest to the first query: point {ids[0, 0]}, at {distances[0, 0]:.4f}")

new_ids = tree.insert(queries)
print("after inserting the queries:", tree.query(queries[0]))

tree.delete(new_ids)
print("after deleting them again:  ", tree.query(queries[0]))

print("points in one corner:", tree.count_box([0, 0, 0], [0.1, 0.1, 0.1]))
print(pkdtree.build_info())
