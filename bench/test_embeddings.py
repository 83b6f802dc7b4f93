"""Embeddings, which no tree prunes, beside scikit-learn's matrix products."""

import numpy as np
import pytest
import sklearn.cluster
import sklearn.neighbors
from libraries import THREADS
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score, pairwise_distances

import pkdtree.cluster
import pkdtree.sklearn

pytestmark = pytest.mark.table("embeddings")
METRICS = pytest.mark.parametrize("metric", ["cosine", "euclidean"])


def embeddings(n, m):
    """Twenty topics in float32, each about as wide as they lie apart."""
    rng = np.random.default_rng(0)
    topics = rng.normal(size=(20, m))
    return (topics[rng.integers(20, size=n)] + rng.normal(size=(n, m))).astype(np.float32)


def race(compare, name, job, ours, theirs, target=1):
    """scikit-learn's BLAS has all the threads for any n_jobs, and joblib's can get in its way."""
    rivals = {f"scikit-learn, n_jobs={j}": lambda j=j: job(theirs, j) for j in sorted({1, THREADS})}
    return list(compare(name, lambda: job(ours, THREADS), target, **rivals).values())[:2]


@METRICS
@pytest.mark.parametrize(("n", "m"), [(3000, 384), (3000, 1536)])
def test_hdbscan(compare, metric, n, m):
    x = embeddings(n, m)

    def job(module, n_jobs):
        options = {"metric": metric, "algorithm": "brute", "n_jobs": n_jobs, "copy": True}
        return module.HDBSCAN(15, **options).fit_predict(x)

    name = f"{metric} HDBSCAN, {n:,} x {m:,}"
    assert adjusted_rand_score(*race(compare, name, job, pkdtree.cluster, sklearn.cluster)) > 0.99


@METRICS
@pytest.mark.parametrize(("n", "m"), [(3000, 1536), (20_000, 384)])
def test_dbscan(compare, metric, n, m):
    x = embeddings(n, m)
    eps = float(np.median(np.sort(pairwise_distances(x[:100], x, metric))[:, 20]))

    def job(module, n_jobs):
        return module.DBSCAN(eps, metric=metric, n_jobs=n_jobs).fit_predict(x)

    name = f"{metric} DBSCAN, {n:,} x {m:,}"
    assert adjusted_rand_score(*race(compare, name, job, pkdtree.cluster, sklearn.cluster)) > 0.99


@METRICS
@pytest.mark.parametrize(("k", "target"), [(10, 1), (1000, 0.7)])
def test_fit_and_search(compare, metric, k, target):
    queries, x = np.split(embeddings(20_500, 768), [500])

    def job(module, n_jobs):
        index = module.NearestNeighbors(n_neighbors=k, metric=metric, n_jobs=n_jobs)
        return index.fit(x).kneighbors(queries)[0]

    name = f"{metric} fit and 500 queries, k={k:,}, 20,000 x 768"
    assert_allclose(*race(compare, name, job, pkdtree.sklearn, sklearn.neighbors, target), 1e-4)
