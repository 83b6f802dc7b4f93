"""The simulator stays within the real machine's memory, or refuses the call."""

import re

import memory
import numpy as np
import pytest
import reference as ref

from pkdtree import RTree, pim

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(not memory.MEASURABLE, reason="reads /proc"),
]
ROOM = 400e6  # bytes
CAPPED = f"""
    import resource
    def status_bytes(key):
        return 1024 * int(open("/proc/self/status").read().split(key + ":")[1].split()[0])

    machine = pkdtree.pim.Machine(int(sys.argv[2]), placement=sys.argv[3])
    small_host = pkdtree.pim.Machine(64, host_bytes=2**22)
    points = rng.random((30_000, 2))
    same = np.full_like(points, 0.5)
    tree = pkdtree.KDTree(points, backend=machine)
    heavy = pkdtree.KDTree(same, backend=machine)
    boxes = pkdtree.RTree(points, points, backend=machine)
    on_cpu = pkdtree.KDTree(points)
    resident = status_bytes("VmRSS")
    resource.setrlimit(resource.RLIMIT_AS, (status_bytes("VmSize") + {ROOM:.0f},) * 2)
    try:
        print(len(eval(sys.argv[1])))
    except MemoryError as error:
        print(error)
    print(status_bytes("VmHWM") - resident)
    assert tree.query_radius(points[7], 0).indices == 7
    assert boxes.query_box(points[7:8], points[7:8]).indices == 7
"""
# Each has 600 million hits or more, or half as many pairs.
CALLS = [
    "tree.query_radius(points, 2)",
    "tree.query_radius(points, 2, return_distance=True, sort=True)",
    "tree.query_radius(points, 2, max_neighbors=20_000)",
    "tree.query_ball_point(points, 2)",
    "tree.query_box(points - 1, points + 1)",
    "tree.query_pairs(2)",
    "tree.query_ball_tree(on_cpu, 2)",
    "on_cpu.query_ball_tree(tree, 2)",
    "tree.sparse_distance_matrix(tree, 2, output_type='ndarray')",
    "heavy.query_radius(same, 0)",
    "boxes.query_box(points - 1, points + 1)",
]
# A few large replies, or very many small ones.
OTHER_MACHINES = [(1, "hash"), (4096, "hash"), (4, "subtree")]


def run_capped(call, modules=64, placement="hash", threads=2):
    """The result's length or the error, and how far the resident memory rose."""
    # A thread's own arena would reserve addresses before the cap is set, and fill them unseen.
    environment = {"OMP_NUM_THREADS": str(threads), "MALLOC_ARENA_MAX": "1"}
    return ref.run_python(CAPPED, call, modules, placement, **environment).splitlines()


def check_refusal(message, peak):
    assert re.search(r"needs \d{8,} bytes", message)
    # A call that ran into the cap would have been killed under a container's limit.
    assert int(peak) < 0.9 * ROOM


@pytest.mark.parametrize(
    ("call", "modules", "placement"),
    [(call, 64, "hash") for call in CALLS]
    + [(CALLS[i], *machine) for i in (0, 2, -1) for machine in OTHER_MACHINES]
    # The hits of these fit, but not the Python objects or the copies that sorting them takes.
    + [
        ("tree.query_pairs(0.05)", 64, "hash"),
        ("tree.query_radius(points[:230], 2)", 64, "hash"),
        ("boxes.query_box(points[:230] - 1, points[:230] + 1)", 64, "hash"),
    ],
)
def test_a_result_that_cannot_fit_is_refused_with_a_size(call, modules, placement):
    check_refusal(*run_capped(call, modules, placement))


@pytest.mark.parametrize(
    "call",
    [
        "pkdtree.KDTree(rng.random((2_000_000, 2)), backend=machine)",
        "pkdtree.KDTree(rng.random((3_000_000, 2)), backend=small_host)",
        "tree.insert(rng.random((2_000_000, 2)))",
    ],
)
def test_a_tree_that_cannot_fit_is_refused_with_a_size(call):
    # On more threads, the peak depends on how they are scheduled.
    check_refusal(*run_capped(call, threads=1))


def test_an_update_that_the_system_refuses_says_why():
    """The room is too little for the simulator's own check to be reached."""
    code = """
        import resource
        tree = pkdtree.KDTree(rng.random((1000, 2)), backend=pkdtree.pim.Machine(64))
        points = np.full((2_000_000, 2), 0.5)
        used = resource.getpagesize() * int(open("/proc/self/statm").read().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (used + 30_000_000,) * 2)
        try:
            tree.insert(points)
        except MemoryError as error:
            print(len(tree), error)
    """
    printed = ref.run_python(code, OMP_NUM_THREADS="1")
    assert re.fullmatch("1000 the simulation needs .*more memory than is available", printed)


@pytest.mark.parametrize("index", ["tree", "boxes"])
def test_a_result_that_fits_is_returned(index):
    call = f"{index}.query_box(points[:130] - 1, points[:130] + 1).indices"
    assert run_capped(call)[0] == str(130 * 30_000)


def test_an_rtrees_headers_are_charged_to_every_module_but_held_once(rng):
    machine, lo, trees = pim.Machine(65_536), rng.random((1000, 3)), []
    assert memory.peak_bytes(lambda: trees.append(RTree(lo, lo + 0.1, backend=machine))) < 30e6
    headers = machine.last.broadcast_words // machine.modules
    assert machine.words_stored.min() >= headers > 3000
    expected = RTree(lo, lo + 0.1).count_box(lo[:20], lo[:20])
    np.testing.assert_array_equal(trees[0].count_box(lo[:20], lo[:20]), expected)
    trees.clear()
    assert not machine.words_stored.any()
