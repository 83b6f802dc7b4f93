"""scikit-learn's transformers."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.manifold import Isomap
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import pkdtree.sklearn

TRANSFORMERS = pytest.mark.parametrize(
    "name", ["KNeighborsTransformer", "RadiusNeighborsTransformer"]
)


@TRANSFORMERS
def test_check_estimator(name):
    results = check_estimator(getattr(pkdtree.sklearn, name)(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 35


@TRANSFORMERS
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", [{}, {"metric": "chebyshev"}, {"p": 3}])
def test_graphs_equal_scikit_learns(rng, name, mode, metric):
    points, others = 5 * rng.random((2, 300, 3))
    ours, theirs = (
        getattr(m, name)(mode=mode, **metric).fit(points) for m in (pkdtree.sklearn, neighbors)
    )
    for x in (points, others):
        found, expected = ours.transform(x), theirs.transform(x)
        assert type(found) is type(expected)
        assert_array_equal(found.indptr, expected.indptr)
        assert_allclose(found.toarray(), expected.toarray(), rtol=1e-13)
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())


def test_pipelines_give_scikit_learns_results(rng):
    points, others, labels = rng.random((400, 3)), rng.random((50, 3)), rng.integers(0, 3, 400)
    graph = pkdtree.sklearn.KNeighborsTransformer(n_neighbors=9)
    votes = make_pipeline(graph, neighbors.KNeighborsClassifier(9, metric="precomputed"))
    expected = neighbors.KNeighborsClassifier(9).fit(points, labels).predict(others)
    assert_array_equal(votes.fit(points, labels).predict(others), expected)
    embedding = make_pipeline(
        graph, Isomap(n_neighbors=9, metric="precomputed", eigen_solver="dense")
    )
    assert_allclose(
        embedding.fit_transform(points),
        Isomap(n_neighbors=9, eigen_solver="dense").fit_transform(points),
        atol=1e-9,
    )


@TRANSFORMERS
def test_a_transformer_has_the_methods_and_the_checks_of_its_original(name):
    ours, theirs = (getattr(m, name)().fit([[0], [1]]) for m in (pkdtree.sklearn, neighbors))
    assert {a for a in set(dir(ours)) ^ set(dir(theirs)) if a[0] != "_"} == {"accelerated_"}
    for model in ours, theirs:
        with pytest.raises(ValueError, match="'leaf_size' parameter"):
            model.set_params(leaf_size=30.0).fit([[0], [1]])
