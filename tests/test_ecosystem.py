"""scikit-learn's transformers, the globe, and plots."""

import copy
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.manifold import Isomap
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import pkdtree.plot
import pkdtree.sklearn
from pkdtree import GeoTree, KDTree, cluster, pim

EARTH = 6371008.8
TRANSFORMERS = pytest.mark.parametrize("name", pkdtree.sklearn.__all__)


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


@pytest.mark.parametrize(
    ("hidden", "use", "extra"),
    [
        ("sklearn", "sklearn", "sklearn"),
        ("distributed", "dask", "dask"),
        ("matplotlib", "plot.cells(pkdtree.KDTree([[0, 0]]))", "plot"),
    ],
)
def test_a_missing_dependency_names_its_extra(hidden, use, extra):
    code = f"""
        assert not {{"scipy", "sklearn", "dask", "matplotlib"}} & set(sys.modules)
        sys.modules["{hidden}"] = None
        try:
            pkdtree.{use}
        except ImportError as error:
            print(error)
    """
    assert f"pkdtree[{extra}]" in ref.run_python(code)


def places(rng, n):
    """Anywhere, with many at the poles and on the date line."""
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.uniform(-180, 180, n)
    lat[::5] = np.sign(lat[::5]) * (90 - rng.random(len(lat[::5])))
    lon[1::5] = np.sign(lon[1::5]) * (180 - rng.random(len(lon[1::5])))
    return lat, lon


def test_the_globe_against_a_ball_tree(rng):
    points, queries = places(rng, 4000), places(rng, 500)
    tree = GeoTree(points[0][:1000], points[1][:1000])
    tree.insert(points[0][1000:], points[1][1000:])
    assert tree.delete(np.arange(3500, 4000)) == 500
    balls = neighbors.BallTree(np.radians(points).T[:3500], metric="haversine")
    arcs, expected = balls.query(np.radians(queries).T, 6)
    metres, ids = tree.query(*queries, k=6)
    assert_array_equal(ids, expected)
    assert_allclose(metres, arcs * EARTH, rtol=1e-9)
    hits = tree.query_radius(*queries, metres[:, -1], return_distance=True, sort=True)
    assert_array_equal((hits.indices, hits.distances), (ids.ravel(), metres.ravel()))
    assert (tree.query_radius(*queries, np.nextafter(metres[:, -1], 0)).counts == 5).all()


def test_equal_distances_on_the_globe_go_to_the_lowest_id():
    lat, lon = np.mgrid[-5:6, 0:20].reshape(2, -1)
    tree = GeoTree(lat, lon)
    everything = tree.query_radius(lat, lon, np.inf, sort=True).indices.reshape(220, 220)
    for k in (2, 6, 11):
        assert_array_equal(tree.query(lat, lon, k)[1], everything[:, :k])


def test_poles_and_the_date_line_are_single_places():
    tree = GeoTree([90, 90, 10, 10, 10], [0, 123, 180, -180, 540])
    assert_array_equal(tree.query(90, -45, k=2), ([0, 0], [0, 1]))
    assert_array_equal(tree.query(10, -180, k=3), ([0, 0, 0], [2, 3, 4]))


@pytest.mark.parametrize("antipode", [False, True])
def test_centimetres_near_and_far(antipode):
    offsets = np.array([3, 1, 4, 2, 5]) / 100
    tree = GeoTree(37 + np.degrees(offsets / EARTH), np.full(5, 15))
    query = (-37, -165) if antipode else (37, 15)
    expected = np.pi * EARTH - offsets if antipode else offsets
    metres, ids = tree.query(*query, k=2)
    assert_array_equal(ids, np.argsort(expected)[:2])
    assert_allclose(metres, np.sort(expected)[:2], rtol=0, atol=1e-7)
    assert sorted(tree.query_radius(*query, metres[1])[0]) == sorted(ids)
    assert tree.query_radius(*query, np.inf).counts == [5]


def test_the_globe_pads_copies_and_refuses():
    tree = GeoTree([0], [0])
    assert_array_equal(tree.query([0], [0], k=2), ([[0, np.inf]], [[0, 1]]))
    assert GeoTree([], []).query(0, 0) == (np.inf, 0)
    old = pickle.loads((Path(__file__).parent / "fixtures" / "geotree-1.pickle").read_bytes())
    for twin in (copy.copy(tree), pickle.loads(pickle.dumps(tree)), old):
        assert twin.query(0, 90) == (pytest.approx(EARTH * np.pi / 2), 0)
        assert twin.delete(0) == len(tree) == 1
    with pytest.raises(ValueError, match=r"is 151\.2 in row 1; are lat and lon swapped"):
        tree.insert([2.4, 151.2], [48.9, -33.9])
    with pytest.raises(ValueError, match="lon must be finite"):
        tree.query(0, np.nan)


def test_plots_draw_on_the_axes_that_they_are_given(rng):
    points, machine = rng.random((300, 2)), pim.Machine(8)
    figure, axes = plt.subplots(3)
    tree, peaks = KDTree(points, 10), cluster.DensityPeaks(0.1, n_clusters=4, backend=machine)
    assert pkdtree.plot.cells(tree, axes[0]) is axes[0]
    assert len(axes[0].collections[0].get_segments()) == tree.stats().leaves - 1
    assert pkdtree.plot.decision_graph(peaks.fit(points), axes[1]) is axes[1]
    assert [np.isfinite(line.get_ydata()).sum() for line in axes[1].lines] == [300, 4]
    assert pkdtree.plot.module_load(machine.last, axes[2]) is axes[2]
    assert axes[2].patches[0].get_data().values.mean() == pytest.approx(1)
    plt.close(figure)
