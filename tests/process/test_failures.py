"""Running out of memory, and Ctrl-C: each call happens wholly or not at all."""

import sys

import pytest
import reference as ref

pytestmark = pytest.mark.resources
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's loader, limits or timers")


@pytest.fixture(scope="module")
def failing_new(shared_library):
    return shared_library(ref.SUPPORT / "failing_new.cpp")


FAIL_EACH = """
    import ctypes, os
    fail_after = ctypes.CDLL(os.environ["LD_PRELOAD"]).fail_after
    on_modules, n = sys.argv[2] == "pim", int(sys.argv[3])
    points = rng.random((n, 2)).astype(np.float32)
    points[: n // 10] = 0.5
    batch = np.vstack([points[: n // 8], 0.1 * rng.random((n // 2, 2), np.float32)])
    update = eval("lambda tree: " + sys.argv[1])

    def build():
        backend = pkdtree.pim.Machine(8) if on_modules else None
        return pkdtree.KDTree(points, 16, backend=backend)

    def contents(tree):
        tree.validate()
        return tree.n, tree.ids.tobytes(), tree.points(tree.ids).tobytes()

    tree = build()
    before = contents(tree)
    update(tree)
    after, failures = contents(tree), 0
    assert after != before
    for allocation in range(10**6):
        if failures != allocation or allocation == 0:
            tree = build()
        fail_after(allocation)
        try:
            update(tree)
            left = fail_after(-1)
        except MemoryError:
            fail_after(-1)
            failures = allocation + 1
            assert contents(tree) == before, allocation
        else:
            assert contents(tree) == after, allocation
            if left >= 0:
                break
    print(failures)
"""
UPDATES = [
    "tree.insert(batch, workers=2)",
    "tree.insert([0.1, 0.1])",
    "tree.delete(np.arange(n * 2 // 3), workers=2)",
    "tree.delete([5, n - 1])",
    "tree.delete_points(points[::2], workers=2)",
    "tree.delete_box([0, 0], [0.5, 0.9], workers=2)",
    "tree.delete_box([0, 0], [0.5, 0.9], outside=True, workers=2)",
    "tree.move(np.arange(0, n, 9), batch[::-1][: len(range(0, n, 9))], workers=2)",
    "tree.move(np.arange(n)[::-17], batch[::-1][: len(range(0, n, 17))], workers=2)",
    "tree.move(np.arange(0, n, 17), points[::17] + np.float32(3e-3), workers=2)",
    "tree.move(np.arange(n // 10, n), points[n // 10 :] + 1e-3, workers=2)",
    "tree.move([n - 1, 5], [[0.5, 0.5], [2, 2]])",
    "tree.move(np.arange(1, n), points[:0:-1], workers=2)",
]


@pytest.mark.parametrize(("backend", "n"), [("cpu", 20_000), ("pim", 200)])
@pytest.mark.parametrize("update", UPDATES)
@LINUX
def test_each_allocation_of_an_update_fails_in_turn(failing_new, update, backend, n):
    assert int(ref.run_python(FAIL_EACH, update, backend, n, LD_PRELOAD=failing_new)) > 5


@pytest.mark.parametrize(
    "call",
    [
        "tree.query(points, 5000)",
        "tree.query_self(5000)",
        "tree.query_radius(points, 0.2)",
        "tree.query_pairs(0.2)",
        "pkdtree.RTree(points, points).query_box(points - 0.2, points + 0.2)",
        "pkdtree.KDTree(points[:30_000], backend=pkdtree.pim.Machine(64)).query_radius(points, 1)",
    ],
)
@pytest.mark.parametrize(("limit", "field"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
@LINUX
def test_under_a_cap_on_addresses_or_data(call, limit, field):
    code = f"""
        import resource
        points = rng.random((100_000, 2))
        tree = pkdtree.KDTree(points)
        used = 4096 * int(open("/proc/self/statm").read().split()[{field}])
        resource.setrlimit(resource.{limit}, (used + 2**30,) * 2)
        try:
            {call}
        except MemoryError as error:
            print(error, tree.query(points)[1][7])
    """
    words = ref.run_python(code).split()
    assert words[2] == "needs"
    assert words[-1] == "7"


# Left alone, each of these would take from many minutes to days: far beyond the test's time limit.
ENDLESS = [
    "tree.query(many, strategy='tree')",
    "tree.query(many, strategy='scan')",
    "tree.query(many, strategy='cooperative', workers=8)",
    "tree.query(many, p=3, workers=1)",
    "tree.query_self(3, p=3)",
    "tree.query_ball_point(many, 1, 3, return_length=True)",
    "tree.count_neighbors(tree, [0.5, 1], 3)",
    "tree.query_pairs(0.5, 3)",
    "tree.thin(0.5, p=3)",
    "tree.farthest_points(len(tree), p=3)",
    "pkdtree.KDTree(many[:, :3]).principal_axes(r=2)",
    "pkdtree.KDTree(many[:, :3]).principal_axes(k=300_000)",
    "one_leaf.count_neighbors(one_leaf, [0.5, 1], 3)",
    "tree.count_box(many - 0.6, many + 0.6)",
    "pkdtree.RTree(many, many).count_box(many - 0.6, many + 0.6)",
    "pkdtree.RTree(many, many).query(many + 0.3)",
    "pkdtree.cluster.DBSCAN(1).fit(many)",
    "pkdtree.cluster.DensityPeaks(1, n_clusters=2).fit(many)",
    "pkdtree.cluster.HDBSCAN().fit(many)",
    "pkdtree.KDTree(many[:5000], backend=pkdtree.pim.Machine(16)).query(many, p=3)",
]


def test_ctrl_c_stops_long_calls():
    code = """
    import pkdtree.cluster  # Otherwise Ctrl-C would stop the import, and not the fit.
    many = rng.random((400_000, 40))
    tree = pkdtree.KDTree(many[:300_000] + 0.01)
    one_leaf = pkdtree.KDTree(many[:, :3], leafsize=10**6)
    for call in sys.argv[1:]:
        ctrl_c_after(0.5)
        try:
            eval("lambda: " + call)()
        except KeyboardInterrupt:
            print("stopped")
    tree.validate()
    """
    assert ref.run_python(ref.CTRL_C + code, *ENDLESS).split() == ["stopped"] * len(ENDLESS)


@pytest.mark.parametrize(
    ("tree", "call"),
    [
        ("one_leaf", "principal_axes(queries, k=5, workers=1)"),
        ("one_leaf", "principal_axes(queries, r=2, workers=1)"),
        ("copies", "principal_axes(queries, k=400_000, workers=1)"),
        ("one_leaf", "query(queries, workers=1)"),
        ("one_leaf", "query_ball_point(queries, 0.5, 3, return_length=True, workers=1)"),
    ],
)
def test_ctrl_c_is_looked_for_after_a_few_long_queries(tree, call):
    code = f"""
        from pkdtree._engine import core
        one_leaf = pkdtree.KDTree(rng.random((400_000, 3)), leafsize=10**6)
        copies, queries = pkdtree.KDTree(np.zeros((400_000, 3))), rng.random((2, 3))
        {tree}.{call}
        print(core.last_plan()["queries_per_check"])
    """
    assert 1 <= int(ref.run_python(code)) <= 16


def test_an_interrupted_update_is_whole_or_absent():
    code = """
    tree = pkdtree.KDTree(rng.random((1_000_000, 3)))
    batch = rng.random((3_000_000, 3)) ** 1.2
    for delay in (0.01, 0.06, 0.12, 0.2):
        for update in (lambda: tree.insert(batch, workers=1), lambda: tree.delete(newer)):
            newer = tree.ids[1_000_000:]
            try:
                ctrl_c_after(delay)
                update()
                wait_for_it()
            except KeyboardInterrupt:
                tree.validate()
                print(len(tree) % 3_000_000)
    """
    assert ref.run_python(ref.CTRL_C + code).split() == ["1000000"] * 8


@LINUX
def test_a_signal_handler_that_uses_the_busy_tree_cannot_deadlock():
    code = """
        import signal
        many = rng.random((200_000, 40))
        tree = pkdtree.KDTree(many)
        queries = many + 0.3
        signal.signal(signal.SIGALRM, lambda *_: tree.insert(many[0]))
        signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
        try:
            tree.query(queries, p=3)
        except RuntimeError as error:
            signal.setitimer(signal.ITIMER_REAL, 0)
            print(error)
    """
    assert "signal handler" in ref.run_python(code)


@pytest.mark.parametrize("threads", ["1", "2"])
@LINUX
def test_freed_memory_goes_back_to_the_system(threads):
    """At once without a team, and otherwise when that is idle, which is long before it ends."""
    code = """
        import os, time
        def resident():
            return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGESIZE")
        points = rng.random((600_000, 3))
        pkdtree.KDTree(points[:50_000]).query(points[:9000], 5)
        before = resident()
        trees = [pkdtree.KDTree(points[: 100_000 + 25_000 * i]) for i in range(20)]
        for tree in trees:
            assert (tree.query(points[:90_000], 5)[1][:, 0] == np.arange(90_000)).all()
        held = resident() - before
        del trees, tree
        while len(os.listdir("/proc/self/task")) > 1 and resident() - before >= 32 << 20:
            time.sleep(0.1)
        print(len(os.listdir("/proc/self/task")), held >> 20, resident() - before >> 20)
    """
    settings = {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": "1"}
    alive, held, left = map(
        int, ref.run_python(code, MALLOC_TRIM_THRESHOLD_="0", **settings).split()
    )
    assert alive == int(ref.run_python("print(pkdtree.build_info()['workers'])", **settings))
    assert held > 200
    assert left < 32  # malloc keeps some


@LINUX
def test_a_signal_handler_sees_no_half_made_list():
    code = """
        import gc, signal
        def look(*_):
            assert gc.isenabled()
            sum(len(list(o)) for o in gc.get_objects() if type(o) is list and len(o) == 100_001)
            signal.setitimer(signal.ITIMER_REAL, 0.003)
        tree = pkdtree.KDTree(rng.random((100_001, 2)))
        signal.signal(signal.SIGALRM, look)
        look()
        lists = tree.query_ball_tree(tree, 0.002)
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        print(gc.is_tracked(lists), gc.isenabled())
    """
    assert ref.run_python(code) == "True True"
