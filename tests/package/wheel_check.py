"""Checks an installed wheel with nothing but NumPy."""

import pickle
import sys

import numpy as np

import pkdtree

info = pkdtree.build_info()
print(sys.version.split()[0], pkdtree.__file__, info)
assert info["openmp"] == (sys.platform == "linux")

rng = np.random.default_rng(0)
points, queries = rng.random((30_000, 3)), rng.random((20, 3))
tree = pkdtree.KDTree(points[:20_000], workers=2)
tree.insert(points[20_000:], workers=2)
tree.delete(np.arange(5000), workers=2)
tree = pickle.loads(pickle.dumps(tree))
tree.validate()
nearest = np.linalg.norm(points[5000:] - queries[:, None], axis=2).argsort(axis=1)[:, :5]
assert (tree.query(queries, 5)[1] == 5000 + nearest).all()
