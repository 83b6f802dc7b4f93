"""Every argument of every SciPy method, in each form that SciPy gives a meaningful answer for."""

import copy
import pickle
import platform
import sys
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.sparse
import scipy.spatial
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pkdtree


def one_of(*values):
    return st.sampled_from(values)


def scalars(*values):
    """Each value as the types that a number can come in."""
    forms = one_of(float, np.float64, np.array, lambda x: Fraction(x) if np.isfinite(x) else x)
    return st.builds(lambda value, form: form(value), one_of(*values), forms)


ARRAYS = one_of(
    np.asarray, np.ndarray.tolist, np.asfortranarray, pd.DataFrame,
    lambda a: a.astype(np.float32), lambda a: a.astype(object), lambda a: a.astype(">f8"),
    lambda a: np.ma.masked_greater(a, 1), lambda a: list(np.ma.masked_greater(a, 1)),
)  # fmt: skip
FLAGS = one_of(True, False, 1, 0, np.True_)
WORKERS = one_of(1, -1, 2, np.int8(2))
POWERS = scalars(1, 1.5, 2, 3, np.inf, 0.5)
RADII = scalars(0, 0.15, 0.4, 2, np.inf)
NO_EPS = one_of(0, 0.0, False, np.float32(0))
BUILD = {
    "leafsize": one_of(1, 7, 16.0, 2.5, np.int8(9), np.sqrt(50), 10**6, True),
    "compact_nodes": FLAGS,
    "copy_data": FLAGS,
    "balanced_tree": FLAGS,
    "boxsize": one_of(None, None, 1, 1.5, [1, 0], np.array([2, 1]), (0, 0)),
}
METHODS = {
    "query": {
        "k": one_of(
            1, 3, 70, 2.0, True, np.int8(2), [1], [3, 1, 3], range(1, 4), (2, 99), np.array([2.0])
        ),
        "eps": NO_EPS,
        "p": scalars(1, 1.5, 2, 3, np.inf),
        "distance_upper_bound": RADII,
        "workers": WORKERS,
    },
    "query_ball_point": {
        "r": RADII
        | one_of(np.nan, [0.3], [0.1, np.nan, 0.3, 0.2], pd.Series([0.1, 0.2, 0.3, 0.4])),
        "p": POWERS,
        "eps": NO_EPS,
        "workers": WORKERS,
        "return_sorted": FLAGS | st.none(),
        "return_length": FLAGS,
    },
    "query_pairs": {
        "r": RADII | one_of(np.nan),
        "p": POWERS,
        "eps": NO_EPS,
        "output_type": one_of("set", "ndarray"),
    },
    "query_ball_tree": {"r": RADII | one_of(np.nan), "p": POWERS, "eps": NO_EPS},
    "count_neighbors": {
        "r": RADII | one_of([0.1, 0.3], (0.2, 0.2, 5), np.array([1]), pd.Series([0.1, 0.5])),
        "p": POWERS,
        "weights": one_of(
            None, (None, None), (np.arange(50), None), (list(range(50)), np.ones(30, bool))
        ),
        "cumulative": FLAGS,
    },
    "sparse_distance_matrix": {
        "max_distance": RADII | one_of(np.nan),
        "p": POWERS,
        "output_type": one_of("dict", "ndarray", "dok_matrix", "coo_matrix"),
    },
}


def comparable(result):
    """Its type, and its contents with any order that SciPy leaves open taken out."""
    if scipy.sparse.issparse(result):
        contents = result.shape, sorted(result.todok().items())
    elif isinstance(result, tuple):
        contents = [comparable(part) for part in result]
    elif isinstance(result, list):
        contents = [sorted(ids) for ids in result]
    elif isinstance(result, np.ndarray) and result.dtype == object:
        contents = result.shape, [sorted(ids) for ids in result.flat]
    elif isinstance(result, np.ndarray):
        listed = result.dtype.names or (
            result.dtype.kind == "i" and result.shape[1:] == (2,) and len(result) != 4
        )
        contents = (
            result.shape,
            result.dtype,
            sorted(result.tolist()) if listed else result.tolist(),
        )
    else:
        contents = result
    return type(result), contents


def rounded(contents):
    if isinstance(contents, dict):
        return rounded(sorted(contents.items()))
    if isinstance(contents, list | tuple):
        return [rounded(part) for part in contents]
    return f"{contents:.10g}" if isinstance(contents, float) else contents


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=200)
@given(st.data(), ref.seeds, one_of("KDTree", "cKDTree"), ARRAYS, st.fixed_dictionaries(BUILD))
def test_the_same_answer_as_scipy(method, data, seed, name, form, build):
    points, others, x = (
        np.random.default_rng([seed, n]).random((n, 2)) * 0.99 for n in (50, 30, 4)
    )
    arguments = data.draw(st.fixed_dictionaries(METHODS[method]))
    results = []
    for module in (scipy.spatial, pkdtree):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree, other = (getattr(module, name)(form(p), **build) for p in (points, others))
            first = {"query": [form(x)], "query_ball_point": [form(x)], "query_pairs": []}.get(
                method, [other]
            )
            result = getattr(tree, method)(*first, **arguments)
        if method == "query_pairs" and isinstance(result, np.ndarray):
            result = np.unique(result, axis=0)
        results.append(comparable(result))
    # Elsewhere SciPy fuses multiply-adds, or has a pow of its own.
    exact = (sys.platform, platform.machine()) == ("linux", "x86_64")
    assert results[1] == results[0] if exact else rounded(results[1]) == rounded(results[0])


@pytest.mark.parametrize("p", [0.1, 0.5, 0.99])
def test_powers_below_one_equal_brute_force(rng, p):
    points = rng.random((700, 3))
    tree, distances = pkdtree.KDTree(points, 8), ref.distances(points[:, None], points, p)
    r = np.quantile(distances, 0.0501) * (1 + 1e-9)
    expected = [np.flatnonzero(row <= r).tolist() for row in distances]
    assert (
        tree.query_ball_point(points, r, p).tolist() == tree.query_ball_tree(tree, r, p) == expected
    )
    assert (
        tree.count_neighbors(tree, r, p)
        == 2 * len(tree.query_pairs(r, p)) + 700
        == (distances <= r).sum()
    )


@pytest.mark.parametrize("unit", ["M8[s]", "m8[ms]", "M8[ns]"])
def test_times_are_coordinates(rng, unit):
    times, queries = (rng.permutation(10**6)[:n, None].astype(unit) for n in (200, 20))
    assert_array_equal(
        pkdtree.KDTree(times).query(queries), scipy.spatial.KDTree(times).query(queries)
    )


def test_the_default_sparse_type_is_the_installed_scipys():
    ours, theirs = (module.KDTree([[0], [1]]) for module in (pkdtree, scipy.spatial))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = theirs.sparse_distance_matrix(theirs, 1)
    assert comparable(ours.sparse_distance_matrix(ours, 1)) == comparable(expected)


ADDED = sorted(
    name for name in set(dir(pkdtree.KDTree)) - set(dir(scipy.spatial.KDTree)) if name[0] != "_"
)
ADDED += ["_cached", "_corner", "_derived", "_dims", "_other", "_outline", "_updated", "_view"]


class Labeled(pkdtree.KDTree):
    """As written for SciPy, with attributes under every name that we have added."""

    def __init__(self, points):
        super().__init__(points)
        for name in ADDED:
            setattr(self, name, name.upper())


def test_a_subclass_may_use_our_added_names_for_itself():
    original = Labeled([[0], [1], [5]])
    for tree in (original, copy.copy(original), pickle.loads(pickle.dumps(original))):
        assert (tree.ids, tree.points, tree.stats) == ("IDS", "POINTS", "STATS")
        assert (tree.n, tree.size, tree.tree.children, tree.query([4])[1]) == (3, 1, 3, 2)
        assert (tree.query_pairs(1), tree.count_neighbors(tree, 1)) == ({(0, 1)}, 5)
        assert tree.query_ball_tree(tree, 1)[2] == tree.query_ball_point([5], 1) == [2]
        assert repr(tree) == "<Labeled: 3 points in 1-D>"


@pytest.mark.resources
def test_our_classes_may_be_put_in_place_of_scipys():
    code = """
        import scipy.spatial
        scipy.spatial.cKDTree = pkdtree.cKDTree
        tree = scipy.spatial.cKDTree([[0], [1]])
        print(tree.sparse_distance_matrix(tree, 1)[0, 1])
    """
    assert ref.run_python(code) == "1.0"
