"""Python threads, fork, and living beside other libraries."""

import gc
import glob
import os
import re
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_array_equal

import pkdtree
from pkdtree import KDTree, pim

BACKENDS = pytest.mark.parametrize("modules", [None, 8], ids=["cpu", "pim"])


def together(*functions):
    with ThreadPoolExecutor(len(functions)) as pool:
        return [future.result(120) for future in [pool.submit(f) for f in functions]]


@BACKENDS
def test_a_query_sees_a_whole_batch_or_none_of_it(rng, modules):
    tree = KDTree(rng.random((20_000, 2)), backend=modules and pim.Machine(modules))
    batch = rng.random((3000, 2))

    def update():
        return {tree.delete(tree.insert(batch)) for _ in range(15)}

    def count():
        return {tree.count_box([0, 0], [1, 1]) for _ in range(200)}

    def read():
        return {
            size
            for _ in range(10)
            for size in (
                len(tree.ids),
                len(tree.query_self()[0]) if not modules else 20_000,
                len(tree.points(np.arange(20_000))),
                int(np.isfinite(tree.data[:, 0]).sum()),
            )
        }

    first, second, *seen = together(update, update, count, count, read, read)
    assert first == second == {3000}
    assert set.union(*seen) <= {20_000, 23_000, 26_000}
    tree.validate()
    assert np.array_equal(tree.ids, np.arange(20_000))


def test_a_writer_is_not_starved(rng):
    points = rng.random((20_000, 3))
    tree, done = KDTree(points), threading.Event()

    def read():
        while not done.is_set():
            tree.query(points, workers=1)

    def write():
        try:
            return [int(tree.insert([0, 0, 0])[0]) for _ in range(10)]
        finally:
            done.set()

    assert together(read, read, read, read, write)[-1] == list(range(20_000, 20_010))


def test_trees_queried_against_each_other_do_not_deadlock(rng):
    a, b = (KDTree(rng.random((500, 2))) for _ in range(2))

    def pairs(first, second):
        return lambda: min(first.count_neighbors(second, 9) for _ in range(300))

    def churn(tree):
        return lambda: sum(tree.delete(tree.insert([0.5, 0.5])) for _ in range(300))

    *counts, from_a, from_b = together(pairs(a, b), pairs(b, a), pairs(a, a), churn(a), churn(b))
    assert min(counts) >= 500**2
    assert from_a == from_b == 300


def test_threads_share_a_mapped_tree_an_rtree_and_the_clusterers(rng, tmp_path):
    points = rng.random((20_000, 2))
    KDTree(points).save(tmp_path / "tree")
    mapped, boxes = KDTree.load(tmp_path / "tree", mmap=True), pkdtree.RTree(points, points)

    def work():
        labels = pkdtree.cluster.DBSCAN(0.01).fit_predict(points)
        peaks = pkdtree.cluster.DensityPeaks(0.01, n_clusters=3).fit_predict(points)
        return np.r_[mapped.query(points)[1], boxes.count_box(points, points), labels, peaks]

    assert all(np.array_equal(found, work()) for found in together(*[work] * 4))


def test_threads_race_for_what_is_made_on_first_use(rng):
    """Without the GIL, the wrapper's own code runs side by side too."""
    points, start = rng.random((300, 2)), threading.Barrier(4, timeout=60)
    frame = pd.DataFrame(points, columns=["x", "y"])
    expected = ref.distances(points[:, None], points)

    def use(fixed, growing, hits, pairs):
        start.wait()
        assert_array_equal(fixed.data, points)
        assert fixed.tree.children == len(fixed.indices) == 300
        assert fixed.query_ball_point(points[0], 0.2, return_sorted=True) == sorted(hits[0])
        assert len(fixed.query_pairs(0.1)) == len(pairs.vectors) / 2
        assert_array_equal(fixed.query(frame, 2)[0], np.sort(expected)[:, :2])
        ids = growing.insert(frame)
        assert_array_equal(growing.data[ids], points)
        with pytest.raises(ValueError, match="put them in that order"):
            growing.query(frame[["y", "x"]])
        assert gc.isenabled()
        return growing.delete(ids[::2])

    with ThreadPoolExecutor(4) as pool:
        for _ in range(30):
            hits = KDTree(points).query_radius(points, 0.2)
            shared = KDTree(points), KDTree(points[:0]), hits, pkdtree.neighbor_list(points, 0.1)
            assert [job.result() for job in [pool.submit(use, *shared) for _ in range(4)]] == [
                150
            ] * 4
            assert len(shared[1]) == len(shared[1].ids) == 600
            shared[1].validate()


@pytest.mark.resources
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("imports", ["pass", "import sklearn.cluster"])
def test_forked_workers_finish_after_parallel_work(imports):
    code = f"""
        import multiprocessing, warnings, joblib
        warnings.simplefilter("ignore")
        {imports}
        points = rng.random((50_000, 3))
        def work(_):
            return int(pkdtree.KDTree(points, workers=2).query(points, workers=2)[1][9])
        work(0)
        if "sklearn" in sys.modules:
            sklearn.cluster.KMeans(4, max_iter=3).fit(points)
        multiprocessing.set_start_method("fork")
        with multiprocessing.Pool(2) as pool:
            print(*pool.map(work, range(2)))
        print(*joblib.Parallel(2, "multiprocessing")(joblib.delayed(work)(i) for i in range(2)))
        print(work(0))
    """
    assert ref.run_python(code).split() == ["9"] * 5


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_threads_are_made_only_as_allowed_and_no_setting_changes():
    code = """
        import os, threadpoolctl
        threads = lambda: len(os.listdir("/proc/self/task"))
        settings = lambda: (threadpoolctl.threadpool_info(), {**os.environ})
        points, start, before = rng.random((1_000_000, 2)), threads(), settings()
        pkdtree.KDTree(points[:100]).query(points[:100])
        pkdtree.KDTree(points, workers=1).query(points, workers=1)
        if pkdtree.build_info()["openmp"]:  # threadpoolctl reaches no other threads
            with threadpoolctl.threadpool_limits(1, "openmp"):
                pkdtree.KDTree(points).query(points, workers=-1)
        print(threads() == start)
        pkdtree.KDTree(points, workers=10**30).query(points, workers=10**6)
        print(threads() - start < max(16, 4 * os.cpu_count()), settings() == before)
    """
    assert ref.run_python(code).split() == ["True"] * 3


@pytest.mark.resources
def test_deep_trees_on_a_small_stack():
    code = """
        import pickle, threading
        import pkdtree.cluster  # On Python 3.10, importing scikit-learn needs a larger stack.
        def work():
            chain = pkdtree.KDTree(np.empty((0, 2)), 1, alpha=0.5)
            for i in range(3000):
                chain.insert([i, i])
            on_modules = pkdtree.KDTree(np.eye(200), 1, backend=pkdtree.pim.Machine(4))
            for tree in (chain, pkdtree.KDTree(np.eye(600), 1), on_modules):
                x = tree.points(tree.ids[-2:])
                assert tree.query(x, 3)[1][1, 0] == tree.n - 1
                assert tree.count_box(x[0] - 1e9, x[0] + 1e9) == len(tree)
                assert len(tree.query_radius(x[0], 1e9)[0]) == len(tree)
                assert tree.count_neighbors(tree, 0) == len(tree)
                tree.validate()
                print(tree.stats().height >= tree.n - 1)
                tree.delete_box(x[0] - 1e9, x[0] + 1e9)
            points = 2.0 ** rng.integers(-400, 400, (50_000, 2))
            pickle.loads(pickle.dumps(pkdtree.KDTree(points))).query(points, 3)
            pkdtree.RTree(points, points).count_box(points[0], points[0])
            print(len(pkdtree.cluster.DBSCAN(1).fit_predict(points)) == 50_000)
        threading.stack_size(128 * 1024)
        threading.Thread(target=work).start()
    """
    assert ref.run_python(code, OMP_STACKSIZE="128K").split() == ["True"] * 4


LIBOMP = glob.glob("/usr/lib/llvm-*/lib/libomp.so.5") if sys.platform == "linux" else []


@pytest.mark.resources
@pytest.mark.skipif(not LIBOMP, reason="needs LLVM's OpenMP runtime")
@pytest.mark.parametrize("handles_fork", ["TRUE", "FALSE"])
def test_fork_with_llvms_runtime_in_place_of_gccs(handles_fork):
    code = """
        import os, warnings
        warnings.simplefilter("ignore")
        points = rng.random((50_000, 3))
        work = lambda: int(pkdtree.KDTree(points, workers=2).query(points, workers=2)[1][9])
        work()
        if (child := os.fork()) == 0:
            os._exit(work())
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), work())
    """
    assert (
        ref.run_python(code, timeout=30, LD_PRELOAD=LIBOMP[0], KMP_INIT_AT_FORK=handles_fork)
        == "9 9"
    )


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's symbol versions")
def test_no_symbol_is_newer_than_the_openmp_runtime_in_pytorchs_wheels():
    """PyTorch 2.5 loads its libgomp for the whole process, and it ends at OpenMP 4.5."""
    with open(pkdtree._engine.core.__file__, "rb") as module:
        code = module.read()
    majors = re.findall(rb"\0G?OMP_(\d)\.\d", code)
    assert bool(majors) == (b"libgomp" in code)
    assert all(int(major) < 5 for major in majors)


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's timers")
@pytest.mark.skipif(ref.FREE_THREADED, reason="gevent needs the GIL")
def test_ctrl_c_under_gevent():
    code = """
        from gevent import monkey
        monkey.patch_all()
        import signal, numpy as np, pkdtree
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        many = np.random.default_rng(0).random((400_000, 40))
        tree = pkdtree.KDTree(many)
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        try:
            tree.query(many + 0.3, p=3)  # would take days
        except KeyboardInterrupt:
            print("stopped")
    """
    command = [sys.executable, "-c", textwrap.dedent(code)]
    assert subprocess.check_output(command, text=True, timeout=120) == "stopped\n"


def test_a_few_queries_that_prune_nothing_let_other_threads_run(rng):
    """Every point of a sphere is as far from its centre, so a walk visits them all."""
    points = rng.normal(size=(400_000, 3))
    tree = KDTree(points / np.linalg.norm(points, axis=1, keepdims=True))
    centers, turns, done = np.zeros((16, 3)), [0], threading.Event()

    def count():
        while not done.wait(1e-4):
            turns[0] += 1

    usual = sys.getswitchinterval()
    other = threading.Thread(target=count)
    other.start()
    sys.setswitchinterval(1000)  # so the GIL changes hands only when it is given up
    try:
        before = turns[0]
        for _ in range(2000):
            tree.query(centers, workers=1)
            if turns[0] > before:
                break
        assert turns[0] > before
    finally:
        sys.setswitchinterval(usual)
        done.set()
        other.join()


@pytest.mark.resources
def test_spawned_workers_take_a_tree_and_exit_with_their_teams_alive():
    code = """
        import multiprocessing
        points = rng.random((50_000, 3))
        tree = pkdtree.KDTree(points, workers=2)
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            print(*(ids[9] for _, ids in pool.map(tree.query, [points, points[::-1]])))
            pool.close()
            pool.join()
        print(tree.query(points, workers=4)[1][9])
    """
    assert ref.run_python(code).split() == ["9", "49990", "9"]
