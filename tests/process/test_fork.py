"""A fork while other threads are in calls. Each of them is held still at a known place."""

import os

import pytest
import reference as ref

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
]
PRELUDE = """
        import gc, mmap, os, pickle, signal, threading, time, warnings
        warnings.simplefilter("ignore")
        points = rng.random((20_000, 40))
        inside, released, threads = threading.Event(), threading.Event(), []

        def hold(*_):
            inside.set()
            released.wait()

        def hold_and_stop(*_):
            hold()
            raise SystemExit

        def start(function, *arguments):
            threads.append(threading.Thread(target=function, args=arguments, daemon=True))
            threads[-1].start()

        def start_and_hold(function):
            def run():
                with pkdtree.progress(hold_and_stop):
                    while True:  # until a call lasts long enough to report
                        function()
            start(run)
            assert inside.wait(60)

        def in_child(function):
            sys.stdout.flush()
            if (child := os.fork()) == 0:
                signal.alarm(60)
                function()
                sys.exit()  # unlike os._exit, this frees what is left
            assert os.waitpid(child, 0)[1] == 0

        def join():
            for thread in threads:
                thread.join()

        def release():  # not for a child, which may have inherited the event's lock as held
            released.set()
            join()

        def use(tree):
            assert tree.query(points[:500], workers=2)[1].tolist() == list(range(500))
            assert tree.delete(tree.insert(points[:3])) == 3
            tree.validate()
            print("works")

        def print_refusals(*calls):
            for call in calls:
                try:
                    call()
                except RuntimeError as error:
                    print(error)
"""


def run(code, *arguments, **settings):
    return ref.run_python(PRELUDE + code, *arguments, **settings).splitlines()


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("waiting", [False, True])
def test_a_child_uses_a_tree_that_was_being_searched_and_waited_for(tmp_path, mapped, waiting):
    code = f"""
        pkdtree.KDTree(points).save(sys.argv[1])
        tree = pkdtree.KDTree.load(sys.argv[1], mmap={mapped})
        start_and_hold(lambda: tree.query(points + 0.3, p=3))
        if {waiting}:
            start(tree.insert, points[0])
            start(tree.query, points)
            time.sleep(0.2)  # so that they are most likely in the queue
        def use_from_many_threads():
            in_child(lambda: use(tree))  # a grandchild, whose parent has not touched the lock
            threads.clear()
            for _ in range(4):
                start(lambda: tree.delete(tree.insert(points[:9])))
            join()
            use(tree)
        in_child(use_from_many_threads)
        in_child(lambda: globals().pop("tree"))
        release()
        use(tree)
    """
    assert run(code, tmp_path / "tree") == ["works"] * 3


def test_half_an_update_makes_only_that_tree_unusable_and_only_in_the_child(tmp_path):
    code = """
        class SlowMap(mmap.mmap):  # the first update closes it
            __del__ = hold
        pkdtree._engine.core.map_file = lambda file, size: np.frombuffer(
            SlowMap(file, size, access=mmap.ACCESS_READ), np.uint8
        )
        (other := pkdtree.KDTree(points)).save(sys.argv[1])
        def load_and_update():  # Without the GIL, an object is freed by the thread that made it.
            global tree
            tree = pkdtree.KDTree.load(sys.argv[1], mmap=True)
            tree.insert(points[0])
        start(load_and_update)
        assert inside.wait(60)
        def child():
            global tree
            print_refusals(
                lambda: tree.query(points[0]),
                lambda: tree.query(points),
                lambda: tree.insert(points[0]),
                lambda: other.count_neighbors(tree, 0.1),
                lambda: pickle.dumps(tree),
            )
            in_child(lambda: print_refusals(tree.stats))
            del tree
            gc.collect()
            use(other)
        in_child(child)
        release()
        in_child(lambda: use(tree))
    """
    *refusals, other, later = run(code, tmp_path / "tree")
    assert (len(refusals), other, later) == (6, "works", "works")
    assert all("forked while another thread was updating" in line for line in refusals)
    assert all("spawn" in line for line in refusals)


def test_a_child_builds_the_directory_of_ids_that_its_parent_had_begun():
    code = """
        def look_up():
            global tree, many
            many = rng.random((2 * len(many), 2))
            with pkdtree.progress(lambda *_: None):
                tree = pkdtree.KDTree(many)
                for _ in range(7):
                    tree.points([0])
            tree.points([0])  # the eighth call builds the directory
        def child():
            print(all((tree.points([id]) == many[id]).all() for id in range(20)))
            tree.validate()
        many = np.empty(1 << 19)
        start_and_hold(look_up)
        in_child(child)
        release()
    """
    assert run(code, OMP_NUM_THREADS="1") == ["True"]


def test_half_a_call_makes_only_that_machine_unusable():
    code = """
        machine = pkdtree.pim.Machine(4)
        tree, sibling = (pkdtree.KDTree(points[:2000], backend=machine) for _ in range(2))
        boxes = pkdtree.RTree(points[:9], points[:9], backend=machine)
        other = pkdtree.KDTree(points[:600], backend=pkdtree.pim.Machine(4))
        start_and_hold(lambda: tree.query(points + 0.3, p=3))
        def child():
            global machine, tree, sibling, boxes
            print_refusals(
                lambda: tree.query(points[0]),
                sibling.stats,
                lambda: boxes.count_box(points[0], points[0]),
                lambda: pkdtree.KDTree(points[:9], backend=machine),
            )
            del machine, tree, sibling, boxes
            gc.collect()
            use(other)
        in_child(child)
        release()
        in_child(lambda: use(tree))
    """
    *refusals, other, later = run(code)
    assert (len(refusals), other, later) == (4, "works", "works")
    assert all("PIM machine" in line and "forked" in line for line in refusals)


def test_a_child_uses_an_rtree_that_was_being_searched():
    code = """
        boxes = pkdtree.RTree(points, points)
        start_and_hold(lambda: boxes.query(points + 0.3))
        in_child(lambda: print(boxes.count_box(points, points, workers=2).sum()))
        release()
    """
    assert run(code) == ["20000"]


def test_forks_at_random_moments_of_queries_and_updates():
    """A child either finds a whole tree or is refused, and one that is only searched is whole."""
    code = """
        points = rng.random((200_000, 3))
        searched, updated = pkdtree.KDTree(points), pkdtree.KDTree(points)
        def repeat(function):
            while not released.is_set():
                function()
                time.sleep(0.001)
        start(repeat, lambda: (searched.query(points[:30_000], 9), searched.points([1])))
        start(repeat, lambda: updated.query(points[:3000]))
        start(repeat, lambda: updated.delete(updated.insert(points[-5000:])))
        def child():
            use(searched)
            try:
                assert len(updated.ids) in (200_000, 205_000)
                updated.validate()
            except RuntimeError as error:
                assert "forked" in str(error)
        for _ in range(15):
            in_child(child)
        release()
    """
    assert run(code) == ["works"] * 15


def test_a_child_reads_a_lazy_attribute_that_its_parent_was_computing():
    code = """
        import pkdtree._kdtree._nodes as nodes
        first, second = (pkdtree.cKDTree(points[:99]).tree for _ in range(2))
        usual, nodes.cKDTreeNode = nodes.cKDTreeNode, hold
        start(lambda: first.lesser)
        assert inside.wait(60)
        nodes.cKDTreeNode = usual
        in_child(lambda: print(first.lesser.level, second.lesser.level))
        release()
    """
    assert run(code) == ["1 1"]


def test_a_child_refuses_to_wait_for_an_import_that_its_parent_had_begun(tmp_path):
    (tmp_path / "slow.py").write_text("import __main__\n__main__.hold()")
    (tmp_path / "quick.py").touch()
    code = """
        from pkdtree._optional import require
        sys.path.insert(0, sys.argv[1])
        def load(*modules):
            for module in modules:
                print_refusals(lambda: print(require(module, "extra", "a feature").__name__))
        start(require, "slow", "extra", "a feature")
        assert inside.wait(60)
        in_child(lambda: load("slow", "numpy"))
        release()
        in_child(lambda: load("slow", "quick"))
    """
    refusal, *loaded = run(code, tmp_path)
    assert "cannot import slow, since this process was forked" in refusal
    assert loaded == ["numpy", "slow", "quick"]
