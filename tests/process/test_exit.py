"""The process ends normally, whatever its daemon threads are doing in the engine."""

import sys

import pytest
import reference as ref

pytestmark = pytest.mark.resources

# For run_python: keeps the interpreter exiting until its daemon threads want the GIL.
SLOW_EXIT = """
        import time
        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(0.1)
        sys.modules["slow"] = Slow()
"""


@pytest.mark.parametrize(
    "call",
    ["tree.query(points)", "tree.query_radius(points[0], 0.1)",
     "tree.delete_points(points[tree.insert(points[:9]) % 9])",
     "tree.query_pairs(0.1)", "tree.query_ball_point(points, 0.1)",
     "tree.query_ball_tree(tree, 0.1)", "tree.sparse_distance_matrix(tree, 0.1, 2, 'dict')",
     "tree.stats(), tree.query(points[0]), pickle.dumps(tree)",
     "pkdtree.KDTree(np.tile(points, (40, 1)) + 1, workers=8)",
     "pkdtree.KDTree(points[:99], backend=pkdtree.pim.Machine(2)).n"],
)  # fmt: skip
def test_a_daemon_thread_may_be_in_a_call_at_exit(call):
    code = f"""
        import gc, pickle, threading
        gc.callbacks.append(lambda *_: time.sleep(0))  # lets go of the GIL inside a collection
        points = rng.random((2000, 3))
        tree = pkdtree.KDTree(points)
        def loop():
            while True:
                {call}
        for _ in range(2):
            threading.Thread(target=loop, daemon=True).start()
        time.sleep(0.05)
        print("done")
    """
    assert ref.run_python(SLOW_EXIT + code) == "done"


def test_a_daemon_thread_may_be_making_an_object_array_at_exit():
    """NumPy gives up the GIL to allocate it, which is the first chance to see the new lists."""
    code = """
        import atexit, gc, threading
        points, found = rng.random((500_000, 2)), []
        tree = pkdtree.KDTree(points[:100])
        def search():
            found.append(tree.query_ball_point(points, 0.1))
        @atexit.register
        def wait_for_the_lists():
            while gc.get_count()[0] < len(points) // 2:
                time.sleep(0.001)
        gc.disable()
        print("done")
        threading.Thread(target=search, daemon=True).start()
    """
    assert ref.run_python(SLOW_EXIT + code) == "done"


@pytest.mark.parametrize("ending", ["del tree", "tree.insert([0, 0])"])
def test_a_daemon_thread_may_be_unmapping_a_file_at_exit(ending, tmp_path):
    code = f"""
        import mmap, threading
        class SlowMap(mmap.mmap):  # any map gives up the GIL as it closes, but only for a moment
            def __del__(self):
                closing.set()
                time.sleep(0.05)
        mmap.mmap, closing = SlowMap, threading.Event()  # the map that Windows uses
        pkdtree._engine.core.map_file = lambda file, size: np.frombuffer(
            SlowMap(file, size, access=mmap.ACCESS_READ), np.uint8
        )
        pkdtree.KDTree(rng.random((2000, 2))).save(sys.argv[1])
        def use():
            tree = pkdtree.KDTree.load(sys.argv[1], mmap=True)
            {ending}
        threading.Thread(target=use, daemon=True).start()
        print(closing.wait(60))
    """
    assert ref.run_python(SLOW_EXIT + code, tmp_path / "tree") == "True"


@pytest.mark.parametrize("turn", range(3))
@pytest.mark.parametrize(
    "call",
    [
        "while_handling(tree.query, nans)",
        "with pkdtree.progress(divmod): tree.query(points, 2, p=3)",  # a report raises TypeError
        "on_modules.query(points[0], strategy='scan')",
    ],
)
def test_a_daemon_thread_may_be_raising_at_exit(call, turn):
    """Making the exception could start a collection, so exit during each of the first few."""
    code = f"""
        import gc, itertools, threading
        points, nans = rng.random((100_000, 40)), np.full((1, 40), np.nan)
        tree = pkdtree.KDTree(points)
        on_modules = pkdtree.KDTree(points[:9], backend=pkdtree.pim.Machine(2))
        may_exit, kept, turns = threading.Event(), [], itertools.count()
        def pause_in_query(phase, _):
            kept.extend(set() for _ in range(9))  # so the next object starts a collection too
            in_query = phase == "start" and sys._getframe(1).f_code.co_name == "query"
            if in_query and next(turns) == {turn}:
                may_exit.set()
                time.sleep(0.05)
        def while_handling(function, argument):
            try:
                raise KeyError
            except KeyError:  # here, Python makes an exception's object as soon as it is set
                function(argument)
        def fail():
            gc.set_threshold(1)
            try:
                {call}
            except (ValueError, TypeError, NotImplementedError):
                may_exit.set()
        gc.callbacks.append(pause_in_query)
        threading.Thread(target=fail, daemon=True).start()
        print(may_exit.wait(60))
    """
    assert ref.run_python(SLOW_EXIT + code) == "True"


@pytest.mark.skipif(sys.platform != "linux", reason="registers an exit handler with libc")
def test_a_daemon_thread_may_want_the_gil_after_python_has_ended():
    code = """
        import ctypes, threading, time
        libc = ctypes.CDLL(None)
        libc.__cxa_atexit(libc.usleep, ctypes.c_void_p(700_000), None)  # a library's slow exit
        points = rng.random((1_000_000, 3))
        tree = pkdtree.KDTree(points)
        # This takes the GIL to make its result, before it commits.
        threading.Thread(target=lambda: tree.delete_points(points, workers=1), daemon=True).start()
        time.sleep(0.01)
        print("done")
    """
    assert ref.run_python(code) == "done"


@pytest.mark.parametrize(
    ("options", "call", "last_call"),
    [
        # It inserts more and more, until an insert lasts long enough to report.
        ("mmap=True", "for n in range(6): tree.insert(rng.random((2**17 << n, 40)))", "query"),
        ("mmap=False", "tree.query(points, 2, p=3)", "insert"),
        ("backend=pkdtree.pim.Machine(2)", "tree.query(points, 2)", "query"),
    ],
)
def test_a_finalizer_gives_up_on_a_lock_that_a_stopped_daemon_thread_holds(
    options, call, last_call, tmp_path
):
    code = f"""
        import os, threading, time
        holding = threading.Event()
        def hold(*_):
            holding.set()
            while True:
                time.sleep(0.01)
        class Last:
            def __del__(self, write=os.write):
                try:
                    self.tree.{last_call}(self.point)
                except RuntimeError as error:
                    write(1, error.args[0].encode())
        points, options = rng.random((100_000, 40)), dict({options})
        if "backend" in options:
            tree = pkdtree.KDTree(points[:20_000], **options)
        else:
            pkdtree.KDTree(points).save(sys.argv[1])
            tree = pkdtree.KDTree.load(sys.argv[1], **options)
        sys.modules["last"] = Last()
        sys.modules["last"].tree, sys.modules["last"].point = tree, points[0]
        def use():
            with pkdtree.progress(hold):
                {call}
        threading.Thread(target=use, daemon=True).start()
        assert holding.wait(60)
    """
    assert "a daemon thread" in ref.run_python(code, tmp_path / "tree")


def test_a_finalizer_gives_up_on_the_lock_of_the_directory_of_ids():
    """Two readers share the tree's lock, but only one at a time may build the directory."""
    code = """
        import os, threading, time
        holding = threading.Event()
        def hold(*_):
            holding.set()
            while True:
                time.sleep(0.01)
        def use():
            for millions in 1, 2, 4, 8, 16:  # until the build lasts long enough to report
                sys.modules["last"].tree = tree = pkdtree.KDTree(rng.random((millions << 20, 2)))
                for _ in range(7):
                    tree.points([0])
                with pkdtree.progress(hold):
                    tree.points([0])  # the eighth call builds the directory
        class Last:
            def __del__(self, write=os.write):
                try:
                    self.tree.stats()
                except RuntimeError as error:
                    write(1, error.args[0].encode())
        sys.modules["last"] = Last()
        threading.Thread(target=use, daemon=True).start()
        assert holding.wait(60)
    """
    assert "a daemon thread" in ref.run_python(code, OMP_NUM_THREADS="1")
