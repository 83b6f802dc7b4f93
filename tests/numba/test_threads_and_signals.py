"""Compiled calls beside other threads and signals. A hang or crash fails one test."""

import os
import re
import sys

import pytest
import reference as ref

pytestmark = pytest.mark.resources

PRELUDE = """
    import gc, threading
    from concurrent.futures import ThreadPoolExecutor
    from numba import njit, prange
    from pkdtree.numba import delete, insert, nearest, within
"""


def test_compiled_calls_see_whole_updates_with_or_without_the_gil():
    code = """
    def read(tree, rounds):
        wrong = 0
        for _ in range(rounds):
            wrong += nearest(tree, (9.0, 9.0)) != (0.0, 0)
            wrong += len(within(tree, (5.0, 5.0), 1.0)) % 500 != 0
            wrong += not delete(tree, insert(tree, (0.5, 0.5)))
        return wrong

    tree = pkdtree.KDTree(np.vstack([[9, 9], rng.random((5000, 2))]))
    readers = njit(read), njit(read, nogil=True), njit(read, nogil=True)
    assert not any(reader(tree, 1) for reader in readers)
    with ThreadPoolExecutor(3) as pool:
        running = [pool.submit(lambda f: sum(f(tree, 20) for _ in range(150)), f) for f in readers]
        updates = 0
        while updates < 5 or not all(future.done() for future in running):
            tree.insert(5 + rng.random((500, 2)) / 2)
            tree.delete_box([4, 4], [6, 6])  # it needs the GIL while it holds the lock
            updates += 1
    tree.validate()
    print(sum(future.result() for future in running), len(tree))
    """
    assert ref.run_python(PRELUDE + code) == "0 5001"


def test_updates_inside_a_prange_and_a_last_reference_dropped_meanwhile():
    code = """
    import weakref

    @njit(parallel=True, nogil=True)
    def grow(tree, points, started):
        started[0] = True
        ids = np.empty(len(points), np.int64)
        for i in prange(len(points)):
            insert(tree, points[i])
            ids[i] = nearest(tree, points[i])[1]
        return ids

    points, started = np.sort(rng.random((60_000, 2)), axis=0), np.zeros(1, bool)
    ids = grow(tree := pkdtree.KDTree(np.empty((0, 2))), points, np.zeros(1, bool))
    tree.validate()
    assert (tree.data[ids] == points).all()

    watcher = weakref.ref(tree)
    def drop():
        global tree
        while not started[0]:
            pass
        tree.__init__([[0, 0]])
        del tree
    (dropper := threading.Thread(target=drop)).start()
    again = grow(tree, points, started)
    dropper.join()
    print((again == ids).all(), watcher())
    """
    assert ref.run_python(PRELUDE + code, NUMBA_NUM_THREADS="4") == "True None"


@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_a_failure_on_any_thread_of_a_prange_is_raised_and_stops_updates(layer):
    code = """
    @njit(parallel=True)
    def thin(tree, queries):
        ids = np.zeros(len(queries), np.int64)
        for i in prange(len(queries)):
            ids[i] = nearest(tree, queries[i])[1]
        for id in ids:
            delete(tree, id)
        return ids

    tree = pkdtree.KDTree(points := rng.random((400, 2)))
    for rows in [399], [0], [0, 399]:  # the first call is the hard one
        queries = points.copy()
        queries[rows] = np.nan
        try:
            thin(tree, queries)
        except ValueError as error:
            print(error, len(tree))
    print(thin(tree, points[:3]), len(tree))
    """
    found = ref.run_python(PRELUDE + code, NUMBA_NUM_THREADS="3", NUMBA_THREADING_LAYER=layer)
    assert found.splitlines() == ["point must be finite 400"] * 3 + ["[0 1 2] 397"]


def test_a_failure_in_a_prange_stops_updates_of_every_tree_but_only_for_that_call():
    code = """
    import numba

    @njit(parallel=True)
    def thin(searched, updated, kept, queries):
        kept.append(updated)
        ids = np.zeros(len(queries), np.int64)
        for i in prange(len(queries)):
            ids[i] = nearest(searched, queries[i])[1]
        for id in ids:
            delete(updated, id)

    add = njit(lambda kept, x: insert(kept[-1], (x,)))
    first, second = (pkdtree.KDTree(np.arange(4.0)[:, None]) for _ in range(2))
    kept, queries = numba.typed.List([first]), np.array([[1], [2], [3], [np.nan]])
    for tree in first, second:
        for fail in lambda: thin(first, tree, kept, queries), lambda: add(kept, np.nan):
            try:
                fail()
            except ValueError:
                print(len(tree))
        print(add(kept, 9.0))
    """
    settings = {"NUMBA_NUM_THREADS": "2", "NUMBA_THREADING_LAYER": "workqueue"}
    assert ref.run_python(PRELUDE + code, **settings).split() == ["4"] * 6


def test_a_failure_in_a_prange_still_releases_the_other_arguments():
    code = """
    import warnings

    @njit(parallel=True)
    def weigh(trees, queries, weights):
        tree, distances = trees[0], np.zeros(len(queries))
        for i in prange(len(queries)):
            distances[i] = nearest(tree, queries[i])[0]
        return distances * weights[0]

    warnings.filterwarnings("ignore", "(?s).*reflected list")
    for kind in tuple, list:
        trees, weights = kind([pkdtree.KDTree([[0]])]), [1.0]
        try:
            weigh(trees, np.array([[1], [np.nan]]), weights)
        except ValueError:
            weights[0] = 7.0  # Numba works on a copy of a list until the call releases it
        print(weigh(trees, np.ones((2, 1)), weights))
    """
    settings = {"NUMBA_NUM_THREADS": "2", "NUMBA_THREADING_LAYER": "workqueue"}
    assert ref.run_python(PRELUDE + code, **settings).splitlines() == ["[7. 7.]"] * 2


def test_a_failure_with_a_tree_from_objmode_reaches_no_other_call():
    code = """
    import numba
    import __main__  # an older Numba would pickle a function that was named directly

    kind, entered, done = numba.typeof(pkdtree.KDTree([[0]])), *(threading.Event() for _ in "ab")
    pool, others = ThreadPoolExecutor(1), []

    def wait():
        entered.set()
        done.wait()

    @njit
    def wait_and_insert(tree):
        with numba.objmode():
            __main__.wait()
        return insert(tree, (1.0,))

    def start_another():
        others.append(pool.submit(wait_and_insert, other))
        entered.wait()

    @njit
    def build_and_search(xs):
        for x in xs:
            with numba.objmode(tree=kind):
                tree = pkdtree.KDTree([[0.0]])
            nearest(tree, (x,))
            with numba.objmode():
                __main__.start_another()

    other = pkdtree.KDTree([[0]])
    for _ in range(10):
        entered.clear(), done.clear()
        try:
            build_and_search(np.array([0, np.nan]))
        except ValueError:
            done.set()
        print(others[-1].result())
    """
    assert ref.run_python(PRELUDE + code).split() == [str(id) for id in range(1, 11)]


@pytest.mark.parametrize("result", ["List([1])", "{1: 2}", "Pair(distances, 1)"])
def test_a_failure_on_the_calling_thread_is_raised_for_any_kind_of_result(result):
    code = f"""
    from collections import namedtuple
    from numba.typed import List

    Pair = namedtuple("Pair", "first second")

    @njit(parallel=True)
    def search(tree, queries):
        distances = np.zeros(len(queries))
        for i in prange(len(queries)):
            distances[i] = nearest(tree, queries[i])[0]
        return {result}

    try:
        search(pkdtree.KDTree([[0]]), np.array([[np.nan], [1]]))
    except ValueError as error:
        print(error)
    """
    assert ref.run_python(PRELUDE + code, NUMBA_NUM_THREADS="2") == "point must be finite"


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's timers")
def test_a_stored_tree_takes_updates_after_ctrl_c_and_an_error():
    code = """
    import numba, signal

    @njit
    def keep(tree, kept, rounds):
        kept.append(tree)
        for _ in range(rounds):
            nearest(tree, (1.0,))

    add = njit(lambda kept, x: insert(kept[-1], (x,)))
    kept = numba.typed.List([tree := pkdtree.KDTree([[0]])])
    keep(tree, kept, 1)
    signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
        keep(tree, kept, 3_000_000)
    except KeyboardInterrupt:
        try:
            add(kept, np.nan)
        except ValueError:
            print(add(kept, 1.0))
    """
    assert ref.run_python(PRELUDE + code) == "1"


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's timers")
@pytest.mark.parametrize("parallel", [False, True])
def test_ctrl_c_outlasts_a_failure_of_the_same_call(parallel):
    code = f"""
    import signal

    @njit(parallel={parallel})
    def search(tree, rounds, xs):
        total = 0.0
        for _ in range(rounds):
            total += nearest(tree, (1.0,))[0]
        for i in prange(len(xs)):
            total += nearest(tree, (xs[i],))[0]
        return total

    search(tree := pkdtree.KDTree([[0]]), 1, np.ones(2))
    signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
        search(tree, 3_000_000, np.array([1, np.nan]))
    except BaseException as error:
        print(repr(error))
    """
    settings = {"NUMBA_NUM_THREADS": "2", "NUMBA_THREADING_LAYER": "workqueue"}
    assert ref.run_python(PRELUDE + code, **settings) == "KeyboardInterrupt()"


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's timers")
@pytest.mark.parametrize(
    ("handler", "raised"),
    [
        ("signal.default_int_handler(*given)", "KeyboardInterrupt"),
        ("sys.exit(3)", "SystemExit"),
        ("raise FrozenAndFalsy", "FrozenAndFalsy"),
    ],
)
def test_a_signal_does_not_hide_a_failure_from_later_updates(handler, raised):
    pytest.importorskip("numba.np.ufunc.omppool", exc_type=ImportError)
    code = f"""
    import dataclasses, signal, sys, traceback

    @dataclasses.dataclass(frozen=True)
    class FrozenAndFalsy(Exception):
        def __len__(self):
            return 0

    def handle(*given):
        {handler}

    @njit(parallel=True)
    def grow(tree, rounds, xs):
        for _ in range(rounds):
            nearest(tree, (1.0,))
        distances = np.zeros(len(xs))
        for i in prange(len(xs)):
            distances[i] = nearest(tree, (xs[i],))[0]
        insert(tree, (distances[0],))

    grow(tree := pkdtree.KDTree([[0]]), 1, np.ones(2))
    signal.signal(signal.SIGVTALRM, handle)
    for _ in range(2):
        try:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
            grow(tree, 3_000_000, np.array([np.nan, 1]))
        except {raised} as error:
            print(len(tree), traceback.extract_tb(error.__traceback__)[-1].name)
    """
    # With OpenMP, the first iteration fails on the main thread, where the handler runs.
    settings = {"NUMBA_NUM_THREADS": "2", "NUMBA_THREADING_LAYER": "omp"}
    assert ref.run_python(PRELUDE + code, **settings).splitlines() == ["2 handle"] * 2


def test_a_first_failure_in_a_prange_survives_the_return_of_an_array():
    code = """
    @njit(parallel=True)
    def search(tree, queries):
        distances = np.empty(len(queries))
        for i in prange(len(queries)):
            distances[i] = nearest(tree, queries[i])[0]
        return distances

    tree, queries = pkdtree.KDTree([[0]]), np.array([[0], [0], [0], [np.nan]])
    try:
        search(tree, queries)
    except ValueError as error:
        print(error)

    import numba
    try:
        njit(lambda trees, queries: search(trees[0], queries))(numba.typed.List([tree]), queries)
    except ValueError as error:
        print(error)
    """
    # Only this layer is sure to give the last rows to another thread.
    settings = {"NUMBA_NUM_THREADS": "2", "NUMBA_THREADING_LAYER": "workqueue"}
    assert ref.run_python(PRELUDE + code, **settings).splitlines() == ["point must be finite"] * 2


def test_a_progress_callback_cannot_deadlock_through_compiled_code():
    code = """
    add = njit(lambda tree: insert(tree, np.zeros(40)))
    add(tree := pkdtree.KDTree(many := rng.random((200_000, 40))))
    try:
        with pkdtree.progress(lambda *_: add(tree)):
            tree.query(many + 0.3, p=3)
    except RuntimeError as error:
        print(error)
    """
    assert "cannot be called from" in ref.run_python(PRELUDE + code)


@pytest.mark.parametrize("mapped", [False, True])
def test_a_prange_may_wait_for_the_lock_and_update_while_python_exits(mapped, tmp_path):
    code = f"""
    import os

    @njit(parallel=True)
    def search_and_grow(tree):
        for i in prange(2):
            for _ in range(5000 if i else 20):
                if i:
                    insert(tree, (0.5,))
                else:
                    within(tree, (0.5,), 1.0)

    class Last:
        def __del__(self, run=search_and_grow, write=os.write):
            run(self.tree)
            write(1, b"%d" % len(self.tree))

    sys.modules["last"] = last = Last()
    search_and_grow(tree := pkdtree.KDTree(rng.random((1_000_000, 1))))
    tree.save(sys.argv[1])
    last.tree = pkdtree.KDTree.load(sys.argv[1], mmap={mapped})
    del last
    """
    assert ref.run_python(PRELUDE + code, tmp_path / "tree", NUMBA_NUM_THREADS="2") == "1010000"


@pytest.mark.parametrize("call", ["nearest(tree, (0.5, 0.5))", "insert(tree, (0.5, 0.5))"])
@pytest.mark.parametrize(
    ("keep", "cause"),
    [
        ("gc.set_threshold(0); last.itself = last", "a daemon thread"),
        # Once Python is removing its modules, any exception of Numba's can become an ImportError.
        ("sys.modules['last'] = last", "a daemon thread|shutting down"),
    ],
    ids=["last collection", "removal of modules"],
)
def test_a_finalizer_gives_up_on_a_lock_that_a_stopped_daemon_thread_holds(
    call, keep, cause, tmp_path
):
    code = f"""
    import os, time
    def hold(*_):
        holding.set()
        while True:
            time.sleep(0.01)
    def update(tree):
        with pkdtree.progress(hold):
            for millions in 1, 2, 4, 8, 16:  # until an insert lasts long enough to report
                tree.insert(rng.random((millions << 20, 2)), workers=1)
    class Last:
        def __del__(self, write=os.write):
            try:
                self.call(self.tree)
            except (RuntimeError, ImportError) as error:
                write(1, error.args[0].encode())
    holding = threading.Event()
    pkdtree.KDTree(rng.random((100, 2))).save(sys.argv[1])
    last = Last()
    last.tree, last.call = pkdtree.KDTree.load(sys.argv[1], mmap=True), njit(lambda tree: {call})
    last.call(pkdtree.KDTree([[0, 0]]))
    threading.Thread(target=update, args=[last.tree], daemon=True).start()
    assert holding.wait(60)
    {keep}
    del last
    """
    assert re.search(cause, ref.run_python(PRELUDE + code, tmp_path / "tree"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("updates", [False, True])
def test_a_fork_while_compiled_code_uses_the_tree(updates):
    """Where a fork lands is chance. A child may be refused only if the other thread updates."""
    code = f"""
    import os, signal, time, warnings
    warnings.simplefilter("ignore")

    @njit(nogil=True)
    def use(tree, rounds, updates):
        for _ in range(rounds):
            within(tree, (0.5, 0.5), 0.3)
            if updates:
                delete(tree, insert(tree, (0.5, 0.5)))

    def keep_using():
        while not done.is_set():
            use(tree, 200, {updates})

    tree, done = pkdtree.KDTree(rng.random((20_000, 2))), threading.Event()
    use(tree, 1, True)
    (thread := threading.Thread(target=keep_using)).start()
    for _ in range(20):
        time.sleep(0.002)
        if (child := os.fork()) == 0:
            signal.alarm(60)
            try:
                use(tree, 2, True)
                tree.validate()
            except RuntimeError as error:
                os._exit(not ({updates} and "forked" in str(error)))
            os._exit(0)
        if status := os.waitpid(child, 0)[1]:
            break
    done.set()
    print(status)
    """
    assert ref.run_python(PRELUDE + code) == "0"
