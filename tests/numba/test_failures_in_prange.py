"""An exception in a parallel loop is raised where the loop ends, wherever its tree came from."""

import numba
import numpy as np
import pytest
from numba import njit, prange
from numba.experimental import jitclass
from numba.extending import register_jitable

from pkdtree import KDTree
from pkdtree.numba import delete, insert, nearest

TREE_TYPE = numba.typeof(KDTree([[0]]))
parallel = njit(parallel=True)


def check(function, *arguments):
    """The function takes xs last, and puts their distances from 0 in their place."""
    for row in 9, 0:  # these fall to a worker, and with some layers to the calling thread
        xs = -np.arange(10.0)
        xs[row] = np.nan
        with pytest.raises(ValueError, match=r"^point must be finite$"):
            function(*arguments, xs)
    function(*arguments, xs := -np.arange(10.0))
    assert xs.tolist() == list(range(10))


@jitclass([("tree", TREE_TYPE)])
class Holder:
    def __init__(self, tree):
        self.tree = tree

    def distance(self, x):
        return nearest(self.tree, (x,))[0]


def build_and_search(x):
    with numba.objmode(tree=TREE_TYPE):
        tree = KDTree([[0]])
    return nearest(tree, (x,))[0]


@parallel
def search_first(trees, xs):
    for i in prange(len(xs)):
        xs[i] = nearest(trees[0], (xs[i],))[0]


def typed_dict(trees):
    made = numba.typed.Dict()
    made[0] = trees[0]
    return made


@pytest.mark.parametrize("container", [tuple, numba.typed.List, typed_dict])
def test_a_tree_in_a_container(container):
    check(search_first, container([KDTree([[0]])]))


def test_a_tree_in_a_jitclass():
    @parallel
    def search(holder, xs):
        for i in prange(len(xs)):
            xs[i] = holder.distance(xs[i])

    check(search, Holder(KDTree([[0]])))


def test_a_tree_from_a_generator():
    @njit
    def each(trees):
        for i in range(len(trees)):
            yield trees[i]

    @parallel
    def search(trees, xs):
        for tree in each(trees):
            for i in prange(len(xs)):
                xs[i] = nearest(tree, (xs[i],))[0]

    check(search, numba.typed.List([KDTree([[0]])]))


def test_a_prange_that_a_generator_runs():
    @njit
    def steps(tree, xs):
        yield 0
        search_first((tree,), xs)
        yield 1

    check(lambda xs: list(steps(KDTree([[0]]), xs)))


@pytest.mark.parametrize("compile_helper", [njit, register_jitable])
def test_a_tree_that_only_a_helper_sees(compile_helper):
    helper = compile_helper(build_and_search)

    @parallel
    def search(xs):
        for i in prange(len(xs)):
            xs[i] = helper(xs[i])

    check(search)


def nested(trees, xs):
    for i in prange(5):
        for j in prange(2):
            xs[2 * i + j] = nearest(trees[0], (xs[2 * i + j],))[0]


def comprehension(trees, xs):
    xs[:] = np.array([nearest(trees[0], (xs[i],))[0] for i in range(len(xs))])


def over_indices(trees, xs):
    for i, j in numba.pndindex((5, 2)):
        xs[2 * i + j] = nearest(trees[0], (xs[2 * i + j],))[0]


def with_branches_and_a_sum(trees, xs):
    total = 0.0
    if len(xs):
        for i in prange(len(xs)):
            if xs[i] == 0:
                continue
            xs[i] = nearest(trees[0], (xs[i],))[0]
            total += xs[i]
    xs[0] += total - 45


def with_inner_loops(trees, xs):
    for i in prange(5):
        for j in range(2 * i, 2 * i + 2):
            while not xs[j] >= 0:
                xs[j] = nearest(trees[0], (xs[j],))[0]


def inside_a_loop_with_two_exits(trees, xs):
    for j in prange(2):
        if j:
            break
        for i in prange(len(xs)):
            xs[i] = nearest(trees[0], (xs[i],))[0]


@pytest.mark.filterwarnings("ignore::numba.NumbaPerformanceWarning")  # of the second exit
@pytest.mark.parametrize(
    "search",
    [
        nested,
        comprehension,
        over_indices,
        with_branches_and_a_sum,
        with_inner_loops,
        inside_a_loop_with_two_exits,
    ],
)
def test_shapes_of_loop(search):
    check(compiled := parallel(search), numba.typed.List([KDTree([[0]])]))
    assert "parfor_gufunc" in compiled.inspect_llvm(compiled.signatures[0])


@pytest.mark.filterwarnings("ignore::numba.NumbaPerformanceWarning")  # that nothing is parallel
def test_a_prange_that_an_option_keeps_serial():
    check(njit(nested, parallel={"prange": False}), (KDTree([[0]]),))


def test_nothing_after_the_loop_runs_and_a_caller_can_catch_the_failure():
    @parallel
    def grow(trees, xs):
        for i in prange(len(xs)):
            nearest(trees[0], (xs[i],))
        for i in prange(len(xs)):
            insert(trees[0], (float(i),))

    @njit
    def grew(trees, xs):
        try:
            grow(trees, xs)
        except Exception:
            return False
        return True

    trees = numba.typed.List([KDTree([[0]])])
    assert (grew(trees, np.array([1, np.nan])), len(trees[0])) == (False, 1)
    assert (grew(trees, np.ones(2)), len(trees[0])) == (True, 3)


def test_a_failure_that_is_caught_inside_the_loop_stays_caught():
    @njit
    def deleted(tree, id):
        try:
            return delete(tree, id)
        except Exception:
            return False

    @parallel
    def count(tree):
        total = 0
        for id in prange(10):
            total += deleted(tree, id)
        return total

    assert count(KDTree([[0], [1]])) == 2


def test_a_later_failure_on_the_same_thread_does_not_change_the_message():
    @parallel
    def fail(tree):
        for i in prange(100):
            if i < 50:
                delete(tree, 7)
            else:
                insert(tree, (np.nan,))

    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        with numba.parallel_chunksize(1), pytest.raises((IndexError, ValueError)) as caught:
            fail(KDTree([[0]]))
    finally:
        numba.set_num_threads(threads)
    assert ("out of range" if caught.type is IndexError else "finite") in str(caught.value)


def test_the_loops_other_exceptions_are_raised_too():
    with pytest.raises(IndexError):
        search_first(numba.typed.List.empty_list(TREE_TYPE), np.zeros(10))

    @njit
    def build(x):
        with numba.objmode(tree=TREE_TYPE):
            tree = KDTree([[x]])
        return tree  # noqa: RET504, since an objmode block cannot return

    @parallel
    def count(xs):
        for i in prange(len(xs)):
            xs[i] = len(build(xs[i]))

    for xs in [1, np.nan], [np.nan, 1]:
        with pytest.raises(RuntimeError, match="objmode block"):
            count(np.array(xs))


def test_a_parallel_stencil_is_refused():
    kernel = numba.stencil(lambda xs, tree: nearest(tree, (xs[0],))[0])
    with pytest.raises(numba.TypingError, match="use a prange"):
        parallel(lambda xs, tree: kernel(xs, tree))(np.zeros(3), KDTree([[0]]))


def test_a_parallel_function_without_rewrites_is_refused():
    def search(tree):
        total = 0.0
        for i in prange(2):
            total += nearest(tree, (0.5 + i,))[0]
        return total

    with pytest.raises(numba.TypingError, match="no_rewrites"):
        numba.njit(parallel=True, no_rewrites=True)(search)(KDTree([[0]]))
    assert numba.njit(no_rewrites=True)(search)(KDTree([[0]])) == 2


def test_array_expressions_are_still_fused():
    @parallel
    def weigh(tree, xs, weights):
        for i in prange(len(xs)):
            xs[i] = (weights * nearest(tree, (xs[i],))[0]).sum()
        return (xs * xs).sum()

    assert weigh(KDTree([[0]]), np.ones(2), np.ones(3)) == 18
    fusions = weigh.get_metadata(weigh.signatures[0])["parfor_diagnostics"].fusion_info
    assert sum(map(len, fusions.values())) == 2


def test_a_function_that_uses_no_tree_is_left_alone():
    double = njit(lambda x: 2 * x)

    @parallel
    def total(n):
        result = 0
        for i in prange(n):
            result += double(i)
        return result

    assert total(4) == 12
    assert "pkdtree" not in str(total.overloads[total.signatures[0]].type_annotation.typemap)
