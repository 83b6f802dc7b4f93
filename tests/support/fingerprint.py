"""Prints digests of answers that must have the same bits on every CPU: `fingerprint.py FILE`.

The tree in FILE is one of those searched. It is written first if it is not there.
"""

import hashlib
import sys
from pathlib import Path

import numpy as np

from pkdtree import KDTree, RTree, cluster


def show(name, *arrays):
    print(name, hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()[:16])


rng, path = np.random.default_rng(0), Path(sys.argv[1])
first = KDTree(rng.random((20_000, 3)))
if not path.exists():
    first.save(path)
trees = [KDTree.load(path, mmap=True), KDTree(rng.random((20_000, 2), np.float32), boxsize=1)]
for tree in (*trees, KDTree(rng.random((3000, 20)))):
    points = rng.random((2000, tree.m))
    tree.insert(points[:500])
    tree.delete(np.arange(300))
    tree.move(np.arange(300, 800), points[500:1000])
    for k, p in [(1, 2), (10, 2), (40, 2), (3, 1), (3, np.inf)]:
        show(f"{tree.m}-D k={k} p={p}", *tree.query(points[: 2000 // tree.m], k, p=p))
    hits = tree.query_radius(points, 0.02 * tree.m, return_distance=True, sort=True)
    show(f"{tree.m}-D radius and tree", hits.indices, hits.distances, tree.indices)
for tree in trees:
    for neighborhood in {"k": 20}, {"r": 0.05}:
        show(f"{tree.m}-D axes", *vars(tree.principal_axes(**neighborhood)).values())
lo = rng.random((5000, 2))
show("boxes", *RTree(lo, lo + 0.01).query(rng.random((500, 2)), 3))
show("clusters", cluster.DBSCAN(0.015).fit_predict(lo))
show("spanning tree", *cluster.spanning_tree(lo.round(2), min_samples=5))
show("medoids", cluster.HDBSCAN(store_centers="medoid").fit(lo).medoids_)
