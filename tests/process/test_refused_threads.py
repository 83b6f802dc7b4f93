"""Limits under which the system refuses threads. A call runs on those that it can get."""

import os
import sys

import pytest
import reference as ref

import pkdtree

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits"),
]
PRELUDE = """
        import ctypes, os, resource, time
        points = rng.random((200_000, 3))
        def work(workers):
            tree = pkdtree.KDTree(points, workers=workers)
            assert (tree.query(points[:20_000], workers=workers)[1] == np.arange(20_000)).all()
        def team():
            return len(os.listdir("/proc/self/task")) - 1
        work(1)
"""


def run(code, **settings):
    return [
        int(word)
        for word in ref.run_python(PRELUDE + code, OPENBLAS_NUM_THREADS="1", **settings).split()
    ]


@pytest.fixture(scope="module")
def counted_threads(shared_library):
    return shared_library(ref.SUPPORT / "counted_threads.cpp")


AS_ROOT = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0, reason="becomes a user with no other process"
)


@AS_ROOT
@pytest.mark.parametrize("bind", ["false", "true"])
@pytest.mark.parametrize("steps", [[16], [2, 3, 4, 9, 16]], ids=["at once", "in steps"])
@pytest.mark.parametrize("spare", [0, 1, 5])
def test_a_limit_on_processes(counted_threads, spare, steps, bind):
    code = f"""
        refused = ctypes.CDLL(os.environ["LD_PRELOAD"]).threads_refused
        os.setuid(2**30 + os.getpid())
        resource.setrlimit(resource.RLIMIT_NPROC, (1 + {spare},) * 2)
        for workers in {steps} + [16] * 20:
            work(workers)
        while (size := team()) < {spare} or not refused():  # threads start in the background
            work(16)
        print(size, refused(), pkdtree._engine.core.work()["teams"])
    """
    team, refusals, loops = run(code, LD_PRELOAD=counted_threads, OMP_PROC_BIND=bind)
    assert team == spare
    assert refusals < 20 < loops / 2


@AS_ROOT
def test_a_busy_process_asks_again_for_the_threads_that_it_was_refused(counted_threads):
    code = """
        refused = ctypes.CDLL(os.environ["LD_PRELOAD"]).threads_refused
        os.setuid(2**30 + os.getpid())
        resource.setrlimit(resource.RLIMIT_NPROC, (2, 100))
        while not refused():
            work(8)
        resource.setrlimit(resource.RLIMIT_NPROC, (100, 100))
        while team() < 7:
            work(8)
            time.sleep(0.2)  # too short for the team to end
        print(team())
    """
    assert run(code, LD_PRELOAD=counted_threads)[0] >= 7


@pytest.mark.parametrize(("limit", "field"), [("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)])
@pytest.mark.parametrize(
    ("room", "stack", "has_threads"),
    [
        (40, None, None),
        (100, None, None),
        (600, None, True),
        (2000, "200 m", True),
        (600, "1G", None),
    ],
)
def test_a_limit_on_size_leaves_room_for_the_work(limit, field, room, stack, has_threads):
    code = f"""
        used = os.sysconf("SC_PAGESIZE") * int(open("/proc/self/statm").read().split()[{field}])
        resource.setrlimit(resource.{limit}, (used + ({room} << 20),) * 2)
        for workers in 2, 5, 16, 16:
            work(workers)
        np.ones({room} << 18, np.uint8)
        print(team())
    """
    (team,) = run(code, **({"OMP_STACKSIZE": stack} if stack else {}))
    assert team > 0 or not has_threads


@pytest.mark.skipif(not pkdtree.build_info()["openmp"], reason="a setting of OpenMP's")
@pytest.mark.parametrize("name", ["OMP_STACKSIZE", "GOMP_STACKSIZE"])
def test_a_stack_that_no_system_could_give(name):
    assert run("        work(8)\n        print(1)", **{name: "1000000000G"}) == [1]
