"""pkdtree.numba, compiled and in plain Python, against brute force."""

import gc
import re
import weakref
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numba import njit, prange
from numpy.testing import assert_array_equal

import pkdtree.numba
from pkdtree import KDTree, cKDTree, pim
from pkdtree.numba import delete, insert, k_nearest, nearest, within

COMPILED = SimpleNamespace(
    nearest=njit(lambda tree, x, p=2.0: nearest(tree, x, p=p)),
    k_nearest=njit(lambda tree, x, distances, ids, p=2.0: k_nearest(tree, x, distances, ids, p)),
    within=njit(lambda tree, x, r, p=2.0: within(tree, x, r, p)),
    insert=njit(lambda tree, x: insert(tree, x)),
    delete=njit(lambda tree, id: delete(tree, id)),
)
both_ways = pytest.mark.parametrize("calls", [COMPILED, pkdtree.numba], ids=["compiled", "plain"])
TREE_TYPE = numba.typeof(KDTree([[0]]))
sizes_of = njit(lambda tree: (len(tree), tree.n, tree.m))


def room_for(k):
    return np.empty(k), np.empty(k, np.int64)


def check_searches(calls, tree, model, x, p=2.0):
    distances, ids = room_for(7)
    expected = [row[0] for row in model.query([x], 7, p)]
    assert calls.k_nearest(tree, x, distances, ids, p) == min(7, len(model.ids))
    assert_array_equal([distances, ids], expected)
    assert calls.nearest(tree, x, p) == (expected[0][0], expected[1][0])
    for r in -1.0, 0.0, 0.2, expected[0][3]:
        assert_array_equal(calls.within(tree, x, r, p), np.sort(model.within(x, r, p)[1]))


@both_ways
@given(
    ref.shapes,
    ref.seeds,
    st.sampled_from([0, 3, 70, 2000]),
    ref.dimensions,
    ref.dtypes,
    ref.leaf_sizes,
    ref.norms,
    st.sampled_from([None, 1]),
)
def test_against_brute_force(calls, shape, seed, n, m, dtype, leafsize, p, boxsize):
    points, rng = ref.make_points(shape, seed, n, m, dtype), np.random.default_rng(seed)
    tree, model = KDTree(points, leafsize, boxsize=boxsize), ref.Model(points, boxsize)
    ref.check_contents(tree, model)  # so that a stale copy of `data` would show below
    for step, x in enumerate(ref.make_points(shape, seed + 1, 90, m)):
        if step % 30 == 0:
            check_searches(calls, tree, model, x, float(p))
        assert calls.insert(tree, x) == model.insert([x])[0]
        if step % 3 == 0:
            doomed = rng.integers(model.n)
            assert calls.delete(tree, doomed) is bool(model.delete(doomed))
    ref.check_contents(tree, model)
    assert sizes_of(tree) == (len(model.ids), model.n, m)


@both_ways
def test_a_mapped_tree_is_searched_and_updated_and_its_file_stays(calls, rng, tmp_path):
    model, x = ref.Model(rng.random((3000, 3))), rng.random(3)
    KDTree(model.data).save(path := tmp_path / "tree")
    tree, saved = KDTree.load(path, mmap=True), path.read_bytes()
    check_searches(calls, tree, model, x)
    assert calls.insert(tree, x) == model.insert([x])[0]
    ref.check_contents(tree, model)
    assert path.read_bytes() == saved


@both_ways
def test_a_damaged_leaf_raises(calls, rng, tmp_path):
    KDTree(points := rng.random((3000, 3))).save(path := tmp_path / "tree")
    path.write_bytes(path.read_bytes().replace(points[1234, 0].tobytes(), bytes(8)))
    with pytest.raises(ValueError, match="checksum"):
        calls.nearest(KDTree.load(path, mmap=True), points[1234])


@both_ways
def test_a_query_outside_the_periodic_box_is_wrapped(calls):
    assert calls.nearest(KDTree([[1.0], [5]], boxsize=8), np.array([-16.5])) == (1.5, 0)


@both_ways
@pytest.mark.parametrize(
    "point",
    [
        (3, 4.0),
        (np.uint8(3), np.float32(4)),
        np.array([3, 4], np.float32),
        np.array([3, 4]),
        np.array([4.0, 9, 3])[::-2],
        np.frombuffer(np.array([3.0, 4]).tobytes()),
    ],
    ids=["tuple", "small types", "float32", "integers", "strided", "read-only"],
)
def test_kinds_of_point(calls, point):
    assert calls.nearest(cKDTree([[0, 0], [9, 9], [4, 9]]), point) == (5, 0)


@both_ways
def test_results_may_be_columns(calls):
    distances, ids = np.zeros((3, 2)), np.zeros((3, 2), np.int64)
    assert calls.k_nearest(KDTree([[5], [2]]), (0,), distances[:, 1], ids[::-1, 0]) == 2
    assert distances.tolist() == [[0, 2], [0, 5], [0, np.inf]]
    assert ids.tolist() == [[2, 0], [0, 0], [1, 0]]


def test_p_is_2_by_default():
    @njit
    def search(tree, distances, ids):
        k_nearest(tree, (3, 4), distances, ids)
        return nearest(tree, (3, 4))[0], distances[0], len(within(tree, (3, 4), 5))

    assert search(KDTree([[0, 0]]), *room_for(1)) == (5, 5, 1)


X, NAN = np.zeros(2), np.array([0, np.nan])
BAD_CALLS = [
    ("nearest", (NAN,), ValueError),
    ("nearest", (np.zeros(3),), ValueError),
    ("nearest", (np.zeros(0),), ValueError),
    ("nearest", (X, 0.5), ValueError),
    ("nearest", (X, np.nan), ValueError),
    ("nearest", (np.array([0, 1e300]),), ValueError),
    ("k_nearest", (NAN, *room_for(2)), ValueError),
    ("k_nearest", (X, *room_for(0)), ValueError),
    ("k_nearest", (X, room_for(2)[0], room_for(3)[1]), ValueError),
    ("within", (NAN, 1.0), ValueError),
    ("within", (np.zeros(1), 1.0), ValueError),
    ("within", (X, np.nan), ValueError),
    ("within", (X, 1.0, 0.0), ValueError),
    ("insert", (NAN,), ValueError),
    ("insert", (np.zeros(3),), ValueError),
    ("insert", (np.array([9.0, 0]),), ValueError),
    ("delete", (-1,), IndexError),
    ("delete", (2,), IndexError),
]


@pytest.mark.parametrize(("name", "arguments", "error"), BAD_CALLS)
def test_bad_values_raise_as_in_python(name, arguments, error):
    model = ref.Model([[0, 0], [1, 1]])
    tree = KDTree(model.data, boxsize=[4, 0])
    with pytest.raises(error) as plain:
        getattr(pkdtree.numba, name)(tree, *arguments)
    with pytest.raises(error) as compiled:
        getattr(COMPILED, name)(tree, *arguments)
    assert str(plain.value).startswith(str(compiled.value))
    ref.check_contents(tree, model)


@both_ways
@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("nearest", (np.zeros((1, 2)),), "point must be a 1-D array or a tuple"),
        ("insert", ((1j, 0),), "point .*complex"),
        ("k_nearest", (X, np.zeros(1, np.float32), room_for(1)[1]), "distances must .* float64"),
        ("k_nearest", (X, np.zeros(1), np.frombuffer(bytes(8), "i8")), "ids must be a writable"),
        ("delete", (True,), "id must be an integer"),
    ],
)
def test_bad_types_are_named(calls, name, arguments, message):
    with pytest.raises((TypeError, numba.TypingError), match=message):
        getattr(calls, name)(KDTree([[0, 0]]), *arguments)


def test_compiled_code_can_catch_a_failure():
    @njit
    def deleted(tree, id):
        try:
            return delete(tree, id)
        except Exception:
            return False

    tree = KDTree([[0, 0]])
    assert [deleted(tree, id) for id in (5, 0)] == [False, True]


def test_a_failure_does_not_keep_the_callers_variables_alive():
    def fail():
        local = np.ones(1)
        try:
            COMPILED.nearest(KDTree([[0]]), (np.nan,))
        except ValueError:
            return weakref.ref(local)
        raise AssertionError("a NaN was accepted")

    fail()  # compiles it
    watcher = fail()
    assert watcher() is None


def test_values_that_may_be_none():
    @njit
    def remove(tree, ids, key):
        return delete(tree, ids.get(key))

    tree, ids = KDTree([[0, 0]]), numba.typed.Dict()
    ids[7] = 0
    with pytest.raises(TypeError):
        remove(tree, ids, 8)
    assert remove(tree, ids, 7)


def test_a_tree_is_only_itself():
    compare, tree = njit(lambda a, b: a is b), KDTree([[0]])
    assert [compare(tree, other) for other in (tree, KDTree([[0]]))] == [True, False]


@njit
def built_in_objmode(points):
    with numba.objmode(tree=TREE_TYPE):
        tree = KDTree(points)
    return tree  # noqa: RET504, since an objmode block cannot return


def test_a_tree_may_come_from_an_objmode_block():
    build_and_search = njit(lambda points: nearest(built_in_objmode(points), (9,)))
    assert build_and_search(np.array([[1], [7]])) == (2, 1)


@pytest.mark.filterwarnings("ignore::numba.NumbaPendingDeprecationWarning")  # of Python's lists
@pytest.mark.parametrize(
    ("keep", "given"),
    [
        (lambda kept, tree: kept.append(tree), KDTree),
        (lambda kept, trees: kept.append(trees[1]), lambda points: (KDTree(points),) * 2),
        (lambda kept, trees: kept.append(trees[0]), lambda points: [KDTree(points)]),
        (lambda kept, points: kept.append(built_in_objmode(points)), np.array),
    ],
    ids=["argument", "tuple", "list", "objmode"],
)
def test_a_stored_tree_takes_updates_after_an_error(keep, given):
    kept = numba.typed.List.empty_list(TREE_TYPE)
    njit(keep)(kept, given([[0.0]]))
    add = njit(lambda kept, x: insert(kept[0], (x,)))
    with pytest.raises(ValueError, match="finite"):
        add(kept, np.nan)
    assert add(kept, 1.0) == 1


def test_trees_that_cannot_be_compiled_say_so():
    tree, on_pim = KDTree([[0, 0]]), KDTree([[0, 0]], backend=pim.Machine(2))
    for given_trees in on_pim, (on_pim, tree), (tree, on_pim):
        with pytest.raises(NotImplementedError, match="the PIM backend does not support"):
            njit(lambda trees: 0)(given_trees)

    def make():
        return KDTree([[0, 0]], backend=pim.Machine(2))

    @njit
    def from_objmode():
        with numba.objmode(made=TREE_TYPE):
            made = make()
        return len(made)

    with pytest.raises(NotImplementedError, match="the PIM backend does not support"):
        from_objmode()
    with pytest.raises((TypeError, numba.TypingError), match="as an argument"):
        njit(lambda: len(tree))()


def test_a_tree_lives_for_just_as_long_as_compiled_code_holds_it():
    trees = numba.typed.List([KDTree([[1], [2]])])
    watcher = weakref.ref(trees[0])
    watcher().__init__([[7]])  # the list keeps the points that it was given
    gc.collect()
    assert njit(lambda trees: nearest(trees[0], (9,)))(trees) == (7, 1)
    assert njit(lambda tree: tree)(watcher()) is watcher()
    assert COMPILED.insert(watcher(), (8,)) == 1
    del trees
    gc.collect()
    assert watcher() is None


@njit(parallel=True)
def search_all(tree, queries):
    found = np.empty((len(queries), 3), np.int64)
    distances, ids = np.empty((len(queries), 4)), np.empty((len(queries), 4), np.int64)
    for i in prange(len(queries)):
        found[i, 0] = nearest(tree, queries[i])[1]
        found[i, 1] = k_nearest(tree, queries[i], distances[i], ids[i])
        found[i, 2] = within(tree, (queries[i, 0], queries[i, 1]), 0.05).sum()
    return found, ids


def test_prange(rng):
    model, queries = ref.Model(rng.random((1000, 2))), rng.random((400, 2))
    found, ids = search_all(KDTree(model.data), queries)
    assert_array_equal(ids, model.query(queries, 4)[1])
    assert_array_equal(found[:, :2], np.c_[ids[:, 0], np.full(400, 4)])
    assert_array_equal(found[:, 2], [model.within(x, 0.05)[1].sum() for x in queries])


def test_a_prange_counts_no_reference_to_the_tree_for_each_query():
    @njit(parallel=True)
    def total(index, n):
        result = 0.0
        for i in prange(n):
            result += nearest(index, (i,))[0] + len(within(index, (i,), 1))
        return result

    assert total(KDTree([[0]]), 3) == 5
    code = total.inspect_llvm(total.signatures[0])
    (body,) = re.findall(r"^define [^\n]*@_ZN[^\n]*parfor_gufunc.*?^}", code, re.M | re.S)
    before_the_loop, loop = body.split("\n  br ", 1)
    counting = r"@NRT_incref\([^)]*%arg\.index"
    assert re.search(counting, before_the_loop)
    assert not re.search(counting, loop)
