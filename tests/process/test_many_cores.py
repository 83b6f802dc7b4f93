"""What decides the speed on many cores, as counts: spans, threads, mappings and bytes."""

import os
import sys
from functools import partial

import datasets
import numpy as np
import pytest
import reference as ref
import replay
import scaling
from numpy.testing import assert_array_equal

from pkdtree import KDTree, RTree, cluster

pytestmark = pytest.mark.resources
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
N = 1_000_000
POINTS = datasets.uniform(N, 3)


def in_points(task):
    return task.points


def in_tasks(task):
    return 1


def blocks(*seconds):
    return replay.Loop(64, [replay.Task([float(each)]) for each in seconds])


def test_the_replay_of_schedules_that_are_known():
    flat = replay.Task([1.0, blocks(*[1] * 8)])
    nested = replay.Task([replay.Loop(2, [flat, flat])])
    assert (flat.work(), flat.span(), nested.work(), nested.span()) == (9, 2, 18, 2)
    times = [replay.replay(flat, workers) for workers in (1, 2, 3, 8, 64)]
    times += [replay.replay(nested, workers) for workers in (2, 4, 16)]
    times += [replay.replay(replay.Task([blocks(5, 1, 1, 1)]), 2)]
    assert times == pytest.approx([9, 5, 4, 2, 2, 9, 5, 2, 5], abs=0.01)


UPDATES = {
    "build": lambda: partial(KDTree, POINTS),
    "skewed build": lambda: partial(KDTree, datasets.varden(N, 3)),
    "uniform insert": lambda: partial(KDTree(POINTS).insert, POINTS[: N // 5] + 1e-3),
    "clustered insert": lambda: partial(KDTree(POINTS).insert, datasets.blobs(N // 2, 3, 20, 0.01)),
    "insert at one place": lambda: partial(KDTree(POINTS).insert, POINTS[: N // 2] / 1000),
    "insert to one side": lambda: partial(KDTree(POINTS).insert, POINTS[: N // 2] + 1),
    "delete": lambda: partial(KDTree(POINTS).delete, np.arange(N // 5)),
    "delete of one side": lambda: partial(KDTree(POINTS).delete, np.where(POINTS[:, 0] < 0.4)[0]),
}


@pytest.mark.parametrize("name", UPDATES)
def test_no_chain_of_tasks_handles_many_of_the_points(name):
    call = replay.record(UPDATES[name](), 64)
    assert call.work(in_points) >= N // 5
    assert call.span(in_points) <= call.work(in_points) / 25


SEARCHES = {
    "nearest": lambda tree: tree.query(POINTS[: N // 4], 3),
    "radius": lambda tree: tree.query_radius(POINTS[: N // 4], 0.005),
    "pairs": lambda tree: tree.query_pairs(0.003, output_type="ndarray"),
    "counts": lambda tree: tree.count_neighbors(tree, [0.001, 0.002], weights=POINTS[:, 0]),
    "dbscan": lambda tree: cluster.DBSCAN(0.008).fit(POINTS),
    "density peaks": lambda tree: cluster.DensityPeaks(0.008, n_clusters=2).fit(POINTS),
    "HDBSCAN": lambda tree: cluster.HDBSCAN().fit(POINTS),
    "R-tree": lambda tree: RTree(POINTS, POINTS).count_box(POINTS[: N // 4], POINTS[: N // 4]),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_searches_have_tasks_for_many_threads(name):
    call = replay.record(partial(SEARCHES[name], KDTree(POINTS)), 64)
    assert call.work(in_tasks) >= 25 * call.span(in_tasks)


def random_task(rng, depth):
    steps = [float(rng.exponential(1e-4))]
    for _ in range(rng.integers(3) if depth else 0):
        tasks = [random_task(rng, depth - 1) for _ in range(rng.integers(1, 20))]
        steps += [replay.Loop(int(rng.integers(1, 65)), tasks), float(rng.exponential(1e-5))]
    return replay.Task(steps)


@pytest.mark.parametrize("workers", [1, 2, 5, 16, 64])
def test_a_speed_up_exceeds_neither_the_workers_nor_work_over_span(rng, workers):
    calls = [random_task(rng, 2) for _ in range(20)]
    calls += [replay.record(UPDATES[name](), workers) for name in ("build", "delete")]
    calls += [replay.record(partial(SEARCHES["nearest"], KDTree(POINTS)), workers)]
    for call in calls:
        _, speed_up, parallelism = replay.simulate(call, workers)
        assert 0 < speed_up <= min(workers, parallelism) * (1 + 1e-9)


def test_the_scaling_table_keeps_those_bounds():
    result = scaling.measure(scaling.Job("build", lambda: partial(KDTree, POINTS[: N // 5]), 37))
    assert {2, 16, 64} <= result.simulated.keys()
    for workers, (_, speed_up, parallelism) in result.simulated.items():
        assert 0 < speed_up <= min(workers, parallelism) * (1 + 1e-9)


@pytest.mark.parametrize("cpus", [3, 16, 64])
def test_the_tree_does_not_depend_on_the_threads(cpus):
    def updated(workers):
        tree = KDTree(datasets.varden(N // 2, 2), workers=workers)
        tree.insert(datasets.varden(N // 4, 2, 1), workers=workers)
        tree.insert(datasets.blobs(N // 8, 2, 30, 1e-4), workers=workers)
        tree.delete(np.arange(0, N // 2, 2), workers=workers)
        tree.validate()
        return tree

    with replay.pretended_cpus(cpus):
        one, many = updated(1), updated(cpus)
    assert one.stats().height == many.stats().height
    assert_array_equal(one.indices, many.indices)


@LINUX
@pytest.mark.parametrize("cpus", [16, 64])
def test_repeated_calls_start_no_threads(cpus):
    code = """
        import os
        pkdtree._engine.core.pretend_cpus(int(sys.argv[1]))
        points = rng.random((600_000, 3))
        tree = pkdtree.KDTree(points)
        def threads_after_work():
            tree.query(points)
            pkdtree.KDTree(points[:40_000])
            tree.delete(tree.insert(points[:60_000]))
            return set(os.listdir("/proc/self/task"))
        first = threads_after_work()
        print(len(first), all(threads_after_work() == first for _ in range(3)))
    """
    threads, same = ref.run_python(code, cpus, OPENBLAS_NUM_THREADS="1").split()
    assert (int(threads), same) == (cpus, "True")


@LINUX
@pytest.mark.parametrize("cpus", [16, 64])
@pytest.mark.parametrize("millions", [1, 2, 4, 6, 8, 10, 13, 16, 24])
def test_a_build_on_many_threads_takes_few_bytes_and_mappings(cpus, millions):
    code = """
        pkdtree._engine.core.pretend_cpus(int(sys.argv[1]))
        peak = lambda: 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
        mappings = lambda: len(open("/proc/self/maps").readlines())
        points = rng.random((int(sys.argv[2]) * 10**6, 3))
        pkdtree.KDTree(points[:99_999]).query(points[:99_999])  # threads have mappings of their own
        bytes_before, mappings_before = peak(), mappings()
        tree = pkdtree.KDTree(points)
        print(peak() - bytes_before, mappings() - mappings_before)
    """
    peak, mappings = map(int, ref.run_python(code, cpus, millions).split())
    assert 28 * millions <= peak / 1e6 <= 50 * millions + (cpus if millions < 24 else 0)
    assert mappings <= 100


@LINUX
def test_a_fork_finds_no_thread_and_the_child_has_a_team_of_its_own():
    code = """
        import os
        threads = lambda: len(os.listdir("/proc/self/task"))
        points = rng.random((200_000, 3))
        work = lambda: pkdtree.KDTree(points, workers=4).query(points, workers=4)[1][9] == 9
        os.register_at_fork(after_in_parent=lambda: print(threads()))
        assert work() and threads() == 4
        if (child := os.fork()) == 0:
            os._exit(threads() if work() else 99)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), work(), threads())
    """
    assert ref.run_python(code, OPENBLAS_NUM_THREADS="1").split() == ["1", "4", "True", "4"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_beside_a_thread_that_is_using_the_team():
    code = """
        import os, threading, warnings
        warnings.simplefilter("ignore")
        points, done = rng.random((100_000, 3)), threading.Event()
        work = lambda: int(pkdtree.KDTree(points, workers=8).query(points, workers=8)[1][9])
        def loop():
            while not done.is_set():
                assert work() == 9
        other = threading.Thread(target=loop)
        other.start()
        for _ in range(20):
            if (child := os.fork()) == 0:
                os._exit(work())
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        done.set()
        other.join()
    """
    assert ref.run_python(code).split() == ["9"] * 20
