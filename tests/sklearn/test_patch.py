"""`patch` replaces other libraries' public names, and gives them back."""

import operator
import pickle

import numpy as np
import pykdtree.kdtree
import pytest
import reference as ref
import scipy.spatial
import sklearn.cluster
import sklearn.neighbors
from numpy.testing import assert_array_equal

import pkdtree

MODULES = scipy.spatial, sklearn.cluster, sklearn.neighbors, pykdtree.kdtree


def names():
    return {(m.__name__, name): id(item) for m in MODULES for name, item in vars(m).items()}


def test_public_names_are_replaced_until_the_outermost_block_ends():
    before = names()
    with pkdtree.patch():
        with pkdtree.patch():
            inside = names()
        assert names() == inside
        assert scipy.spatial.KDTree is pkdtree.KDTree
        assert scipy.spatial.cKDTree is pkdtree.cKDTree
        assert sklearn.cluster.DBSCAN is pkdtree.cluster.DBSCAN
        assert sklearn.cluster.HDBSCAN is pkdtree.cluster.HDBSCAN
        assert sklearn.neighbors.BallTree is pkdtree.sklearn.BallTree
        assert pykdtree.kdtree.KDTree is pkdtree.pykdtree.KDTree
    assert not [name for (_, name), _ in inside.items() - before.items() if name[0] == "_"]
    assert names() == before


def test_an_error_restores_the_names():
    before = names()
    with pytest.raises(ValueError, match="must be finite"), pkdtree.patch():
        scipy.spatial.KDTree([[np.nan]])
    assert names() == before


def test_the_originals_still_answer_and_pickle(rng):
    points = rng.random((60, 2))
    trees = [scipy.spatial.KDTree(points), sklearn.neighbors.BallTree(points, metric="canberra")]
    expected = [tree.query(points, 2)[1] for tree in trees]
    labels = sklearn.cluster.DBSCAN(0.3, metric="canberra").fit_predict(points)
    with pkdtree.patch():
        trees.append(sklearn.neighbors.BallTree(points, metric="canberra"))
        for tree, ids in zip(
            pickle.loads(pickle.dumps(trees)), [*expected, expected[1]], strict=True
        ):
            assert_array_equal(tree.query(points, 2)[1], ids)
        assert_array_equal(
            sklearn.cluster.DBSCAN(0.3, metric="canberra").fit_predict(points), labels
        )
        assert sklearn.neighbors.kneighbors_graph(points, 2).nnz == 120
        assert (
            sklearn.neighbors.NearestNeighbors().fit(sklearn.neighbors.KDTree(points)).accelerated_
        )


@pytest.mark.resources
def test_a_library_imported_afterwards_gets_our_classes():
    code = """
        patched = pkdtree.patch()
        from scipy.interpolate import NearestNDInterpolator
        from sklearn.manifold import LocallyLinearEmbedding

        points = rng.random((50, 3))
        nearest = NearestNDInterpolator(points, np.arange(50))
        assert (nearest(points) == np.arange(50)).all()
        embedding = LocallyLinearEmbedding().fit(points)
        print(type(nearest.tree).__module__, embedding.nbrs_.accelerated_)
        with patched:
            pass
        print(type(embedding.fit(points).nbrs_).__module__.partition(".")[0])
    """
    assert ref.run_python(code).split() == ["pkdtree", "True", "sklearn"]


@pytest.mark.resources
def test_a_library_that_is_not_installed_is_passed_over():
    code = """
        sys.modules["sklearn"] = sys.modules["pykdtree"] = None
        pkdtree.patch()
        from scipy.spatial import KDTree
        print(KDTree is pkdtree.KDTree)
    """
    assert ref.run_python(code) == "True"


@pytest.mark.resources
def test_an_old_scikit_learn_is_left_alone():
    code = """
        import pytest, scipy.spatial, sklearn.cluster, sklearn.neighbors
        sklearn.__version__ = "1.5.2"
        with pytest.warns(UserWarning, match="scikit-learn is not patched.*1.6"):
            pkdtree.patch()
        with pytest.raises(ImportError, match="1.6 or newer, but 1.5.2"):
            import pkdtree.sklearn
        for kind in scipy.spatial.KDTree, sklearn.neighbors.KDTree, sklearn.cluster.DBSCAN:
            print(kind.__module__.partition(".")[0])
    """
    assert ref.run_python(code).split() == ["pkdtree", "sklearn", "sklearn"]


@pytest.mark.resources
@pytest.mark.parametrize(
    "name", ["neighbors._base.NeighborsBase", "utils.validation._check_sample_weight"]
)
def test_a_scikit_learn_that_has_renamed_a_private_name_is_left_alone(name):
    code = f"""
        import pykdtree.kdtree, pytest, scipy.spatial, sklearn.cluster, sklearn.neighbors
        del sklearn.{name}
        with pytest.warns(UserWarning, match="scikit-learn is not patched.*cannot import"):
            pkdtree.patch()
        kinds = scipy.spatial.KDTree, sklearn.neighbors.KDTree, sklearn.cluster.DBSCAN
        for kind in *kinds, pykdtree.kdtree.KDTree:
            print(kind.__module__.partition(".")[0])
    """
    assert ref.run_python(code).split() == ["pkdtree", "sklearn", "sklearn", "pkdtree"]


@pytest.mark.resources
def test_a_clients_subclasses_pass_between_processes_with_and_without_the_patch(tmp_path):
    code = """
        import pickle, pytest
        patched, given, made = sys.argv[1:]
        if patched:
            pkdtree.patch()
        import patch_client as client
        if given:
            trees, custom = pickle.load(open(given, "rb"))
            client.check(trees)
            assert [hasattr(tree, "insert") or hasattr(tree, "accelerated_") for tree in trees] == [
                bool(patched)
            ] * 3
            if "patched" in given:
                assert all(tree.owner is tree for tree in trees)
            if "patched" in given and not patched:
                with pytest.raises(TypeError, match=r"pkdtree.patch\\(\\)"):
                    pickle.loads(custom)
        pickle.dump((client.make(), pickle.dumps(client.Custom([[0, 1]]))), open(made, "wb"))
    """
    plain, patched, last = (tmp_path / name for name in ("plain", "patched", "last"))
    stored = ref.FIXTURES / "patched-subclasses-4.pickle"
    steps = [("", "", plain), (1, plain, patched), ("", patched, last), (1, stored, last)]
    for arguments in [*steps, ("", stored, last)]:
        ref.run_python(code, *arguments, PYTHONPATH=str(ref.SUPPORT))


@pytest.mark.parametrize("name", ["KDTree", "BallTree"])
def test_the_base_of_a_trees_data_is_its_points(rng, name):
    points = rng.random((50, 2))[30:]
    tree = getattr(pkdtree.sklearn, name)(points)
    for twin in tree, pickle.loads(pickle.dumps(tree)), pickle.loads(pickle.dumps(tree, 5)):
        assert_array_equal(twin.data.base, points)
        assert_array_equal(twin.data, points)


class OwnTree(pkdtree.sklearn.KDTree):
    pass


class OwnEstimator(pkdtree.sklearn.NearestNeighbors):
    def fit(self, X, y=None):
        self.tree_ = "mine"
        return super().fit(X)


def test_subclasses_keep_their_own_class_and_attributes():
    tree = pickle.loads(pickle.dumps(OwnTree([[0], [5]])))
    assert tree.__class__ is type(tree) is OwnTree
    assert operator.attrgetter("__class__")(tree) is OwnTree
    with pkdtree.patch():
        assert isinstance(tree, sklearn.neighbors.KDTree)
        assert sklearn.neighbors.NearestNeighbors().fit(tree).kneighbors([[4]], 1)[1] == 1
    model = pickle.loads(pickle.dumps(OwnEstimator(n_neighbors=1).fit(tree)))
    assert (model.tree_, model.accelerated_) == ("mine", True)
    assert model.kneighbors([[4]])[1] == model.radius_neighbors([[4]])[1][0] == 1


def test_scikit_learns_own_estimator_takes_our_tree():
    tree = pkdtree.sklearn.KDTree([[0], [5]])
    assert sklearn.neighbors.NearestNeighbors().fit(tree).kneighbors([[4]], 1)[1] == 1
