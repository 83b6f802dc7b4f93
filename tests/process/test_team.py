"""The team of threads under OpenMP's settings, among other threads, and across a fork."""

import os
import re
import sys

import pytest
import reference as ref

import pkdtree

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(sys.platform != "linux", reason="reads /proc"),
]
OPENMP = pytest.mark.skipif(not pkdtree.build_info()["openmp"], reason="a setting of OpenMP's")
SEVERAL_CPUS = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two CPUs"
)
PRELUDE = """
        import os, threading, time
        points = rng.random((200_000, 3))
        def others():
            known = {os.getpid(), *(thread.native_id for thread in threading.enumerate())}
            return [int(task) for task in os.listdir("/proc/self/task") if int(task) not in known]
        def is_running(task):
            return open(f"/proc/self/task/{task}/stat").read().rpartition(")")[2].split()[0] == "R"
"""


def run(code, **settings):
    return ref.run_python(PRELUDE + code, OPENBLAS_NUM_THREADS="1", **settings).split()


def test_no_function_has_a_static_that_a_fork_could_find_half_made():
    indented_variable = re.compile(r"^ +static (?!constexpr|inline)[^(=]*[=;{]", re.MULTILINE)
    assert indented_variable.search("  static const size_t kQuota = read();")
    sources = list((ref.SUPPORT.parents[1] / "cpp").rglob("*.[ch]pp"))
    assert sources
    assert not [path for path in sources if indented_variable.search(path.read_text("utf-8"))]


def test_a_fork_during_the_first_large_call():
    code = """
        import warnings
        warnings.simplefilter("ignore")
        large = rng.random((3_000_000, 3))
        first = threading.Thread(target=pkdtree.KDTree, args=[large])
        first.start()
        children = []
        for _ in range(6):
            if (child := os.fork()) == 0:
                os._exit(len(pkdtree.KDTree(large)) != len(large))
            children.append(child)
        print(*(os.waitpid(child, 0)[1] for child in children))
    """
    assert run(code) == ["0"] * 6


@pytest.mark.parametrize("workers", [None, 8])
def test_omp_thread_limit_caps_every_call(workers):
    code = f"""
        pkdtree._engine.core.pretend_cpus(64)
        pkdtree.KDTree(points, workers={workers})
        print(pkdtree.build_info()["workers"], pkdtree._engine.core.work()["threads_started"])
    """
    assert run(code, OMP_THREAD_LIMIT="1") == ["1", "0"]
    assert run(code, OMP_THREAD_LIMIT="3") == ["3", "2"]


@OPENMP
def test_a_limit_on_the_calling_thread_holds_in_its_tasks():
    code = """
        from threadpoolctl import threadpool_limits
        pkdtree._engine.core.pretend_cpus(64)
        with threadpool_limits(2, "openmp"):
            pkdtree.KDTree(rng.random((1000, 1536))).query(rng.random((12_000, 1536)))
            tree = pkdtree.KDTree(points)
            tree.insert(points / 100)
            pkdtree.cluster.HDBSCAN(store_centers="medoid").fit(points[:20_000])
        print(pkdtree._engine.core.work()["threads_started"])
    """
    assert run(code, OMP_NUM_THREADS="64") == ["1"]


@OPENMP
@SEVERAL_CPUS
def test_a_forked_child_of_bound_threads_uses_all_the_places():
    code = """
        pkdtree.KDTree(points)
        if (child := os.fork()) == 0:
            pkdtree.KDTree(points, workers=2)
            while is_running(others()[0]):
                time.sleep(0.01)
            os._exit(len(os.sched_getaffinity(others()[0])) > 1)
        print(len(os.sched_getaffinity(0)), os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    assert run(code, OMP_PROC_BIND="true", OMP_PLACES="threads") == ["1", "1"]


@OPENMP
@SEVERAL_CPUS
def test_bound_threads_sleep_even_if_openmp_would_spin():
    code = """
        pkdtree.KDTree(points, workers=2)
        while any(map(is_running, others())):
            time.sleep(0.01)
        print(len(others()) > 0)  # so it was not their end that stopped them
    """
    assert run(code, OMP_PROC_BIND="true", OMP_WAIT_POLICY="active") == ["True"]


@SEVERAL_CPUS
def test_a_pinned_first_caller_does_not_pin_the_team():
    code = """
        def pinned():
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
            pkdtree.KDTree(points, workers=3)
        (thread := threading.Thread(target=pinned)).start()
        thread.join()
        while any(map(is_running, others())):
            time.sleep(0.01)
        print(*(os.sched_getaffinity(task) == os.sched_getaffinity(0) for task in others()))
    """
    assert run(code) == ["True", "True"]


@pytest.mark.parametrize("backend", ["None", "pkdtree.pim.Machine(4)"])
def test_ctrl_c_ends_the_wait_for_a_lock(backend):
    code = f"""
        import signal
        tree = pkdtree.KDTree(points[:20_000], backend={backend})
        inside, done = threading.Event(), threading.Event()
        def hold(*report):  # keeps the lock until the main thread has given up on it
            inside.set()
            done.wait()
            raise SystemExit
        def search():
            with pkdtree.progress(hold):
                tree.query_ball_point(points, 0.9, 3, return_length=True)
        (thread := threading.Thread(target=search)).start()
        inside.wait()
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for call in (lambda: tree.insert([0, 0, 0]), lambda: tree.delete([0]), tree.stats):
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            try:
                call()
                time.sleep(60)  # A CPU tree's readers share the lock, so `stats` has not waited.
            except KeyboardInterrupt:
                print("stopped")
        done.set()
        thread.join()
        print(len(tree), *tree.insert([0, 0, 0]))
    """
    assert run(code) == ["stopped"] * 3 + ["20000"] * 2
